"""Running the command, in this process or in its own."""

import json
import sys

from typer.testing import CliRunner

from queuewright.studies.cli import app

COMMAND = [sys.executable, "-m", "queuewright.studies.cli"]


def run(*arguments):
    return CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)


def run_json(*arguments, status=0):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    outcome = run(*arguments, "--json")
    assert outcome.exit_code == status, outcome.stderr
    return json.loads(outcome.stdout, parse_constant=refuse)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}

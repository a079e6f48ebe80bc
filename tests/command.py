"""Running the command, in this process or in its own."""

import contextlib
import json
import subprocess
import sys
import time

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


@contextlib.contextmanager
def process(*arguments):
    with subprocess.Popen(
        list(map(str, arguments)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as running:
        try:
            yield running
        finally:
            running.kill()


def wait_for_records(running, out, count):
    journal, deadline = out / "journal.log", time.monotonic() + 120
    while not (journal.exists() and journal.read_bytes().count(b"\n") >= count):
        assert running.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}

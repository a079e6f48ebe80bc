import os
import signal
from pathlib import Path
from typing import NamedTuple

import pytest
from command import run
from filelock import FileLock

from queuewright import studies

# A shell starts background jobs with Ctrl-C ignored, and several tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


class ShippedRun(NamedTuple):
    """An example's output folder, its stored result, and what the command printed."""

    folder: Path
    result: object
    printed: str


@pytest.fixture(scope="session")
def shipped(tmp_path_factory):
    """A function from an example's name to its run by the command. Tests must not change the folder.

    Each example is run once in a session. The workers of pytest-xdist share the runs.
    """
    base = tmp_path_factory.getbasetemp()
    root = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "shipped"
    root.mkdir(exist_ok=True)

    def run_once(name):
        folder, printed = root / name, root / f"{name}.txt"
        with FileLock(root / f"{name}.lock"):
            if not printed.exists():
                path, text = root / f"{name}.toml", studies.example(name)
                path.write_text(text, "utf-8")
                if '"calls.csv"' in text:
                    (root / "calls.csv").write_text(studies.example("calls.csv"), "utf-8")
                outcome = run("sweep" if "[sweep" in text else "optimize", path, "--out", folder)
                assert outcome.exit_code == 0, outcome.stderr
                printed.write_text(outcome.stdout, "utf-8")
        return ShippedRun(folder, studies.load_result(folder), printed.read_text("utf-8"))

    return run_once

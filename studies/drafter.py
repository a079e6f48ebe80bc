"""A second process that makes a report's files, so that the plotting libraries load while the search runs.

It reads a result as JSON on its standard input, and ends when that is closed. If anything goes wrong, the
command makes the files itself.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any

# Most reports have no more figures than this, and each fork costs some tens of megabytes.
MOST_FORKS = 4
_waiting: list[subprocess.Popen[bytes]] = []


@contextlib.contextmanager
def standing_by(wanted: bool) -> Iterator[None]:
    """Inside, `drafted` has a process to ask. It is in a session of its own, so Ctrl-C passes it by."""
    process = None
    if wanted:
        with contextlib.suppress(OSError):
            pipes: dict[str, Any] = {
                "stdin": subprocess.PIPE,
                "stdout": subprocess.PIPE,
                "stderr": subprocess.DEVNULL,
            }
            _waiting.append(
                process := subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__], start_new_session=True, **pipes
                )
            )
    try:
        yield
    finally:
        _waiting.clear()
        if process:
            with process:
                process.kill()


def drafted(document: str, title: str) -> dict[str, str | bytes] | None:
    """The files for a stored result's text; None if no process stands by, or it failed."""
    if not _waiting:
        return None
    process = _waiting.pop()
    output = process.communicate(f"{json.dumps(title)}\n{document}".encode(errors="backslashreplace"))[0]
    if process.returncode:
        return None
    files, notices = pickle.loads(output)
    for notice in notices:
        logging.getLogger("queuewright").warning("%s", notice)
    return dict(files)


def _draw_in_forks(figures: Sequence[Any]) -> Iterator[Any]:
    """Each fork starts on its share of the figures at once. Only on Linux is a fork safe after these
    imports.
    """
    from queuewright.studies.reporting.files import draw_one

    if sys.platform != "linux":
        return map(draw_one, figures)
    pipes = []
    for first in range(min(len(figures), MOST_FORKS)):
        reading, writing = os.pipe()
        if os.fork() == 0:
            try:
                os.close(reading)
                with open(writing, "wb") as pipe:
                    pipe.writelines([pickle.dumps(draw_one(each)) for each in figures[first::MOST_FORKS]])
            finally:
                os._exit(0)
        os.close(writing)
        pipes.append(open(reading, "rb"))  # closed as the process ends
    return (pickle.load(pipes[k % MOST_FORKS]) for k in range(len(figures)))


def _serve() -> None:
    import gc

    gc.disable()
    from queuewright.studies.reporting import files

    notices: list[str] = []
    logging.getLogger("queuewright").addFilter(lambda record: bool(notices.append(record.getMessage())))  # type: ignore[func-returns-value]
    files.warm_up()
    title, document = json.loads(sys.stdin.buffer.readline()), json.loads(sys.stdin.buffer.read())
    result = (files.SweepResult if "points" in document else files.Result).model_validate(document)
    sys.stdout.buffer.write(pickle.dumps((files.report_files(result, title, _draw_in_forks), notices)))
    sys.stdout.flush()
    os._exit(0)  # taking the libraries down would only cost time


if __name__ == "__main__":
    _serve()

"""The example studies that ship with the package."""

from __future__ import annotations

from pathlib import Path

from queuewright.models.inputs.tables import to_keyword

FOLDER = Path(__file__).with_name("examples")
# The synthetic logs, each with a line on what it is.
LOGS = {
    "calls.csv": "No study, but a synthetic log of a call centre to try `queuewright fit` on.",
    "jobs.csv": "No study, but a synthetic log of three queues of background jobs.",
}


def list_examples() -> dict[str, str]:
    """Each example's name, and the question it answers."""
    return {
        path.stem: path.read_text("utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(FOLDER.glob("*.toml"))
    }


def example(name: str) -> str:
    """The text of the example study `name`, one of `list_examples`; or of a synthetic log."""
    if isinstance(name, str) and name.lower() in LOGS:
        from queuewright.studies.synthetic import call_log, job_log

        return call_log() if name.lower() == "calls.csv" else job_log()
    stem = to_keyword(name.removesuffix(".toml") if isinstance(name, str) else name, list_examples())
    return (FOLDER / f"{stem}.toml").read_text("utf-8")

"""Several runs on one figure, and that figure as a file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from queuewright.models.errors import InputError, counted, shown
from queuewright.optimize.result import Result
from queuewright.studies.reporting.figures.style import default_style
from queuewright.studies.sweeps.result import SweepResult

KINDS = ("pdf", "svg", "png")
# Journals ask for this many dots to the inch in line art.
PRINT_DPI = 600


def plot_runs(
    results: Sequence[Result | SweepResult], labels: Iterable[str] | None, titles: Sequence[str], axes: Any
) -> Any:
    """Returns the axes. The `titles` serve if there are no `labels`."""
    # This imports matplotlib, which `style` must have done first.
    from queuewright.studies.reporting.figures.overlay import overlay

    if not results:
        raise InputError("is empty. Give at least one run.", "results")
    if labels is None:
        alone = results[0] if len(results) == 1 else None
        # The variants of a single sweep need no title before their names.
        has_own_names = isinstance(alone, SweepResult) and len(alone.series()) > 1
        return overlay(results, [""] if has_own_names else titles, axes)
    given = [str(each) for each in labels]
    if len(given) != len(results):
        raise InputError(
            f"there must be one label for each run, or none. This is {counted(len(given), 'label')} for "
            f"{counted(len(results), 'run')}."
        )
    return overlay(results, given, axes)


def kind_of(path: Path) -> str:
    """The format that a file's name asks for."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in KINDS:
        raise InputError(f"must end in .pdf, .svg or .png, unlike {shown(path.name)}.", "--out")
    return kind


def figure_file(axes: Any, kind: str) -> bytes:
    from queuewright.studies.reporting.figures.drawing import render

    with default_style(""):
        return render(axes.figure, kind, PRINT_DPI)

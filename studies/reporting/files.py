"""The report, its figures and its tables, written to a run's folder."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from queuewright.optimize.result import Result
from queuewright.studies.folders import write_atomically
from queuewright.studies.reporting import wording
from queuewright.studies.reporting.drawing import Illustration
from queuewright.studies.reporting.search_figures import search_figures
from queuewright.studies.reporting.sweep_figures import sweep_figures
from queuewright.studies.sweeps.result import SweepResult

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def illustrations(result: Result | SweepResult) -> list[Illustration]:
    return list(search_figures(result) if isinstance(result, Result) else sweep_figures(result))


def write_report(folder: Path, result: Result | SweepResult, title: str) -> Path:
    if isinstance(result, Result):
        write_csv(folder / "designs.csv", result.to_frame())
        write_csv(folder / "trials.csv", result.trials_frame())
    else:
        write_csv(folder / "sweep.csv", result.to_frame())
    figures = []
    for each in illustrations(result):
        svg = each.render("svg")
        write_atomically(folder / f"{each.name}.svg", svg)
        write_atomically(folder / f"{each.name}.png", each.render("png"))
        figures.append({"name": each.name, "caption": each.caption, "data": base64.b64encode(svg).decode()})
    template = _TEMPLATES.get_template(
        "search.html.jinja" if isinstance(result, Result) else "sweep.html.jinja"
    )
    write_atomically(
        folder / "report.html", template.render(title=title, result=result, figures=figures, wording=wording)
    )
    return folder / "report.html"


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    text = frame.rename(columns=_as_text)
    for column in text.columns:
        if not pd.api.types.is_numeric_dtype(text[column]):
            text[column] = text[column].map(_as_text)
    write_atomically(path, text.to_csv(index=False, lineterminator="\n"))


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

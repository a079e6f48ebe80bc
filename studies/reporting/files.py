"""The report, its figures and its tables, written to a run's folder."""

from __future__ import annotations

import base64
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from queuewright.optimize.result import Result
from queuewright.studies.folders import Outputs
from queuewright.studies.reporting import wording
from queuewright.studies.reporting.style import default_style
from queuewright.studies.sweeps.result import SweepResult

if TYPE_CHECKING:
    from queuewright.studies.reporting.drawing import Illustration

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def plain_style(result: Result | SweepResult) -> AbstractContextManager[list[str]]:
    """The style in which to make and save the result's figures, with fonts for the names in it."""
    text = result.model_dump_json(exclude={"trials", "points"})
    if isinstance(result, SweepResult):
        text += "".join({point.series[0] for point in result.points})
    return default_style(text)


def illustrations(result: Result | SweepResult) -> list[Illustration]:
    # These import matplotlib, which `style` must have done first.
    from queuewright.studies.reporting.search_figures import search_figures
    from queuewright.studies.reporting.sweep_figures import sweep_figures

    return list(search_figures(result) if isinstance(result, Result) else sweep_figures(result))


def write_report(outputs: Outputs, result: Result | SweepResult, title: str) -> None:
    if isinstance(result, Result):
        outputs.write("designs.csv", csv_text(result.to_frame()))
        outputs.write("trials.csv", csv_text(result.trials_frame()))
    else:
        outputs.write("sweep.csv", csv_text(result.to_frame()))
    figures = []
    with plain_style(result) as notices:
        for each in illustrations(result):
            svg = each.render("svg")
            outputs.write(f"{each.name}.svg", svg)
            outputs.write(f"{each.name}.png", each.render("png"))
            figures.append(
                {"name": each.name, "caption": each.caption, "data": base64.b64encode(svg).decode()}
            )
    template = _TEMPLATES.get_template(
        "search.html.jinja" if isinstance(result, Result) else "sweep.html.jinja"
    )
    page = template.render(title=title, result=result, figures=figures, notices=notices, wording=wording)
    outputs.write("report.html", page)


def csv_text(frame: pd.DataFrame) -> str:
    text = frame.rename(columns=_as_text)
    for column in text.columns:
        if not pd.api.types.is_numeric_dtype(text[column]):
            text[column] = text[column].map(_as_text)
    return str(text.to_csv(index=False, lineterminator="\n"))


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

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
from queuewright.studies.reporting import log_wording, wording
from queuewright.studies.reporting.style import default_style
from queuewright.studies.sweeps.result import SweepResult

if TYPE_CHECKING:
    from queuewright.studies.fitting.result import LogFit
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
    with plain_style(result) as notices:
        figures = _saved(outputs, illustrations(result))
    name = "search" if isinstance(result, Result) else "sweep"
    _write_page(outputs, name, title=title, result=result, figures=figures, notices=notices)


def write_fit_report(outputs: Outputs, fit: LogFit) -> None:
    from queuewright.studies.reporting.chart_figures import draw_chart

    with default_style("".join(fit.log.jobs)) as notices:
        figures = _saved(outputs, [draw_chart(chart, fit.log.time_unit) for chart in fit.charts])
    _write_page(outputs, "fit", title=", ".join(fit.log.files), fit=fit, figures=figures, notices=notices)


def _saved(outputs: Outputs, drawn: list[Illustration]) -> list[dict[str, str]]:
    """Writes each figure's files, and returns what a page needs to embed it."""
    figures = []
    for each in drawn:
        svg = each.render("svg")
        outputs.write(f"{each.name}.svg", svg)
        outputs.write(f"{each.name}.png", each.render("png"))
        figures.append({"name": each.name, "caption": each.caption, "data": base64.b64encode(svg).decode()})
    return figures


def _write_page(outputs: Outputs, template: str, **values: Any) -> None:
    page = _TEMPLATES.get_template(f"{template}.html.jinja")
    outputs.write("report.html", page.render(wording=wording, log_wording=log_wording, **values))


def csv_text(frame: pd.DataFrame) -> str:
    text = frame.rename(columns=_as_text)
    for column in text.columns:
        if not pd.api.types.is_numeric_dtype(text[column]):
            text[column] = text[column].map(_as_text)
    return str(text.to_csv(index=False, lineterminator="\n"))


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

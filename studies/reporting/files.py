"""The files of a report: its page, its figures and its tables."""

from __future__ import annotations

import base64
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from queuewright.models.charts import Curves
from queuewright.optimize.result import Result
from queuewright.studies.reporting import log_wording, wording
from queuewright.studies.reporting.explorer import explorer_data
from queuewright.studies.reporting.figures.style import default_style
from queuewright.studies.sweeps.result import SweepResult

if TYPE_CHECKING:
    from queuewright.studies.fitting.result import LogFit
    from queuewright.studies.reporting.figures.drawing import Illustration

# Contents by file name.
Files = dict[str, str | bytes]
NOTEBOOK_FIGURES = 2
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
    from queuewright.studies.reporting.figures.search import search_figures
    from queuewright.studies.reporting.figures.sweep import sweep_figures

    return list(search_figures(result) if isinstance(result, Result) else sweep_figures(result))


def report_files(result: Result | SweepResult, title: str) -> Files:
    files: Files
    if isinstance(result, Result):
        files = {"designs.csv": csv_text(result.to_frame()), "trials.csv": csv_text(result.trials_frame())}
    else:
        files = {"sweep.csv": csv_text(result.to_frame())}
    with plain_style(result) as notices:
        figures = [_embedded(each, files) for each in illustrations(result)]
    name, explorer = ("search", explorer_data(result)) if isinstance(result, Result) else ("sweep", None)
    page = _page(name, title=title, result=result, figures=figures, notices=notices, explorer=explorer)
    return files | {"report.html": page}


def warm_up() -> None:
    """Load all that a first report would: fonts, both renderers, the templates and the CSV writer."""
    from queuewright.studies.reporting.figures import search, sweep  # noqa: F401
    from queuewright.studies.reporting.figures.charts import draw_chart

    with default_style(""):
        _embedded(
            draw_chart(Curves(name="", title="a", lines={"": ([0, 1], [1e-3, 1])}, log_y=True), None), {}
        )
    for name in ("page", "parts", "search"):
        _TEMPLATES.get_template(f"{name}.html.jinja")
    csv_text(pd.DataFrame({"a": ["b"]}))
    Result.model_rebuild()


def fit_files(fit: LogFit) -> Files:
    from queuewright.studies.reporting.figures.charts import draw_chart

    files: Files = {}
    with default_style("".join(fit.log.jobs)) as notices:
        figures = [_embedded(draw_chart(chart, fit.log.time_unit), files) for chart in fit.charts]
    page = _page("fit", title=", ".join(fit.log.files), fit=fit, figures=figures, notices=notices)
    return files | {"report.html": page}


def notebook_html(result: Result | SweepResult) -> str:
    """The head of the report, with its first figures and no script."""
    with plain_style(result):
        drawn = [each for each in illustrations(result) if each.name != "progress"][:NOTEBOOK_FIGURES]
        figures: list[dict[str, Any]] = [_embedded(each, None) | {"spots": []} for each in drawn]
    return _page("notebook", result=result, figures=figures)


def _embedded(drawn: Illustration, files: Files | None) -> dict[str, Any]:
    """What a page needs of a figure. Its own files are added to `files`."""
    svg = drawn.render("svg")
    if files is not None:
        files |= {f"{drawn.name}.svg": svg, f"{drawn.name}.png": drawn.render("png")}
    width, height = drawn.figure.get_size_inches()
    return {
        "name": drawn.name,
        "caption": drawn.caption,
        "data": base64.b64encode(svg).decode(),
        "height": round(1000 * height / width, 1),
        "spots": drawn.places(),
    }


def _page(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(f"{template}.html.jinja").render(
        wording=wording, log_wording=log_wording, **values
    )


def csv_text(frame: pd.DataFrame) -> str:
    text = frame.rename(columns=_as_text)
    for column in text.columns:
        if not pd.api.types.is_numeric_dtype(text[column]):
            text[column] = text[column].map(_as_text)
    return str(text.to_csv(index=False, lineterminator="\n"))


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

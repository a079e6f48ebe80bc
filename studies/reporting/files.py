"""The files of a report: its page, its figures and its tables."""

from __future__ import annotations

import base64
import csv
import io
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2

from queuewright.models.charts import Curves
from queuewright.optimize.records import PlainTable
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


class Drawn(NamedTuple):
    """A figure's own files, and what a page needs of it."""

    files: Files
    embedded: dict[str, Any]


Drawer = Callable[[Sequence["Illustration"]], Iterable[Drawn]]


def draw_one(illustration: Illustration, kinds: Sequence[str] = ("svg", "png")) -> Drawn:
    rendered = {kind: illustration.render(kind) for kind in kinds}
    width, height = illustration.figure.get_size_inches()
    embedded = {
        "name": illustration.name,
        "caption": illustration.caption,
        "data": base64.b64encode(rendered["svg"]).decode(),
        "height": round(1000 * height / width, 1),
        "spots": illustration.places(),
    }
    return Drawn({f"{illustration.name}.{kind}": data for kind, data in rendered.items()}, embedded)


def draw_all(figures: Sequence[Illustration]) -> Iterable[Drawn]:
    return map(draw_one, figures)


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


def report_files(result: Result | SweepResult, title: str, draw: Drawer = draw_all) -> Files:
    files: Files
    if isinstance(result, Result):
        files = {"designs.csv": csv_text(result._design_rows()), "trials.csv": csv_text(result._trial_rows())}
    else:
        files = {"sweep.csv": csv_text(result._rows())}
    with plain_style(result) as notices:
        drawing = draw(illustrations(result))  # which may go on meanwhile
        name, explorer = ("search", explorer_data(result)) if isinstance(result, Result) else ("sweep", None)
        figures = _gathered(drawing, files)
    page = _page(name, title=title, result=result, figures=figures, notices=notices, explorer=explorer)
    return files | {"report.html": page}


def warm_up() -> None:
    """Load all that a first report would: fonts, both renderers and the templates."""
    from queuewright.studies.reporting.figures import search, sweep  # noqa: F401
    from queuewright.studies.reporting.figures.charts import draw_chart

    with default_style(""):
        draw_one(draw_chart(Curves(name="", title="a", lines={"": ([0, 1], [1e-3, 1])}, log_y=True), None))
    for name in ("page", "parts", "search"):
        _TEMPLATES.get_template(f"{name}.html.jinja")
    Result.model_rebuild()


def fit_files(fit: LogFit) -> Files:
    from queuewright.studies.reporting.figures.charts import draw_chart

    files: Files = {}
    with default_style("".join(fit.log.jobs)) as notices:
        figures = _gathered(draw_all([draw_chart(chart, fit.log.time_unit) for chart in fit.charts]), files)
    page = _page("fit", title=", ".join(fit.log.files), fit=fit, figures=figures, notices=notices)
    return files | {"report.html": page}


def notebook_html(result: Result | SweepResult) -> str:
    """The head of the report, with its first figures and no script."""
    with plain_style(result):
        drawn = [each for each in illustrations(result) if each.name != "progress"][:NOTEBOOK_FIGURES]
        figures: list[dict[str, Any]] = [draw_one(each, ("svg",)).embedded | {"spots": []} for each in drawn]
    return _page("notebook", result=result, figures=figures)


def _gathered(figures: Iterable[Drawn], files: Files) -> list[dict[str, Any]]:
    """Adds the figures' own files to `files`, and returns what the page needs."""
    embedded = []
    for each in figures:
        files |= each.files
        embedded.append(each.embedded)
    return embedded


def _page(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(f"{template}.html.jinja").render(
        wording=wording, log_wording=log_wording, **values
    )


def csv_text(rows: PlainTable) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in (rows.columns, *rows.cells))
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

"""The files of a report: its page, its figures and its tables."""

from __future__ import annotations

import base64
import csv
import io
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from queuewright.optimize.records import PlainTable
from queuewright.optimize.result import Result
from queuewright.studies.reporting import limits, listings, log_wording, rivals, rosters, schedulers, wording
from queuewright.studies.reporting.design_studies import study_text
from queuewright.studies.reporting.explorer import explorer_data
from queuewright.studies.reporting.figures.style import default_style
from queuewright.studies.reporting.phrases import visible
from queuewright.studies.sweeps.result import SweepResult

if TYPE_CHECKING:
    from queuewright.studies.fitting.result import LogFit
    from queuewright.studies.reporting.figures.drawing import Illustration

# Contents by file name.
Files = dict[str, str | bytes]
NOTEBOOK_FIGURES = 2


def _without_controls(value: Any) -> Any:
    """Every text that a template prints passes through here. Markup is the templates' own."""
    return visible(value, keep="\n") if type(value) is str else value


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    finalize=_without_controls,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True)
class Picture:
    """A figure as a page shows it.

    Attributes
    ----------
    name, caption, description : those of its `Illustration`.
    svg : the image.
    height : in thousandths of its width.
    spots : what the pointer can ask about; see `Illustration.places`.
    """

    name: str
    caption: str
    description: str
    svg: bytes
    height: float
    spots: list[dict[str, Any]]

    @classmethod
    def of(cls, illustration: Illustration) -> Picture:
        svg = illustration.render("svg")
        width, height = illustration.figure.get_size_inches()
        return cls(
            name=illustration.name,
            caption=illustration.caption,
            description=illustration.description(),
            svg=svg,
            height=round(1000 * height / width, 1),
            spots=illustration.places(),
        )

    @property
    def data_url(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


def _draw(drawings: Iterable[Illustration]) -> tuple[list[Picture], Files]:
    """The pictures for a page, and each figure as an SVG and a PNG file."""
    pictures = []
    files: Files = {}
    for each in drawings:
        picture = Picture.of(each)
        pictures.append(picture)
        files[f"{each.name}.svg"] = picture.svg
        files[f"{each.name}.png"] = each.render("png")
    return pictures, files


def plain_style(result: Result | SweepResult) -> AbstractContextManager[list[str]]:
    """The style in which to make and save the result's figures, with fonts for the names in it."""
    text = result.model_dump_json(exclude={"trials", "judged", "points"})
    if isinstance(result, SweepResult):
        text += "".join({point.series[0] for point in result.points})
    return default_style(text)


def illustrations(result: Result | SweepResult) -> list[Illustration]:
    # These import matplotlib, which `style` must have done first.
    from queuewright.studies.reporting.figures.search import search_figures
    from queuewright.studies.reporting.figures.sweep import sweep_figures

    return list(search_figures(result) if isinstance(result, Result) else sweep_figures(result))


def report_files(result: Result | SweepResult, title: str, source: Mapping[str, Any]) -> Files:
    """The page, the tables and the figures of a search or a sweep.

    `source` holds the tables of the study that was run. It is empty if those are not known.
    """
    with plain_style(result) as notices:
        pictures, files = _draw(illustrations(result))
    values = {"title": title, "result": result, "figures": pictures, "notices": notices}
    if isinstance(result, Result):
        files["designs.csv"] = csv_text(result._design_rows())
        files["trials.csv"] = csv_text(result._trial_rows())
        if result.intervals:
            files["roster.csv"] = csv_text(rosters.interval_rows(result))
        design = result.best or result.nearest
        study = study_text(result, design, source) if design else ""
        files["report.html"] = _page("search", study=study, explorer=explorer_data(result, source), **values)
    else:
        files["sweep.csv"] = csv_text(result._rows())
        files["report.html"] = _page("sweep", **values)
    return files


def fit_files(fit: LogFit) -> Files:
    """The page and the figures that describe a log."""
    from queuewright.studies.reporting.figures.charts import draw_chart

    with default_style("".join(fit.log.jobs)) as notices:
        pictures, files = _draw(draw_chart(chart, fit.log.time_unit) for chart in fit.charts)
    page = _page("fit", title=", ".join(fit.log.files), fit=fit, figures=pictures, notices=notices)
    return files | {"report.html": page}


def notebook_html(result: Result | SweepResult) -> str:
    """The head of the report, with its first figures and no script."""
    with plain_style(result):
        shown = [each for each in illustrations(result) if each.name != "progress"][:NOTEBOOK_FIGURES]
        pictures = [replace(Picture.of(each), spots=[]) for each in shown]
    return _page("notebook", result=result, figures=pictures)


def _page(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(f"{template}.html.jinja").render(
        limits=limits,
        listings=listings,
        log_wording=log_wording,
        rivals=rivals,
        rosters=rosters,
        schedulers=schedulers,
        wording=wording,
        **values,
    )


def csv_text(rows: PlainTable) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in (rows.columns, *rows.cells))
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

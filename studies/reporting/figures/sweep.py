"""The figures of a sweep: curves along one parameter, heat maps across two."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from queuewright.models.evaluation import lookup
from queuewright.studies.reporting.figures.drawing import (
    COLOURS,
    DECADES,
    Illustration,
    Spot,
    label,
    legend,
    literal,
    new_figure,
    not_drawn,
    scale_axis,
)
from queuewright.studies.reporting.listings import sweep_value
from queuewright.studies.reporting.phrases import figure as number
from queuewright.studies.reporting.phrases import in_words
from queuewright.studies.sweeps.result import Plotted, SweepPoint, SweepResult

# A figure of eight panels fills a page. The CSV holds what is not drawn.
MOST_PANELS = 8
MOST_FIGURES = 24
# Points that a page can show the values of, at about 120 bytes each. Of more, evenly spaced ones are kept.
MOST_SPOTS = 12_000
# The colour of a heat map's cells that have no place on its scale.
BLANK = "#d5d9dd"
STYLES = ("-", "--", ":", "-.")
# The points of each variant and method.
Series = dict[tuple[str, str], list[SweepPoint]]


class DrawnPoints(NamedTuple):
    """The points of one series in one panel, which shows the class `name`."""

    axes: Any
    points: list[SweepPoint]
    name: str | None


def sweep_figures(result: SweepResult) -> Iterator[Illustration]:
    """Along one parameter, a figure for each metric. Across two, one for each metric and class."""
    series = result.series()
    along_one = len(result.parameters) == 1
    wanted: list[tuple[Plotted, str | None]]
    if along_one:
        wanted = [(each, None) for each in result.plotted]
    else:
        wanted = [(each, name) for each in result.plotted for name in each.classes]
    subjects = wanted[:MOST_FIGURES]
    for index, (plotted, name) in enumerate(subjects, 1):
        if along_one:
            figure, drawn = _curves(result, series, plotted)
            left_out = [str(each) for each in plotted.classes[MOST_PANELS:]]
        else:
            figure, drawn = _heat_maps(result, series, plotted, name)
            left_out = [", ".join(key) for key in list(series)[MOST_PANELS:]]
        if index == len(subjects):
            left_out += [_heading(result, each.metric, of_class) for each, of_class in wanted[index:]]
        stride = math.ceil(sum(len(each.points) for each in drawn) * len(subjects) / MOST_SPOTS)
        spots = []
        for each in drawn:
            for point in each.points[::stride]:
                if spot := _spot(result, each.axes, point, plotted.metric, each.name):
                    spots.append(spot)
        caption = [*_remarks(plotted, drawn, along_one), not_drawn(left_out, "sweep.csv")]
        stem = "-".join(re.findall(r"[a-z0-9]+", f"{plotted.metric} {name or ''}".lower()))[:40]
        yield Illustration(f"{index}-{stem}", figure, " ".join(caption).strip(), spots)


def _remarks(plotted: Plotted, drawn: list[DrawnPoints], along_one: bool) -> Iterator[str]:
    """Sentences on the values that a figure does not show."""
    positive = [x for each in drawn for x in _column(each.points, plotted.metric, each.name) if x > 0]
    if plotted.logarithmic and positive and max(positive) > min(positive) * 10**DECADES:
        yield f"Only the top {DECADES} decades are drawn; sweep.csv has the smaller values."
    texts = {sweep_value(point, plotted.metric, each.name) for each in drawn for point in each.points}
    if along_one and "unstable" in texts:
        yield "A curve is left out where the queue is unstable."


def _heading(result: SweepResult, metric: str, name: str | None) -> str:
    return in_words(metric, (result.units or {}).get(metric), name)


def _spot(result: SweepResult, axes: Any, point: SweepPoint, metric: str, name: str | None) -> Spot | None:
    value, width = lookup(point.metrics, metric, name), lookup(point.half_widths or {}, metric, name)
    if len(point.values) == 1 and (value is None or (value <= 0 and axes.get_yscale() == "log")):
        return None
    lines = [", ".join(point.series).removeprefix("model, ")]
    lines += [
        f"{result.heading(key)}: {number(x)}" for key, x in zip(result.parameters, point.values, strict=True)
    ]
    text = sweep_value(point, metric, name)
    if width:
        text += f" ± {width:.2g}"
    lines.append(f"{_heading(result, metric, name)}: {text}")
    if point.unstable:
        lines.append(f"Unstable: {', '.join(point.unstable)}.")
    elif point.too_close:
        lines.append("A limit is too close to tell.")
    elif point.limits_hold:
        lines.append("The limits are met.")
    elif point.limits_hold is not None and point.metrics and not point.half_widths:
        lines.append("A limit is broken.")
    height = point.values[1] if len(point.values) == 2 else value or 0.0
    return Spot(axes, [(point.values[0], height)], "\n".join(lines))


def _column(points: list[SweepPoint], metric: str, name: str | None, field: str = "metrics") -> Any:
    return np.array([lookup(getattr(point, field) or {}, metric, name) for point in points], float)


def _curves(result: SweepResult, series: Series, plotted: Plotted) -> tuple[Any, list[DrawnPoints]]:
    """A panel for each class, a colour for each variant and a line style for each method."""
    names = plotted.classes[:MOST_PANELS]
    columns = min(2, len(names))
    rows = math.ceil(len(names) / columns)
    figure, panels = new_figure(rows, columns, (7.6 if columns == 1 else 10, 1.2 + 3.3 * rows))
    variants, methods = (list(dict.fromkeys(key[k] for key in series)) for k in (0, 1))
    entries = {}
    for axes, name in zip(panels.flat, names, strict=False):
        values = []
        for (variant, method), points in series.items():
            x, y = np.array([point.values[0] for point in points]), _column(points, plotted.metric, name)
            colour = COLOURS[
                (variants.index(variant) if len(variants) > 1 else methods.index(method)) % len(COLOURS)
            ]
            [entries[_named(variant, method, variants, methods)]] = axes.plot(
                x, y, STYLES[methods.index(method) % 4], color=colour, marker="." if len(x) == 1 else None
            )
            width = _column(points, plotted.metric, name, "half_widths")
            if np.isfinite(width).any():
                axes.fill_between(x, y - width, y + width, color=colour, alpha=0.2, lw=0)
            holds = np.array([bool(point.limits_hold) for point in points])
            axes.plot(x[holds], y[holds], "o", ms=4, color=colour)
            values += y.tolist()
        scale_axis(axes, "x", x.tolist(), result.log_parameters[0])
        scale_axis(axes, "y", values, plotted.logarithmic, "top")
        label(axes, _heading(result, plotted.metric, name), result.parameter_labels[0])
    for axes in panels.flat[len(names) :]:
        axes.set_visible(False)
    if result.limits:
        entries["the limits hold"] = Line2D([], [], ls="", marker="o", ms=4, color="#333333")
    legend(figure, [(handle, name) for name, handle in entries.items()])
    return figure, [
        DrawnPoints(axes, points, name)
        for axes, name in zip(panels.flat, names, strict=False)
        for points in series.values()
    ]


def _named(variant: str, method: str, variants: list[str], methods: list[str]) -> str:
    """A series by what sets it apart from the others."""
    if len(variants) == 1:
        return method
    return variant if len(methods) == 1 else f"{variant}, {method}"


def _heat_maps(
    result: SweepResult, series: Series, plotted: Plotted, name: str | None
) -> tuple[Any, list[DrawnPoints]]:
    """A panel for each variant and method, on one colour scale."""
    shown = dict(list(series.items())[:MOST_PANELS])
    columns = min(2, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure, panels = new_figure(rows, columns, (7.6 if columns == 1 else 10, 1.2 + 3.4 * rows))
    x, y = (sorted({point.values[k] for point in result.points}) for k in (0, 1))
    grids = {
        key: _column(points, plotted.metric, name).reshape(len(x), len(y)).T for key, points in shown.items()
    }
    known = np.concatenate([grid[np.isfinite(grid)] for grid in grids.values()])
    positive = known[known > 0]
    if len(positive) and (plotted.logarithmic or known.max() > 100 * known.min() > 0):
        norm: Normalize = LogNorm(max(positive.min(), positive.max() / 10**DECADES), positive.max())
    else:
        norm = Normalize(*((known.min(), known.max()) if len(known) else (0, 1)))
    variants, methods = (list(dict.fromkeys(key[k] for key in series)) for k in (0, 1))
    for axes, (key, points) in zip(panels.flat, shown.items(), strict=False):
        mesh = axes.pcolormesh(x, y, grids[key], norm=norm, shading="nearest", rasterized=True)
        axes.set_facecolor(BLANK)
        if holding := [point.values for point in points if point.limits_hold]:
            size = float(np.clip(110 / max(len(x), len(y)), 0.7, 5))
            axes.plot(
                *np.transpose(holding),
                "o",
                ms=size,
                color="white",
                mec="#333333",
                mew=size / 8,
                rasterized=True,
            )
        for which, values, logarithmic in zip("xy", (x, y), result.log_parameters, strict=True):
            scale_axis(axes, which, values, logarithmic)
        label(
            axes,
            _named(*key, variants, methods),
            result.parameter_labels[0],
            result.parameter_labels[1],
            grid=False,
        )
    for axes in panels.flat[len(shown) :]:
        axes.set_visible(False)
    figure.colorbar(mesh, ax=panels, label=literal(_heading(result, plotted.metric, name), 45))
    entries: list[tuple[Any, str]] = []
    if result.limits:
        entries.append((Line2D([], [], ls="", marker="o", color="white", mec="#333333"), "the limits hold"))
    off_scale = {"unstable", "no value", "0"} if isinstance(norm, LogNorm) else {"unstable", "no value"}
    texts = {sweep_value(point, plotted.metric, name) for points in shown.values() for point in points}
    if blanks := sorted(texts & off_scale, reverse=True):
        entries.append((Patch(color=BLANK), " or ".join(blanks)))
    legend(figure, entries)
    return figure, [
        DrawnPoints(axes, points, name) for axes, points in zip(panels.flat, shown.values(), strict=False)
    ]

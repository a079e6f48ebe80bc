"""The figures of a sweep: curves along one parameter, heat maps across two."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from queuewright.models.numerics.arrays import Array
from queuewright.studies.reporting.figures.drawing import (
    COLOURS,
    DECADES,
    Illustration,
    Spot,
    label,
    legend,
    new_figure,
    not_drawn,
    scale_axis,
)
from queuewright.studies.reporting.figures.front import objective_quantity
from queuewright.studies.reporting.figures.maps import MapPanel, draw_maps
from queuewright.studies.reporting.figures.scales import is_wide, show_all
from queuewright.studies.reporting.figures.series import Quantity, draw_series
from queuewright.studies.reporting.figures.sweep_series import (
    NO_DESIGN,
    column,
    metric_quantity,
    objective_column,
    optimum_series,
    parameter_quantity,
    series_names,
    without_repeated_bounds,
)
from queuewright.studies.reporting.listings import sweep_value
from queuewright.studies.reporting.phrases import figure as number
from queuewright.studies.sweeps.result import Plotted, SweepPoint, SweepResult

# A figure of eight panels fills a page. The CSV holds what is not drawn.
MOST_PANELS = 8
MOST_FIGURES = 24
# Points that a page can show the values of, at about 120 bytes each. Of more, evenly spaced ones are kept.
MOST_SPOTS = 12_000
STYLES = ("-", "--", ":", "-.")
# The methods whose ratio is drawn if a sweep has both.
APPROXIMATE, EXACT = "merging", "exact"


class DrawnPoints(NamedTuple):
    """The points of one series in one panel, which shows the class `name`."""

    axes: Any
    points: list[SweepPoint]
    name: str | None


def sweep_figures(result: SweepResult) -> Iterator[Illustration]:
    """Along one parameter, a figure for each metric. Across two, one for each metric and class.

    A sweep that optimizes begins with one for each objective.
    """
    for position in range(len(result.objectives or ())):
        yield _optimum(result, position)
    along_one = len(result.parameters) == 1
    wanted: list[tuple[Plotted, str | None]]
    if along_one:
        wanted = [(each, None) for each in result.plotted]
    else:
        wanted = [(each, name) for each in result.plotted for name in each.classes]
    subjects = wanted[:MOST_FIGURES]
    for index, (plotted, name) in enumerate(subjects, 1):
        if along_one:
            figure, drawn = _curves(result, plotted)
            left_out = [str(each) for each in plotted.classes[MOST_PANELS:]]
        else:
            figure, drawn = _heat_maps(result, plotted, name)
            left_out = _series_left_out(result)
        if index == len(subjects):
            left_out += [metric_quantity(result, *each).label for each in wanted[index:]]
        stride = math.ceil(sum(len(each.points) for each in drawn) * len(subjects) / MOST_SPOTS)
        spots = []
        for each in drawn:
            points, heading = each.points[::stride], metric_quantity(result, plotted, each.name).label
            widths = column(points, plotted.metric, each.name, "half_widths")
            values = column(points, plotted.metric, each.name)
            for point, value, width in zip(points, values, widths, strict=True):
                text = sweep_value(point, plotted.metric, each.name) + (
                    f" ± {width:.2g}" if width > 0 else ""
                )
                spots += _spots(result, each.axes, point, value, f"{heading}: {text}")
        caption = [*_remarks(result, plotted, drawn), not_drawn(left_out, "sweep.csv")]
        stem = _stem(f"{plotted.metric} {name or ''}")
        yield Illustration(f"{index}-{stem}", figure, " ".join(caption).strip(), spots)


def _stem(text: str) -> str:
    return "-".join(re.findall(r"[a-z0-9]+", text.lower()))[:40]


def _series_left_out(result: SweepResult) -> list[str]:
    return [", ".join(key) for key in list(result.series())[MOST_PANELS:]]


def _names(result: SweepResult) -> dict[tuple[str, str], str]:
    """What a legend calls each series. The only one goes by its method."""
    return {key: name or key[1] for key, name in series_names(result).items()}


def _optimum(result: SweepResult, position: int) -> Illustration:
    """The best value of one objective at each point."""
    assert result.objectives
    quantity, series = objective_quantity(result.objectives[position]), result.series()
    caption = "Each point is the best design that was found there."
    if len(result.parameters) == 1:
        figure, [[axes]] = new_figure(size=(7.6, 4.8))
        curves = [
            replace(each, label=each.label or "best design") for each in optimum_series(result, position)
        ]
        along = parameter_quantity(result, 0)
        legend(figure, draw_series(axes, without_repeated_bounds(curves), along, quantity))
        label(axes, "The best design at each point", along.label, quantity.label)
        panels = [axes] * len(series)
        if any(each.kind == "bound" for each in curves):
            caption += " No design beats the bound."
    else:
        names = _names(result)
        maps = [
            MapPanel(names[key], points, objective_column(points, position)) for key, points in series.items()
        ]
        figure, panels = draw_maps(result, maps[:MOST_PANELS], quantity)
        caption += " " + not_drawn(_series_left_out(result), "sweep.csv")
    stride, spots = math.ceil(len(result.points) / MOST_SPOTS), []
    for axes, points in zip(panels, series.values(), strict=False):
        for point, value in zip(points[::stride], objective_column(points[::stride], position), strict=True):
            text = "no design" if np.isnan(value) else number(value)
            spots += _spots(result, axes, point, value, f"{quantity.label}: {text}")
    return Illustration(f"best-{position + 1}-{_stem(quantity.goal)}", figure, caption.strip(), spots)


def _remarks(result: SweepResult, plotted: Plotted, drawn: list[DrawnPoints]) -> Iterator[str]:
    """Sentences on what a figure does not show, or does not say itself."""
    positive = [x for each in drawn for x in column(each.points, plotted.metric, each.name) if x > 0]
    if plotted.logarithmic and positive and max(positive) > min(positive) * 10**DECADES:
        yield f"Only the top {DECADES} decades are drawn; sweep.csv has the smaller values."
    if result.objectives:
        yield "The values are those of the best design at each point."
    texts = {sweep_value(point, plotted.metric, each.name) for each in drawn for point in each.points}
    if len(result.parameters) == 1 and "unstable" in texts:
        yield "A curve is left out where the queue is unstable. The mark begins at the first such point."
    if _compared(result):
        yield "The last panels show merging over the exact value, which is 1 where merging is right."


def _spots(result: SweepResult, axes: Any, point: SweepPoint, value: float, text: str) -> list[Spot]:
    """The spot of a point whose `value` reads as `text`. A curve has none where it has no point."""
    if len(point.values) == 1 and (np.isnan(value) or (value <= 0 and axes.get_yscale() == "log")):
        return []
    lines = [", ".join(point.series).removeprefix("model, ")]
    lines += [
        f"{result.heading(key)}: {number(x)}" for key, x in zip(result.parameters, point.values, strict=True)
    ]
    lines.append(text)
    if point.status:
        lines.append(f"Status: {point.status}.")
    elif point.unstable:
        lines.append(f"Unstable: {', '.join(point.unstable)}.")
    elif point.too_close:
        lines.append("A limit is too close to tell.")
    elif point.limits_hold:
        lines.append("The limits are met.")
    elif point.limits_hold is not None and point.metrics and not point.half_widths:
        lines.append("A limit is broken.")
    height = point.values[1] if len(point.values) == 2 else value
    return [Spot(axes, [(point.values[0], height)], "\n".join(lines))]


def _compared(result: SweepResult) -> list[str]:
    """The variants that were evaluated both ways. Searches by two methods end at different designs."""
    if result.objectives:
        return []
    series = result.series()
    return [variant for variant, method in series if method == APPROXIMATE and (variant, EXACT) in series]


def _error_ratios(result: SweepResult, variant: str, metric: str, name: str | None) -> Array:
    """The approximation over the exact value at each point, and NaN where that is not a positive number."""
    series = result.series()
    approximate, exact = (column(series[variant, method], metric, name) for method in (APPROXIMATE, EXACT))
    with np.errstate(all="ignore"):
        ratios = np.where(approximate == exact, 1.0, approximate / exact)
    return np.where(np.isfinite(ratios) & (ratios > 0), ratios, np.nan)


def _curves(result: SweepResult, plotted: Plotted) -> tuple[Any, list[DrawnPoints]]:
    """A panel for each class, a colour for each variant and a line style for each method."""
    series, labels, compared = result.series(), _names(result), _compared(result)
    names = plotted.classes[:MOST_PANELS]
    columns = min(2, len(names))
    rows = math.ceil(len(names) / columns)
    all_rows = 2 * rows if compared else rows
    figure, panels = new_figure(all_rows, columns, (7.6 if columns == 1 else 10, 1.2 + 3.3 * all_rows))
    variants, methods = (list(dict.fromkeys(key[k] for key in series)) for k in (0, 1))
    along = parameter_quantity(result, 0)
    x = np.array(sorted({point.values[0] for point in result.points}))
    entries: dict[str, Any] = {}
    marks: dict[str, Any] = {}

    def style(variant: str, method: str) -> dict[str, Any]:
        position = variants.index(variant) if len(variants) > 1 else methods.index(method)
        dashes, colour = STYLES[methods.index(method) % len(STYLES)], COLOURS[position % len(COLOURS)]
        return {"ls": dashes, "color": colour, "marker": "." if len(x) == 1 else None}

    for axes, name in zip(panels.flat, names, strict=False):
        values = []
        for key, points in series.items():
            y, colour = column(points, plotted.metric, name), style(*key)["color"]
            [entries[labels[key]]] = axes.plot(x, y, **style(*key))
            width = column(points, plotted.metric, name, "half_widths")
            if np.isfinite(width).any():
                axes.fill_between(x, y - width, y + width, color=colour, alpha=0.2, lw=0)
            holds = np.array([bool(point.limits_hold) for point in points])
            axes.plot(x[holds], y[holds], "o", ms=4, color=colour)
            values += y.tolist()
        quantity = metric_quantity(result, plotted, name)
        scale_axis(
            axes, "y", values, plotted.logarithmic or is_wide(values), "top" if plotted.logarithmic else ""
        )
        _label_curves(axes, x, along, quantity.label, quantity.label)
        for key, points in series.items():
            colour = style(*key)["color"] if len(variants) > 1 else "#555555"
            marks |= _mark_gaps(axes, points, column(points, plotted.metric, name), colour)
    for axes, name in zip(panels[rows:].flat, names, strict=False):
        ratios = [_error_ratios(result, variant, plotted.metric, name) for variant in compared]
        for variant, y in zip(compared, ratios, strict=True):
            axes.plot(x, y, **style(variant, APPROXIMATE))
        axes.axhline(1, color="#333333", lw=0.8)
        with_one = np.append(ratios, 1.0)
        scale_axis(axes, "y", with_one.tolist(), bool(np.nanmax(with_one) > 10 * np.nanmin(with_one)))
        title = "How far off merging is" + (f", {name}" if name else "")
        _label_curves(axes, x, along, title, f"{APPROXIMATE} / {EXACT}")
    for axes in (*panels[:rows].flat[len(names) :], *panels[rows:].flat[len(names) :]):
        axes.set_visible(False)
    if result.limits:
        entries["the limits hold"] = Line2D([], [], ls="", marker="o", ms=4, color="#333333")
    legend(figure, [(handle, name) for name, handle in (*entries.items(), *marks.items())])
    return figure, [
        DrawnPoints(axes, points, name)
        for axes, name in zip(panels.flat, names, strict=False)
        for points in series.values()
    ]


def _label_curves(axes: Any, x: Array, along: Quantity, title: str, y_label: str) -> None:
    # The axis spans the whole sweep, also where the curves have no values.
    axes.update_datalim(np.column_stack([x, x]), updatey=False)
    show_all(axes, "x", x, along.logarithmic)
    axes.autoscale_view(scaley=False)
    label(axes, title, along.label, y_label)


def _mark_gaps(axes: Any, points: Sequence[SweepPoint], y: Array, colour: str) -> dict[str, Any]:
    """Hatch the stretches where the queue is unstable or there is no design. Returns legend entries."""
    hatches = {"unstable": "//", "infeasible": "xx", "not-found": ".."}

    def reason(index: int) -> str | None:
        point = points[index]
        if point.status in NO_DESIGN:
            return point.status
        return "unstable" if point.unstable and np.isnan(y[index]) else None

    entries, limits = {}, axes.get_xlim()
    for why, run in itertools.groupby(range(len(points)), reason):
        if why is None:
            continue
        indexes = list(run)
        ends = [points[indexes[0]].values[0], points[indexes[-1]].values[0]]
        # A stretch has a line where it borders on other points, and otherwise runs to the end of the axis.
        for side, is_outermost in enumerate((indexes[0] == 0, indexes[-1] == len(points) - 1)):
            if is_outermost:
                ends[side] = limits[side]
            else:
                axes.axvline(ends[side], color=colour, lw=1.2)
        hatched: dict[str, Any] = {"fill": False, "hatch": hatches[why], "alpha": 0.45}
        axes.axvspan(*ends, edgecolor=colour, lw=0, **hatched)
        axes.set_xlim(limits)
        entries[why.replace("-", " ")] = Patch(edgecolor="#555555", **hatched)
    return entries


def _heat_maps(result: SweepResult, plotted: Plotted, name: str | None) -> tuple[Any, list[DrawnPoints]]:
    """A panel for each variant and method, on one colour scale."""
    series, names = result.series(), _names(result)
    shown = dict(list(series.items())[:MOST_PANELS])
    maps = [
        MapPanel(names[key], points, column(points, plotted.metric, name)) for key, points in shown.items()
    ]
    errors = [
        MapPanel(
            "How far off merging is" + ("" if variant == "model" else f", {variant}"),
            series[variant, EXACT],
            _error_ratios(result, variant, plotted.metric, name),
        )
        for variant in _compared(result)[: MOST_PANELS // 2]
    ]
    figure, panels = draw_maps(result, maps, metric_quantity(result, plotted, name), errors)
    return figure, [
        DrawnPoints(axes, points, name) for axes, points in zip(panels, shown.values(), strict=True)
    ]

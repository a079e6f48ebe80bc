"""The figures of a search: the front, the family's own charts, and the progress."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from queuewright.models.charts import Bars, Chart, Curves, HeatMap
from queuewright.models.errors import QueuewrightError
from queuewright.models.inputs.units import with_unit
from queuewright.optimize.result import Result
from queuewright.studies.reporting.drawing import (
    COLOURS,
    MUTED,
    Illustration,
    label,
    legend,
    literal,
    new_figure,
    scale_axis,
)

# More dots only swell the SVG, and more bars no longer fit a page.
MOST_DOTS = 3000
MOST_BARS = 45


def search_figures(result: Result) -> Iterator[Illustration]:
    if len(result.objectives) > 1 and result.designs:
        yield _front(result)
    elif (trade_off := _trade_off(result)) is not None:
        yield trade_off
    design = result.best or result.nearest
    try:
        charts = design.model.present().charts() if design else []
    except QueuewrightError as error:
        figure, [[axes]] = new_figure(size=(7.6, 0.8))
        axes.set_axis_off()
        axes.text(0, 0.5, "The design's own charts could not be computed.")
        charts = []
        yield Illustration("missing-charts", figure, str(error))
    yield from (_chart(chart, result.time_unit) for chart in charts)
    yield _progress(result)


def _front(result: Result) -> Illustration:
    pairs = list(itertools.combinations(range(len(result.objectives)), 2))[:6]
    columns = min(3, len(pairs))
    rows = -(-len(pairs) // columns)
    figure, panels = new_figure(rows, columns, (7.6, 4.8) if len(pairs) == 1 else (10.5, 3.7 * rows))
    values = np.array([each.objectives for each in result.designs], float)
    entries = {}
    for axes, (x, y) in zip(panels.flat, pairs, strict=False):
        if result.bounding_curve:
            [entries[f"bound: {result.bound_meaning}"]] = axes.plot(
                *np.transpose(result.bounding_curve), "--", color="#333333", lw=1.2, zorder=3
            )
        size = 3.5 if len(values) > 40 else 6
        [entries["designs on the front"]] = axes.plot(
            values[:, x], values[:, y], "o", ms=size, color=COLOURS[0]
        )
        knee = values[result.recommended or 0]
        [entries["knee (recommended)"]] = axes.plot(
            knee[x], knee[y], "*", ms=16, color=COLOURS[1], mec="white", zorder=4
        )
        for each in result.comparisons:
            if None not in each.design.objectives:
                name = each.label + ("" if each.design.feasible else " (breaks a limit)")
                [entries[name]] = axes.plot(
                    *np.array(each.design.objectives)[[x, y]], "X", ms=8, color="#555555"
                )
        for which, k in (("x", x), ("y", y)):
            wide = values[:, k].min() > 0 and values[:, k].max() > 50 * values[:, k].min()
            scale_axis(axes, which, values[:, k].tolist(), result.objectives[k].logarithmic or wide)
        label(
            axes,
            "Pareto front" if (x, y) == (0, 1) else "",
            result.objectives[x].heading,
            result.objectives[y].heading,
        )
    legend(figure, [(handle, name) for name, handle in entries.items()])
    return Illustration(
        "front",
        figure,
        "Every design shown on the front meets the limits, and none beats another in all objectives.",
    )


def _trade_off(result: Result) -> Illustration | None:
    """With one objective and one varied number, the objective along that number."""
    trials = [each for each in result.trials if each.objectives[0] is not None]
    keys = {key for each in trials for key in each.design}
    if len(keys) != 1 or len(trials) < 3 or (key := keys.pop()) == result.objectives[0].goal:
        return None
    if not all(isinstance(each.design.get(key), int | float) for each in trials):
        return None
    figure, [[axes]] = new_figure()
    entries = []
    for colour, method in zip(COLOURS, dict.fromkeys(each.method for each in trials), strict=False):
        for feasible in (True, False):
            if dots := [
                (t.design[key], t.objectives[0])
                for t in trials
                if (t.method, t.feasible) == (method, feasible)
            ]:
                [line] = axes.plot(
                    *zip(*dots, strict=True),
                    "o" if feasible else "x",
                    ms=5,
                    color=colour,
                    alpha=1 if feasible else 0.4,
                )
                entries.append((line, method + ("" if feasible else ", breaks a limit")))
    scale_axis(axes, "x", [each.design[key] for each in trials], False)
    scale_axis(axes, "y", [each.objectives[0] for each in trials], result.objectives[0].logarithmic)
    label(axes, "The objective across the designs", result.heading(key), result.objectives[0].heading)
    legend(figure, entries)
    return Illustration("trade-off", figure)


def _progress(result: Result) -> Illustration:
    count = min(3, len(result.objectives))
    figure, panels = new_figure(count, 1, (7.6, 1.6 + 2.2 * count))
    final = design.method if (design := result.best or result.nearest) else ""
    values = np.array([each.objectives for each in result.trials], float)
    feasible = np.array([each.feasible for each in result.trials])
    checked = np.array([each.method == final for each in result.trials])
    at = np.arange(1, len(values) + 1)
    drawn = at % -(-len(at) // MOST_DOTS) == 0
    entries = {}
    for k, (axes, objective) in enumerate(zip(panels.flat, result.objectives, strict=False)):
        for name, mask, marker, colour in (
            ("breaks a limit", ~feasible, "x", MUTED),
            ("meets the limits when screened", feasible & ~checked, ".", COLOURS[2]),
            ("meets the limits", feasible & checked, ".", COLOURS[0]),
        ):
            if mask.any():
                [entries[name]] = axes.plot(
                    at[mask & drawn], values[mask & drawn, k], marker, ms=6, color=colour
                )
        better = np.fmin if objective.sense == "minimize" else np.fmax
        best = better.accumulate(np.where(feasible & checked, values[:, k], np.nan))
        if (feasible & checked).any():
            [entries["best so far"]] = axes.step(at, best, where="post", color=COLOURS[1])
        if result.bound is not None:
            entries["bound"] = axes.axhline(result.bound, ls="--", lw=1.2, color="#333333")
        known = values[np.isfinite(values[:, k]), k]
        wide = len(known) > 0 and known.min() > 0 and known.max() > 50 * known.min()
        scale_axis(axes, "x", at.tolist(), False)
        scale_axis(axes, "y", known.tolist(), objective.logarithmic or wide)
        label(
            axes, "" if k else "Search progress", "stored trial" if k == count - 1 else "", objective.heading
        )
    legend(figure, [(handle, name) for name, handle in entries.items()])
    return Illustration(
        "progress", figure, "A compiled or structural search stores only its winners as trials."
    )


def _chart(chart: Chart, time_unit: str | None) -> Illustration:
    height = 1.5 + 0.27 * min(MOST_BARS, len(chart.bars)) if isinstance(chart, Bars) else 4.4
    figure, [[axes]] = new_figure(size=(7.6, height))
    x_label = with_unit(chart.x_label, time_unit if "x" in chart.time_axes else None)
    y_label = with_unit(chart.y_label, time_unit if "y" in chart.time_axes else None)
    label(axes, chart.title, x_label, y_label, grid=isinstance(chart, Curves))
    if isinstance(chart, Curves):
        _curves(figure, axes, chart)
    elif isinstance(chart, Bars):
        bars = list(chart.bars.items())
        if len(bars) > MOST_BARS:
            bars[MOST_BARS - 1 :] = [("the rest", sum(value for _, value in bars[MOST_BARS - 1 :]))]
        axes.bar_label(axes.barh(range(len(bars)), [value for _, value in bars]), fmt="%.3g", padding=3)
        axes.set_yticks(range(len(bars)), [literal(name, 40) for name, _ in bars])
        axes.invert_yaxis()
        axes.margins(x=0.1, y=0.02)
    elif isinstance(chart, HeatMap):
        extent = (-0.5, chart.extent[0] - 0.5, -0.5, chart.extent[1] - 0.5)
        image = axes.imshow(
            np.array(chart.rows, float),
            "viridis",
            origin="lower",
            extent=extent,
            aspect="auto",
            vmin=0,
            vmax=chart.largest,
            interpolation="nearest",
        )
        figure.colorbar(image, label=literal(chart.value_label))
        for which in "xy":
            scale_axis(axes, which, [0], False)
    return Illustration(chart.name, figure, chart.caption)


def _curves(figure: Any, axes: Any, chart: Curves) -> None:
    entries = []
    for index, (name, (x, y)) in enumerate(chart.lines.items()):
        [line] = axes.plot(x, y, ls=("-", "--", ":")[index // len(COLOURS) % 3])
        entries.append((line, name))
    for which, column, logarithmic in (("x", 0, chart.log_x), ("y", 1, chart.log_y)):
        scale_axis(
            axes, which, [value for line in chart.lines.values() for value in line[column]], logarithmic
        )
    legend(figure, entries if len(entries) > 1 else [])

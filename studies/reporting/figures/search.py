"""The figures of a search: the front, the family's own charts, and the progress."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from queuewright.models.errors import QueuewrightError
from queuewright.models.inputs.powers import TIME
from queuewright.models.inputs.units import in_unit, with_unit
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.records import Reading
from queuewright.optimize.result import Design, LimitCheck, Result, Timeline
from queuewright.studies.reporting.figures.charts import draw_chart
from queuewright.studies.reporting.figures.drawing import (
    COLOURS,
    MUTED,
    Illustration,
    Spot,
    label,
    legend,
    literal,
    new_figure,
    not_drawn,
    scale_axis,
    set_title,
)
from queuewright.studies.reporting.figures.front import design_summaries, front_figure
from queuewright.studies.reporting.figures.losses import loss_figure
from queuewright.studies.reporting.figures.rosters import roster_figure
from queuewright.studies.reporting.figures.schedulers import schedulers_figure
from queuewright.studies.reporting.limits import form_of
from queuewright.studies.reporting.log_wording import handy_unit
from queuewright.studies.reporting.phrases import in_words

# More dots only swell the SVG.
MOST_DOTS = 3000
# More limits would be too small to read.
MOST_PANELS = 12
# Dates along a timeline, which are wide labels.
MOST_DATES = 5
# A limit on a loss below this is drawn on a log axis, however little the loss changes.
SMALL_SHARE = 0.01


def search_figures(result: Result) -> Iterator[Illustration]:
    if roster := roster_figure(result):
        yield roster
    if len(result.objectives) > 1 and result.designs:
        if len(result.objectives) > 2:
            yield _profiles(result)
        yield front_figure(result)
    elif (trade_off := _trade_off(result)) is not None:
        yield trade_off
    if fronts := schedulers_figure(result):
        yield fronts
    design = result.best or result.nearest
    if result.loss_curves and design:
        yield loss_figure(result.loss_curves, jumps=bool(design.metrics.get("promoted")))
    if result.load_curves:
        yield _limits_by_load(result)
    if result.timeline and result.log:
        yield _timeline(result.timeline, result.log)
    try:
        charts = design.model.present().charts() if design else []
    except QueuewrightError as error:
        figure, [[axes]] = new_figure(size=(7.6, 0.8))
        axes.set_axis_off()
        axes.text(0, 0.5, "The design's own charts could not be computed.")
        charts = []
        yield Illustration("missing-charts", figure, str(error))
    yield from (draw_chart(chart, result.time_unit) for chart in charts)
    yield _progress(result)


def _profiles(result: Result) -> Illustration:
    """Parallel coordinates: an axis for each objective, with its best value at the bottom."""
    figure, [[axes]] = new_figure(size=(7.6, 4.8))
    values = np.array([each.objectives for each in result.designs], float)
    heights, count = np.zeros(values.shape), len(result.objectives)
    for k, (goal, column) in enumerate(zip(result.objectives, values.T, strict=True)):
        scaled = np.log(column) if goal.logarithmic and column.min() > 0 else column
        scaled = scaled * (1 if goal.sense == "minimize" else -1)
        heights[:, k] = (scaled - scaled.min()) / np.ptp(scaled) if np.ptp(scaled) else 0.5
        axes.plot([k, k], [0, 1], color="#333333", lw=1, zorder=3)
        axes.text(k, -0.03, f"{column[scaled.argmin()]:.3g}", ha="center", va="top")
        axes.text(k, 1.02, f"{column[scaled.argmax()]:.3g}", ha="center", va="bottom")
    axes.plot(heights.T, color=COLOURS[0], lw=0.8, alpha=0.5)
    [knee] = axes.plot(heights[result.recommended or 0], color=COLOURS[1], lw=2.5)
    axes.set_xticks(
        range(count), [literal(in_words(each.goal, each.unit), 80 // count) for each in result.objectives]
    )
    axes.set(ylim=(-0.1, 1.1), xlim=(-0.3, count - 0.7), yticks=[])
    axes.spines[:].set_visible(False)
    label(axes, "Pareto front", grid=False)
    legend(figure, [(knee, "knee (recommended)")])
    spots = [
        Spot(axes, list(enumerate(row)), text)
        for row, text in zip(heights, design_summaries(result), strict=True)
    ]
    return Illustration(
        "profiles",
        figure,
        "Each line is a design that meets the limits. Lower is better on every axis.",
        spots,
    )


def _trade_off(result: Result) -> Illustration | None:
    """With one objective and one varied number, the objective along that number."""
    trials = [each for each in result.trials if each.objectives[0] is not None]
    keys = {key for each in trials for key in each.design}
    if len(keys) != 1 or len(trials) < 3:
        return None
    [key] = keys
    if key == result.objectives[0].goal:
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
                entries.append((line, method + ("" if feasible else ", limits not met")))
    scale_axis(axes, "x", [each.design[key] for each in trials], False)
    scale_axis(axes, "y", [each.objectives[0] for each in trials], result.objectives[0].logarithmic)
    label(
        axes,
        "The objective across the designs",
        result.heading(key),
        in_words(result.objectives[0].goal, result.objectives[0].unit),
    )
    legend(figure, entries)
    return Illustration("trade-off", figure)


def _limits_by_load(result: Result) -> Illustration:
    curves, design = result.load_curves, result.best or result.nearest
    assert curves and design
    count = min(len(design.limits), MOST_PANELS)
    columns = 2 if count == 4 else min(3, count)
    rows = math.ceil(count / columns)
    figure, panels = new_figure(rows, columns, (7.6, 0.8 + 2.4 * rows))
    change, entries = 100 * (np.array(curves.factors) - 1), {}
    for axes, check, values, limits in zip(
        panels.flat, design.limits, curves.values, curves.limits, strict=False
    ):
        form = form_of(check)
        sides = form.factor * np.array([values, limits], float)
        [entries["the design"]] = axes.plot(change, sides[0], ".-", color=COLOURS[0])
        [entries["limit"]] = axes.plot(change, sides[1], "--", color=COLOURS[1])
        if result.tolerance:
            reach = 100 * result.tolerance.share
            entries["rate tolerance"] = axes.axvspan(-reach, reach, color=MUTED, alpha=0.25, lw=0)
        known = sides[~np.isnan(sides)].tolist()
        wide = known and min(known) > 0 and max(known) > 30 * min(known)
        if wide or _is_small_share(check, design):
            scale_axis(axes, "y", known, True, "top")
        label(axes, "", "change in load [%]", with_unit("value", form.unit))
        set_title(axes, literal(check.goal, 66 // columns), fontsize=10, fontweight="normal")
    for axes in panels.flat[count:]:
        axes.set_axis_off()
    legend(figure, [(handle, name) for name, handle in entries.items()])
    caption = "Each limit as all arrival rates change together."
    if count < len(design.limits):
        caption += " " + not_drawn([check.goal for check in design.limits[count:]], "result.json")
    return Illustration("limits", figure, caption)


def _is_small_share(check: LimitCheck, design: Design) -> bool:
    """Whether a limit is on a loss, and so near 0 that a linear axis would hide it."""
    losses = [name for name, metric in design.model.metrics.items() if metric.logarithmic]
    named = any(name in check.goal.lower() for name in losses)
    return named and check.unit is None and 0 < (check.limit or 0) < SMALL_SHARE


def _moments(timeline: Timeline, reading: Reading) -> list[datetime.datetime] | None:
    """The date and time of each stretch; None if the log has no dates, or the result does not tell."""
    never_closed = reading.open_time == reading.span
    elapsed = timeline.elapsed or (timeline.times if never_closed else None)
    try:
        first = datetime.datetime.fromisoformat(reading.first)
    except ValueError:
        return None
    if elapsed is None:
        return None
    seconds = in_unit(1, reading.time_unit, TIME, "s")
    return [first + datetime.timedelta(seconds=each * seconds) for each in elapsed]


def _mark_dates(axes: Any, positions: Array, moments: list[datetime.datetime]) -> None:
    """Ticks where days begin if there are several, and otherwise at even steps."""
    marked = [k for k, moment in enumerate(moments) if k == 0 or moment.date() != moments[k - 1].date()]
    if len(marked) < 3:
        marked = list(range(len(moments)))
    marked = marked[:: math.ceil(len(marked) / MOST_DATES)]
    clock = "%H:%M" if moments[-1] - moments[0] > datetime.timedelta(hours=1) else "%H:%M:%S"
    axes.set_xticks(positions[marked], [moments[k].strftime(f"%Y-%m-%d\n{clock}") for k in marked])


def _timeline(timeline: Timeline, reading: Reading) -> Illustration:
    """The arrival rate through a log, and under it each design's waits and losses."""
    unit = reading.time_unit
    measures = {f"mean wait [{unit}]": timeline.waits, "share lost": timeline.losses}
    measures = {name: lines for name, lines in measures.items() if any(map(any, lines.values()))}
    figure, panels = new_figure(1 + len(measures), 1, (7.6, 2.4 + 2 * len(measures)))
    handy, size = handy_unit(timeline.times[-1], unit)
    times, entries = np.array(timeline.times) / size, {}
    panels[0, 0].fill_between(times, timeline.rates, step="mid", color=MUTED, lw=0)
    label(panels[0, 0], "The log, and when its jobs wait", "", f"arrivals [1/{unit}]")
    for axes, (name, lines) in zip(panels[1:, 0], measures.items(), strict=True):
        for colour, (design, values) in zip(
            (COLOURS[1], COLOURS[2], COLOURS[0])[-len(lines) :], lines.items(), strict=True
        ):
            [entries[design]] = axes.plot(times, np.array(values, float), color=colour, lw=1.2)
        peaks = [max(filter(None, values), default=0.0) for values in lines.values()]
        if max(peaks) > 8 * peaks[-1] > 0:  # one design's peaks would flatten the others
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(peaks[-1] / 3)))
        axes.set_ylim(bottom=0)
        axes.sharex(panels[0, 0])
        label(axes, "", "", name)
    caption = f"The log runs from {reading.first} to {reading.last}."
    if reading.open_time < reading.span:
        caption += " The times when the queue is closed are left out."
    if moments := _moments(timeline, reading):
        _mark_dates(panels[-1, 0], times, moments)
        panels[-1, 0].set_xlabel("date and time, on the clock of the first arrival")
    else:
        panels[-1, 0].set_xlabel(f"open time from the first arrival [{handy}]")
    for axes in panels[:-1, 0]:
        axes.tick_params(labelbottom=False)
    legend(figure, [(handle, name) for name, handle in entries.items()])
    return Illustration("timeline", figure, caption)


def _progress(result: Result) -> Illustration:
    count = min(3, len(result.objectives))
    figure, panels = new_figure(count, 1, (7.6, 1.6 + 2.2 * count))
    design = result.best or result.nearest
    final = design.method if design else ""
    values = np.array([each.objectives for each in result.trials], float)
    feasible = np.array([each.feasible for each in result.trials])
    checked = np.array([each.method == final for each in result.trials])
    at = np.arange(1, len(values) + 1)
    drawn = at % math.ceil(len(at) / MOST_DOTS) == 0
    entries = {}
    for k, (axes, objective) in enumerate(zip(panels.flat, result.objectives, strict=False)):
        for name, mask, marker, colour in (
            ("limits not met", ~feasible, "x", MUTED),
            ("limits met when screened", feasible & ~checked, ".", COLOURS[2]),
            ("limits met", feasible & checked, ".", COLOURS[0]),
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
        scale_axis(
            axes,
            "y",
            known.tolist(),
            objective.logarithmic or wide,
            "bottom" if objective.sense == "minimize" else "top",
        )
        label(
            axes,
            "" if k else "Search progress",
            "stored trial" if k == count - 1 else "",
            in_words(objective.goal, objective.unit),
        )
    legend(figure, [(handle, name) for name, handle in entries.items()])
    return Illustration(
        "progress", figure, "A compiled or structural search stores only its winners as trials."
    )

"""The figure of a front: its designs, its bound and its rivals, for each pair of objectives."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.optimize.fronts import tightened
from queuewright.optimize.result import NO_TOLERANCE, ObjectiveInfo, Result
from queuewright.studies.reporting.figures.drawing import (
    COLOURS,
    Illustration,
    Spot,
    label,
    legend,
    new_figure,
)
from queuewright.studies.reporting.figures.series import Quantity, Series, scale_axes
from queuewright.studies.reporting.limits import overall_verdict
from queuewright.studies.reporting.listings import front_digits, objective_values
from queuewright.studies.reporting.phrases import in_words

# Panels for pairs of objectives: all the pairs of four.
MOST_PAIRS = 6
# An axis grows to take in a rival by at most this many lengths of the front, on either side.
FURTHEST_RIVAL = 1.5
# The share of an axis that is left free at each end.
MARGIN = 0.05
RIVAL_MARKERS = ("X", "P", "D", "s", "v")


def objective_quantity(objective: ObjectiveInfo) -> Quantity:
    words = in_words(objective.goal, objective.unit)
    return Quantity(objective.goal, objective.unit, words, objective.logarithmic)


def front_values(result: Result) -> Array:
    """By design and objective."""
    return np.array([each.objectives for each in result.designs], float)


def design_summaries(result: Result) -> list[str]:
    """What a page shows for each design that is pointed at."""
    digits, summaries = front_digits(result, 5), []
    for number, design in enumerate(result.designs, 1):
        pairs = zip(result.objectives, objective_values(result, design, digits, units=True), strict=True)
        lines = [f"{in_words(goal.goal)}: {value}" for goal, value in pairs]
        summaries.append("\n".join([f"Design {number}", *lines]))
    return summaries


def bounding_line(result: Result) -> tuple[Array, list[int]]:
    """A line through the bound's points, and the positions of those points in it.

    The bound is proved only at its points. Where a design passes under the straight line between two, they
    are joined by a step instead, which is proved too.
    """
    signs = np.array([1 if each.sense == "minimize" else -1 for each in result.objectives])
    # Earlier releases stored their curves as they were found.
    points = np.array(tightened((np.array(result.bounding_curve) * signs).tolist()))
    x, y = (front_values(result) * signs).T
    line, marks = [points[0]], [0]
    if x.min() < points[0, 0]:  # the first bound also holds under every smaller cap
        line, marks = [np.array([x.min(), points[0, 1]]), points[0]], [1]
    for left, right in itertools.pairwise(points):
        between = (left[0] < x) & (x < right[0])
        if (y[between] < np.interp(x[between], [left[0], right[0]], [left[1], right[1]])).any():
            line.append(np.array([left[0], right[1]]))
        marks.append(len(line))
        line.append(right)
    return np.array(line) * signs, marks


def front_figure(result: Result) -> Illustration:
    all_pairs = list(itertools.combinations(range(len(result.objectives)), 2))
    pairs = all_pairs[:MOST_PAIRS]
    columns = min(3, len(pairs))
    rows = math.ceil(len(pairs) / columns)
    figure, panels = new_figure(rows, columns, (7.6, 4.8) if len(pairs) == 1 else (10.5, 3.7 * rows))
    values = front_values(result)
    quantities = [objective_quantity(each) for each in result.objectives]
    rivals = _rivals(result)
    entries: dict[str, Any] = {}
    at_the_edge: set[str] = set()
    for axes, (x, y) in zip(panels.flat, pairs, strict=False):
        drawn = [Series("", values[:, x], values[:, y], "front")]
        if result.bounding_curve:
            line, marks = bounding_line(result)
            drawn.append(Series("", line[:, 0], line[:, 1], "bound"))
            [entries[f"bound: {result.bound_meaning.removeprefix('a bound on ')}"]] = axes.plot(
                *line.T, "+--", color="#333333", lw=1, ms=5, markevery=marks
            )
        size = 3.5 if len(values) > 40 else 6
        [entries["designs on the front"]] = axes.plot(
            values[:, x], values[:, y], "o", ms=size, color=COLOURS[0]
        )
        knee = values[result.recommended or 0]
        [entries["knee (recommended)"]] = axes.plot(
            knee[x], knee[y], "*", ms=16, color=COLOURS[1], mec="white", zorder=4
        )
        scale_axes(axes, drawn, quantities[x], quantities[y])
        places = np.reshape([each[[x, y]] for each in rivals.values()], (-1, 2))
        shown = np.column_stack([_make_room(axes, which, places[:, k]) for k, which in enumerate("xy")])
        for number, name in enumerate(rivals):
            if (shown[number] != places[number]).any():
                at_the_edge.add(name)
            # Rivals often coincide, so each is hollow and larger than the one before.
            style = {"ms": 7 + 1.5 * number, "color": "#555555", "mfc": "none", "clip_on": False}
            [entries[name]] = axes.plot(*shown[number], RIVAL_MARKERS[number % len(RIVAL_MARKERS)], **style)
        label(axes, "Pareto front" if (x, y) == (0, 1) else "", quantities[x].label, quantities[y].label)

    def entry(name: str) -> str:
        if name not in at_the_edge:
            return name
        return f"{name}; beyond the edge, at ({', '.join(f'{each:.3g}' for each in rivals[name])})"

    legend(figure, [(handle, entry(name)) for name, handle in entries.items()])
    caption = "Every design shown on the front meets the limits, and none beats another in all objectives."
    if result.bounding_curve:
        caption += " The bound is proved at its marks."
    if any("symlog" in (axes.get_xscale(), axes.get_yscale()) for axes in panels.flat):
        caption += " An axis with decades that starts at 0 is linear up to its first decade."
    if len(pairs) < len(all_pairs):
        caption += f" Of the {len(all_pairs)} pairs of objectives, the first {len(pairs)} are drawn."
    spots = []
    if len(pairs) == 1:  # with more objectives, the page points at the parallel axes instead
        for row, text in zip(values, design_summaries(result), strict=True):
            spots.append(Spot(panels[0, 0], [tuple(row)], text))
    return Illustration("front", figure, caption, spots)


def _rivals(result: Result) -> dict[str, Array]:
    """The objectives of the rivals that have them all, by what the legend calls each."""
    rivals = {}
    for each in result.comparisons:
        if None not in each.design.objectives and each.label != NO_TOLERANCE:
            verdict = overall_verdict(each.design)
            name = each.label if verdict == "met" else f"{each.label} (a limit is {verdict})"
            rivals[name] = np.array(each.design.objectives, float)
    return rivals


def _make_room(axes: Any, which: str, rivals: Sequence[float] | Array) -> Array:
    """Widen an axis to take in the rivals that are near the front, and fix its limits.

    Returns where to draw each rival: at its own value, or at the end of the axis if it lies beyond that.
    """
    scale = getattr(axes, f"{which}axis").get_transform()
    own = np.array(getattr(axes.dataLim, f"interval{which}"))
    low, high = scale.transform(own)
    # A log scale has no place for a rival at 0 or below.
    places = np.nan_to_num(scale.transform(np.array(rivals, float)), nan=-np.inf, neginf=-np.inf)
    reach = FURTHEST_RIVAL * (high - low) or np.inf
    near = places[np.isfinite(places) & (low - reach <= places) & (places <= high + reach)]
    low, high = near.min(initial=low), near.max(initial=high)
    margin = MARGIN * ((high - low) or abs(high) or 1.0)
    ends = scale.inverted().transform([low - margin, high + margin])
    getattr(axes, f"set_{which}lim")(ends)
    return np.clip(rivals, *ends)

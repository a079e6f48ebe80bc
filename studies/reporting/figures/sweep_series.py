"""A sweep along one parameter as series of points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from queuewright.models.evaluation import lookup
from queuewright.models.numerics.arrays import Array
from queuewright.studies.reporting.figures.series import Quantity, Series
from queuewright.studies.reporting.phrases import in_words
from queuewright.studies.sweeps.grids import looks_geometric
from queuewright.studies.sweeps.result import Plotted, SweepPoint, SweepResult

# Bounds that differ by less than this share of the axis are drawn as one.
SAME_BOUND = 0.01
NO_DESIGN = ("infeasible", "not-found")


def column(points: Sequence[SweepPoint], metric: str, name: str | None, field: str = "metrics") -> Array:
    """A metric at each point, and NaN where it has no value."""
    return np.array([lookup(getattr(point, field) or {}, metric, name) for point in points], float)


def objective_column(points: Sequence[SweepPoint], position: int, field: str = "objectives") -> Array:
    """As `column`, for one objective of a sweep that optimizes."""
    listed = [getattr(point, field) for point in points]
    return np.array([values[position] if values else None for values in listed], float)


def parameter_quantity(result: SweepResult, position: int) -> Quantity:
    key, values = result.parameters[position], {point.values[position] for point in result.points}
    logarithmic = result.log_parameters[position] or looks_geometric(sorted(values))
    return Quantity(key, (result.units or {}).get(key), result.parameter_labels[position], logarithmic)


def metric_quantity(result: SweepResult, plotted: Plotted, name: str | None = None) -> Quantity:
    unit = (result.units or {}).get(plotted.metric)
    return Quantity(plotted.metric, unit, in_words(plotted.metric, unit, name), plotted.logarithmic)


def series_names(result: SweepResult) -> dict[tuple[str, str], str]:
    """Each series by what sets it apart from the others. The name is empty if there is only one."""
    keys = list(result.series())
    variants, methods = ({key[k] for key in keys} for k in (0, 1))
    names = {}
    for variant, method in keys:
        parts = [variant] if len(variants) > 1 else []
        if len(methods) > 1:
            parts.append(method)
        names[variant, method] = ", ".join(parts)
    return names


def metric_series(result: SweepResult, plotted: Plotted) -> list[Series]:
    """A curve for each variant, method and class."""
    names, found = series_names(result), []
    for key, points in result.series().items():
        for name in plotted.classes:
            label = ", ".join(filter(None, [names[key], name if len(plotted.classes) > 1 else None]))
            y, widths = (column(points, plotted.metric, name, field) for field in ("metrics", "half_widths"))
            found.append(_curve(label, points, y, widths))
    return found


def optimum_series(result: SweepResult, position: int) -> list[Series]:
    """For each variant and method the best value of one objective, and its bound where that says more."""
    names, found = series_names(result), []
    for key, points in result.series().items():
        best = objective_column(points, position)
        curve = _curve(names[key], points, best, objective_column(points, position, "objective_half_widths"))
        found.append(curve)
        bounds = np.array([point.bound for point in points], float)
        if np.isfinite(bounds).any() and not np.array_equal(bounds, best, equal_nan=True):
            meaning = _common([point.bound_meaning or "" for point in points if point.bound is not None])
            found.append(Series(names[key], curve.x, bounds, "bound", meaning=meaning))
    return found


def _common(meanings: Sequence[str]) -> str:
    """The meaning that all these bounds have, or else an empty text."""
    return meanings[0] if len(set(meanings)) == 1 else ""


def _curve(label: str, points: Sequence[SweepPoint], y: Array, widths: Array) -> Series:
    gaps: dict[str, list[float]] = {}
    for point, value in zip(points, y, strict=True):
        if point.status in NO_DESIGN:
            gaps.setdefault(point.status.replace("-", " "), []).append(point.values[0])
        elif point.unstable and np.isnan(value):
            gaps.setdefault("unstable", []).append(point.values[0])
    x = [point.values[0] for point in points]
    return Series(label, x, y, "curve", widths if np.isfinite(widths).any() else None, gaps)


def without_repeated_bounds(series: Sequence[Series]) -> list[Series]:
    """The series, with bounds that coincide drawn once. Each bound comes with the label of what it bounds.

    Schemes for one queue all have the optimum over all matrices as their bound.
    """
    others = [each for each in series if each.kind != "bound"]
    heights = np.concatenate([each.points[1] for each in series])
    known = heights[np.isfinite(heights)]
    groups: list[list[Series]] = []
    # The bound with the most points is the one that is drawn for its group.
    for bound in sorted((each for each in series if each.kind == "bound"), key=_length, reverse=True):
        same = [group for group in groups if _coincide(group[0], bound, float(np.ptp(known)))]
        if same:
            same[0].append(bound)
        else:
            groups.append([bound])
    drawn = []
    for group in groups:
        meaning = _common([each.meaning for each in group]).removeprefix("a bound on ")
        label = f"bound for {', '.join(each.label for each in group)}"
        if len(group) == len(others):
            label = f"bound: {meaning}" if meaning else "bound"
        drawn.append(replace(_extended(group), label=label))
    return [*others, *drawn]


def _extended(group: Sequence[Series]) -> Series:
    """The first of some bounds that coincide, continued by the others where they reach further."""
    if len(group) == 1:
        return group[0]
    points = _known(group[0])
    for other in map(_known, group[1:]):
        before, after = other[:, other[0] < points[0, 0]], other[:, other[0] > points[0, -1]]
        points = np.hstack([before, points, after])
    return replace(group[0], x=points[0], y=points[1])


def _known(series: Series) -> Array:
    """The points that have a value, by rising x."""
    points = series.points[:, np.isfinite(series.points[1])]
    return points[:, np.argsort(points[0], kind="stable")]


def _length(series: Series) -> int:
    return len(_known(series)[0])


def _coincide(longer: Series, shorter: Series, height: float) -> bool:
    """Whether they agree wherever both have values, on a linear axis of that `height` and on a log axis."""
    (x, y), (other_x, other_y) = _known(longer), _known(shorter)
    shared = (x[0] <= other_x) & (other_x <= x[-1])
    apart = np.abs(np.interp(other_x[shared], x, y) - other_y[shared])
    allowed = SAME_BOUND * np.minimum(height, 5 * np.abs(other_y[shared]))
    return bool(shared.sum() >= min(3, len(shared)) and (apart <= allowed).all())

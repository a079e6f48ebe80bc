"""Which scale suits an axis: linear, logarithmic, or linear near 0 and logarithmic beyond."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from queuewright.studies.reporting.figures.drawing import DECADES, scale_axis

# On a linear axis, values that are this many times smaller than the largest cannot be told from 0.
WIDE = 50
# A change of less than this share of an axis is hardly seen.
UNSEEN = 0.01
# A value under this share of the largest is rounding.
ROUNDING = 1e-12
# matplotlib labels up to about twice this many decades, which is what one column has room for.
MOST_DECADE_LABELS = 4


def is_wide(values: ArrayLike) -> bool:
    """Whether the values are all positive, and span too much for a linear axis."""
    known = _finite(values)
    return bool(len(known) and 0 < WIDE * known.min() < known.max())


def show_all(axes: Any, which: str, values: ArrayLike, logarithmic: bool, linear_below: float = 0.0) -> None:
    """Give an axis a scale on which every one of the values has a place.

    A log axis has none for 0, and too little room for more than `DECADES`. It then begins with a linear
    stretch from 0, which also takes in the values under `linear_below`.
    """
    known = _finite(values)
    if not logarithmic or not len(known) or known.min() < 0 or known.max() == 0:
        scale_axis(axes, which, known.tolist(), False)
        return
    least_on_log = max(known[known > 0].min(), known.max() / 10**DECADES, linear_below)
    if known.min() >= least_on_log:
        scale_axis(axes, which, known.tolist(), True)
        return
    threshold = 10.0 ** math.floor(math.log10(least_on_log))
    getattr(axes, f"set_{which}scale")("symlog", linthresh=threshold, linscale=0.7)
    getattr(axes, f"{which}axis").get_major_locator().set_params(numticks=MOST_DECADE_LABELS)


def flat_until(along: ArrayLike, other: ArrayLike) -> float:
    """The largest value of `along` up to which `other` has not visibly moved from where it starts."""
    order = np.argsort(along)
    x, y = np.asarray(along, float)[order], np.asarray(other, float)[order]
    # Earlier releases kept designs whose difference is nothing but rounding.
    above_rounding = x >= ROUNDING * x[-1]
    x, y = x[above_rounding], y[above_rounding]
    if len(x) < 2:
        return 0.0
    moved = np.abs(y - y[0]) > UNSEEN * np.ptp(y)
    return float(x[moved.argmax() - 1]) if moved.any() else 0.0


def cell_edges(axis: Any, values: Sequence[float]) -> Any:
    """The edges of a heat map's cells: half-way between the values, as the axis's scale measures that."""
    scale = axis.get_transform()
    places = scale.transform(np.array(values, float))
    steps = np.diff(places) if len(places) > 1 else np.ones(1)
    edges = np.r_[places[0] - steps[0] / 2, (places[:-1] + places[1:]) / 2, places[-1] + steps[-1] / 2]
    return scale.inverted().transform(edges)


def _finite(values: ArrayLike) -> Any:
    array = np.asarray(values, float).ravel()
    return array[np.isfinite(array)]

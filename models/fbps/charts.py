"""The charts of a design. Each has a budget of work, and is coarser or left out if that is short."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from queuewright.models.charts import Chart, Curves, HeatMap
from queuewright.models.errors import SolveError
from queuewright.models.fbps.analysis import delays
from queuewright.models.fbps.analysis.lengths import Lengths, as_seen, passes
from queuewright.models.fbps.analysis.levels import FbpsQueue
from queuewright.models.fbps.analysis.means import mean_waits, waits_by_size
from queuewright.models.fbps.costs import pass_cost
from queuewright.models.numerics import inversion
from queuewright.models.numerics.arrays import Array

# One for each colour of a figure.
MOST_CLASSES = 8
PERCENTS = (50, 95, 99)
# The curves end a little past the last of PERCENTS.
LEAST_TAIL = 2e-3
# In the units of `pass_cost`.
DISTRIBUTION_WORK, LENGTH_WORK = 4.0, 1.0

Line = tuple[list[float], list[float]]


def charts(names: Sequence[str], queue: FbpsQueue) -> list[Chart]:
    """Charts of the first classes. One whose numbers cannot be computed is left out."""
    shown = range(min(len(names), MOST_CLASSES))
    found: list[Chart] = []
    with suppress(SolveError):
        found += _by_size(names, queue, shown)
    finite = [k for k in shown if queue.finite[k]]
    if not finite or pass_cost(queue) > LENGTH_WORK:
        return found
    with suppress(SolveError):
        waits = mean_waits(queue)
        for draw in (_distribution, _marginals, _joint):
            with suppress(SolveError):
                found += draw(names, queue, finite, waits)
    return found


def _by_size(names: Sequence[str], queue: FbpsQueue, classes: Sequence[int]) -> list[Chart]:
    means = queue.mean_sizes[classes]
    sizes = np.geomspace(means.min() / 20, means.max() * 20, 60 if pass_cost(queue) < 0.5 else 15)
    times: dict[str, Line] = {}
    slowdowns: dict[str, Line] = {}
    for k in classes:
        delay = sizes + waits_by_size(queue, k, sizes)
        ending = np.isfinite(delay)
        if ending.any():
            times[names[k]] = sizes[ending].tolist(), delay[ending].tolist()
            slowdowns[names[k]] = sizes[ending].tolist(), (delay / sizes)[ending].tolist()
    if not times:
        return []
    note = "" if queue.stable.all() else " The queue is overloaded: a curve ends where jobs stop finishing."
    return [
        Curves(
            name="delay-by-size",
            title="Mean delay by job size",
            x_label="job size",
            y_label="mean delay",
            time_axes="xy",
            caption="The mean time in the system of a job that needs this much service." + note,
            lines=times,
            log_x=True,
            log_y=True,
        ),
        Curves(
            name="slowdown-by-size",
            title="Slowdown by job size",
            x_label="job size",
            y_label="mean delay / size",
            time_axes="x",
            caption="A slowdown of 1 means no waiting." + note,
            lines=slowdowns,
            log_x=True,
            log_y=True,
        ),
    ]


def _smooth_tails(queue: FbpsQueue, classes: list[int], waits: Array) -> dict[int, tuple[Array, Array]]:
    """Times and P(T > t) by class, interpolated between inversions that all classes share."""
    from scipy.interpolate import PchipInterpolator

    most = int(DISTRIBUTION_WORK / (inversion.euler_points(1.0).size * pass_cost(queue)))
    if not classes or most < 8:
        return {}
    excesses = [waits[k] + queue.sizes[k].mean - queue.sizes[k].least for k in classes]
    time = min(min(excesses), queue.mean_sizes[classes].min()) / 5
    factor = max(1.7, (30 * max(excesses) / time) ** (1 / min(most, 20)))
    if factor > 3:  # the times would lie too far apart to interpolate between
        return {}
    # By class, log t and log(-log P(T > t)). On those axes the curve is nearly straight.
    points: dict[int, list[tuple[float, float]]] = {k: [] for k in classes}
    for _ in range(most):
        s = inversion.euler_points(time)
        tails, errors = inversion.euler_sum((1 - delays.excess_transform(queue, classes, s, 3e-3)) / s, time)
        for k, tail, error in zip(classes, tails, errors, strict=True):
            if 1e-6 < tail < 1 - 1e-6 and error < 0.05 * tail:
                points[k].append((math.log(time), math.log(-math.log(tail))))
        classes = [k for k, tail in zip(classes, tails, strict=True) if tail > LEAST_TAIL]
        if not classes:
            break
        time *= factor
    curves = {}
    for k, known in points.items():
        if len(known) > 3:
            x, y = np.array(known).T
            fine = np.linspace(x[0], x[-1], 200)
            tail = np.exp(-np.exp(PchipInterpolator(x, np.maximum.accumulate(y))(fine)))
            curves[k] = queue.sizes[k].least + np.exp(fine), tail
    return curves


def _stepped_tail(queue: FbpsQueue, k: int, wait: float) -> tuple[Array, Array]:
    """Times and P(T > t) for a class whose sizes have atoms, as its delay then has."""
    size = queue.sizes[k].least
    excess = np.geomspace(size / 50, 30 * (queue.sizes[k].mean + wait), 70)
    tails: list[float] = []
    while len(tails) < len(excess) and min(tails, default=1.0) > LEAST_TAIL:
        tails.append(delays.tail(queue, k, excess[len(tails)], delays.ATOM_TERMS)[0])
    return size + np.append(0, excess[: len(tails)]), np.minimum.accumulate(np.clip([1, *tails], 1e-9, 1))


def _distribution(names: Sequence[str], queue: FbpsQueue, classes: list[int], waits: Array) -> list[Chart]:
    curves = _smooth_tails(queue, [k for k in classes if not queue.sizes[k].has_atoms], waits)
    atoms = sum(max(1, len(queue.sizes[k].corners)) for k in classes)
    if 70 * delays.ATOM_TERMS * atoms * pass_cost(queue, 1) < DISTRIBUTION_WORK:
        curves |= {k: _stepped_tail(queue, k, waits[k]) for k in classes if queue.sizes[k].has_atoms}
    lines: dict[str, Line] = {}
    marks = []
    for k, (times, tails) in sorted(curves.items()):
        lines[names[k]] = times[tails > LEAST_TAIL / 4].tolist(), tails[tails > LEAST_TAIL / 4].tolist()
        read = []
        for percent in PERCENTS:
            if tails[-1] <= 1 - percent / 100 <= tails[0]:
                time = np.interp(-math.log(1 - percent / 100), -np.log(tails), times)
                two_digits = float(f"{time:.2g}")
                read.append(f"p{percent} = {two_digits:g}")
        if read:
            marks.append(f" {names[k]}: {', '.join(read)}.")
    chart = Curves(
        name="delay-distribution",
        title="Delay distribution",
        x_label="time",
        time_axes="x",
        y_label="share of jobs with a longer delay",
        caption="Percentiles are read off the curves, so they are approximate." + "".join(marks),
        lines=lines,
        log_x=True,
        log_y=True,
    )
    return [chart] if lines else []


def _affordable(queue: FbpsQueue, axes: int, counts: Sequence[int], work: float) -> int:
    """The first of `counts` that fits the budget, or 0."""
    return next((count for count in counts if passes(axes, count) * pass_cost(queue) <= work), 0)


def _marginals(names: Sequence[str], queue: FbpsQueue, classes: list[int], waits: Array) -> list[Chart]:
    count = _affordable(queue, 1, (31, 21, 11), LENGTH_WORK / len(classes))
    if not count:
        return []
    numbers = queue.arrivals.rates * (waits + queue.mean_sizes)
    by_phase = {k: Lengths(queue, [k], numbers[[k]]).probabilities(count) for k in classes}

    def lines(at_arrivals: bool) -> dict[str, Line]:
        shares = {names[k]: as_seen(queue, each, k if at_arrivals else None) for k, each in by_phase.items()}
        return {
            name: (np.flatnonzero(each > 1e-7).astype(float).tolist(), each[each > 1e-7].tolist())
            for name, each in shares.items()
        }

    same = " Poisson arrivals see the same." if queue.arrivals.phases == 1 else ""
    return [
        Curves(
            name="queue-length",
            title="Queue lengths",
            x_label="jobs of the class in the system",
            y_label="share of time",
            caption="How long the system holds each number of jobs." + same,
            lines=lines(False),
            log_y=True,
        ),
        Curves(
            name="queue-length-at-arrivals",
            title="Queue lengths as seen by arrivals",
            x_label="jobs of the class in the system",
            y_label="share of arrivals",
            caption="How many jobs of its own class an arrival finds." + same,
            lines=lines(True),
            log_y=True,
        ),
    ]


def _joint(names: Sequence[str], queue: FbpsQueue, classes: list[int], waits: Array) -> list[Chart]:
    count = _affordable(queue, 2, (8, 6, 5, 4), LENGTH_WORK)
    if len(classes) < 2 or not count:
        return []
    numbers = queue.arrivals.rates * (waits + queue.mean_sizes)
    up, across = pair = sorted(sorted(classes, key=lambda k: -numbers[k])[:2])
    shares = as_seen(queue, Lengths(queue, pair, numbers[pair]).probabilities(count), None)
    return [
        HeatMap(
            name="joint-queue-length",
            title="Joint queue lengths",
            x_label=f"jobs of {names[across]}",
            y_label=f"jobs of {names[up]}",
            caption=f"The two longest queues. The states shown take {shares.sum():.1%} of the time.",
            rows=np.minimum(shares, 1).tolist(),
            extent=(count, count),
            value_label="share of time",
        )
    ]

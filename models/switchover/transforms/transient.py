"""Probabilities of the server's states and of the queue lengths, by inverting their transforms.

These are continuous in time whatever the laws, since the first arrival comes at an exponential time.
A deterministic time only puts kinks in them. The Euler series is then lengthened, and what error is
left is reported.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from queuewright.models.errors import InputError, SolveError
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.estimates import Estimate
from queuewright.models.numerics.inversion import (
    ALIASING,
    DAMPING,
    OVERSAMPLING,
    circle_points,
    circle_sum,
    invert,
)
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.switchover.transforms.laplace import Transforms
from queuewright.models.switchover.transforms.states import ServerStates

# The absolute error aimed at in a probability; a larger one gets a warning.
GOAL = 1e-6
# Each axis multiplies the rounding error, and a fourth would leave no digits in the far corner.
MOST_AXES = 3
# Values of the generating function in one call: 64 MB for each array.
MOST_POINTS = 4_000_000
# Lengths of the Euler series, tried in turn. At a kink each is three times as accurate as the last.
_TERMS = (21, 63, 189, 567)
# The relative error of one value of the generating function.
_ROUNDING = 1e-14


def refined(transform: Callable[[Array], Array], t: Array) -> tuple[Array, Array]:
    """Values and errors of probabilities at a flat array of positive times, which run along the last axis.

    The series grows at the times where the error is above `GOAL`, for as long as that is affordable.
    """
    values, errors = invert(transform, t, terms=_TERMS[0])
    for terms in _TERMS[1:]:
        rough = np.flatnonzero(errors.reshape(-1, len(t)).max(0) > GOAL / 4)
        if not len(rough):
            break
        try:
            values[..., rough], errors[..., rough] = invert(transform, t[rough], terms=terms)
        except TooCostly:
            break
    # At a kink the series converges as 1 / terms, and its true error is up to four times the estimate.
    return values, 4 * errors + 2 * math.exp(-DAMPING)


def probabilities(values: Array, errors: Array) -> Array:
    """Inverted values with their overshoot removed, if the errors explain it."""
    clipped = np.clip(values, 0.0, 1.0)
    if np.any(np.abs(values - clipped) > 10 * errors + GOAL):
        raise SolveError("an inversion gave a probability outside 0 to 1. Ask for fewer or other values.")
    return clipped


def roughness(errors: Array) -> tuple[str, ...]:
    if errors.max(initial=0.0) <= GOAL:
        return ()
    return (
        f"The inversion is accurate only to about {errors.max():.0e} in places. Kinks and steep rises, as "
        "from deterministic times, slow it down; `error` shows where.",
    )


def server_states(queue: SwitchoverQueue, rows: Array) -> ServerStates:
    count = len(queue.classes)
    serving, switching = (dict(zip(queue.names, rows[i : i + count], strict=True)) for i in (1, 1 + count))
    return ServerStates(rows[0], serving, switching)


def state_probabilities(queue: SwitchoverQueue, t: Array) -> Estimate[ServerStates]:
    values, errors = np.zeros((2, 1 + 2 * len(queue.classes), *t.shape))
    values[0] = 1.0
    if np.any(t > 0):
        values[:, t > 0], errors[:, t > 0] = refined(Transforms(queue).states, t[t > 0])
    states = server_states(queue, probabilities(values, errors))
    return Estimate(states, server_states(queue, errors), "inversion", roughness(errors))


def _check_grid(sizes: list[int], copies: int) -> None:
    if math.prod(OVERSAMPLING * size for size in sizes) * copies > MOST_POINTS:
        raise TooCostly(
            f"needs more than the limit of {MOST_POINTS:,} values of the generating function. "
            "Ask for shorter queues or fewer classes.",
            "up_to",
        )


def queue_lengths(queue: SwitchoverQueue, counts: Mapping[int, int], t: Array | None) -> Estimate[Array]:
    """P(each class at a rank in `counts` has n jobs), for n below its count, with times on the last axes."""
    if not 1 <= len(counts) <= MOST_AXES:
        raise InputError(f"must name from 1 to {MOST_AXES} classes, not {len(counts)}.", "up_to")
    transforms = Transforms(queue)
    if t is None:
        transforms.require_stable(max(counts), "stationary queue length", "up_to")
    # Rounding grows towards the last coefficient, so half are thrown away when inversions are nested.
    spare = 1 if t is None and len(counts) == 1 else 2
    sizes = [spare * count for count in counts.values()]
    kept: tuple[Any, ...] = (..., *map(slice, counts.values()))
    _check_grid(sizes, 1)

    def coefficients(s: Array | None) -> Array:
        _check_grid(sizes, 1 if s is None else s.size)
        grid = np.meshgrid(*map(circle_points, sizes), indexing="ij", sparse=True)
        circles = dict(zip(counts, grid, strict=True))
        z = [circles.get(rank, np.ones(())) for rank in range(len(queue.classes))]
        if s is None:
            return circle_sum(transforms.generating(z, None), sizes)[kept]
        values = circle_sum(transforms.generating(z, s.reshape(s.shape + (1,) * len(sizes))), sizes)[kept]
        return np.moveaxis(values, (0, 1), (-2, -1))

    if t is None:
        values, errors, noise = coefficients(None).real, np.array(ALIASING), _ROUNDING
    else:
        values, errors = np.zeros((2, *counts.values(), t.size))
        values[(0,) * len(counts)] = 1.0
        # One time after another, since each needs the whole grid at every point of its series.
        for index in np.flatnonzero(t):
            values[..., [index]], errors[..., [index]] = refined(coefficients, t.ravel()[[index]])
        values, errors = (each.reshape(*counts.values(), *t.shape) for each in (values, errors))
        noise = _ROUNDING * math.exp(DAMPING / 2) / 10
    growth = math.prod(
        np.ix_(*(ALIASING ** (-np.arange(n) / (OVERSAMPLING * spare * n)) for n in counts.values()))
    )
    errors = errors + noise * np.reshape(growth, np.shape(growth) + (1,) * (values.ndim - len(counts)))
    return Estimate(probabilities(values, errors), errors, "inversion", roughness(errors))

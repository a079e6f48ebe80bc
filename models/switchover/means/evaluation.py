"""From the moments of a queue's levels to its metrics.

The level tables are built at two sizes, and the difference between the results estimates their error.
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.evaluation import Evaluation, by_class
from queuewright.models.metrics import Metrics
from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.means.moments import LevelMoments, Recursion
from queuewright.models.switchover.means.prefixes import listed_levels
from queuewright.models.switchover.queue import SwitchoverQueue

# Relative errors: below the first no user is told, and above the second no value is given.
_QUIET_ERROR, _WORST_ERROR = 1e-9, 1e-6


def solve(queue: SwitchoverQueue, method: str) -> Evaluation:
    """The means by the level tables or by one of the classical algorithms."""
    if method != "exact":
        return evaluation(queue, method, _classical_levels(queue, method))
    levels = listed_levels(queue)
    error = _distance(levels, listed_levels(queue, fineness=1.25))
    if not error <= _WORST_ERROR:
        raise SolveError(
            f"level tables of two sizes differ by more than {_WORST_ERROR:g}: the model is too extreme "
            "for double precision. Lower the load, or bring the rates and times closer together."
        )
    error = max(error, 1e-16 / levels.slack[levels.stable].min(initial=1.0))
    rounding = f"Rounding leaves a relative error of about {error:.0e} in a model this extreme."
    return evaluation(queue, method, levels, (rounding,) if error > _QUIET_ERROR else ())


def _distance(one: LevelMoments, other: LevelMoments) -> float:
    """The greatest relative difference between two solutions."""
    first, second = (np.array([x.busy, x.second, x.delay, x.switching]) for x in (one, other))
    differ = first != second
    with np.errstate(all="ignore"):
        return float(np.abs(first[differ] / second[differ] - 1).max(initial=0.0))


def _classical_levels(queue: SwitchoverQueue, method: str) -> LevelMoments:
    from queuewright.models.switchover.levels.classical import Classical

    solver, recursion = Classical(queue, len(queue.classes), method, "method"), Recursion(queue)
    levels = [LevelMoments.empty()]
    for rank, each in enumerate(queue.classes):
        value, slope = solver.value_and_slope(rank if levels[-1].stable[0] else 0, each.arrival_rate)
        levels.append(recursion.step(levels[-1], np.array([rank]), value, slope))
    return LevelMoments.joined(levels[1:])


def _bounded(value: float) -> float | None:
    return None if value == math.inf else float(value)


def evaluation(
    queue: SwitchoverQueue, method: str, levels: LevelMoments, warnings: tuple[str, ...] = ()
) -> Evaluation:
    names, count = queue.names, int(levels.stable.sum())
    rates = np.array([each.arrival_rate for each in queue.classes])
    busy = float(levels.busy[-1])

    def per_class(values: Array) -> dict[str, float | None]:
        return by_class(names, map(_bounded, values[:count]))

    waiting = rates * np.maximum(levels.wait, 0.0)
    if queue.interrupted == "repeat":  # the time in service is then not the size that was first drawn
        waiting = np.maximum(rates[:count] * levels.delay[:count] - levels.serving[:count], 0.0)
    metrics: Metrics = {
        "delay": per_class(levels.delay),
        "wait": per_class(np.maximum(levels.wait, 0.0)),
        "number": per_class(rates * levels.delay),
        "waiting": per_class(waiting),
        "loss": per_class(0 * rates),
        "throughput": per_class(rates),
        "idle": 1 / (1 + busy),
        "utilization": busy / (1 + busy) if count == len(names) else 1.0,
        "traffic": per_class(levels.traffic),
        "busy_period": _bounded(busy / levels.rate[-1]),
        "busy_period_second_moment": _bounded(levels.second[-1] / levels.rate[-1]),
        "serving": per_class(levels.serving),
        "switching": per_class(levels.switching),
    }
    return Evaluation(method, True, metrics, names[count:], (*_remarks(queue, levels), *warnings))


def _remarks(queue: SwitchoverQueue, levels: LevelMoments) -> list[str]:
    names, count = queue.names, int(levels.stable.sum())
    remarks = []
    if count < len(names):
        traffic = levels.traffic[count]
        size = f"is {traffic:.4g}" if traffic < 1e100 else "is vast, as its jobs are repeated without end"
        remarks.append(
            f"The queue is unstable from {names[count]} down: the traffic coefficient of that level {size}, "
            "and must be below 1."
        )
    remarks += infinite_remarks(queue.top(count))
    if quick := [name for name, wait in zip(names, levels.wait, strict=True) if wait < 0]:
        remarks.append(
            f"The delay of {', '.join(quick)} is below the mean service time, because repeats cut long "
            "services short. The wait is given as 0."
        )
    return remarks


def infinite_means(stable: SwitchoverQueue) -> tuple[str, ...]:
    """The classes at or below a time of infinite variance. Repeats cut a service short, except at the top."""
    for rank, each in enumerate(stable.classes):
        whole = stable.interrupted == "resume" or rank == 0
        if each.switch.second_moment == math.inf or (whole and each.service.second_moment == math.inf):
            return stable.names[rank:]
    return ()


def infinite_remarks(stable: SwitchoverQueue) -> list[str]:
    endless = infinite_means(stable)
    if not endless:
        return []
    switch = stable.classes[-len(endless)].switch
    return [
        f"The {'switch' if switch.second_moment == math.inf else 'service'} time of {endless[0]} has "
        f"infinite variance, so the mean delay, wait and number of {', '.join(endless)} and the "
        "second moment of the busy period are infinite."
    ]

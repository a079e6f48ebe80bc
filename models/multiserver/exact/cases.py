"""Which exact case a queue is, and its metrics from that case's solution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from queuewright.models.disciplines import ACCUMULATING, CLASSICAL
from queuewright.models.evaluation import Evaluation, by_class
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.metrics import Metrics, Tail
from queuewright.models.multiserver.exact import birth_death, priorities, room_chain
from queuewright.models.multiserver.exact.accumulating import accumulating_metrics
from queuewright.models.multiserver.exact.waits import Solution, WaitLaw, WaitMeans
from queuewright.models.multiserver.formulas import METRICS, formula_metrics
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.one_server.queue import TwoClassQueue

# An inverted probability that may be off by more than this is not called exact.
EXACT_ERROR = 1e-7


def objection(queue: MultiserverQueue) -> str | None:
    """Why no case covers the queue; None if one does."""
    if gives_means_only(queue):
        return _objection_to_means(queue)
    if not queue.room or _is_one_line(queue):
        return None
    if not queue.exponential:
        return (
            "needs exponential service and patience, unless there is no waiting room or one server takes "
            "patient jobs in order of arrival"
        )
    if queue.in_order and np.ptp(queue.abandonment_rates):
        return "needs one patience for all classes where there are no priorities"
    return None


def gives_means_only(queue: MultiserverQueue) -> bool:
    """Whether the queue is left to the recursion or the chain of lengths, which give no law of the wait.

    With no waiting room at all, the discipline plays no part.
    """
    return queue.has_class_room or (queue.discipline not in CLASSICAL and queue.room > 0)


def _objection_to_means(queue: MultiserverQueue) -> str | None:
    if queue.discipline != ACCUMULATING:
        return room_chain.objection(queue)
    if not queue.lossless:
        return "needs unlimited room and no patience under the discipline accumulating"
    if queue.servers > 1 and not queue.alike:
        return "needs one server, or one exponential law for all classes, under the discipline accumulating"
    return None


def _is_one_line(queue: MultiserverQueue) -> bool:
    return queue.servers == 1 and queue.in_order and not queue.impatient


def has_closed_means(queue: MultiserverQueue) -> bool:
    """Whether the formulas give the means exactly, and a transform the wait."""
    return queue.discipline in CLASSICAL and queue.lossless and (queue.alike or _is_one_line(queue))


def solve(queue: MultiserverQueue, tails: Sequence[Tail]) -> Evaluation:
    """All metrics, with these `tails` of the wait. The queue must have no `objection`."""
    loads = queue.binding_loads
    found = Evaluation("exact", True, {}, loads.unstable, tuple(loads.warnings()))
    if queue.discipline == ACCUMULATING and queue.lossless:
        return replace(found, metrics=accumulating_metrics(queue))
    if has_closed_means(queue):
        ranks = range(min(loads.stable, 1) if queue.in_order else loads.stable)
        laws = [_lossless_wait(queue, rank) for rank in ranks] if tails else []
        return _with_tails(
            replace(found, metrics=formula_metrics(loads, queue.discipline)), queue, laws, tails
        )
    if found.unstable:
        blank: Metrics = {name: by_class(queue.names, []) for name in METRICS}
        found = replace(found, metrics=blank | {"idle": 0.0, "utilization": 1.0})
        if loads.stable:
            note = "The method exact gives no values for the classes above them either. Use simulation."
            found = replace(found, warnings=(*found.warnings, note))
        return _with_tails(found, queue, [], tails)
    solution = _solution(queue)
    found = replace(found, metrics=_metrics(queue, solution), warnings=solution.notes)
    return _with_tails(found, queue, solution.laws, tails)


def solve_two_classes(queue: MultiserverQueue, two_classes: TwoClassQueue) -> Evaluation:
    """The means of a queue that is also `two_classes`. There are no laws of the waits."""
    found, means = two_classes.solve(), []
    for rate, admitted, delayed, waiting in zip(
        queue.rates, found.admitted, found.delayed, found.waiting, strict=True
    ):
        if admitted < 1e-280:
            raise TooCostly(
                "exact cannot resolve a class that is so seldom admitted. Use simulation.", "method"
            )
        wait = waiting / (rate * admitted)
        first_start = waiting / (rate * delayed) if delayed > 1e-280 else math.nan
        means.append(
            WaitMeans(wait=wait, wait_served=wait, p_wait=delayed / admitted, first_start=first_start)
        )
    solution = Solution(found.blocked, found.admitted, found.idle, means, [])
    return Evaluation("exact", True, _metrics(queue, solution))


def _lossless_wait(queue: MultiserverQueue, rank: int) -> WaitLaw:
    if queue.alike:
        return priorities.wait_without_patience(queue, rank)
    from queuewright.models.multiserver.exact.one_server import wait_with_unlimited_room

    return wait_with_unlimited_room(queue)


def _solution(queue: MultiserverQueue) -> Solution:
    """The cases that need SciPy are imported only when they are met."""
    if gives_means_only(queue):
        return room_chain.solve_with_class_room(queue)
    if not queue.room:
        return birth_death.solve_without_room(queue)
    if queue.alike and queue.in_order:
        return birth_death.solve_in_order(queue)
    if queue.alike and queue.room == math.inf:
        return priorities.solve_with_patience(queue)
    if _is_one_line(queue):
        from queuewright.models.multiserver.exact.one_server import solve_with_room

        return solve_with_room(queue)
    from queuewright.models.multiserver.exact.class_chain import solve_by_class

    return solve_by_class(queue)


def _metrics(queue: MultiserverQueue, solution: Solution) -> Metrics:
    """All means, by Little's law.

    A job that gives up after a preemption has had some service. With exponential service, the mean time in
    service is still the mean size times the chance of being served.
    """
    means = dict(zip(WaitMeans._fields, np.array(solution.means).T, strict=True))
    served, flow = means.pop("served"), queue.rates * solution.admitted
    delay, abandoned = means["wait"] + served * queue.means, solution.admitted * means["abandoned"]
    values = means | {
        "delay": delay,
        "number": flow * delay,
        "waiting": flow * means["wait"],
        "throughput": flow * served,
        "blocked": np.full(len(flow), solution.blocked),
        "abandoned": abandoned,
        "loss": solution.blocked + abandoned,
        "idle": np.array(solution.idle),
        "utilization": (flow * served) @ queue.means / queue.servers,
    }
    metrics: Metrics = {}
    for name, meaning in METRICS.items():
        value = np.minimum(values[name], 1.0) if meaning.probability else values[name]  # rounding in sums
        if meaning.per_class:
            metrics[name] = by_class(queue.names, (None if math.isnan(each) else each for each in value))
        else:
            metrics[name] = float(value)
    return metrics


def _with_tails(
    found: Evaluation, queue: MultiserverQueue, laws: Sequence[WaitLaw], tails: Sequence[Tail]
) -> Evaluation:
    """`laws` are the waits of the stable classes. In order of arrival, all classes have the first one's."""
    if queue.in_order:
        laws = laws[:1]
    metrics = dict(found.metrics)
    for tail in tails:
        values = [law.value(tail) for law in laws]
        metrics[tail.name] = by_class(queue.names, values * len(queue.names) if queue.in_order else values)
    found = replace(found, metrics=metrics)
    error = max((law.error for law in laws), default=0.0)
    if error <= EXACT_ERROR:
        return found
    note = f"The law of the wait has kinks that slow its inversion, so its shares may be off by {error:.0e}."
    return replace(found, exact=False, warnings=(*found.warnings, note))

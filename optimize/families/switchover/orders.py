"""Judging many orders of a switchover queue at once: whole orders, and the tree of their prefixes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.means.prefixes import Prefixes, orders
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.optimize.candidates import HOPELESS
from queuewright.optimize.fronts import nondominated
from queuewright.optimize.goals.expressions import Node, interval
from queuewright.optimize.goals.objectives import Limit

BY_CLASS = ("delay", "wait", "number", "traffic", "serving", "switching")
_OF_WAITING = ("wait", "number", "serving")
OVERALL = ("idle", "busy_period", "busy_period_second_moment")
# Prefixes extended at once: enough to vectorise, while finished orders still come early to prune the rest.
BATCH = 1500
# Bounds are eased by this share, which is above the error of the level tables.
SAFETY = 1e-9

Read = Callable[[Node], tuple[Any, Any]]


@dataclass(frozen=True)
class OrderGoals:
    """One queue for each scenario. `shares` weigh the scores of those that are `scored`; None takes the
    worst.
    """

    queues: tuple[SwitchoverQueue, ...]
    scores: tuple[Node, ...]
    limits: tuple[Limit, ...]
    shares: tuple[float, ...] | None
    scored: tuple[bool, ...]

    def least(self, reads: Sequence[Read], count: int, exact: bool) -> tuple[Array, Array]:
        """Lower bounds on the violation and on each score; with `exact`, their values."""

        def low(node: Node, read: Read) -> Array:
            if not exact:
                bound = interval(node, read)[0]
                return bound * (1 - SAFETY * np.sign(bound)) + np.zeros(count)
            value = node.evaluate(lambda leaf: read(leaf)[0]) + np.zeros(count)
            return np.where(np.isfinite(value), value, np.inf)

        violation = np.zeros(count)
        for limit in self.limits:
            excess = np.max([low(limit.excess, read) for read in reads], axis=0) / limit.unit
            if not exact:
                excess -= SAFETY
            if limit.strict:
                excess += 1e-300  # so that an excess of 0 breaks it
            violation += np.minimum(np.log1p(np.maximum(excess, 0)), HOPELESS)
        scores = np.array([[low(score, read) for read in reads] for score in self.scores])
        scores = np.where(np.array(self.scored)[:, None], scores, -np.inf if self.shares is None else 0.0)
        with np.errstate(invalid="ignore"):
            joined = scores.max(1) if self.shares is None else np.tensordot(scores, self.shares, (1, 0))
        joined = np.where(np.isnan(joined), -np.inf, joined).T
        return violation + HOPELESS * np.isposinf(joined).any(1), joined


@dataclass(frozen=True)
class Walk:
    """The orders found, the prefixes extended, and whether the budget allowed all that were needed."""

    orders: list[list[int]]
    spent: int
    complete: bool


def _reader(queue: SwitchoverQueue, low: dict[str, Array], open_ended: Array | None = None) -> Read:
    """Leaves from arrays. Where `open_ended` (prefix, class) is set, `low` is only a floor."""
    rates = {each.name: each.arrival_rate for each in queue.classes}

    def read(leaf: Node) -> tuple[Any, Any]:
        if leaf.op == "design":
            return 1.0, 1.0
        metric, name = leaf.value
        if metric in ("loss", "throughput"):
            known = rates[name] if metric == "throughput" else 0.0  # no job is ever lost
            return known, known
        if metric == "waiting":
            wait, number, serving = (read(Node("metric", value=(each, name))) for each in _OF_WAITING)
            if queue.interrupted == "resume":
                return rates[name] * wait[0], rates[name] * wait[1]
            return np.maximum(number[0] - serving[1], 0), np.maximum(number[1] - serving[0], 0)
        if name is not None:
            k = queue.names.index(name)
            value = low[metric][:, k]
            return value, value if open_ended is None else np.where(open_ended[:, k], np.inf, value)
        value = 1 - low["idle"] if metric == "utilization" else low[metric]
        if open_ended is None:
            return value, value
        return {"idle": (0.0, value), "utilization": (value, 1.0)}.get(metric, (0.0, np.inf))

    return read


def judge_orders(goals: OrderGoals, listed: Array) -> tuple[Array, Array]:
    """The violation and the scores of each order. An order that cannot be solved counts as hopeless."""
    try:
        found = [orders(queue, listed) for queue in goals.queues]
    except SolveError:
        return np.full(len(listed), np.inf), np.full((len(listed), len(goals.scores)), np.inf)
    reads = [_reader(queue, vars(each)) for queue, each in zip(goals.queues, found, strict=True)]
    violation, scores = goals.least(reads, len(listed), exact=True)
    for each in found:
        # Among unstable orders, prefer fewer unstable classes, then less overload.
        overload = np.where(np.isfinite(each.traffic), each.traffic, 0).max(1) * ~each.stable.all(1)
        violation += HOPELESS * (~each.stable).sum(1) + np.minimum(overload, 100)
    return violation, scores


def walk(goals: OrderGoals, start: Sequence[int], known: Sequence[Sequence[float]], budget: int) -> Walk:
    """The orders beginning with `start` that meet the limits and that no score in `known` beats.

    A prefix is dropped once its floors break a limit or are beaten. At most about `budget` are extended.
    """
    count = len(goals.queues[0].classes)
    front = np.reshape(known, (-1, len(goals.scores)))
    winners = np.full((len(front), count), -1)
    spent = 0

    def descend(batches: list[Prefixes], placed: list[dict[str, Array]]) -> None:
        nonlocal front, winners, spent
        spent += len(batches[0])
        depth = batches[0].order.shape[1]
        parents, classes = np.nonzero(batches[0].unplaced)
        children = [batch.extend(parents, classes) for batch in batches]
        keep = classes == start[depth] if depth < len(start) else np.ones(len(classes), bool)
        last, reads, values = depth + 1 == count, [], []
        for queue, child, above in zip(goals.queues, children, placed, strict=True):
            low = {name: above[name].copy() for name in BY_CLASS}
            floors = child.floors
            means = np.array([each.service.first_moment for each in queue.classes])[classes]
            rates = np.array([each.arrival_rate for each in queue.classes])[classes]
            least = {
                "delay": floors.delay,
                "wait": np.maximum(floors.delay - means, 0),
                "number": rates * floors.delay,
            }
            for name, value in (least | {"serving": floors.serving, "switching": floors.switching}).items():
                low[name][parents, classes] = value
            low = {name: value[parents] for name, value in low.items()}
            for name in BY_CLASS:
                low[name][np.arange(len(classes)), classes] = getattr(child, name)
            values.append(low)
            low = low | {name: getattr(child, name) for name in OVERALL}
            reads.append(_reader(queue, low, None if last else child.unplaced))
            keep &= child.stable & (np.bincount(parents, ~floors.stable)[parents] == 0)
        violation, scores = goals.least(reads, len(classes), exact=last)
        rows = np.flatnonzero(keep & (violation == 0))
        rows = rows[np.argsort(scores[rows, 0], kind="stable")]
        if last:
            front, winners = np.r_[front, scores[rows]], np.r_[winners, children[0].order[rows]]
            kept = nondominated(front)
            front, winners = front[kept], winners[kept]
            return
        for first in range(0, len(rows), BATCH):
            part = rows[first : first + BATCH]
            part = part[~np.any(np.all(front[None] <= scores[part, None], axis=2), axis=1)]
            if len(part) and spent <= budget:
                descend(
                    [c.take(part) for c in children],
                    [{k: v[part] for k, v in each.items()} for each in values],
                )

    try:
        roots = [Prefixes.root(queue) for queue in goals.queues]
        descend(roots, [{name: np.zeros((1, count)) for name in BY_CLASS} for _ in roots])
    except SolveError:
        spent = budget + 1
    return Walk(winners[winners[:, 0] >= 0].tolist(), spent, spent <= budget)

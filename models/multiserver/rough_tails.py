"""Percentiles and service levels estimated from the formulas' means, for the method `formula`.

As in M/M/c, the time to start is taken to be exponential for the jobs that wait for it, and so is the whole
wait for those that have one. The delay adds an independent service.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from queuewright.models.evaluation import Evaluation, by_class, lookup
from queuewright.models.metrics import Metrics, Tail
from queuewright.models.multiserver.exact import cases
from queuewright.models.multiserver.exact.waits import ExponentialWait, WaitLaw
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.traffic.distributions import Distribution

# Equally likely waits that stand for the exponential law, far finer than the estimate is good.
POINTS = 2000


@dataclass
class _Delay(WaitLaw):
    wait: ExponentialWait
    service: Distribution
    scale: float

    def tail(self, time: float) -> float:
        within = -math.expm1(-time / self.wait.scale)
        waits = -self.wait.scale * np.log1p(-within * (np.arange(POINTS) + 0.5) / POINTS)
        after_wait = 1 - within + within * self.service.survival(time - waits).mean()
        return float((1 - self.wait.chance) * self.service.survival(time) + self.wait.chance * after_wait)


def with_tails(found: Evaluation, queue: MultiserverQueue, tails: Sequence[Tail]) -> Evaluation:
    """The formulas' values with `tails`: exact where a closed form has them, and otherwise estimates."""
    closed = [tail for tail in tails if tail.quantity != "delay" and cases.has_closed_means(queue)]
    if closed:
        found = replace(cases.solve(queue, closed), method=found.method)
    rough: Metrics = {}
    for tail in (each for each in tails if each not in closed):
        means = (
            {metric: lookup(found.metrics, metric, name) for metric in found.metrics} for name in queue.names
        )
        rough[tail.name] = by_class(queue.names, map(partial(_estimate, tail), means, queue.services))
    if not rough:
        return found
    note = f"The formulas only approximate {', '.join(rough)}. Check with the method simulation."
    return replace(found, exact=False, metrics=found.metrics | rough, warnings=(*found.warnings, note))


def _estimate(tail: Tail, means: Mapping[str, float | None], service: Distribution) -> float | None:
    """`means` are one class's metrics. None where its mean wait is."""
    wait, p_wait, preemptions = means["wait"], means["p_wait"] or 0.0, means["preemptions"] or 0.0
    if wait is None:
        return None
    if tail.quantity == "started_within":
        return ExponentialWait(p_wait, means["first_start"] or 1.0).value(tail)
    chance = p_wait + (1 - p_wait) * preemptions / (1 + preemptions)
    law = ExponentialWait(chance, wait / chance) if wait and chance else ExponentialWait(0.0, 1.0)
    return (law if tail.quantity == "wait" else _Delay(law, service, wait + service.first_moment)).value(tail)

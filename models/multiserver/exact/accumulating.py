"""Mean waits under accumulating priority, by Kleinrock's recursion for delay-dependent priority.

Number the classes by rising weight b, and let r be their loads over the number of servers. With W the mean
wait in order of arrival,

    W_k = (W - sum over i < k of r_i W_i (1 - b_i / b_k)) / (1 - sum over i > k of r_i (1 - b_k / b_i)).

This holds for one server with any laws, and for several servers if all classes share one exponential law.
A job starts on arrival exactly if it would do so in order of arrival.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from queuewright.models.disciplines import FIFO
from queuewright.models.evaluation import by_class
from queuewright.models.metrics import Metrics
from queuewright.models.multiserver.formulas import formula_metrics
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array


def relative_waits(shares: Array, weights: Array) -> Array:
    """W_k / W, for the loads r, which are the `shares` of the servers, and weights in any order."""
    waits = np.zeros(len(shares))
    for k in np.argsort(weights).tolist():
        passed = shares * np.maximum(0.0, 1 - weights / weights[k])
        passing = shares * np.maximum(0.0, 1 - weights[k] / weights)
        waits[k] = (1 - passed @ waits) / (1 - passing.sum())
    return waits


def accumulating_metrics(queue: MultiserverQueue) -> Metrics:
    """All means of a queue that loses no job."""
    metrics: Any = formula_metrics(queue.loads, FIFO)
    in_order = metrics["wait"][queue.names[0]]
    if in_order is None:  # the queue is unstable or a second moment is infinite, which no weights change
        return metrics
    factors = relative_waits(queue.rates * queue.means / queue.servers, queue.weights)
    wait, first_start = in_order * factors, (metrics["first_start"][queue.names[0]] or math.nan) * factors
    changed = {
        "wait": wait,
        "wait_served": wait,
        "delay": wait + queue.means,
        "waiting": queue.rates * wait,
        "number": queue.rates * (wait + queue.means),
        "first_start": first_start,
    }
    return metrics | {
        name: by_class(queue.names, (None if math.isnan(each) else each for each in values))
        for name, values in changed.items()
    }

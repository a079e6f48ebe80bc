"""The stationary means that describe a scheduler, and the metrics in terms of them.

A vector of means starts with the constant 1 and the share of time with no job. Four blocks follow, each by
class: the mean number that waits, and the shares of the arrivals that are taken, that are lost, and that are
taken but have to wait.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.goals.expressions import Node

ONE, IDLE = 0, 1


class Reading(NamedTuple):
    """constant + (form . x) / (per . x). `per` is the constant 1, or an average of taken shares."""

    constant: float
    form: Array
    per: Array


class Means:
    """The positions in a vector of means. `waiting`, `taken`, `lost` and `delayed` are arrays by class."""

    def __init__(self, queue: MultiserverQueue) -> None:
        self._queue, classes = queue, len(queue.names)
        self.waiting, self.taken, self.lost, self.delayed = 2 + np.arange(4 * classes).reshape(4, classes)
        self.width = 2 + 4 * classes

    def form(self, positions: Array | int, coefficients: Array | float = 1.0) -> Array:
        form = np.zeros(self.width)
        form[positions] = coefficients
        return form

    def constant(self, value: float) -> Reading:
        return Reading(value, np.zeros(self.width), self.form(ONE))

    def reading(self, term: Node) -> Reading | None:
        """A metric, or the mean of one over the classes. None if the term is neither, or is no such ratio."""
        if term.op == "metric":
            return self._metric(*term.value)
        return self._class_mean(term) if term.op == "/" else None

    def _metric(self, metric: str, name: str | None) -> Reading | None:
        """By Little's law. Flows are written through the losses, so that a limit on a flow limits a loss."""
        queue, one = self._queue, self.form(ONE)
        if name is None:
            shares = queue.rates * queue.means / queue.servers
            overall = {
                "idle": Reading(0.0, self.form(IDLE), one),
                "utilization": Reading(shares.sum(), self.form(self.lost, -shares), one),
            }
            return overall.get(metric)
        rank = queue.names.index(name)
        rate, size = queue.rates[rank], queue.means[rank]
        waiting, taken, lost = (self.form(block[rank]) for block in (self.waiting, self.taken, self.lost))
        by_class = {
            "wait": Reading(0.0, waiting / rate, taken),
            "wait_served": Reading(0.0, waiting / rate, taken),
            "delay": Reading(size, waiting / rate, taken),
            "p_wait": Reading(0.0, self.form(self.delayed[rank]), taken),
            "waiting": Reading(0.0, waiting, one),
            "number": Reading(0.0, waiting + rate * size * taken, one),
            "loss": Reading(0.0, lost, one),
            "blocked": Reading(0.0, lost, one),
            "throughput": Reading(rate, -rate * lost, one),
            "abandoned": self.constant(0.0),
            "preemptions": self.constant(0.0),
        }
        return by_class.get(metric)

    def _class_mean(self, quotient: Node) -> Reading | None:
        """The goal language's mean: throughputs times means over the jobs taken, over those throughputs."""
        products, flows = (each.args if each.op == "+" else (each,) for each in quotient.args)
        if len(products) != len(flows):
            return None
        top, bottom = np.zeros((2, self.width))
        for product, flow in zip(products, flows, strict=True):
            is_throughput = flow.op == "metric" and flow.value[0] == "throughput"
            if not (is_throughput and product.op == "*" and product.args[0] == flow):
                return None
            rank, reading = self._queue.names.index(flow.value[1]), self.reading(product.args[1])
            taken = self.form(self.taken[rank])
            if reading is None or not np.array_equal(reading.per, taken):
                return None
            top += self._queue.rates[rank] * (reading.form + reading.constant * taken)
            bottom += self._queue.rates[rank] * taken
        return Reading(0.0, top / bottom.sum(), bottom / bottom.sum())

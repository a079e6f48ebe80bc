"""The chain of `one_server`, for a jump queue in which no job jumps. Each class may have its own law."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from queuewright.models.jump.buffers import Buffers
from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.means import ONE, QUEUED_H, TAKEN_H, Form
from queuewright.models.numerics.arrays import Array
from queuewright.models.one_server.queue import TwoClassQueue

# The operations of that chain in one unit of `Chain.cost`. The factor fits timings.
OPERATIONS_PER_UNIT = 20


@dataclass(frozen=True)
class ChainWithoutJumps(Chain):
    """`service` is 1 over the high class's mean service time."""

    queue: TwoClassQueue = field(kw_only=True)

    @classmethod
    def of(cls, buffers: Buffers, queue: TwoClassQueue) -> ChainWithoutJumps:
        high, low = queue.traffic.arrivals.rates.tolist()
        return cls(buffers.shape, False, high, low, 1 / queue.traffic.mean_sizes[0], 1, queue=queue)

    @property
    def cost(self) -> int:
        return int(self.queue.operations / OPERATIONS_PER_UNIT)

    @property
    def least_loss(self) -> float:
        return 0.0

    def ratios(self) -> dict[tuple[str, int | None], tuple[Form, Form]]:
        """Those that count the jobs in service take each class's own mean service time."""
        table, one = dict(super().ratios()), {ONE: 1.0}
        loads = (self.queue.traffic.arrivals.rates * self.queue.traffic.mean_sizes).tolist()
        for rank, load in enumerate(loads):
            number = {QUEUED_H + rank: 1.0, TAKEN_H + rank: load}
            table["delay", rank] = number, table["delay", rank][1]
            table["number", rank] = number, one
        table["utilization", None] = {TAKEN_H + rank: load for rank, load in enumerate(loads)}, one
        return table

    def means(self, a: Array, merging: bool = False) -> Array:
        return self.distribution(a)[0]

    def distribution(self, a: Array, merging: bool = False) -> tuple[Array, Array]:
        if a.any():
            raise ValueError("This chain has no jumps.")
        found = self.queue.solve()
        lengths = [np.arange(len(shares)) @ shares for shares in (found.present.sum(1), found.present.sum(0))]
        means = np.r_[1.0, found.blocked, found.admitted, found.waiting, lengths, found.idle, 0.0]
        return means, found.present.T

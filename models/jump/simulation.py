"""Simulation of a jump queue. It shares nothing with the exact solver but the jump matrix."""

from __future__ import annotations

import numpy as np

from queuewright.models.jump.buffers import Buffers
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.simulation.replication import Plan, Replication
from queuewright.models.simulation.servers import Jumps, Station, serve
from queuewright.models.simulation.tallies import BLOCKED, ServedTrace, Tally
from queuewright.models.traffic.offered import Traffic


class JumpSimulator:
    """`policy` is the jump probability of every state. With finite buffers, any traffic is stable."""

    def __init__(self, traffic: Traffic, servers: int, buffers: Buffers, policy: Array) -> None:
        self._traffic, self._common, self._policy = traffic, buffers.common, policy
        self._station = Station(servers, 2, lifo=False, preemptive=True)
        rates = traffic.arrivals.rates
        load = float(rates @ traffic.mean_sizes) / servers
        # The length is a random walk with this drift, or one that crosses the buffers by chance alone.
        drift = max(abs(1 - load), 1 / buffers.places)
        walk = 4 / drift**2 if load < 1 else 4 * buffers.places * load / drift
        # Bursts speed that walk up, but the phases have a memory of their own.
        self.plan = Plan(
            relaxation=servers + walk + rates.sum() * traffic.arrivals.mixing_time, shares=traffic.shares
        )

    def replicate(self, run: Replication) -> Tally:
        trace = run.draw(self._traffic)
        opened, closed = window = run.window(trace)
        coins = run.streams.named("jumps").random(run.total)
        history = serve(trace, self._station, window, Jumps(self._policy, coins, self._common), None)
        tally = run.tally(history.served, 2)
        high_area, low_area = _areas(history.served, history.queue, window)
        accepted = history.served.outcome[run.measured] != BLOCKED
        to_high, rank = accepted & (history.queue[run.measured] == 0), trace.rank[run.measured]
        capacity = (closed - opened) * self._station.servers
        tally.add("high_buffer_length", high_area, closed - opened)
        tally.add("low_buffer_length", low_area, closed - opened)
        tally.add("idle", history.idle_time, closed - opened)
        tally.add("utilization", min(history.busy_time, capacity), capacity)
        tally.add("ctd1", high_area, np.count_nonzero(to_high))
        tally.add("ctd2", low_area, np.count_nonzero(accepted))
        tally.add("promoted", np.count_nonzero(to_high & (rank == 1)), np.count_nonzero(rank))
        return tally


@kernel
def _areas(jobs: ServedTrace, queue: Array, window: tuple[float, float]) -> tuple[float, float]:
    """The time that jobs spend in the high and in the low buffer inside the window."""
    arrival, end = jobs.arrival, jobs.end
    high = low = 0.0
    for job in range(len(queue)):
        stay = max(0.0, min(end[job], window[1]) - max(arrival[job], window[0]))
        high += stay * (1 - queue[job])
        low += stay * queue[job]
    return high, low

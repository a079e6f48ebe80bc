"""Simulation of a jump queue. It shares nothing with the exact solver but the jump matrix."""

from __future__ import annotations

import numpy as np

from queuewright.models.jump.buffers import Buffers
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.simulation.replay import Replay
from queuewright.models.simulation.replication import Plan, Replication
from queuewright.models.simulation.servers import Jumps, Station, serve
from queuewright.models.simulation.tallies import BLOCKED, ServedTrace, Tally
from queuewright.models.traffic.offered import Traffic
from queuewright.models.traffic.traces import Trace


class JumpSimulator:
    """`policy` is the jump probability of every state. With finite buffers, any traffic is stable."""

    def __init__(self, traffic: Traffic, servers: int, buffers: Buffers, policy: Array) -> None:
        self._traffic, self._servers, self._buffers, self._policy = traffic, servers, buffers, policy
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
        return tally_trace(run, run.draw(self._traffic), self._servers, self._buffers, self._policy)


def tally_trace(
    run: Replication | Replay, trace: Trace, servers: int, buffers: Buffers, policy: Array
) -> Tally:
    window = run.window(trace)
    jumps = Jumps(policy, run.streams.named("jumps").random(len(trace.rank)), buffers.common)
    history = serve(trace, Station(servers, 2, lifo=False, preemptive=True), window, jumps, None)
    tally = run.tally(history.served, 2)
    high_area, low_area = _areas(history.served, history.queue, window)
    accepted = history.served.outcome[run.measured] != BLOCKED
    to_high, rank = accepted & (history.queue[run.measured] == 0), trace.rank[run.measured]
    tally.add("high_buffer_length", high_area, tally.duration)
    tally.add("low_buffer_length", low_area, tally.duration)
    tally.add_use(history.idle_time, history.busy_time, servers)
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

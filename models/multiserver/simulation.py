"""Simulation of priority on many servers. Only the classes that the stable ones notice take part."""

from __future__ import annotations

from typing import Any

import numpy as np

from queuewright.models.metrics import Metrics
from queuewright.models.multiserver.formulas import LIFO, NON_PREEMPTIVE, formula_metrics
from queuewright.models.multiserver.stability import Loads
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.simulation.heavy_tails import find_heavy_tail, service_times
from queuewright.models.simulation.replication import Plan, Replication
from queuewright.models.simulation.servers import Station, serve
from queuewright.models.simulation.tallies import ServedTrace, Tally
from queuewright.models.traffic.offered import Traffic

# In sizing the warm-up, a second moment counts as at most this many squared means: no run sees more.
MOST_VARIATION = 200


class MultiserverSimulator:
    def __init__(self, traffic: Traffic, loads: Loads, discipline: str) -> None:
        self._stable = stable = loads.stable
        self._traffic = traffic
        if 0 < stable < len(traffic.names) and discipline == NON_PREEMPTIVE:
            # The first unstable class holds servers too. It only has to keep them full; more of its
            # arrivals would crowd the others out of the trace.
            self._traffic = traffic.top(stable + 1, min(1.0, 2 * loads.served_shares[stable] + 1e-9))
        elif 0 < stable < len(traffic.names):
            self._traffic = traffic.top(stable)
        queues = len(self._traffic.names)
        self._station = Station(loads.servers, queues, discipline == LIFO, discipline != NON_PREEMPTIVE)
        time = _relaxation_time(traffic.top(stable), loads) if stable else 0.0
        self.plan = Plan(
            relaxation=time * sum(loads.sums[0, :queues].tolist()),
            shares=self._traffic.shares[:stable],
            unstable=traffic.names[stable:],
            warnings=tuple(loads.warnings()),
            unobservable=_unobservable(loads, discipline),
            impossible={"loss": traffic.names},
            heavy_tail=find_heavy_tail(service_times(self._traffic)),
        )

    def replicate(self, run: Replication) -> Tally:
        trace = run.draw(self._traffic)
        opened, closed = run.window(trace)
        history = serve(trace, self._station, (opened, closed), None)
        tally = run.tally(history.served, self._stable)
        sums = _waiting_sums(
            history.served.part(run.measured), history.preemptions[run.measured], self._station.queues
        )
        waited, to_start, preemptions, interrupted = sums[:, : self._stable]
        jobs = tally.ratios["delay"][1]
        tally.add("p_wait", waited, jobs)
        tally.add("first_start", to_start, waited)
        tally.add("preemptions", preemptions, jobs)
        tally.add("interruption", interrupted, preemptions)
        tally.add("idle", history.idle_time, closed - opened)
        capacity = (closed - opened) * self._station.servers
        tally.add("utilization", min(history.busy_time, capacity), capacity)
        return tally


def _relaxation_time(stable: Traffic, loads: Loads) -> float:
    """For the work to drift to its level, the longest jobs to fill their servers, and the phases to mix."""
    rate, load, second = loads.sums[:, : loads.stable]
    second = np.minimum(second, MOST_VARIATION * load**2 / rate)
    drift = (second.sum() + stable.burst_variance) / (loads.servers - load.sum()) ** 2
    return float(drift + (second / load).max() + stable.arrivals.mixing_time)


def _unobservable(loads: Loads, discipline: str) -> Metrics:
    known: Metrics = {"utilization": 1.0, "idle": 0.0} if loads.stable < len(loads.names) else {}
    if loads.servers == 1 and np.isinf(loads.sums[2]).any():
        # Which means are infinite depends on the second moments alone, so the Poisson formulas can tell.
        formulas: Any = formula_metrics(loads, discipline)
        for metric in ("delay", "wait", "number", "first_start"):
            known[metric] = {name: None for name, value in formulas[metric].items() if value is None}
    return known


@kernel
def _waiting_sums(jobs: ServedTrace, preempted: Array, classes: int) -> Array:
    """Rows by class: jobs that waited to start, that wait in all, preemptions, and their length in all."""
    arrival, rank, size, start, end, _ = jobs
    sums = np.zeros((4, classes))
    for job in range(len(rank)):
        k = rank[job]
        sums[0, k] += start[job] > arrival[job]
        sums[1, k] += start[job] - arrival[job]
        sums[2, k] += preempted[job]
        sums[3, k] += max(0.0, end[job] - start[job] - size[job]) if preempted[job] else 0.0
    return sums

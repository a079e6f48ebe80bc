"""Simulation and replay of priority on many servers.

A simulation leaves out the unstable classes, except one that keeps the servers of the stable ones occupied.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from queuewright.models.disciplines import FIFO, NON_PREEMPTIVE
from queuewright.models.metrics import Metrics
from queuewright.models.multiserver.formulas import formula_metrics
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.multiserver.settling import Settling, settling
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.simulation.heavy_tails import find_heavy_tail, service_times
from queuewright.models.simulation.replay import Replay
from queuewright.models.simulation.replication import Plan, Replication
from queuewright.models.simulation.saturation import TOO_CLOSE, backlog_margin
from queuewright.models.simulation.servers.driver import Offer, serve
from queuewright.models.simulation.servers.station import Room, Station
from queuewright.models.simulation.tallies import ServedTrace, Tally
from queuewright.models.simulation.timing import Timing
from queuewright.models.traffic.offered import Traffic
from queuewright.models.traffic.traces import Streams, Trace, draw_times


class MultiserverSimulator:
    def __init__(self, queue: MultiserverQueue, traffic: Traffic) -> None:
        self._queue, self._traffic = queue, traffic
        names = traffic.names
        stable, spare, warnings = self._stability()
        self._stable = stable
        if 0 < stable < len(names) and queue.discipline == NON_PREEMPTIVE:
            # The first unstable class holds servers too. It only has to keep them full; more of its
            # arrivals would crowd the others out of the trace.
            share = 2 * queue.loads.served_shares[stable] + 1e-9 if queue.lossless else 1.0
            self._traffic = traffic.top(stable + 1, min(1.0, share))
        elif 0 < stable < len(names):
            self._traffic = traffic.top(stable)
        simulated = len(self._traffic.names)
        self._settling = settling(queue, traffic.top(stable), spare) if stable else Settling(0.0)
        self._rate = sum(queue.rates[:simulated].tolist())
        patient = tuple(
            name for name, law in zip(names, queue.patiences, strict=True) if not (law and queue.room)
        )
        impossible = {"abandoned": patient}
        if queue.capacity == math.inf:
            impossible |= {"blocked": names, "loss": patient}
        self.plan = Plan(
            relaxation=self._settling.time * self._rate,
            shares=self._traffic.shares[:stable],
            unstable=names[stable:],
            warnings=tuple(warnings),
            unobservable=_unobservable(queue, stable),
            impossible=impossible,
            # Where jobs are lost, a large one holds up only so many others.
            heavy_tail=find_heavy_tail(
                service_times(self._traffic), 2 if queue.binding_loads.sums.any() else 1
            ),
        )

    def _stability(self) -> tuple[int, float, list[str]]:
        """The stable classes, the servers that those who never give up can spare, and warnings.

        Impatient classes take some of the servers from the patient ones below them. How many is simulated.
        """
        queue, loads = self._queue, self._queue.binding_loads
        spare = queue.servers - loads.sums[1, : loads.stable].sum()
        for rank in np.flatnonzero(loads.sums[0, : loads.stable]).tolist():
            if queue.discipline == FIFO or rank < queue.loads.stable:
                continue
            margin = backlog_margin(self._traffic.top(rank + 1), self._departures, queue.servers)
            if not margin.stable:
                why = "that class never gives up, and those above leave it too few servers."
                note = f"Unstable from {queue.names[rank]} down: {why if margin.certain else TOO_CLOSE}"
                return rank, spare, [note]
            spare = min(spare, margin.spare)
        return loads.stable, spare, loads.warnings()

    def _offer(self, trace: Trace, streams: Streams) -> Offer:
        queue = self._queue
        if not queue.impatient:
            return Offer(trace)
        return Offer(trace, draw_times("patience", queue.names, queue.patiences, streams, trace.rank))

    def _departures(self, trace: Trace, streams: Streams, timing: Timing) -> Array:
        station = _station(self._queue, len(self._traffic.names))
        return serve(station, self._offer(trace, streams), timing).served.end

    def replicate(self, run: Replication) -> Tally:
        offer = self._offer(run.draw(self._traffic), run.streams)
        # The first jobs hold the servers up, if the warm-up hides them and the disturbance that they make.
        if run.warmup >= self._queue.servers + self._settling.disturbed * self._rate:
            offer.trace.size[: self._queue.servers] += self._settling.head_start
        tally = _tally(self._queue, run, offer, len(self._traffic.names), self._stable)
        if self._queue.in_order:
            tally.stragglers = 0  # later arrivals would not have delayed them
        return tally


def replay(queue: MultiserverQueue, run: Replay) -> Tally:
    trace = run.trace(queue.services)
    offer = Offer(trace, run.patience(queue.patiences, trace.rank)) if queue.impatient else Offer(trace)
    return _tally(queue, run, offer, len(queue.names), len(queue.names))


def _station(queue: MultiserverQueue, classes: int) -> Station:
    return Station.of(queue.servers, classes, queue.discipline, Room(queue.capacity))


def _tally(
    queue: MultiserverQueue, run: Replication | Replay, offer: Offer, classes: int, measured_classes: int
) -> Tally:
    """Serve an offer that has `classes` classes, and measure the first `measured_classes` of them."""
    history = serve(_station(queue, classes), offer, run.timing(offer.trace))
    tally = run.tally(history.served, measured_classes)
    sums = np.zeros((5, classes))
    _add_waiting_sums(history.served.part(run.measured), history.preemptions[run.measured], sums)
    waited, started, to_start, preemptions, interrupted = sums[:, :measured_classes]
    accepted = tally.ratios["delay"][1]
    tally.add("p_wait", waited, accepted)
    tally.add("first_start", to_start, started)
    tally.add("preemptions", preemptions, accepted)
    tally.add("interruption", interrupted, preemptions)
    tally.add_use(history.idle_time.sum(), history.busy_time.sum(), queue.servers)
    return tally


def _unobservable(queue: MultiserverQueue, stable: int) -> Metrics:
    known: Metrics = {"utilization": 1.0, "idle": 0.0} if stable < len(queue.names) else {}
    if queue.lossless and queue.servers == 1 and np.isinf(queue.loads.sums[2]).any():
        # Which means are infinite depends on the second moments alone, so the Poisson formulas can tell.
        formulas: Any = formula_metrics(queue.loads, queue.discipline)
        for metric in ("delay", "wait", "wait_served", "number", "waiting", "first_start"):
            known[metric] = {name: None for name, value in formulas[metric].items() if value is None}
    return known


@kernel
def _add_waiting_sums(jobs: ServedTrace, preemptions: Array, sums: Array) -> None:
    """Add to five rows, each by class.

    They are the jobs that did not start on arrival, those of them that started later, their total time to
    that start, the preemptions, and the total length of the interruptions.
    """
    arrival, rank, size, start, end, _ = jobs
    for job in range(len(rank)):
        k, waited = rank[job], start[job] > arrival[job]
        sums[0, k] += waited
        if start[job] < np.inf:
            sums[1, k] += waited
            sums[2, k] += start[job] - arrival[job]
        if preemptions[job]:
            sums[3, k] += preemptions[job]
            sums[4, k] += max(0.0, end[job] - start[job] - size[job])

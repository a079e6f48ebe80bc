"""One replication, and what a family's simulator must do with it.

A simulator draws a trace of jobs from the traffic, passes it through a compiled event loop that uses no
random numbers of its own, and tallies the served trace.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

from queuewright.models.metrics import Metrics, Tail
from queuewright.models.simulation.heavy_tails import HeavyTail
from queuewright.models.simulation.lengths import Displacing, Pauses, tally_lengths
from queuewright.models.simulation.tallies import ServedTrace, Tally, tally_jobs
from queuewright.models.simulation.timing import Timing
from queuewright.models.traffic.kept_traces import common_trace
from queuewright.models.traffic.offered import Traffic
from queuewright.models.traffic.recordings import RESOLUTION
from queuewright.models.traffic.traces import Streams, Trace


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a family knows before simulating.

    Attributes
    ----------
    relaxation : roughly how many arrivals the queue takes to forget its empty start.
    start_up : arrivals that the warm-up must take before that, where the start is not empty but disturbed.
    shares : each stable class's part of the simulated arrivals.
    unstable : classes to report as None. If that is all of them, nothing is simulated.
    warnings : sentences for the result.
    unobservable : what no finite run can show, such as None for a mean that is infinite, or the full
        utilization of an overloaded queue. A per-class entry may name only some classes.
    impossible : per-class shares, with the classes for which the model's rules keep them at 0. They are
        measured all the same, but a count of 0 is then certain.
    heavy_tail : if the sizes have one.
    """

    relaxation: float
    start_up: float = 0.0
    shares: tuple[float, ...] = ()
    unstable: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unobservable: Metrics = field(default_factory=dict)
    impossible: dict[str, tuple[str, ...]] = field(default_factory=dict)
    heavy_tail: HeavyTail | None = None


@dataclass
class Replication:
    """One independent run of a simulation.

    Its trace holds `warmup` jobs that are discarded, then `length` measured ones, and then further jobs that
    are not measured either. Without those, the last measured jobs would find the queue emptying behind them.
    `resolution` is as in `Timing`. It is known once the trace is drawn, and is 0 unless the traffic has ties.
    """

    streams: Streams
    warmup: int
    length: int
    tails: tuple[Tail, ...] = ()
    resolution: float = field(default=0.0, init=False)

    @property
    def total(self) -> int:
        return self.warmup + self.length + max(self.warmup, self.length // 10) + 1

    @property
    def measured(self) -> slice:
        return slice(self.warmup, self.warmup + self.length)

    def draw(self, traffic: Traffic) -> Trace:
        trace = common_trace(traffic, self.streams, self.total)
        if traffic.has_ties:
            self.resolution = RESOLUTION * float(trace.arrival[-1])
        return trace

    def timing(self, trace: Trace | ServedTrace) -> Timing:
        """Time averages are taken over the stretch in which the measured jobs arrive."""
        return Timing.between(
            trace.arrival[self.warmup], trace.arrival[self.warmup + self.length], self.resolution
        )

    def tally(
        self, served: ServedTrace, classes: int, interruptions: Displacing | Pauses | None = None
    ) -> Tally:
        """The metrics that every family has, for the first `classes` ranks."""
        windows = self.timing(served).windows
        opened, closed = windows[0].tolist()
        tally = tally_jobs(
            served.part(self.measured),
            classes,
            closed - opened,
            served.arrival[-1],
            self.tails,
            resolution=self.resolution,
        )
        tally_lengths(tally, served, classes, windows, self.tails, interruptions)
        return tally


class Simulator(Protocol):
    """One model's simulation. Replications may run on several threads at once."""

    plan: Plan

    def replicate(self, run: Replication) -> Tally: ...

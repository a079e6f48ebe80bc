"""Passing the jobs of a log through a family's event loop: each once, from empty, with no warm-up.

Time averages run from the first arrival to the last departure. Closed time counts only while a job is
present.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from queuewright.models.errors import InternalError
from queuewright.models.evaluation import Evaluation, by_class
from queuewright.models.methods import REPLAY
from queuewright.models.metrics import Metric, Metrics, Tail
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.tallies import ServedTrace, Tally, tally_jobs
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.recordings import Recording
from queuewright.models.traffic.traces import Streams, Trace, draw_times

# A backlog counts as overload if it outlasts the log by this share of it, and by this many largest jobs.
LATE_SHARE, LATE_JOBS = 0.02, 3


@dataclass
class Replay:
    """One pass over a recording. It stands where a simulation has a `Replication`.

    Attributes
    ----------
    names : the model's classes, by rank.
    drawn : whether any number of the pass was drawn at random. A family that draws its own sets it.
    served : what happened to the jobs, once they are tallied.
    """

    recording: Recording
    names: Sequence[str]
    tails: tuple[Tail, ...] = ()
    drawn: bool = False
    served: ServedTrace | None = field(default=None, init=False)

    @property
    def streams(self) -> Streams:
        return Streams(self.recording.seed, 0)

    @property
    def measured(self) -> slice:
        return slice(None)

    def window(self, trace: Trace | ServedTrace) -> tuple[float, float]:
        return 0.0, math.inf

    def trace(self, services: Sequence[Distribution]) -> Trace:
        """The jobs, with sizes from `services` if the log has none."""
        recording = self.recording
        ranks = np.array([self.names.index(name) if name in self.names else -1 for name in recording.names])
        rank, size = ranks[recording.label], recording.size
        self.drawn |= recording.drawn
        return Trace(recording.arrival, rank, self._draw("sizes", services, rank) if size is None else size)

    def patience(self, laws: Sequence[Distribution | None], rank: Array) -> Array:
        known = self.recording.patience
        return self._draw("patience", laws, rank) if known is None else known

    def _draw(self, purpose: str, laws: Sequence[Distribution | None], rank: Array) -> Array:
        self.drawn |= any(law and law.is_random for law in laws)
        return draw_times(purpose, self.names, laws, self.streams, rank)

    def tally(self, served: ServedTrace, classes: int) -> Tally:
        self.served, shut = served, self.recording.shut
        skipped = 0.0
        if shut[-1] > 0:
            after = np.flatnonzero(np.diff(shut) > 0) + 1  # the first job after each closed stretch
            emptied = np.maximum.accumulate(np.maximum.reduceat(served.end, np.r_[0, after]))[:-1]
            skipped = float(np.clip(served.arrival[after] - emptied, 0, shut[after] - shut[after - 1]).sum())
        duration = float(served.end.max()) - skipped
        tally = tally_jobs(served, classes, duration, math.inf, self.tails, whole=True)
        tally.skipped = skipped
        return tally


def replay(run: Replay, serve: Callable[[Replay], Tally], declared: Mapping[str, Metric]) -> Evaluation:
    """The `declared` metrics and the run's tails. A class with no job in the recording counts as absent."""
    tally, names = serve(run), run.names
    metrics: Metrics = {}
    for metric, meaning in (dict(declared) | {tail.name: tail.metric for tail in run.tails}).items():
        if metric not in tally.ratios:
            raise InternalError(f"the replay did not measure {metric}.")
        sums, counts = (np.ravel(each).tolist() for each in tally.ratios[metric])
        most = 1.0 if meaning.probability else math.inf  # sums of times may round past their share
        values = [min(max(a / b, 0.0), most) if b else None for a, b in zip(sums, counts, strict=True)]
        metrics[metric] = by_class(names, values) if meaning.per_class else values[0]
    absent = tuple(name for name, jobs in zip(names, tally.ratios["loss"][1], strict=True) if not jobs)
    return Evaluation(REPLAY.name, not run.drawn, metrics, warnings=_overload(run), absent=absent)


def _overload(run: Replay) -> tuple[str, ...]:
    """A log ends, so an overloaded queue still has finite waits. They say little about a longer one."""
    assert run.served is not None
    beyond = float(run.served.end.max() - run.served.arrival[-1])
    if not run.served.arrival[-1] or beyond < max(
        LATE_SHARE * run.served.arrival[-1], LATE_JOBS * run.served.size.max()
    ):
        return ()
    return (
        f"The queue is overloaded: its backlog outlasts the log by {beyond / run.served.arrival[-1]:.0%} of "
        "the log's length. The waits would be longer in a longer log.",
    )

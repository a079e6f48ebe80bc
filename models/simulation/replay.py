"""Passing the jobs of a log through a family's event loop: each once, from empty, with no warm-up.

Time averages run from the first arrival to the last departure. Closed time counts only while a job is
present. A log with `Shifts` is measured inside its windows alone, and its jobs around them are not counted.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from queuewright.models.errors import InternalError
from queuewright.models.evaluation import Evaluation, IntervalValues, by_class
from queuewright.models.inputs.powers import TIME
from queuewright.models.methods import REPLAY
from queuewright.models.metrics import Metric, Metrics, Tail
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.lengths import Displacing, Pauses, tally_lengths
from queuewright.models.simulation.tallies import ServedTrace, Tally, tally_jobs
from queuewright.models.simulation.timing import Timing
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.recordings import RESOLUTION, Recording
from queuewright.models.traffic.traces import Streams, Trace, draw_times

# A backlog counts as overload if it outlasts the log by this share of it, and by this many largest jobs.
LATE_SHARE, LATE_JOBS = 0.02, 3
SECONDS_IN_DAY = 86_400


class IntervalTally(NamedTuple):
    """One open interval of a roster, with the fields of `IntervalValues`."""

    start: str
    end: str
    servers: int
    load: float
    tally: Tally


@dataclass
class Replay:
    """One pass over a recording. It stands where a simulation has a `Replication`.

    Attributes
    ----------
    names : the model's classes, by rank.
    time_per_size : the service time for each unit of the recording's sizes, which on a link are bytes.
    drawn : whether any number of the pass was drawn at random. A family that draws its own sets it.
    resolution : times that differ by no more than this are one instant. It is known once there is a trace.
    served : what happened to the counted jobs, once they are tallied.
    intervals : under a roster, the tally of each of its open intervals.
    """

    recording: Recording
    names: Sequence[str]
    tails: tuple[Tail, ...] = ()
    time_per_size: float = 1.0
    drawn: bool = False
    resolution: float = field(default=0.0, init=False)
    served: ServedTrace | None = field(default=None, init=False)
    intervals: list[IntervalTally] = field(default_factory=list, init=False)

    @property
    def streams(self) -> Streams:
        return Streams(self.recording.seed, 0)

    @property
    def measured(self) -> slice | Array:
        return self.recording.replayed.counted

    def timing(self, trace: Trace | ServedTrace) -> Timing:
        return Timing(self.recording.replayed.windows, self.resolution)

    def trace(self, services: Sequence[Distribution]) -> Trace:
        """The jobs, with sizes from `services` if the log has none."""
        recording, jobs = self.recording, self.recording.replayed
        ranks = np.array([self.names.index(name) if name in self.names else -1 for name in recording.names])
        rank = ranks[jobs.label]
        self.drawn |= recording.drawn
        if jobs.size is None:
            size = self._draw("sizes", services, rank)
        else:
            size = jobs.size * self.time_per_size if recording.in_bytes else jobs.size
        # Even where all jobs come at once, the clock runs on for many services.
        typical = float(np.median(size[:: 1 + len(size) // 100]))
        self.resolution = max(recording.resolution, RESOLUTION * 100 * typical)
        return Trace(jobs.arrival, rank, size)

    def patience(self, laws: Sequence[Distribution | None], rank: Array) -> Array:
        known = self.recording.replayed.patience
        return self._draw("patience", laws, rank) if known is None else known

    def _draw(self, purpose: str, laws: Sequence[Distribution | None], rank: Array) -> Array:
        self.drawn |= any(law and law.is_random for law in laws)
        return draw_times(purpose, self.names, laws, self.streams, rank)

    def tally(
        self, served: ServedTrace, classes: int, interruptions: Displacing | Pauses | None = None
    ) -> Tally:
        recording, all_jobs = self.recording, served
        self.served = served = served.part(self.measured)
        if recording.shifts and recording.shifts.open_time:
            duration, skipped = recording.shifts.open_time, 0.0
        else:
            skipped = _closed_and_empty(served, recording.shut)
            duration = float(served.end.max()) - skipped
        tally = tally_jobs(
            served, classes, duration, math.inf, self.tails, whole=True, resolution=self.resolution
        )
        tally.skipped = skipped
        tally_lengths(
            tally, all_jobs, classes, recording.replayed.windows, self.tails, interruptions, whole=True
        )
        return tally


def _closed_and_empty(served: ServedTrace, shut: Array) -> float:
    """The time for which the queue was closed and held no job."""
    if shut[-1] <= 0:
        return 0.0
    after = np.flatnonzero(np.diff(shut) > 0) + 1  # the first job after each closed stretch
    emptied = np.maximum.accumulate(np.maximum.reduceat(served.end, np.r_[0, after]))[:-1]
    return float(np.clip(served.arrival[after] - emptied, 0, shut[after] - shut[after - 1]).sum())


def _as_written(time: float, run: Replay) -> float:
    """A time without the clock's rounding, so that a wait of exactly 0.3 s meets a limit of 0.3 s.

    It is moved onto a decimal of a second only if that is far shorter than chance would explain. The clock's
    real errors stay well below a tenth of its resolution.
    """
    unit = SECONDS_IN_DAY / run.recording.day
    seconds, resolution = time * unit, run.resolution * unit
    nearest = round(seconds, -math.ceil(math.log10(10 * resolution)))
    return nearest / unit if nearest and abs(nearest - seconds) <= resolution / 10 else time


def replay(run: Replay, serve: Callable[[Replay], Tally], declared: Mapping[str, Metric]) -> Evaluation:
    """The `declared` metrics and the run's tails. A class with no job in the recording counts as absent."""
    tally = serve(run)
    intervals = tuple(
        IntervalValues(
            start=each.start,
            end=each.end,
            servers=each.servers,
            jobs=int(each.tally.ratios["loss"][1].sum()),
            load=float(each.load),
            metrics=_metrics(each.tally, run, declared),
            absent=_absent(each.tally, run),
        )
        for each in run.intervals
    )
    return Evaluation(
        REPLAY.name,
        not run.drawn,
        _metrics(tally, run, declared),
        warnings=_overload(run),
        absent=_absent(tally, run),
        intervals=intervals,
    )


def _absent(tally: Tally, run: Replay) -> tuple[str, ...]:
    return tuple(name for name, jobs in zip(run.names, tally.ratios["loss"][1], strict=True) if not jobs)


def _metrics(tally: Tally, run: Replay, declared: Mapping[str, Metric]) -> Metrics:
    metrics: Metrics = {}
    for metric, meaning in (dict(declared) | {tail.name: tail.metric for tail in run.tails}).items():
        if metric not in tally.ratios:
            raise InternalError(f"the replay did not measure {metric}.")
        sums, counts = (np.ravel(each).tolist() for each in tally.ratios[metric])
        most = 1.0 if meaning.probability else math.inf  # sums of times may round past their share
        values = [min(max(a / b, 0.0), most) if b else None for a, b in zip(sums, counts, strict=True)]
        if meaning.power == TIME:
            values = [value and _as_written(value, run) for value in values]
        metrics[metric] = by_class(run.names, values) if meaning.per_class else values[0]
    return metrics


def _overload(run: Replay) -> tuple[str, ...]:
    """A log ends, so an overloaded queue still has finite waits. They say little about a longer one."""
    assert run.served is not None
    if run.recording.shifts:
        return ()  # the model compares the load in the windows with its servers
    beyond = float(run.served.end.max() - run.served.arrival[-1])
    if not run.served.arrival[-1] or beyond < max(
        LATE_SHARE * run.served.arrival[-1], LATE_JOBS * run.served.size.max()
    ):
        return ()
    return (
        f"The queue is overloaded: its backlog outlasts the log by {beyond / run.served.arrival[-1]:.0%} of "
        "the log's length. The waits would be longer in a longer log.",
    )

"""The jobs of a log, and the ways to make other logs of them: busier, resampled, a part, or Poisson.

Each keeps a job's row whole. Drawing sizes apart from arrivals would hide that large jobs come together.
"""

from __future__ import annotations

import functools
import hashlib
import itertools
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from queuewright.models.inputs.limits import MAX_LOG_JOBS, check_limit
from queuewright.models.numerics.arrays import Array

# With fewer days than this, resamples of whole days hardly differ, and circular blocks take their place.
FEWEST_DAYS, BLOCKS = 5, 10
# A copy of a job arrives anywhere among this many of its class on either side: near enough to share their
# rate, and far enough not to make a batch with the original.
NEIGHBOURS = 5


@dataclass(frozen=True, eq=False)
class Recording:
    """Jobs in order of arrival, from time 0.

    Attributes
    ----------
    stated : by class name, the keys of a class that the log fixes: its mean `arrival_rate`, and laws with
        the means of its `service` and its `patience` if the log has them.
    label : each job's class, as a position in `stated`.
    shut : the time for which the queue has been closed, up to each arrival.
    size, patience : None where the model's laws are to be drawn from. An infinite patience never ends.
    day : the length of a day in the unit of time.
    seed : of all that is drawn.
    drawn : whether some of these numbers were.
    """

    stated: dict[str, dict[str, Any]]
    arrival: Array
    label: Array
    shut: Array
    size: Array | None
    patience: Array | None
    day: float
    seed: int = 1
    drawn: bool = False

    def __len__(self) -> int:
        return len(self.arrival)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.stated)

    @property
    def open_clock(self) -> Array:
        """The arrivals on a clock that stops while the queue is closed."""
        return self.arrival - self.shut

    @property
    def open_time(self) -> float:
        return float(self.arrival[-1] - self.shut[-1])

    def digest(self) -> str:
        state = hashlib.sha256(json.dumps([self.names, self.day, self.seed]).encode())
        for column in (self.arrival, self.label, self.shut, self.size, self.patience):
            state.update(b"none" if column is None else np.ascontiguousarray(column).data)
        return state.hexdigest()[:24]

    def _generator(self, *labels: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *labels])

    def _with_rows(self, rows: Array | slice, arrival: Array, shut: Array) -> Recording:
        return replace(
            self,
            arrival=arrival - arrival[0],
            shut=shut - shut[0],
            label=self.label[rows],
            size=None if self.size is None else self.size[rows],
            patience=None if self.patience is None else self.patience[rows],
        )

    @functools.cached_property
    def day_starts(self) -> Array:
        """The first job of each day that has any. Days are cut in the quietest three hours."""
        counts = np.bincount((self.arrival * (24 / self.day)).astype(np.int64) % 24, minlength=24)
        cut = ((counts + np.roll(counts, 1) + np.roll(counts, -1)).argmin() + 0.5) / 24
        return np.flatnonzero(np.diff(np.floor(self.arrival / self.day - cut), prepend=-2))

    @property
    def by_days(self) -> bool:
        return len(self.day_starts) >= FEWEST_DAYS

    def resampled(self, index: int) -> Recording:
        """Resample number `index`: as many whole days as the log has, or blocks of a tenth of it."""
        if not self.open_time:
            return self
        generator, jobs = self._generator(0, index), len(self)
        if self.by_days:
            edges = np.r_[self.day_starts, jobs]
            chosen = generator.integers(len(edges) - 1, size=len(edges) - 1)
            pieces = list(zip(edges[chosen], edges[chosen + 1], strict=True))
            night = sorted(edges[1:-1], key=self._gap_before)[(len(edges) - 3) // 2]
            return self._joined(pieces, self._gap_before(night))
        gap, clock = self.open_time / (jobs - 1), self.open_clock
        period, pieces = self.open_time + gap, []
        for opened in generator.uniform(0, period, BLOCKS).tolist():
            ends = [opened, opened + period / BLOCKS, opened + period / BLOCKS - period]
            first, stop, wrapped = np.searchsorted(clock, ends)
            pieces += [(first, stop), (0, wrapped)]
        return self._joined([(first, stop) for first, stop in pieces if first < stop], (gap, 0.0))

    def _gap_before(self, job: int) -> tuple[float, float]:
        """The time since the arrival before, and the closed part of it."""
        return self.arrival[job] - self.arrival[job - 1], self.shut[job] - self.shut[job - 1]

    def _joined(self, pieces: list[tuple[int, int]], first_gap: tuple[float, float]) -> Recording:
        """These ranges of jobs in turn, each after its own gap. `first_gap` goes before the log's first
        job.
        """
        if sum(stop - first for first, stop in pieces) < 2:
            return self
        clocks = []
        for k, clock in enumerate((self.arrival, self.shut)):
            parts: list[Array] = []
            for first, stop in pieces:
                now = parts[-1][-1] + (self._gap_before(first) if first else first_gap)[k] if parts else 0.0
                parts.append(clock[first:stop] - clock[first] + now)
            clocks.append(np.concatenate(parts))
        label, size, patience = (
            None if column is None else np.concatenate([column[first:stop] for first, stop in pieces])
            for column in (self.label, self.size, self.patience)
        )
        assert label is not None
        return replace(self, arrival=clocks[0], shut=clocks[1], label=label, size=size, patience=patience)

    def periods(self, count: int) -> list[Recording]:
        """Up to that many parts of about equal open time, cut between days if the log has enough."""
        cuts = np.searchsorted(self.open_clock, self.open_time * np.arange(1, count) / count)
        starts = self.day_starts[1:]
        if len(starts) >= max(FEWEST_DAYS, 2 * count) - 1:
            cuts = starts[np.abs(starts - cuts[:, None]).argmin(1)]
        parts = itertools.starmap(slice, itertools.pairwise(np.unique(np.r_[0, cuts, len(self)])))
        return [self._with_rows(part, self.arrival[part], self.shut[part]) for part in parts]

    def as_poisson(self, jobs: int) -> Recording:
        """That many jobs picked at random, arriving as a Poisson stream at the mean rate."""
        generator = self._generator(1)
        arrival = np.cumsum(generator.exponential(1.0, jobs))
        arrival *= jobs * self.open_time / len(self) / arrival[-1]
        rows = generator.permutation(np.resize(generator.permutation(len(self)), jobs))
        return replace(self._with_rows(rows, arrival, np.zeros(jobs)), drawn=True)

    def scaled(self, factors: Array) -> Recording:
        """With each class's rate times its factor.

        Time runs faster by the factor that is nearest to 1. A class that needs fewer jobs than that gives
        loses some at random, and one that needs more gets copies of its own.
        """
        speed = float(min(factors[factors > 0], key=lambda factor: abs(np.log(factor))))
        result = self
        if not np.allclose(factors, speed, rtol=1e-12, atol=0):
            result = self._with_copies(factors / speed)
        if abs(speed - 1) < 1e-14:
            return result
        return replace(result, arrival=result.arrival / speed, shut=result.shut / speed)

    def _with_copies(self, shares: Array) -> Recording:
        """Each job occurs its class's share of times on average."""
        wanted = shares[self.label]
        check_limit(wanted.sum(), MAX_LOG_JOBS, "jobs in the scaled log")
        counts = np.floor(wanted + self._generator(2).random(len(self))).astype(np.int64)
        counts[wanted.argmax()] = max(1, counts[wanted.argmax()])
        clock, kept = self.open_clock, np.flatnonzero(counts)
        rows, arrivals, shuts = [kept], [self.arrival[kept]], [self.shut[kept]]
        for k in np.flatnonzero(shares > 1).tolist():
            own = np.flatnonzero(self.label == k)
            at = np.repeat(np.arange(len(own)), counts[own] - 1)
            low, high = (
                clock[own[np.clip(at + step, 0, len(own) - 1)]] for step in (-NEIGHBOURS, NEIGHBOURS)
            )
            times = low + (high - low) * self._generator(3, k).random(len(at))
            shut = self.shut[np.maximum(np.searchsorted(clock, times, side="right") - 1, 0)]
            rows, arrivals, shuts = [*rows, own[at]], [*arrivals, times + shut], [*shuts, shut]
        row, arrival, shut = (np.concatenate(parts) for parts in (rows, arrivals, shuts))
        order = np.argsort(arrival, kind="stable")
        return replace(self._with_rows(row[order], arrival[order], shut[order]), drawn=True)


class Log(str):
    """What a model holds of a log: its digest, as text, with the jobs behind it while they are at hand.

    So tables, stored results and the keys of stored work all carry the digest and never the rows.
    """

    source: Recording | None = None
    resample = 0

    @classmethod
    def of(cls, source: Recording, digest: str | None = None) -> Log:
        log = cls(digest or source.digest())
        log.source = source
        return log

    @functools.cached_property
    def recording(self) -> Recording:
        assert self.source is not None
        return self.source.resampled(self.resample) if self.resample else self.source

    def resampled(self, index: int) -> Log:
        """Resample number `index`, from 1. It is only made when it is replayed."""
        log = Log.of(self.recording, f"{self} resample {index}")
        log.resample = index
        return log


def load_log(value: Any) -> Log | None:
    return value if value is None or isinstance(value, Log) else Log(str(value))

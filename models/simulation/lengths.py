"""The time that each class spends with each number of jobs present or waiting, from a served trace."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuewright.models.metrics import Tail
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.counts import count_percentile
from queuewright.models.simulation.tallies import ServedTrace, Tally


class Displacing(NamedTuple):
    """What tells which jobs wait under preemption, where a job may wait again after its first start.

    The servers always hold the jobs of the highest queues, so the lengths of the queues give the number that
    waits in each.

    Attributes
    ----------
    queue : by job, the one that it joined.
    first_queue : the highest whose jobs can be displaced. It and those below hold only their own class.
    """

    servers: int
    queue: Array
    first_queue: int


class Pauses(NamedTuple):
    """For a loop that records them: the stretches in which jobs that had started were out of service."""

    rank: Array
    since: Array
    until: Array


def tally_lengths(
    tally: Tally,
    jobs: ServedTrace,
    classes: int,
    windows: Array,
    tails: Sequence[Tail],
    interruptions: Displacing | Pauses | None,
    *,
    whole: bool = False,
) -> None:
    """Add those of the `tails` that are percentiles of a length. `jobs` are all jobs, measured or not.

    With `whole`, the percentiles are taken at once, as in `tally_jobs`.
    """
    for quantity in {tail.quantity for tail in tails if tail.is_length}:
        by_rank = []
        for rank in range(classes):
            if quantity == "number":
                own = jobs.rank == rank
                times, lengths = _overlapping(jobs.arrival[own], jobs.end[own])
            else:
                times, lengths = _waiting(jobs, rank, interruptions)
            by_rank.append(_time_at_each_length(times, lengths, windows, tally.duration))
        if not whole:
            tally.lengths[quantity] = by_rank
            continue
        for tail in tails:
            if tail.quantity == quantity:
                tally.add(tail.name, [count_percentile(each / each.sum(), tail.at) for each in by_rank], 1)


def _changes(since: Array, until: Array) -> tuple[Array, Array, Array]:
    """The ends of some stretches in order of time: each time, its stretch, and +1 or -1 for its kind."""
    times = np.concatenate([since, np.maximum(since, until)])
    order = np.argsort(times, kind="stable")  # at a tie, beginnings come first, so no count falls below 0
    begins = order < len(since)
    return times[order], np.where(begins, order, order - len(since)), np.where(begins, 1, -1)


def _overlapping(since: Array, until: Array) -> tuple[Array, Array]:
    """The rising times at which the number of open stretches changes, and that number after each."""
    times, _, steps = _changes(since, until)
    return times, np.cumsum(steps)


def _waiting(jobs: ServedTrace, rank: int, interruptions: Displacing | Pauses | None) -> tuple[Array, Array]:
    """As `_overlapping`, for the jobs of one class that are out of service."""
    own, started = jobs.rank == rank, np.minimum(jobs.start, jobs.end)
    if isinstance(interruptions, Pauses):
        paused = interruptions.rank == rank
        since = np.r_[jobs.arrival[own], interruptions.since[paused]]
        return _overlapping(since, np.r_[started[own], interruptions.until[paused]])
    if interruptions is None or rank < interruptions.first_queue:
        return _overlapping(jobs.arrival[own], started[own])
    servers, queue, _ = interruptions
    # One stretch for the stay of each job in this queue or above, and one for the wait of each that jumped.
    staying, jumped = queue <= rank, own & (queue < rank)
    times, stretch, steps = _changes(
        np.r_[jobs.arrival[staying], jobs.arrival[jumped]], np.r_[jobs.end[staying], started[jumped]]
    )
    place = np.r_[queue[staying], np.full(np.count_nonzero(jumped), rank + 1)][stretch]
    above, queued, jumpers = (np.cumsum(steps * kind) for kind in (place < rank, place == rank, place > rank))
    return times, jumpers + np.maximum(0, queued - np.maximum(0, servers - above))


def _time_at_each_length(times: Array, lengths: Array, windows: Array, duration: float) -> Array:
    """By length, the time inside the windows. Whatever is left of `duration` was spent at 0."""
    edges = np.minimum(windows, times[-1] if len(times) else 0.0)
    open_until = np.cumsum(edges[:, 1] - edges[:, 0])
    open_time = np.column_stack([np.r_[0.0, open_until[:-1]], open_until])
    stays = np.diff(np.interp(times, edges.ravel(), open_time.ravel()))
    spent = np.bincount(lengths[:-1], np.maximum(stays, 0.0), minlength=1).astype(float)
    spent[0] = max(0.0, duration - spent[1:].sum())
    return spent

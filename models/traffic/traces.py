"""Drawing the jobs of a simulation.

Streams are named after classes, not their ranks, and classes are drawn in alphabetical order. So designs
that differ in order, servers or weights see the very same jobs (common random numbers).
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuewright.models.errors import InputError
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.offered import Traffic

# Every change of phase is simulated, so this many for each arrival already slow a run about as much.
MOST_CHANGES = 1000
# Random numbers for the phase process are drawn this many at a time, as their total is not known.
CHUNK = 2**16


class Trace(NamedTuple):
    """Jobs in order of arrival: the clock time, the class's position in the model, the service needed."""

    arrival: Array
    rank: Array
    size: Array


@dataclass(frozen=True)
class Streams:
    """The random numbers of replication number `index`."""

    seed: int
    index: int

    def named(self, purpose: str, name: str = "") -> np.random.Generator:
        """A generator that depends only on the seed, the replication and these two labels."""
        label = int.from_bytes(hashlib.sha256(f"{purpose}:{name}".encode()).digest()[:8], "little")
        return np.random.Generator(np.random.SFC64([self.seed, self.index, label]))


def draw_trace(traffic: Traffic, streams: Streams, jobs: int) -> Trace:
    """The first `jobs` jobs. The phase starts in its stationary distribution."""
    names, arrivals = traffic.names, traffic.arrivals.simplified()
    alphabetical = np.array(sorted(range(len(names)), key=names.__getitem__))
    draw = _poisson if arrivals.phases == 1 else _phased
    arrival, rank = draw(arrivals, alphabetical, streams, jobs)
    return Trace(arrival, rank, draw_times("sizes", names, traffic.services, streams, rank))


def draw_times(
    purpose: str, names: Sequence[str], laws: Sequence[Distribution | None], streams: Streams, rank: Array
) -> Array:
    """A time for each job from the law of its class; an infinite one where the class has none."""
    counts = np.bincount(rank, minlength=len(names))
    pools = [
        law.sample(streams.named(purpose, name), count) if law else np.full(count, np.inf)
        for name, law, count in zip(names, laws, counts.tolist(), strict=True)
    ]
    return _deal(np.concatenate(pools), np.cumsum(counts) - counts, rank)


def _poisson(arrivals: Arrivals, alphabetical: Array, streams: Streams, jobs: int) -> tuple[Array, Array]:
    cumulative = np.cumsum(arrivals.rates[alphabetical])
    arrival = np.cumsum(streams.named("arrivals").exponential(1 / cumulative[-1], jobs))
    return arrival, _mark(streams.named("classes").random(jobs), cumulative / cumulative[-1], alphabetical)


class _Moves(NamedTuple):
    """The events of a phase process.

    Attributes
    ----------
    leaving : by phase, the total rate of its events.
    cumulative, targets : by phase and event, the cumulative chance and the next phase.
    labels : by phase and event, the class that arrives; -1 if none does.
    """

    leaving: Array
    cumulative: Array
    targets: Array
    labels: Array


def _phased(arrivals: Arrivals, alphabetical: Array, streams: Streams, jobs: int) -> tuple[Array, Array]:
    n = arrivals.phases
    changes = arrivals.stationary @ arrivals.changes.sum(1) / arrivals.rates.sum()
    if changes > MOST_CHANGES:
        raise InputError(
            f"the phase changes {changes:,.0f} times for each arrival, past the simulator's limit of "
            f"{MOST_CHANGES:,}. Phases this short average out: give each class its mean arrival_rate.",
            "method",
        )
    rates = np.hstack([arrivals.changes, *arrivals.marked[alphabetical]])
    order = np.argsort(-rates, axis=1, kind="stable")  # likely events first, for a short search
    totals = np.cumsum(np.take_along_axis(rates, order, axis=1), axis=1)
    labels = np.array([-1, *alphabetical])[order // n]
    moves = _Moves(totals[:, -1].copy(), totals / totals[:, -1:], order % n, labels)
    stream = streams.named("phases")
    arrival, rank = np.empty(jobs), np.empty(jobs, dtype=np.int64)
    count, phase, clock = 0, int(stream.choice(n, p=arrivals.stationary)), 0.0
    while count < jobs:
        waits, uniform = stream.standard_exponential(CHUNK), stream.random(CHUNK)
        added, phase, clock = _walk(moves, waits, uniform, phase, clock, arrival[count:], rank[count:])
        count += added
    return arrival, rank


@kernel
def _walk(
    moves: _Moves, waits: Array, uniform: Array, phase: int, clock: float, arrival: Array, rank: Array
) -> tuple[int, int, float]:
    """Run the phase process through one chunk of random numbers. Returns the jobs added, phase and clock."""
    leaving, cumulative, targets, labels = moves
    count = 0
    for event in range(len(waits)):
        if count == len(arrival):
            break
        clock += waits[event] / leaving[phase]
        move = 0
        while uniform[event] >= cumulative[phase, move]:
            move += 1
        if labels[phase, move] >= 0:
            arrival[count], rank[count] = clock, labels[phase, move]
            count += 1
        phase = targets[phase, move]
    return count, phase, clock


@kernel
def _mark(uniform: Array, cumulative: Array, labels: Array) -> Array:
    """The label of the interval of `cumulative` that each uniform number falls in."""
    marks = np.empty(len(uniform), np.int64)
    for job in range(len(uniform)):
        position = 0
        for k in range(len(cumulative) - 1):
            position += uniform[job] >= cumulative[k]
        marks[job] = labels[position]
    return marks


@kernel
def _deal(pool: Array, cursor: Array, rank: Array) -> Array:
    """Hand each job the next value of its class. `cursor` starts at each class's part of `pool`."""
    values = np.empty(len(rank))
    for job in range(len(rank)):
        values[job] = pool[cursor[rank[job]]]
        cursor[rank[job]] += 1
    return values

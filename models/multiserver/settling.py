"""How long a simulation of many servers takes to forget its start.

The work in the queue is a random walk. It settles by its drift, by crossing the room, or as waiting jobs give
up. Where the load is near or above the servers, they give up in sufficient numbers only once the wait has
grown to some w. With a timeout of 6,000 services and an overload of 1%, that takes 600,000 services on each
server. A run that is shorter sees no loss at all, and more throughput than the servers have.

So an overloaded run gets a head start: its servers are first held up for the w at which the load that is
still willing to wait just fills them. In order of arrival, every later job then fares as in the steady state.
Under priorities, the backlog that the higher classes have got meanwhile must be worked off first. The other
disciplines, and room by class, get no head start.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.disciplines import CLASSICAL
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.offered import Traffic

# In sizing the warm-up, a second moment counts as at most this many squared means: no run sees more.
MOST_VARIATION = 200
# A backlog that builds up within this many arrivals needs no head start: the usual warm-up covers it.
QUICK_BUILD_UP = 2000
# The most arrivals that a head start may add to the warm-up. A replication then takes some 300 MB.
LONGEST_DISTURBANCE = 1_000_000
# The waits that are tried for w, as multiples of the longest mean patience. They lie 1% apart.
WAITS = np.geomspace(1e-6, 1e2, 1850)


class Settling(NamedTuple):
    """How a run settles.

    Attributes
    ----------
    time : how long it takes, once any disturbance is over.
    head_start : how long its servers are first held up for.
    disturbed : the time for which that makes jobs wait longer than they would in the steady state.
    """

    time: float
    head_start: float = 0.0
    disturbed: float = 0.0


def settling(queue: MultiserverQueue, stable: Traffic, spare: float) -> Settling:
    """For the `stable` classes, of which those that never give up leave `spare` servers.

    The time is that for the work to find its level, the longest jobs to fill their servers, and the phases to
    mix.
    """
    rate, load, second = _sums(queue)[:, : len(stable.names)]
    variance, drift = second.sum() + stable.burst_variance(stable.mean_sizes), queue.servers - load.sum()
    longest_job = (second / load).max()
    ways = [Settling(_drifting_time(drift, variance))]
    if queue.room < math.inf:
        ways.append(Settling(_crossing_time((queue.room + 1) * longest_job, drift, variance)))
    if queue.byte_room < math.inf:
        ways.append(Settling(_crossing_time(queue.work_in(queue.byte_room) + longest_job, drift, variance)))
    if any(queue.patiences[: len(rate)]):
        ways.append(_by_giving_up(queue, len(rate), variance, spare))
    quickest = min(ways)
    return quickest._replace(time=float(quickest.time + longest_job + stable.mixing_time))


def settling_by_class(queue: MultiserverQueue, traffic: Traffic, stable: Array, spare: Array) -> Settling:
    """As `settling`, where classes have weights or room of their own, and so settle one by one.

    Parameters
    ----------
    traffic : all that is offered.
    stable : by class, whether it is.
    spare : for each stable class that loses no job, the servers by which its backlog would shrink.
    """
    _, load, second = _sums(queue)
    offered, times = queue.loads, []
    variance = second.sum() + traffic.burst_variance(queue.means)
    for rank in np.flatnonzero(stable).tolist():
        # A class feels its own variance in full, and the others' through its part of the servers.
        part, is_own = offered.backlog_parts[rank], np.arange(len(load)) == rank
        felt = second[rank] + traffic.burst_variance(queue.means * is_own) + part**2 * variance
        drift = max(-load[rank], part * (queue.servers - offered.needed[rank]))
        ways = [_drifting_time(spare[rank] if queue.binding[rank] else drift, felt)]
        if queue.bounded[rank]:
            places = min(queue.room, queue.rooms[rank].most_waiting) + 1
            in_bytes = queue.work_in(min(queue.byte_room, queue.class_byte_rooms[rank]))
            ways.append(_crossing_time(min(places * second[rank] / load[rank], in_bytes), drift, felt))
        if law := queue.patiences[rank]:
            wait = _wait_that_sheds(queue, range(rank, rank + 1), [law], -drift, felt)
            build_up = _crossing_time(load[rank] * wait, drift, felt) if wait else 0.0
            ways.append(max(_patience_time(law), build_up))
        times.append(min(ways))
    # Where the servers can do all that is offered, every queue is empty whenever the total work is gone.
    together = _drifting_time(queue.servers - load.sum(), variance)
    return Settling(float(min(max(times), together) + (second / load).max() + traffic.mixing_time))


def _sums(queue: MultiserverQueue) -> Array:
    """The rows of `Loads.sums`, with the second moments cut off."""
    rate, load, second = queue.loads.sums
    return np.array([rate, load, np.minimum(second, MOST_VARIATION * load**2 / rate)])


def _drifting_time(drift: float, variance: float) -> float:
    """For a random walk that drifts towards 0 to forget its start."""
    return variance / drift**2 if drift > 0 else math.inf


def _patience_time(law: Distribution) -> float:
    return min(law.second_moment / law.first_moment, MOST_VARIATION * law.first_moment)


def _crossing_time(work: float, drift: float, variance: float) -> float:
    """For a random walk to move that far, by chance or by its drift."""
    return min(work**2 / variance, work / abs(drift or 1e-300))


def _by_giving_up(queue: MultiserverQueue, classes: int, variance: float, spare: float) -> Settling:
    """For the first `classes` classes, of which some have a limited patience."""
    laws = [law for law in queue.patiences[:classes] if law]
    patience = max(map(_patience_time, laws))
    patient_backlog = variance / spare**2 if len(laws) < classes else 0.0
    if queue.discipline.newest_first:  # the backlog lies still, and is complete after one patience
        return Settling(patience + patient_backlog)
    # Under priorities the backlog falls on the first class that the servers cannot carry, and those below it.
    ranks = range(0 if queue.in_order else min(queue.loads.stable, classes - 1), classes)
    loads = queue.loads.sums[1, :classes]
    excess, queueing = float(loads.sum() - queue.servers), float(loads[ranks].sum())
    wait = _wait_that_sheds(queue, ranks, laws, excess, variance)
    if wait is None:
        return Settling(patience + patient_backlog)
    build_up = _crossing_time(queueing * wait, excess, variance)
    from_empty, arrivals = Settling(max(patience, build_up) + patient_backlog), float(queue.rates.sum())
    if excess <= 0 or arrivals * build_up < QUICK_BUILD_UP or queue.discipline not in CLASSICAL:
        return from_empty
    head_start = _fluid_wait(queue, ranks, excess, wait)
    left_by_higher = queueing - excess  # servers
    disturbed = 0.0 if queue.in_order else head_start * queue.servers / left_by_higher
    places = min(queue.room, queue.work_in(queue.byte_room) / queue.means.max())
    if places < 2 * arrivals * max(head_start, disturbed):  # the room may fill before anyone gives up
        return from_empty
    if arrivals * disturbed > LONGEST_DISTURBANCE or disturbed + variance / excess**2 > from_empty.time:
        return from_empty
    return Settling(variance / excess**2, head_start, disturbed)


def _wait_that_sheds(
    queue: MultiserverQueue, ranks: range, laws: list[Distribution], excess: float, variance: float
) -> float | None:
    """The wait at which these classes lose enough to stop their backlog growing; None if there is none."""
    waits, queueing = WAITS * max(law.first_moment for law in laws), queue.loads.sums[1, ranks].sum()
    # The loss must outweigh the excess, and also the chance movements of a backlog of that size.
    enough = _load_lost(queue, ranks, waits) >= max(excess, 0.0) + variance / (queueing * waits)
    return float(waits[enough.argmax()]) if enough.any() else None


def _load_lost(queue: MultiserverQueue, ranks: range, waits: Array) -> Array:
    """The erlangs that give up if every job of these classes would have to wait that long."""
    lost = np.zeros(len(waits))
    for rank in ranks:
        if law := queue.patiences[rank]:
            lost += queue.loads.sums[1, rank] * (1 - law.survival(waits))
    return lost


def _fluid_wait(queue: MultiserverQueue, ranks: range, excess: float, longest: float) -> float:
    """The least wait at which the `excess` load gives up. It does so by `longest`."""
    low, high = 0.0, longest
    for _ in range(50):
        middle = (low + high) / 2
        if _load_lost(queue, ranks, np.array([middle]))[0] >= excess:
            high = middle
        else:
            low = middle
    return high

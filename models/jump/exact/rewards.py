"""What each state contributes to the means of `means`. Solving and policy iteration both read it here.

Time is in mean service times. A state with room in the high buffer is open, and the last state of a level
is full. An arrival that joins the high buffer behind i jobs is never overtaken, so it waits for
max(i - c + 1, 0) departures, at the rate c. Little's law turns that into the jobs queued by arrival class.

Everything is linear in the probabilities, so a level is first reduced to a few sums.
"""

from __future__ import annotations

from typing import NamedTuple

from queuewright.models.numerics.compiling import inner

# The arrival rates (high, low) over the service rate, the servers, and whether the buffer is common.
Rates = tuple[float, float, int, bool]


class LevelSums(NamedTuple):
    """Over the states of one level, each weighted by its probability."""

    room: float  # of open states: 1
    length: float  # i
    ahead: float  # the departures that an arrival to the high buffer waits for
    jumped: float  # a
    jumped_ahead: float  # a times those departures
    stayed: float  # 1 - a
    full: float  # of the full state: 1
    low_waiting: float  # of all states: the low-buffer jobs out of service
    first: float  # of the state i = 0: 1


LEVEL_SUMS = len(LevelSums._fields)


@inner
def open_state(servers: int, i: int, jump: float, mass: float) -> tuple[float, ...]:
    """An open state's part in the first six `LevelSums`."""
    ahead = max(i - servers + 1, 0) * mass
    return mass, i * mass, ahead, jump * mass, jump * ahead, (1 - jump) * mass


@inner
def low_waiting(servers: int, i: int, j: int) -> int:
    return max(j - max(servers - i, 0), 0)


@inner
def level_means(rates: Rates, j: int, top: int, last: bool, sums: LevelSums) -> tuple[float, ...]:
    """Level j's part in each mean, in the order of `means`, and then its share that joins the low buffer.

    `top` is the level's largest i, and `last` says that no level lies above it.
    """
    high, low, servers, common = rates
    room, length, ahead, jumped, jumped_ahead, stayed, full, waiting, first = sums
    joined = stayed if common else (0.0 if last else stayed + full)
    return (
        room + full,  # ONE
        full,  # LOST_H
        full if common else (stayed + full if last else 0.0),  # LOST_L
        room,  # TAKEN_H
        jumped + joined,  # TAKEN_L
        high * ahead / servers,  # QUEUED_H
        waiting + low * jumped_ahead / servers,  # QUEUED_L
        length + top * full,  # LENGTH_H
        j * (room + full),  # LENGTH_L
        0.0 if j else first,  # IDLE
        jumped,  # JUMPED
        joined,
    )

"""What each state contributes to the means of `means`. Solving and policy iteration both read it here.

Time is in mean service times. A state with room in the high buffer is open, and the last state of a level
is full. An arrival that joins the high buffer behind i jobs is never overtaken, so it waits for
max(i - c + 1, 0) departures, at the rate c. Little's law turns that into the jobs queued by arrival class.

Everything is linear in the probabilities, so a level is first reduced to a few sums.
"""

from __future__ import annotations

from typing import NamedTuple

from queuewright.models.jump.exact.rates import Rates
from queuewright.models.numerics.compiling import inner


class LevelSums(NamedTuple):
    """Sums over the states i of one level, each term weighted by the state's probability."""

    open: float  # 1, over the open states
    length: float  # i, over the open states
    ahead: float  # the departures that an arrival to the high buffer waits for, over the open states
    jumped: float  # a, over the open states
    jumped_ahead: float  # a times those departures, over the open states
    stayed: float  # 1 - a, over the open states
    full: float  # 1, for the full state
    low_waiting: float  # the low-buffer jobs out of service, over all states
    first: float  # 1, for the state i = 0


LEVEL_SUMS = len(LevelSums._fields)


@inner
def open_state(servers: int, i: int, jump: float, mass: float) -> LevelSums:
    """The terms of an open state with the probability `mass`, in the sums over the open states."""
    ahead = max(i - servers + 1, 0) * mass
    return LevelSums(mass, i * mass, ahead, jump * mass, jump * ahead, (1 - jump) * mass, 0.0, 0.0, 0.0)


@inner
def low_waiting(servers: int, i: int, j: int) -> int:
    """The jobs in the low buffer that are out of service."""
    return max(j - max(servers - i, 0), 0)


@inner
def level_means(rates: Rates, j: int, top: int, last: bool, sums: LevelSums) -> tuple[float, ...]:
    """Level j's part in each mean, in the order of `means`, and then its share that joins the low buffer.

    `top` is the level's largest i, and `last` says that no level lies above it.
    """
    high, low, servers, common = rates
    open_mass, length, ahead, jumped, jumped_ahead, stayed, full, waiting, first = sums
    if common:
        joined, lost_low = stayed, full
    elif last:
        joined, lost_low = 0.0, stayed + full
    else:
        joined, lost_low = stayed + full, 0.0
    return (
        open_mass + full,  # ONE
        full,  # LOST_H
        lost_low,  # LOST_L
        open_mass,  # TAKEN_H
        jumped + joined,  # TAKEN_L
        high * ahead / servers,  # QUEUED_H
        waiting + low * jumped_ahead / servers,  # QUEUED_L
        length + top * full,  # LENGTH_H
        j * (open_mass + full),  # LENGTH_L
        0.0 if j else first,  # IDLE
        jumped,  # JUMPED
        joined,
    )

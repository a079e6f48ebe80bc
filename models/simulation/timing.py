"""How an event loop treats time: which stretches of it are measured, and which times count as equal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inline


class Timing(NamedTuple):
    """What a run tells its event loop about time.

    Attributes
    ----------
    windows : the stretches that time averages are taken over, in order, as rows of an opening and a closing.
    resolution : times that differ by no more than this are one instant. In a log, 0.1 + 0.2 is 0.3.
    """

    windows: Array
    resolution: float = 0.0

    @classmethod
    def between(cls, opened: float, closed: float, resolution: float = 0.0) -> Timing:
        return cls(np.array([[opened, closed]], float), resolution)


@inline
def overlap(windows: Array, first: int, since: float, until: float) -> tuple[float, int]:
    """The time from `since` to `until` that lies in the windows, of which those before `first` have closed.

    Also returns the same position for `until`, so that a loop over rising times never searches.
    """
    inside = 0.0
    while True:
        inside += max(0.0, min(until, windows[first, 1]) - max(since, windows[first, 0]))
        if until <= windows[first, 1] or first == len(windows) - 1:
            return inside, first
        first += 1


@inline
def time_after(now: float, length: float) -> tuple[float, float]:
    """now + length, and what rounding has cut from that sum.

    A server that goes from job to job adds the cut to the next length (Kahan). Otherwise the errors of a long
    busy period would add up, until the end of a job missed the arrival that it coincides with.
    """
    time = now + length
    return time, length - (time - now)

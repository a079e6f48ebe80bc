"""Distributions of counts, as arrays of the chances of 0, 1, 2 and so on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from queuewright.models.metrics import Metrics, Tail
from queuewright.models.numerics.arrays import Array

# A sum of chances that is this close to a percentile's share has reached it.
ROUNDING = 1e-11


def count_percentile(chances: Array, percent: float, error: float = ROUNDING) -> int:
    """The least count that is not exceeded with that chance; len(chances) if it lies beyond them."""
    return int(np.searchsorted(np.cumsum(chances), percent / 100 - error))


def thinned_percentile(chances: Array, share: float, percent: float) -> int | None:
    """The same for the items that are kept, if each is kept with the chance `share`.

    The chances may stop short of the largest counts. The result is None if those could change it.
    """
    from scipy.special import bdtr

    counts, wanted = np.flatnonzero(chances), percent / 100 - ROUNDING

    def not_above(kept: int) -> float:
        return float(chances[counts] @ bdtr(np.minimum(kept, counts), counts, min(share, 1.0)))

    low, high = 0, len(chances)
    while low < high:
        middle = (low + high) // 2
        if not_above(middle) >= wanted:
            high = middle
        else:
            low = middle + 1
    if low == len(chances):
        return None
    # The counts that are left out do most for a lower answer if they are all as small as they can be.
    left_out = max(0.0, 1 - chances.sum()) * bdtr(max(low - 1, 0), len(chances), min(share, 1.0))
    return None if low and left_out > ROUNDING and not_above(low - 1) + left_out >= wanted else low


def percentiles_of(
    names: Sequence[str], chances: Mapping[str, Sequence[Array]], tails: Sequence[Tail]
) -> Metrics:
    """The `tails` of a queue's lengths, from their chances by quantity and class."""
    return {
        tail.name: {
            name: float(count_percentile(own, tail.at))
            for name, own in zip(names, chances[tail.quantity], strict=True)
        }
        for tail in tails
    }

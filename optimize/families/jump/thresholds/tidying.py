"""Letting thresholds that make no difference follow their neighbours, so that a scheme has few ranges."""

from __future__ import annotations

import itertools

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.instructions import Instructions, Rank, rank_means
from queuewright.optimize.families.jump.layouts import Layout

# The share of the score that counts as no difference: after annealing, and where the best list is proved.
SEARCHED, COUNTED = 2e-7, 1e-10
# Stretches that are flattened as a whole, from the longest down, before single ranges are tried.
STRETCHES = 60


def tidy(layout: Layout, program: Instructions, start: Array, tries: int, share: float) -> tuple[Array, Rank]:
    """The list with as few ranges as `tries` solves find, and its rank. A monotone list stays so."""
    thresholds = start.copy()

    def rank_of(listed: Array) -> Rank:
        a = layout.chains[0].threshold_matrix(listed)
        return rank_means(program, [each.means(a) for each in layout.chains])

    rank = rank_of(thresholds)
    allowed = rank.broken, rank.score + share * abs(rank.score)

    def flattens(low: int, high: int, value: int) -> bool:
        nonlocal tries, rank
        if (tries := tries - 1) < 0:
            return False
        flat = thresholds.copy()
        flat[low:high] = value
        if (found := rank_of(flat))[:2] <= allowed:
            thresholds[:], rank = flat, found
        return found[:2] <= allowed

    stretches = [(0, len(thresholds))]
    for low, high in itertools.islice(stretches, min(STRETCHES, tries // 2)):
        part = thresholds[low:high]
        if np.ptp(part) and not flattens(low, high, np.sort(part)[len(part) // 2]) and high - low > 7:
            stretches += [(low, (low + high) // 2), ((low + high) // 2, high)]
    low = 0
    while low < len(thresholds) and tries > 0:
        high = low + int(np.argmax(np.r_[thresholds[low:] != thresholds[low], True]))
        beside = dict.fromkeys(thresholds[[k for k in (low - 1, high) if 0 <= k < len(thresholds)]].tolist())
        merged = next((value for value in beside if flattens(low, high, value)), None)
        # A range that has joined the next one is tried again as a whole, but one that joined the last is
        # done.
        low = low if merged is not None and (not low or merged != thresholds[low - 1]) else high
    return thresholds, rank

"""Letting thresholds that make no difference follow their neighbours, so that a scheme has few ranges."""

from __future__ import annotations

from collections import deque

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.families.jump.instructions import Instructions, Rank, rank_matrix
from queuewright.optimize.families.jump.layouts import Layout

# The share of the score that counts as no difference: after annealing, and where the best list is proved.
SEARCHED, COUNTED = 2e-7, 1e-10
# Stretches that are flattened as a whole, from the longest down, before single ranges are tried.
STRETCHES = 60
# A stretch of at most this many levels is left to the single ranges.
SHORT_STRETCH = 7


def tidy(
    layout: Layout,
    program: Instructions,
    start: Array,
    tries: int,
    share: float,
    checkpoint: Checkpoint,
) -> tuple[Array, Rank]:
    """The list with as few ranges as `tries` solves find, and its rank. A monotone list stays so.

    Its score may be worse than that of `start` by the `share`.
    """
    chain, thresholds = layout.chains[0], start.copy()
    first_rank = rank = rank_matrix(layout, program, chain.threshold_matrix(start), checkpoint)

    def flatten(low: int, high: int, value: int) -> bool:
        """Give the levels low to high - 1 this threshold, if that costs nothing. Returns whether it did."""
        nonlocal tries, rank
        if tries <= 0:
            return False
        tries -= 1
        flat = thresholds.copy()
        flat[low:high] = value
        found = rank_matrix(layout, program, chain.threshold_matrix(flat), checkpoint)
        if not found.is_about_as_good_as(first_rank, share):
            return False
        thresholds[:], rank = flat, found
        return True

    # First set whole stretches to their median. One that cannot be is halved, unless it is short.
    stretches = deque([(0, len(thresholds))])
    for _ in range(min(STRETCHES, tries // 2)):
        if not stretches:
            break
        low, high = stretches.popleft()
        part = thresholds[low:high]
        if (
            np.ptp(part)
            and not flatten(low, high, np.sort(part)[len(part) // 2])
            and len(part) > SHORT_STRETCH
        ):
            stretches += [(low, (low + high) // 2), ((low + high) // 2, high)]

    # Then let each range of equal thresholds join the range before it, or else the one after it.
    low = 0
    while low < len(thresholds) and tries > 0:
        high = low + 1
        while high < len(thresholds) and thresholds[high] == thresholds[low]:
            high += 1
        before = thresholds[low - 1] if low else None
        after = thresholds[high] if high < len(thresholds) else None
        if before is not None and flatten(low, high, before):
            low = high
        elif after is None or after == before or not flatten(low, high, after):
            low = high
        # Otherwise it has joined the next range, and the two are tried again as one.
    return thresholds, rank

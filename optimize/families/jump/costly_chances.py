"""Randomized thresholds where each design is dear: a pattern search from the best plain thresholds."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from queuewright.optimize.candidates import Candidate
from queuewright.optimize.families.jump.costly import CostlySearch
from queuewright.optimize.proofs import Proof
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# By the reach of the pattern search, how far a chance moves.
STEPS = {4: 0.4, 2: 0.15, 1: 0.04}
# The rows are cut into this many blocks that move together, in turn.
BLOCKS = (1, 2, 8)


class CostlyChances(CostlySearch):
    """Begins with the whole search for plain thresholds, so that it never ends worse than that."""

    def __init__(self, search: Search) -> None:
        super().__init__(search, "thresholds")
        self._moves_chances = False

    def _run(self) -> Proof:
        how = super()._run().how.replace("Every scheme", "Every list of plain thresholds")
        self._moves_chances = True
        self._search.begin("Giving each row its probabilities")
        self._refine()
        return self._search.proof(f"{how} A pattern search then moved the probabilities.")

    def _moves(self, start: Candidate, reach: int) -> Iterator[Point]:
        if not self._moves_chances:
            yield from super()._moves(start, reach)
            return
        thresholds = start.point["jump"]["thresholds"]
        rows = np.arange(len(thresholds))
        scheme = {"below": [1.0] * len(rows), "above": [0.0] * len(rows)} | start.point["jump"]
        blocks = dict.fromkeys(tuple(each) for count in BLOCKS for each in np.array_split(rows, count))
        for block, side, sign in itertools.product(blocks, ("below", "above"), (-1, 1)):
            moving = np.isin(rows, block)
            if side == "below":
                moving &= np.array(thresholds) >= 0  # the other rows have no state below their threshold
            chances = np.clip(scheme[side] + sign * STEPS[reach] * moving, 0, 1).round(6).tolist()
            if chances != scheme[side]:
                yield start.point | {"jump": scheme | {side: chances}}

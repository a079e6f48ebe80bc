"""Threshold lists to start a local search from: simple shapes, and those near a matrix."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from queuewright.models.jump.buffers import Buffers
from queuewright.models.jump.exact.chain import Chain
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.algorithms.columns import Mixture
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.space.params import Param

# Thresholds as shares of the high buffer: with the low queue empty, at a bend, nearly full and full.
SHAPE: dict[str, Param] = dict.fromkeys(
    ("empty", "bend_at", "bend", "nearly_full", "full"), Param("real", 0, 1)
)
# The matrices of a mixture, from the heaviest down, that each give a start.
MAIN_MATRICES = 4


def highest(chain: Buffers, monotone: bool = False) -> Array:
    """The largest useful threshold of each level. A monotone list may have to pass a common buffer's."""
    rows, columns = chain.matrix_shape
    return np.full(rows, columns - 1) if monotone else chain.room()[:rows] - 1


def count_schemes(chain: Buffers, monotone: bool) -> float:
    """The number of threshold lists, or infinity where it is far too large to count through."""
    rows, columns = chain.matrix_shape
    if min(rows, columns) > 30 or (rows > 100 and not monotone):
        return math.inf
    return float(math.comb(rows + columns, rows) if monotone else math.prod((highest(chain) + 2).tolist()))


def all_lists(chain: Buffers, monotone: bool) -> Iterator[list[int]]:
    rows, columns = chain.matrix_shape
    if monotone:
        return map(list, itertools.combinations_with_replacement(range(-1, columns), rows))
    return map(list, itertools.product(*(range(-1, top + 1) for top in highest(chain))))


def shaped(drawn: Mapping[str, Any], chain: Buffers, monotone: bool) -> list[int]:
    """The thresholds for a sampler's values of `SHAPE`."""
    rows, columns = chain.matrix_shape
    shares = np.interp(
        np.linspace(0, 1, rows - 1),
        [0, drawn["bend_at"], 1],
        [drawn[key] for key in ("empty", "bend", "nearly_full")],
    )
    thresholds = np.floor(np.r_[shares, drawn["full"]] * (columns + 0.999)).astype(int) - 1
    return np.minimum(np.sort(thresholds) if monotone else thresholds, highest(chain, monotone)).tolist()


def plain_starts(chain: Buffers) -> list[list[int]]:
    """Never, always, only when the low queue is full, and flat or rising lines between them."""
    rows, columns = chain.matrix_shape
    flats = sorted({-1, 0, 1, 3, columns // 4, columns // 2, columns - 1})
    starts = [[flat] * (rows - 1) + [last] for flat in flats for last in (flat, columns - 1)]
    for delay in (0, 0.5):
        starts.append(
            np.interp(np.linspace(0, 1, rows), [delay, 1], [-1, columns - 1]).round().astype(int).tolist()
        )
    return starts


def resized(thresholds: Sequence[int], chain: Buffers) -> Array:
    """The thresholds of another layout for this one. The ends are kept, and the middle stretched or cut."""
    return np.minimum(
        np.array(thresholds)[_stretch(len(thresholds), chain.matrix_shape[0])], highest(chain, True)
    )


def fitted(policy: Array, chain: Buffers) -> Array:
    """The matrix of another layout for this one, in the same way."""
    rows, columns = chain.matrix_shape
    old_rows, old_columns = Buffers((len(policy), policy.shape[1]), chain.common).matrix_shape
    return chain.pad(policy.take(_stretch(old_rows, rows), 0).take(_stretch(old_columns, columns), 1))


def _stretch(old: int, new: int) -> Array:
    """For each of `new` positions, the one of `old` positions that it copies."""
    kept, at = min(old, new), np.arange(new)
    return np.where(at >= new - (kept + 1) // 2, at + old - new, np.minimum(at, kept // 2))


def as_starts(starts: Sequence[Sequence[int]], chain: Buffers, monotone: bool) -> Array:
    """Distinct, valid threshold lists for this chain. A falling list gives its monotone envelopes."""
    rows = np.array([resized(each, chain) for each in starts])
    if monotone:
        from_top = np.minimum.accumulate(rows[:, ::-1], axis=1)[:, ::-1]
        rows = np.vstack([np.maximum.accumulate(rows, axis=1), from_top, np.sort(rows, axis=1)])
    return np.unique(np.minimum(rows, highest(chain, monotone)), axis=0).astype(np.int64)


def thresholds_near(chain: Chain, mixture: Mixture, checkpoint: Checkpoint) -> list[list[int]]:
    """For each main matrix of the mixture, the thresholds that agree with it on the most probability.

    The last list instead lets as many jobs jump at each level as the whole mixture does.
    """
    rows, columns = chain.matrix_shape
    starts = []
    mass, jumped = np.zeros((2, rows, columns))
    for weight, column in sorted(mixture.parts(), key=lambda part: -part[0])[:MAIN_MATRICES]:
        checkpoint.before(chain.cost)
        jumping, staying = (each[:rows, :columns] for each in chain.frequencies(column.policy.astype(float)))
        mass += weight * (jumping + staying + 1e-300)
        jumped += weight * jumping
        # By row and threshold. They are summed from either end, so that tiny probabilities still count.
        wrongly_on = np.cumsum(np.c_[np.zeros(rows), staying], axis=1)
        wrongly_off = np.cumsum(np.c_[jumping, np.zeros(rows)][:, ::-1], axis=1)[:, ::-1]
        starts.append((wrongly_on + wrongly_off).argmin(1) - 1)
    would_jump = np.cumsum(np.c_[np.zeros(rows), mass], axis=1)
    starts.append(np.abs(would_jump - jumped.sum(1)[:, None]).argmin(1) - 1)
    return [np.minimum(start, highest(chain)).tolist() for start in starts]

"""Simple rules: jump when n1 <= high_at_most and n2 >= low_at_least. Each is a monotone threshold list."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from queuewright.models.jump.buffers import Buffers
from queuewright.models.numerics.arrays import Array

Rule = dict[str, int]


def rule(high: int, low: int) -> Rule:
    """The rule as a study writes it. Every rule that never jumps is written the same way."""
    return {"high_at_most": int(high), "low_at_least": int(low) if high >= 0 else 0}


def all_rules(buffers: Buffers) -> Iterator[Rule]:
    """Every rule that differs from the others."""
    yield rule(-1, 0)
    for low, places in enumerate(buffers.room()[: buffers.matrix_shape[0]].tolist()):
        yield from (rule(high, low) for high in range(places))


def count_rules(buffers: Buffers) -> int:
    return 1 + int(buffers.room()[: buffers.matrix_shape[0]].sum())


def rule_grid(buffers: Buffers, stride: int, around: Array | None = None) -> Array:
    """As threshold lists: every `stride`-th rule, or those within three strides of the one `around`.

    Neighbours in the result differ in few levels, and the first is the rule of never jumping.
    """
    rows, columns = buffers.matrix_shape
    if around is None:
        highs, lows = np.r_[0:columns:stride, columns - 1], np.r_[0:rows:stride, rows - 1]
    else:
        centre, offsets = rule_near(around), stride * np.arange(-3, 4)
        highs, lows = centre["high_at_most"] + offsets, centre["low_at_least"] + offsets
    highs, lows = np.unique(highs.clip(0, columns - 1)), np.unique(lows.clip(0, rows - 1))
    high, low = np.meshgrid(highs, lows[::-1], indexing="ij")
    useful = high < buffers.room()[low]
    lists = np.where(np.arange(rows) >= low[useful][:, None], high[useful][:, None], -1)
    return np.vstack([np.full(rows, -1), lists]).astype(np.int64)


def rule_near(thresholds: Array) -> Rule:
    """The rule that these thresholds spell, if they spell one."""
    return rule(thresholds.max(), int((thresholds >= 0).argmax()))


def rule_at_shares(high_share: float, low_share: float, buffers: Buffers) -> Rule:
    """The rule whose two numbers are these shares of their buffers."""
    """The rule for a sampler's values of `RULE`."""
    low = int(low_share * (buffers.matrix_shape[0] - 0.001))
    return rule(int(high_share * (buffers.room()[low] + 0.999)) - 1, low)


def rule_neighbours(start: Rule, buffers: Buffers, reach: int) -> Iterator[Rule]:
    for across, along in itertools.product((-reach, 0, reach), repeat=2):
        low = int(np.clip(start["low_at_least"] + along, 0, buffers.matrix_shape[0] - 1))
        yield rule(np.clip(start["high_at_most"] + across, -1, buffers.room()[low] - 1), low)

"""How one list of thresholds leads to the next: by a random move, or by counting."""

from __future__ import annotations

import math

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inner

# A step of annealing takes a row of uniform numbers. KIND chooses the kind of move. Each of its one or two
# changes then has three, from CHANGES on: for its level, its manner and its size. A block is one change, and
# takes its length and its direction from the numbers of the second.
KIND, CHANGES, BLOCK_LENGTH, BLOCK_DIRECTION, NEIGHBOUR, ACCEPTANCE = 0, 1, 4, 5, 7, 8
UNIFORMS = 9
# The shares of the moves that change two levels, so that a limit can stay met, and that change a block.
PAIRS, BLOCKS = 0.35, 0.2
# Cumulative shares of the changes: by 1, by a log-uniform amount, and to near an extreme. The rest copy the
# threshold of the next level.
BY_ONE, BY_ANY, TO_EXTREME = 0.55, 0.75, 0.88


@inner
def propose(t: Array, tops: Array, monotone: bool, picks: Array, uniforms: Array, step: int) -> None:
    """Change `t` in place by the random move in row `step` of `uniforms`.

    `tops` holds the largest threshold of each level, and `picks` each level as often as it should be chosen.
    """
    levels, kind = len(t), uniforms[step, KIND]
    first_level = picks[int(uniforms[step, CHANGES] * len(picks))]
    for change in range(2 if kind < PAIRS else 1):
        at = CHANGES + 3 * change
        start = picks[int(uniforms[step, at] * len(picks))]
        manner, size = uniforms[step, at + 1], uniforms[step, at + 2]
        if change and uniforms[step, NEIGHBOUR] < 0.5:  # half of the pairs are neighbours
            start = min(levels - 1, max(0, first_level + (1 if uniforms[step, NEIGHBOUR] < 0.25 else -1)))
        end = start
        if kind > 1 - BLOCKS:
            reach = int(math.exp(uniforms[step, BLOCK_LENGTH] * math.log(levels + 1)))
            if uniforms[step, BLOCK_DIRECTION] < 0.5:
                end = min(levels - 1, start + reach)
            else:
                start = max(0, start - reach)
        amount = 1 if manner < BY_ONE else int(math.exp(size * math.log(tops[start] + 2.0)) + 0.5)
        rising = int(manner * 4096) % 2 == 1  # a late bit of the number, which is as good as a new one
        beside = t[min(levels - 1, end + 1) if rising else max(0, start - 1)]
        for k in range(start, end + 1):
            if manner < BY_ANY:
                value = t[k] + amount if rising else t[k] - amount
            elif manner < TO_EXTREME:
                value = amount - 2 if rising else tops[k] + 1 - amount
            else:
                value = beside
            t[k] = min(tops[k], max(-1, value))
        if monotone:
            for k in range(start + 1, levels):
                t[k] = max(t[k], t[k - 1])
            for k in range(start - 1, -1, -1):
                t[k] = min(t[k], t[k + 1])


@inner
def count_on(t: Array, tops: Array, monotone: bool) -> None:
    """Change `t` to the next list in order, with the last level running fastest. The last list stays."""
    for j in range(len(t) - 1, -1, -1):
        if t[j] < tops[j]:
            t[j] += 1
            for k in range(j + 1, len(t)):
                t[k] = t[j] if monotone else -1
            return

"""A chain laid out for the level solver: its levels, its moves, and where each rate goes in the factors.

A state is a queue state q with one of P arrival phases, and has the number q P + phase. Each level is entered
from above, and left downwards, only through its first e states. The largest e is E. Apart from the moves to
those states, a level is a band of half-width w.

The factors are one flat array. It begins with a row of E + 2 w + 2 numbers for each state:

    the rate of stopping | the rates to the level's first E states | the band, centred on the state itself

After the rows come E by E exits for each level: the rates from its first states to those of the level below.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from queuewright.models.jump.exact.queue_states import HIGH, HIGH_FULL, JUMP, N1, N2, QueueStates
from queuewright.models.numerics.arrays import Array

# A move between two queue states, as in `QueueMoves`.
MOVE = np.dtype([("source", np.int64), ("target", np.int64), ("kind", np.int64), ("weight", float)], True)
# A move whose rate is added to the factors. From the phase i to the phase j, it goes to place + i stride + j.
PLACED_MOVE = np.dtype(
    [("source", np.int64), ("place", np.int64), ("stride", np.int64), ("kind", np.int64), ("weight", float)],
    True,
)


class LevelSizes(NamedTuple):
    """P, w and E."""

    phases: int
    band: int
    most_entries: int


# The commonest case: two phases and one server with preemption.
USUAL_SIZES = LevelSizes(2, 2, 2)


class LevelGraph(NamedTuple):
    """A chain's structure, whatever its arrival rates.

    Attributes
    ----------
    sizes : None stands for `USUAL_SIZES`. Kernels are then compiled for just those, with unrolled loops.
    first : the first state of each level, and then the number of states.
    entries : the e of each level.
    facts : by queue state, as in `QueueStates`.
    cell : by queue state, its place in the flat jump matrix.
    within, within_edges : the `PLACED_MOVE`s that do not go up a level, and where each level's begin.
    upward, upward_edges : the `MOVE`s up a level, and where each level's begin.
    choices : the `MOVE`s that a low arrival makes where it can either jump or stay.
    """

    sizes: LevelSizes | None
    first: Array
    entries: Array
    facts: Array
    cell: Array
    within: Array
    within_edges: Array
    upward: Array
    upward_edges: Array
    choices: Array


class LevelFactors(NamedTuple):
    """The arrays of one solve.

    Attributes
    ----------
    factors : as above. Once a state is eliminated, its rates to earlier states are divided by their sum.
    pivots : by state, 1 over that sum.
    a, p : by state, the chance to jump and the probability.
    """

    factors: Array
    pivots: Array
    a: Array
    p: Array


def empty_factors(graph: LevelGraph) -> LevelFactors:
    states = int(graph.first[-1])
    _, band, most_entries = graph.sizes or USUAL_SIZES
    length = states * (most_entries + 2 * band + 2) + len(graph.entries) * most_entries**2
    return LevelFactors(np.empty(length), np.empty(states), np.empty(states), np.empty(states))


def level_graph(states: QueueStates, width: int, phases: int, diagonal: bool) -> LevelGraph:
    """`width` is that of the jump matrix. `diagonal` says that no arrival changes the phase."""
    facts = states.facts
    # Number the levels without gaps. Until the end, `first` and `entries` count queue states.
    level = np.cumsum(np.diff(states.level, prepend=states.level[0]) > 0)
    first = np.searchsorted(level, np.arange(level[-1] + 2))
    entries = np.bincount(level, states.is_entry).astype(np.int64)
    order = np.argsort(states.moves.source, kind="stable")
    source, target, kind, weight = (each[order] for each in states.moves)
    source_level = level[source]
    rise: Array = level[target] - source_level
    column = target - first[level[target]]

    banded = (rise == 0) & (column >= entries[source_level])
    reach = np.abs(target - source) * phases
    if not diagonal:
        reach[kind >= HIGH] += phases - 1
    band = int(max(phases - 1, reach[banded].max(initial=1)))
    most_entries = int(entries.max()) * phases
    row_length = most_entries + 2 * band + 2

    in_row = np.where(banded, most_entries + 1 + band + (target - source) * phases, 1 + column * phases)
    exit_row = source_level * most_entries + (source - first[source_level]) * phases
    in_exits = len(level) * phases * row_length + exit_row * most_entries + column * phases
    columns = {
        "source": source,
        "target": target,
        "kind": kind,
        "weight": weight,
        "place": np.where(rise < 0, in_exits, source * phases * row_length + in_row),
        # The band is centred on its own state, so in the next row the same target lies one place earlier.
        "stride": np.where(rise < 0, most_entries, np.where(banded, row_length - 1, row_length)),
    }

    def moves_where(chosen: Array, dtype: np.dtype) -> Array:
        moves = np.empty(np.count_nonzero(chosen), dtype)
        for name in dtype.names or ():
            moves[name] = columns[name][chosen]
        return moves

    within, upward = moves_where(rise <= 0, PLACED_MOVE), moves_where(rise > 0, MOVE)
    sizes = LevelSizes(phases, band, most_entries)
    return LevelGraph(
        sizes=None if sizes == USUAL_SIZES else sizes,
        first=first * phases,
        entries=entries * phases,
        facts=facts,
        cell=(facts[:, N2] * width + facts[:, N1]).astype(np.int64),
        within=within,
        within_edges=np.searchsorted(within["source"], first),
        upward=upward,
        upward_edges=np.searchsorted(upward["source"], first),
        choices=moves_where((kind >= JUMP) & (facts[source, HIGH_FULL] == 0), MOVE),
    )

"""Ruling out every other design with two buffers, by exact values.

A row holds the designs with one size of the high class's buffer. Those whose price alone is no better than
the best design's need no evaluation. The others are all evaluated, unless the following trend applies.

Take one server, plain priority without preemption, and Poisson arrivals. A cycle runs from one empty system
to the next. It consists of an idle time, perhaps a busy period of the high class, and M blocks, each of which
is a low service with the high services that follow it. What happens to the high class in a block, and how
long the block lasts, does not depend on the low buffer. Only M does: on the same blocks, a larger low buffer
never holds fewer jobs, so M never falls. By Wald's identity each metric of the high class, the idle share,
the utilization and the low class's throughput are ratios (a + b E[M]) / (c + d E[M]) of numbers that are
fixed along a row. So each of them is monotone along the row, and lies between its values at the two ends of
any stretch. The low class's throughput is E[M] / (c + d E[M]), which rises, so its loss falls.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from queuewright.models.base import Model
from queuewright.models.metrics import parse_tail
from queuewright.optimize.algorithms.generic import CHUNK, ENUMERABLE, enumerable
from queuewright.optimize.buffers.rooms import Rooms, Sizes
from queuewright.optimize.candidates import ROUNDING, Candidate, known_range, reader
from queuewright.optimize.goals.expressions import Node, interval
from queuewright.optimize.search import Search

# The work that a proof may take, in the operations of a chain: some twenty seconds.
MOST_OPERATIONS = 1e11
# Each design costs this much besides, and that is all that is known of the cost of other chains.
OVERHEAD = MOST_OPERATIONS / ENUMERABLE
# The metrics of the low class that fall along a row, and that rise.
FALLING, RISING = ("loss", "blocked"), ("throughput",)


class Stretch(NamedTuple):
    """The designs of the row `high` with the totals at the positions `first` to `last`."""

    high: int
    first: int
    last: int

    def halves(self) -> tuple[Stretch, Stretch]:
        middle = (self.first + self.last) // 2
        return self._replace(last=middle), self._replace(first=middle + 1)


def has_trend(model: Model) -> bool:
    queue = model.two_class_queue()
    return queue is not None and queue.traffic.arrivals.is_poisson and not model.absent


def is_monotone(model: Model, metric: str, name: str | None) -> bool:
    """Whether the trend covers a metric, for a model that `has_trend`."""
    if name is None:
        return metric in ("idle", "utilization")
    return not parse_tail(metric) and (name == model.names[0] or metric in (*FALLING, *RISING))


class Prover:
    """For the two buffers of one setting, and one objective."""

    def __init__(self, search: Search, rooms: Rooms) -> None:
        self._search, self._problem, self._rooms = search, search.problem, rooms
        self._sample = rooms.model(rooms.allowed((rooms.least, rooms.least), (1, 1)))
        self._high_first = rooms.classes[0][0] == self._sample.names[0]
        self._trend = all(map(has_trend, self._problem.under_scenarios(self._sample)))
        self._model = functools.cache(rooms.model)
        self._judged: dict[Sizes, Candidate] = {}
        self._operations_left = math.inf if enumerable(self._problem) else MOST_OPERATIONS
        self._best = min((each.scores[0] for each in search.seen() if each.feasible), default=math.inf)

    def run(self) -> bool:
        """Returns whether every design was evaluated or ruled out. It gives up if that takes too long."""
        totals, least = self._rooms.totals, self._rooms.least
        rows = range(least, totals[-1] - least + 1)
        whole = (Stretch(high, bisect.bisect_left(totals, high + least), len(totals) - 1) for high in rows)
        stretches: list[Stretch] = []
        for row in whole:
            stretches += self._cheaper_part(row)
            if len(stretches) > ENUMERABLE:
                return False
        if not self._trend:
            if sum(each.last - each.first + 1 for each in stretches) > ENUMERABLE:
                return False
            return self._evaluate(
                [self._sizes(each, at) for each in stretches for at in range(each.first, each.last + 1)]
            )
        while stretches:
            # The low class's loss at the largest size rules out most stretches, so that end comes first.
            for end in ("last", "first"):
                if not self._evaluate([self._sizes(each, getattr(each, end)) for each in stretches]):
                    return False
                stretches = [each for each in stretches if self._is_open(each)]
            halves = (half for each in stretches if each.last - each.first > 1 for half in each.halves())
            stretches = [each for each in halves if self._is_open(each)]
        return True

    def _sizes(self, stretch: Stretch, position: int) -> Sizes:
        high, low = stretch.high, self._rooms.totals[position] - stretch.high
        return (high, low) if self._high_first else (low, high)

    def _cheaper_part(self, row: Stretch) -> Iterator[Stretch]:
        """The row without its largest designs, as far as their price rules them out; nothing if all are."""
        if self._is_open(row):
            positions = range(row.first, row.last + 1)
            kept = bisect.bisect_left(
                positions, True, key=lambda at: not self._is_open(row._replace(first=at))
            )
            yield row._replace(last=row.first + kept - 1)

    def _evaluate(self, designs: Sequence[Sizes]) -> bool:
        """Returns False, and evaluates none, if they are beyond the work that is left."""
        fresh = [each for each in designs if each not in self._judged]
        for sizes in fresh:
            queue = self._model(sizes).two_class_queue()
            self._operations_left -= (OVERHEAD + (queue.operations if queue else 0)) * len(
                self._problem.shares
            )
        if self._operations_left < 0:
            return False
        for start in range(0, len(fresh), CHUNK):
            chunk = fresh[start : start + CHUNK]
            self._judged |= zip(chunk, self._search.evaluate(map(self._rooms.point, chunk)), strict=True)
        self._best = min([self._best, *(each.scores[0] for each in self._judged.values() if each.feasible)])
        return True

    def _is_open(self, stretch: Stretch) -> bool:
        """Whether, by what is known so far, one of its designs might meet the limits and beat the best."""
        problem, ends = (
            self._problem,
            (self._sizes(stretch, stretch.first), self._sizes(stretch, stretch.last)),
        )

        def least(node: Node, scenario: int) -> float:
            return float(interval(node, functools.partial(self._range, ends, scenario))[0])

        scenarios = range(len(problem.shares))
        if problem.aggregate([least(problem.objectives[0].score, k) for k in scenarios]) >= self._best:
            return False
        return not any(least(limit.excess, k) > 0 for limit in problem.limits for k in scenarios)

    def _range(self, ends: tuple[Sizes, Sizes], scenario: int, leaf: Node) -> tuple[float, float]:
        """Where a leaf of a goal lies, along the stretch between two designs."""
        if leaf.op == "design":
            values = [self._model(each).design_values()[leaf.value] for each in ends]
            return min(values), max(values)
        low, high = known_range(self._sample)(leaf)
        if not self._trend or not is_monotone(self._sample, *leaf.value):
            return low, high
        at_first, at_last = (self._value(each, scenario, leaf) for each in ends)
        metric, name = leaf.value
        if not math.isnan(at_first + at_last):
            low, high = sorted((at_first, at_last))
        elif not math.isnan(at_last) and name == self._sample.names[1]:
            low, high = (at_last, high) if metric in FALLING else (low, at_last)
        return low * (1 - ROUNDING), high * (1 + ROUNDING)

    def _value(self, sizes: Sizes, scenario: int, leaf: Node) -> float:
        """NaN for a design that has not been evaluated, or has no such value."""
        found = self._judged.get(sizes)
        if found is None or found.key in self._search.trials.failures:
            return math.nan
        return reader(found.model, found.evaluations[scenario].metrics)(leaf)

"""The Markov chain of exponential classes, with or without a tagged job.

A state counts the jobs in each slot: a run of neighbouring classes that behave alike. With preemption these
are all jobs, and the first c are in service. Without, they are the waiting jobs, and further counts give
those in service by rate. With no priorities there is one slot, and a job draws its rate when it starts.

A tagged job splits the slots into those ahead of it and those behind.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.multiserver.exact.states import Move, States, counts_up_to, rows_by_sum
from queuewright.models.numerics.arrays import Array

# Some seconds and 500 MB.
MOST_STATES = 600_000
# With more states than this in one level, iterating is quicker than a sparse LU.
WIDE_LEVEL = 700


class Slot(NamedTuple):
    """A class, or a run of them.

    Attributes
    ----------
    arrivals, abandonment : their rates.
    most : the count at which the chain is cut.
    mix : the chance of each of the chain's service rates.
    """

    arrivals: float
    most: float
    abandonment: float
    mix: tuple[float, ...]


def merged(*groups: Sequence[Slot]) -> tuple[tuple[Slot, ...], list[int]]:
    """The slots that the runs within each group form, and the one that each given slot has joined."""
    slots: list[Slot] = []
    joined: list[int] = []
    for group in groups:
        for kind, members in itertools.groupby(group, lambda slot: (slot.abandonment, slot.mix)):
            run = list(members)
            joined += [len(slots)] * len(run)
            slots.append(Slot(sum(each.arrivals for each in run), sum(each.most for each in run), *kind))
    return tuple(slots), joined


@dataclass(frozen=True)
class SlotChain:
    """`tag` is the number of slots ahead of the tagged job, if there is one. It takes one of the `places`."""

    servers: int
    places: int
    preemptive: bool
    services: tuple[float, ...]
    slots: tuple[Slot, ...]
    tag: int | None = None

    @property
    def _others(self) -> int:
        """The places for jobs other than the tagged one."""
        return self.places if self.tag is None else self.places - 1

    @property
    def first_slot(self) -> int:
        """The column of the first slot."""
        return 0 if self.preemptive else len(self.services)

    def size(self) -> tuple[float, float]:
        """The states, and those of the fullest level."""
        c, kinds, limits = self.servers, len(self.services), [slot.most for slot in self.slots]
        busy = np.ones(1) if self.preemptive else rows_by_sum(c, [c] * kinds)
        levels = busy[-1] * rows_by_sum(self._others - (0 if self.preemptive else c), limits)
        return float(busy[:-1].sum() + levels.sum()), float(levels.max())

    @property
    def wide(self) -> bool:
        return self.size()[1] > WIDE_LEVEL

    def states(self) -> States:
        if not self.size()[0] <= MOST_STATES:
            raise TooCostly(
                f"exact would need a chain of {self.size()[0]:,.0f} states or more for these classes. Use "
                "simulation.",
                "method",
            )
        c, limits = self.servers, [slot.most for slot in self.slots]
        any_service = [c] * len(self.services)
        if self.preemptive:
            return States(counts_up_to(self._others, limits))
        busy = counts_up_to(c, any_service[1:])
        busy, lines = np.c_[busy, c - busy.sum(1)], counts_up_to(self._others - c, limits)
        rows = np.c_[np.repeat(busy, len(lines), axis=0), np.tile(lines, (len(busy), 1))]
        if self.tag is None:
            rows = np.r_[np.pad(counts_up_to(c - 1, any_service), ((0, 0), (0, len(limits)))), rows]
        return States(rows)

    def moves(self, rows: Array) -> Iterator[Move]:
        return self._preemptive_moves(rows) if self.preemptive else self._other_moves(rows)

    def _preemptive_moves(self, rows: Array) -> Iterator[Move]:
        has_room, before = rows.sum(1) < self._others, np.cumsum(rows, axis=1) - rows
        for k, (slot, one) in enumerate(zip(self.slots, np.eye(len(self.slots), dtype=int), strict=True)):
            behind_tag = self.tag is not None and k >= self.tag
            serving = np.clip(self.servers - before[:, k] - behind_tag, 0, rows[:, k])
            yield slot.arrivals * (has_room & (rows[:, k] < slot.most)), one
            yield serving * np.dot(slot.mix, self.services) + (rows[:, k] - serving) * slot.abandonment, -one

    def _other_moves(self, rows: Array) -> Iterator[Move]:
        """A completion that finds none waiting ahead of the tagged job starts it, and is no move here."""
        kinds, unit = len(self.services), np.eye(rows.shape[1], dtype=int)
        free, has_room = rows[:, :kinds].sum(1) < self.servers, rows.sum(1) < self._others
        completions = rows[:, :kinds] * self.services
        none_yet = np.ones(len(rows), bool)  # the states in which no slot before this one has a job waiting
        for k, slot in enumerate(self.slots):
            column = kinds + k
            yield slot.arrivals * (has_room & ~free & (rows[:, column] < slot.most)), unit[column]
            yield rows[:, column] * slot.abandonment, -unit[column]
            heads = none_yet & (rows[:, column] > 0) & (self.tag is None or k < self.tag)
            none_yet = none_yet & (rows[:, column] == 0)
            for new in np.flatnonzero(slot.mix):
                yield slot.arrivals * slot.mix[new] * free, unit[new]
                for done in range(kinds):
                    yield completions[:, done] * slot.mix[new] * heads, unit[new] - unit[done] - unit[column]
        if self.tag is None:
            for done in range(kinds):
                yield completions[:, done] * none_yet, -unit[done]

"""The full chain, for exponential service and patience that differ by class, or priorities with limited room.

Each class's metrics come from the chain of one tagged job, started from the steady state. Room that is
unlimited, or too large to list, is cut in all and for each slot. The cuts grow until the mass at them is
negligible.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammainc

from queuewright.models.multiserver.exact.birth_death import solve_without_room
from queuewright.models.multiserver.exact.slots import Slot, SlotChain, merged
from queuewright.models.multiserver.exact.states import stationary
from queuewright.models.multiserver.exact.tagged import TaggedWait
from queuewright.models.multiserver.exact.waits import Solution
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array

# The mass at a cut, as a share of the time with all servers busy. It leaves means good to about 1e-9.
CUT_MASS = 1e-11
# Waiting places at the first attempt: enough to see how fast the line's law falls.
FIRST_ROOM = 8
# Limited room is not cut if its chain has at most this many states, so that tiny losses keep their digits.
UNCUT_STATES = 60_000
# A chain this small is solved whole in a moment. A larger one is not built for waiting rarer than RARE.
FEW_STATES, RARE = 2000, 1e-15


class SteadyState(NamedTuple):
    chain: SlotChain
    rows: Array
    shares: Array

    @classmethod
    def of(cls, chain: SlotChain) -> SteadyState:
        states = chain.states()
        return cls(chain, states.rows, stationary(states.matrix(chain.moves(states.rows)), chain.wide))

    @property
    def levels(self) -> Array:
        """The distribution of the number of jobs."""
        return np.bincount(self.rows.sum(1), self.shares)


def solve_by_class(queue: MultiserverQueue) -> Solution:
    """The solution of a queue that has some waiting room."""
    services, classes = _slots(queue)
    preemptive, c = queue.preemptive and not queue.in_order, queue.servers
    chain = SlotChain(c, int(min(queue.capacity, c + FIRST_ROOM)), preemptive, services, merged(classes)[0])
    if gammainc(c, queue.load) < RARE and chain.size()[0] > FEW_STATES:
        note = f"Waiting is rarer than {RARE:g}, so it is shown as 0."
        return solve_without_room(queue)._replace(blocked=0.0, admitted=1.0, notes=(note,))
    # The room is left uncut if even the chain with the most slots is small enough.
    layouts = [_found_slots(queue, classes, rank)[0] for rank in range(len(classes))]
    layouts += [_tagged_slots(queue, classes, rank, fills=True)[0] for rank in range(len(classes))]
    uncut = replace(chain, places=int(min(queue.capacity, c + UNCUT_STATES)), slots=max(layouts, key=len))
    if uncut.places == queue.capacity and uncut.size()[0] <= UNCUT_STATES:
        chain = uncut
    else:
        # With preemption, a slot also counts its jobs in service.
        classes = [each._replace(most=FIRST_ROOM + c if preemptive else FIRST_ROOM) for each in classes]
    solved, waits = functools.cache(SteadyState.of), []
    for rank in range(len(classes)):
        steady, classes = _cut_where_negligible(queue, chain, classes, rank, solved)
        waits.append(_tagged_wait(queue, steady, classes, rank))
        chain = steady.chain
    if queue.in_order:  # one slot stood for all classes
        waits *= len(queue.names)
    levels = steady.levels
    reaches_capacity = len(levels) > queue.capacity
    blocked, admitted = (levels[-1], levels[:-1].sum()) if reaches_capacity else (0.0, 1.0)
    notes: tuple[str, ...] = ()
    if queue.room < math.inf and classes[0].most < math.inf and blocked < 1e3 * CUT_MASS:
        notes = (f"Blocking is rarer than {1e3 * CUT_MASS:g}, and is not resolved further.",)
    return Solution(blocked, admitted, levels[0], [each.means for each in waits], waits, notes)


def _slots(queue: MultiserverQueue) -> tuple[tuple[float, ...], list[Slot]]:
    """The different service rates, and a slot for each class; with no priorities, one for all."""
    services, kind = np.unique(1 / queue.means, return_inverse=True)
    rates, mixes = queue.rates, np.eye(len(services))[kind]
    if queue.in_order:
        rates, mixes = rates.sum(keepdims=True), (rates @ mixes)[None] / rates.sum()
    columns = zip(rates.tolist(), queue.abandonment_rates.tolist(), mixes.tolist(), strict=False)
    return tuple(services.tolist()), [Slot(rate, math.inf, theta, tuple(mix)) for rate, theta, mix in columns]


def _found_slots(
    queue: MultiserverQueue, classes: Sequence[Slot], rank: int
) -> tuple[tuple[Slot, ...], list[int]]:
    """As `merged`, with the classes that an arrival finds ahead kept apart from those behind."""
    ahead = rank if queue.discipline.newest_first else rank + 1
    return merged(classes[:ahead], classes[ahead:])


def _cut_where_negligible(
    queue: MultiserverQueue,
    chain: SlotChain,
    classes: list[Slot],
    rank: int,
    solved: Callable[[SlotChain], SteadyState],
) -> tuple[SteadyState, list[Slot]]:
    """The steady state that an arrival of one class finds, and the classes with the cuts that it needed."""
    while True:
        slots, joined = _found_slots(queue, classes, rank)
        chain = replace(chain, slots=slots)
        steady = solved(chain)
        levels = steady.levels
        allowed = CUT_MASS * levels[queue.servers :].sum()
        impatient = [slot.abandonment > 0 for slot in slots]
        more = [
            _shortfall(np.bincount(counts, steady.shares), slot.most, allowed, gives_up)
            for slot, counts, gives_up in zip(
                slots, steady.rows.T[chain.first_slot :], impatient, strict=True
            )
        ]
        places = int(
            min(queue.capacity, chain.places + _shortfall(levels, chain.places, allowed, all(impatient)))
        )
        if places == chain.places and not any(more):
            return steady, classes
        chain = replace(chain, places=places)
        classes = [
            each._replace(most=each.most + math.ceil(more[k] / joined.count(k)))
            for each, k in zip(classes, joined, strict=True)
        ]


def _shortfall(law: Array, cut: float, allowed: float, impatient: bool) -> int:
    """How much further a count must run, if its `law` goes on falling as it does at the `cut`.

    With patience it falls ever faster, so the steps are kept shorter.
    """
    if len(law) <= cut or law[-1] <= allowed:
        return 0
    fall = math.log(max(law[-3], 1e-300) / law[-1]) / 2
    if fall <= 0:
        return len(law)
    needed = math.log(law[-1] / allowed) / fall
    return math.ceil(min(needed + 1, np.count_nonzero(law > allowed) * (0.5 if impatient else 3) + 2))


def _tagged_slots(
    queue: MultiserverQueue, classes: Sequence[Slot], rank: int, fills: bool
) -> tuple[tuple[Slot, ...], list[int]]:
    """As `merged`. The tagged job's own class stands on both sides of it, and arrives on one.

    Those behind matter only where the room `fills`, so that they keep overtaking jobs out.
    """
    own, lifo = classes[rank], queue.discipline.newest_first
    settled = own._replace(arrivals=0.0)
    ahead = [*classes[:rank], own if lifo else settled]
    behind = [settled if lifo else own, *classes[rank + 1 :]]
    if not fills or not any(slot.arrivals for slot in ahead):
        return merged(ahead)
    # Without preemption none of them starts, so their service plays no part.
    return merged(ahead, behind if queue.preemptive else [each._replace(mix=own.mix) for each in behind])


def _tagged_wait(
    queue: MultiserverQueue, steady: SteadyState, classes: Sequence[Slot], rank: int
) -> TaggedWait:
    own, lifo, chain = classes[rank], queue.discipline.newest_first, steady.chain
    slots, joined = _tagged_slots(queue, classes, rank, chain.places == queue.capacity)
    first = chain.first_slot
    tagged = replace(chain, slots=slots, tag=joined[rank] + 1)
    states = tagged.states()
    moves = states.matrix(tagged.moves(states.rows))
    in_front = states.rows[:, first : first + joined[rank] + 1].sum(1)

    # Which of the tagged chain's counts each count of the steady state goes into.
    into = np.zeros((steady.rows.shape[1], states.rows.shape[1]), np.int64)
    into[:first, :first] = np.eye(first)
    for k, slot in enumerate(_found_slots(queue, classes, rank)[1]):
        is_behind = k > rank or (k == rank and lifo)
        position = k + 1 if is_behind else k  # the own class has two positions, one on each side of the tag
        if position < len(joined):
            into[first + slot, first + joined[position]] = 1
    admitted = steady.rows.sum(1) < chain.places
    found, shares = steady.rows[admitted] @ into, steady.shares[admitted] / steady.shares[admitted].sum()
    service = float(np.dot(own.mix, chain.services))
    if chain.preemptive:
        start = np.bincount(states.find(found), shares, len(states))
        return TaggedWait(moves, start, in_front >= chain.servers, service, own.abandonment, tagged.wide)
    # One more state, the last, stands for being in service.
    waits = found[:, :first].sum(1) == chain.servers
    start = np.r_[np.bincount(states.find(found[waits]), shares[waits], len(states)), shares[~waits].sum()]
    completions = states.rows[:, :first] @ chain.services
    starting = sparse.csr_array(np.where(in_front == 0, completions, 0.0)[:, None])
    moves = sparse.block_array([[moves, starting], [None, sparse.csr_array((1, 1))]])
    return TaggedWait(
        moves, start, np.arange(len(start)) < len(states), service, own.abandonment, tagged.wide
    )

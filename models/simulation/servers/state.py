"""Everything that the future of a station depends on, and nothing about its past.

Each job that is present has a slot in `State.jobs`, and a job that leaves hands its slot back. So the size of
a state follows the longest queue so far, and not the length of the run.

Each queue keeps its jobs in two lists, one of those that wait and one of those in service, both with the job
that has most claim to a server at the front. The lists are rings, linked through the slots. The first slots
hold no jobs but are the rings' heads: the front of a list is behind its head, and the back is ahead of it.
Round robin keeps the classes that have a job waiting in one more such ring, linked through `State.classes`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inline

# In place of a slot, where there is no job.
NOBODY = -1
# Slots are unsigned, which spares numba a test for negative indexes, and all of one type, which spares it
# compiling a function twice.
as_slot = cast(Callable[[Any], int], np.uint32)
# Slots for jobs in a new state. Few queues grow longer, and 20 kB are copied in under a microsecond.
FIRST_SLOTS = 128


def record(**fields: type) -> np.dtype[Any]:
    """A type whose fields are attributes, in compiled code and in plain Python alike."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


JOB = record(
    number=np.int64,  # its position among all arrivals
    arrival=np.float64,
    coin=np.float64,  # as in `Newcomer`
    bytes=np.float64,  # its whole size, if the station counts bytes
    first_start=np.float64,  # infinite until it has had a server
    work_left=np.float64,  # the service that it needs, as of its arrival or its latest preemption
    patience_left=np.float64,  # the time that it will still wait, as of its arrival or its latest start
    rounding=np.float64,  # what rounding has cut from the time at which its service ends
    preemptions=np.uint32,
    rank=np.uint32,
    queue=np.uint32,
    ahead=np.uint32,  # the slots of its neighbours in its list
    behind=np.uint32,  # for a free slot, the next free one
    timer=np.uint32,  # its position in `State.ends` or in `State.give_ups`
    outcome=np.int8,  # how it left
)
CLASS = record(
    present=np.int64,  # its jobs, in service or not, whichever queue they joined
    waiting=np.int64,
    waiting_bytes=np.float64,
    credit=np.float64,  # under round robin, what it may still spend on starting jobs
    ahead=np.uint32,  # its neighbours in the ring of turns
    behind=np.uint32,
)
TIMER = record(time=np.float64, slot=np.uint32)
COUNTS = record(
    now=np.float64,  # the time of the latest event
    arrived=np.int64,
    busy=np.int64,  # jobs in service, which is also the length of `State.ends`
    waiting=np.int64,
    waiting_bytes=np.float64,
    impatient=np.int64,  # waiting jobs that may give up, which is the length of `State.give_ups`
    free_slot=np.int64,  # the first one; `len(State.jobs)` if there is none
)


class State(NamedTuple):
    """A station at one moment. The event loop changes it in place.

    Attributes
    ----------
    counts : one record of the type `COUNTS`.
    jobs : the slots, of the type `JOB`.
    present : by queue, its jobs, in service or not.
    classes : by rank, a record of the type `CLASS`. One more, the last, is the head of the ring of turns.
    ends, give_ups : heaps of `timers`, for the jobs in service and for the impatient ones that wait.
    """

    counts: Any
    jobs: Array
    present: Array
    classes: Array
    ends: Array
    give_ups: Array

    @classmethod
    def empty(cls, queues: int, classes: int, slots: int = FIRST_SLOTS) -> State:
        heads, counts, no_timers = np.zeros(2 * queues, JOB), np.zeros(1, COUNTS)[0], np.empty(0, TIMER)
        heads["ahead"] = heads["behind"] = np.arange(len(heads))
        counts.free_slot = len(heads)
        by_class = np.zeros(classes + 1, CLASS)
        by_class["ahead"] = by_class["behind"] = np.arange(classes + 1)
        state = cls(counts, heads, np.zeros(queues, np.int64), by_class, no_timers, no_timers)
        return state.copy(more_slots=slots)

    def copy(self, more_slots: int = 0) -> State:
        """A state that goes on independently of this one."""
        slots = np.zeros(more_slots, JOB)
        slots["behind"] = len(self.jobs) + 1 + np.arange(more_slots)
        timers = np.zeros(more_slots, TIMER)
        timers["time"] = np.inf
        return State(
            self.counts.copy(),
            _joined(self.jobs, slots),
            self.present.copy(),
            self.classes.copy(),
            _joined(self.ends, timers),
            _joined(self.give_ups, timers),
        )


def _joined(first: Array, second: Array) -> Array:
    """As `np.concatenate`, which is slow for records and would drop their attributes."""
    return np.concatenate([first.view(np.uint8), second.view(np.uint8)]).view(first.dtype)


@inline
def waiting_list(queue: int) -> int:
    """The slot that heads a queue's list of waiting jobs."""
    return as_slot(2 * queue)


@inline
def serving_list(queue: int) -> int:
    """The slot that heads a queue's list of jobs in service."""
    return as_slot(2 * queue + 1)


@inline
def turn_list(state: State) -> int:
    """The position in `State.classes` that heads the ring of turns."""
    return as_slot(len(state.classes) - 1)


@inline
def put_behind(jobs: Array, slot: int, other: int) -> None:
    """Link a job into a list, behind another job or at the front if `other` is the head."""
    follower = jobs[other].behind
    jobs[slot].ahead, jobs[slot].behind = other, follower
    jobs[other].behind = jobs[follower].ahead = slot


@inline
def take_out(jobs: Array, slot: int) -> None:
    """Unlink a job from its list."""
    ahead, behind = jobs[slot].ahead, jobs[slot].behind
    jobs[ahead].behind, jobs[behind].ahead = behind, ahead

"""Binary heaps of the times at which jobs will end or give up, with the earliest at position 0.

Each job knows its position, so its timer can be cancelled. Every entry past the heap's length has an infinite
time, so the root of an empty heap never comes due and an only child needs no special case.
"""

from __future__ import annotations

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inline, unsigned


@inline
def put_timer(heap: Array, length: int, jobs: Array, hole: int, slot: int, time: float) -> None:
    """Put a job's timer in place of the entry at `hole`, which is one of the heap's `length` entries.

    The hole first sinks to the bottom along the earlier children, and the timer rises from there. That takes
    fewer comparisons than sinking the timer does, as a new time tends to be late (Floyd).
    """
    while 2 * hole + 1 < length:
        right_is_earlier = heap[unsigned(2 * hole + 2)].time < heap[unsigned(2 * hole + 1)].time
        child = 2 * hole + 1 + right_is_earlier
        moved = heap[unsigned(child)]
        heap[unsigned(hole)].time, heap[unsigned(hole)].slot = moved.time, moved.slot
        jobs[moved.slot].timer = hole
        hole = child
    while hole > 0:
        parent = (hole - 1) >> 1
        moved = heap[unsigned(parent)]
        if moved.time <= time:
            break
        heap[unsigned(hole)].time, heap[unsigned(hole)].slot = moved.time, moved.slot
        jobs[moved.slot].timer = hole
        hole = parent
    heap[unsigned(hole)].time, heap[unsigned(hole)].slot = time, slot
    jobs[slot].timer = hole


@inline
def remove_timer(heap: Array, length: int, jobs: Array, position: int) -> None:
    """Remove an entry from a heap that had `length` of them. The last one takes its place."""
    last = heap[unsigned(length - 1)]
    time, last.time = last.time, np.inf
    if position < length - 1:
        put_timer(heap, length - 1, jobs, position, last.slot, time)

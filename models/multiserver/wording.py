"""A multi-server design in words, and as cells of a table."""

from __future__ import annotations

import math
from collections.abc import Sequence

from queuewright.models.disciplines import FIFO, NON_PREEMPTIVE, TUNABLE, Discipline
from queuewright.models.errors import counted
from queuewright.models.inputs.powers import TIME
from queuewright.models.inputs.units import Amount, with_prefix
from queuewright.models.multiserver.class_room import ClassRoom
from queuewright.models.multiserver.classes import MultiserverClass
from queuewright.models.multiserver.queue import MultiserverQueue


def describe(
    queue: MultiserverQueue, time_unit: str | None, written: Sequence[int | Amount | None]
) -> list[str]:
    """The room and the discipline. `written` are the model's `waiting_room` and then those of the classes."""
    sentences = []
    shared, *own_rooms = written
    if isinstance(shared, Amount):
        sentences.append(f"Keep room for {_measured(shared, queue.room, queue.byte_room)} to wait.")
    elif not queue.room:
        places = min(queue.servers, queue.capacity)
        taken = "the one place" if places == 1 else f"all {places:,} places"
        sentences.append(f"A job that finds {taken} taken is lost.")
    elif queue.room < math.inf:
        sentences.append(
            f"Keep room for {queue.room:,} to wait, which makes {queue.capacity:,} places in all."
        )
    for name, room, own, in_bytes in zip(
        queue.names, queue.rooms, own_rooms, queue.class_byte_rooms, strict=True
    ):
        if isinstance(own, Amount):
            held = _measured(own, room.waiting_room, in_bytes)
            sentences.append(f"Keep room for {held} of {name} to wait, not counting what is being sent.")
            room = room._replace(waiting_room=math.inf)
        sentences += room.describe(name, "packet" if queue.bytes_per_time else "job")
    if not queue.room:
        return sentences
    if queue.discipline in TUNABLE:
        return sentences + _tuned_rule(queue, time_unit)
    if len(queue.names) > 1 and queue.discipline != FIFO:
        sentences.append(f"Serve the classes in the order {' > '.join(queue.names)}.")
    return [*sentences, queue.discipline.sentence]


def _measured(room: Amount, places: float, in_bytes: float) -> str:
    """A room as it was written, with the packets or the bytes that it comes to."""
    if places < math.inf:
        return f"{room} ({counted(places, 'packet')})"
    return f"{room} ({with_prefix(in_bytes, 'B', 6)})" if room.power == TIME else room


def rule(queue: MultiserverQueue) -> str:
    """The discipline in one sentence."""
    if queue.charges_by_size:
        return (
            "The queues that hold a packet take turns, and each sends as many bytes in a turn as its weight."
        )
    return queue.discipline.sentence


def _tuned_rule(queue: MultiserverQueue, time_unit: str | None) -> list[str]:
    strict = [name for name, is_strict in zip(queue.names, queue.strict, strict=True) if is_strict]
    others = [rank for rank, is_strict in enumerate(queue.strict) if not is_strict]
    sentences = []
    if strict:
        sentences.append(f"Serve {' > '.join(strict)} first, by strict priority.")
    if len(others) > 1:
        if "offset" in queue.discipline.class_keys:
            unit = f" {time_unit}" if time_unit else ""
            what, values = "offsets", [f"{queue.offsets[rank]:.4g}{unit}" for rank in others]
        elif queue.charges_by_size:
            what, values = "weights", [with_prefix(queue.weights[rank], "B", 6) for rank in others]
        else:
            what, values = "weights", [f"{queue.weights[rank]:.4g}" for rank in others]
        listed = ", ".join(
            f"{value} for {queue.names[rank]}" for value, rank in zip(values, others, strict=True)
        )
        sentences += [f"Use the {what} {listed}.", rule(queue)]
    elif others:
        sentences.append(f"Serve {queue.names[others[0]]} when no other job waits.")
    return [*sentences, NON_PREEMPTIVE.sentence]


def class_settings(
    discipline: Discipline, classes: Sequence[MultiserverClass], default_weight: float
) -> dict[str, str]:
    """One cell for each class key that the design uses, with the classes in their order."""
    cells = {}
    if "weight" in discipline.class_keys:
        unit = "" if default_weight == 1 else " B"
        cells["weights"] = " : ".join(
            "strict" if each.strict else f"{each.weight_or(default_weight):.6g}{unit}" for each in classes
        )
    if "offset" in discipline.class_keys:
        cells["offsets"] = ", ".join(f"{each.offset or 0:.6g}" for each in classes)
    for key, heading in zip(ClassRoom._fields, ("waiting_rooms", "capacities", "admit_below"), strict=True):
        limits = [getattr(each, key) for each in classes]
        if any(limit is not None for limit in limits):
            cells[heading] = ", ".join("unlimited" if limit is None else str(limit) for limit in limits)
    return cells

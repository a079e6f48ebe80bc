"""Room by class: the three limits that a class may have beside the model's own room."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from queuewright.models.errors import InputError, counted


class Limit(NamedTuple):
    """A waiting room, which counts either places or bytes. The other is infinite."""

    places: float = math.inf
    bytes: float = math.inf


class ClassRoom(NamedTuple):
    """The limits of one class, each infinite if it is not set. An arrival must pass all three.

    Attributes
    ----------
    waiting_room : it can start at once, or fewer than this many of its class wait.
    capacity : fewer than this many of its class are present, in service or not.
    admit_below : it can start at once, or fewer than this many of all classes wait.
    """

    waiting_room: float = math.inf
    capacity: float = math.inf
    admit_below: float = math.inf

    @property
    def most_waiting(self) -> float:
        """The jobs of the class that can wait at one time, leaving aside those that were preempted."""
        return min(self)

    @property
    def limited(self) -> bool:
        return self.most_waiting < math.inf

    def describe(self, name: str, noun: str = "job") -> list[str]:
        """One sentence for each limit, which says what the limit counts."""
        sentences = []
        if self.waiting_room == 0 or self.admit_below == 0:
            sentences.append(f"Admit a {noun} of {name} only if it can start at once.")
        if 0 < self.waiting_room < math.inf:
            jobs = counted(self.waiting_room, noun)
            sentences.append(f"Keep room for {jobs} of {name} to wait, not counting those in service.")
        if self.capacity < math.inf:
            jobs = counted(self.capacity, noun)
            sentences.append(f"Hold at most {jobs} of {name}, counting those in service.")
        if 0 < self.admit_below < math.inf:
            sentences.append(
                f"Refuse a {noun} of {name} that finds {counted(self.admit_below, noun)} or more waiting, "
                "counting all classes but not the jobs in service."
            )
        return sentences

    def check_within(self, waiting_room: int | None, capacity: int | None) -> None:
        """Refuse a limit that promises more places than the model's own room, which is given here, has."""
        for key, limit in self._asdict().items():
            if capacity is not None and capacity < limit < math.inf:
                raise _too_large(key, limit, "the model's capacity", capacity)
            # The capacity of a class includes its jobs in service, so it may exceed the model's waiting room.
            if waiting_room is not None and waiting_room < limit < math.inf and key != "capacity":
                raise _too_large(key, limit, "the model's waiting_room", waiting_room)
        if self.capacity < self.waiting_room < math.inf:
            raise _too_large("waiting_room", self.waiting_room, "the class's capacity", self.capacity)


def _too_large(key: str, limit: float, container: str, places: float) -> InputError:
    return InputError(
        f"is {limit:,}, but {container} is only {places:,}. Lower it to {places:,} or less, or raise "
        f"{container}.",
        key,
    )


def total_room(rooms: Sequence[ClassRoom], servers: int) -> float:
    """The most jobs that these limits let wait at one time, over all classes.

    The most get in if the classes with the lowest `admit_below` arrive first.
    """
    waiting: float = 0
    for room in sorted(rooms, key=lambda each: each.admit_below):
        waiting = min(room.admit_below, waiting + room.most_waiting)
    # Jobs wait only while all servers are busy, and the jobs in service count against the capacities.
    return max(0, min(waiting, sum(room.capacity for room in rooms) - servers))

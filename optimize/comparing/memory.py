"""The room that a study allows, in terms that every scheduler can be given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from queuewright.optimize.space.by_class import AdmissionLimits, RoomSplit
from queuewright.optimize.space.designs import Space
from queuewright.optimize.space.dimensions import Ordinal, Split

# The keys of models, of classes and of `[search.vary]` that give room.
MODEL_KEYS = ("buffers", "common_buffer", "capacity", "waiting_room")
CLASS_KEYS = ("capacity", "waiting_room", "admit_below")
VARIED_KEYS = (*MODEL_KEYS, "waiting_rooms", "admit_below")


@dataclass(frozen=True)
class Memory:
    """So many places in all.

    Attributes
    ----------
    totals : the numbers of places that the study allows, in rising order.
    counts_service : whether a job in service holds a place, as it does in a jump buffer.
    shared : whether the study's classes share the places. If not, each has its own.
    """

    totals: Sequence[int]
    counts_service: bool
    shared: bool

    @property
    def key(self) -> str:
        """The key of a multi-server model, or of its classes, that counts the same jobs."""
        return "capacity" if self.counts_service else "waiting_room"


def memory_of(space: Space) -> Memory | None:
    """None if the room is unlimited, or if no one number of places describes it."""
    base: Any = space.base
    if getattr(base, "has_measured_room", False):
        return None
    split = space.find(Split) or space.find(RoomSplit)
    if isinstance(split, Split):
        return Memory(split.totals.levels, counts_service=True, shared=False)
    if getattr(base, "buffers", None):
        return Memory([sum(base.buffers)], counts_service=True, shared=False)
    of_model = [key for key in MODEL_KEYS if getattr(base, key, None) is not None]
    of_classes = [
        key for key in CLASS_KEYS if any(getattr(each, key, None) is not None for each in base.classes)
    ]
    if of_model and set(of_classes) <= {"admit_below"}:
        [key] = of_model
        varied = [each.levels for each in space.dimensions if each.name == key and isinstance(each, Ordinal)]
        totals = varied[0] if varied else [getattr(base, key)]
        return Memory(totals, counts_service=key != "waiting_room", shared=True) if _whole(totals) else None
    if of_model or len(of_classes) != 1:
        return None
    [key] = of_classes
    places = [getattr(each, key) for each in base.classes]
    if not _whole(places):
        return None
    if split:
        return Memory(split.totals.levels, counts_service=False, shared=False)
    if key == "admit_below":
        limits = space.find(AdmissionLimits)
        return Memory([int(limits.high) if limits else max(places)], counts_service=False, shared=True)
    return Memory([sum(places)], counts_service=key == "capacity", shared=False)


def _whole(rooms: Sequence[Any]) -> bool:
    """Whether each is a number of jobs. A room may also be missing, or be given in bytes."""
    return all(type(each) is int for each in rooms[:1000])

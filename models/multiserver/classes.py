"""The keys of one class of a multi-server model."""

from __future__ import annotations

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from queuewright.models.disciplines import DISCIPLINES, SCHEDULING_KEYS, Discipline
from queuewright.models.errors import InputError
from queuewright.models.inputs.limits import MAX_ROOM, check_limit
from queuewright.models.inputs.powers import TIME
from queuewright.models.inputs.tables import Count, Flag, Whole, to_non_negative, to_number, to_positive
from queuewright.models.multiserver.class_room import ClassRoom
from queuewright.models.traffic.classes import JobClass
from queuewright.models.traffic.distributions import Service


def _to_weight(value: Any) -> float:
    number = to_number(value)
    if number <= 0:
        raise InputError(
            f"must be greater than 0, not {number:g}. To serve this class only when no other waits, give "
            'the others strict = true, or use discipline = "non-preemptive".'
        )
    return to_positive(number)


def _to_offset(value: Any) -> float:
    number = to_number(value)
    if number < 0:
        raise InputError(
            f"must be 0 or more, not {number:g}. Only the differences count, so add the same time to the "
            "offsets of all classes."
        )
    return to_non_negative(number)


class MultiserverClass(JobClass):
    """A class of jobs. A key that is not given is None, so that it is left out of the model's table.

    Attributes
    ----------
    service : the law of its service times.
    patience : the law of the time out of service after which a job gives up; None if none does.
    weight : its weight under weighted, round-robin or accumulating; 1 by default.
    strict : under weighted or round-robin, whether it is served before all classes that have a weight.
    offset : under deadline, the time from a job's arrival to its deadline; 0 by default.
    waiting_room, capacity, admit_below : its own limits, as in `ClassRoom`.
    """

    service: Service
    patience: Service | None = None
    weight: Annotated[float, BeforeValidator(_to_weight)] | None = None
    strict: Flag | None = None
    offset: Annotated[float, BeforeValidator(_to_offset), TIME] | None = None
    waiting_room: Whole | None = None
    capacity: Count | None = None
    admit_below: Whole | None = None

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        for key in ClassRoom._fields:
            check_limit(getattr(self, key) or 0, MAX_ROOM, "places", key)
        return self

    @property
    def room(self) -> ClassRoom:
        limits = (self.waiting_room, self.capacity, self.admit_below)
        return ClassRoom(*(math.inf if limit is None else limit for limit in limits))

    def _unread_keys(self, discipline: Discipline) -> list[str]:
        return [
            key
            for key in SCHEDULING_KEYS
            if getattr(self, key) is not None and key not in discipline.class_keys
        ]

    def check_keys_for(self, discipline: Discipline) -> None:
        """Refuse a key that would silently do nothing under this discipline."""
        for key in self._unread_keys(discipline):
            readers = " or ".join(f'"{each.name}"' for each in DISCIPLINES.values() if key in each.class_keys)
            raise InputError(
                f"is not used by the discipline {discipline.name}. Remove it, or set discipline = {readers}.",
                key,
            )
        if self.strict and self.weight is not None:
            raise InputError(
                "is not used by a strict class, which goes before all weights. Remove it, or remove strict.",
                "weight",
            )

    def with_keys_for(self, discipline: Discipline) -> Self:
        """The class without the keys that this discipline does not read."""
        unread = self._unread_keys(discipline)
        return self.replace(**dict.fromkeys(unread)) if unread else self

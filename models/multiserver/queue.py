"""A multi-server queue in numbers: what its formulas, chains and simulator work on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from queuewright.models.disciplines import FIFO, ROUND_ROBIN, Discipline
from queuewright.models.multiserver.class_room import ClassRoom
from queuewright.models.multiserver.stability import SHARED_BY_WEIGHT, Loads, stable_only_together
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.distributions import Distribution


def one_exponential_law(laws: Sequence[Distribution]) -> bool:
    means = [law.first_moment for law in laws]
    return all(law.is_exponential for law in laws) and max(means) <= min(means) * (1 + 1e-14)


@dataclass(frozen=True, eq=False)
class MultiserverQueue:
    """Classes run from the highest priority down.

    Attributes
    ----------
    capacity : the places, those in service included; infinite if the room is unlimited or counts bytes.
    rates : mean arrival rates.
    patiences : None for a class that never gives up.
    rooms : the limits that each class has beside `capacity`.
    weights, offsets : by class, for the disciplines that read them.
    strict : by class, whether it is served before those that share by weight. Under priority all are.
    bytes_per_time : on a link, the bytes that one server sends in a unit of time; otherwise 0.
    byte_room, class_byte_rooms : the bytes that may wait, of all classes and of each. They are infinite where
        there is no such limit, or where `capacity` or `rooms` can state it in places.
    """

    names: tuple[str, ...]
    servers: int
    capacity: float
    discipline: Discipline
    rates: Array
    services: tuple[Distribution, ...]
    patiences: tuple[Distribution | None, ...]
    rooms: tuple[ClassRoom, ...]
    weights: Array
    offsets: Array
    strict: Array
    bytes_per_time: float
    byte_room: float
    class_byte_rooms: Array

    @property
    def room(self) -> float:
        """The places beyond the servers."""
        return max(0, self.capacity - self.servers)

    @property
    def impatient(self) -> bool:
        return any(self.patiences)

    @cached_property
    def has_class_room(self) -> bool:
        return any(room.limited for room in self.rooms) or bool(np.isfinite(self.class_byte_rooms).any())

    @property
    def has_byte_room(self) -> bool:
        return self.byte_room < math.inf or bool(np.isfinite(self.class_byte_rooms).any())

    @property
    def charges_by_size(self) -> bool:
        """Whether the `weights` are bytes for each turn."""
        return self.discipline == ROUND_ROBIN and self.bytes_per_time > 0

    def work_in(self, room_bytes: float) -> float:
        """The time to send that many bytes; infinite off a link, where no room counts bytes."""
        return room_bytes / self.bytes_per_time if self.bytes_per_time else math.inf

    @property
    def lossless(self) -> bool:
        unlimited = self.capacity == self.byte_room == math.inf
        return unlimited and not self.impatient and not self.has_class_room

    @cached_property
    def bounded(self) -> Array:
        """By class, whether its queue has limited room."""
        in_places = np.array([self.capacity < math.inf or room.limited for room in self.rooms])
        return in_places | np.isfinite(np.minimum(self.byte_room, self.class_byte_rooms))

    @property
    def binding(self) -> Array:
        """By class, whether all its jobs must be served, since none is ever blocked or gives up."""
        return ~self.bounded & (self.abandonment_rates == 0)

    @property
    def preemptive(self) -> bool:
        return self.discipline.preemptive

    @property
    def in_order(self) -> bool:
        """Whether no job ever overtakes another."""
        return self.discipline == FIFO or (len(self.names) == 1 and not self.discipline.newest_first)

    @cached_property
    def means(self) -> Array:
        return np.array([law.first_moment for law in self.services])

    @property
    def load(self) -> float:
        """In erlangs."""
        return float(self.rates @ self.means)

    @cached_property
    def abandonment_rates(self) -> Array:
        """1 over the mean patience, and 0 for a class that never gives up."""
        return np.array([1 / law.first_moment if law else 0.0 for law in self.patiences])

    @property
    def exponential(self) -> bool:
        """Whether every service and every patience is."""
        return all(law.is_exponential for law in (*self.services, *self.patiences) if law)

    @cached_property
    def alike(self) -> bool:
        """Whether all classes share one exponential service law, and one exponential patience or none."""
        return self.exponential and one_exponential_law(self.services) and not np.ptp(self.abandonment_rates)

    @cached_property
    def loads(self) -> Loads:
        """All that is offered."""
        moments = [(1.0, law.first_moment, law.second_moment) for law in self.services]
        # Stability goes by the jobs that a class starts in a turn.
        weights = self.weights / (self.means * self.bytes_per_time) if self.charges_by_size else self.weights
        return Loads(
            self.names,
            self.servers,
            np.transpose(moments) * self.rates,
            stable_only_together(self.discipline),
            np.where(self.strict, math.inf, weights) if self.discipline in SHARED_BY_WEIGHT else None,
        )

    @cached_property
    def binding_loads(self) -> Loads:
        """What the `binding` classes offer."""
        if self.lossless:
            return self.loads
        return replace(self.loads, sums=np.where(self.binding, self.loads.sums, 0.0))

"""A design in the form that the compiled event loop reads. Nothing in it changes during a run."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.disciplines import Discipline, Selection
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.servers.state import record
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.offered import Traffic

# The settings of one class, with the meanings of the class keys. A limit that is not set is infinite.
RULES = record(
    waiting_room=np.float64,
    waiting_bytes=np.float64,  # a `waiting_room` that is a size
    capacity=np.float64,
    admit_below=np.float64,
    weight=np.float64,
    offset=np.float64,
    strict=np.bool_,
)


def plain_rules(classes: int) -> Array:
    """`RULES` for classes that have no limits of their own and are all treated alike."""
    rules = np.zeros(classes, RULES)
    rules["waiting_room"] = rules["waiting_bytes"] = rules["capacity"] = rules["admit_below"] = math.inf
    rules["weight"] = 1.0
    return rules


class Room(NamedTuple):
    """What admission goes by.

    Attributes
    ----------
    capacity : the places for all jobs together, in service or not; infinite if they are unlimited.
    jumps : for the jump family, the chance a[n2, n1] that an arrival of rank 1 joins queue 0, when the queues
        hold n1 and n2 jobs. Its shape gives the places of each queue, as its last row and column stand for
        full ones. It is empty in other families.
    waiting_bytes : on a link, the bytes of all waiting packets together.
    """

    capacity: float = math.inf
    jumps: Array = np.empty((0, 0))
    waiting_bytes: float = math.inf


class Station(NamedTuple):
    """The servers, their room and their discipline.

    Attributes
    ----------
    queues : their number. Queue 0 belongs to the highest class.
    selection, preemption, newest_first : as in the `Discipline`.
    rules : by class, a record of the type `RULES`.
    bytes_per_time : what a server sends, which turns a job's service time into its bytes. It is 0 unless a
        room or the discipline goes by bytes.
    """

    servers: int
    queues: int
    room: Room
    selection: int
    preemption: int
    newest_first: bool
    rules: Array
    bytes_per_time: float

    @classmethod
    def of(
        cls,
        servers: int,
        classes: int,
        discipline: Discipline,
        room: Room,
        rules: Array | None = None,
        bytes_per_time: float = 0.0,
    ) -> Station:
        """Every field gets one fixed type, so that the loop is compiled only once."""
        return cls(
            servers=int(servers),
            queues=1 if discipline.selection == Selection.ONE_QUEUE else classes,
            room=Room(
                float(room.capacity), np.require(room.jumps, float, ["C", "W"]), float(room.waiting_bytes)
            ),
            selection=int(discipline.selection),
            preemption=int(discipline.preemption),
            newest_first=discipline.newest_first,
            rules=plain_rules(classes) if rules is None else rules,
            bytes_per_time=float(bytes_per_time),
        )


class System(NamedTuple):
    """A station with the laws of all that comes to it, for a driver that draws as it goes.

    Attributes
    ----------
    patiences : by rank; None for a class that never gives up.
    """

    station: Station
    traffic: Traffic
    patiences: tuple[Distribution | None, ...]

    @property
    def sized(self) -> list[bool]:
        """By rank, whether the station looks at a job's size before the job starts."""
        station, rules = self.station, self.station.rules
        limited = np.minimum(rules["waiting_bytes"], station.room.waiting_bytes) < math.inf
        charged = ~rules["strict"] & (station.selection == Selection.ROUND_ROBIN)
        return ((limited | charged) & (station.bytes_per_time > 0)).tolist()

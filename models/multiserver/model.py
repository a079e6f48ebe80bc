"""The multi-server priority model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, field_validator, model_validator

from queuewright.models.charts import Chart
from queuewright.models.disciplines import (
    ACCUMULATING,
    CLASSICAL,
    DISCIPLINES,
    FIFO,
    NON_PREEMPTIVE,
    PREEMPTIVE_FIFO,
    PREEMPTIVE_LIFO,
    ROUND_ROBIN,
    STRICT_PRIORITIES,
    TUNABLE,
    WEIGHTED,
    Discipline,
    uncovered,
)
from queuewright.models.errors import InputError, Refusal, counted
from queuewright.models.evaluation import Evaluation
from queuewright.models.inputs.limits import MAX_ROOM, MAX_SERVERS, check_limit
from queuewright.models.inputs.powers import TIME, Power
from queuewright.models.inputs.tables import Count, fold_keys, to_keyword
from queuewright.models.inputs.units import Amount, in_unit
from queuewright.models.links import LINK_VARIABLES, LinkModel
from queuewright.models.methods import (
    ALL_TAILS,
    BYTE_ROOM,
    BYTE_TURNS,
    CLASS_ROOM,
    PATIENCE,
    PHASES,
    REPLAY,
    ROOM,
    ROSTER,
    SIMULATION,
    SPLITTING,
    Feature,
    Method,
)
from queuewright.models.metrics import Tail
from queuewright.models.multiserver import wording
from queuewright.models.multiserver.class_room import Limit, total_room
from queuewright.models.multiserver.classes import QUANTUM, MultiserverClass
from queuewright.models.multiserver.exact import cases
from queuewright.models.multiserver.exact.lengths import has_lengths, length_percentiles
from queuewright.models.multiserver.formulas import METRICS, formula_metrics
from queuewright.models.multiserver.queue import MultiserverQueue, one_exponential_law
from queuewright.models.multiserver.rough_tails import with_tails
from queuewright.models.multiserver.stability import STABILITY_COVERS, Loads
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.counts import percentiles_of
from queuewright.models.one_server.queue import TwoClassQueue
from queuewright.models.rosters.roster import load_roster
from queuewright.models.rosters.rules import check_roster, describe_roster, with_roster_keys
from queuewright.models.rosters.timetable import scaled_in_place
from queuewright.models.traffic.packets import GRAIN, Places, WaitingRoom
from queuewright.models.traffic.recordings import Recording
from queuewright.models.variables import Variable

if TYPE_CHECKING:
    from queuewright.models.simulation.replay import Replay
    from queuewright.models.simulation.replication import Simulator
    from queuewright.models.simulation.tallies import Tally


def _formulas_are_exact(model: MultiserverModel) -> bool:
    return model.servers == 1 or one_exponential_law(model.services())


def _unless_lifo(model: MultiserverModel) -> str | None:
    return (
        None if model.scheduling() == PREEMPTIVE_LIFO else f"is an estimate for {PREEMPTIVE_LIFO.name} only"
    )


def _objection_of_cases(model: MultiserverModel) -> str | None:
    if PHASES in model.features():
        return f"assumes {PHASES.lacking}, but {PHASES.present}"
    return cases.objection(model.queue())


# The `exact_metrics` hold for any law, since no job is lost and the servers do all the work that is offered.
# For tails, and without priorities, the formulas add only rough estimates to the method exact. So there they
# are used only on request.
FORMULA = Method(
    "formula",
    disciplines=CLASSICAL,
    tails=ALL_TAILS,
    is_exact=_formulas_are_exact,
    exact_metrics=("loss", "blocked", "abandoned", "utilization"),
    quick_tails=True,
    on_request=lambda model, tails: bool(tails) or model.scheduling() == FIFO,
)
FORMULA_B = replace(FORMULA, name="formula-b", objection=_unless_lifo)
EXACT = Method(
    "exact",
    handles=(PHASES, ROOM, CLASS_ROOM, PATIENCE),
    disciplines=(*CLASSICAL, WEIGHTED, ACCUMULATING),
    objection=lambda model: None if model.two_class_queue() else _objection_of_cases(model),
    tails=("wait", "started_within"),
    means_only=lambda model: cases.gives_means_only(model.queue()),
    lengths=lambda model, quantity: bool(model.two_class_queue()) or has_lengths(model.queue(), quantity),
    quick_tails=True,
)


class MultiserverModel(LinkModel):
    """Priority classes on identical servers. Preemption costs nothing and keeps the work done.

    An arrival that finds every place taken is lost, whatever its class. A class may have less room still.

    Attributes
    ----------
    servers : their number. With a roster it is the largest count.
    roster : in place of `servers`, their number from each time of the day or the week on. It needs a log.
    capacity : the places for all jobs, in service or not; None for unlimited room.
    waiting_room : in place of `capacity`, the places beyond the servers. On a link it may be a size or a
        time.
    discipline : preemptive-lifo, preemptive-fifo, non-preemptive, weighted, round-robin, deadline,
        accumulating, or fifo for no priorities. With one class it is fifo by default, and on a link it is
        non-preemptive.
    classes : each with `name`, its arrivals and `service` or `size`, and perhaps more keys.
    """

    kind: str = "multiserver"
    servers: Count = 1
    roster: Annotated[Any, PlainValidator(load_roster)] = None
    capacity: Places | None = None
    waiting_room: WaitingRoom | None = None
    discipline: str
    classes: tuple[MultiserverClass, ...]

    known_methods = (FORMULA, FORMULA_B, EXACT, SIMULATION, SPLITTING, REPLAY)
    metrics = METRICS
    variables = {
        "servers": Variable("count"),
        "roster": Variable("roster"),
        "capacity": Variable("count", drops_jobs=True),
        "waiting_room": Variable("count", drops_jobs=True, least=0),
        **LINK_VARIABLES,
        "discipline": Variable(
            "choice", tuple(DISCIPLINES), usual=tuple(each.name for each in STRICT_PRIORITIES)
        ),
        "order": Variable("order"),
        "weights": Variable("class-weights", class_key="weight"),
        "offsets": Variable("offsets", class_key="offset", power=TIME),
        "waiting_rooms": Variable("rooms", class_key="waiting_room", drops_jobs=True),
        "admit_below": Variable("admission", class_key="admit_below", drops_jobs=True),
    }

    def __init__(self, /, **keys: Any) -> None:
        keys = with_roster_keys(fold_keys(keys))
        classes = keys.get("classes")
        if isinstance(classes, list | tuple) and "discipline" not in keys:
            usual = None if keys.get("link_rate") is None else NON_PREEMPTIVE.name
            keys["discipline"] = FIFO.name if len(classes) == 1 else usual
        super().__init__(**keys)

    @field_validator("discipline", mode="before")
    @classmethod
    def _known_discipline(cls, discipline: Any) -> str:
        if discipline is None:
            raise InputError(f"is required with several classes. Choose from: {', '.join(DISCIPLINES)}.")
        return to_keyword(discipline, DISCIPLINES)

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        check_limit(self.servers, MAX_SERVERS, "servers", "servers")
        if self.capacity is not None and self.waiting_room is not None:
            raise InputError("cannot stand beside capacity. Keep one of them.", "waiting_room")
        places = self.waiting_room if isinstance(self.waiting_room, int) else None
        check_limit(self.capacity or 0, MAX_ROOM, "places", "capacity")
        check_limit(places or 0, MAX_ROOM, "places", "waiting_room")
        if isinstance(self.waiting_room, Amount):
            self.check_byte_room(self.waiting_room, self.classes, ("waiting_room",))
        for rank, each in enumerate(self.classes):
            try:
                if not (each.service or each.size):
                    raise InputError("is required. Add it.", "service")
                each.check_keys_for(self.scheduling())
                each.check_weight(self.charges_by_size)
                each.room.check_within(places, self.capacity)
                if isinstance(each.waiting_room, Amount):
                    self._check_class_bytes(each, each.waiting_room)
            except InputError as error:
                raise error.under("classes", rank) from None
        if self.roster:
            check_roster(self.roster, self.log, self.scheduling())
        return self

    def replace(self, **changes: Any) -> Self:
        if changes.get("roster") is not None:  # the roster brings its own count
            changes.setdefault("servers", None)
        return super().replace(**changes)

    def to_table(self) -> dict[str, Any]:
        table = super().to_table()
        if self.roster:
            del table["servers"]
            table["roster"] = self.roster.to_table()
        return table

    def _check_class_bytes(self, job_class: MultiserverClass, room: Amount) -> None:
        self.check_byte_room(room, [job_class], ("waiting_room",))
        shared = self.waiting_room
        # A size and a time are not compared, since which is larger changes with the link's rate.
        if isinstance(shared, Amount) and shared.power == room.power and shared.number < room.number:
            raise InputError(
                f"is {room}, but the model's waiting_room is only {shared}. Lower it to {shared} or less, or "
                "raise the model's waiting_room.",
                "waiting_room",
            )

    def _limit(self, room: int | Amount | None, sharing: Sequence[MultiserverClass]) -> Limit:
        """A waiting room of these classes. Bytes become places where all their packets have one size."""
        if not isinstance(room, Amount):
            return Limit(places=math.inf if room is None else room)
        size = sharing[0].size
        if size and not size.is_random and all(each.size == size for each in sharing):
            return Limit(places=math.floor((self.bytes_in(room) + GRAIN / 2) / size.first_moment))
        return Limit(bytes=self.bytes_in(room))

    @property
    def _shared_limit(self) -> Limit:
        return self._limit(self.waiting_room, self.classes)

    @property
    def _places(self) -> float:
        return self.capacity or self.servers + self._shared_limit.places

    @property
    def has_measured_room(self) -> bool:
        """Whether a room is written as a size or a time, so that its design values do not count places."""
        rooms = [self.waiting_room, *(each.waiting_room for each in self.classes)]
        return any(isinstance(room, Amount) for room in rooms)

    @property
    def charges_by_size(self) -> bool:
        """Whether weights are bytes, as they are under round robin on a link."""
        return bool(self.link_rate) and self.scheduling() == ROUND_ROBIN

    @property
    def default_weight(self) -> float:
        return QUANTUM if self.charges_by_size else 1.0

    def scheduling(self) -> Discipline:
        return DISCIPLINES[self.discipline]

    def with_discipline(self, name: str) -> Self:
        """The same design under another discipline, without the class keys that this one does not read."""
        try:
            discipline = DISCIPLINES[to_keyword(name, DISCIPLINES)]
        except InputError as error:
            raise error.under("discipline") from None
        classes = [each.with_keys_for(discipline) for each in self.classes]
        by_size = bool(self.link_rate) and discipline == ROUND_ROBIN
        if by_size != self.charges_by_size:
            classes = [each.with_weight_in(by_size) for each in classes]
        return self.replace(discipline=discipline.name, classes=classes)

    def queue(self) -> MultiserverQueue:
        discipline = self.scheduling()
        if discipline in TUNABLE and len(self.classes) == 1:
            discipline = FIFO  # there is only one queue to choose from
        limits = [self._limit(each.waiting_room, [each]) for each in self.classes]
        pairs = zip(self.classes, limits, strict=True)
        return MultiserverQueue(
            names=self.names,
            servers=self.servers,
            capacity=self._places,
            discipline=discipline,
            rates=np.array(list(self.arrival_rates().values())),
            services=self.services(),
            patiences=tuple(each.patience for each in self.classes),
            rooms=tuple(each.room._replace(waiting_room=limit.places) for each, limit in pairs),
            weights=np.array([each.weight_or(self.default_weight) for each in self.classes]),
            offsets=np.array([each.offset or 0.0 for each in self.classes]),
            strict=np.array([each.strict or discipline in STRICT_PRIORITIES for each in self.classes]),
            bytes_per_time=1 / self.time_per_size if self.link_rate else 0.0,
            byte_room=self._shared_limit.bytes,
            class_byte_rooms=np.array([limit.bytes for limit in limits]),
        )

    @property
    def _has_class_room(self) -> bool:
        return any(each.room.limited or each.waiting_room for each in self.classes)

    def loads(self) -> Loads:
        return self.queue().loads

    def features(self) -> tuple[Feature, ...]:
        found = list(super().features())
        if self.roster:
            found.append(ROSTER)
        if self.capacity is not None or self.waiting_room is not None:
            found.append(ROOM)
        if self._has_class_room:
            found.append(CLASS_ROOM)
        if self.link_rate and self.queue().has_byte_room:
            found.append(BYTE_ROOM)
        if self.charges_by_size and len(self.classes) > 1:
            found.append(BYTE_TURNS)
        if any(each.patience for each in self.classes):
            found.append(PATIENCE)
        return tuple(found)

    def rising_metrics(self) -> tuple[str, ...]:
        """Where the formulas are exact, these metrics are products of factors that all rise with a rate.

        With preemption on several servers they also hold a difference, of which nothing is known.
        """
        covered = (FIFO, NON_PREEMPTIVE, PREEMPTIVE_FIFO) if self.servers == 1 else (FIFO, NON_PREEMPTIVE)
        if self.scheduling() in covered and not self.features() and _formulas_are_exact(self):
            return ("delay", "wait", "number", "waiting", "utilization")
        return ()

    def two_class_queue(self) -> TwoClassQueue | None:
        if len(self.classes) != 2 or self.servers > 1 or self.scheduling() != NON_PREEMPTIVE:
            return None
        high, low = self.queue().rooms
        if set(self.features()) - {PHASES, CLASS_ROOM} or min(high.admit_below, low.admit_below) < math.inf:
            return None
        rooms, capacities = (high.waiting_room, low.waiting_room), (high.capacity, low.capacity)
        queue = TwoClassQueue(self.traffic(), rooms, capacities)
        return None if queue.objection() else queue

    def can_lose(self) -> bool:
        return not self.queue().lossless

    def solve(self, method: str, tails: tuple[Tail, ...]) -> Evaluation:
        queue = self.queue()
        if lengths := [tail for tail in tails if tail.is_length]:
            found = self.solve(method, tuple(tail for tail in tails if not tail.is_length))
            if two_classes := self.two_class_queue():
                added = percentiles_of(self.names, two_classes.solve().length_chances, lengths)
            else:
                added = length_percentiles(queue, lengths)
            return replace(found, metrics=found.metrics | added)
        if method == EXACT.name:
            two_classes = self.two_class_queue()
            return cases.solve_two_classes(queue, two_classes) if two_classes else cases.solve(queue, tails)
        loads = queue.loads
        metrics = formula_metrics(loads, queue.discipline, estimate_b=method == FORMULA_B.name)
        # The stable classes notice no law below their own, except the one that fills up their servers.
        reach = loads.stable + 1 if queue.discipline == NON_PREEMPTIVE else loads.stable
        noticed = self.services()[:reach]
        exact = self.servers == 1 or not loads.stable or one_exponential_law(noticed)
        warnings, compared = loads.warnings(), {}
        if not exact:
            warnings.append(
                "The formulas are approximate for several servers unless all classes share one exponential "
                "law, and can be wrong by a factor of two or more. Check with the method simulation."
            )
            if queue.discipline == PREEMPTIVE_LIFO:
                other = FORMULA.name if method == FORMULA_B.name else FORMULA_B.name
                compared[other] = formula_metrics(loads, PREEMPTIVE_LIFO, estimate_b=other == FORMULA_B.name)
        found = Evaluation(
            method, exact, metrics, self.names[loads.stable :], tuple(warnings), compared=compared
        )
        return with_tails(found, queue, tails) if tails else found

    def has_stand_ins(self) -> bool:
        """Weights, deadlines and room by class all give waits that are far from exponential."""
        return self.scheduling() in CLASSICAL and not self._has_class_room

    def stand_in(self, tail: Tail) -> str:
        """As in M/M/m, the time to start is taken to be exponential for the jobs that wait."""
        if not self.has_stand_ins():
            reason = uncovered(self.scheduling(), CLASSICAL) or "does not cover room by class"
            raise Refusal(f"the estimate of {tail.name} from means {reason}.", "discipline")
        if tail.quantity == "started_within":
            return f"1 - p_wait * {math.e} ^ (-{tail.at} / (first_start + 1e-300))"
        if tail.quantity == "delay" or tail.is_length:
            return super().stand_in(tail)
        share = 1 - tail.at / 100
        # The time to start is first_start * max(0, log(p_wait / share)). The logarithm is written as a small
        # power, which unlike log stays finite where p_wait is 0.
        logarithm = f"1000 * ((p_wait / {share}) ^ 0.001 - 1)"
        interrupted = f"{-math.log(share)} * preemptions * interruption"
        return f"first_start * ({logarithm} + abs({logarithm})) / 2 + {interrupted}"

    def overloaded(self) -> bool:
        if self.scheduling() not in STABILITY_COVERS:
            return False
        return self.queue().binding_loads.stable < len(self.classes)

    def simulator(self) -> Simulator:
        from queuewright.models.multiserver.simulation import MultiserverSimulator

        return MultiserverSimulator(self.queue(), self.traffic())

    def _scaled_log(self, factors: Array) -> Recording:
        if self.roster:
            return scaled_in_place(self.log.recording, factors, self.roster)
        return super()._scaled_log(factors)

    def replay(self, run: Replay) -> Tally:
        if self.roster:
            from queuewright.models.multiserver.roster_replay import replay as replay_roster

            return replay_roster(self.queue(), self.roster, self.capacity is None, run)
        from queuewright.models.multiserver.simulation import replay

        return replay(self.queue(), run)

    def design_values(self) -> dict[str, float]:
        """A room that is written as a size is in bytes, and one that is written as a time is a time."""
        values = {"servers": self.servers, **super().design_values()}
        if self.roster:
            values["server_hours"] = self.roster.server_hours
        if isinstance(self.waiting_room, Amount):
            return values | {"waiting_room": self._measure(self.waiting_room)}
        if rooms := self._measured_class_rooms():
            values["total_room"] = sum(map(self._measure, rooms))
            return values
        shared = max(0, self._places - self.servers)
        if shared < math.inf:
            values |= {"capacity": self._places, "waiting_room": shared}
        if not self.has_measured_room:
            total = min(shared, total_room([each.room for each in self.classes], self.servers))
            if total < math.inf:
                values["total_room"] = total
        return values

    def _measure(self, room: Amount) -> float:
        return in_unit(room.number, "s", TIME, self.time_unit or "s") if room.power == TIME else room.number

    def _measured_class_rooms(self) -> list[Amount]:
        """The classes' rooms, if they are all sizes or all times and the model has no room of its own."""
        rooms = [each.waiting_room for each in self.classes if isinstance(each.waiting_room, Amount)]
        alike = len(rooms) == len(self.classes) and len({room.power for room in rooms}) == 1
        return rooms if alike and self.capacity is None and self.waiting_room is None else []

    def design_power(self, name: str) -> Power:
        if name == "waiting_room" and isinstance(self.waiting_room, Amount):
            return self.waiting_room.power
        if name == "total_room" and (rooms := self._measured_class_rooms()):
            return rooms[0].power
        return super().design_power(name)

    def summary(self) -> dict[str, str | int | float]:
        return super().summary() | wording.class_settings(
            self.scheduling(), self.classes, self.default_weight
        )

    def without_priorities(self) -> Self | None:
        plain = self.scheduling() == FIFO or len(self.classes) == 1
        return None if plain else self.with_discipline(FIFO.name)

    def describe(self) -> list[str]:
        sentences = self.describe_link(self.servers) or [f"Use {counted(self.servers, 'server')}."]
        if self.roster:
            sentences = describe_roster(self.roster) + self.describe_link(self.servers)
        written = [self.waiting_room, *(each.waiting_room for each in self.classes)]
        sentences += wording.describe(self.queue(), self.time_unit, written)
        return sentences + self.traffic().describe_phases(self.servers)

    def assumptions(self) -> list[str]:
        queue = self.queue()
        sentences = [wording.rule(queue)] if queue.room else []
        if queue.room and queue.discipline in TUNABLE:
            sentences.append(NON_PREEMPTIVE.sentence)
        if queue.room and queue.preemptive and not queue.in_order:
            sentences.append("Preemption costs nothing, and a preempted job resumes where it stopped.")
        if self.capacity is not None:
            sentences.append("The capacity counts the jobs in service too.")
        elif self.waiting_room:
            sentences.append("The waiting room does not count the jobs in service.")
        elif self.waiting_room is None and not queue.has_class_room:
            sentences.append("The room for waiting jobs is unlimited.")
        elif unlimited := [
            name for name, bounded in zip(self.names, queue.bounded, strict=True) if not bounded
        ]:
            sentences.append(f"The room for waiting jobs of {', '.join(unlimited)} is unlimited.")
        return sentences + super().assumptions()

    def charts(self) -> list[Chart]:
        from queuewright.models.multiserver.charts import charts

        return [] if self.log else charts(self, self.queue())

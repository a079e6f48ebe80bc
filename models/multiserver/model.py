"""The multi-server priority model."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import field_validator, model_validator

from queuewright.models.base import Model
from queuewright.models.charts import Chart
from queuewright.models.disciplines import (
    ACCUMULATING,
    CLASSICAL,
    DISCIPLINES,
    FIFO,
    NON_PREEMPTIVE,
    PREEMPTIVE_FIFO,
    PREEMPTIVE_LIFO,
    STRICT_PRIORITIES,
    TUNABLE,
    WEIGHTED,
    Discipline,
    uncovered,
)
from queuewright.models.errors import InputError, Refusal
from queuewright.models.evaluation import Evaluation
from queuewright.models.inputs.limits import MAX_ROOM, MAX_SERVERS, check_limit
from queuewright.models.inputs.tables import Count, Whole, fold_keys, to_keyword
from queuewright.models.methods import (
    ALL_TAILS,
    CLASS_ROOM,
    PATIENCE,
    REPLAY,
    ROOM,
    SIMULATION,
    SPLITTING,
    Feature,
    Method,
)
from queuewright.models.metrics import Tail
from queuewright.models.multiserver import wording
from queuewright.models.multiserver.class_room import total_room
from queuewright.models.multiserver.classes import MultiserverClass
from queuewright.models.multiserver.exact import cases
from queuewright.models.multiserver.formulas import METRICS, formula_metrics
from queuewright.models.multiserver.queue import MultiserverQueue, one_exponential_law
from queuewright.models.multiserver.rough_tails import with_tails
from queuewright.models.multiserver.stability import STABILITY_COVERS, Loads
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
    handles=(ROOM, CLASS_ROOM, PATIENCE),
    disciplines=(*CLASSICAL, WEIGHTED, ACCUMULATING),
    objection=lambda model: cases.objection(model.queue()),
    tails=("wait", "started_within"),
    means_only=lambda model: cases.gives_means_only(model.queue()),
    quick_tails=True,
)


class MultiserverModel(Model):
    """Priority classes on identical servers. Preemption costs nothing and keeps the work done.

    An arrival that finds every place taken is lost, whatever its class. A class may have less room still.

    Attributes
    ----------
    servers : their number.
    capacity : the places for all jobs, in service or not; None for unlimited room.
    waiting_room : in place of `capacity`, the places beyond the servers.
    discipline : preemptive-lifo, preemptive-fifo, non-preemptive, weighted, round-robin, deadline,
        accumulating, or fifo for no priorities. With one class it is fifo by default.
    classes : each with `name`, its arrivals and `service`, and perhaps more keys of `MultiserverClass`.
    """

    kind: str = "multiserver"
    servers: Count = 1
    capacity: Count | None = None
    waiting_room: Whole | None = None
    discipline: str
    classes: tuple[MultiserverClass, ...]

    known_methods = (FORMULA, FORMULA_B, EXACT, SIMULATION, SPLITTING, REPLAY)
    metrics = METRICS
    variables = {
        "servers": Variable("count"),
        "capacity": Variable("count", drops_jobs=True),
        "waiting_room": Variable("count", drops_jobs=True, least=0),
        "discipline": Variable(
            "choice", tuple(DISCIPLINES), usual=tuple(each.name for each in STRICT_PRIORITIES)
        ),
        "order": Variable("order"),
        "weights": Variable("weights", class_key="weight"),
    }

    def __init__(self, /, **keys: Any) -> None:
        keys = fold_keys(keys)
        classes = keys.get("classes")
        if isinstance(classes, list | tuple) and "discipline" not in keys:
            keys["discipline"] = FIFO.name if len(classes) == 1 else None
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
        for key in ("capacity", "waiting_room"):
            check_limit(getattr(self, key) or 0, MAX_ROOM, "places", key)
        for rank, each in enumerate(self.classes):
            try:
                each.check_keys_for(self.scheduling())
                each.room.check_within(self.waiting_room, self.capacity)
            except InputError as error:
                raise error.under("classes", rank) from None
        return self

    @property
    def _places(self) -> float:
        return self.capacity or self.servers + (math.inf if self.waiting_room is None else self.waiting_room)

    def scheduling(self) -> Discipline:
        return DISCIPLINES[self.discipline]

    def with_discipline(self, name: str) -> Self:
        """The same design under another discipline, without the class keys that this one does not read."""
        try:
            discipline = DISCIPLINES[to_keyword(name, DISCIPLINES)]
        except InputError as error:
            raise error.under("discipline") from None
        classes = [each.with_keys_for(discipline) for each in self.classes]
        return self.replace(discipline=discipline.name, classes=classes)

    def queue(self) -> MultiserverQueue:
        discipline = self.scheduling()
        if discipline in TUNABLE and len(self.classes) == 1:
            discipline = FIFO  # there is only one queue to choose from
        return MultiserverQueue(
            names=self.names,
            servers=self.servers,
            capacity=self._places,
            discipline=discipline,
            rates=np.array(list(self.arrival_rates().values())),
            services=self.services(),
            patiences=tuple(each.patience for each in self.classes),
            rooms=tuple(each.room for each in self.classes),
            weights=np.array([each.weight or 1.0 for each in self.classes]),
            offsets=np.array([each.offset or 0.0 for each in self.classes]),
            strict=np.array([each.strict or discipline in STRICT_PRIORITIES for each in self.classes]),
        )

    @property
    def _has_class_room(self) -> bool:
        return any(each.room.limited for each in self.classes)

    def loads(self) -> Loads:
        return self.queue().loads

    def features(self) -> tuple[Feature, ...]:
        found = list(super().features())
        if self._places < math.inf:
            found.append(ROOM)
        if self._has_class_room:
            found.append(CLASS_ROOM)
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

    def can_lose(self) -> bool:
        return not self.queue().lossless

    def solve(self, method: str, tails: tuple[Tail, ...]) -> Evaluation:
        queue = self.queue()
        if method == EXACT.name:
            return cases.solve(queue, tails)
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
        if tail.quantity == "delay":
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

    def replay(self, run: Replay) -> Tally:
        from queuewright.models.multiserver.simulation import replay

        return replay(self.queue(), run)

    def design_values(self) -> dict[str, float]:
        values: dict[str, float] = {"servers": self.servers}
        shared = max(0, self._places - self.servers)
        if shared < math.inf:
            values |= {"capacity": self._places, "waiting_room": shared}
        if self._has_class_room:
            total = min(shared, total_room([each.room for each in self.classes], self.servers))
            if total < math.inf:
                values["total_room"] = total
        return values

    def summary(self) -> dict[str, str | int | float]:
        return super().summary() | wording.class_settings(self.scheduling(), self.classes)

    def without_priorities(self) -> Self | None:
        plain = self.scheduling() == FIFO or len(self.classes) == 1
        return None if plain else self.with_discipline(FIFO.name)

    def describe(self) -> list[str]:
        sentences = wording.describe(self.queue(), self.time_unit)
        return sentences + self.traffic().describe_phases(self.servers)

    def assumptions(self) -> list[str]:
        queue = self.queue()
        sentences = [queue.discipline.sentence] if queue.room else []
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

"""What every model family provides.

The command, the report and the generic search use only what `Model` declares here.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from pydantic import field_validator

from queuewright.models.charts import Chart
from queuewright.models.errors import InputError, shown, suggest
from queuewright.models.evaluation import Evaluation
from queuewright.models.inputs.limits import MAX_CLASSES, check_limit
from queuewright.models.inputs.tables import Name, Positive, Table, to_keyword, to_positive
from queuewright.models.metrics import COMMON_METRICS, Metric, Tail, parse_tail
from queuewright.models.simulation.settings import Simulation

if TYPE_CHECKING:
    from queuewright.models.simulation.replication import Plan, Replication, Tally


@dataclass(frozen=True)
class Variable:
    """A key of `[search.vary]`, by the shape of its values.

    count and real: a range of the model key. choice: a list drawn from `choices`. order: the order
    of the classes. split: a pair of counts with a given total. weights: `class_key` of every class,
    of which only ratios matter. scheme: one of `choices`, each a way of writing the model key.
    """

    shape: Literal["count", "real", "choice", "order", "split", "weights", "scheme"]
    choices: tuple[str, ...] = ()
    class_key: str = ""
    # Whether it sets the room for jobs, so that small values make the queue drop them.
    drops_jobs: bool = False


class JobClass(Table):
    name: Name


class PoissonClass(JobClass):
    arrival_rate: Positive


class Model(Table):
    """One design of a queue. Classes are listed from the highest priority down."""

    kind: str
    classes: tuple[JobClass, ...]

    # The first method is the default. `referee` is the one that checks approximate results.
    methods: ClassVar[tuple[str, ...]]
    referee: ClassVar[str] = "simulation"
    metrics: ClassVar[Mapping[str, Metric]] = COMMON_METRICS
    variables: ClassVar[Mapping[str, Variable]] = {}

    @field_validator("classes", mode="before", check_fields=False)
    @classmethod
    def _few_enough(cls, classes: Any) -> Any:
        if isinstance(classes, list | tuple):
            check_limit(len(classes), MAX_CLASSES, "classes")
        return classes

    @field_validator("classes", check_fields=False)
    @classmethod
    def _distinct(cls, classes: tuple[JobClass, ...]) -> tuple[JobClass, ...]:
        if not classes:
            raise InputError("needs at least one class.")
        seen: set[str] = set()
        for index, each in enumerate(classes):
            if each.name in seen:
                raise InputError(f"{shown(each.name)} is a duplicate. Rename one class.", (index, "name"))
            seen.add(each.name)
        return classes

    @field_validator("kind", mode="before", check_fields=False)
    @classmethod
    def _own_kind(cls, kind: Any) -> str:
        return to_keyword(kind, [cls.model_fields["kind"].default])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.classes)

    def evaluate(
        self,
        method: str | None = None,
        *,
        metrics: Iterable[str] = (),
        simulation: Simulation | None = None,
        jobs: int = 1,
    ) -> Evaluation:
        """The metrics of this design.

        Parameters
        ----------
        method : one of `methods`; the first by default.
        metrics : further metrics to compute, such as ``delay_p95`` or ``started_within(20)``.
        simulation : settings for the method ``simulation``.
        jobs : replications to simulate at once. It never changes the result.
        """
        method = self.method_named(method)
        wanted = list(dict.fromkeys(metrics))
        for name in wanted:
            self.metric_named(name)
            if not self.computes(method, name):
                raise InputError(f"method {method} does not give {name}. Use simulation.", "method")
        if method == "simulation":
            from queuewright.models.simulation.runner import simulate

            return simulate(self, simulation or Simulation(), wanted, jobs)
        return self.solve(method, tuple(tail for name in wanted if (tail := parse_tail(name))))

    @classmethod
    def method_named(cls, method: str | None) -> str:
        try:
            return cls.methods[0] if method is None else to_keyword(method, cls.methods)
        except InputError as error:
            raise error.under("method") from None

    @classmethod
    def metric_named(cls, name: str) -> Metric:
        if name in cls.metrics:
            return cls.metrics[name]
        if tail := parse_tail(name):
            return tail.metric
        known = [*cls.metrics, "delay_p95", "wait_p99", "started_within(20)"]
        raise InputError(f"{shown(name)} is not a known metric. {suggest(name, known)}")

    @classmethod
    def merged(cls, table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        """A model table with `changes`. One way of giving the room for jobs replaces the others."""
        rooms = {key for key, variable in cls.variables.items() if variable.drops_jobs}
        return {k: v for k, v in table.items() if not (k in rooms and rooms & set(changes))} | dict(changes)

    # What follows is for a family to fill in.

    def solve(self, method: str, tails: tuple[Tail, ...]) -> Evaluation:
        """Evaluate by one of the family's methods other than simulation."""
        raise NotImplementedError

    def computes(self, method: str, metric: str) -> bool:
        """Whether `method` can give `metric`."""
        return method == "simulation" or metric in self.metrics

    @classmethod
    def stand_in(cls, tail: Tail) -> str:
        """A goal expression in means that a search may use for `tail` until its shortlist is checked."""
        if tail.quantity == "started_within":
            return f"1 - {math.e} ^ (-{tail.at} / (wait + 1e-300))"
        return f"{-math.log1p(-tail.at / 100)} * {tail.quantity}"

    def plan_simulation(self) -> Plan:
        """What a simulation needs to know before it starts."""
        raise NotImplementedError

    def replicate(self, run: Replication) -> Tally:
        """Simulate one replication."""
        raise NotImplementedError

    def design_values(self) -> dict[str, float]:
        """Numbers of the design that goals may name."""
        return {"servers": 1}

    def resized(self, name: str, value: float) -> Self:
        """The design with one of its `design_values` changed."""
        return self.replace(**{name: value})

    def arrival_rates(self) -> dict[str, float]:
        """Mean arrival rates by class name."""
        return {each.name: each.arrival_rate for each in self.classes}  # type: ignore[attr-defined]

    def scaled(self, factors: float | Mapping[str, float]) -> Self:
        """The same design with arrival rates multiplied by one factor, or by one for each named class."""
        rates = self.arrival_rates()
        by_name = self._factors(factors)
        return self.replace(
            classes=[
                each.replace(arrival_rate=rates[each.name] * by_name[each.name]) for each in self.classes
            ]
        )

    def _factors(self, factors: float | Mapping[str, float]) -> dict[str, float]:
        if not isinstance(factors, Mapping):
            return dict.fromkeys(self.names, to_positive(factors))
        for name in factors:
            if name not in self.names:
                raise InputError(f"there is no class {shown(name)}. {suggest(name, self.names)}")
        return {name: to_positive(factors.get(name, 1.0)) for name in self.names}

    def summary(self) -> dict[str, str | int | float]:
        """Every key that can be varied, as one cell of a table each."""
        row: dict[str, str | int | float] = {}
        for key, variable in self.variables.items():
            if variable.shape == "order":
                row[key] = " > ".join(self.names)
            elif variable.shape == "weights":
                row[key] = " : ".join(f"{getattr(each, variable.class_key):.6g}" for each in self.classes)
            elif (value := getattr(self, key)) is not None:
                plain = isinstance(value, str | int | float)
                row[key] = (
                    value
                    if plain
                    else " + ".join(map(str, value))
                    if variable.shape == "split"
                    else str(value)
                )
        return row

    def describe(self) -> list[str]:
        """The design in a few sentences."""
        raise NotImplementedError

    def baseline(self, listed: tuple[str, ...]) -> tuple[str, Self] | None:
        """A plain design with the same resources, and what to call it. `listed` is the user's order."""
        if self.names == listed:
            return None
        classes = {each.name: each for each in self.classes}
        return "the order as listed", self.replace(classes=[classes[name] for name in listed])

    def charts(self) -> list[Chart]:
        """What a report should draw for this design."""
        return []

"""The multi-server priority model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import field_validator

from queuewright.models.base import Model
from queuewright.models.charts import Bars, Chart
from queuewright.models.evaluation import Evaluation
from queuewright.models.inputs.limits import MAX_SERVERS, check_limit
from queuewright.models.inputs.tables import Count, keyword
from queuewright.models.methods import SIMULATION, Method
from queuewright.models.metrics import COMMON_METRICS, Metric, Metrics, Tail
from queuewright.models.multiserver.formulas import FIFO, LIFO, NON_PREEMPTIVE, formula_metrics
from queuewright.models.multiserver.stability import Loads
from queuewright.models.traffic.classes import JobClass
from queuewright.models.traffic.distributions import Distribution, Service
from queuewright.models.variables import Variable

if TYPE_CHECKING:
    from queuewright.models.simulation.replication import Simulator

DISCIPLINES = (LIFO, FIFO, NON_PREEMPTIVE)
METRICS = COMMON_METRICS | {
    "p_wait": Metric("share of jobs that do not start on arrival", probability=True),
    "first_start": Metric("mean time to the first start of the jobs that wait for it", conditional=True),
    "preemptions": Metric("mean number of times a job is preempted"),
    "interruption": Metric("mean length of one interruption", conditional=True),
}


def _one_exponential_law(laws: Sequence[Distribution]) -> bool:
    means = [law.first_moment for law in laws]
    return all(law.is_exponential for law in laws) and max(means) <= min(means) * (1 + 1e-14)


def _formulas_are_exact(model: MultiserverModel) -> bool:
    return model.servers == 1 or _one_exponential_law(model.services())


def _unless_lifo(model: MultiserverModel) -> str | None:
    return None if model.discipline == LIFO else f"is an estimate for {LIFO} only"


# No job is lost, so the servers do all the work that is offered, whatever its law.
FORMULA = Method("formula", is_exact=_formulas_are_exact, exact_metrics=("loss", "utilization"))
FORMULA_B = replace(FORMULA, name="formula-b", objection=_unless_lifo)


class MultiserverClass(JobClass):
    """`service` is the law of the class's service times."""

    service: Service


class MultiserverModel(Model):
    """Priority classes on identical servers. Preemption costs nothing and keeps the work done.

    Attributes
    ----------
    servers : their number.
    discipline : preemptive-lifo, preemptive-fifo or non-preemptive.
    classes : each with `name`, its arrivals and `service`.
    """

    kind: str = "multiserver"
    servers: Count = 1
    discipline: Annotated[str, keyword(*DISCIPLINES)]
    classes: tuple[MultiserverClass, ...]

    known_methods = (FORMULA, FORMULA_B, SIMULATION)
    metrics = METRICS
    variables = {
        "servers": Variable("count"),
        "discipline": Variable("choice", DISCIPLINES),
        "order": Variable("order"),
    }

    @field_validator("servers")
    @classmethod
    def _few_servers(cls, servers: int) -> int:
        check_limit(servers, MAX_SERVERS, "servers")
        return servers

    def loads(self) -> Loads:
        moments = [(1.0, law.first_moment, law.second_moment) for law in self.services()]
        return Loads(self.names, self.servers, np.transpose(moments) * list(self.arrival_rates().values()))

    def solve(self, method: str, tails: tuple[Tail, ...]) -> Evaluation:
        loads = self.loads()

        def estimate(name: str) -> Metrics:
            found = formula_metrics(loads, self.discipline, estimate_b=name == FORMULA_B.name)
            return {metric: found[metric] for metric in METRICS}

        # The stable classes notice no law below their own, except the one that fills up their servers.
        noticed = self.services()[: loads.stable + (self.discipline == NON_PREEMPTIVE)]
        exact = self.servers == 1 or not loads.stable or _one_exponential_law(noticed)
        warnings, compared = loads.warnings(), {}
        if not exact:
            warnings.append(
                "The formulas are approximate for several servers unless all classes share one exponential "
                "law, and can be wrong by a factor of two or more. Check with the method simulation."
            )
            if self.discipline == LIFO:
                other = FORMULA.name if method == FORMULA_B.name else FORMULA_B.name
                compared[other] = estimate(other)
        unstable = self.names[loads.stable :]
        return Evaluation(method, exact, estimate(method), unstable, tuple(warnings), compared=compared)

    @classmethod
    def stand_in(cls, tail: Tail) -> str:
        """As in M/M/m, the time to start is taken to be exponential for the jobs that wait."""
        if tail.quantity == "started_within":
            return f"1 - p_wait * {math.e} ^ (-{tail.at} / (first_start + 1e-300))"
        if tail.quantity == "delay":
            return super().stand_in(tail)
        share = 1 - tail.at / 100
        logarithm = f"1000 * ((p_wait / {share}) ^ 0.001 - 1)"
        interrupted = f"{-math.log(share)} * preemptions * interruption"
        return f"first_start * ({logarithm} + abs({logarithm})) / 2 + {interrupted}"

    def surely_unstable(self) -> bool:
        return self.loads().stable < len(self.classes)

    def simulator(self) -> Simulator:
        from queuewright.models.multiserver.simulation import MultiserverSimulator

        return MultiserverSimulator(self.traffic(), self.loads(), self.discipline)

    def design_values(self) -> dict[str, float]:
        return {"servers": self.servers}

    def describe(self) -> list[str]:
        rule = {
            LIFO: "An arrival preempts the oldest job of its own class or a lower one (preemptive LIFO).",
            FIFO: "An arrival preempts a job of a lower class (preemptive FIFO).",
            NON_PREEMPTIVE: "No job is preempted.",
        }
        order = [f"Serve the classes in the order {' > '.join(self.names)}."] if len(self.classes) > 1 else []
        servers = f"Use {self.servers:,} server{'s' * (self.servers > 1)}."
        return [servers, *order, rule[self.discipline], *self.traffic().describe_phases(self.servers)]

    def charts(self) -> list[Chart]:
        loads = self.loads()
        busy = loads.sums[1] * loads.served_shares
        bars = {f"serving {name}": float(each) for name, each in zip(self.names, busy, strict=True)}
        bars["free"] = max(0.0, self.servers - float(busy.sum()))
        return [
            Bars(name="server-use", title="What the servers do", x_label="mean number of servers", bars=bars)
        ]

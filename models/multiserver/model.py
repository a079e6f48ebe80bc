"""The multi-server priority model."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import field_validator

from queuewright.models.base import Model, PoissonClass, Variable
from queuewright.models.charts import Bars, Chart
from queuewright.models.errors import InputError
from queuewright.models.evaluation import Evaluation, by_class
from queuewright.models.inputs.limits import MAX_SERVERS, check_limit
from queuewright.models.inputs.tables import Count, keyword
from queuewright.models.metrics import COMMON_METRICS, Metric, Metrics, Tail
from queuewright.models.multiserver.erlang import erlang_b
from queuewright.models.multiserver.formulas import FIFO, LIFO, NON_PREEMPTIVE, Sums, class_measures
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.distributions import Service

if TYPE_CHECKING:
    from queuewright.models.simulation.replication import Plan, Replication, Tally

DISCIPLINES = (LIFO, FIFO, NON_PREEMPTIVE)
METRICS = COMMON_METRICS | {
    "p_wait": Metric("share of jobs that do not start on arrival", probability=True),
    "first_start": Metric("mean time to the first start of the jobs that wait for it", conditional=True),
    "preemptions": Metric("mean number of times a job is preempted"),
    "interruption": Metric("mean length of one interruption", conditional=True),
}


class MultiserverClass(PoissonClass):
    service: Service


class MultiserverModel(Model):
    """Poisson classes on identical servers. Preemption costs nothing and keeps the work done."""

    kind: str = "multiserver"
    servers: Count = 1
    discipline: Annotated[str, keyword(*DISCIPLINES)]
    classes: tuple[MultiserverClass, ...]

    methods = ("formula", "formula-b", "simulation")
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

    def class_sums(self) -> Array:
        """Rows by class: arrival rate, rate times mean service, and rate times its second moment."""
        moments = [(1.0, each.service.first_moment, each.service.second_moment) for each in self.classes]
        return np.transpose(moments) * [each.arrival_rate for each in self.classes]

    def served_shares(self) -> Array:
        """The share of each class's arrivals that is served in the long run."""
        load = self.class_sums()[1]
        return np.clip((self.servers - np.r_[0, np.cumsum(load)[:-1]]) / load, 0, 1)

    def stable_classes(self) -> int:
        """How many classes, from the top, have a total load below the number of servers."""
        # A load within rounding of the limit counts as reaching it.
        return int(np.count_nonzero(np.cumsum(self.class_sums()[1]) < self.servers * (1 - 1e-14)))

    @property
    def formulas_are_exact(self) -> bool:
        """For one server, or if every class that the stable ones notice has the same exponential law."""
        noticed = self.classes[: self.stable_classes() + (self.discipline == NON_PREEMPTIVE)]
        means = [each.service.first_moment for each in noticed]
        alike = all(each.service.is_exponential for each in noticed) and max(means, default=1) <= min(
            means, default=1
        ) * (1 + 1e-14)
        return self.servers == 1 or alike or not self.stable_classes()

    def solve(self, method: str, tails: tuple[Tail, ...]) -> Evaluation:
        if method == "formula-b" and self.discipline != LIFO:
            raise InputError(f"formula-b is an estimate for {LIFO} only. Use formula.", "method")
        metrics = self._formula_metrics(method == "formula-b")
        warnings, compared = self.stability_warnings(), {}
        if not (exact := self.formulas_are_exact):
            warnings.append(
                "The formulas are approximate for several servers unless all classes share one exponential "
                "law, and can be wrong by a factor of two or more. Check with the method simulation."
            )
            if self.discipline == LIFO:
                other = "formula" if method == "formula-b" else "formula-b"
                compared[other] = self._formula_metrics(other == "formula-b")
        unstable = self.names[self.stable_classes() :]
        return Evaluation(method, exact, metrics, unstable, tuple(warnings), compared=compared)

    def _formula_metrics(self, estimate_b: bool) -> Metrics:
        m, sums, stable = self.servers, self.class_sums(), self.stable_classes()
        shares = self.served_shares()
        running = Sums.of(m, *np.c_[np.zeros(3), np.cumsum(sums, axis=1)])
        everyone = Sums.of(m, *(sums[:, shares > 0] @ shares[shares > 0])[:, None])
        own = Sums(*sums)
        found = class_measures(self.discipline, estimate_b, m, own, running[:-1], running[1:], everyone)
        metrics: Metrics = {
            name: by_class(self.names, (x if math.isfinite(x) else None for x in found[name][:stable]))
            for name, metric in METRICS.items()
            if metric.per_class
        }
        load = float(sums[1].sum())
        metrics["idle"] = _empty_share(m, load) if stable == len(self.classes) else 0.0
        metrics["utilization"] = min(1.0, load / m)
        return {name: metrics[name] for name in METRICS}

    def stability_warnings(self) -> list[str]:
        stable, warnings = self.stable_classes(), []
        if stable < len(self.classes):
            load = self.class_sums()[1][: stable + 1].sum()
            warnings.append(
                f"Unstable: {', '.join(self.names[stable:])}. The load down to {self.names[stable]} is "
                f"{load:.6g}, and must be below the {self.servers} of the servers."
            )
        if heavy := [each.name for each in self.classes if math.isinf(each.service.second_moment)]:
            warnings.append(
                f"The service time of {', '.join(heavy)} has an infinite second moment. Waiting behind "
                "such jobs has no finite mean on one server or by the formulas, so those means are null. "
                "With spare servers it may be finite, but a simulation converges too slowly for its "
                "intervals to hold."
            )
        return warnings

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

    def plan_simulation(self) -> Plan:
        from queuewright.models.multiserver.simulation import plan

        return plan(self)

    def replicate(self, run: Replication) -> Tally:
        from queuewright.models.multiserver.simulation import replicate

        return replicate(self, run)

    def design_values(self) -> dict[str, float]:
        return {"servers": self.servers}

    def describe(self) -> list[str]:
        rule = {
            LIFO: "An arrival preempts the oldest job of its own class or a lower one (preemptive LIFO).",
            FIFO: "An arrival preempts a job of a lower class (preemptive FIFO).",
            NON_PREEMPTIVE: "No job is preempted.",
        }
        order = [f"Serve the classes in the order {' > '.join(self.names)}."] if len(self.classes) > 1 else []
        return [f"Use {self.servers:,} server{'s' * (self.servers > 1)}.", *order, rule[self.discipline]]

    def charts(self) -> list[Chart]:
        busy = self.class_sums()[1] * self.served_shares()
        bars = {f"serving {name}": float(each) for name, each in zip(self.names, busy, strict=True)}
        bars["free"] = max(0.0, self.servers - float(busy.sum()))
        return [
            Bars(name="server-use", title="What the servers do", x_label="mean number of servers", bars=bars)
        ]


def _empty_share(servers: int, load: float) -> float:
    """P(empty) in M/M/m."""
    blocked = float(erlang_b(servers, np.array(load)))
    counts = np.arange(1, servers + 1)
    log_sum = np.logaddexp.reduce(np.r_[0, np.cumsum(np.log(load / counts))])
    return math.exp(-log_sum) / (1 + blocked * load / (servers - load))

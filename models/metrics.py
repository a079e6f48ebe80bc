"""What metrics are called and what they mean."""

from __future__ import annotations

import re
from dataclasses import dataclass

from queuewright.models.inputs.powers import PLAIN, RATE, TIME, Power

# A metric's value: one number, or one for each class by name. None is undefined or unbounded.
Value = float | None | dict[str, float | None]
Metrics = dict[str, Value]


@dataclass(frozen=True)
class Metric:
    meaning: str
    power: Power = PLAIN
    # Whether it is a sum over jobs, and so 0 for a class with no arrivals. A mean would be undefined there.
    additive: bool = False
    per_class: bool = True
    probability: bool = False
    # Spans many orders of magnitude, so plots and fronts treat it on a log scale.
    logarithmic: bool = False
    # A mean over events that may never happen. It is then None, and goals count it as 0.
    conditional: bool = False
    # Said to a user whose goals name this metric.
    caution: str = ""


COMMON_METRICS = {
    "delay": Metric("mean time in the system of accepted jobs", power=TIME),
    "wait": Metric("mean time out of service of accepted jobs", power=TIME),
    "number": Metric("mean number of jobs in the system", additive=True),
    "waiting": Metric("mean number of jobs out of service", additive=True),
    "loss": Metric("share of arrivals that are lost", probability=True, logarithmic=True),
    "throughput": Metric("served jobs per unit of time", power=RATE, additive=True),
    "idle": Metric("share of time with no job in the system", per_class=False, probability=True),
    "utilization": Metric(
        "share of server time that is busy", additive=True, per_class=False, probability=True
    ),
}
# For the families whose jobs can be blocked or give up.
LOSS_METRICS = {
    "blocked": Metric("share of arrivals that find no room", probability=True, logarithmic=True),
    "abandoned": Metric("share of arrivals that give up", probability=True, logarithmic=True),
    "wait_served": Metric("mean time out of service of the jobs that are served", power=TIME),
}


@dataclass(frozen=True)
class Tail:
    """A metric read off a distribution: a percentile, or the share of jobs started within a time."""

    quantity: str  # delay, wait, started_within, number or waiting
    at: float  # the percentage, or the time

    @property
    def is_percentile(self) -> bool:
        return self.quantity != "started_within"

    @property
    def is_length(self) -> bool:
        """Whether it is a percentile over time of a number of jobs, and not one over jobs."""
        return self.quantity in ("number", "waiting")

    @property
    def name(self) -> str:
        if self.quantity == "started_within":
            return f"started_within({self.at:.12g})"
        return f"{self.quantity}_p{self.at:.12g}".replace(".", "_")

    @property
    def metric(self) -> Metric:
        if self.quantity == "started_within":
            return Metric(f"share of accepted jobs that start within {self.at:g}", probability=True)
        if self.is_length:
            jobs = "in the system" if self.quantity == "number" else "out of service"
            return Metric(
                f"number of jobs {jobs} that is not exceeded {self.at:g}% of the time", additive=True
            )
        return Metric(f"{self.quantity} that {self.at:g}% of jobs do not exceed", power=TIME)


def parse_tail(name: str) -> Tail | None:
    """The tail metric called `name`: wait_p99_9 (the 99.9th), waiting_p99 or started_within(20)."""
    if match := re.fullmatch(r"(delay|wait|number|waiting)_p([1-9]\d?(?:_\d{1,4})?)", name):
        return Tail(match[1], float(match[2].replace("_", ".")))
    if match := re.fullmatch(r"started_within\((\d+\.?\d*(?:e[+-]?\d{1,2})?)\)", name):
        return Tail("started_within", float(match[1]))
    return None

"""A switchover queue as the numerical modules see it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.offered import Traffic


@dataclass(frozen=True)
class PoissonClass:
    name: str
    arrival_rate: float
    service: Distribution
    switch: Distribution


@dataclass(frozen=True)
class SwitchoverQueue:
    """Poisson classes from the highest priority down. `interrupted` is resume or repeat."""

    classes: tuple[PoissonClass, ...]
    interrupted: str

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.classes)

    def top(self, count: int) -> SwitchoverQueue:
        return replace(self, classes=self.classes[:count])

    def traffic(self) -> Traffic:
        rates = np.reshape([each.arrival_rate for each in self.classes], (-1, 1, 1))
        return Traffic(
            self.names, Arrivals(np.zeros((1, 1)), rates), tuple(each.service for each in self.classes)
        )

"""The traffic offered to a queue, in the form that simulators take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.traffic.distributions import Distribution


@dataclass(frozen=True, eq=False)
class Traffic:
    """The classes of a model by rank, from the highest priority down.

    Attributes
    ----------
    names : the classes' names, which also label their random streams.
    arrivals : when their jobs come.
    services : the law of each class's job sizes.
    """

    names: tuple[str, ...]
    arrivals: Arrivals
    services: tuple[Distribution, ...]

    @property
    def mean_sizes(self) -> Array:
        return np.array([law.first_moment for law in self.services])

    @property
    def shares(self) -> tuple[float, ...]:
        """Each class's part of the arrivals."""
        return tuple((self.arrivals.rates / self.arrivals.rates.sum()).tolist())

    @property
    def burst_variance(self) -> float:
        return self.arrivals.burst_variance(self.mean_sizes)

    def top(self, count: int, share_of_last: float = 1.0) -> Traffic:
        """The first `count` classes, with only a share of the last one's arrivals."""
        shares = np.r_[np.ones(count - 1), share_of_last]
        return Traffic(self.names[:count], self.arrivals.thinned(shares), self.services[:count])

    def describe_phases(self, servers: int = 1) -> list[str]:
        """A sentence on the bursts, or none for Poisson arrivals."""
        arrivals = self.arrivals
        if arrivals.is_poisson:
            return []
        loads = self.mean_sizes @ arrivals.phase_rates / servers
        return [
            f"Arrivals pass through {arrivals.phases} phases. The load is {loads @ arrivals.stationary:.4g} "
            f"on average and {loads.max():.4g} in the busiest phase, which lasts "
            f"{100 * arrivals.stationary[loads.argmax()]:.3g}% of the time."
        ]

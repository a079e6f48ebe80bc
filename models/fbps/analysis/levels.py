"""The queue seen at a level.

A job of class k with index y has received the service c_k = w_k y^a_k. A job whose final index is y
sees the queue in which every size S_l is cut to min(S_l, c_l), and leaves when that queue first
empties. A *level* is log y. The load of the cut queue is rho_y = sum lambda_l E min(S_l, c_l).

The model is that of D'Apice, Cristofano and Pechinkin: the MAP_K/G_K/1 queue with generalised
foreground-background processor sharing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from queuewright.models.fbps.analysis.sizes import Cut, Sizes, sizes_of
from queuewright.models.fbps.classes import FbpsClass
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.arrivals import Arrivals

# A load this close to 1 is 1, up to the rounding of the input.
FULL_LOAD = 1 - 1e-13
TOO_FAR_APART = (
    "The load is too close to 1, or the rates, phase durations and sizes lie too far apart for double "
    "precision. Lower the load or bring them closer together."
)


@dataclass(frozen=True, eq=False)
class FbpsQueue:
    """A model in numbers. The smallest exponent is 1, which changes no order of indexes."""

    arrivals: Arrivals
    sizes: tuple[Sizes, ...]
    log_weights: Array
    exponents: Array

    @classmethod
    def of(cls, arrivals: Arrivals, classes: Sequence[FbpsClass]) -> FbpsQueue:
        exponents = np.array([each.exponent for each in classes])
        sizes = tuple(sizes_of(each.service) for each in classes)
        log_weights = np.log([each.weight for each in classes])
        return cls(arrivals.simplified(), sizes, log_weights, exponents / exponents.min())

    @cached_property
    def mean_sizes(self) -> Array:
        return np.array([each.mean for each in self.sizes])

    @cached_property
    def load(self) -> float:
        return float(self.arrivals.rates @ self.mean_sizes)

    def level(self, k: int, log_size: Array | float) -> Array:
        """The level at which class k has received a given service."""
        return (np.asarray(log_size) - self.log_weights[k]) / self.exponents[k]

    def last_level(self, k: int) -> float:
        """The level by which the jobs of class k have all but left."""
        return float(self.level(k, self.sizes[k].marks[-1]))

    def atom_levels(self, k: int) -> Array:
        """The rising levels at which the jobs of class k leave, if its sizes have atoms."""
        return self.level(k, np.array(self.sizes[k].corners))

    def at(self, levels: Array) -> CutQueues:
        log_sizes = self.log_weights + levels[:, None] * self.exponents
        cuts = [each.cut(log_sizes[:, k]) for k, each in enumerate(self.sizes)]
        return CutQueues(self, log_sizes, cuts)

    @cached_property
    def stable(self) -> Array:
        """By class. In overload only sizes with atoms stay stable, if the largest ends below full load."""
        if self.load < FULL_LOAD:
            return np.ones(len(self.sizes), dtype=bool)
        final = self.at(np.array([self.last_level(k) for k in range(len(self.sizes))]))
        return np.array([each.has_atoms for each in self.sizes]) & (final.load < FULL_LOAD)

    def unstable(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(name for name, stable in zip(names, self.stable, strict=True) if not stable)

    @cached_property
    def growth(self) -> Array:
        """By class, the power of its size x with which a job's mean delay grows for large x.

        The job waits for the cut work in the queue, which grows as c_l^(2 - alpha_l) for Pareto sizes.
        """
        heaviest = max(a * (2 - each.alpha) for a, each in zip(self.exponents, self.sizes, strict=True))
        return np.maximum(1, heaviest / self.exponents)

    @cached_property
    def finite(self) -> Array:
        """By class, whether the mean delay is finite."""
        return self.stable & (self.growth < np.array([each.alpha for each in self.sizes]))

    def reach(self, k: int) -> float:
        """The level above which nothing is added to the mean delay of class k."""
        if not self.finite[k]:
            return math.inf
        return max(self.last_level(k), float(self.level(k, self.sizes[k].reach(self.growth[k]))))


@dataclass(frozen=True, eq=False)
class CutQueues:
    """The cut queues at several levels. Arrays run over levels first and classes second."""

    queue: FbpsQueue
    log_sizes: Array
    cuts: list[Cut]

    def __len__(self) -> int:
        return len(self.log_sizes)

    def __getitem__(self, part: slice) -> CutQueues:
        cuts = [Cut(*(field[part] for field in cut)) for cut in self.cuts]
        return CutQueues(self.queue, self.log_sizes[part], cuts)

    def _gather(self, field: str) -> Array:
        return np.column_stack([getattr(cut, field) for cut in self.cuts])

    @cached_property
    def sizes(self) -> Array:
        """c_k, capped so that products with rates stay finite."""
        return np.exp(np.minimum(self.log_sizes, 400))

    @cached_property
    def survival(self) -> Array:
        return self._gather("survival")

    @cached_property
    def means(self) -> Array:
        return self._gather("mean")

    @cached_property
    def load(self) -> Array:
        return self.means @ self.queue.arrivals.rates

    @cached_property
    def log_residual(self) -> Array:
        """The logarithm of sum lambda_l q_l / 2."""
        return np.logaddexp.reduce(self._gather("log_square") + np.log(self.queue.arrivals.rates / 2), axis=1)

    @cached_property
    def log_density(self) -> Array:
        """The logarithm of the density of each class's final level, atoms aside."""
        densities = [each.log_density(self.log_sizes[:, k]) for k, each in enumerate(self.queue.sizes)]
        return np.column_stack(densities) + np.log(self.queue.exponents)

    @cached_property
    def climb(self) -> Array:
        """The derivative of m_k with respect to the level."""
        return self.queue.exponents * self.sizes * self.survival

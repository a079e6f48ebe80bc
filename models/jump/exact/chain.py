"""The Markov chain of a jump queue for any jump matrix: the array-level face of the kernels."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.jump.exact.means import MEANS, Form, ratios
from queuewright.models.numerics.arrays import Array


@dataclass(frozen=True)
class Chain:
    """Rates, servers and the shape (levels, states in level 0) of the state space."""

    high: float
    low: float
    service: float
    servers: int
    shape: tuple[int, int]
    common: bool

    @property
    def queue(self) -> tuple[float, float, int, bool]:
        """What the kernels take: rates in units of the service rate, servers, and the buffer kind."""
        return self.high / self.service, self.low / self.service, self.servers, self.common

    @property
    def matrix_shape(self) -> tuple[int, int]:
        """Rows and columns of the jump matrix as users write it."""
        return self.shape[0] - self.common, self.shape[1] - 1

    @property
    def cost(self) -> int:
        """The work of one solve, in states of a one-server chain."""
        states = self.shape[0] * self.shape[1] // (1 + self.common)
        c = min(self.servers, self.shape[1])
        return states if c == 1 else states * (10 + c * c // 2)

    @property
    def least_loss(self) -> float:
        """The overall loss of one queue with all the places, which no scheme or split gets below."""
        places = self.shape[1] - 1 + (0 if self.common else self.shape[0] - 1)
        return _finite_queue_loss((self.high + self.low) / self.service, self.servers, places)

    def room(self) -> Array:
        """Places in the high buffer at each level."""
        levels, width = self.shape
        return width - 1 - np.arange(levels) * self.common

    def pad(self, values: Array | float) -> Array:
        """One jump probability for each state, from anything that broadcasts to `matrix_shape`."""
        rows, columns = self.matrix_shape
        a = np.zeros(self.shape)
        a[:rows, :columns] = values
        if self.common:
            a[np.arange(self.shape[1]) >= self.room()[:, None]] = 0
        return a

    def threshold_matrix(self, thresholds: Array) -> Array:
        return self.pad(np.arange(self.matrix_shape[1]) <= thresholds[:, None])

    def ratios(self) -> dict[tuple[str, int | None], tuple[Form, Form]]:
        return ratios(self.high, self.low, self.service, self.servers)

    def means(self, a: Array, merging: bool = False) -> Array:
        return self.solve(a, merging)[0]

    def distribution(self, a: Array, merging: bool = False) -> tuple[Array, Array]:
        """The means and the probabilities p[n2, n1]."""
        means, p, shares, _ = self.solve(a, merging)
        p *= shares[:, None]
        return means, p

    def solve(self, a: Array, merging: bool = False) -> tuple[Array, Array, Array, Array]:
        """The means, rows that the next array scales to probabilities, and the pivots of the elimination."""
        from queuewright.models.jump.exact import elimination

        solve = elimination.solve_one_server if self.servers == 1 else elimination.solve_servers
        means, p, shares = np.empty(MEANS), np.zeros(self.shape), np.empty(self.shape[0])
        pivots = np.empty(self.shape)
        (elimination.merge if merging else solve)(self.queue, a, pivots, p, shares, means)
        if not means.sum() < np.inf:
            raise SolveError(
                "the state probabilities fall and rise again by more than a double can hold. "
                "Use smaller buffers, or a scheme that does not jump more as the high buffer fills."
            )
        return means, p, shares, pivots


@functools.lru_cache(maxsize=1024)
def _finite_queue_loss(load: float, servers: int, places: int) -> float:
    logs = np.r_[0, np.cumsum(np.log(load / np.minimum(np.arange(1, places + 1), servers)))]
    return float(np.exp(logs[-1] - np.logaddexp.reduce(logs)))

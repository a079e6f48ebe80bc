"""The Markov chain of a jump queue (Melikov, Rustamov, Jafarzade and Sztrik, 2016), for c servers.

It assumes Poisson arrivals at the rates l1 (high) and l2 (low), exponential service at the one rate mu,
and preemption. The state (i, j) counts the jobs in the high and the low buffer, those in service included.
With the jump probability a = a[j, i], which is 0 where the high buffer is full, it moves

    to            at the rate                   if
    (i + 1, j)    l1 + l2 a                     the high buffer has room
    (i, j + 1)    l2 (1 - a)                    the low buffer has room
    (i - 1, j)    mu min(i, c)
    (i, j - 1)    mu min(j, max(c - i, 0))

`elimination` finds its stationary distribution, `rewards` and `means` turn that into metrics, and
`policy_iteration` finds the best matrix for a weighted sum of them.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.jump.buffers import Buffers
from queuewright.models.jump.exact.means import MEANS, Form, ratios
from queuewright.models.jump.exact.rates import Rates
from queuewright.models.numerics.arrays import Array

TOO_WIDE = (
    "the state probabilities fall and rise again by more than a double can hold. "
    "Use smaller buffers, or a scheme that does not jump more as the high buffer fills."
)


class PlainSolution(NamedTuple):
    """The means, and the arrays of `elimination`: `shares[j]` scales the row `p[j]` to probabilities."""

    means: Array
    p: Array
    shares: Array
    pivots: Array


@dataclass(frozen=True)
class Chain(Buffers):
    """The buffers with the rates l1 (`high`), l2 (`low`) and mu (`service`), and the servers.

    `abandonment` is the rate at which a job out of service gives up. Only a subclass takes one above 0.
    """

    high: float
    low: float
    service: float
    servers: int
    abandonment: float = 0.0

    @property
    def hidden(self) -> bool:
        """Whether the state holds more than the two queue lengths, which are all that a design can see."""
        return False

    @property
    def rates(self) -> Rates:
        return Rates(self.high / self.service, self.low / self.service, self.servers, self.common)

    @property
    def cost(self) -> int:
        """The work of one solve, in states of a one-server chain. The factor for c servers fits timings."""
        states = self.shape[0] * self.shape[1] // (2 if self.common else 1)
        c = min(self.servers, self.shape[1])
        return states if c == 1 else states * (10 + c * c // 2)

    @property
    def least_loss(self) -> float:
        """The overall loss of one queue with all the places, which no scheme or split gets below."""
        return _finite_queue_loss((self.high + self.low) / self.service, self.servers, self.places)

    def ratios(self) -> dict[tuple[str, int | None], tuple[Form, Form]]:
        return ratios(self.high, self.low, self.service, self.servers, self.abandonment)

    def means(self, a: Array, merging: bool = False) -> Array:
        return self.solve(a, merging).means

    def distribution(self, a: Array, merging: bool = False) -> tuple[Array, Array]:
        """The means and the probabilities p[n2, n1]."""
        means, p, shares, _ = self.solve(a, merging)
        p *= shares[:, None]
        return means, p

    def frequencies(self, a: Array) -> tuple[Array, Array]:
        """By n2 and n1, the shares of the low arrivals that find that state and jump, and that stay."""
        p = self.distribution(a)[1] + 1e-300
        return p * a, p * (1 - a)

    def solve(self, a: Array, merging: bool = False) -> PlainSolution:
        from queuewright.models.jump.exact import elimination

        if merging:
            solve = elimination.merge
        else:
            solve = elimination.solve_one_server if self.servers == 1 else elimination.solve_servers
        means, p, shares = np.empty(MEANS), np.zeros(self.shape), np.empty(self.shape[0])
        pivots = np.empty(self.shape)
        weight, sums = elimination.level_scratch(self.shape[0])
        solve(self.rates, a, pivots, p, weight, sums, shares, means)
        if not means.sum() < np.inf:
            raise SolveError(TOO_WIDE)
        return PlainSolution(means, p, shares, pivots)


@functools.lru_cache(maxsize=1024)
def _finite_queue_loss(load: float, servers: int, places: int) -> float:
    """The blocking probability of M/M/c/K."""
    logs = np.r_[0, np.cumsum(np.log(load / np.minimum(np.arange(1, places + 1), servers)))]
    return float(np.exp(logs[-1] - np.logaddexp.reduce(logs)))

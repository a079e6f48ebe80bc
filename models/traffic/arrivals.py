"""The marked Markovian arrival process, of which Poisson arrivals are the one-phase case.

D0 holds the rates of phase changes without an arrival and D_k those with an arrival of class k.
D = D0 + sum D_k is an irreducible generator with stationary row vector pi, and lambda_k = pi D_k 1.

If a job of class k brings the mean work m_k, put B = sum m_k D_k and rho = pi B 1. In a long time t, the
work brought has the variance that Poisson arrivals would give it, plus

    -2 t pi B Z (B 1 - rho 1),        Z = (D - r 1 pi)^-1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from queuewright.models.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Arrivals:
    """An arrival process in numbers.

    Attributes
    ----------
    changes : D0 without its diagonal, shaped (phase, phase).
    marked : D_k, shaped (class, phase, phase).
    """

    changes: Array
    marked: Array

    @property
    def phases(self) -> int:
        return len(self.changes)

    @cached_property
    def generator(self) -> Array:
        """D, with rows that sum to 0 however D0 was rounded."""
        moves = self.changes + self.marked.sum(0)
        np.fill_diagonal(moves, 0.0)
        return moves - np.diag(moves.sum(1))

    @cached_property
    def stationary(self) -> Array:
        """pi, by the elimination of Grassmann, Taksar and Heyman, which never subtracts."""
        moves = self.generator.copy()
        for last in range(self.phases - 1, 0, -1):
            moves[:last, last] /= moves[last, :last].sum()
            moves[:last, :last] += np.outer(moves[:last, last], moves[last, :last])
        shares = np.ones(self.phases)
        for last in range(1, self.phases):
            shares[last] = shares[:last] @ moves[:last, last]
        return shares / shares.sum()

    @cached_property
    def phase_rates(self) -> Array:
        """D_k 1: arrival rates by class and phase."""
        return self.marked.sum(2)

    @cached_property
    def rates(self) -> Array:
        return self.phase_rates @ self.stationary

    @cached_property
    def leaving(self) -> Array:
        """The rate of events of any kind in each phase: minus the diagonal of D0."""
        return self.changes.sum(1) + self.phase_rates.sum(0)

    @cached_property
    def fundamental(self) -> Array:
        """Z = (D - r 1 pi)^-1. It inverts D on vectors of mean 0, whatever r > 0 is."""
        return np.linalg.inv(self.generator - (np.abs(self.generator).max() or 1.0) * self.stationary)

    @cached_property
    def is_poisson(self) -> bool:
        """Whether every class arrives at one rate in all phases, so that the phase does not matter."""
        rates = self.phase_rates  # sums over a matrix's rows may differ in their last digits
        return bool(np.all(np.abs(rates - rates[:, :1]) <= 1e-14 * rates[:, :1]))

    @property
    def mixing_time(self) -> float:
        """Roughly how long the process takes to forget its phase."""
        return float(np.abs(self.fundamental).sum(1).max()) if self.phases > 1 else 0.0

    def burst_variance(self, mean_sizes: Array) -> float:
        """What the phases add to the variance of the work brought in a unit of time; 0 if they smooth it."""
        brought = np.tensordot(mean_sizes, self.marked, 1)
        surplus = brought.sum(1) - self.rates @ mean_sizes
        return max(float(-2 * self.stationary @ brought @ self.fundamental @ surplus), 0.0)

    def simplified(self) -> Arrivals:
        """The same process, with one phase if it is Poisson."""
        if self.phases == 1 or not self.is_poisson:
            return self
        return Arrivals(np.zeros((1, 1)), self.phase_rates[:, :1, None].copy())

    def thinned(self, shares: Array) -> Arrivals:
        """The first len(shares) classes, each with that share of its arrivals. The phases move as before."""
        kept = self.marked[: len(shares)] * shares[:, None, None]
        changes = (
            self.changes + (self.marked[: len(shares)] - kept).sum(0) + self.marked[len(shares) :].sum(0)
        )
        np.fill_diagonal(changes, 0.0)
        return Arrivals(changes, kept).simplified()

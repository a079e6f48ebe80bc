"""What the analysis needs of a size distribution: its shape in log x, and the law cut at a size c.

With survival function F, the cut size min(S, c) has the moments

    m = integral of F(u) over [0, c]          q = 2 * integral of u F(u) over [0, c].

Sizes are passed as logarithms, since a Pareto law with alpha near 1 carries load far beyond 1e308.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from queuewright.models.fbps.analysis import pieces
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.distributions import (
    Deterministic,
    Discrete,
    Distribution,
    GammaLaw,
    Hyperexponential,
    Lognormal,
    Pareto,
    Uniform,
)

# A law whose squared coefficient of variation is below this counts as deterministic.
LEAST_SCV = 1e-14
# The table of a Pareto law ends at this multiple of the mean, where squares still fit a double.
LONGEST = 1e120


class Cut(NamedTuple):
    """A law cut at several sizes. `size` stops at the end of the law's table."""

    size: Array
    survival: Array
    mean: Array
    log_square: Array  # log q
    piece: Array  # the piece of the table in which the cut falls
    values: Array  # F at the nodes of that piece's part below the cut


class Sizes:
    """A size distribution. This base class is the deterministic one.

    Attributes
    ----------
    marks : log sizes between which the density is smooth. Less than 1e-15 lies above the last.
    corners : the log sizes at which F has a jump or a kink.
    least : a size below which there is no probability to speak of.
    alpha : the tail index.
    """

    alpha = math.inf
    corners: tuple[float, ...] = ()
    least = 0.0

    def __init__(self, law: Distribution) -> None:
        self.law = law
        self.mean = law.first_moment
        self.marks = self._marks()

    @property
    def has_atoms(self) -> bool:
        """Whether the sizes take only the values exp(`corners`), and have no density."""
        return self.law.has_atoms

    @property
    def chances(self) -> Array:
        """Those of the `corners`, for a law that `has_atoms`."""
        return np.ones(1)

    @property
    def is_narrow(self) -> bool:
        """Whether the sizes have atoms or vary by less than a tenth, so that delays come in sharp peaks."""
        return self.has_atoms or self.law.second_moment < 1.01 * self.mean**2

    def _marks(self) -> Array:
        self.corners, self.least = (math.log(self.mean),), self.mean
        return self.corners[0] + np.array([-2.0, 0.0])

    def log_density(self, log_size: Array) -> Array:
        """The logarithm of the density of log S, atoms aside."""
        return np.full_like(log_size, -np.inf)

    def reach(self, power: float) -> float:
        """The log size above which S^power has no expectation to speak of."""
        return float(self.marks[-1])

    def _edges(self) -> Array:
        return np.array([0.0, self.mean])

    @cached_property
    def edges(self) -> Array:
        return pieces.refine(self.law.survival, self._edges(), self.mean)

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        return pieces.sample(self.law.survival, self.edges[:-1], self.edges[1:])

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """The table of pieces, and that of heads."""
        sizes, values = self._samples
        edges = self.edges
        return pieces.piece_rows(edges[:-1], edges[1:], values), pieces.head_rows(edges, sizes, values)

    @cached_property
    def _below(self) -> Array:
        """m and q at each edge."""
        return np.cumsum(np.pad(_moments(np.diff(self.edges), *self._samples), ((0, 0), (1, 0))), axis=1)

    def cut(self, log_size: Array) -> Cut:
        end = self.edges[-1]
        inside = log_size < math.log(end)
        size = np.where(inside, np.minimum(np.exp(np.minimum(log_size, math.log(end))), end), end)
        piece = np.searchsorted(self.edges, size, side="right") - 1
        low = self.edges[piece]
        sizes, values = pieces.sample(self.law.survival, low, size)
        mean, square = self._below[:, piece] + _moments(size - low, sizes, values)
        survival = np.where(inside, self.law.survival(size), 0.0)
        return Cut(size, survival, *self._cut_moments(log_size, mean, square), piece, values)

    def _cut_moments(self, log_size: Array, mean: Array, square: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            return mean, np.log(square)


def _moments(width: Array, sizes: Array, values: Array) -> Array:
    return np.array([values @ pieces.WEIGHTS / 2, (values * sizes) @ pieces.WEIGHTS]) * width


def _doubling(low: float, high: float, marks: Array) -> Array:
    """Edges from 0 that at most double between two log sizes, and include the marks."""
    steps = np.linspace(low, high, 2 + int((high - low) / math.log(2)))
    return np.concatenate([[0.0], np.unique(np.exp(np.concatenate([steps, marks])))])


def _gamma_marks(shape: float) -> Array:
    """Marks around a mean of 1, by the cube-root approximation on the upper side."""
    spread = 1 / math.sqrt(shape)
    upper = 3 * np.log1p(spread / 3 * np.array([0.0, 1.5, 3.2, 5.3, 8.2]))
    return np.concatenate([-spread * np.array([8.0, 4.2, 1.8]), upper])


class DiscreteSizes(Sizes):
    law: Discrete

    @property
    def chances(self) -> Array:
        return self.law.atoms.probs

    def _marks(self) -> Array:
        self.corners, self.least = tuple(map(math.log, self.law.corners)), self.law.corners[0]
        low, high = self.corners[0], self.corners[-1]
        return np.r_[low - 2, np.linspace(low, high, 2 + int((high - low) / 2))]

    def _edges(self) -> Array:
        return np.array([0.0, *self.law.corners])


class GammaSizes(Sizes):
    law: GammaLaw

    def _marks(self) -> Array:
        shape = self.law.stages
        marks = math.log(self.mean / min(shape, 1)) + _gamma_marks(max(shape, 1))
        self.least = math.exp(marks[0]) if shape > 100 else 0.0
        return marks

    def log_density(self, log_size: Array) -> Array:
        shape = self.law.stages
        if shape > 1e4:  # Stirling's series, since the terms below would cancel
            peak = math.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape)
        else:
            peak = shape * (math.log(shape) - 1) - math.lgamma(shape)
        ratio = np.minimum(log_size - math.log(self.mean), 300)
        return peak + shape * (ratio - np.expm1(ratio))

    def reach(self, power: float) -> float:
        shape = self.law.stages + max(power, 1)
        return math.log(self.mean * shape / self.law.stages) + float(_gamma_marks(shape)[-1])

    def _edges(self) -> Array:
        return _doubling(self.marks[0] - 30 / max(self.law.stages, 1), self.marks[-1], self.marks)


class MixtureSizes(Sizes):
    law: Hyperexponential

    def _marks(self) -> Array:
        logs, marks = np.log(self.law.branches[1]), _gamma_marks(1)
        between = np.linspace(logs.min(), logs.max(), 1 + math.ceil(np.ptp(logs) / 1.5))
        return np.concatenate([logs.min() + marks[marks < 0], between, logs.max() + marks[marks > 0]])

    def log_density(self, log_size: Array) -> Array:
        probs, means = self.law.branches
        ratio = np.minimum(log_size[:, None] - np.log(means), 300)
        return np.logaddexp.reduce(np.log(probs) + ratio - np.exp(ratio), axis=1)

    def reach(self, power: float) -> float:
        return math.log(self.law.branches[1].max() * (1 + power)) + float(_gamma_marks(1 + power)[-1])

    def _edges(self) -> Array:
        return _doubling(self.marks[0], self.marks[-1], self.marks[:0])


class LognormalSizes(Sizes):
    law: Lognormal

    def _marks(self) -> Array:
        mu, sigma = self.law.log_parameters
        self.least = math.exp(mu - 7.5 * sigma)
        return mu + sigma * np.linspace(-7.5, 8 + 2 * sigma, 8 + int(2 * sigma))

    def log_density(self, log_size: Array) -> Array:
        mu, sigma = self.law.log_parameters
        return -(((log_size - mu) / sigma) ** 2) / 2 - math.log(sigma * math.sqrt(2 * math.pi))

    def reach(self, power: float) -> float:
        mu, sigma = self.law.log_parameters
        return mu + sigma * (8 + power * sigma)

    def _edges(self) -> Array:
        return _doubling(self.marks[0], self.marks[-1], self.marks)


class ParetoSizes(Sizes):
    law: Pareto
    corner: float

    def _marks(self) -> Array:
        self.alpha, self.least = self.law.alpha, self.law.minimum
        self.corner = math.log(self.least)
        self.corners = (self.corner,)
        return self.corner + np.array([-2.0, 0.0, 1.5, 4.0, 8.0, 14.0, 23.0, 36.0]) / self.alpha

    def log_density(self, log_size: Array) -> Array:
        excess = log_size - self.corner
        return np.where(excess >= 0, math.log(self.alpha) - self.alpha * excess, -np.inf)

    def reach(self, power: float) -> float:
        return self.corner + 36 / (self.alpha - power)

    def _edges(self) -> Array:
        end = min(math.log(LONGEST * self.mean), self.reach(2) if self.alpha > 2 else math.inf)
        return _doubling(self.corner, end, self.marks[1:])

    def _cut_moments(self, log_size: Array, mean: Array, square: Array) -> tuple[Array, Array]:
        excess, below = np.maximum(log_size - self.corner, 0), np.minimum(log_size, self.corner)
        mean = np.exp(below) * (1 - np.expm1((1 - self.alpha) * excess) / (self.alpha - 1))
        # q / minimum^2 = 1 + 2 (exp(b excess) - 1) / b with b = 2 - alpha; any growth is factored out.
        rate, growth = abs(2 - self.alpha), max(2 - self.alpha, 0) * excess
        rest = -np.expm1(-rate * excess) / rate if rate else excess
        return mean, 2 * below + growth + np.log(np.exp(-growth) + 2 * rest)


class UniformSizes(Sizes):
    law: Uniform

    def _marks(self) -> Array:
        top, self.least = math.log(self.law.max), self.law.min
        bottom = math.log(self.least) if self.least else top - 35  # exp(-35) is negligible
        self.corners = tuple(map(math.log, self.law.corners))
        steps = top - np.array([23.0, 14.0, 8.0, 4.0, 1.5, 0.0])
        return np.r_[bottom - min(2.0, top - bottom), bottom, steps[steps > bottom]]

    def log_density(self, log_size: Array) -> Array:
        inside = (log_size >= self.marks[1]) & (log_size <= self.marks[-1])
        return np.where(inside, log_size - math.log(self.law.width), -np.inf)

    def _edges(self) -> Array:
        return np.array([0.0, *self.law.corners])


@lru_cache(maxsize=256)
def sizes_of(law: Distribution) -> Sizes:
    """Cached, because a search over weights asks for the same tables again and again."""
    if law.second_moment <= law.first_moment**2 * (1 + LEAST_SCV):
        return Sizes(Deterministic(mean=law.first_moment))
    if isinstance(law, GammaLaw):
        return GammaSizes(law)
    kinds = {
        Discrete: DiscreteSizes,
        Hyperexponential: MixtureSizes,
        Lognormal: LognormalSizes,
        Pareto: ParetoSizes,
        Uniform: UniformSizes,
    }
    return kinds[type(law)](law)  # type: ignore[index]

"""Rules for integrals over one service, of functions such as the chance of k arrivals by the time t.

All weights are positive, so an integral of a positive function keeps its digits however small it is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuewright.models.errors import SolveError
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

# Of Gauss-Legendre, on panels over which the integrands are nearly polynomials.
NODES = 16
# A rule must give the law's total chance and its mean to within this share.
TOLERANCE = 1e-9


class Rule(NamedTuple):
    """The integral of f is weights @ f(times)."""

    times: Array
    weights: Array


class ServiceRules(NamedTuple):
    """For a service of length T: `at_end` gives E[f(T)], and `during` gives E[integral of f from 0 to T]."""

    at_end: Rule
    during: Rule


def poisson_edges(rate: float, most: int) -> Array:
    """Edges of panels that are one standard deviation wide, for counts of up to `most` events at a rate."""
    return np.arange(0, math.sqrt(most) + 8, 0.5) ** 2 / rate if rate else np.zeros(0)


def panels(edges: Array) -> Rule:
    """The rule for plain integrals between the least edge and the greatest."""
    edges = np.unique(np.maximum(edges, 0))
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    halves = np.diff(edges)[:, None] / 2
    return Rule((edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel())


def law_edges(law: Distribution) -> Array:
    """Edges of panels that follow the law's shape, from far below its mean to far above."""
    mean, corners = law.first_moment, np.array(law.corners)
    spread = min(mean, math.sqrt(max(0.0, law.second_moment - mean**2)))
    octaves = np.r_[np.arange(-60, -10, 2), np.arange(-10, 100, 0.5)]
    # The chance of many arrivals rises as a high power of the time, and so crowds against the law's end.
    before_corners = np.outer(corners[corners == corners.max(initial=0)], 1 - 0.5 ** np.arange(1, 10))
    return np.r_[mean * 2.0**octaves, mean + spread * np.arange(-38, 39), corners, before_corners.ravel()]


def service_rules(law: Distribution, edges: Sequence[Array]) -> ServiceRules:
    """`edges` are further edges of panels, which follow the functions that will be integrated."""
    own = law_edges(law)
    first, last = law.first_moment * 2.0**-60, own.max()
    times, widths = panels(np.clip(np.concatenate([own, *edges]), first, last))
    beyond = float(law.survival(last))
    # Only a Pareto tail holds any load beyond the last panel.
    time_beyond = beyond * last / (law.alpha - 1) if isinstance(law, Pareto) else 0.0
    during = Rule(np.r_[0.0, times, last], np.r_[first, widths * law.survival(times), time_beyond])
    if isinstance(law, Deterministic):
        at_end = Rule(np.array([law.mean]), np.ones(1))
    elif isinstance(law, Discrete):
        at_end = Rule(*law.atoms)
    else:
        before = 1 - float(law.survival(first))
        at_end = Rule(np.r_[0.0, times, last], np.r_[before, widths * _density(law, times), beyond])
    errors = at_end.weights.sum() - 1, during.weights.sum() / law.first_moment - 1
    if not max(map(abs, errors)) < TOLERANCE:
        raise SolveError(f"the {law.dist} service times are too extreme to integrate. Use simulation.")
    return ServiceRules(_without_zeros(at_end), _without_zeros(during))


def _without_zeros(rule: Rule) -> Rule:
    kept = rule.weights > 0
    return Rule(rule.times[kept], rule.weights[kept])


def has_rules(law: Distribution) -> bool:
    return isinstance(
        law, Deterministic | Discrete | GammaLaw | Hyperexponential | Lognormal | Pareto | Uniform
    )


def _density(law: Distribution, times: Array) -> Array:
    if isinstance(law, GammaLaw):
        # Written around the mean, and scaled by Stirling's series, so that a large shape loses no digits.
        shape, relative = law.stages, times / law.mean
        if shape < 1000:
            scale = shape * math.log(shape) - shape - math.lgamma(shape)
        else:
            scale = math.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3)
        return np.exp(scale + shape * (np.log(relative) - (relative - 1))) / times
    if isinstance(law, Hyperexponential):
        chances, means = law.branches
        return np.exp(-times[:, None] / means) @ (chances / means)
    if isinstance(law, Lognormal):
        mu, sigma = law.log_parameters
        return np.exp(-(((np.log(times) - mu) / sigma) ** 2) / 2) / (times * sigma * math.sqrt(2 * math.pi))
    if isinstance(law, Pareto):
        return np.where(times > law.minimum, law.alpha * law.survival(times) / times, 0.0)
    assert isinstance(law, Uniform)
    return np.where((law.min < times) & (times < law.max), 1 / law.width, 0.0)

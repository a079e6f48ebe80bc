"""Erlang's formulas for m servers at the offered load a.

B = (a^m / m!) / sum over k <= m of a^k / k!        the chance of blocking with no waiting room
C = m B / (m - a + a B)                             the chance of waiting with unlimited room, a < m
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.numerics.arrays import Array

# Up to this many terms in all, the series is summed; beyond, the incomplete gamma function is cheaper.
SERIES_TERMS = 4_000_000


def erlang_b(servers: int, loads: Array) -> Array:
    """1 / B is the sum of m! / ((m - k)! a^k). An overflow there only means that B is 0."""
    with np.errstate(over="ignore", divide="ignore"):
        if loads.size * servers <= SERIES_TERMS:
            return 1 / (1 + np.cumprod(np.arange(servers, 0, -1) / loads[..., None], axis=-1).sum(-1))
        from scipy.special import gammaincc, gammaln

        return np.exp(servers * np.log(loads) - loads - gammaln(servers + 1)) / gammaincc(servers + 1, loads)


def erlang_c(servers: int, loads: Array) -> Array:
    blocked = erlang_b(servers, loads)
    return servers * blocked / (servers - loads + loads * blocked)


def erlang_c_slope(servers: int, loads: Array) -> Array:
    """dC/da, for loads above 0."""
    blocked = erlang_b(servers, loads)
    spare = servers - loads
    growth = spare / loads + blocked
    return servers * blocked * (growth * spare + 1 - blocked) / (spare + loads * blocked) ** 2


def empty_share(servers: int, load: float) -> float:
    """P(empty) in M/M/m."""
    blocked = float(erlang_b(servers, np.array(load)))
    return math.exp(-log_poisson_sum(servers, load)) / (1 + blocked * load / (servers - load))


def log_poisson_sum(servers: int, load: float) -> float:
    """The logarithm of the sum of a^k / k! over k <= m."""
    with np.errstate(divide="ignore"):
        return float(np.logaddexp.reduce(np.r_[0, np.cumsum(np.log(load / np.arange(1, servers + 1)))]))


def log_poisson(counts: Array | int, mean: Array | float) -> Array:
    """The logarithm of the Poisson probability of each count."""
    from scipy.special import gammaln, xlogy

    return xlogy(counts, mean) - mean - gammaln(counts + 1)

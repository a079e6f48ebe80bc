"""The Erlang C formula: the chance that all m servers are busy at offered load a < m."""

from __future__ import annotations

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

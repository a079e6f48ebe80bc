"""A lognormal or gamma law from two of its mean, its median and its percentiles.

Each is the mean times a function of the squared coefficient of variation (scv). So the ratio of the two fixes
the scv, and either of them then fixes the mean. The ratio of two percentiles rises with the scv. That of a
high percentile to the mean rises and then falls again, as the mean moves into the far tail, so two laws may
fit. The one that varies less is taken.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from queuewright.models.errors import InputError
from queuewright.models.numerics.arrays import Array

# The logarithms of the scv that are tried, from a time that is all but fixed to a cv of a million.
LOG_SCVS = np.linspace(math.log(1e-12), math.log(1e12), 1200)
# A mean above this percentile or a higher one is more likely a slip than a law that anyone has measured.
HIGH_PERCENT = 90


class Statistic(NamedTuple):
    """What a study says of a law under `key`. `percent` is None for the mean."""

    key: str
    percent: float | None
    value: float


def percent_of(key: str) -> float | None:
    """50 for median, 99 for p99 and 99.9 for p99_9; None for any other key."""
    if key == "median":
        return 50.0
    match = re.fullmatch(r"p([1-9]\d?(?:[_.]\d{1,4})?)", key)
    return float(match[1].replace("_", ".")) if match else None


def _lognormal(log_scv: Array, share: float) -> Array:
    from scipy.special import ndtri

    variance = np.log1p(np.exp(log_scv))
    return ndtri(share) * np.sqrt(variance) - variance / 2


def _gamma(log_scv: Array, share: float) -> Array:
    from scipy.special import gammaincinv

    with np.errstate(divide="ignore"):
        return np.log(gammaincinv(np.exp(-log_scv), share)) + log_scv


# By law, the logarithm of a quantile over the mean.
LOG_QUANTILES: dict[str, Callable[[Array, float], Array]] = {"lognormal": _lognormal, "gamma": _gamma}


def _log_over_mean(dist: str, log_scv: Array, percent: float | None) -> Array:
    return np.zeros_like(log_scv) if percent is None else LOG_QUANTILES[dist](log_scv, percent / 100)


def mean_from(dist: str, known: Statistic, scv: float) -> float:
    """The mean of the law that has this scv and this statistic."""
    with np.errstate(over="ignore"):
        return float(known.value * np.exp(-_log_over_mean(dist, np.log(scv), known.percent)))


@functools.lru_cache(maxsize=256)
def scv_from(dist: str, one: Statistic, other: Statistic) -> float:
    """The least scv of a law that has both statistics. Cached, as a sweep asks at every point."""
    from scipy.optimize import brentq

    lower, upper = sorted((one, other), key=lambda each: each.percent or 0)
    _check_order(lower, upper)

    def miss(log_scv: Array) -> Array:
        with np.errstate(invalid="ignore"):
            ratio = _log_over_mean(dist, log_scv, upper.percent) - _log_over_mean(
                dist, log_scv, lower.percent
            )
        return ratio - math.log(upper.value / lower.value)

    misses = miss(LOG_SCVS)
    misses = misses[np.isfinite(misses)]  # a gamma law's quantiles underflow at the end of the range
    crossings = np.flatnonzero(np.sign(misses[1:]) != np.sign(misses[:-1]))
    if not len(crossings):
        most = upper.value * math.exp(misses.max())
        if upper.value > most:
            raise InputError(
                f"is {upper.value / lower.value:.4g} times the {lower.key}, but no {dist} law has it above "
                f"{most / lower.value:.4g} times. Check both, or give the median and a percentile.",
                upper.key,
            )
        raise InputError(
            f"and the {lower.key} fit no {dist} law. Check both, or give mean and cv.", upper.key
        )
    at = crossings[0]
    return math.exp(brentq(lambda x: float(miss(np.array(x))), LOG_SCVS[at], LOG_SCVS[at + 1], xtol=1e-14))


def _check_order(lower: Statistic, upper: Statistic) -> None:
    """`upper` is a percentile, and `lower` is the mean or a percentile that is not higher."""
    assert upper.percent is not None
    if lower.percent == upper.percent:
        raise InputError(f"is the same percentile as {lower.key}. Keep one, and add another.", upper.key)
    if lower.value == upper.value:
        raise InputError(f"equals the {lower.key}. For one fixed value, use deterministic.", upper.key)
    if upper.value < lower.value and (lower.percent is not None or upper.percent >= HIGH_PERCENT):
        raise InputError(f"must be above the {lower.key}. Check both, and their units.", upper.key)
    if lower.percent is None and upper.percent <= 50 and upper.value > lower.value:
        raise InputError("must be below the mean, since these laws lean to the right.", upper.key)

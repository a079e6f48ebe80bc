"""Laws of service and patience, from the times in a log.

A wait that ends in service says only that the job's patience was longer. The Kaplan-Meier estimate uses such
lower bounds too: with d_i jobs giving up at the time t_i, of n_i that wait at least that long,

    P(patience > t) = product over t_i <= t of (1 - d_i / n_i).
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.distributions import (
    Deterministic,
    Distribution,
    Exponential,
    Gamma,
    Hyperexponential,
    Lognormal,
    Pareto,
    Uniform,
)

# Times that vary by less than a millionth of their mean are one fixed time.
FIXED_SCV = 1e-12
# Laws are compared at the times that these shares of the jobs exceed. Queues feel the tail most.
TAIL_SHARES = (0.75, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003, 0.001)
# A share with fewer jobs above it than this is too noisy to judge by.
FEWEST_ABOVE = 10
# A class that would show fewer jobs giving up than this shares the patience of all classes together.
FEWEST_GIVING_UP = 20
# Waits that a censored fit looks at. More would take seconds and change it little.
MOST_WAITS = 5000


def _moments(times: Array) -> tuple[float, float]:
    mean = float(times.mean())
    return mean, float((times / mean).var())


def two_moment_law(times: Array) -> Distribution:
    mean, scv = _moments(times)
    return Gamma(mean=mean, scv=scv) if scv > FIXED_SCV else Deterministic(mean=mean)


def fit_service(times: Array) -> Distribution:
    """Of the laws with the sample's mean and variance, the one whose tail is nearest in logarithm.

    Maximum likelihood would miss those two moments wherever the law is not quite right, and waits go by them.
    The exponential law is taken if its variance is within the sample's noise.
    """
    mean, scv = _moments(times)
    if scv <= FIXED_SCV:
        return Deterministic(mean=mean)
    laws: list[Distribution] = [Gamma(mean=mean, scv=scv), Lognormal(mean=mean, scv=scv)]
    laws.append(Pareto(mean=mean, alpha=1 + math.sqrt(1 + 1 / scv)))
    if scv > 1:
        laws.append(Hyperexponential(mean=mean, scv=scv))
    reach = math.sqrt(3 * scv)  # half the width of a uniform law, over its mean
    if reach <= 1:
        laws.append(Uniform(min=mean * (1 - reach), max=mean * (1 + reach)))
    shares = np.array([share for share in TAIL_SHARES if share * len(times) >= FEWEST_ABOVE] or [0.5])
    at = np.quantile(times, 1 - shares)

    def distance(law: Distribution) -> float:
        return float(np.abs(np.log(np.maximum(law.survival(at), 1e-12) / shares)).mean())

    best, plain = min(laws, key=distance), Exponential(mean=mean)
    # The scv of n exponential times has the standard deviation 2 / sqrt(n).
    within_noise = abs(scv - 1) < 6 / math.sqrt(len(times))
    return plain if within_noise and distance(plain) < distance(best) + 0.1 else best


def kaplan_meier(waited: Array, gave_up: Array) -> tuple[Array, Array]:
    """The times t_i, and the share still willing to wait just after each."""
    times, leaving = np.unique(waited[gave_up], return_counts=True)
    waiting = len(waited) - np.searchsorted(np.sort(waited), times)
    return times, np.cumprod(1 - leaving / waiting)


def draw_patience(waited: Array, gave_up: Array, above: Array, generator: np.random.Generator) -> Array:
    """A patience beyond each time in `above`, from the estimate for these waits, of which some gave up.

    Past the longest wait nothing was seen, and jobs give up at the mean rate.
    """
    times, shares = kaplan_meier(waited, gave_up)
    reached = np.r_[1.0, shares][np.searchsorted(times, above, side="right")]
    at = np.searchsorted(-shares, -reached * generator.random(len(above)), side="right")
    beyond = np.maximum(above, waited.max()) + generator.exponential(waited.sum() / gave_up.sum(), len(above))
    return np.where(at < len(times), times[np.minimum(at, len(times) - 1)], beyond)


def fit_patience(waited: Array, gave_up: Array) -> Distribution:
    """By censored maximum likelihood and the Bayesian information criterion. Some job must have given up."""
    from scipy import stats

    plain = Exponential(mean=float(waited.sum() / gave_up.sum()))
    every = 1 + np.count_nonzero(waited) // MOST_WAITS
    times, ended = waited[waited > 0][::every] / plain.mean, gave_up[waited > 0][::every]
    if len(np.unique(times[ended])) < FEWEST_ABOVE:
        return plain
    data = stats.CensoredData.right_censored(times, ~ended)

    def likelihood(law: stats.rv_continuous) -> float:
        return float(law.logpdf(times[ended]).sum() + law.logsf(times[~ended]).sum())

    # The exponential law has one parameter less than the others, which the criterion rewards.
    best_score = likelihood(stats.expon()) + math.log(ended.sum()) / 2
    best: Distribution = plain
    for family, kind in ((stats.gamma, Gamma), (stats.lognorm, Lognormal)):
        with np.errstate(all="ignore"):
            law = family(*family.fit(data, 1.0, floc=0, scale=1.0))
            score, mean, scv = likelihood(law), law.mean(), law.var() / law.mean() ** 2
        if score > best_score and 1e-6 < scv < 1e4 and 1e-6 < mean < 1e6:
            best_score, best = score, kind(mean=float(mean * plain.mean), scv=float(scv))
    return best

"""One server in order of arrival, with any laws of service: M/G/1 and M/G/1/K.

The classes mix into one law with the survival function F and the transform B. With the arrival rate lam and
the load rho, unlimited room gives the wait of Pollaczek and Khinchine, (1 - rho) s / (s - lam (1 - B(s))).

With K places, let pi_j be the chance that a departure leaves j jobs, and that an admitted job finds j.
More than k jobs arrive in a service with the chance m_k = integral of lam Poisson(k; lam t) F(t), so

    B(lam) pi_j = pi_0 m_(j-1) + sum over 0 < i < j of pi_i m_(j-i)        (crossings between j - 1 and j).

A service that starts with i jobs loses the sum of m_k over k >= K - i. Nothing is subtracted, so tiny losses
keep their digits. An admitted job that finds n waits for the rest R of a service and n - 1 whole ones, and
E[exp(-s R); n] is the coefficient of z^n in

    S(z) lam (B(s) - B(lam - lam z)) / (lam - lam z - s),

where S generates the number of jobs at the start of a service.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import gammainc

from queuewright.models.errors import SolveError
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.multiserver.erlang import log_poisson
from queuewright.models.multiserver.exact.waits import MOST_TERMS, InvertedWait, Solution, WaitLaw, WaitMeans
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.inversion import circle_points, circle_sum

# The quadrature holds places times nodes: about a second at this many.
MOST_PLACES = 4000
# Terms of an inversion times the cost of each, in places or nodes: about a tenth of a second.
MOST_CELLS = 600_000
# Of Gauss-Legendre, on panels over which the integrands are nearly polynomials.
NODES = 16


def _transform(queue: MultiserverQueue, s: Array, part: int = 0) -> Array:
    """B(s), or with `part` 1, 1 - B(s)."""
    shares = queue.rates / queue.rates.sum()
    return np.tensordot(shares, [law.transforms(s)[part] for law in queue.services], 1)


def _most_terms(queue: MultiserverQueue, places: int = 0) -> int:
    nodes = sum(law.transform_cost for law in queue.services)
    return min(MOST_TERMS, MOST_CELLS // (nodes + 3 * places))


def _is_fixed(queue: MultiserverQueue) -> bool:
    return all(law.dist == "deterministic" for law in queue.services) and not np.ptp(queue.means)


def wait_with_unlimited_room(queue: MultiserverQueue) -> WaitLaw:
    """For a stable queue. Fixed sizes put kinks in the law, and are taken with ample room instead."""
    rate, load = float(queue.rates.sum()), queue.load
    # The queue of M/D/1 falls at least as fast as exp(-2 (1 - load) n).
    places = 20 + int(18 / (1 - load))
    if _is_fixed(queue) and places <= MOST_PLACES:
        return FixedSizeWait(queue, _found_by_arrivals(queue, places)[0])

    def transform(s: Array) -> Array:
        busy = rate * _transform(queue, s, 1) / s
        return (load - busy) / ((1 - busy) * load * s)

    return InvertedWait(load, transform, load / (rate * (1 - load)), _most_terms(queue))


def _quadrature(queue: MultiserverQueue, places: int) -> tuple[Array, Array]:
    """Times and weights for integrals against F. Panels follow the Poisson terms and each law's shape."""
    rate = queue.rates.sum()
    parts = [np.arange(0, math.sqrt(places) + 8, 0.5) ** 2 / rate]
    for law in queue.services:
        mean = law.first_moment
        spread = min(mean, math.sqrt(max(0.0, law.second_moment - mean**2)))
        parts += [mean * 2.0 ** np.arange(-60, 100, 0.5), mean + spread * np.arange(-10, 11), law.corners]
    edges = np.unique(np.maximum(np.concatenate(parts), 0))
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    halves = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    survival = queue.rates @ [law.survival(times) for law in queue.services] / rate
    return times[survival > 0], ((halves * weights).ravel() * survival)[survival > 0]


def _found_by_arrivals(queue: MultiserverQueue, places: int) -> tuple[Array, float, float]:
    """pi, the jobs lost for each one served, and the mean rest of a service that an admitted job finds."""
    rate = float(queue.rates.sum())
    times, weights = _quadrature(queue, places)
    expected, weights = rate * times, rate * weights
    more = np.array([np.exp(log_poisson(k, expected)) @ weights for k in range(places)])
    # A Pareto tail may hold some load beyond the last panel. Every arrival in it is lost.
    beyond = queue.load - weights.sum()
    heavy = any(law.second_moment == math.inf for law in queue.services)
    none = float(_transform(queue, np.array(rate)))
    none = max(none, 1e-250)  # any less only makes the empty states rarer than a double can tell
    if abs(1 - none - more[0]) > 1e-9 or (abs(beyond) > 1e-9 * queue.load and not heavy):
        raise SolveError("the service times are too extreme for the chain at departures. Use simulation.")
    excess = np.cumsum(more[::-1])[::-1] + gammainc(places, expected) @ weights
    if heavy:
        excess += max(0.0, beyond)
    found = np.zeros(places)
    found[0] = 1.0
    for j in range(1, places):
        found[j] = (found[0] * more[j - 1] + found[1:j] @ more[j - 1 : 0 : -1]) / none
        found[: j + 1] /= found[: j + 1].sum()
    starts = _starts(found)
    # The i-th arrival in a service waits for its rest, whose mean is excess[i] / rate.
    rests = np.r_[0.0, np.cumsum(excess[1:])] / rate
    return found, float(starts[1:] @ excess[:0:-1]), float(starts[1:] @ rests[:0:-1])


def numbers_present(queue: MultiserverQueue, places: int) -> Array:
    """The shares of time with 0, 1, 2 and more jobs. With unlimited room, only those below `places`.

    These are in the same proportions whatever the room, so the known share of idle time scales them.
    """
    found, lost, _ = _found_by_arrivals(queue, places)
    if queue.room == math.inf:
        return found * ((1 - queue.load) / found[0])
    return np.r_[found, lost] / (1 + lost)


def _starts(found: Array) -> Array:
    """The distribution of the number of jobs at the start of a service."""
    return np.r_[0.0, found[0] + found[1], found[2:]]


def solve_with_room(queue: MultiserverQueue) -> Solution:
    """The solution of M/G/1/K, for two places or more."""
    places, rate = int(queue.capacity), float(queue.rates.sum())
    if places > MOST_PLACES:
        raise TooCostly(f"exact is past its limit of {MOST_PLACES:,} places here. Use simulation.", "method")
    found, lost, rest = _found_by_arrivals(queue, places)
    chance, wait = float(found[1:].sum()), rest + float(found[1:] @ np.arange(places - 1)) * queue.load / rate
    means = WaitMeans(wait=wait, wait_served=wait, p_wait=chance, first_start=wait / chance)

    z = circle_points(places)
    on_circle = functools.cache(
        lambda: (rate * polyval(z, _starts(found)), _transform(queue, rate * (1 - z)))
    )

    def transform(s: Array) -> Array:
        (starts, arrivals), whole = on_circle(), _transform(queue, s)[..., None]
        rests = circle_sum(starts * (whole - arrivals) / (rate * (1 - z) - s[..., None]), [places])[..., 1:]
        return (1 - (rests * whole ** np.arange(places - 1)).sum(-1) / chance) / s

    law: WaitLaw = InvertedWait(chance, transform, wait / chance, _most_terms(queue, places))
    if _is_fixed(queue):
        law = FixedSizeWait(queue, found)
    count = len(queue.names)
    return Solution(lost / (1 + lost), 1 / (1 + lost), found[0] / (1 + lost), [means] * count, [law] * count)


class FixedSizeWait(WaitLaw):
    """A wait exceeds m services and x more if the job finds over m + 1, or m + 1 with over x left to do."""

    def __init__(self, queue: MultiserverQueue, found: Array) -> None:
        self._rate, self.scale, self._found = float(queue.rates.sum()), float(queue.means[0]), found

    def tail(self, time: float) -> float:
        whole, part = divmod(time, self.scale)
        if whole + 1 >= len(self._found):
            return 0.0
        count = int(whole) + 1
        early = gammainc(np.arange(count, 0, -1), self._rate * (self.scale - part))
        return float(self._found[count + 1 :].sum() + _starts(self._found)[1 : count + 1] @ early)

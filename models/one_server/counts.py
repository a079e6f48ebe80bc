"""How many jobs of each class arrive during one service.

A table is indexed [a, p, q, b]: a high arrivals and b low ones, from the phase p to the phase q. Its last a
and its last b stand for that many or more.

Poisson arrivals of the two classes are independent over a given time, so their table is an integral of a
product. Arrivals in phases are uniformised: events come at one rate U, and the table after k of them is
weighted by the chance of k events in a service.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaln, xlogy

from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.quadrature import Rule, poisson_edges, service_rules

# Smaller chances count as 0, since arithmetic on subnormal numbers is slow.
NEGLIGIBLE = 1e-300
# Tables are made for rooms that are rounded up to a multiple of this, so that a search can use them again.
SIZE_STEP = 32
# The series over events ends once what is left can change no entry by more than this share.
SERIES_ERROR = 1e-12
# Its terms are taken so many at a time. It gives up after so many terms or operations: some seconds.
TERMS_AT_ONCE, MOST_TERMS, MOST_OPERATIONS = 64, 2**15, 1e10


class Counts(NamedTuple):
    """Two tables: the chance of the counts `at_end` of a service, and the time spent at them `during` it."""

    at_end: Array
    during: Array


def counts_in_service(arrivals: Arrivals, law: Distribution, high: int, low: int) -> Counts:
    """The tables with a up to `high` and b up to `low`."""
    matrices = np.array([arrivals.changes, *arrivals.marked])
    larger = _tables(matrices.tobytes(), arrivals.phases, law, _rounded_up(high), _rounded_up(low))
    return Counts(*(capped(capped(each, high, axis=0), low, axis=3) for each in larger))


def capped(table: Array, last: int, axis: int) -> Array:
    """The table in which the position `last` of an axis stands for that count or more."""
    return np.add.reduceat(table, np.arange(last + 1), axis)


def _rounded_up(size: int) -> int:
    return min(2 ** size.bit_length(), SIZE_STEP * (size // SIZE_STEP + 1))


@functools.lru_cache(maxsize=32)
def _tables(packed: bytes, phases: int, law: Distribution, high: int, low: int) -> Counts:
    """`packed` holds the rates of phase changes, of high arrivals and of low ones."""
    matrices = np.frombuffer(packed).reshape(3, phases, phases)
    if phases == 1:
        _, high_rate, low_rate = matrices.ravel().tolist()
        rules = service_rules(law, [poisson_edges(high_rate, high), poisson_edges(low_rate, low)])
        tables = [
            (_poisson_counts(high_rate * times, high) * weights) @ _poisson_counts(low_rate * times, low).T
            for times, weights in rules
        ]
        found = np.array(tables)[:, :, None, None, :]
    else:
        found = _uniformised(matrices, law, high, low)
    found[found < NEGLIGIBLE] = 0.0
    return Counts(*found)


def _poisson(counts: Array, means: Array) -> Array:
    """The chance of each count, in rows, for each mean, in columns."""
    return np.exp(xlogy(counts[:, None], means) - means - gammaln(counts + 1)[:, None])


def _poisson_counts(means: Array, last: int) -> Array:
    return np.vstack([_poisson(np.arange(last), means), gammainc(last, means)])


def _weights_of_terms(rule: Rule, rate: float, first: int) -> Array:
    """The weights of the next terms. Times at which so many events are out of the question are skipped."""
    counts, means = np.arange(first, first + TERMS_AT_ONCE), rate * rule.times
    reach = 27.0  # in square roots of counts, where a Poisson chance has fallen below a double's range
    near = np.abs(np.sqrt(means) - math.sqrt(first)) < reach + math.sqrt(TERMS_AT_ONCE)
    return _poisson(counts, means[near]) @ rule.weights[near]


def _uniformised(matrices: Array, law: Distribution, high: int, low: int) -> Array:
    """Both tables, one after the other."""
    phases, leaving = matrices.shape[1], matrices.sum((0, 2))
    # With a rate above every phase's own, an event may change nothing, so the phases cannot be periodic.
    rate = 1.05 * leaving.max()
    chances = matrices / rate
    chances[0] += np.diag(1 - leaving / rate)
    rules = service_rules(law, [poisson_edges(rate, MOST_TERMS)])
    reached = np.zeros((high + 1, phases, phases, low + 1))
    reached[0, :, :, 0] = np.eye(phases)
    tables = np.zeros((2, *reached.shape))
    most = min(MOST_TERMS, int(MOST_OPERATIONS / (3 * phases * reached.size)))
    for first in range(0, most, TERMS_AT_ONCE):
        weights = np.array([_weights_of_terms(rule, rate, first) for rule in rules])
        reached = _add_terms(chances, weights, reached, tables)
        rests = [rule.weights @ gammainc(first + TERMS_AT_ONCE, rate * rule.times) for rule in rules]
        if all(_may_end(reached, table, rest) for table, rest in zip(tables, rests, strict=True)):
            return tables + np.multiply.outer(rests, reached)
    raise TooCostly(
        "exact would take too long over the many arrivals and changes of phase in one service. Use "
        "simulation.",
        "method",
    )


def _may_end(reached: Array, table: Array, rest: float) -> bool:
    """Whether the weight `rest` of all later terms may go to the counts and phases `reached` so far.

    Counts only grow, so an entry can gain no more than the rest times what has not yet passed it. A heavy
    tail leaves weight for ever, but then all counts end in the last entry, where the phases settle.
    """
    not_past = reached.sum(2).cumsum(0).cumsum(2)
    not_past[-1, :, -1] = 0.0
    if np.any(rest * not_past > SERIES_ERROR * table.sum(2) + NEGLIGIBLE):
        return False
    # The phases have settled once they no longer depend on the phase at the start.
    last = reached[-1, :, :, -1]
    unsettled = np.ptp(last, axis=0).max() + (1 - last.sum(1).min() > SERIES_ERROR)
    return bool(rest * unsettled <= SERIES_ERROR * table[-1, :, :, -1].sum(1).min() + NEGLIGIBLE)


@kernel
def _add_terms(chances: Array, weights: Array, reached: Array, tables: Array) -> Array:
    """Add one term to both tables for each column of `weights`. Returns the table after those events."""
    rows, phases, _, columns = reached.shape
    for term in range(weights.shape[1]):
        after = np.zeros_like(reached)
        at_end, during = weights[0, term], weights[1, term]
        for a in range(rows):
            for p in range(phases):
                for q in range(phases):
                    for b in range(columns):
                        chance = reached[a, p, q, b]
                        if chance < NEGLIGIBLE:
                            continue
                        tables[0, a, p, q, b] += at_end * chance
                        tables[1, a, p, q, b] += during * chance
                        for r in range(phases):
                            after[a, p, r, b] += chance * chances[0, q, r]
                            after[min(a + 1, rows - 1), p, r, b] += chance * chances[1, q, r]
                            after[a, p, r, min(b + 1, columns - 1)] += chance * chances[2, q, r]
        reached = after
    return reached

"""Matrices over the phases that also count the low arrivals.

A series is indexed [p, q, b]: from the phase p to the phase q, with b low arrivals on the way. Its last b
stands for that many or more, since the low queue is full by then. The product of two series is one stretch
of time followed by the other. A distribution over the phase and the low jobs waiting is a series of one row.
"""

from __future__ import annotations

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.one_server.counts import NEGLIGIBLE


@kernel
def add_product(first: Array, second: Array, total: Array) -> None:
    """Add the product of two series to a third."""
    last = total.shape[2] - 1
    for q in range(second.shape[0]):
        for r in range(second.shape[1]):
            later = second[q, r]
            used = last + 1
            while used and later[used - 1] < NEGLIGIBLE:
                used -= 1
            for p in range(first.shape[0] if used else 0):
                enough_to_fill = 0.0
                for b in range(last + 1):
                    enough_to_fill += later[last - b]
                    chance = first[p, q, b]
                    if chance < NEGLIGIBLE:
                        continue
                    total[p, r, last] += chance * enough_to_fill
                    target = total[p, r, b:]
                    for more in range(min(used, last - b)):
                        target[more] += chance * later[more]


@kernel
def add_products(first: Array, seconds: Array, totals: Array) -> None:
    """Add the product of one series with each of several to its total."""
    for k in range(len(seconds)):
        add_product(first, seconds[k], totals[k])


def nested_products(terms: Array, factors: Array) -> Array:
    """terms[0] + terms[1] factors[0] + terms[2] factors[1] factors[0] + ..., by Horner's rule."""
    if not len(terms):
        return np.zeros(terms.shape[1:])
    sums = terms.copy()
    _horner(sums, factors)
    return sums[0]


@kernel
def _horner(sums: Array, factors: Array) -> None:
    for k in range(len(sums) - 1, 0, -1):
        add_product(sums[k], factors[k - 1], sums[k - 1])


def repeated(loop: Array, leaving: Array) -> Array:
    """The sum of all powers of a series. `leaving` is, by phase, the chance of not taking the loop."""
    # Loops without a low arrival stay at their count, and once the queue is full all loops do.
    below_full, at_full = np.eye(len(loop)), np.eye(len(loop))
    _invert(loop[:, :, 0].copy(), leaving + loop[:, :, 1:].sum((1, 2)), below_full)
    _invert(loop.sum(2), leaving.copy(), at_full)
    entering, total = np.zeros((2, *loop.shape))
    entering[:, :, 0] = np.eye(len(loop))
    _add_powers(loop, below_full, at_full, entering, total)
    return total


@kernel
def _add_powers(loop: Array, below_full: Array, at_full: Array, entering: Array, total: Array) -> None:
    """Count by count: what enters a count stays for some loops, and each of those may lead to a later one."""
    phases, last = len(loop), loop.shape[2] - 1
    for p in range(phases):
        for b in range(last + 1):
            staying = at_full if b == last else below_full
            for q in range(phases):
                for r in range(phases):
                    total[p, q, b] += entering[p, r, b] * staying[r, q]
            for q in range(phases):
                visits = total[p, q, b]
                for r in range(phases if visits >= NEGLIGIBLE else 0):
                    for more in range(1, last + 1):
                        entering[p, r, min(b + more, last)] += visits * loop[q, r, more]


@kernel
def _invert(moves: Array, leaving: Array, inverse: Array) -> None:
    """Turn `inverse` from I into the inverse of I - moves, whose rows sum to `leaving`. Those two are spoilt.

    This is Gauss-Jordan elimination. Each pivot is the sum of the ways out of its state, and no difference.
    """
    count = len(moves)
    for k in range(count):
        pivot = leaving[k]
        for j in range(k + 1, count):
            pivot += moves[k, j]
        leaving[k] /= pivot
        for j in range(count):
            moves[k, j] /= pivot
            inverse[k, j] /= pivot
        for i in range(count):
            through = moves[i, k]
            if i != k:
                leaving[i] += through * leaving[k]
                for j in range(count):
                    moves[i, j] += through * moves[k, j]
                    inverse[i, j] += through * inverse[k, j]

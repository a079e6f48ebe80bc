"""The compiled nested iterations. `classical` gives the mathematics."""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel

# How a law is given. Its terms are: the time; shape and scale; probability and mean in turn; coefficients.
FIXED, GAMMA, EXPONENTIALS, SERIES = range(4)
# Where a level has asked the one above for its value: at s + lam, or at the upper, lower or final iterate.
AT_SHIFT, AT_UPPER, AT_LOWER, AT_FINAL = range(4)


class EncodedLaws(NamedTuple):
    """Class k's service (row 2k) and switch (2k + 1).

    Attributes
    ----------
    forms, terms : each law's form and number of terms, and those terms.
    disc : the shift, pole and rim of the laws that are series.
    repeat : whether an interrupted service starts again.
    """

    forms: Array
    terms: Array
    disc: Array
    repeat: bool


class Iteration(NamedTuple):
    """Whether to iterate from both sides, the weight of imaginary parts in a step, and when to stop."""

    bracket: bool
    lift: float
    tolerance: float
    most_steps: int


@kernel
def _one_less_exp(z: complex) -> complex:
    """1 - exp(-z), without cancellation."""
    decay = math.exp(-z.real)
    return complex(2 * decay * math.sin(z.imag / 2) ** 2 - math.expm1(-z.real), decay * math.sin(z.imag))


@kernel
def _complement(forms: Array, terms: Array, law: int, disc: Array, s: complex) -> complex:
    """One less a law's transform. `disc` holds the shift, pole and rim of the series."""
    form, size = forms[law, 0], forms[law, 1]
    if form == FIXED:
        return _one_less_exp(s * terms[law, 0].real)
    if form == GAMMA:
        z = s * terms[law, 1].real
        logarithm = complex(math.log1p(z.real * (2 + z.real) + z.imag**2) / 2, cmath.phase(1 + z))
        return _one_less_exp(terms[law, 0].real * logarithm)
    total = 0j
    if form == EXPONENTIALS:
        for k in range(0, size, 2):
            z = s * terms[law, k + 1].real
            total += terms[law, k].real * z / (1 + z)
        return total
    t = (s - disc[0] - disc[1]) / ((s - disc[0] + disc[1]) * disc[2])
    for k in range(size - 1, -1, -1):
        total = total * t + terms[law, k]
    return s * total


@kernel
def nested(s: complex, rates: Array, laws: EncodedLaws, iteration: Iteration) -> tuple[complex, int]:
    """G of the last level at `s`, and the steps taken; more than `most_steps` means that it gave up.

    The recursion over the levels is unrolled, with `stage` in place of a call stack. The outer loop goes up
    to the top level with a new argument, and the inner one carries values down until a level asks again.
    """
    forms, terms, disc, repeat = laws
    bracket, lift, tolerance, most_steps = iteration
    count = len(rates)
    above = np.zeros(count)
    for k in range(1, count):
        above[k] = above[k - 1] + rates[k - 1]
    argument, shifted = np.empty(count, np.complex128), np.empty(count, np.complex128)
    upper, lower = np.empty(count, np.complex128), np.empty(count, np.complex128)
    stage, change = np.zeros(count, np.int64), np.empty(count)
    k, asked, steps = count - 1, s, 0
    while steps <= most_steps:
        while k >= 0:
            argument[k], stage[k] = asked, AT_SHIFT
            asked += rates[k]
            k -= 1
        k, g = 0, 0j
        while True:
            lam, sig = rates[k], above[k]
            if stage[k] == AT_SHIFT:
                # The first upper iterate asks for the same argument, so its answer is used twice.
                shifted[k], upper[k], lower[k], change[k], stage[k] = g, 1.0, 0.0, math.inf, AT_UPPER
            steps += 1
            u = argument[k] + lam * (lower[k] if stage[k] == AT_LOWER else upper[k])
            not_nu = _complement(forms, terms, 2 * k + 1, disc, u + g)
            v = u + g + (sig - g) * not_nu
            not_h = _complement(forms, terms, 2 * k, disc, u + sig if repeat else v)
            if repeat:
                not_h = not_h * v / ((u + sig) * (1 - not_h) + not_h * v)
            if stage[k] == AT_UPPER and bracket:
                upper[k], stage[k] = not_h, AT_LOWER
                break
            if stage[k] != AT_FINAL:
                step = upper[k] - not_h
                moved = (abs(step.real) + lift * abs(step.imag)) / (abs(not_h.real) + abs(not_h.imag))
                if bracket:
                    lower[k], stage[k] = not_h, AT_UPPER
                    if moved <= 2 * tolerance:
                        upper[k], stage[k] = (upper[k] + not_h) / 2, AT_FINAL
                    break
                if not moved <= max(tolerance * (1 - moved / change[k]), 1e-15):
                    upper[k], change[k] = not_h, moved
                    break
            g = not_nu * (lam + shifted[k]) + (1 - not_nu) * (g + lam * not_h)
            k += 1
            if k == count:
                return g, steps
        asked = argument[k] + rates[k] * (lower[k] if stage[k] == AT_LOWER else upper[k])
        k -= 1
    return 0j, steps

"""The three algorithms of Mishkoy, Benderschi, Giordano and Bejan (2008) for a level's G.

Each solves q = 1 - h(s + lam q) at every level (see `cycles`) by substitution.

- Successive approximation iterates from q = 1 and solves the level above afresh at every step.
- Bracketing iterates from q = 1 and from q = 0 until the two meet. It needs real s.
- The binary tree keeps one q for each of the 2^r - 1 arguments that arise, and updates all of them in
  each pass: arguments go down the tree and values come up.

Substitution converges linearly, so a step is scaled by 1 / (1 - its ratio to the last) before it is
compared with the tolerance. Slopes come from the same run, by a tiny imaginary step in s.
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.errors import InputError, SolveError
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.levels.classical_kernels import (
    EXPONENTIALS,
    FIXED,
    GAMMA,
    SERIES,
    EncodedLaws,
    Iteration,
    nested,
)
from queuewright.models.switchover.levels.cycles import cycles, next_level, rate_above
from queuewright.models.switchover.levels.discs import MAX_NODES, Discs, nodes_needed
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.traffic.distributions import Deterministic, Distribution, GammaLaw, Hyperexponential

# The work grows exponentially with the classes. One more than this would nearly always pass MOST_WORK.
MOST_CLASSES = {"successive-approximation": 8, "bracketing": 6, "binary-tree": 18}
# Work is counted in values of a closed-form transform. Either limit takes about half a minute.
MOST_WORK = {"successive-approximation": 5 * 10**8, "bracketing": 5 * 10**8, "binary-tree": 3 * 10**8}
# Relative; close to the level tables' accuracy, and still above the rounding of a long iteration.
TOLERANCE = 1e-11
# So small that its square vanishes, which makes Im G(s + ih) / h the slope to full precision.
_IMAGINARY_STEP = 1e-20
# Keeps each array of the tree at 4 MB.
_TREE_NODES_AT_ONCE = 2**18


class Classical:
    """One call's use of an algorithm on the first `count` classes, with a limit on its total work."""

    def __init__(self, queue: SwitchoverQueue, count: int, algorithm: str, key: str) -> None:
        self._queue, self._algorithm, self._key = queue, algorithm, key
        self._left = MOST_WORK[algorithm]
        if count > MOST_CLASSES[algorithm]:
            raise TooCostly(
                f"{algorithm} has a limit of {MOST_CLASSES[algorithm]} classes, and this needs {count}. "
                "Use exact.",
                key,
            )

    def values(self, count: int, s: Array) -> Array:
        """G of the level of the first `count` classes, at a flat array of nonzero `s`."""
        if self._algorithm == "bracketing" and np.any(s.imag != 0):
            raise InputError("bracketing needs real s. Use exact or binary-tree.", self._key)
        values = self._solve(count, s, 1.0)
        return values if s.dtype.kind == "c" else values.real

    def value_and_slope(self, count: int, s: float) -> tuple[Array, Array]:
        """G and G' at one positive `s`."""
        value = self._solve(count, np.array([s * (1 + 1j * _IMAGINARY_STEP)]), 1 / _IMAGINARY_STEP)
        return value.real, value.imag / (s * _IMAGINARY_STEP)

    def _solve(self, count: int, s: Array, lift: float) -> Array:
        """`lift` is the weight of imaginary parts in the test of convergence."""
        if count == 0 or not len(s):
            return np.zeros_like(s)
        if self._algorithm == "binary-tree":
            pieces = np.array_split(s, min(len(s), 1 + (len(s) << count) // _TREE_NODES_AT_ONCE))
            return np.concatenate([self._tree(count, piece, lift) for piece in pieces])
        return np.array([self._nested(count, complex(each), lift) for each in s])

    def _spend(self, work: int) -> None:
        self._left -= work
        if self._left < 0:
            raise TooCostly(
                f"{self._algorithm} did not converge within its limit of "
                f"{MOST_WORK[self._algorithm]:,} transform values. Use exact, with Re s well above 0.",
                self._key,
            )

    def _laws(self, count: int) -> list[Distribution]:
        return [law for each in self._queue.classes[:count] for law in (each.service, each.switch)]

    def _tree(self, count: int, s: Array, lift: float) -> Array:
        rates = [each.arrival_rate for each in self._queue.classes[:count]]
        shares = [np.ones(len(s) << (count - 1 - rank), s.dtype) for rank in range(count)]
        costs = np.reshape([law.transform_cost for law in self._laws(count)], (count, 2)).sum(1)
        work = sum(int(cost) * len(share) + 1000 for cost, share in zip(costs, shares, strict=True))
        last = math.inf
        while True:
            self._spend(work)
            roots, arguments = [], s
            for rate, share in zip(rates[::-1], shares[::-1], strict=True):
                roots.append(arguments + rate * share)
                arguments = np.concatenate([arguments + rate, roots[-1]])
            values, moved = np.zeros_like(arguments), 0.0
            for rank, (rate, root) in enumerate(zip(rates, roots[::-1], strict=True)):
                shifted, at_root = values[: len(root)], values[len(root) :]
                cycle = cycles(self._queue, rank, root, at_root)
                step, shares[rank] = cycle.not_h - shares[rank], cycle.not_h
                moved = max(moved, np.max((abs(step.real) + lift * abs(step.imag)) / abs(cycle.not_h)))
                values = next_level(rate, cycle.not_nu, cycle.not_h, at_root, shifted)
            if not np.all(np.isfinite(values)):
                raise SolveError("binary-tree diverged. Use exact, with Re s well above 0.")
            if moved <= max(TOLERANCE / 10 * (1 - moved / last), 1e-14):
                return values
            last = moved

    def _nested(self, count: int, s: complex, lift: float) -> complex:
        forms, terms, disc = self._encoded(count, s if lift == 1 else complex(s.real))
        cost = 2 + int(forms[:, 1].max()) // 4
        rates = np.array([each.arrival_rate for each in self._queue.classes[:count]])
        laws = EncodedLaws(forms, terms, disc, self._queue.interrupted == "repeat")
        iteration = Iteration(self._algorithm == "bracketing", lift, TOLERANCE, self._left // cost)
        value, steps = nested(s, rates, laws, iteration)
        self._spend(steps * cost)
        return value

    def _encoded(self, count: int, s: complex) -> tuple[Array, Array, Array]:
        """The laws as the kernel reads them. One with no closed form becomes a series on the disc of s."""
        rows: list[tuple[int, Array]] = []
        disc = np.zeros(3, complex)
        for law in self._laws(count):
            if isinstance(law, Deterministic):
                rows.append((FIXED, np.array([law.mean])))
            elif isinstance(law, Hyperexponential):
                rows.append((EXPONENTIALS, np.ravel(law.branches, order="F")))
            elif law.is_exponential:
                rows.append((EXPONENTIALS, np.array([1.0, law.first_moment])))
            elif isinstance(law, GammaLaw):
                rows.append((GAMMA, np.array([law.stages, law.mean / law.stages])))
            else:
                radius = rate_above(self._queue, count)
                if nodes_needed(np.array(s.real), radius) > MAX_NODES:
                    raise TooCostly(
                        f"{self._algorithm} is past its limit of {MAX_NODES:,} terms for a {law.dist} "
                        "time this close to Re s = 0. Use exact or binary-tree.",
                        self._key,
                    )
                discs = Discs(np.array([s]), radius)
                series = discs.fit(law.transforms(discs.nodes + discs.shift)[1])[0]
                rows.append((SERIES, series if s.imag else series.real))
                disc[:] = discs.shift.item(), discs.pole.item(), discs.rim.item()
        forms = np.array([(form, len(row)) for form, row in rows])
        terms = np.zeros((len(rows), forms[:, 1].max()), complex)
        for padded, (_, row) in zip(terms, rows, strict=True):
            padded[: len(row)] = row
        return forms, terms, disc

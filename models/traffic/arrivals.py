"""The classes of a model and the marked Markovian arrival process that they describe.

D0 holds the rates of phase changes without an arrival and D_k those with an arrival of class k.
D = D0 + sum D_k is an irreducible generator with stationary row vector pi, and lambda_k = pi D_k 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from queuewright.models.base import JobClass
from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import LARGEST, MAX_PHASES, check_limit
from queuewright.models.inputs.tables import NonNegative, Positive, fold_keys, to_non_negative, to_number
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.distributions import Service

Rows = tuple[tuple[float, ...], ...]
# A row may miss a sum of 0 by this share of its diagonal entry, as typed decimals do.
ROW_SUM_TOLERANCE = 1e-6


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _by_phase(values: Any) -> Any:
    if not _is_list(values) or len(values) == 0:
        raise InputError(f"must be a list with one entry for each phase, not {shown(values)}.")
    check_limit(len(values), MAX_PHASES, "phases")
    return list(values)


def _to_diagonal(value: Any) -> float:
    number = to_number(value)
    if not -LARGEST * MAX_PHASES <= number <= 0:
        raise InputError(f"must be minus the total rate of leaving the phase, not {number:g}.")
    return number


def _matrix(diagonal: Callable[[Any], float]) -> BeforeValidator:
    def load(value: Any) -> Rows:
        rows = _by_phase(value)
        return tuple(load_row(row, i, len(rows)) for i, row in enumerate(rows))

    def load_row(row: Any, i: int, phases: int) -> tuple[float, ...]:
        if not _is_list(row) or len(row) != phases:
            raise InputError(
                f"row {i + 1} must be a list of {phases} rates, since the matrix is square; "
                f"got {shown(row)}.",
                (i,),
            )
        rates = []
        for j, entry in enumerate(row):
            try:
                rates.append(diagonal(entry) if i == j else to_non_negative(entry))
            except InputError as error:
                raise InputError(f"the rate in row {i + 1}, column {j + 1} {error.problem}", (i, j)) from None
        return tuple(rates)

    return BeforeValidator(load)


PhaseChanges = Annotated[Rows, _matrix(_to_diagonal)]
PhaseDurations = Annotated[tuple[Positive, ...], BeforeValidator(_by_phase)]


class FbpsClass(JobClass):
    """A class of jobs. One that has received service x has the index (x / weight)^(1 / exponent)."""

    arrival_rate: Positive | None = None
    arrival_rates: Annotated[tuple[NonNegative, ...], BeforeValidator(_by_phase)] | None = None
    arrival_matrix: Annotated[Rows, _matrix(to_non_negative)] | None = None
    service: Service
    weight: Positive = 1.0
    exponent: Positive = 1.0

    def __init__(self, /, **keys: Any) -> None:
        keys = fold_keys(keys)
        if _is_list(keys.get("arrival_rate")) and keys.get("arrival_rates") is None:
            keys["arrival_rates"] = keys.pop("arrival_rate")
        super().__init__(**keys)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = [key for key in _ARRIVAL_KEYS if getattr(self, key) is not None]
        if not given:
            raise InputError(
                "is required. Add it, or arrival_rates or arrival_matrix for bursty arrivals.", "arrival_rate"
            )
        if len(given) > 1:
            raise InputError(f"cannot stand beside {given[0]}. Keep one of them.", given[1])
        if not np.any(getattr(self, given[0])):
            raise InputError("is 0 everywhere, so no job arrives. Give a rate or drop the class.", given[0])
        return self

    @property
    def arrival_key(self) -> str:
        """The key under which this class's arrivals are written."""
        return next(key for key in _ARRIVAL_KEYS if getattr(self, key) is not None)

    @property
    def changes_phase(self) -> bool:
        """Whether an arrival can change the phase."""
        rows = self.arrival_matrix or ()
        return any(rate for i, row in enumerate(rows) for j, rate in enumerate(row) if i != j)


_ARRIVAL_KEYS = ("arrival_rate", "arrival_rates", "arrival_matrix")


@dataclass(frozen=True, eq=False)
class Arrivals:
    """`changes` is D0 without its diagonal, and `marked[k]` is D_k."""

    changes: Array
    marked: Array

    @property
    def phases(self) -> int:
        return len(self.changes)

    @cached_property
    def generator(self) -> Array:
        """D, with rows that sum to 0 however D0 was rounded."""
        moves = self.changes + self.marked.sum(0)
        np.fill_diagonal(moves, 0.0)
        return moves - np.diag(moves.sum(1))

    @cached_property
    def stationary(self) -> Array:
        """pi, by the elimination of Grassmann, Taksar and Heyman, which never subtracts."""
        moves = self.generator.copy()
        for last in range(self.phases - 1, 0, -1):
            moves[:last, last] /= moves[last, :last].sum()
            moves[:last, :last] += np.outer(moves[:last, last], moves[last, :last])
        shares = np.ones(self.phases)
        for last in range(1, self.phases):
            shares[last] = shares[:last] @ moves[:last, last]
        return shares / shares.sum()

    @cached_property
    def phase_rates(self) -> Array:
        """D_k 1: arrival rates by class and phase."""
        return self.marked.sum(2)

    @cached_property
    def rates(self) -> Array:
        return self.phase_rates @ self.stationary

    @cached_property
    def leaving(self) -> Array:
        """The rate of events of any kind in each phase: minus the diagonal of D0."""
        return self.changes.sum(1) + self.phase_rates.sum(0)

    @cached_property
    def fundamental(self) -> Array:
        """Z = (D - r 1 pi)^-1. It inverts D on vectors of mean 0, whatever r > 0 is."""
        return np.linalg.inv(self.generator - (np.abs(self.generator).max() or 1.0) * self.stationary)

    @cached_property
    def is_poisson(self) -> bool:
        """Whether every class arrives at one rate in all phases, so that the phase does not matter."""
        return bool(np.all(self.phase_rates == self.phase_rates[:, :1]))


def load_arrivals(
    classes: Sequence[FbpsClass], phase_changes: Rows | None, phase_durations: tuple[float, ...] | None
) -> Arrivals:
    """The arrival process of a model, checked against the rules of a Markovian arrival process."""
    if phase_changes and phase_durations:
        raise InputError("cannot stand beside phase_changes. Keep one of them.", "phase_durations")
    phases = len(phase_changes or phase_durations or [0])
    marked = np.zeros((len(classes), phases, phases))
    for k, each in enumerate(classes):
        key = ("classes", k, each.arrival_key)
        if each.arrival_matrix and not phase_changes:
            raise InputError(
                "needs the model key phase_changes. With phase_durations, use arrival_rates instead.", key
            )
        if each.arrival_rates and not (phase_changes or phase_durations):
            raise InputError("needs the model key phase_durations: the mean time in each phase.", key)
        if (given := each.arrival_matrix or each.arrival_rates) and len(given) != phases:
            what = "rows" if each.arrival_matrix else "rates"
            raise InputError(f"needs {phases} {what}, one for each phase, not {len(given)}.", key)
        marked[k] = each.arrival_matrix or np.eye(phases) * np.array(each.arrival_rates or each.arrival_rate)
    if phase_changes:
        changes = np.array(phase_changes)
        _check_row_sums(changes, marked, [each.arrival_matrix is not None for each in classes])
    else:
        changes = np.roll(np.diag(1 / np.array(phase_durations or [1.0])), 1, axis=1)
    np.fill_diagonal(changes, 0.0)
    arrivals = Arrivals(changes, marked)
    if phase_changes:
        _check_irreducible(arrivals.generator)
    return arrivals


def _check_row_sums(changes: Array, marked: Array, by_matrix: Sequence[bool]) -> None:
    """The diagonal of D0 balances all arrivals, or else just those written as matrices."""
    slack = ROW_SUM_TOLERANCE * np.abs(np.diag(changes))
    everything, matrices = (changes.sum(1) + part.sum((0, 2)) for part in (marked, marked[by_matrix]))
    sums = min(everything, matrices, key=lambda each: np.count_nonzero(np.abs(each) > slack))
    for i in np.flatnonzero(np.abs(sums) > slack).tolist():
        raise InputError(
            f"row {i + 1} and the same row of the classes' arrivals must sum to 0, not {sums[i]:.9g}. "
            f"With these rates its diagonal entry would be {changes[i, i] - sums[i]:.9g}.",
            ("phase_changes", i),
        )


def _check_irreducible(generator: Array) -> None:
    reached = (generator > 0) | np.eye(len(generator), dtype=bool)
    for _ in range(len(generator).bit_length()):
        reached = reached @ reached
    for i, j in np.argwhere(~reached).tolist():
        raise InputError(
            f"row {i + 1} never leads to phase {j + 1}, but every phase must be reachable from every "
            "other (an irreducible process). Add a rate that leads there, or drop the phase.",
            ("phase_changes", i),
        )

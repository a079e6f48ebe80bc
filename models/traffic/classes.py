"""The keys that describe arrivals in every family, and the process that they describe."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, model_validator

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.conversion import Units
from queuewright.models.inputs.limits import LARGEST, MAX_BATCH, MAX_PHASES, check_limit
from queuewright.models.inputs.powers import BIT_RATE, RATE, TIME
from queuewright.models.inputs.tables import (
    Name,
    Positive,
    Table,
    fold_keys,
    to_integer,
    to_non_negative,
    to_number,
)
from queuewright.models.inputs.units import Amount, in_unit, parse_quantity
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.traffic.distributions import (
    Deterministic,
    Discrete,
    Distribution,
    Service,
    load_distribution,
)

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


def _to_rate(value: Any) -> float:
    number = to_number(value)
    if number < 0:
        raise InputError(f"must be greater than 0, or 0 for a class that does not arrive; not {number:g}.")
    return to_non_negative(number)


def to_traffic(value: Any) -> float | Amount:
    """A rate of arrivals, or a bit rate. A bit rate keeps its unit, since the sizes may change."""
    if isinstance(value, Amount) and value.power == BIT_RATE and value.number > 0:
        return value
    quantity = parse_quantity(value, RATE) if isinstance(value, str) else None
    if quantity is None or quantity.power != BIT_RATE:
        return _to_rate(value)
    return Amount.written(quantity) if _to_rate(quantity.in_unit("s")) else 0.0


def scaled_traffic(rate: float | Amount, factor: float) -> float | Amount:
    """A rate or a bit rate times a factor."""
    return Amount.of(rate.number * factor, BIT_RATE) if isinstance(rate, Amount) else rate * factor


def _to_batch(value: Any) -> int | Distribution:
    if not isinstance(value, Mapping | Distribution):
        if _is_list(value):
            raise InputError('is a list. Write { dist = "discrete", values = [...], probs = [...] }.')
        check_limit(to_integer(value), MAX_BATCH, "jobs in a batch")
        return to_integer(value)
    law = load_distribution(value)
    if not law.has_atoms:
        raise InputError(
            f"counts jobs, so it cannot be {law.dist}. Give a whole number, or a law such as "
            '{ dist = "discrete", values = [1, 2, 3], probs = [0.25, 0.5, 0.25] }.'
        )
    if not isinstance(law, Discrete):
        return _to_batch(law.largest)
    for position, jobs in enumerate(law.values):
        try:
            _to_batch(jobs)
        except InputError as error:
            raise error.under("values", position) from None
    return law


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


ArrivalRate = Annotated[float | Amount, PlainValidator(to_traffic), Units(RATE, kept=(BIT_RATE,))]
PhaseChanges = Annotated[Rows, _matrix(_to_diagonal), RATE]
PhaseDurations = Annotated[tuple[Positive, ...], BeforeValidator(_by_phase), TIME]


class JobClass(Table):
    """A class of jobs. It has exactly one of the four arrival keys.

    Attributes
    ----------
    name : what goals and results call it.
    arrival_rate : Poisson arrivals, at this rate in every phase. On a link it may be a bit rate.
    arrival_rates : the rate in each phase.
    arrival_matrix : the rates of arrivals that lead from the row's phase to the column's.
    interarrival : the law of the times between arrivals, which are independent of one another and of phases.
    batch : the jobs in each arrival, as a number or a law; one by default. The rates count arrivals.
    """

    name: Name
    arrival_rate: ArrivalRate | None = None
    arrival_rates: Annotated[tuple[ArrivalRate, ...], BeforeValidator(_by_phase)] | None = None
    arrival_matrix: Annotated[Rows, _matrix(to_non_negative), RATE] | None = None
    interarrival: Service | None = None
    batch: Annotated[int | Distribution, PlainValidator(_to_batch)] | None = None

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
                "is required. Add it, or interarrival for other gaps, or arrival_rates or arrival_matrix for "
                "bursty arrivals.",
                "arrival_rate",
            )
        if len(given) > 1:
            raise InputError(f"cannot stand beside {given[0]}. Keep one of them.", given[1])
        if self._in_bits and self.mean_bytes is None:
            raise InputError(
                'is a bit rate, which needs the packets\' size, as in size = "1500 B", and link_rate in '
                "[model]. Only the families jump and multiserver have those.",
                given[0],
            )
        return self

    @property
    def mean_bytes(self) -> float | None:
        """The mean size of its packets; None if its jobs are no packets."""
        return None

    @property
    def gap_law(self) -> Distribution | None:
        """The law of its gaps, unless they are those of Poisson arrivals or of phases."""
        return None if self.interarrival is None or self.interarrival.is_exponential else self.interarrival

    @property
    def batch_law(self) -> Distribution | None:
        """The law of the jobs in an arrival, unless that is always one."""
        if isinstance(self.batch, int):
            return Deterministic(mean=self.batch) if self.batch > 1 else None
        return self.batch

    @property
    def mean_batch(self) -> float:
        return self.batch.first_moment if isinstance(self.batch, Distribution) else self.batch or 1

    def steady_rate(self, time_unit: str | None) -> float:
        """Its arrivals in a unit of time, if those are the same in every phase; otherwise 0."""
        if self.interarrival:
            return 1 / self.interarrival.first_moment
        return self.counted_rate(self.arrival_rate or 0.0, time_unit)

    @property
    def _in_bits(self) -> bool:
        return any(isinstance(rate, Amount) for rate in self.arrival_rates or [self.arrival_rate])

    def counted_rate(self, rate: float | Amount, time_unit: str | None) -> float:
        """The arrivals in a unit of time that a rate or a bit rate of this class stands for."""
        if not isinstance(rate, Amount):
            return rate
        if self.mean_bytes is None:
            raise InputError(
                f"{shown(rate)} is a bit rate, but {self.name} has no size. Give a rate of jobs."
            )
        return in_unit(rate.number / (8 * self.mean_bytes * self.mean_batch), "s", RATE, time_unit or "s")

    def in_packets(self, time_unit: str | None) -> Self:
        """The class with rates of arrivals in the place of any bit rates."""
        if not self._in_bits:
            return self
        return self._with_each_rate(lambda rate: self.counted_rate(rate, time_unit))

    def _with_each_rate(self, change: Callable[[Any], float | Amount]) -> Self:
        if self.arrival_matrix:
            return self.replace(arrival_matrix=[list(map(change, row)) for row in self.arrival_matrix])
        if self.arrival_rates:
            return self.replace(arrival_rates=list(map(change, self.arrival_rates)))
        return self.replace(arrival_rate=change(self.arrival_rate))

    def faster(self, factor: float) -> Self:
        """The class with `factor` times as many arrivals, which must be above 0."""
        if self.interarrival:
            return self.replace(interarrival=self.interarrival.scaled(1 / factor))
        return self._with_each_rate(lambda rate: scaled_traffic(rate, factor))

    @property
    def arrives(self) -> bool:
        """Whether any of its rates is above 0."""
        if self.arrival_rate is not None:
            return bool(self.arrival_rate)
        if self.interarrival:
            return True
        return any(map(any, self.arrival_matrix or [self.arrival_rates or ()]))

    @property
    def arrival_key(self) -> str:
        """The key under which this class's arrivals are written."""
        return next(key for key in _ARRIVAL_KEYS if getattr(self, key) is not None)

    @property
    def changes_phase(self) -> bool:
        """Whether an arrival can change the phase."""
        rows = self.arrival_matrix or ()
        return any(rate for i, row in enumerate(rows) for j, rate in enumerate(row) if i != j)


_ARRIVAL_KEYS = ("arrival_rate", "arrival_rates", "arrival_matrix", "interarrival")


def load_arrivals(
    classes: Sequence[JobClass],
    phase_changes: Rows | None,
    phase_durations: tuple[float, ...] | None,
    time_unit: str | None,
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
        given = each.arrival_matrix or each.arrival_rates
        if given and len(given) != phases:
            what = "rows" if each.arrival_matrix else "rates"
            raise InputError(f"needs {phases} {what}, one for each phase, not {len(given)}.", key)
        rates = [each.counted_rate(rate, time_unit) for rate in each.arrival_rates or ()]
        marked[k] = each.arrival_matrix or np.eye(phases) * np.array(rates or each.steady_rate(time_unit))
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


def scale_arrivals(
    classes: Sequence[JobClass],
    phase_changes: Rows | None,
    factors: Sequence[float],
    starts: Sequence[float],
    time_unit: str | None,
) -> tuple[list[JobClass], Any]:
    """The classes and `phase_changes` with each class's mean rate multiplied, as `Model.scaled` describes.

    A class with no arrivals gets Poisson ones instead, at its rate in `starts`.
    """
    pairs = list(zip(classes, factors, strict=True))
    speed = 1.0  # of the phase process
    if tied := [(each.name, factor) for each, factor in pairs if each.changes_phase and factor != 1]:
        name, speed = tied[0]
        if any(factor != speed for each, factor in pairs if each.arrives):
            raise InputError(
                f"arrivals of {name} change the phase, so its rate cannot be scaled apart from the "
                "others. Use one factor for all classes, or edit the arrival matrices."
            )
    scaled = []
    for each, factor, start in zip(classes, factors, starts, strict=True):
        if each.arrives and factor:
            scaled.append(each.faster(factor))
        else:
            keys = dict.fromkeys(_ARRIVAL_KEYS) | {"arrival_rate": 0.0 if each.arrives else start}
            scaled.append(each.replace(**keys))
    if not phase_changes or not speed:
        return scaled, None
    arrivals = load_arrivals(classes, phase_changes, None, time_unit)
    moves = speed * arrivals.changes
    leaving = moves.sum(1) + np.array(factors) @ arrivals.phase_rates + sum(starts)
    return scaled, (moves - np.diag(leaving)).tolist()


def _check_row_sums(changes: Array, marked: Array, by_matrix: Sequence[bool]) -> None:
    """The diagonal of D0 balances all arrivals, or else just those written as matrices."""
    tolerance = ROW_SUM_TOLERANCE * np.abs(np.diag(changes))
    everything, matrices = (changes.sum(1) + part.sum((0, 2)) for part in (marked, marked[by_matrix]))
    sums = min(everything, matrices, key=lambda each: np.count_nonzero(np.abs(each) > tolerance))
    for i in np.flatnonzero(np.abs(sums) > tolerance).tolist():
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

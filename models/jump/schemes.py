"""The ways of writing a jump matrix."""

from __future__ import annotations

from itertools import groupby
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from queuewright.models.errors import InputError, counted
from queuewright.models.inputs.tables import (
    Probability,
    Table,
    Whole,
    keyword,
    to_integer,
    to_keyword,
    to_probability,
)
from queuewright.models.jump.buffers import Buffers
from queuewright.models.numerics.arrays import Array

_FORMS = ("probability", "thresholds", "by_low", "by_high", "scheme", "matrix")
NO_JUMPS = "No job jumps."
RUNNING_JOBS = "Running jobs count towards a queue's length."


def _probabilities(row: Any) -> Any:
    """A row of a matrix, with a short cut for the plain floats of a large one."""
    if not isinstance(row, list | tuple | np.ndarray):
        return row
    checked = []
    for index, value in enumerate(row):
        try:
            checked.append(value if type(value) is float and 0 <= value <= 1 else to_probability(value))
        except InputError as error:
            raise error.under(index) from None
    return checked


def _one_or_by_row(value: Any) -> float | tuple[float, ...]:
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(_probabilities(value))
    return to_probability(value)


Threshold = Annotated[int, BeforeValidator(lambda value: to_integer(value, -1))]
Probabilities = Annotated[tuple[float, ...], BeforeValidator(_probabilities)]
ByRow = Annotated[float | tuple[float, ...], BeforeValidator(_one_or_by_row)]


class JumpScheme(Table):
    """The chance that a low-priority arrival jumps, by the counts n1 (high) and n2 (low) it finds."""

    probability: Probability | None = None
    thresholds: tuple[Threshold, ...] | None = None
    below: ByRow | None = None
    above: ByRow | None = None
    by_low: Probabilities | None = None
    by_high: Probabilities | None = None
    scheme: Annotated[str, keyword("ratio")] | None = None
    matrix: tuple[Probabilities, ...] | None = None
    high_at_most: Threshold | None = None
    low_at_least: Whole | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sum(getattr(self, form) is not None for form in _FORMS) + self._is_rule != 1:
            raise InputError(f"takes exactly one of: {', '.join(_FORMS)}, or high_at_most with low_at_least.")
        for key in ("below", "above"):
            if getattr(self, key) is not None and self.thresholds is None:
                raise InputError("goes with thresholds only. Remove it.", key)
        return self

    @property
    def _is_rule(self) -> bool:
        return self.high_at_most is not None or self.low_at_least is not None

    @property
    def _sides(self) -> Array:
        """The chances of a jump at or below each threshold, and above it, as two rows."""
        sides = np.empty((2, len(self.thresholds or ())))
        sides[0], sides[1] = 1.0 if self.below is None else self.below, self.above or 0.0
        return sides

    def check_shape(self, rows: int, columns: int) -> None:
        low = f"one for each low-queue length from 0 to {rows - 1}"
        high = f"one for each high-queue length from 0 to {columns - 1}"
        lists: list[tuple[tuple[str | int, ...], Any, int, str]] = [
            (("thresholds",), self.thresholds, rows, low),
            (("below",), self.below, rows, f"{low}, or one number for all"),
            (("above",), self.above, rows, f"{low}, or one number for all"),
            (("by_low",), self.by_low, rows, low),
            (("by_high",), self.by_high, columns, high),
            (("matrix",), self.matrix, rows, low),
            *((("matrix", j), row, columns, high) for j, row in enumerate(self.matrix or ())),
        ]
        for key, values, length, why in lists:
            if isinstance(values, tuple) and len(values) != length:
                raise InputError(f"has {len(values)} entries but needs {length}: {why}.", key)

    def values(self, rows: int, columns: int) -> Array | float:
        """Something that broadcasts to the jump matrix."""
        if self.probability is not None:
            return self.probability
        if self._is_rule:
            most = columns if self.high_at_most is None else min(columns, self.high_at_most)
            return 1.0 * np.outer(
                np.arange(rows) >= min(rows, self.low_at_least or 0), np.arange(columns) <= most
            )
        if self.thresholds is not None:
            is_below = np.arange(columns) <= np.array(self.thresholds, float)[:, None]
            below, above = self._sides
            return np.where(is_below, below[:, None], above[:, None])
        if self.by_low is not None:
            return np.array(self.by_low)[:, None]
        if self.scheme == "ratio":
            low = np.arange(1.0, rows + 1)[:, None]
            return low / (low + np.arange(1.0, columns + 1))
        return np.array(self.by_high if self.by_high is not None else self.matrix)

    def __str__(self) -> str:
        if self.matrix is not None:
            return "matrix"
        if self.high_at_most == -1:
            return "never"
        keys = self.to_table().items()
        return "; ".join(" ".join(map(str, [key, *(x if isinstance(x, list) else [x])])) for key, x in keys)

    def describe(self, low: str, buffers: Buffers) -> str:
        """The scheme in words, for the low class's name and the buffers that it is used with."""
        arrival = f"An arriving {low} job"
        if self.probability is not None:
            return f"{arrival} jumps to the high queue with probability {self.probability:.6g}."
        if self._is_rule:
            return self._describe_rule(arrival, buffers)
        if self.thresholds is not None:
            return self._describe_thresholds(arrival, self.thresholds, buffers)
        if self.matrix is not None:
            chances = sum(0 < value < 1 for row in self.matrix for value in row)
            return f"{arrival} jumps as the jump matrix says; it leaves {chances} of its states to chance."
        if self.scheme == "ratio":
            return f"{arrival} jumps with probability (n2 + 1) / (n1 + n2 + 2)."
        which = "low" if self.by_low is not None else "high"
        return f"{arrival} jumps with a probability set by the length of the {which} queue."

    def _describe_rule(self, arrival: str, buffers: Buffers) -> str:
        least = self.low_at_least or 0
        if self.high_at_most == -1 or least >= buffers.matrix_shape[0]:
            return NO_JUMPS
        places = int(buffers.room()[least])
        most = places if self.high_at_most is None else self.high_at_most
        condition = _high_condition(most, places)
        if least:
            condition += f" and the low queue holds at least {least}"
        sentence = f"{arrival} jumps if {condition}."
        return f"{sentence} {RUNNING_JOBS}" if least or most < places - 1 else sentence

    def _describe_thresholds(self, arrival: str, thresholds: tuple[int, ...], buffers: Buffers) -> str:
        belows, aboves = self._sides.tolist()
        places = buffers.matrix_shape[1]
        thresholds = tuple(min(each, places - 1) for each in thresholds)
        rows = list(zip(thresholds, belows, aboves, strict=True))
        if len(set(rows)) > 1:
            rules = [_row_rule(*row, places) for row in rows]
            return f"{arrival} jumps by the lengths that it finds. {_ranges(rules)}. {RUNNING_JOBS}"
        below, above = belows[0], aboves[0]
        how = "jumps" if (below, above) == (1, 0) else f"jumps with probability {below:g} (else {above:g})"
        if thresholds[0] < 0:
            return f"{arrival} jumps with probability {above:g}." if above else NO_JUMPS
        sentence = f"{arrival} {how} if {_high_condition(thresholds[0], places)}."
        return f"{sentence} {RUNNING_JOBS}" if thresholds[0] < places - 1 else sentence


def _high_condition(threshold: int, places: int) -> str:
    """No job jumps into a full queue, so a threshold of one less than its places is no further condition."""
    if threshold >= places - 1:
        return "the high queue has room"
    return (
        f"the high queue holds at most {counted(threshold, 'job')}"
        if threshold
        else "the high queue is empty"
    )


def _row_rule(threshold: int, below: float, above: float, places: int) -> str:
    """When a job jumps at one length of the low queue."""

    def how_often(chance: float) -> str:
        return {0.0: "never", 1.0: "always"}.get(chance, f"with probability {chance:.6g}")

    if threshold < 0 or below == above:
        return how_often(above)
    if threshold >= places - 1:
        return f"{how_often(below)} if high has room".removeprefix("always ") if below else "never"
    if below == 0:
        return f"{how_often(above)} if high > {threshold}".removeprefix("always ")
    rule = f"{how_often(below)} if high <= {threshold}".removeprefix("always ")
    return f"{rule}, else {how_often(above)}" if above else rule


def _ranges(rules: list[str], most: int = 40) -> str:
    """The rule of each row, with equal neighbours taken together, and no more than `most` ranges."""
    parts, first = [], 0
    for rule, run in groupby(rules):
        last = first + len(list(run)) - 1
        lengths = f"{first} to {last}" if last > first else str(first)
        parts.append(f"low {lengths}: {rule}")
        first = last + 1
    if len(parts) > most:
        parts[most:] = [f"and {len(parts) - most} more ranges, which the design's thresholds list"]
    return "With " + "; ".join(parts)


def _scheme(value: Any) -> Any:
    if isinstance(value, str):
        return None if to_keyword(value, ("none", "ratio")) == "none" else {"scheme": "ratio"}
    return value


Jump = Annotated[JumpScheme | None, BeforeValidator(_scheme)]

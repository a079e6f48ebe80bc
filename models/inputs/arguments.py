"""Checks on the arguments of the families' Python calls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from queuewright.models.errors import InputError, Refusal, shown
from queuewright.models.inputs.limits import LARGEST, SMALLEST, check_limit
from queuewright.models.inputs.tables import find_name, to_integer, to_name
from queuewright.models.numerics.arrays import Array

# Each value is a numerical solve or inversion, so more than this is a slip.
MAX_VALUES = 1_000_000


class TooCostly(Refusal):
    """Valid input that an algorithm could not finish in reasonable time or memory."""


def to_array(value: Any, key: str, kinds: str = "iuf") -> Array:
    """Finite numbers as a float array, or as a complex one if they are complex and `kinds` has c."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in kinds or not np.all(np.isfinite(array)):
        sort = "number" if "c" in kinds else "real number"
        raise InputError(f"must be a finite {sort} or an array of them, not {shown(value)}.", key)
    check_limit(array.size, MAX_VALUES, "values", key)
    return array.astype(complex if array.dtype.kind == "c" else float)


def _in_range(array: Array, key: str) -> Array:
    sizes = np.abs(array[array != 0])
    if np.any((sizes < SMALLEST) | (sizes > LARGEST)):
        raise InputError(f"must be 0 or of a size from {SMALLEST:g} to {LARGEST:g}. Change the unit.", key)
    return array


def to_s(value: Any, *, positive: bool = False) -> Array:
    s = to_array(value, "s", "iufc")
    if np.any(s.real <= 0 if positive else s.real < 0):
        least = "greater than 0" if positive else "of 0 or more"
        raise InputError(f"must have a real part {least}, not {s.real.min():g}.", "s")
    return _in_range(s, "s")


def to_times(value: Any) -> Array:
    t = to_array(value, "t")
    if np.any(t < 0):
        raise InputError(f"must be 0 or more, not {t.min():g}.", "t")
    return _in_range(t, "t")


def to_sizes(value: Any) -> Array:
    sizes = to_array(value, "sizes")
    if np.any(sizes <= 0):
        raise InputError(f"must be greater than 0, not {sizes.min():g}.", "sizes")
    return _in_range(sizes, "sizes")


def to_percents(value: Any) -> Array:
    percent = to_array(value, "percent")
    if np.any((percent <= 0) | (percent >= 100)):
        raise InputError(f"must lie strictly between 0 and 100, not {shown(value)}.", "percent")
    return percent


def to_rank(name: Any, names: Sequence[str], key: str) -> int:
    """The position of the class called `name`."""
    try:
        return names.index(find_name(to_name(name), names))
    except InputError as error:
        raise error.under(key) from None


def by_rank(table: Any, names: Sequence[str], key: str) -> dict[int, Any]:
    """A dict by class name, as one by the classes' positions."""
    if not isinstance(table, Mapping):
        example = {names[0]: 1}
        raise InputError(f"must be a dict by class name, such as {example}; not {shown(table)}.", key)
    values = {to_rank(name, names, key): value for name, value in table.items()}
    if len(values) < len(table):
        raise InputError("names a class twice. Keep one.", key)
    return values


def to_counts(up_to: Any, names: Sequence[str]) -> dict[int, int]:
    """For each class in `up_to`, how many probabilities run from 0 jobs to its number."""
    counts = {}
    for rank, most in by_rank(up_to, names, "up_to").items():
        try:
            counts[rank] = to_integer(most, 0) + 1
            check_limit(counts[rank] - 1, MAX_VALUES, "jobs")
        except InputError as error:
            raise error.under("up_to", names[rank]) from None
    return counts

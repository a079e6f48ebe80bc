"""Checks of the arguments of the model's Python calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from queuewright.models.distributions import Array
from queuewright.models.errors import InputError, shown
from queuewright.models.fbps.levels import Queue
from queuewright.models.limits import LARGEST, SMALLEST, check_limit
from queuewright.models.tables import find_name, to_integer, to_number

MAX_POINTS = 100_000


def rank(name: Any, names: Sequence[str], key: str = "name") -> int:
    if not isinstance(name, str):
        raise InputError(f"must be the name of a class ({', '.join(names)}), not {shown(name)}.", key)
    try:
        return names.index(find_name(name, names))
    except InputError as error:
        raise error.under(key) from None


def stable_rank(name: Any, names: Sequence[str], queue: Queue, key: str = "name") -> int:
    k = rank(name, names, key)
    if not queue.stable[k]:
        raise InputError(
            f"{names[k]} is unstable at a load of {queue.load:.6g}, so it has no steady state. "
            "Bring the load below 1.",
            key,
        )
    return k


def counted_ranks(wanted: Any, names: Sequence[str], queue: Queue) -> list[int]:
    listed = wanted if isinstance(wanted, list | tuple) else [wanted]
    ranks = [stable_rank(name, names, queue, "names") for name in listed]
    if not ranks or len(set(ranks)) < len(ranks):
        raise InputError(f"must name one or more classes, each once, not {shown(wanted)}.", "names")
    for k in ranks:
        if not queue.finite[k]:
            raise InputError(
                f"the mean number of {names[k]} is infinite, which puts its probabilities out of reach. "
                "Bring the exponents closer together.",
                "names",
            )
    return ranks


def _numbers(values: Any, key: str, kinds: str = "iuf") -> Array:
    try:
        array = np.asarray(values)
    except ValueError:  # ragged lists
        array = np.asarray(None)
    if array.dtype.kind not in kinds:
        raise InputError(f"must be a number or an array of numbers, not {shown(values)}.", key)
    check_limit(array.size, MAX_POINTS, "values", key)
    return array.astype(complex if array.dtype.kind == "c" else float)


def _require(array: Array, valid: Array, rule: str, key: str) -> Array:
    if not np.all(valid):
        raise InputError(f"must {rule} between {SMALLEST:g} and {LARGEST:g}, not {array[~valid][0]:g}.", key)
    return array


def _in_range(array: Array) -> Array:
    return (array >= SMALLEST) & (array <= LARGEST)


def sizes(values: Any) -> Array:
    array = _numbers(values, "sizes")
    return _require(array, _in_range(array), "lie", "sizes")


def times(values: Any) -> Array:
    array = _numbers(values, "times")
    return _require(array, (array == 0) | _in_range(array), "be 0 or lie", "times")


def frequencies(values: Any) -> Array:
    array = _numbers(values, "s", "iufc")
    valid = (array == 0) | ((array.real >= 0) & _in_range(np.abs(array)))
    return _require(array, valid, "be 0, or have a real part of 0 or more and a modulus", "s")


def percent(value: Any) -> float:
    try:
        number = to_number(value)
    except InputError as error:
        raise error.under("percent") from None
    if not 1 <= number <= 99.9999:
        raise InputError(f"is in percent, from 1 to 99.9999, not {number:g}. Write 95 for 95%.", "percent")
    return number


def count(up_to: Any) -> int:
    """How many probabilities run from 0 to `up_to`."""
    try:
        most = to_integer(up_to, 0)
    except InputError as error:
        raise error.under("up_to") from None
    check_limit(most, MAX_POINTS, "jobs", "up_to")
    return most + 1

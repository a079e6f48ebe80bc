"""The lists, ranges and tables in which `[search.vary]` gives values."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_RANGE, check_limit
from queuewright.models.inputs.tables import (
    fold_keys,
    to_integer,
)

# With more values than this, a range of reals is better searched with no step.
MOST_STEPPED_REALS = 100_000


def read_list(given: Any) -> Sequence[Any]:
    values = given if isinstance(given, list | tuple | range) else [given]
    if not values:
        raise InputError("is an empty list. Give at least one value.")
    return values


def read_keys(given: Any, example: str, *wanted: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"must be written as {example}, not {shown(given)}.")
    keys = fold_keys(given)
    for key in (*keys, *wanted):
        if (key in keys) != (key in wanted):
            raise InputError(
                f"{'is not a known key' if key in keys else 'is required'}. Write {example}.", key
            )
    return keys


def with_defaults(given: Any, example: str, **defaults: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"must be written as {example}, not {shown(given)}.")
    return defaults | fold_keys(given)


def read_range(given: Any, convert: Callable[[Any], Any]) -> tuple[Any, Any]:
    keys, ends = read_keys(given, "{ min = 1, max = 20 }", "min", "max"), []
    for key in ("min", "max"):
        try:
            ends.append(convert(keys[key]))
        except InputError as error:
            raise error.under(key) from None
    if ends[0] > ends[1]:
        raise InputError(f"min ({ends[0]:g}) is above max ({ends[1]:g}). Swap them.")
    return ends[0], ends[1]


def read_counts(given: Any, least: int) -> Sequence[int]:
    if not isinstance(given, Mapping):
        return sorted({to_integer(each, least) for each in read_list(given)})
    span, step = without_step(given, to_integer)
    low, high = read_range(span, lambda value: to_integer(value, least))
    check_limit((high - low) // (step or 1) + 1, MAX_RANGE, "values in a range")
    return range(low, high + 1, step or 1)


def without_step(given: Mapping[str, Any], convert: Callable[[Any], Any]) -> tuple[dict[str, Any], Any]:
    """A range's other keys, and its `step`; None if it has none."""
    keys = fold_keys(given)
    try:
        step = convert(keys.pop("step")) if "step" in keys else None
    except InputError as error:
        raise error.under("step") from None
    return keys, step


def stepped(low: float, high: float, step: float) -> list[float]:
    """Reals from `low` up to `high`. Rounding neither drops the last nor shows in their digits."""
    count = math.floor((high - low) / step + 1e-9) + 1
    check_limit(count, MOST_STEPPED_REALS, "values in a range", "step")
    return sorted({float(f"{low + k * step:.12g}") for k in range(count)})

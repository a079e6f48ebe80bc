"""Other ways to give a law than by its own fields: a rate, a cv, a standard deviation or percentiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from queuewright.models.errors import InputError
from queuewright.models.inputs.tables import to_positive
from queuewright.models.traffic import quantiles


def _positive(keys: Mapping[str, Any], key: str) -> float:
    try:
        return to_positive(keys[key])
    except InputError as error:
        raise error.under(key) from None


def without_percentiles(dist: str, keys: dict[str, Any]) -> dict[str, Any]:
    """The keys with a mean and a spread in the place of the median and other percentiles."""
    percentiles = [key for key in keys if quantiles.percent_of(key)]
    if not percentiles:
        return keys
    for key in percentiles:
        if isinstance(keys[key], Mapping):
            raise InputError("has a point in its name. Write p99_9 for the percentile 99.9.", key)
    known = [quantiles.Statistic(key, quantiles.percent_of(key), _positive(keys, key)) for key in percentiles]
    others = [key for key in ("mean", "rate", "scv", "cv", "sd", "shape") if keys.get(key) is not None]
    if len(known) + len(others) != 2 or "sd" in others:
        raise InputError(
            f"a {dist} law takes exactly two of mean, cv, median and percentiles such as p99, not "
            f"{', '.join([*others, *percentiles])}.",
            percentiles[-1],
        )
    rest = by_mean_and_scv({key: keys[key] for key in keys if key not in percentiles}, ("rate", "cv"))
    if rest.get("mean") is not None:
        mean = quantiles.Statistic("mean", None, _positive(rest, "mean"))
        return rest | {"scv": quantiles.scv_from(dist, mean, known[0])}
    if len(known) == 2:
        rest["scv"] = quantiles.scv_from(dist, *known)
    scv = 1 / _positive(rest, "shape") if "shape" in others else _positive(rest, "scv")
    return rest | {"mean": quantiles.mean_from(dist, known[0], scv)}


def by_mean_and_scv(keys: dict[str, Any], allowed: Sequence[str]) -> dict[str, Any]:
    """`rate` stands for 1 / mean, and `cv` or `sd` for the scv."""
    for key, field in (("rate", "mean"), ("cv", "scv"), ("sd", "scv")):
        if key not in keys or key not in allowed:
            continue
        if field in keys:
            raise InputError(f"sets the {field} a second time. Keep one way of giving it.", key)
        if key == "sd" and "mean" not in keys:
            raise InputError("needs mean or rate beside it.", key)
        value = _positive(keys, key) / (_positive(keys, "mean") if key == "sd" else 1)
        keys[field] = 1 / value if key == "rate" else value**2
        del keys[key]
    return keys

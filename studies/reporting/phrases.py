"""Numbers with the digits that they deserve, and metrics in words."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from queuewright.models.inputs.units import with_prefix, with_unit
from queuewright.models.metrics import parse_tail

# Characters that act on a terminal or a page: the controls, the separators of lines, and the marks that
# change the direction of the text after them.
CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_WORDS = {
    "delay": "mean delay",
    "wait": "mean wait",
    "wait_served": "mean wait if served",
    "number": "mean number present",
    "waiting": "mean number waiting",
    "loss": "share lost",
    "blocked": "share blocked",
    "abandoned": "share giving up",
    "idle": "share of time empty",
    "p_wait": "share that waits",
    "first_start": "mean wait if waiting",
    "preemptions": "preemptions per job",
    "interruption": "mean interruption",
    "high_buffer_length": "mean length of the high queue",
    "low_buffer_length": "mean length of the low queue",
    "ctd1": "mean stay in the high queue",
    "ctd2": "low queue length over all flow",
    "promoted": "share that jumps",
    "traffic": "traffic coefficient",
    "busy_period": "mean busy period",
    "busy_period_second_moment": "mean square of a busy period",
    "serving": "share of time serving",
    "switching": "share of time switching",
    "bit_rate": "traffic sent",
    "link_rate": "rate of the link",
    "total_buffer": "places in all",
}
# The units whose numbers are written with a prefix, as in 100 Mbit/s.
_PREFIXED = ("B", "bit/s")
_OVER_CLASSES = {"max": "{}, worst class", "mean": "{}, all jobs", "sum": "{}, summed"}


def in_words(goal: str, unit: str | None = None, of_class: str | None = None) -> str:
    """A metric, that of one class, or its max, mean or sum. Any other goal stays as it was written."""

    def named(metric: str) -> str | None:
        if not (tail := parse_tail(metric)):
            return _WORDS.get(metric, metric if metric in ("throughput", "utilization") else None)
        if tail.is_length:
            return f"{_WORDS[tail.quantity].removeprefix('mean ')} at the {tail.at:g}% point"
        return (
            f"{tail.quantity} at the {tail.at:g}% point"
            if tail.is_percentile
            else f"share started within {tail.at:g}"
        )

    words = named(goal)
    if (match := re.fullmatch(r"(max|mean|sum)\((\w+)\)", goal)) and (inner := named(match[2])):
        words = _OVER_CLASSES[match[1]].format(inner)
    elif (match := re.fullmatch(r"(\w+)\.(\w+)", goal)) and (inner := named(match[1])):
        words = f"{inner}, {match[2]}"
    return with_unit((words or goal) + (f", {of_class}" if of_class else ""), unit)


def figure(value: float | None, digits: int = 6, unit: str | None = None) -> str:
    if value is None:
        return "–"
    if unit in _PREFIXED and math.isfinite(value):
        return with_prefix(value, unit, digits)
    return f"{value:.{digits}g}" + _suffix(unit)


def _suffix(unit: str | None) -> str:
    """A unit as it follows a number: " ms", "%", or "/ms" for 1/ms."""
    if unit == "%":
        return unit
    return f" {unit}".replace(" 1/", "/") if unit else ""


def estimate(value: float | None, width: float | None, unit: str | None = None, digits: int = 6) -> str:
    """A simulated value ends where its half-width begins, or one digit later if that starts with 1 or 2."""
    if value and width:
        digits = min(
            digits, max(1, math.floor(math.log10(abs(value))) - math.floor(math.log10(width / 3)) + 1)
        )
        value = float(f"{value:.{digits}g}")
        if 1e-4 <= abs(value) < 1e6 and unit not in _PREFIXED:
            places = max(0, digits - 1 - math.floor(math.log10(abs(value))))
            return f"{value:.{places}f}" + _suffix(unit)
    return figure(value, digits, unit)


def _two_digits(width: float) -> str:
    """0.030 and 120, where the format `.2g` gives 0.03 and 1.2e+02."""
    return f"{float(f'{width:.2g}'):g}" if width >= 9.95 else f"{width:#.2g}"


def interval(value: float | None, width: float | None, unit: str | None = None, digits: int = 6) -> str:
    """A value with the half-width of its interval, if it has one."""
    if value is None or not width:
        return figure(value, digits, unit)
    if unit in _PREFIXED:
        return f"{estimate(value, width, unit)} ± {figure(width, 2, unit)}"
    return f"{estimate(value, width)} ± {_two_digits(width)}{_suffix(unit)}"


def joined(parts: Sequence[str]) -> str:
    """The parts as in "a, b and c"."""
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def visible(text: str, keep: str = "") -> str:
    """Users' text with its control characters spelled out, except those in `keep`."""
    return CONTROLS.sub(lambda match: match[0] if match[0] in keep else ascii(match[0])[1:-1], text)


def signed_percent(share: float) -> str:
    return f"+{percent(share)}" if share > 0 else percent(share)


def percent(share: float) -> str:
    """Three digits, or more where those would round a share to 100%."""
    size = 100 * share
    if 99.95 <= abs(size) < 100:
        nines = len(f"{1 / (100 - abs(size)):.0f}")
        return f"{size:.{min(8, nines + 1)}f}%"
    return f"{size:,.0f}%" if 100 <= abs(size) < 1e7 else f"{size:.3g}%"

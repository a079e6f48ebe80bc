"""Times and rates that are written with units: "3 min", "1/12 h", "200/h".

They are turned into plain numbers before a table is validated, so nothing else sees a unit. A quantity's
power of time is 1 for a time and -1 for a rate.
"""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from queuewright.models.errors import InputError, Key, shown
from queuewright.models.inputs.limits import LARGEST
from queuewright.models.inputs.tables import Table, to_number

TIME, RATE = 1, -1
_UNITS = {
    "ns": (Fraction(1, 10**9), "nsec nanosecond"),
    "us": (Fraction(1, 10**6), "μs µs usec microsecond"),
    "ms": (Fraction(1, 1000), "msec millisecond"),
    "s": (Fraction(1), "sec second"),
    "min": (Fraction(60), "minute"),
    "h": (Fraction(3600), "hr hour"),
    "d": (Fraction(86400), "day"),
}
_SPELLINGS = {word: unit for unit, (_, words) in _UNITS.items() for word in (unit, *words.split())}
# Plurals. A single letter takes none, or "hs" and "ds" would be units.
_SPELLINGS |= {f"{word}s": unit for word, unit in _SPELLINGS.items() if len(word) > 1 and word[-1] != "s"}
# Patterns for any spelling of a unit, and for what may stand between a count and its unit of time.
UNIT = "|".join(sorted(_SPELLINGS, key=len, reverse=True))
PER = r"(?:/|per\s|an?\s)"
_DIGITS = r"[+\-−]?(?:[\d,]+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_QUANTITY = re.compile(rf"({_DIGITS})\s*(?:({PER})\s*({_DIGITS})?)?\s*([^\W\d]+)\.?")
# A clock time, or a number that is followed by more than a unit.
_MISWRITTEN = re.compile(r"\d\s*(?::|[^\W\de])", re.IGNORECASE)
_LISTED = ", ".join(_UNITS)
# No table of a study nests deeper.
_DEEPEST = 12


def to_unit(value: Any) -> str:
    word = unicodedata.normalize("NFKC", value).strip().lower() if isinstance(value, str) else ""
    if word not in _SPELLINGS:
        raise InputError(f"{shown(value)} is not a known unit of time. Choose from: {_LISTED}.")
    return _SPELLINGS[word]


def in_unit(amount: float, written: str, power: int, unit: str) -> float:
    """A time or a rate in the unit `written`, as a number in `unit`."""
    exact = Fraction(amount) * (_UNITS[to_unit(written)][0] / _UNITS[unit][0]) ** power
    if abs(exact) > LARGEST:
        raise InputError(f"is past {LARGEST:g} in the unit {unit}. Check the number and its unit.")
    return float(exact)


def read_quantity(text: str, power: int, unit: str) -> float | None:
    """The time or rate as a number in `unit`; None if the text has no unit.

    As a rate, "5/10 min" is five in ten minutes.
    """
    match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", text).strip().lower())
    if not match:
        return None
    count, per, divisor, written = match.groups()
    to_unit(written)  # which refuses an unknown one
    if power == TIME and per and not (divisor and per == "/"):
        raise InputError(f'must be a time, such as "3 min", but {shown(text)} is a rate.')
    if power == RATE and not per:
        raise InputError(f'must be a rate, such as "200/h", but {shown(text)} is a time.')
    return in_unit(to_number(f"{count}/{divisor}" if divisor else count), written, power, unit)


def unit_label(unit: str | None, power: float | None) -> str | None:
    """What to write beside a quantity; None if it has no unit, or that is not known."""
    if not unit or not power:
        return None
    return {TIME: unit, RATE: f"1/{unit}"}.get(power, f"{unit}^{power:g}")  # type: ignore[call-overload]


def with_unit(name: str, label: str | None) -> str:
    """The heading of a column or an axis."""
    return f"{name} [{label}]" if label else name


class Timed(NamedTuple):
    """Where the times and rates of a value are.

    Attributes
    ----------
    power : of a number, alone or in lists.
    keys : the same for the entries of a table. The key "*" stands for any other.
    """

    power: int = 0
    keys: Mapping[str, Timed] = {}


_TIME, _RATE = Timed(TIME), Timed(RATE)
LAW = Timed(TIME, dict.fromkeys(("mean", "means", "sd", "min", "max"), _TIME) | {"rate": _RATE})
_CLASS = dict.fromkeys(("arrival_rate", "arrival_rates", "arrival_matrix"), _RATE)
_CLASS |= dict.fromkeys(("service", "switch", "patience"), LAW) | {"offset": _TIME}
MODEL = Timed(
    keys={
        "classes": Timed(keys=_CLASS),
        "phase_durations": _TIME,
        "phase_changes": _RATE,
        "service_rate": _RATE,
    }
)


class Converter:
    """Converts tables to one unit: the `stated` one, or else seconds."""

    def __init__(self, stated: Any) -> None:
        try:
            self._stated = None if stated is None else to_unit(stated)
        except InputError as error:
            raise error.under("time_unit") from None
        self._bare: Key | None = None  # the first time or rate that was written without a unit
        self._written: str | None = None  # the first that was written with one

    def convert(self, value: Any, timed: Timed, key: Key = ()) -> Any:
        """A copy of `value` with numbers in the place of quantities."""
        if type(value) is float:
            if value and timed.power:
                self._bare = self._bare or key
        elif isinstance(value, Table):
            self._bare = self._bare or key
        elif len(key) > _DEEPEST:
            pass
        elif isinstance(value, list | tuple):
            return [self.convert(each, timed, (*key, k)) for k, each in enumerate(value)]
        elif isinstance(value, Mapping):
            return {name: self._entry(each, timed, (*key, str(name))) for name, each in value.items()}
        elif timed.power:
            return self._number(value, timed.power, key)
        return value

    def _entry(self, value: Any, timed: Timed, key: Key) -> Any:
        word = str(key[-1]).partition(".")[0].strip().lower()  # "arrival_rate.gold" counts as arrival_rate
        inner = timed.keys.get(word) or timed.keys.get("*")
        return self.convert(value, inner, key) if inner else value

    def _number(self, value: Any, power: int, key: Key) -> Any:
        try:
            number = read_quantity(value, power, self._stated or "s") if isinstance(value, str) else None
        except InputError as error:
            raise error.under(*key) from None
        if number is None and isinstance(value, str) and _MISWRITTEN.search(value):
            example = '"200 s"' if power == TIME else '"200/h"'
            raise InputError(
                f"cannot read {shown(value)}. Write one number and one unit, as in {example}.", key
            )
        if number is not None:
            self._written = self._written or value
            return number
        if self._bare is None and _needs_unit(value):
            self._bare = key
        return value

    def note_unit(self, unit: Any, where: str) -> None:
        """Count a unit other than seconds that is written somewhere else."""
        if _SPELLINGS.get(str(unit).strip().lower(), "s") != "s":
            self._written = self._written or where

    def unit(self) -> str | None:
        """The unit of all that has been converted. Refuses a mixture whose bare numbers have none."""
        if self._stated or not self._written:
            return self._stated
        if self._bare:
            raise InputError(
                f"has no unit, but {shown(self._written)} has one. Write units on all times and rates, or "
                'set time_unit in [model] to the unit of the bare numbers, as in time_unit = "min".',
                self._bare,
            )
        return "s"


def _needs_unit(value: Any) -> bool:
    """Whether it is a number other than 0, or an array. Anything else is refused when it is validated."""
    if not isinstance(value, str | numbers.Real):
        return hasattr(value, "tolist")
    try:
        return to_number(value) != 0
    except InputError:
        return False

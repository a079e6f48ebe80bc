"""Quantities that are written with units: "3 min", "200 calls/h", "1500 B", "100 Mbit/s".

Times and rates are read in any letter case. In sizes and bit rates, B is a byte and b is a bit.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import LARGEST
from queuewright.models.inputs.powers import BIT_RATE, RATE, SIZE, TIME, Power
from queuewright.models.inputs.tables import to_number

# A year has 365.25 days, and a month is a twelfth of that.
_YEAR = Fraction(1461, 4) * 86400
_CLOCK_UNITS = {
    "ns": (Fraction(1, 10**9), "nsec nanosecond"),
    "us": (Fraction(1, 10**6), "μs µs usec microsecond"),
    "ms": (Fraction(1, 1000), "msec millisecond"),
    "s": (Fraction(1), "sec second"),
    "min": (Fraction(60), "minute"),
    "h": (Fraction(3600), "hr hour"),
    "d": (Fraction(86400), "day"),
}
_UNITS = _CLOCK_UNITS | {
    "week": (Fraction(7 * 86400), "wk"),
    "month": (_YEAR / 12, "mo"),
    "year": (_YEAR, "yr"),
}
_SPELLINGS = {word: unit for unit, (_, words) in _UNITS.items() for word in (unit, *words.split())}
# Plurals. A single letter takes none, or "hs" and "ds" would be units.
_SPELLINGS |= {f"{word}s": unit for word, unit in _SPELLINGS.items() if len(word) > 1 and word[-1] != "s"}
_LONGEST_FIRST = sorted(_SPELLINGS, key=len, reverse=True)
# Rates in one word, each as a factor and the unit of time: requests, queries, transactions and packets.
_RATE_WORDS = {
    f"{prefix}{word}": (factor, "s")
    for word in ("rps", "qps", "tps", "pps")
    for prefix, factor in (("", 1), ("k", 10**3), ("m", 10**6))
} | {"rpm": (1, "min")}
# Prefixes of bytes and bits, as they are written in results.
_DECIMAL = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_BINARY = {"Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_PREFIXES = {prefix.lower(): prefix for prefix in _DECIMAL | _BINARY}
_PREFIXES |= {"kilo": "k", "mega": "M", "giga": "G", "tera": "T"}

# A pattern for any spelling of a unit up to a day. In a log, "week" or "year" is more often a column's name.
UNIT = "|".join(word for word in _LONGEST_FIRST if _SPELLINGS[word] in _CLOCK_UNITS)
_PER = r"(?:/|per\s|an?\s)"
_WORD = r"[^\W\d_]+"
_DATA = rf"(?P<prefix>{'|'.join(_PREFIXES)})(?P<data>bits?|bytes?|b)(?P<per_second>ps)?"
# A pattern for all that may follow the number of a quantity, in any letter case.
ANY_UNIT = (
    rf"(?:(?:(?!(?:{UNIT})\b){_WORD}(?:\s+|(?=/)))?{_PER}\s*)?(?:{'|'.join(_LONGEST_FIRST)})"
    rf"|{'|'.join(_RATE_WORDS)}|{re.sub('[?]P<[a-z_]+>', '?:', _DATA)}"
)
_DIGITS = r"[+\-−]?(?:[\d,]+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_QUANTITY = re.compile(
    rf"(?P<count>{_DIGITS})\s*"
    rf"(?:(?:(?P<counted>{_WORD})(?:\s+|(?=/)))??(?P<per>{_PER})\s*(?P<divisor>{_DIGITS})?)?"
    r"\s*(?P<unit>[^\W\d]+)\.?",
    re.IGNORECASE,
)
# What a rate counts is passed over, so it must not be a word that changes the number.
_MULTIPLIER = re.compile(
    r".{1,2}|(dozen|hundred|thousand|[mb]illion|lakh|crore|percent|erlang|octet|baud)s?|mil|mio|mln|mrd"
    r"|(kilo|mega|[kmg])(req|request|pkt|packet|op|msg|message|job|call|event|quer[yi]|tx|txn|frame)e?s?"
)
_EXAMPLES = {
    TIME: 'a time, such as "3 min"',
    RATE: 'a rate, such as "200/h"',
    SIZE: 'a size, such as "1500 B"',
    BIT_RATE: 'a bit rate, such as "100 Mbit/s"',
}


class Quantity(NamedTuple):
    """What a text says.

    Attributes
    ----------
    amount : exactly, in seconds, arrivals per second, bytes or bit/s.
    unit : how results spell the unit of a time or a size; "s" for any rate.
    """

    amount: Fraction
    power: Power
    unit: str = "s"

    def in_unit(self, time_unit: str) -> float:
        """The amount, with times and rates in `time_unit`."""
        exact = self.amount / _UNITS[time_unit][0] ** int(self.power.time)
        if abs(exact) > LARGEST:
            label = time_unit if self.power.time else unit_label(time_unit, self.power)
            raise InputError(f"is past {LARGEST:g} in the unit {label}. Check the number and its unit.")
        return float(exact)


def to_unit(value: Any) -> str:
    """The unit of time that `value` spells."""
    word = unicodedata.normalize("NFKC", value).strip().lower() if isinstance(value, str) else ""
    if word not in _SPELLINGS:
        raise InputError(f"{shown(value)} is not a known unit of time. Choose from: {', '.join(_UNITS)}.")
    return _SPELLINGS[word]


def in_unit(amount: float, written: str, power: Power, unit: str) -> float:
    """A time or a rate in the unit `written`, as a number in `unit`."""
    return Quantity(Fraction(amount) * _UNITS[to_unit(written)][0] ** int(power.time), power).in_unit(unit)


def parse_quantity(text: str, wanted: Power = TIME) -> Quantity | None:
    """None if the text is not a number with a unit.

    `wanted` settles what "5/10 min" means: five in ten minutes if it is a rate, and else half a minute.
    """
    match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", text).strip())
    if not match:
        return None
    count, counted, per, divisor, written = match.group("count", "counted", "per", "divisor", "unit")
    number = to_number(f"{count}/{divisor}" if divisor else count)
    is_fraction = per == "/" and divisor and not counted
    if not per or (is_fraction and (wanted != RATE or written.lower() not in _SPELLINGS)):
        return _with_one_word(number, written, wanted, text)
    per_second = Fraction(number) / _UNITS[to_unit(written.lower())][0]
    if counted and (data := re.fullmatch(_DATA, counted, re.IGNORECASE)) and not data["per_second"]:
        return Quantity(_as_typed(number) / _UNITS[to_unit(written)][0] * _bits_in(data), BIT_RATE)
    word = (counted or "").lower()
    if word and (word in _SPELLINGS or word in _RATE_WORDS or _MULTIPLIER.fullmatch(word)):
        raise InputError(
            f"cannot tell what {shown(counted)} counts in {shown(text)}. Write the number in full, as in "
            '"2000/s" or "2000 requests/s".'
        )
    return Quantity(per_second, RATE)


def _with_one_word(number: float, word: str, wanted: Power, text: str) -> Quantity:
    """The quantity whose whole unit is one word, such as ms, pps, kB or Mbps."""
    if word.lower() in _RATE_WORDS:
        factor, unit = _RATE_WORDS[word.lower()]
        return Quantity(_as_typed(number) * factor / _UNITS[unit][0], RATE)
    data = re.fullmatch(_DATA, word, re.IGNORECASE)
    if not data:
        if not wanted.time and word.lower() not in _SPELLINGS:
            raise InputError(f"{shown(word)} is not a known unit. Write {_EXAMPLES[wanted]}.")
        unit = to_unit(word.lower())
        return Quantity(Fraction(number) * _UNITS[unit][0], TIME, unit)
    prefix = _PREFIXES[data["prefix"].lower()]
    if data["per_second"]:
        if word.isupper():
            raise InputError(f"{shown(text)} could be bits or bytes. Write {prefix}bit/s or {prefix}B/s.")
        return Quantity(_as_typed(number) * _bits_in(data), BIT_RATE)
    if data["data"] == "b" and wanted == SIZE:
        raise InputError(
            f"in {shown(text)}, b is a bit and B is a byte. Write {prefix}B for bytes, or {prefix}bit if you "
            "do mean bits."
        )
    in_bits = data["data"] == "b" or data["data"].lower().startswith("bit")
    return Quantity(_as_typed(number) * _bits_in(data) / 8, SIZE, "B" if in_bits else f"{prefix}B")


def _as_typed(number: float) -> Fraction:
    """The shortest decimal that gives the number, so that "1.1 kB" is exactly 1100 bytes."""
    return Fraction(repr(number))


def _bits_in(data: re.Match[str]) -> int:
    is_bytes = data["data"] == "B" or data["data"].lower().startswith("byte")
    return (_DECIMAL | _BINARY)[_PREFIXES[data["prefix"].lower()]] * (8 if is_bytes else 1)


def read_quantity(text: str, power: Power, unit: str) -> float | None:
    """A quantity of that power as a number, with times and rates in `unit`; None if the text has no unit."""
    quantity = parse_quantity(text, power)
    if quantity is None:
        return None
    if quantity.power != power:
        raise InputError(f"must be {_EXAMPLES[power]}, but {shown(text)} is {kind_of(quantity.power)}.")
    return quantity.in_unit(unit)


def kind_of(power: Power) -> str:
    """One of "a time", "a rate", "a size" and "a bit rate"."""
    return _EXAMPLES[power].partition(",")[0]


def example_of(power: Power) -> str:
    """A quantity of that power, in quotes."""
    return _EXAMPLES[power].partition("such as ")[2]


def unit_label(unit: str | None, power: Power | None) -> str | None:
    """What to write beside a quantity; None if it has no unit, or that is not known."""
    if not unit or not power:
        return None
    if power.size or power.bit_rate:
        return {SIZE: "B", BIT_RATE: "bit/s"}.get(power)
    return {TIME: unit, RATE: f"1/{unit}"}.get(power, f"{unit}^{power.time:g}")


def with_unit(name: str, label: str | None) -> str:
    """The heading of a column or an axis."""
    return f"{name} [{label}]" if label else name


def with_prefix(number: float, label: str, digits: int | None = None) -> str:
    """Bytes or bit/s with the prefix that suits them, as in "1500 B", "64 kB" or "2.5 Gbit/s".

    Unless it is rounded to `digits`, the text reads back as the very same number.
    """
    exact = Decimal(f"{number:.{digits}g}" if digits else repr(float(number)))
    # A packet is "1500 B" to everyone, so sizes take a prefix only from 10 kB.
    if label == "B" and abs(exact) < 10_000:
        return f"{exact.normalize():f} B"
    prefix = max(
        (each for each in _DECIMAL if _DECIMAL[each] <= abs(exact)), key=_DECIMAL.__getitem__, default=""
    )
    shifted = (exact / _DECIMAL[prefix]).normalize()
    if Decimal(repr(float(shifted))) != shifted:  # the last of 17 digits may not survive the shift
        return f"{exact.normalize():f} {label}"
    return f"{shifted:f} {prefix}{label}"


class Amount(str):
    """A quantity that keeps its unit, for a key that takes several kinds: a room of "64 kB" or of "5 ms".

    It is the text that a study would have, so tables and stored results need nothing special for it.

    Attributes
    ----------
    number : in seconds, bytes or bit/s.
    """

    number: float
    power: Power

    @classmethod
    def of(cls, number: float, power: Power) -> Amount:
        """A size in bytes, or a bit rate in bit/s."""
        return cls._made(with_prefix(number, unit_label("s", power) or ""), number, power)

    @classmethod
    def written(cls, quantity: Quantity) -> Amount:
        """A time or a size keeps the unit that it was written in."""
        number = quantity.in_unit("s")
        if quantity.power == BIT_RATE:
            return cls.of(number, BIT_RATE)
        if quantity.power == TIME:
            scale = _UNITS[quantity.unit][0]
        else:
            scale = Fraction((_DECIMAL | _BINARY)[quantity.unit.removesuffix("B")])
        count = repr(float(quantity.amount / scale)).removesuffix(".0")
        return cls._made(f"{count} {quantity.unit}", number, quantity.power)

    @classmethod
    def _made(cls, text: str, number: float, power: Power) -> Amount:
        amount = cls(text)
        amount.number, amount.power = float(number), power
        return amount


def in_common_unit(values: Sequence[Any]) -> tuple[list[float], str] | None:
    """Quantities of one kind as numbers in the smallest one's unit, and that unit; None if all are bare."""
    quantities = [parse_quantity(each, SIZE) if isinstance(each, str) else None for each in values]
    written = [each for each in quantities if each]
    if not written:
        return None
    first = written[0]
    for value, quantity in zip(values, quantities, strict=True):
        if (quantity.power != first.power) if quantity else to_number(value) != 0:
            raise InputError(
                f"has {kind_of(first.power)} beside {shown(value)}. Write all its values as one kind."
            )
    smallest = min(written, key=lambda each: each.amount if each.amount > 0 else math.inf)
    if first.power == BIT_RATE:
        unit = with_prefix(float(smallest.amount), "bit/s").partition(" ")[2]
    else:
        unit = "rps" if first.power == RATE else smallest.unit
    one = parse_quantity(f"1 {unit}")
    assert one
    return [float(f"{float(each.amount / one.amount):.15g}") if each else 0.0 for each in quantities], unit


def amount_text(value: float | Amount) -> str:
    """A number to six digits, or a quantity as it is written."""
    return str(value) if isinstance(value, Amount) else f"{value:.6g}"

"""How one cell spells a number, a duration, a date or a label.

A cell alone cannot always tell: 1,234 and 3:25 and 01/02/2024 each have two readings. Such a cell gives one
reading and says which doubt it has, and `columns` decides from the whole column.
"""

from __future__ import annotations

import datetime
import functools
import math
import re
import unicodedata
from typing import Any

from queuewright.models.inputs.limits import MAX_NAME_LENGTH
from queuewright.models.inputs.powers import TIME
from queuewright.models.inputs.units import UNIT, in_unit

# What a quantity's text shows. With the first five it is a bare number, and with the rest it is in seconds.
PLAIN = 0  # no separator
POINT, COMMA = 1, 2  # that decimal mark, beyond doubt
POINT_OR_GROUP, COMMA_OR_GROUP = 3, 4  # as in 1.234 and 1,234; the value is that with a decimal point
TIMED = 5
TWO_PARTS = 6  # as in 3:25; the value is that of minutes and seconds

DAY = 86400
EPOCH = datetime.date(1970, 1, 1).toordinal()
# The day that spreadsheets count from, and the counts of the years 2000 to 2050.
SERIAL_ORIGIN, SERIALS = datetime.date(1899, 12, 30).toordinal() - EPOCH, (36526, 55000)
ORDERS = ("ymd", "dmy", "mdy")
# A date with no year is read in this one, which has every day, until `years` has found its own.
STAND_IN_YEAR = 2000
# What a report writes in a row that sums up others.
TOTAL = re.compile(
    r"\s*(?:grand |sub-?)?(?:totals?|totale|sum|summe|gesamt|итого|average|合计|合計)\W*", re.IGNORECASE
)
# A date and its clock as one number, such as 20250317090003.
DIGITS_OF_MOMENT = re.compile(r"20\d\d[01]\d[0-3]\d\d{6}")
# The letters of a zone. Some names of months and days look like one.
ZONE_NAME = r"z|utc|msk|(?!oct|sept|sat)[a-z]{2,4}t"

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_WEEKDAYS = "mon tue wed thu fri sat sun".split()
_ESCAPES = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}(?:([., '])\d{3})(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?")
_ZONE = rf"(?:\s*(?:{ZONE_NAME})?\s*(?:[+-]\d\d(?::?\d\d)?)?)"
_CLOCK = rf"(\d+):(\d\d?)(?::(\d\d?))?(?:[.,](\d+))?\s*(?:([ap])\.?m\.?)?({_ZONE})"
_CLOCK_ALONE = re.compile(rf"(?:(\d+)(?:\.(?=\d+:\d+:)|-|\s*d(?:ays?)?,?\s*))?{_CLOCK}", re.IGNORECASE)
_CLOCK_INSIDE = re.compile(rf"(?<!\d)(?=\d\d?:){_CLOCK}(?![a-z])", re.IGNORECASE)
_PART = re.compile(rf"(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)\s*({UNIT}|m)(?![a-z])[\s,.]*")
_NUMERIC_DATE = re.compile(r"(\d{1,4})\s*([-/.年년])\s*(\d\d?)\s*(?:\2|[月월])\s*(\d{1,4})[.日일]?")


def clean(text: str) -> str:
    """The text without full-width forms, colour codes and padding."""
    if text.isascii() and text.isprintable():
        return text.strip()
    return " ".join(_ESCAPES.sub("", unicodedata.normalize("NFKC", text)).split())


def label(text: str) -> str:
    """A cell as a name that can be shown."""
    plain = " ".join(_ESCAPES.sub("", unicodedata.normalize("NFC", text)).split())
    return "".join(char for char in plain if unicodedata.category(char) not in ("Cc", "Cs"))


def column_name(text: str) -> str:
    return label(text)[:MAX_NAME_LENGTH]


def number_text(cell: Any) -> Any:
    """A number such as 1.004 as text that no decimal comma can make 1,004 of. Other cells are unchanged."""
    return f"{cell}0" if isinstance(cell, float) and _DOUBTFUL.fullmatch(str(cell)) else cell


def label_key(text: str) -> str:
    """What the spellings of one label share."""
    return re.sub(r"(?<=\d)\.0+$|(?<=\w)\.$", "", " ".join(clean(label(text)).casefold().split()))


def name_key(text: str) -> str:
    """What the spellings of one column name share."""
    return re.sub(r"[\W_]+", "", clean(text).casefold())


@functools.cache
def seconds_in(unit: str) -> float:
    return in_unit(1, "min" if unit == "m" else unit, TIME, "s")


def quantity(text: str) -> tuple[float, int]:
    """A number or a duration, and what its text shows. NaN if it is neither."""
    if ":" in text:
        return _duration(clean(text))
    try:
        value = float(text)
    except ValueError:
        return _other_quantity(clean(text).replace("−", "-").lower())
    if "." not in text:
        return value if "_" not in text else math.nan, PLAIN
    return value, POINT_OR_GROUP if _DOUBTFUL.fullmatch(text.strip()) else POINT


def _duration(text: str) -> tuple[float, int]:
    if not (match := _CLOCK_ALONE.fullmatch("0:0" + text if text[0] == ":" else text)):
        return math.nan, PLAIN
    days, first, second, third, fraction, half, _ = match.groups()
    if int(second) > 59 or (third and int(third) > 60):
        return math.nan, PLAIN
    if third or half or days:
        return int(days or 0) * DAY + _clock(first, second, third, fraction, half), TIMED
    return 60 * int(first) + float(f"{second}.{fraction or 0}"), TIMED if fraction else TWO_PARTS


def _clock(hour: str, minute: str, second: str | None, fraction: str | None, half: str | None) -> float:
    """Seconds after midnight. `half` is the first letter of am or pm."""
    hours = int(hour)
    if half:
        hours = hours % 12 + (12 if half in "pP" else 0)
    return 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")


def _other_quantity(text: str) -> tuple[float, int]:
    """A number with a comma or with groups of digits, or a duration with units, such as 3m 20s."""
    if _DOUBTFUL.fullmatch(text):
        return float(text.replace(",", "")), COMMA_OR_GROUP if "," in text else POINT_OR_GROUP
    if match := _GROUPED.fullmatch(text):
        whole, group, mark, fraction = match.groups()
        if mark == "," or group == ".":
            shows = COMMA
        elif mark or group == ",":
            shows = POINT
        else:
            shows = PLAIN
        return float(f"{whole.replace(group, '')}.{fraction or 0}"), shows
    if re.fullmatch(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?", text):
        if "," in text:
            return float(text.replace(",", ".")), COMMA
        return float(text), POINT if "." in text else PLAIN
    parts = re.sub(r"^p(\d+d)?t?", r"\1", text)  # ISO 8601, as in PT3M20S
    if parts and not _PART.sub("", parts) and not re.search(r"(?<![\d.,])[1-9]\d{0,2},\d{3}(?!\d)", parts):
        return sum(float(n.replace(",", ".")) * seconds_in(unit) for n, unit in _PART.findall(parts)), TIMED
    return math.nan, PLAIN


def zone_offset(text: str) -> int | None:
    """Seconds ahead of UTC. None where no zone is given, or only by letters that mean several."""
    if match := re.search(r"([+-])(\d\d):?(\d\d)?$", text):
        sign = -1 if match[1] == "-" else 1
        return sign * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return 0 if text.strip().lower() in ("z", "utc", "gmt") else None


def split_clock(text: str) -> tuple[str, float, str]:
    """The text without its clock, the seconds after midnight (NaN if invalid), and the zone as written."""
    if not (match := _CLOCK_INSIDE.search(text)):
        return text, math.nan if ":" in text else 0.0, ""
    hour, minute, second, fraction, half, zone = match.groups()
    seconds = _clock(hour, minute, second, fraction, half)
    valid = seconds <= DAY and int(minute) < 60 and int(second or 0) <= 60
    rest = text[: match.start()] + " " + text[match.end() :]
    return rest.strip(), seconds if valid else math.nan, zone.strip()


@functools.lru_cache(maxsize=100_000)
def date_readings(text: str, any_order: bool = False) -> dict[str, int]:
    """Days since 1970, by each order of year, month and day in which the text is a date.

    Between points the day comes before the month, unless `any_order` is allowed.
    """
    text = re.sub(r"(?<=\d)t$", "", clean(text).lower().strip("[]:,_ "))
    words = re.findall(r"[a-z]+", text)
    if months := [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]:
        numbers = re.findall(r"\d+", text)
        if len(months) > 1 or len(numbers) not in (1, 2):
            return {}
        day, year = sorted([*numbers, str(STAND_IN_YEAR)][:2], key=lambda each: len(each) > 2)
        return _valid(dict.fromkeys(ORDERS, (year, str(months[0]), day)))
    text = re.sub(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b[.,]?|\bat\b|(?<=\d{5})\.0$", "", text).strip(
        " ,"
    )
    if match := _NUMERIC_DATE.fullmatch(text):
        a, mark, b, c = match.groups()
    elif text.isascii() and text.isdigit() and len(text) in (6, 8):
        found = _valid({"ymd": (text[:-4], text[-4:-2], text[-2:])})
        if len(text) == 8 and found:
            return dict.fromkeys(ORDERS, found["ymd"])
        return found | _valid(
            {"dmy": (text[4:], text[2:4], text[:2]), "mdy": (text[4:], text[:2], text[2:4])}
        )
    elif text.isascii() and text.isdigit() and len(text) == 5 and SERIALS[0] <= int(text) <= SERIALS[1]:
        return dict.fromkeys(ORDERS, int(text) + SERIAL_ORIGIN)
    else:
        return {}
    if len(a) > 2:
        return _valid(dict.fromkeys(ORDERS, (a, b, c)))
    day_first = mark == "." and not any_order
    if day_first and len(c) > 2:
        return _valid(dict.fromkeys(ORDERS, (c, b, a)))
    return _valid({"ymd": (a, b, c), "dmy": (c, b, a)} | ({} if day_first else {"mdy": (c, a, b)}))


def lacks_year(date: str) -> bool:
    """Whether a text that is a date has only a month's name and a day."""
    return len(re.findall(r"\d+", date)) == 1 and any(month in date.lower() for month in _MONTHS)


def written_weekday(date: str) -> int | None:
    """The day of the week that the text names, from 0 for Monday."""
    words = [word[:3] for word in re.findall("[a-z]+", date.lower())]
    return next((_WEEKDAYS.index(word) for word in words if word in _WEEKDAYS), None)


def _valid(readings: dict[str, tuple[str, str, str]]) -> dict[str, int]:
    """Days since 1970, for those of the readings (year, month, day) that are dates."""
    days = {}
    for order, (year, month, day) in readings.items():
        full = int(year)
        if len(year) <= 2:
            full += 1900 if full > 68 else 2000  # as POSIX reads a year of two digits
        if len(year) in (2, 4) and 1900 < full < 2200:
            try:
                days[order] = datetime.date(full, int(month), int(day)).toordinal() - EPOCH
            except (ValueError, OverflowError):
                continue
    return days


def kind_of(text: str) -> str:
    """What a cell holds: empty, number, duration, day, moment (a day with a clock) or text."""
    text = clean(text)
    if not text:
        return "empty"
    if len(text) > 60 or not any(map(str.isdigit, text)):
        return "text"
    value, shows = quantity(text)
    if math.isfinite(value):
        return "duration" if shows >= TIMED else "number"
    rest, seconds, _ = split_clock(text)
    if math.isnan(seconds) or not date_readings(rest):
        return "text"
    return "day" if rest == text else "moment"

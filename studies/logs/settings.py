"""The `[log]` table."""

from __future__ import annotations

import codecs
import datetime
import numbers
import os
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainSerializer, create_model, model_validator

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.limits import MAX_CLASSES, check_limit
from queuewright.models.inputs.powers import TIME
from queuewright.models.inputs.tables import (
    Flag,
    Name,
    NonNegative,
    Table,
    Whole,
    fold_keys,
    one_or_many,
    to_integer,
    to_keyword,
    to_name,
    to_non_negative,
)
from queuewright.models.inputs.units import read_quantity, to_unit

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
TIMED_KEYS = ("time", "gaps", "service", "start", "end", "waited")
# Beyond this, a bare number was probably meant as a percentage.
MOST_GROWTH = 4
MAX_RESAMPLES = 1000
# What a stored study has in place of a frame.
FRAME = "(a frame)"
_HOURS = re.compile(r"(\d\d?)(?:[:.](\d\d))?(?::00)?\s*([ap]m)?", re.IGNORECASE)


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "columns")


def _under(key: str, convert: Callable[[Any], Any], value: Any) -> Any:
    try:
        return convert(value)
    except InputError as error:
        raise error.under(key) from None


def _source(value: Any) -> Any:
    if is_frame(value):
        return value
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise InputError(f"must be a path in quotes, or a table of class name = path; not {shown(value)}.")
    return os.fspath(value)


def _files(value: Any) -> Any:
    if not isinstance(value, Mapping) or not value:
        return _source(value)
    check_limit(len(value), MAX_CLASSES, "classes")
    return {to_name(name): _under(name, _source, each) for name, each in value.items()}


def _stored_files(value: Any) -> Any:
    """A study is stored without a frame's rows."""
    if isinstance(value, dict):
        return {name: _stored_files(each) for name, each in value.items()}
    return FRAME if is_frame(value) else value


def _column(value: Any) -> str | int:
    if isinstance(value, str) and value.strip():
        return value.strip()
    if isinstance(value, numbers.Real):
        return to_integer(value)
    raise InputError(f"must be a column's name in quotes, or its number from 1; not {shown(value)}.")


def _column_or_none(value: Any) -> str | int:
    """An empty name says that the log has no such column, so that none is looked for."""
    return "" if isinstance(value, str) and not value.strip() else _column(value)


def _moment(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return _column(value)
    if len(value) not in (1, 2):
        raise InputError(f"must be one column, or [date, clock]; not {len(value)} columns.")
    return tuple(map(_column, value)) if len(value) == 2 else _column(value[0])


def _condition(value: Any) -> dict[str, list[str]]:
    if not isinstance(value, Mapping) or not value:
        raise InputError(f'must be a table such as {{ outcome = ["AGENT", "HANG"] }}, not {shown(value)}.')
    listed = {str(column): one_or_many(values) for column, values in value.items()}
    for column, values in listed.items():
        if not isinstance(values, list | tuple) or not values:
            raise InputError(f"must be a value or a list of values, not {shown(values)}.", column)
    return {column: [str(each) for each in values] for column, values in listed.items()}


def _flag_or_condition(value: Any) -> dict[str, list[str]]:
    if value in ("", {}):
        return {}
    return {value: ["1", "true", "yes", "y"]} if isinstance(value, str) else _condition(value)


def _units(value: Any) -> str | dict[str, str]:
    if not isinstance(value, Mapping):
        return to_unit(value)
    units = fold_keys(value)
    for key in units:
        if key not in TIMED_KEYS:
            raise InputError(f"is not a key that has a unit. {suggest(key, TIMED_KEYS)}", key)
    return {key: _under(key, to_unit, unit) for key, unit in units.items()}


def opening_hours(text: Any) -> tuple[int, int]:
    """The opening and the closing time, in seconds after midnight. Hours may pass midnight."""
    parts = re.split(r"\s*(?:[-–—]|to)\s*", text.strip()) if isinstance(text, str) else []
    seconds = []
    for match in filter(None, map(_HOURS.fullmatch, parts)):
        hour, minute, half_of_day = int(match[1]), int(match[2] or 0), match[3]
        if half_of_day:
            hour = hour % 12 + (12 if half_of_day.lower() == "pm" else 0)
        if minute < 60:
            seconds.append(3600 * hour + 60 * minute)
    if len(parts) != 2 or len(seconds) != 2 or max(seconds) > 86400 or seconds[0] == seconds[1]:
        raise InputError(f'must be two clock times, as in "09:00-17:00"; not {shown(text)}.')
    return seconds[0], seconds[1]


def _hours(text: Any) -> Any:
    opening_hours(text)
    return text


def _days(value: Any) -> list[str]:
    def position(word: str) -> int:
        starts = [k for k, day in enumerate(WEEKDAYS) if len(word) > 1 and day.startswith(word)]
        return starts[0] if starts else WEEKDAYS.index(to_keyword(word, WEEKDAYS))

    listed, days = one_or_many(value), set()
    if not isinstance(listed, list | tuple) or not listed:
        raise InputError(f'must be a list such as ["Mon", "Tue"], or "Mon-Fri"; not {shown(value)}.')
    for part in ",".join(map(str, listed)).lower().split(","):
        ends = [position(word.strip(" .")) for word in re.split("[-–]", part, maxsplit=1)]
        days |= {(ends[0] + k) % 7 for k in range((ends[-1] - ends[0]) % 7 + 1)}
    return [WEEKDAYS[k] for k in sorted(days)]


def _dates(value: Any) -> list[str]:
    """In order, and as text such as 2025-12-24."""
    listed = value if isinstance(value, list | tuple) else [value]
    dates = set()
    for each in listed:
        for part in each.split(",") if isinstance(each, str) else [each]:
            if isinstance(part, datetime.date):
                part = part.strftime("%Y-%m-%d")
            try:
                dates.add(datetime.date.fromisoformat(part.strip(" []")).isoformat())
            except (ValueError, AttributeError):
                raise InputError(f'must be dates such as ["2025-12-24"], not {shown(each)}.') from None
    return sorted(dates)


def _year(value: Any) -> int:
    year = to_integer(value)
    if not 1971 <= year <= 2098:
        raise InputError(f"must be from 1971 to 2098, with all four digits; not {year}.")
    return year


def _seconds(value: Any) -> float:
    number = read_quantity(value, TIME, "s") if isinstance(value, str) else None
    return to_non_negative(value if number is None else number)


def _encoding(name: Any) -> Any:
    try:
        b" ".decode(codecs.lookup(name).name, "ignore")
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{shown(name)} is not a known encoding. Try utf-8 or cp1250.") from None
    return name


def _timezone(name: Any) -> Any:
    import zoneinfo

    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f'{shown(name)} is not a known time zone. Write one such as "Europe/Berlin".'
        ) from None
    return name


def _one_of(*marks: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        mark = {"tab": "\t", "blank": " ", "none": ""}.get(str(value).lower(), value)
        if mark not in marks:
            raise InputError(f"must be one of {', '.join(map(repr, marks))}; not {shown(value)}.")
        return mark

    return BeforeValidator(check)


Column = Annotated[str | int, BeforeValidator(_column)]
OptionalColumn = Annotated[str | int, BeforeValidator(_column_or_none)]
Moment = Annotated[str | int | tuple[str | int, str | int], BeforeValidator(_moment)]
Seconds = Annotated[float, BeforeValidator(_seconds)]
# Python does not allow a field to be declared under this name.
_class_field: dict[str, Any] = {"class": (OptionalColumn | None, None)}
_WithClass: Any = create_model("_WithClass", __base__=Table, **_class_field)


class LogSettings(_WithClass):
    """The manual's page on logs describes each key. `interval` and `tick` are in seconds."""

    file: Annotated[Any, BeforeValidator(_files), PlainSerializer(_stored_files)]
    format: Name | None = None
    time: Moment | None = None
    gaps: Column | None = None
    service: OptionalColumn | None = None
    size: OptionalColumn | None = None
    start: Moment | None = None
    end: Moment | None = None
    count: OptionalColumn | None = None
    interval: Seconds | None = None
    waited: Column | None = None
    gave_up: Annotated[dict[str, list[str]], BeforeValidator(_flag_or_condition)] | None = None
    keep: Annotated[dict[str, list[str]], BeforeValidator(_condition)] | None = None
    hours: Annotated[str, BeforeValidator(_hours)] | None = None
    days: Annotated[list[str], BeforeValidator(_days)] | None = None
    skip: Annotated[list[str], BeforeValidator(_dates)] | None = None
    unit: Annotated[str | dict[str, str], BeforeValidator(_units)] | None = None
    time_format: str | None = None
    year: Annotated[int, BeforeValidator(_year)] | None = None
    timezone: Annotated[str, BeforeValidator(_timezone)] | None = None
    tick: Seconds | None = None
    separator: Annotated[str, _one_of(",", ";", "\t", "|", " ", "")] | None = None
    decimal: Annotated[str, _one_of(".", ",")] | None = None
    encoding: Annotated[str, BeforeValidator(_encoding)] | None = None
    sheet: Column | None = None
    forecast: Flag | None = None
    growth: NonNegative = 0.1
    resamples: Whole = 50
    seed: Whole = 1

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        rivals = {"gaps": "time", "start": "service", "count": "gaps", "waited": "count", "gave_up": "count"}
        for key, other in (*rivals.items(), ("size", "service"), ("size", "start"), ("size", "count")):
            if self.get(key) and self.get(other):
                raise InputError(f"cannot stand beside {other}. Keep one of them.", key)
        for key, other in (("start", "end"), ("end", "start"), ("gave_up", "waited")):
            if self.get(other) and not self.get(key):
                raise InputError(f"is required beside {other}. Add it, or remove {other}.", key)
        if self.get("class") and isinstance(self.file, dict):
            raise InputError("cannot stand beside a file for each class. Keep one of them.", "class")
        if self.growth > MOST_GROWTH:
            raise InputError(f'is a share: for {self.growth:g} percent, write "{self.growth:g}%".', "growth")
        if self.resamples == 1:
            raise InputError("must be 0, or 2 or more to give a spread.", "resamples")
        if self.interval == 0:
            raise InputError("must be greater than 0.", "interval")
        check_limit(self.resamples, MAX_RESAMPLES, "resamples", "resamples")
        return self

    def get(self, key: str) -> Any:
        return getattr(self, key)

    def unit_of(self, key: str) -> str | None:
        """The unit that is stated for a key's numbers, or else for those of a related key."""
        if not isinstance(self.unit, dict):
            return self.unit
        stand_ins = {
            "gaps": ("time",),
            "start": ("end", "service", "time"),
            "end": ("start", "service", "time"),
        }
        for each in (key, *stand_ins.get(key, ())):
            if self.unit.get(each):
                return self.unit[each]
        return None

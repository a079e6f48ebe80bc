"""What a stated `time_format` says, and cells read by it."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from queuewright.models.errors import InputError
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs.spellings import STAND_IN_YEAR, ZONE_NAME

# Directives of C's strptime that Python lacks.
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%D": "%m/%d/%y", "%R": "%H:%M", "%e": "%d", "%-": "%"}
_USUAL_CLOCK = re.compile(r"%[HI]:%M(?::%S(?:[.,]%f)?)?(?: ?%p)?(?: ?(?:%[zZ]|Z|UTC|GMT))?")
_IN_NUMBERS = re.compile(r"(?:%[Yy]([-/.])%m\1%d|%d([-/.])%m\2%[Yy]|%m([-/.])%d\3%[Yy])[ T,]*")
_WITH_MONTH_NAME = re.compile(r"(?=.*%[bB])(?:%[aAbBdY]|[^%\w])+")
# Each is the last of its kind in the cell.
_ZONES = {
    "%z": re.compile(r".*(Z|[+-]\d\d:?\d\d)(?!\d)"),
    "%Z": re.compile(rf".*(?<![a-z])({ZONE_NAME})(?![a-z])", re.IGNORECASE),
}


class TimeFormat:
    """A `strptime` format. With an empty text, none is stated.

    Attributes
    ----------
    order : of the year, the month and the day, as in "dmy", where all three are numbers.
    is_usual : whether cells are read rightly from that order alone, which is several times quicker.
    odd_clock : the part for the clock, unless that is written in the usual way.
    """

    def __init__(self, text: str | None) -> None:
        text = text or ""
        for short, long in _SHORTHANDS.items():
            text = text.replace(short, long)
        self.text = text
        self.has_date = bool(re.search("%[dYyjbB]", text))
        self.has_year = bool(re.search("%[YyGcx]", text))
        order = "".join(re.findall("%([ymd])", text.replace("%Y", "%y")))
        self.order = order if len(order) == 3 else ""
        date = _USUAL_CLOCK.sub("", text, count=1)
        self.is_usual = not date or bool(_IN_NUMBERS.fullmatch(date) or _WITH_MONTH_NAME.fullmatch(date))
        clock = re.search("%[HIMS](?:.*%[MSfp])?", text)
        self.odd_clock = clock[0] if clock and not _USUAL_CLOCK.fullmatch(clock[0]) else ""

    def read(self, cells: list[str]) -> tuple[Array, list[str] | None]:
        """The times on the clock as written, or NaT, and each cell's zone if the format has one.

        pandas would turn the times into UTC, and knows few zones by their letters, so those are cut out.
        """
        form, zones = self.text, None
        for directive, pattern in _ZONES.items():
            if directive in form:
                matches = list(map(pattern.match, cells))
                zones = zones or [match[1] if match else "" for match in matches]
                cells = [
                    cell[: match.start(1)] + cell[match.end(1) :] if match else cell
                    for cell, match in zip(cells, matches, strict=True)
                ]
                form = form.replace(directive, "")
        if not self.has_year:
            form, cells = f"%Y {form}", [f"{STAND_IN_YEAR} {cell.strip()}" for cell in cells]
        return by_format(cells, form), zones


def by_format(cells: Sequence[str], form: str) -> Array:
    try:
        return pd.to_datetime(
            [each.strip() for each in cells], format=form.strip(), errors="coerce"
        ).to_numpy()
    except (ValueError, re.error) as error:
        raise InputError(
            f"is no format of a date: {error}. Write one such as %d/%m/%Y.", "time_format"
        ) from None

"""Readers that take a column's cells a block at a time, and settle its doubts once they have seen it all."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from queuewright.models.errors import InputError, shown
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs import spellings
from queuewright.studies.logs.spellings import (
    COMMA,
    COMMA_OR_GROUP,
    DAY,
    POINT,
    POINT_OR_GROUP,
    TIMED,
    TWO_PARTS,
)

NO_ZONE = np.iinfo(np.int32).min
# More distinct labels than this are no classes or outcomes, and would fill the memory.
MOST_LABELS = 200_000
_ISO = re.compile(r"\d{4}([-/])\d\d?\1\d\d?(?:[T ][\d:.]+)?(?P<zone> ?(?:Z|UTC|[+-]\d\d:?\d\d))?")
# Formats that `Dates` reads without pandas, which is several times slower at them.
_USUAL_FORMAT = re.compile(r"(?:%[Yy]\W%m\W%d|%d\W%m\W%[Yy]|%m\W%d\W%[Yy])(?:[ T,]+%[HI]:%M.*)?")


class Quantities:
    """Numbers and durations.

    `decimal` is the table's decimal mark, if it is known. Unless the study `stated` it, the column's own
    cells may overrule it.

    Attributes
    ----------
    values, shows : once finished, each cell's number and what its text shows; see `spellings.quantity`.
    unreadable : a cell that is neither, as an example.
    """

    def __init__(self, name: str, decimal: str | None, stated: bool) -> None:
        self.name, self._decimal, self._stated = name, decimal, stated
        self._values: list[Array] = []
        self._shows: list[Array] = []
        self._examples: dict[int, str] = {}
        self.unreadable = ""

    def add(self, cells: Array) -> None:
        if cells.dtype.kind in "iuf":
            self._values.append(cells.astype(float))
            self._shows.append(np.zeros(len(cells), np.int8))
            return
        codes, texts = pd.factorize(cells)
        texts = list(map(str, texts))
        # A missing cell has the code -1, which picks the last entry.
        parsed = [*map(spellings.quantity, texts), (math.nan, 0)]
        values = np.array([value for value, _ in parsed])
        shows = np.array([form for _, form in parsed], np.int8)
        for doubt in (COMMA_OR_GROUP, TWO_PARTS):
            if doubt in shows:
                self._examples.setdefault(doubt, texts[(shows == doubt).argmax()])
        unreadable = np.flatnonzero(np.isnan(values[:-1]))
        if len(unreadable) and not self.unreadable:
            self.unreadable = texts[unreadable[0]]
        self._values.append(values[codes])
        self._shows.append(shows[codes])

    def finish(self) -> None:
        """Sets `values` and `shows`. What is not finite becomes NaN."""
        self.values, self.shows = _joined(self._values, float), _joined(self._shows, np.int8)
        self.values[np.isinf(self.values)] = np.nan
        seen = np.bincount(self.shows, minlength=TWO_PARTS + 1) if self.shows.any() else np.zeros(TIMED)
        mark = self._decimal
        if not self._stated and seen[COMMA] != seen[POINT]:
            mark = "," if seen[COMMA] > seen[POINT] else "."
        if mark is None and seen[COMMA_OR_GROUP]:
            raise InputError(
                f"is required, since {shown(self._examples[COMMA_OR_GROUP])} in the column "
                f"{shown(self.name)} is "
                'ambiguous: a decimal comma or a thousands separator? Set it to "," or ".".',
                "decimal",
            )
        if mark == ",":
            self.values[self.shows == COMMA_OR_GROUP] /= 1000
            self.values[self.shows == POINT_OR_GROUP] = np.round(
                1000 * self.values[self.shows == POINT_OR_GROUP]
            )

    @property
    def timed(self) -> bool:
        """Whether most cells carry their own unit."""
        return bool(2 * np.count_nonzero(self.shows >= TIMED) > np.count_nonzero(np.nan_to_num(self.values)))

    def in_unit(self, unit: str, bare: str, two_parts: str | None) -> Array:
        """The values in `unit`.

        `bare` is the unit of the cells that have none. `two_parts` is that of the 25 in a cell such as 3:25,
        which is refused if that is not known.
        """
        size = spellings.seconds_in(unit)
        values = self.values if bare == unit else self.values * (spellings.seconds_in(bare) / size)
        if not (timed := self.shows >= TIMED).any():
            return values
        if TWO_PARTS in self._examples and two_parts is None:
            raise InputError(
                f"is required, since {shown(self._examples[TWO_PARTS])} in the column {shown(self.name)} is "
                'ambiguous. Set it to "s" for minutes:seconds, or to "min" for hours:minutes.',
                "unit",
            )
        factor = np.where(self.shows == TWO_PARTS, 60 if two_parts in ("min", "h") else 1, 1)
        return np.where(timed, self.values * factor / size, values)


class Dates:
    """Dates, perhaps with a clock and a zone.

    Attributes
    ----------
    days, clocks, zones : once finished: days since 1970, seconds after midnight (NaN if the cell is
        unreadable), and seconds ahead of UTC or `NO_ZONE`.
    notes : on how a doubt was settled.
    """

    def __init__(self, name: str, time_format: str | None) -> None:
        self.name, self._format = name, time_format
        self._parts: tuple[list[Array], list[Array], list[Array]] = ([], [], [])
        # Whether the day or the month comes first is known only at the end. Until then, a row with a written
        # date holds that text's code in place of its day. Codes are negative: -1 - k for the k-th text.
        self._texts: dict[str, int] = {}
        self._clocks: dict[str, tuple[float, int, bool]] = {}
        self.notes: list[str] = []
        self.unreadable = ""

    def add(self, cells: Array) -> None:
        if pd.api.types.infer_dtype(cells, skipna=False) != "string":
            cells = np.where(pd.isna(cells), "", cells)
        days, clocks = np.zeros(len(cells), np.int32), np.full(len(cells), np.nan)
        zones = np.full(len(cells), NO_ZONE, np.int32)
        moments: Array | None
        if self._format and not _USUAL_FORMAT.fullmatch(self._format):
            moments = self._by_format(cells, zones)
        else:
            moments = _by_iso(cells, zones)
        if moments is not None:
            known = ~np.isnat(moments)
            whole = moments[known].astype("datetime64[D]")
            days[known] = whole.astype(np.int32)
            clocks[known] = (moments[known] - whole) / np.timedelta64(1, "s")
            clocks[days <= 0] = np.nan  # 1970-01-01 and 0001-01-01 stand for none
        rest = np.arange(len(cells)) if moments is None else np.flatnonzero(np.isnat(moments))
        if len(rest):
            days[rest], clocks[rest], zones[rest] = self._by_parts(cells[rest].tolist())
        for parts, part in zip(self._parts, (days, clocks, zones), strict=True):
            parts.append(part)

    def _by_format(self, cells: Array, zones: Array) -> Array:
        assert self._format
        try:
            moments = pd.to_datetime(cells, format=self._format, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(
                f"is no format of a date: {error}. Write one such as %d/%m/%Y.", "time_format"
            ) from None
        zones[:] = 0 if "%z" in self._format.lower() else NO_ZONE
        return moments.tz_localize(None).to_numpy()

    def _by_parts(self, texts: list[str]) -> tuple[Array, Array, Array]:
        """The codes of the dates, the clocks and the zones of cells that pandas did not read.

        Dates recur, and so do clocks, so each cell is cut in two and each distinct half is read once. The cut
        is two characters before the first colon. A cell for which that fails is read whole.
        """
        cuts = [text.find(":") - 2 for text in texts]
        which, dates = pd.factorize(np.array([x[:cut] for x, cut in zip(texts, cuts, strict=True)], object))
        days = np.array([self._code(each) for each in dates])[which]
        which, tails = pd.factorize(np.array([x[cut:] for x, cut in zip(texts, cuts, strict=True)], object))
        clocks, zones, regular = np.array([self._clock(each) for each in tails])[which].T
        for row in np.flatnonzero((days == 0) | (regular == 0)).tolist():
            date, clocks[row], zone = spellings.split_clock(spellings.clean(texts[row]))
            days[row], zones[row] = self._code(date), NO_ZONE if zone is None else zone
            self.unreadable = self.unreadable or ("" if days[row] else texts[row])
        return days, np.where(days, clocks, np.nan), zones

    def _code(self, date: str) -> int:
        """The negative code that stands for a date's text, or 0 if the text is no date."""
        if date not in self._texts and spellings.date_readings(date):
            self._texts[date] = -1 - len(self._texts)
        return self._texts.get(date, 0)

    def _clock(self, text: str) -> tuple[float, int, bool]:
        """The seconds, the zone, and whether the text holds nothing else."""
        whole, _, fraction = text.rpartition(".")
        if len(whole) == 8 and fraction.isdecimal() and whole[-1].isdecimal():
            seconds, zone, regular = self._clock(whole)
            return seconds + float(f".{fraction}"), zone, regular
        if (known := self._clocks.get(text)) is None:
            rest, seconds, offset = spellings.split_clock(text)
            known = seconds, NO_ZONE if offset is None else offset, not rest
            if len(self._clocks) < MOST_LABELS:
                self._clocks[text] = known
        return known

    def finish(self) -> None:
        self.days, self.clocks, self.zones = map(_joined, self._parts, (np.int32, float, np.int32))
        written = (self.days < 0) & ~np.isnan(self.clocks)
        if written.any():
            codes = -1 - self.days[written]
            table = self._settle(np.bincount(codes, minlength=len(self._texts)))
            self.days[written] = table[codes]
            self.clocks[written & (self.days <= 0)] = np.nan

    def _settle(self, rows: Array) -> Array:
        """The day of each written date, or 0, given how many `rows` hold each.

        All are read in one order of year, month and day: the order that reads the most rows.
        """
        # A text that no row holds came from a wrong cut in `_by_parts`.
        readings = [spellings.date_readings(x) if n else {} for x, n in zip(self._texts, rows, strict=True)]
        tables = {order: np.array([each.get(order, 0) for each in readings]) for order in spellings.ORDERS}
        if stated := "".join(re.findall("%([ymd])", (self._format or "").replace("%Y", "%y"))):
            tables = {stated: tables[stated]} if stated in tables else tables
        read = {order: rows[table > 0].sum() for order, table in tables.items()}
        fits = [order for order in tables if read[order] == max(read.values())]
        spans = {order: np.ptp(tables[order][tables[order] > 0]) if read[order] else 0 for order in fits}
        if "ymd" in fits and len(fits) > 1:
            # A year of two digits seldom leads, so that order wins only if it gives the shortest span.
            others = [order for order in fits if order != "ymd"]
            fits = ["ymd"] if spans["ymd"] < min(spans[order] for order in others) else others
        table = tables[fits[0]]
        example = next((text for text, day in zip(self._texts, table, strict=True) if day > 0), "")
        if not np.array_equal(table, tables[fits[-1]]) and spans[fits[0]]:
            doubtful = list(self._texts)[(table != tables[fits[-1]]).argmax()].strip()
            raise InputError(
                f"is required, since dates such as {shown(doubtful)} in the column {shown(self.name)} are "
                'ambiguous. Set it to "%d/%m/%Y" if the day comes first, or to "%m/%d/%Y".',
                "time_format",
            )
        if example and len(set(map(bytes, tables.values()))) > 1:
            day = datetime.date.fromordinal(spellings.EPOCH + int(table[table > 0][0]))
            self.notes.append(f"The date {example.strip()} was read as {day}. If not, set log.time_format.")
        return table


def _by_iso(cells: Array, zones: Array) -> Array | None:
    """The clock times as written, if the first cell is in ISO 8601. Fills in the zones."""
    if not len(cells) or not (match := _ISO.fullmatch(cells[0])):
        return None
    valid = np.ones(len(cells), bool)
    length = len(match["zone"] or "")
    if length:
        codes, texts = pd.factorize(np.array([text[-length:] for text in cells.tolist()], object))
        offsets = [spellings.zone_offset(text) if re.match(" ?[Z+U-]", text) else None for text in texts]
        zones[:] = np.array([NO_ZONE if each is None else each for each in offsets])[codes]
        cells, valid = np.array([text[:-length] for text in cells.tolist()], object), zones != NO_ZONE
    valid &= np.fromiter(map(len, cells), np.int64, len(cells)) >= 8  # pandas takes 2024 for a date too
    with contextlib.suppress(ValueError):  # some cells have a zone, and some none
        moments = pd.to_datetime(cells, format="ISO8601", errors="coerce", cache=False)
        if getattr(moments, "tz", "mixed") is None:
            return np.where(valid, moments.to_numpy(), np.datetime64("NaT", "s"))
    return None


@dataclass
class Labels:
    """Words. Spellings that differ only in case, padding or Unicode form are one label.

    Attributes
    ----------
    keys : the code of each `label_key`. An empty cell has the code -1.
    spellings : by code, how often it was written in each way.
    """

    name: str
    keys: dict[str, int] = field(default_factory=dict)
    spellings: list[Counter[str]] = field(default_factory=list)
    _codes: list[Array] = field(default_factory=list)

    def add(self, cells: Array) -> None:
        codes, texts = pd.factorize(cells)
        if len(self.keys) + len(texts) > MOST_LABELS:
            raise InputError(f"the column {shown(self.name)} has over {MOST_LABELS:,} values. Name another.")
        table = []
        for text, count in zip(map(str, texts), np.bincount(codes[codes >= 0]).tolist(), strict=True):
            if (key := spellings.label_key(text)) and key not in self.keys:
                self.keys[key] = len(self.keys)
                self.spellings.append(Counter())
            if key:
                self.spellings[self.keys[key]][spellings.label(text)] += count
            table.append(self.keys.get(key, -1))
        self._codes.append(np.array([*table, -1], np.int32)[codes])

    def finish(self) -> None:
        self.codes = _joined(self._codes, np.int32)

    @property
    def usual(self) -> list[str]:
        """By code, the commonest spelling."""
        return [max(sorted(each), key=each.__getitem__) for each in self.spellings]


def _joined(parts: list[Array], dtype: type) -> Array:
    whole = np.concatenate(parts) if parts else np.empty(0, dtype)
    parts.clear()
    return whole


def seconds_since(dates: Dates, origin: int) -> Array:
    """On the clock as written, from the start of the day `origin`."""
    return (dates.days - origin) * float(DAY) + dates.clocks

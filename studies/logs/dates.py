"""The reader of a column of dates. Like those of `columns`, it settles its doubts once it has seen it all."""

from __future__ import annotations

import contextlib
import datetime
import re

import numpy as np
import pandas as pd

from queuewright.models.errors import InputError, shown
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs import spellings
from queuewright.studies.logs.columns import MOST_LABELS, joined
from queuewright.studies.logs.hours import split_hours
from queuewright.studies.logs.spellings import DAY, EPOCH
from queuewright.studies.logs.time_formats import TimeFormat
from queuewright.studies.logs.years import Years
from queuewright.studies.logs.zones import NO_ZONE, Zones

_ISO = re.compile(r"\d{4}([-/])\d\d?\1\d\d?(?:[T ][\d:.]+)?(?P<zone> ?(?:Z|UTC|[+-]\d\d:?\d\d))?")
# Dates outside these stand for "none" or "never". pandas 2 could not even hold 9999-12-31.
_EARLIEST, _LATEST = np.datetime64("1970-01-02"), np.datetime64("2199-12-31")
# So do these, if they are over a year after the rest: the ends of 32-bit clocks, and round dates.
_NEVER = np.array(
    "2038-01-18 2038-01-19 2049-12-31 2050-01-01 2050-12-31 2079-06-06 2099-01-01 2099-12-31 2100-01-01 "
    "2100-12-31 2106-02-07 2199-12-31".split(),
    "datetime64[D]",
).astype(np.int32)
# No cell of this many characters is a date.
LONGEST_DATE = 64


class Dates:
    """Dates, perhaps with a clock and a zone.

    Attributes
    ----------
    days, clocks, zones : once finished: days since 1970, seconds after midnight (NaN if the cell is
        unreadable), and seconds ahead of UTC or `NO_ZONE`.
    notes : on how a doubt was settled.
    unreadable : a cell that is no date, as an example.
    """

    def __init__(self, name: str, time_format: TimeFormat, timezone: str | None, years: Years) -> None:
        self.name, self._format, self._years = name, time_format, years
        self._zones = Zones(name, timezone)
        self._parts: tuple[list[Array], list[Array], list[Array]] = ([], [], [])
        # Whether the day or the month comes first is known only at the end. Until then, a row with a written
        # date holds that text's code in place of its day. Codes are negative: -1 - k for the k-th text.
        self._texts: dict[str, int] = {}
        self._clocks: dict[str, tuple[float, int, bool]] = {}
        # By day of the stand-in year, a text of it that has no year.
        self._yearless: dict[int, str] = {}
        self.notes: list[str] = []
        self.unreadable = ""

    def add(self, cells: Array) -> None:
        days, clocks = np.zeros(len(cells), np.int32), np.full(len(cells), np.nan)
        zones = np.full(len(cells), NO_ZONE, np.int32)
        moments: Array | None
        if cells.dtype.kind == "M":
            moments, zones[:] = cells, 0
            cells = np.full(len(cells), "", object)
        else:
            if pd.api.types.infer_dtype(cells, skipna=False) != "string":
                cells = np.where(pd.isna(cells), "", cells)
            is_told = self._format.has_date and not self._format.is_usual
            moments = self._by_format(cells, zones) if is_told else _by_iso(cells, zones)
        known = np.zeros(len(cells), bool)
        if moments is not None:
            whole = moments.astype("datetime64[D]")
            known = (whole >= _EARLIEST) & (whole <= _LATEST)
            days[known] = whole[known].astype(np.int32)
            clocks[known] = (moments[known] - whole[known]) / np.timedelta64(1, "s")
        if not known.all():
            days[~known], clocks[~known], zones[~known] = self._by_hours(cells[~known])
        for parts, part in zip(self._parts, (days, clocks, zones), strict=True):
            parts.append(part)

    def _by_format(self, cells: Array, zones: Array) -> Array:
        """The clock times as written. Fills in the zones."""
        moments, written_zones = self._format.read(cells.tolist())
        if written_zones is not None:
            which, texts = pd.factorize(np.array(written_zones, object))
            zones[:] = np.array([self._zones.code(each) for each in texts], np.int32)[which]
        if not self._format.has_year:
            rows = np.flatnonzero(~np.isnat(moments))
            days, first = np.unique(moments[rows].astype("datetime64[D]").astype(int), return_index=True)
            self._yearless |= dict(zip(days.tolist(), cells[rows[first]].tolist(), strict=True))
        return moments

    def _by_hours(self, cells: Array) -> tuple[Array, Array, Array]:
        """As `_by_parts`, but quicker for cells that have their clock in the same place.

        Minutes and seconds are taken out of those at once. What is left recurs for an hour, and is read once.
        """
        days, clocks, zones = (
            np.zeros(len(cells), np.int32),
            np.zeros(len(cells)),
            np.zeros(len(cells), np.int32),
        )
        lengths = np.fromiter(map(len, cells), np.int64, len(cells))
        example = self.unreadable
        for length in pd.unique(lengths[lengths < LONGEST_DATE]).tolist():
            rows = np.flatnonzero(lengths == length)
            if (split := split_hours(cells[rows])) is not None:
                rows = rows[split.rows]
                days[rows], hours, zones[rows] = (each[split.which] for each in self._by_parts(split.hours))
                clocks[rows] = hours + split.whole + split.rest
        self.unreadable = example  # it must be a cell as it is written
        if not days.all():
            left = np.flatnonzero(days == 0)
            days[left], clocks[left], zones[left] = self._by_parts(cells[left].tolist())
        return days, clocks, zones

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
            days[row], zones[row] = self._code(date), self._zones.code(zone)
            self.unreadable = self.unreadable or ("" if days[row] else texts[row])
        return days, np.where(days, clocks, np.nan), zones

    def _code(self, date: str) -> int:
        """The negative code that stands for a date's text, or 0 if the text is no date."""
        if date not in self._texts and self._readings(date):
            self._texts[date] = -1 - len(self._texts)
        return self._texts.get(date, 0)

    def _readings(self, date: str) -> dict[str, int]:
        return spellings.date_readings(date, bool(self._format.order))

    def _clock(self, text: str) -> tuple[float, int, bool]:
        """The seconds, the zone, and whether the text holds nothing else."""
        whole, _, fraction = text.rpartition(".")
        if len(whole) == 8 and fraction.isdecimal() and whole[-1].isdecimal():
            seconds, zone, regular = self._clock(whole)
            return seconds + float(f".{fraction}"), zone, regular
        if (known := self._clocks.get(text)) is None:
            rest, seconds, written_zone = spellings.split_clock(text)
            known = seconds, self._zones.code(written_zone), not rest
            if len(self._clocks) < MOST_LABELS:
                self._clocks[text] = known
        return known

    def finish(self) -> None:
        self.days, self.clocks, codes = map(joined, self._parts, (np.int32, float, np.int32))
        written = (self.days < 0) & ~np.isnan(self.clocks)
        if written.any():
            texts = -1 - self.days[written]
            table = self._settle(np.bincount(texts, minlength=len(self._texts)))
            self.days[written] = table[texts]
            for text, day in zip(self._texts, table.tolist(), strict=True):
                if day > 0 and spellings.lacks_year(text):
                    self._yearless[day] = text
        self.clocks[self.days <= 0] = np.nan
        is_marker = np.isin(self.days, _NEVER)
        if is_marker.any():
            self.clocks[is_marker & (self.days > self.days[~is_marker].max(initial=0) + 366)] = np.nan
        if self._yearless:
            self._give_years()
        readable = ~np.isnan(self.clocks)
        self.zones = np.full(len(codes), NO_ZONE, np.int32)
        self.zones[readable] = self._zones.offsets(codes[readable], self.days[readable])

    def _give_years(self) -> None:
        rows = np.isin(self.days, list(self._yearless))
        which, days = pd.factorize(self.days[rows])
        dates = [datetime.date.fromordinal(EPOCH + day) for day in days.tolist()]
        named = [spellings.written_weekday(self._yearless[day]) for day in days.tolist()]
        weekdays = {date: each for date, each in zip(dates, named, strict=True) if each is not None}
        placed = self._years.place(dates, weekdays, self.name)
        self.days[rows] = np.array([each.toordinal() - EPOCH for each in placed])[which]

    def since(self, origin: int) -> Array:
        """Seconds on the clock as written, from the start of the day `origin`."""
        return (self.days - origin) * float(DAY) + self.clocks

    def _settle(self, rows: Array) -> Array:
        """The day of each written date, or 0, given how many `rows` hold each.

        All are read in one order of year, month and day: the order that reads the most rows.
        """
        # A text that no row holds came from a wrong cut in `_by_parts`.
        readings = [self._readings(x) if n else {} for x, n in zip(self._texts, rows, strict=True)]
        tables = {order: np.array([each.get(order, 0) for each in readings]) for order in spellings.ORDERS}
        if self._format.order:
            tables = {self._format.order: tables.get(self._format.order, np.zeros(len(rows), int))}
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
            day = datetime.date.fromordinal(EPOCH + int(table[table > 0][0]))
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

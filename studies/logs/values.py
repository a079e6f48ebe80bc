"""The columns that the keys of `[log]` name, read whole: as labels, durations and points in time."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import LARGEST
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.goals.expressions import Node
from queuewright.studies.logs.clocks import Calendar, epoch_unit, missing_midnights, real_epochs
from queuewright.studies.logs.columns import Clocks, Labels, Quantities
from queuewright.studies.logs.dates import Dates
from queuewright.studies.logs.formats.sheets import Sheet
from queuewright.studies.logs.profiles import profiles_of
from queuewright.studies.logs.selectors import find_column, header_unit, is_sum, select
from queuewright.studies.logs.settings import LogSettings
from queuewright.studies.logs.spellings import DIGITS_OF_MOMENT, seconds_in
from queuewright.studies.logs.time_formats import TimeFormat
from queuewright.studies.logs.zones import NO_ZONE

POINTS_IN_TIME = ("time", "start", "end")
# Arithmetic over more columns of dates than this reads a repeated hour as summer time in all of them.
MOST_DOUBTFUL_COLUMNS = 4


class Moments(NamedTuple):
    """A column of points in time.

    Attributes
    ----------
    seconds : on the clock as it is written.
    kind : `plain` for bare numbers, `clock` for times of day with no date, `local` or `utc` for dates.
    zones : the seconds by which each is ahead of UTC, if the cells say so.
    written : for arithmetic such as `end - duration`, the column of dates in it, whose zones it has.
    """

    seconds: Array
    kind: str
    zones: Array | None = None
    written: Array | None = None

    @property
    def dated(self) -> bool:
        return self.kind in ("local", "utc")


@contextlib.contextmanager
def about(key: str) -> Iterator[None]:
    """Give `key` to input errors that have none."""
    try:
        yield
    except InputError as error:
        raise (error if error.key else error.under(key)) from None


class Values:
    """Name each key with `want` or `labels`, then `load` the sheet, and then ask for the values.

    Attributes
    ----------
    examples : by key, a cell that could not be read.
    units : by key, the unit that its bare numbers were read in.
    """

    def __init__(self, sheet: Sheet, settings: LogSettings, calendar: Calendar) -> None:
        self._sheet, self._settings, self._calendar = sheet, settings, calendar
        self._format = TimeFormat(settings.time_format)
        self.profiles = profiles_of(sheet)
        # By column and kind of reader, since two keys may read one column in different ways.
        self._readers: dict[tuple[int, type], Any] = {}
        # By key: its column or arithmetic, or else its two columns [date, clock].
        self._nodes: dict[str, Node] = {}
        self._pairs: dict[str, tuple[Dates, Quantities]] = {}
        self.examples: dict[str, str] = {}
        self.units: dict[str, str] = {}

    def want(self, key: str, columns: Any) -> None:
        with about(key):
            if isinstance(columns, tuple):
                day, clock = (find_column(each, self._sheet.names) for each in columns)
                clock_kind = Clocks if self._format.odd_clock else Quantities
                self._pairs[key] = self._reader(day, Dates), self._reader(clock, clock_kind)
            else:
                self._nodes[key] = select(columns, self._sheet.names, self._settings.unit_of(key) or "s")
                self._readers_of(key)

    def labels(self, name: str | int) -> Labels:
        return self._reader(find_column(name, self._sheet.names), Labels)

    def share_a_date(self, key: str, other: str) -> bool:
        return key in self._pairs and other in self._pairs and self._pairs[key][0] is self._pairs[other][0]

    def _reader(self, column: int, kind: type, time_format: TimeFormat | None = None) -> Any:
        if (column, kind) not in self._readers:
            name, settings = self._sheet.names[column] or str(column + 1), self._settings
            reader: Any
            if kind is Dates:
                reader = Dates(name, time_format or self._format, settings.timezone, self._calendar.years)
            elif kind is Clocks:
                reader = Clocks(name, self._format.odd_clock)
            elif kind is Quantities:
                reader = Quantities(name, self._sheet.decimal, bool(settings.decimal))
            else:
                reader = Labels(name)
            self._readers[column, kind] = reader
        return self._readers[column, kind]

    def _readers_of(self, key: str) -> dict[int, Dates | Quantities]:
        return {column: self._values_reader(key, column) for column in self._nodes[key].leaves("column")}

    def _values_reader(self, key: str, column: int) -> Dates | Quantities:
        profile, node = self.profiles[column], self._nodes[key]
        # A format speaks for a point in time that is named alone, even if its cells are only digits. In
        # arithmetic it speaks for the columns that are neither numbers nor durations.
        is_told = profile.kind == "text" if node.args else key in POINTS_IN_TIME
        if profile.kind in ("moment", "day") or (
            is_told and self._format.has_date and profile.kind != "duration"
        ):
            return self._reader(column, Dates)
        if profile.kind == "number" and all(map(DIGITS_OF_MOMENT.fullmatch, profile.labels)):
            return self._reader(column, Dates, TimeFormat("%Y%m%d%H%M%S"))
        is_difference = -1 in node.leaves("number") and profile.kind != "number"
        return self._reader(
            column, Clocks if self._format.odd_clock and (is_told or is_difference) else Quantities
        )

    def load(self) -> None:
        columns = sorted({column for column, _ in self._readers})
        as_text = {column for column, kind in self._readers if kind is not Quantities}
        numeric = {k for k in columns if k not in as_text and self.profiles[k].kind == "number"}
        if self._sheet.decimal == "," and self._sheet.separator == ",":
            numeric = set()
        for block in self._sheet.blocks(columns, numeric):
            for (column, _), reader in self._readers.items():
                reader.add(block[columns.index(column)])
        for reader in self._readers.values():
            reader.finish()
            self._calendar.notes += getattr(reader, "notes", [])

    def _own_units(self, key: str) -> dict[int, str]:
        """By column of bare numbers, the unit that the layout, its name or a count since 1970 gives it.

        It is empty if the key states a unit, does more than add and subtract, or has a column with none.
        """
        node = self._nodes[key]
        if self._settings.unit_of(key) or not is_sum(node):
            return {}
        units = {}
        for column, reader in self._readers_of(key).items():
            if isinstance(reader, Dates):
                continue
            name = self._sheet.names[column]
            unit = self._sheet.units.get(column) or header_unit(name)
            if unit and unit != "s" and column not in self._sheet.units:
                self._calendar.notes.append(f"The column {shown(name)} was read in {unit}, as its name says.")
            if node.args and not unit:
                unit = "s" if reader.timed else epoch_unit(reader.values)
            if not unit:
                return {}
            units[column] = unit
        return units

    def _units(self, key: str) -> tuple[str | None, dict[int, str]]:
        """The unit in which to work out a key, if one is known, and the units of its columns."""
        own = self._own_units(key)
        distinct = set(own.values())
        unit = self._settings.unit_of(key) or (distinct.pop() if len(distinct) == 1 else None)
        readers = self._readers_of(key).values()
        if any(isinstance(each, Quantities) and not each.timed for each in readers):
            self.units[key] = unit or ", ".join(own.values()) or "s"
        return unit, own

    def numbers(self, key: str) -> Array:
        """The key's values, which are no times."""
        return self._evaluate(key, None, {}, {})

    def _evaluate(
        self, key: str, unit: str | None, own: Mapping[int, str], offsets: Mapping[int, Array | float]
    ) -> Array:
        """The key's values in `unit`, or else in seconds.

        `own` are the units of columns that have one. Dates count from the calendar's origin, on the clock as
        it is written less their column's `offsets`.
        """
        node, readers, size = self._nodes[key], self._readers_of(key), seconds_in(unit or "s")

        def read(leaf: Node) -> Any:
            if leaf.op == "unit":
                return 1.0
            reader = readers[leaf.value]
            self.examples[key] = self.examples.get(key) or reader.unreadable
            if isinstance(reader, Dates):
                column = (self._on_calendar(reader) - offsets.get(leaf.value, 0.0)) / size
            else:
                bare = own.get(leaf.value, unit)
                two_parts = "min" if key in POINTS_IN_TIME and leaf is node else bare
                column = reader.in_unit(unit or "s", bare or "s", two_parts)
                epoch = epoch_unit(reader.values) if is_sum(node) and node.args else None
                if epoch:
                    column = np.where(np.isnan(real_epochs(reader.values, epoch)), np.nan, column)
            if leaf is not node and key in ("service", "waited"):  # as in "end - start", where digits cancel
                largest = np.abs(column[np.isfinite(column)]).max(initial=0.0)
                noise = float(np.spacing(largest)) * size
                self._calendar.duration_noise = max(self._calendar.duration_noise, noise)
            return column

        values = np.asarray(node.evaluate(read), float)
        return np.where(np.abs(values) < LARGEST, values, np.nan)

    def _on_calendar(self, dates: Dates) -> Array:
        days = dates.days[~np.isnan(dates.clocks)]
        return dates.since(self._calendar.origin_near(np.median(days[:10_000])) if len(days) else 0)

    def _zones(self, dates: Dates) -> Array | None:
        """A time with no zone, among others with one, is taken to be in the usual one."""
        known = dates.zones[dates.zones != NO_ZONE]
        if not len(known):
            return np.zeros(len(dates.zones)) if self._sheet.in_utc else None
        usual = np.quantile(known[:10_000], 0.5, method="lower")
        return np.where(dates.zones == NO_ZONE, usual, dates.zones).astype(float)

    def possible_offsets(self, moments: Moments) -> list[Array | float]:
        """The readings of how far these times are ahead of UTC. It is empty if nothing tells."""
        if moments.zones is not None:
            return [moments.zones]
        if moments.kind == "utc":
            return [0.0]
        if moments.kind != "local" or not self._settings.timezone:
            return []
        summer, winter = self._calendar.possible_offsets(
            moments.seconds if moments.written is None else moments.written
        )
        return [summer] if np.array_equal(summer, winter) else [summer, winter]

    def durations(self, key: str) -> Array:
        """In seconds."""
        unit, own = self._units(key)
        choices = {
            column: self.possible_offsets(Moments(self._on_calendar(reader), "local", self._zones(reader)))
            for column, reader in self._readers_of(key).items()
            if isinstance(reader, Dates)
        }
        if not all(choices.values()):  # a zone that only some columns show is taken for that of all
            choices = {}
        combinations = itertools.islice(itertools.product(*choices.values()), 2**MOST_DOUBTFUL_COLUMNS)
        readings = (
            self._evaluate(key, unit, own, dict(zip(choices, each, strict=True))) for each in combinations
        )
        return shortest(readings) * seconds_in(unit or "s")

    def moments(self, key: str) -> Moments:
        if key in self._pairs:
            days, clock = self._pairs[key]
            self.examples[key] = days.unreadable or clock.unreadable
            seconds = clock.in_unit("s", self._clock_unit(key, clock), "min")
            seconds = missing_midnights(np.where(seconds >= 0, seconds, np.nan))
            zones = np.zeros(len(seconds)) if self._sheet.in_utc else None
            return Moments(self._on_calendar(days) - days.clocks + seconds, "local", zones)
        unit, own = self._units(key)
        values = self._evaluate(key, unit, own, {})
        readers = list(self._readers_of(key).values())
        if dates := [each for each in readers if isinstance(each, Dates)]:
            written = self._on_calendar(dates[0]) if self._nodes[key].args else None
            return Moments(values * seconds_in(unit or "s"), "local", self._zones(dates[0]), written)
        if isinstance(readers[0], Quantities) and readers[0].timed:
            return Moments(missing_midnights(values * seconds_in(unit or "s")), "clock")
        seconds, kind = self._calendar.from_numbers(values, unit, key)
        if kind == "utc":
            self.units[key] = f"{epoch_unit(values)} since 1970"
        return Moments(seconds, kind)

    def _clock_unit(self, key: str, clock: Quantities) -> str:
        unit = self._settings.unit_of(key)
        if not clock.timed and not unit and np.any(clock.values > 0):
            raise InputError(
                f"is required, since the clock column {shown(clock.name)} holds bare numbers. Set it, as in "
                f'{{ {key} = "h" }}, or write the clock as 09:30.',
                "unit",
            )
        return unit or "s"


def shortest(readings: Iterable[Array]) -> Array:
    """By row, the least of a duration's readings that is above 0, or else the first of them.

    There are several only where a time lies in the hour that the clocks repeat.
    """
    best, *others = readings
    for each in others:
        best = np.where((each > 0) & (best != 0) & ((each < best) | (best < 0)), each, best)
    return best

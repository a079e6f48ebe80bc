"""The rows of one sheet as times, classes and sizes, with every row that is left out counted by its cause."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.limits import LARGEST, SMALLEST
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.goals.expressions import Node
from queuewright.studies.logs.clocks import Calendar, missing_midnights
from queuewright.studies.logs.columns import NO_ZONE, Dates, Labels, Quantities, seconds_since
from queuewright.studies.logs.formats.sheets import Sheet
from queuewright.studies.logs.guesses import Guesser
from queuewright.studies.logs.selectors import find_column, header_unit, select
from queuewright.studies.logs.settings import LogSettings
from queuewright.studies.logs.spellings import DAY, label_key, seconds_in

# Causes that are no fault of the file.
FILTERED = (
    "outside log.hours",
    "outside log.days",
    "not in log.keep",
    "a comment",
    "a total",
    "the header again",
)
LEFT_AT_ONCE = "gave up without waiting"


@dataclass
class Rows:
    """The rows that are kept, in the order of the file. Times are in seconds.

    Attributes
    ----------
    time, ahead : the arrival, and how far the local clock is ahead of that; None if it is not.
    label, names : each row's class, as a position in the names.
    size : NaN where it is to be drawn. Like the rest, None if the log has no such column.
    counted : whether `hours` and `days` count the row; None if neither is set.
    patience : filled in from `waited` and `gave_up`, once the rows are jobs.
    dated : whether the times count from the calendar's origin.
    total, dropped : all rows, and those that were left out by cause.
    """

    time: Array
    ahead: Array | None
    label: Array
    names: list[str]
    size: Array | None
    count: Array | None
    waited: Array | None
    gave_up: Array | None
    dated: bool
    total: int
    dropped: Counter[str]
    counted: Array | None = None
    patience: Array | None = None

    @property
    def local(self) -> Array:
        """The arrivals on the local clock."""
        return self.time if self.ahead is None else self.time + self.ahead

    @property
    def counted_rows(self) -> int:
        return len(self.time) if self.counted is None else int(self.counted.sum())


class Moments(NamedTuple):
    """A column of points in time.

    Attributes
    ----------
    seconds : on the clock as it is written.
    kind : `plain` for bare numbers, `clock` for times of day with no date, `local` or `utc` for dates.
    zones : the seconds by which each is ahead of UTC, if the cells say so.
    """

    seconds: Array
    kind: str
    zones: Array | None = None

    @property
    def dated(self) -> bool:
        return self.kind in ("local", "utc")


@contextlib.contextmanager
def _about(key: str) -> Iterator[None]:
    """Give `key` to input errors that have none."""
    try:
        yield
    except InputError as error:
        raise (error if error.key else error.under(key)) from None


class RowReader:
    """Reads the rows of a sheet. `settings` must name every column that is to be read."""

    def __init__(self, sheet: Sheet, settings: LogSettings, calendar: Calendar) -> None:
        self._sheet, self._settings, self._calendar = sheet, settings, calendar
        self._profiles = Guesser(sheet).columns
        # By column and kind of reader, since two keys may read one column in different ways.
        self._readers: dict[tuple[int, type], Any] = {}
        # By key of `[log]`: its column or arithmetic, or else its two columns [date, clock].
        self._nodes: dict[str, Node] = {}
        self._pairs: dict[str, tuple[Dates, Quantities]] = {}
        self._dropped: Counter[str] = Counter()
        # By key, a cell that could not be read.
        self._examples: dict[str, str] = {}
        for key in ("time", "gaps", "service", "start", "end", "count", "waited"):
            with _about(key):
                value = settings.get(key)
                if isinstance(value, tuple):
                    day, clock = (find_column(each, sheet.names) for each in value)
                    self._pairs[key] = self._reader(day, Dates), self._reader(clock, Quantities)
                elif value is not None:
                    self._nodes[key] = select(value, sheet.names, settings.unit_of(key) or "s")
                    for column in self._nodes[key].leaves("column"):
                        self._values_reader(key, column)
        for key, condition in (("keep", settings.keep), ("gave_up", settings.gave_up)):
            for name in condition or ():
                with _about(key):
                    self._labels(name)
        if settings.get("class"):
            with _about("class"):
                self._labels(settings.get("class"))

    def _reader(self, column: int, kind: type) -> Any:
        if (column, kind) not in self._readers:
            name, settings = self._sheet.names[column] or str(column + 1), self._settings
            if kind is Dates:
                self._readers[column, kind] = Dates(name, settings.time_format)
            elif kind is Quantities:
                self._readers[column, kind] = Quantities(name, self._sheet.decimal, bool(settings.decimal))
            else:
                self._readers[column, kind] = Labels(name)
        return self._readers[column, kind]

    def _labels(self, name: str | int) -> Labels:
        return self._reader(find_column(name, self._sheet.names), Labels)

    def _values_reader(self, key: str, column: int) -> Dates | Quantities:
        profile = self._profiles[column]
        # A format with a date speaks for a column that is named alone, even if that holds only digits.
        told = re.search("%[dYyjbB]", self._settings.time_format or "") and not self._nodes[key].args
        dated = profile.kind in ("moment", "day") or (told and key in ("time", "start", "end"))
        if (
            key == "time"
            and profile.kind == "number"
            and all(re.fullmatch(r"20\d\d[01]\d[0-3]\d\d{6}", x) for x in profile.labels)
        ):
            self._readers.setdefault((column, Dates), Dates(str(profile.key), "%Y%m%d%H%M%S"))
            dated = True
        return self._reader(column, Dates if dated else Quantities)

    def _load(self) -> None:
        columns = sorted({column for column, _ in self._readers})
        as_text = {column for column, kind in self._readers if kind is not Quantities}
        numeric = {k for k in columns if k not in as_text and self._profiles[k].kind == "number"}
        if self._sheet.decimal == "," and self._sheet.separator in (",", None):
            numeric = set()
        for block in self._sheet.blocks(columns, numeric):
            for (column, _), reader in self._readers.items():
                reader.add(block[columns.index(column)])
        for reader in self._readers.values():
            reader.finish()
            self._calendar.notes += getattr(reader, "notes", [])

    def _unit(self, key: str) -> str | None:
        """The unit of a key's numbers: as stated, or else as the header says if the key is one column."""
        node = self._nodes[key]
        unit = self._settings.unit_of(key)
        if unit or node.args or key == "count":
            return unit
        name = self._sheet.names[node.value]
        unit = header_unit(name)
        if unit and unit != "s":
            self._calendar.notes.append(f"The column {shown(name)} was read in {unit}, as its name says.")
        return unit

    def _evaluate(self, key: str, unit: str | None, is_clock: bool = False) -> Array:
        """The key's values in `unit`. Dates count from the calendar's origin, on the clock as written."""

        def read(leaf: Node) -> Any:
            if leaf.op == "unit":
                return 1.0
            reader = self._values_reader(key, leaf.value)
            self._examples[key] = self._examples.get(key) or reader.unreadable
            if isinstance(reader, Dates):
                column = self._on_calendar(reader, is_clock) / seconds_in(unit or "s")
            else:
                column = reader.in_unit(
                    unit or "s", unit or "s", "min" if is_clock and leaf is node else unit
                )
            if leaf is not node and key in ("service", "waited"):  # as in "end - start", where digits cancel
                largest = np.abs(column[np.isfinite(column)]).max(initial=0.0)
                noise = float(np.spacing(largest)) * seconds_in(unit or "s")
                self._calendar.duration_noise = max(self._calendar.duration_noise, noise)
            return column

        node = self._nodes[key]
        values = np.asarray(node.evaluate(read), float)
        return np.where(np.abs(values) < LARGEST, values, np.nan)

    def _on_calendar(self, dates: Dates, as_written: bool) -> Array:
        days = dates.days[~np.isnan(dates.clocks)]
        seconds = seconds_since(
            dates, self._calendar.origin_near(np.median(days[:10_000])) if len(days) else 0
        )
        return seconds if as_written else seconds - np.where(dates.zones == NO_ZONE, 0, dates.zones)

    def _durations(self, key: str) -> Array:
        unit = self._unit(key)
        return self._evaluate(key, unit) * seconds_in(unit or "s")

    def _moments(self, key: str) -> Moments:
        if key in self._pairs:
            days, clock = self._pairs[key]
            self._examples[key] = days.unreadable or clock.unreadable
            seconds = clock.in_unit("s", self._clock_unit(key, clock), "min")
            midnight = self._on_calendar(days, True) - days.clocks
            return Moments(midnight + missing_midnights(np.where(seconds >= 0, seconds, np.nan)), "local")
        unit = self._unit(key)
        values = self._evaluate(key, unit, is_clock=True)
        readers = [self._values_reader(key, column) for column in self._nodes[key].leaves("column")]
        if dates := [each for each in readers if isinstance(each, Dates)]:
            zones = dates[0].zones
            zoned = np.any(zones != NO_ZONE)
            return Moments(values * seconds_in(unit or "s"), "local", _filled(zones) if zoned else None)
        if any(isinstance(each, Quantities) and each.timed for each in readers[:1]):
            return Moments(missing_midnights(values * seconds_in(unit or "s")), "clock")
        return Moments(*self._calendar.from_numbers(values, unit, key))

    def _clock_unit(self, key: str, clock: Quantities) -> str:
        unit = self._settings.unit_of(key)
        if not clock.timed and not unit and np.any(clock.values > 0):
            raise InputError(
                f"is required, since the clock column {shown(clock.name)} holds bare numbers. Set it, as in "
                f'{{ {key} = "h" }}, or write the clock as 09:30.',
                "unit",
            )
        return unit or "s"

    def _arrivals(self) -> tuple[Array, Array | None, bool]:
        """The times, how far the local clock is ahead of them, and whether they are dated."""
        calendar = self._calendar
        if self._settings.gaps:
            gaps = self._durations("gaps")
            steps = np.where(gaps >= 0, gaps, 0.0)
            time = np.cumsum(steps)
            drift = np.cumsum(steps - np.diff(time, prepend=0.0))  # what rounding has cut from each sum
            noise = float(np.abs(drift).max(initial=0.0) + np.spacing(time.max(initial=0.0)))
            calendar.time_noise = max(calendar.time_noise, noise)
            return np.where(gaps >= 0, time, np.nan), None, False
        time, kind, zones = self._moments("time")
        if kind in ("plain", "clock"):
            return calendar.past_midnight(time) if kind == "clock" else time, None, False
        if kind == "local" and zones is None:
            zones = calendar.local_offsets(time)
        elif self._settings.timezone:
            time = time if zones is None else time - zones
            return time, calendar.zone_offsets(time), True
        elif kind == "utc" or not np.any(zones):
            if kind == "local":
                # Some programs mark local times with Z. This refuses them if their clock goes back.
                calendar.local_offsets(time)
            if self._settings.hours or self._settings.days:
                calendar.notes.append("Hours and days are those of UTC. For local ones, set log.timezone.")
        return (time, None, True) if zones is None else (time - zones, zones, True)

    def _sizes(self) -> Array | None:
        if self._settings.service:
            return self._durations("service")
        if not self._settings.start:
            return None
        start, end = self._moments("start"), self._moments("end")
        self._examples["service"] = self._examples["start"] or self._examples["end"]
        if start.dated != end.dated:
            raise InputError(
                "and start must both have dates, or both have none. Give it as [date, clock].", "end"
            )
        sizes = end.seconds - start.seconds
        self._calendar.duration_noise = max(self._calendar.duration_noise, self._calendar.time_noise)
        if start.zones is not None and end.zones is not None:
            sizes = sizes + (start.zones - end.zones)
        pairs = self._pairs
        share_a_date = "start" in pairs and "end" in pairs and pairs["start"][0] is pairs["end"][0]
        if start.kind == "clock" or share_a_date:
            # The end has no date of its own, so one that seems long before the start is past midnight.
            sizes = np.where(sizes < -DAY / 2, sizes + DAY, sizes)
        return np.round(sizes, 9)

    def _matches(self, key: str) -> Array:
        """The rows that meet a condition in all its columns."""
        met = []
        for name, values in self._settings.get(key).items():
            labels = self._labels(name)
            codes = [labels.keys[each] for each in map(label_key, values) if each in labels.keys]
            if not codes and len(labels.codes):
                hint = f"no row has {shown(values[0])} in {shown(labels.name)}. "
                hint += suggest(values[0], labels.usual, names=True)
                if key == "keep":
                    raise InputError(hint, key)
                self._calendar.warnings.append(f"No job gave up, since {hint}")
            if "" in values:
                codes.append(-1)  # the code of an empty cell
            met.append(np.isin(labels.codes, codes))
        return np.logical_and.reduce(met)

    def read(self) -> Rows:
        settings = self._settings
        self._load()
        time, ahead, dated = self._arrivals()
        kept = np.ones(len(time), bool)
        counted = kept.copy()  # rows outside `hours` and `days` are kept, but counted among the dropped ones

        def drop(cause: str, rows: Array, key: str = "") -> None:
            if example := self._examples.get(key):
                cause += f", such as {shown(example)}"
            self._dropped[cause] += int((rows & kept & counted).sum())
            kept[rows] = False

        if settings.keep:
            drop("not in log.keep", ~self._matches("keep"))
        key = "gaps" if settings.gaps else "time"
        drop(f"{key} is missing or unreadable", np.isnan(time), key)
        for cause, rows in self._calendar.outside(time if ahead is None else time + ahead).items():
            self._dropped[cause] += int((rows & kept & counted).sum())
            counted[rows] = False
        label, names = np.zeros(len(time), np.int32), [""]
        if settings.get("class"):
            labels = self._labels(settings.get("class"))
            label, names = labels.codes, labels.usual
            drop("class is empty", label < 0)
        size = self._sizes()
        count = waited = gave_up = None
        needs_size = np.ones(len(time), bool)
        if settings.count:
            count = self._evaluate("count", None)
            needs_size[:] = False
            drop("count is missing, unreadable or negative", ~(count >= 0), "count")
        if settings.waited:
            waited, gave_up = self._durations("waited"), self._matches("gave_up")
            drop("gave up, but waited is missing or unreadable", gave_up & ~(waited >= 0), "waited")
            drop(LEFT_AT_ONCE, gave_up & (waited == 0))
            waited = np.where(waited > 0, waited, 0.0)
            needs_size = ~gave_up
        if size is not None:
            drop("service is missing or unreadable", needs_size & np.isnan(size), "service")
            drop("service is 0 or negative", needs_size & (size < SMALLEST))
            size = np.where(size >= SMALLEST, size, np.nan)
            if gave_up is not None:
                size[gave_up] = np.nan
        dropped = self._dropped + self._sheet.dropped  # a sum of counters has no zeros
        all_kept = kept.all()

        def of_kept(column: Any) -> Any:
            return column if column is None or all_kept else column[kept]

        return Rows(
            time=of_kept(time),
            ahead=of_kept(ahead),
            label=of_kept(label),
            names=names,
            size=of_kept(size),
            count=of_kept(count),
            waited=of_kept(waited),
            gave_up=of_kept(gave_up),
            dated=dated,
            total=int((kept & counted).sum()) + dropped.total(),
            dropped=dropped,
            counted=of_kept(counted) if settings.hours or settings.days else None,
        )


def _filled(zones: Array) -> Array:
    """A time with no zone, among others with one, is taken to be in the usual one."""
    known = zones[zones != NO_ZONE]
    return np.where(zones == NO_ZONE, np.quantile(known[:10_000], 0.5, method="lower"), zones).astype(float)

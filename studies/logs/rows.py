"""The rows of one sheet as times, classes and sizes, with every row that is left out counted by its cause."""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.limits import SMALLEST
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs.clocks import Calendar
from queuewright.studies.logs.completion import Plan
from queuewright.studies.logs.formats.sheets import Sheet
from queuewright.studies.logs.spellings import DAY, TOTAL, label_key
from queuewright.studies.logs.values import Moments, Values, about, shortest

SKIPPED = "on a date in log.skip"
# Causes that are no fault of the file.
FILTERED = (
    "outside log.hours",
    "outside log.days",
    SKIPPED,
    "not in log.keep",
    "a comment",
    "a total",
    "the header again",
)
LEFT_AT_ONCE = "gave up without waiting"
# The attributes of `Rows` that have a value for each row.
BY_ROW = (
    "time",
    "ahead",
    "label",
    "size",
    "count",
    "waited",
    "gave_up",
    "counted",
    "stay",
    "processors",
    "patience",
)
NO_SERVICE = "service is 0 or negative"


@dataclass
class Rows:
    """The rows that are kept, in the order of the file. Times are in seconds.

    Attributes
    ----------
    time, ahead : the arrival, and how far the local clock is ahead of that; None if it is not.
    label, names : each row's class, as a position in the names.
    size : the service time, or bytes if `in_bytes`; NaN where it is to be drawn.
        Like the rest, None if the log has no such column.
    counted : whether `hours` and `days` count the row; None if neither is set.
    stay : if `time` is when each job ended, how long before that it arrived. It is taken off once a coarse
        clock's ties are spread.
    processors : how many each job used, in the log of a batch system.
    units : by key of `[log]`, the unit of its bare numbers.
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
    stay: Array | None = None
    processors: Array | None = None
    in_bytes: bool = False
    units: dict[str, str] = field(default_factory=dict)
    patience: Array | None = None

    @property
    def local(self) -> Array:
        """The arrivals on the local clock."""
        return self.time if self.ahead is None else self.time + self.ahead

    @property
    def counted_rows(self) -> int:
        return len(self.time) if self.counted is None else int(self.counted.sum())


class RowReader:
    """Reads the rows of a sheet, once the `plan` names every column that is to be read."""

    def __init__(self, sheet: Sheet, plan: Plan, calendar: Calendar) -> None:
        self._sheet, self._plan, self._settings, self._calendar = sheet, plan, plan.settings, calendar
        self._values = values = Values(sheet, plan.settings, calendar)
        self._dropped: Counter[str] = Counter()
        for key in ("time", "gaps", "service", "size", "start", "end", "count", "waited"):
            if plan.settings.get(key):
                values.want(key, plan.settings.get(key))
        for key, column in (("stay", plan.stay), ("processors", plan.processors)):
            if column:
                values.want(key, column)
        for key in ("keep", "gave_up"):
            for name in plan.settings.get(key) or ():
                with about(key):
                    values.labels(name)
        if plan.settings.get("class"):
            with about("class"):
                values.labels(plan.settings.get("class"))
        self._totals = [values.labels(each) for each in plan.totals]

    def _arrivals(self) -> tuple[Array, Array | None, bool]:
        """The times, how far the local clock is ahead of them, and whether they are dated."""
        calendar = self._calendar
        if self._settings.gaps:
            gaps = self._values.durations("gaps")
            steps = np.where(gaps >= 0, gaps, 0.0)
            time = np.cumsum(steps)
            drift = np.cumsum(steps - np.diff(time, prepend=0.0))  # what rounding has cut from each sum
            noise = float(np.abs(drift).max(initial=0.0) + np.spacing(time.max(initial=0.0)))
            calendar.time_noise = max(calendar.time_noise, noise)
            return np.where(gaps >= 0, time, np.nan), None, False
        time, kind, zones, written = self._values.moments("time")
        if kind in ("plain", "clock"):
            return calendar.past_midnight(time) if kind == "clock" else time, None, False
        timezone = self._settings.timezone
        if kind == "local" and zones is None:
            zones = calendar.local_offsets(time if written is None else written)
            if written is None:
                return (time, None, True) if zones is None else (time - zones, zones, True)
        elif not timezone and (kind == "utc" or not np.any(zones)):
            if kind == "local" and not self._sheet.in_utc:
                # Some programs mark local times with Z. This refuses them if their clock goes back.
                calendar.local_offsets(time)
            if self._settings.hours or self._settings.days or self._settings.skip:
                calendar.notes.append("Hours and days are those of UTC. For local ones, set log.timezone.")
        utc = time if zones is None else time - zones
        return utc, calendar.zone_offsets(utc) if timezone else zones, True

    def _sizes(self, arrival: Array | None) -> Array | None:
        """The service times or the bytes. `arrival` is on the local clock, and None if it has no dates."""
        values = self._values
        if self._settings.size:
            return values.numbers("size")
        if self._settings.service:
            return values.durations("service")
        if not self._settings.start:
            return None
        start, end = values.moments("start"), values.moments("end")
        values.examples["service"] = values.examples["start"] or values.examples["end"]
        if start.dated != end.dated:
            raise InputError(
                "and start must both have dates, or both have none. Give it as [date, clock].", "end"
            )
        self._calendar.duration_noise = max(self._calendar.duration_noise, self._calendar.time_noise)
        sizes = end.seconds - start.seconds
        if start.kind == "clock" or values.share_a_date("start", "end"):
            # The end has no date of its own, so one that seems long before the start is past midnight.
            sizes = np.where(sizes < -DAY / 2, sizes + DAY, sizes)
            if start.kind == "clock" and arrival is not None:
                # A change of the clocks needs the date, and the start is the one nearest to the arrival.
                start = Moments(start.seconds + DAY * np.round((arrival - start.seconds) / DAY), "local")
            end = Moments(start.seconds + sizes, start.kind, end.zones)
        offsets = itertools.product(values.possible_offsets(start), values.possible_offsets(end))
        return np.round(shortest([sizes + (first - last) for first, last in offsets] or [sizes]), 9)

    def _matches(self, key: str) -> Array:
        """The rows that meet a condition in all its columns."""
        met = []
        for name, values in self._settings.get(key).items():
            labels = self._values.labels(name)
            codes = [labels.keys[each] for each in map(label_key, values) if each in labels.keys]
            if not codes and len(labels.codes):
                hint = f"no row has {shown(values[0])} in {shown(labels.name)}. "
                hint += suggest(values[0], labels.usual, names=True)
                if key == "keep":
                    raise InputError(hint, key)
                if not self._plan.layout:
                    self._calendar.warnings.append(f"No job gave up, since {hint}")
            if "" in values:
                codes.append(-1)  # the code of an empty cell
            met.append(np.isin(labels.codes, codes))
        return np.logical_and.reduce(met)

    def _waits(self, gave_up: Array, kept: Array) -> Array | None:
        """The times in the queue, or None if the log has none for the jobs that gave up."""
        waited = self._values.durations("waited") if self._settings.waited else None
        leavers = gave_up & kept
        if leavers.any() and (waited is None or np.isnan(waited[leavers]).all()):
            self._calendar.notes.append(
                f"{leavers.sum():,} of {kept.sum():,} jobs gave up, but the log does not say after how long. "
                "They count as offered, and wait until they are served unless their class has a patience."
            )
            return None
        return waited

    def read(self) -> Rows:
        settings = self._settings
        self._values.load()
        time, ahead, dated = self._arrivals()
        kept = np.ones(len(time), bool)
        counted = kept.copy()  # rows outside `hours` and `days` are kept, but counted among the dropped ones

        def drop(cause: str, rows: Array, key: str = "") -> None:
            if example := self._values.examples.get(key):
                cause += f", such as {shown(example)}"
            self._dropped[cause] += int((rows & kept & counted).sum())
            kept[rows] = False

        for labels in self._totals:
            drop(
                "a total",
                np.isin(labels.codes, [code for x, code in labels.keys.items() if TOTAL.fullmatch(x)]),
            )
        if settings.keep:
            drop("not in log.keep", ~self._matches("keep"))
        key = "gaps" if settings.gaps else "time"
        drop(f"{key} is missing or unreadable", np.isnan(time), key)
        local = time if ahead is None else time + ahead
        if settings.skip:
            drop(SKIPPED, self._calendar.skipped(local))
            self._calendar.days_seen |= set(np.unique(local[~np.isnan(local)] // DAY).tolist())
        for cause, rows in self._calendar.outside(local).items():
            self._dropped[cause] += int((rows & kept & counted).sum())
            counted[rows] = False
        label, names = np.zeros(len(time), np.int32), [""]
        if settings.get("class"):
            labels = self._values.labels(settings.get("class"))
            label, names = labels.codes, labels.usual
            drop("class is empty", label < 0)
        size = self._sizes(local if dated else None)
        count = waited = gave_up = None
        needs_size = np.ones(len(time), bool)
        if settings.count:
            count = self._values.numbers("count")
            needs_size[:] = False
            drop("count is missing, unreadable or negative", ~(count >= 0), "count")
        if settings.gave_up:
            gave_up = self._matches("gave_up")
            needs_size = ~gave_up
            waited = self._waits(gave_up, kept)
        if waited is not None and gave_up is not None:
            drop("gave up, but waited is missing or unreadable", gave_up & ~(waited >= 0), "waited")
            drop(LEFT_AT_ONCE, gave_up & (waited == 0))
            waited = np.where(waited > 0, waited, 0.0)
        if size is not None:
            key = "size" if settings.size else "service"
            drop(f"{key} is missing or unreadable", needs_size & np.isnan(size), key)
            drop(f"{key} is 0 or negative", needs_size & (size < SMALLEST))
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
            stay=of_kept(np.fmax(self._values.durations("stay"), 0.0)) if self._plan.stay else None,
            processors=of_kept(self._values.numbers("processors")) if self._plan.processors else None,
            in_bytes=bool(settings.size),
            units={key: unit for key, unit in self._values.units.items() if key != "stay"},
        )

"""What a column of times means: epochs, midnights, daylight saving, ticks and closed hours."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from queuewright.models.errors import InputError
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs.settings import WEEKDAYS, LogSettings, opening_hours
from queuewright.studies.logs.spellings import DAY, EPOCH, SERIAL_ORIGIN, SERIALS, seconds_in
from queuewright.studies.logs.years import Years

HOUR, WEEK = 3600, 7 * DAY
# Seconds since 1970 from 1989 to 2096. No two units of time put one number in this range.
EPOCHS = (6e8, 4e9)
# Seconds since 1970 that stand for "never": the ends of 32-bit clocks, and anything from the year 2099 on.
LAST_SECONDS, NEVER_FROM = (2**31 - 1, 2**32 - 1), 4.07e9
# A spreadsheet's 9999-12-31.
LAST_SERIAL = 2958465
# A gap is closed time if it lasts an hour and this many mean gaps, which Poisson traffic shows once in 1e13.
CLOSED_GAPS = 30
# Times lie on a grid if this share of their steps is within this part of a tick of it.
ON_GRID, JITTER = 0.95, 0.02
# With fewer jobs than this, tied times show no grid.
FEWEST_FOR_GRID = 30
# A file with more steps back than this share of its rows is in no order.
IN_ORDER = 0.1


@dataclass
class Calendar:
    """The clock of one reading. Times count seconds from the start of the day `origin`, if they are dated.

    Attributes
    ----------
    origin : a day, counted from 1970; None while no date has been read.
    time_noise, duration_noise : in seconds, how far rounding may have moved the points in time, and the
        durations that are differences of large numbers.
    has_clock_times : whether the times are those of a clock, with no dates.
    days_seen : with `skip`, the days from the origin on which the log has a row.
    notes, warnings : sentences for the account of the reading, on what was guessed about the times.
    """

    settings: LogSettings
    origin: int | None = None
    time_noise: float = 0.0
    duration_noise: float = 0.0
    has_clock_times: bool = False
    days_seen: set[float] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.years = Years(self.settings, self.notes)

    def origin_near(self, day: float) -> int:
        """The origin, which becomes `day` if there is none yet.

        Seconds that are counted from a nearby day keep digits that seconds since 1970 would lose.
        """
        self.origin = int(day) if self.origin is None else self.origin
        return self.origin

    def from_numbers(self, values: Array, unit: str | None, key: str) -> tuple[Array, str]:
        """The numbers of a time column as seconds, and their kind of clock.

        That is `utc` for counts since 1970, `local` for a spreadsheet's dates, and otherwise `plain`.
        The number -1 stands for a missing time.
        """
        values = np.where(values == -1, np.nan, values)
        middle, epoch = _middle(values), epoch_unit(values)
        if epoch and unit in (None, epoch):
            if unit is None:
                self.notes.append(f"The numbers in {key} were read as {epoch} since 1970, in UTC.")
            ticks = round(1 / seconds_in(epoch))
            self.time_noise = max(self.time_noise, float(np.spacing(middle)) / ticks)
            start = self.origin_near(middle / ticks // DAY) * DAY * ticks
            return (real_epochs(values, epoch) - float(start)) / ticks, "utc"
        if epoch:
            self.warnings.append(
                f"The numbers in {key} look like {epoch} since 1970, but log.unit says {unit}. If that is "
                f'not meant, give it by key, as in unit = {{ {key} = "{epoch}", service = "{unit}" }}.'
            )
        known, serial = values[~np.isnan(values)], are_serials(values)
        if serial and unit is None:
            raise InputError(
                f"is required, since numbers such as {middle:.8g} in {key} may be seconds, or a "
                f"spreadsheet's dates in days. "
                f'Set it to {{ {key} = "s" }} or {{ {key} = "d" }}.',
                "unit",
            )
        if serial and unit == "d":
            days = values + SERIAL_ORIGIN - self.origin_near(middle + SERIAL_ORIGIN)
            return np.where((values > 0) & (values < LAST_SERIAL), np.round(days * DAY, 3), np.nan), "local"
        if unit is None and np.all(known % 1 == 0):
            self.notes.append(
                f'The whole numbers in {key} were read as seconds. If not, set log.unit, as to "ms".'
            )
        return values * seconds_in(unit or "s"), "plain"

    def past_midnight(self, clocks: Array) -> Array:
        """Clock times with no date. In a file that is in order, a long step back starts a new day."""
        self.has_clock_times = True
        known = np.flatnonzero(~np.isnan(clocks))
        if len(known) < 2 or clocks[known].max() > DAY:
            return clocks
        steps = np.diff(clocks[known])
        # A file may list its newest row first.
        sign = -1 if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0) else 1
        back = sign * steps < -HOUR
        in_no_order = np.count_nonzero(sign * steps < 0) > max(1, IN_ORDER * len(steps))
        if in_no_order and not _wraps(clocks[known], back):
            return clocks
        if not back.any():
            return clocks
        if np.any(sign * steps[back] > -DAY / 2) or np.any(sign * steps > DAY * 0.9):
            if self.settings.time_format:
                return clocks
            raise InputError(
                "has clock times with no date, and they may belong to one day or to several. Give it as "
                '[date, clock], or set log.time_format = "%H:%M:%S" if they are all of one day.',
                "time",
            )
        self.notes.append("The times have no date. Where they step back past midnight, a new day was begun.")
        unwrapped = clocks.copy()
        unwrapped[known[1:]] += sign * DAY * np.cumsum(back)
        return unwrapped

    def zone_offsets(self, utc: Array) -> Array:
        """How far the clock of `timezone` is ahead at these times."""
        moments = self._moments(utc).tz_localize("UTC")
        local = moments.tz_convert(self.settings.timezone).tz_localize(None)
        return np.asarray((local - moments.tz_localize(None)).total_seconds())

    def _moments(self, seconds: Array) -> pd.DatetimeIndex:
        whole = np.nan_to_num(np.floor(seconds)).astype(np.int64) + (self.origin or 0) * DAY
        return pd.DatetimeIndex(whole.astype("datetime64[s]"))

    def local_offsets(self, local: Array) -> Array | None:
        """How far ahead of UTC these times are, which are written on the clock of `timezone`.

        With no `timezone` it returns None. A clock that goes back is then refused, and one that seems to
        skip an hour gets a warning.
        """
        if not self.settings.timezone:
            folds = self._folds(local)
            if len(folds):
                raise InputError(
                    f"is required, since the clock goes back on {self.show(local[folds[0]])[:10]}, as at "
                    'the end of daylight saving time. Name the zone, as in "Europe/Berlin", or "UTC" for no '
                    "change.",
                    "timezone",
                )
            self._warn_of_lost_hour(local)
            return None
        summer, winter = self.possible_offsets(local)
        in_repeated_hour = np.flatnonzero(summer != winter)
        in_second_pass = np.zeros(len(local), bool)
        for day in np.unique(local[in_repeated_hour] // DAY):
            rows = in_repeated_hour[local[in_repeated_hour] // DAY == day]
            second_pass = _second_pass(local[rows], float(summer[rows[0]] - winter[rows[0]]))
            if second_pass is not None:
                in_second_pass[rows[second_pass]] = True
            else:
                in_second_pass[rows[np.argsort(local[rows], kind="stable")[1::2]]] = True
                self.notes.append(
                    "In the hour that the clocks repeat, every other job was put in the second one."
                )
        return np.where(in_second_pass, winter, summer)

    def possible_offsets(self, local: Array) -> list[Array]:
        """How far ahead of UTC these times on the clock of `timezone` are, in summer and in winter time.

        The two differ only in the hour that the clocks repeat.
        """
        moments = self._moments(local)
        zoned = [
            moments.tz_localize(
                self.settings.timezone, ambiguous=np.full(len(local), in_summer), nonexistent="shift_forward"
            )
            for in_summer in (True, False)
        ]
        first, second = (np.asarray((moments - each.tz_convert(None)).total_seconds()) for each in zoned)
        return [np.maximum(first, second), np.minimum(first, second)]

    def _at_night_of_change(self, local: Array, months: tuple[int, ...]) -> Array:
        """Whether each time lies where some country changes its clocks, in one of those months.

        Most do so early on a Sunday. Some do on a Friday, or at the midnight before either day.
        """
        moments = self._moments(local + HOUR)
        return np.asarray(moments.day_of_week.isin((4, 6)) & (moments.hour < 5) & moments.month.isin(months))

    def _folds(self, local: Array) -> Array:
        """The rows at which a file that is in order steps back by most of an hour, on such a night."""
        steps = np.diff(local)
        rows = np.flatnonzero((-HOUR <= steps) & (steps < -HOUR / 3)) + 1
        if not len(rows) or len(rows) > 20 or np.count_nonzero(steps < -HOUR) > IN_ORDER * len(steps):
            return rows[:0]
        same_hour = local[rows] // HOUR == local[rows - 1] // HOUR
        # Only Sundays repeat an hour after midnight.
        is_repeated = (self._moments(local[rows]).day_of_week == 6) | (local[rows] % DAY >= DAY - HOUR)
        return rows[same_hour & is_repeated & self._at_night_of_change(local[rows], (3, 4, 10, 11))]

    def _warn_of_lost_hour(self, local: Array) -> None:
        steps = np.diff(local)
        rows = np.flatnonzero((HOUR <= steps) & (steps < 1.1 * HOUR))
        rows = rows[
            (local[rows + 1] // HOUR - local[rows] // HOUR == 2) & (local[rows + 1] % HOUR < HOUR / 10)
        ]
        for row in rows[self._at_night_of_change(local[rows + 1], (3, 4, 9, 10))][:1]:
            self.warnings.append(
                f"An hour is missing after {self.show(local[row])}. If daylight saving time began then, set "
                "log.timezone."
            )

    def show(self, local: float) -> str:
        if self.origin is None:
            return f"{local:.10g} s"
        return str(
            datetime.datetime.fromordinal(EPOCH + self.origin) + datetime.timedelta(seconds=int(local // 1))
        )

    def outside(self, local: Array) -> dict[str, Array]:
        """By cause, the rows that `hours` and `days` leave out."""
        causes = {}
        if self.settings.hours:
            opens, closes = opening_hours(self.settings.hours)
            causes["outside log.hours"] = (local - opens) % DAY >= ((closes - opens) % DAY or DAY)
        if self.settings.days:
            if self.origin is None:
                raise InputError("needs times with dates. Remove it, or name a column that has them.", "days")
            # 1970 began on a Thursday, which is day 3 of the week.
            weekday = (np.floor(local / DAY) + self.origin + 3) % 7
            causes["outside log.days"] = ~np.isin(
                weekday, [WEEKDAYS.index(day) for day in self.settings.days]
            )
        return causes

    def skipped(self, local: Array) -> Array:
        """Whether each time is on a date of `skip`."""
        return np.isin(np.floor(local / DAY), self.skipped_days())

    def skipped_days(self) -> Array:
        """The dates of `skip` in order, in days from the origin."""
        if self.origin is None:
            raise InputError("needs times with dates. Remove it, or name a column that has them.", "skip")
        dates = np.array(self.settings.skip or [], "datetime64[D]")
        return dates.astype(np.int64) - self.origin

    def is_open(self, local: Array) -> Array:
        """Whether `hours` and `days`, of which one must be set, keep each time."""
        return ~np.logical_or.reduce(list(self.outside(local).values()))

    def shut(self, arrival: Array, local: Array) -> Array:
        """The closed time up to each of the sorted arrivals: what the filters leave out, and long gaps.

        With `hours` or `days`, this serves only for the log's digest. `windows` finds their open time
        more closely.
        """
        gaps = np.diff(arrival, prepend=arrival[0])
        if self.settings.hours or self.settings.days:
            minutes = np.arange(0, WEEK + 1, 60.0)
            opened = np.r_[0, np.cumsum(60.0 * self.is_open(minutes[:-1]))]
            clock = local // WEEK * opened[-1] + np.interp(local % WEEK, minutes, opened)
            open_gaps = np.diff(clock, prepend=clock[0])
            open_gaps = np.where((gaps - open_gaps > 1) & (open_gaps >= 0), open_gaps, gaps)
        elif self.settings.skip:
            starts = DAY * self.skipped_days()
            earlier = DAY * np.arange(len(starts))
            edges, passed = np.c_[starts, starts + DAY].ravel(), np.c_[earlier, earlier + DAY].ravel()
            skipped = np.interp(local, edges, passed)
            open_gaps = np.maximum(gaps - np.diff(skipped, prepend=skipped[0]), 0.0)
        else:
            open_gaps = gaps.copy()
        closed, mean = closed_gaps(open_gaps, len(gaps) - 1)
        open_gaps[closed] = mean  # a closed stretch counts as one ordinary gap of open time
        return np.cumsum(gaps - open_gaps)


def _middle(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known[:: 1 + len(known) // 10_000])) if len(known) else 0.0


def epoch_unit(values: Array) -> str | None:
    """The unit in which these numbers count from 1970, if they seem to."""
    middle = _middle(values)
    return next(
        (unit for unit in ("s", "ms", "us", "ns") if EPOCHS[0] < middle * seconds_in(unit) < EPOCHS[1]), None
    )


def are_serials(values: Array) -> bool:
    """Whether these numbers may be a spreadsheet's dates."""
    middle, dates = _middle(values), values[(values > 0) & (values // 1 != LAST_SERIAL)]
    return bool(SERIALS[0] < middle < SERIALS[1] and np.ptp(dates) < 0.05 * middle)


def real_epochs(values: Array, unit: str) -> Array:
    """Counts since 1970, with NaN for those that stand for "none" or "never"."""
    seconds = values * seconds_in(unit)
    is_real = (
        (values > _middle(values) / 10) & (seconds < NEVER_FROM) & ~np.isin(np.round(seconds), LAST_SECONDS)
    )
    return np.where(is_real, values, np.nan)


def _second_pass(local: Array, repeated: float) -> slice | None:
    """Which of the times in a `repeated` stretch of seconds are from its second pass, if their order tells.

    A file in order steps back once, and one with its newest row first steps forward once. Rows that are
    written a little late make small steps too, so a file with several needs one of a third of the stretch.
    """
    steps = np.diff(local)
    newest_first = np.count_nonzero(steps < 0) > max(1, int(np.count_nonzero(steps > 0)))
    backward = steps if newest_first else -steps
    turns = np.flatnonzero(backward > repeated / 3)
    if not len(turns):
        turns = np.flatnonzero(backward > 0)
    if len(turns) != 1:
        return None
    return slice(turns[0] + 1) if newest_first else slice(turns[0] + 1, None)


def closed_gaps(gaps: Array, count: int) -> tuple[Array, float]:
    """Which gaps are so long that the queue was closed, and the mean of the others among `count` in all."""
    rows = np.flatnonzero(gaps >= HOUR)
    long = gaps[rows]
    short_total = gaps.sum() - long.sum()
    mean = np.inf
    # Each pass leaves more gaps out of the mean, which lowers it.
    for _ in range(8):
        is_closed = long >= CLOSED_GAPS * mean
        mean = (short_total + long[~is_closed].sum()) / max(1, count - is_closed.sum())
    closed = np.zeros(len(gaps), bool)
    closed[rows[is_closed]] = True
    return closed, float(mean)


def _wraps(clocks: Array, back: Array) -> bool:
    """Whether clock times in no order crowd on both sides of midnight, with a long gap in between."""
    ordered = np.sort(clocks)
    return bool(back.any() and np.diff(ordered).max() > 6 * HOUR and ordered[0] + DAY - ordered[-1] < HOUR)


def missing_midnights(clocks: Array) -> Array:
    """The clock times, with NaN for 0:00:00 if that is far commoner than any other and so means "none"."""
    if (zeros := np.count_nonzero(clocks == 0)) < 2:
        return clocks
    counts = np.unique(clocks[clocks > 0], return_counts=True)[1]
    return np.where(clocks == 0, np.nan, clocks) if len(counts) > 10 and zeros > 3 * counts.max() else clocks


def find_tick(ordered: Array) -> float:
    """The step of the clock that wrote these sorted times, or 0 if they lie on no grid."""
    steps = np.diff(ordered)
    steps = steps[steps > 0]
    if len(ordered) < FEWEST_FOR_GRID or len(steps) < 2:
        return 0.0
    steps = steps[:: 1 + len(steps) // 100_000]
    decimal = 10.0 ** np.floor(np.log10(steps.min() * (1 + JITTER)))
    common = np.quantile(steps, [0.5, 0.1, 0.01, 0], method="lower")
    for tick in sorted({*common, 60.0, decimal, decimal / 10, decimal / 100}, reverse=True):
        tick = float(f"{tick:.4g}")
        ticks = steps / tick
        if np.mean((np.abs(ticks - np.round(ticks)) < JITTER) & (ticks > 0.5)) >= ON_GRID:
            return tick
    return 0.0

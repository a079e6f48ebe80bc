"""The time of day and the date of a log's jobs."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace

import numpy as np

from queuewright.models.numerics.arrays import Array

MINUTES_IN_DAY, DAYS_IN_WEEK = 1440, 7
# 1970 began on a Thursday, which is day 3 of a week that starts on Monday.
_FIRST_WEEKDAY = 3
# A time this many minutes, some microseconds, before a whole minute is that minute, but for rounding.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class WallClock:
    """Turns the times of a recording into minutes on the local clock, and back.

    Minute 0 is a midnight. If the log has dates it is that of a Monday, so weeks can be read off too.

    Attributes
    ----------
    minute : the length of a minute in the recording's unit of time.
    offsets : the minutes that the local clock shows at the recording's time 0, by each setting that it has.
    resets : the times at which it goes from one setting to the next, as for daylight saving time.
    monday : the date of minute 0, in days from 1970; None if the log has no dates.
    hours : the minutes of the day at which `log.hours` opens and closes, if it is set.
    forecast : whether the days were drawn from a forecast, and so are no days that have happened.
    """

    minute: float
    offsets: Array
    resets: Array
    monday: int | None
    hours: tuple[int, ...] = ()
    forecast: bool = False

    @classmethod
    def of(cls, arrival: Array, local: Array, origin: int | None, day: float) -> WallClock:
        """From the arrivals, in a unit in which a day lasts `day`, and the same in `local` seconds.

        Those seconds count from the start of the day `origin`, which is None if the log has no dates.
        """
        minute = day / MINUTES_IN_DAY
        weekday = 0 if origin is None else (origin + _FIRST_WEEKDAY) % DAYS_IN_WEEK
        first = round(float(local[0]), 6) / 60 - arrival[0] / minute
        ahead = np.round(local / 60 - arrival / minute - first)  # clocks are reset by whole minutes
        after = np.flatnonzero(np.diff(ahead)) + 1
        return cls(
            minute=minute,
            offsets=first + weekday * MINUTES_IN_DAY + ahead[np.r_[0, after]],
            resets=(arrival[after - 1] + arrival[after]) / 2,
            monday=None if origin is None else origin - weekday,
        )

    def moved(self, later: float) -> WallClock:
        """The clock of the same jobs, once that has been added to all their times."""
        return replace(self, offsets=self.offsets - later / self.minute, resets=self.resets + later)

    def shown(self, times: Array) -> Array:
        """The minutes that the clock shows at these times, with their fractions."""
        return np.asarray(times / self.minute + self.offsets[np.searchsorted(self.resets, times)])

    def minutes(self, times: Array) -> Array:
        """The whole minutes that it shows."""
        return np.asarray(np.floor(self.shown(times) + _ROUNDING), np.int64)

    def times(self, minutes: Array) -> Array:
        """The times at which the clock first shows these minutes, which must be in rising order."""
        setting = np.searchsorted(self.resets / self.minute + self.offsets[:-1], minutes)
        times = (minutes - self.offsets[setting]) * self.minute
        # A minute that the clock skips comes when it is reset.
        return np.asarray(np.maximum(times, np.r_[-np.inf, self.resets][setting]))

    def date(self, day: int) -> str:
        """The date of a day that is counted from minute 0, as in 2025-12-24."""
        assert self.monday is not None
        return (datetime.date(1970, 1, 1) + datetime.timedelta(days=self.monday + day)).isoformat()

"""The year of dates that are written without one, as in a system log."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence

import numpy as np

from queuewright.models.errors import InputError, shown
from queuewright.studies.logs.settings import LogSettings
from queuewright.studies.logs.spellings import STAND_IN_YEAR

Date = datetime.date
DAYS_IN_LEAP_YEAR = 366
# The days of the week fall on the same dates again after this many years.
CALENDAR_CYCLE = 28
_LEAP_DAY = Date(STAND_IN_YEAR, 2, 29)


class Years:
    """Gives the dates of one log their year. The first column that asks decides it, and the others follow.

    Attributes
    ----------
    weekdays_known : whether the dates fall on their true days of the week.
    """

    def __init__(self, settings: LogSettings, notes: list[str]) -> None:
        self._settings, self._notes = settings, notes
        self._first: Date | None = None
        self.weekdays_known = True

    def place(self, dates: Sequence[Date], weekdays: Mapping[Date, int], column: str) -> list[Date]:
        """The distinct `dates`, which are in the stand-in year and the file's order, in their own years.

        `weekdays` are those that the cells name.
        """
        first = _first_date(dates)
        # By the year of the first date. A year is lacking if 29 February is among the dates, but not in it.
        this_year = Date.today().year
        if self._first:
            years = sorted(
                range(self._first.year - 1, self._first.year + 2),
                key=lambda year: abs(Date(year, first.month, 1) - (self._first or first)),
            )
        elif self._settings.year:
            years = [self._settings.year]
        elif weekdays:
            years = list(range(this_year, this_year - CALENDAR_CYCLE, -1))
        else:
            self._check_year_is_idle(dates, first, column)
            self.weekdays_known = False
            years = [STAND_IN_YEAR - 1 if _LEAP_DAY in dates and _LEAP_DAY < first else STAND_IN_YEAR]
        for year in years:
            placed = _in_year(dates, first, year)
            pairs = zip(dates, placed, strict=False)
            if placed and all(weekdays.get(date, own.weekday()) == own.weekday() for date, own in pairs):
                self._note(year, column)
                self._first = self._first or min(placed)
                return placed
        raise InputError(
            f"must be one in which the dates in {shown(column)} exist, and fall on the days of the week that "
            "are written. Give the year of the first date.",
            "year",
        )

    def _note(self, year: int, column: str) -> None:
        if self._first or self._settings.year:
            return
        why = "the latest in which their days of the week fit" if self.weekdays_known else "a stand-in"
        self._notes.append(
            f"The dates in {shown(column)} have no year, and {year} is {why}. For another, set log.year."
        )

    def _check_year_is_idle(self, dates: Sequence[Date], first: Date, column: str) -> None:
        reasons = [f"log.{key} needs it" for key in ("days", "skip", "timezone") if self._settings.get(key)]
        to_leap_day = (_LEAP_DAY - first).days % DAYS_IN_LEAP_YEAR
        if _LEAP_DAY not in dates and any(
            (each - first).days % DAYS_IN_LEAP_YEAR > to_leap_day for each in dates
        ):
            reasons.append("they pass the end of February")
        if reasons:
            raise InputError(
                f"is required, since the dates in {shown(column)} have none and {reasons[0]}. Give the year "
                "of the first date.",
                "year",
            )


def _in_year(dates: Sequence[Date], first: Date, year: int) -> list[Date]:
    """With `first` in that year, and the dates before it in the next. Empty if one does not exist there."""
    try:
        return [each.replace(year=year + 1 if each < first else year) for each in dates]
    except ValueError:
        return []


def _first_date(dates: Sequence[Date]) -> Date:
    """Where the log begins: at its earliest date, unless it runs from December into January."""
    ordered = sorted(dates)
    gaps = np.diff([each.toordinal() for each in ordered])
    across_new_year = DAYS_IN_LEAP_YEAR - gaps.sum()
    if not len(gaps) or across_new_year >= gaps.max() and across_new_year > DAYS_IN_LEAP_YEAR / 12:
        return ordered[0]
    # The file may be in order, with its oldest or its newest row first. The shorter reading is taken.
    spans = {}
    for in_order in (dates, dates[::-1]):
        elapsed = [(each - in_order[0]).days % DAYS_IN_LEAP_YEAR for each in in_order]
        if elapsed == sorted(elapsed):
            spans[in_order[0]] = elapsed[-1]
    if spans:
        return min(spans, key=spans.__getitem__)
    return ordered[gaps.argmax() + 1] if gaps.max() > across_new_year else ordered[0]

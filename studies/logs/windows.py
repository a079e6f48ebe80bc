"""When the queue counts as open under `hours` and `days`, and which jobs around those times are replayed.

A queue is seldom empty when a shift begins, so earlier jobs are replayed too. But the study's servers are
those of its own shift, and a busier shift before it would leave them a backlog that never was. So the lead-in
is long enough to fill the servers, and grows beyond that only while its traffic is no heavier than the
shift's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.shifts import is_inside, time_inside
from queuewright.studies.logs.clocks import CLOSED_GAPS, HOUR, Calendar, closed_gaps
from queuewright.studies.logs.rows import Rows
from queuewright.studies.logs.settings import opening_hours
from queuewright.studies.logs.spellings import DAY

# The shortest lead-in, in seconds and in mean residual service times. Three of those fill 95% of the servers.
SHORTEST_LEAD_IN, FILLING_SERVICES = 900.0, 3
# The longest, likewise. A queue at a load of 0.8 forgets its start in about this many services.
LONGEST_LEAD_IN, SETTLING_SERVICES = HOUR, 50
# Traffic counts as heavier than the shift's if it is so by this factor, beyond three standard deviations.
HEAVIER = 1.05
# A lead-in that is heavier by this factor gets a warning.
MUCH_HEAVIER = 1.25


class Surroundings(NamedTuple):
    """The `rows` that are replayed, as a mask, and the length of the `lead_in` in seconds."""

    rows: Array
    lead_in: float


def _stretches(cuts: Array, holds: Callable[[Array], Array]) -> Array:
    """The stretches in which a condition holds, as rows. It may change only at the `cuts`."""
    cuts = np.unique(cuts)
    inside = holds((cuts[:-1] + cuts[1:]) / 2)
    return cuts[np.flatnonzero(np.diff(inside, prepend=False, append=False))].reshape(-1, 2)


def calendar_windows(rows: Rows, calendar: Calendar) -> Array:
    """The times that the filters keep, on the days on which the log has a row. `rows` must be sorted."""
    local = rows.local
    days = np.unique(local // DAY)
    hours = opening_hours(calendar.settings.hours) if calendar.settings.hours else ()
    cuts = DAY * days[:, None] + [0, *hours, DAY]
    windows = _stretches(cuts, lambda times: calendar.is_open(times) & np.isin(times // DAY, days))
    if rows.ahead is None:
        return windows
    # An opening has the zone of the row after it, and a closing that of the row before it.
    nearest = np.searchsorted(np.maximum.accumulate(local), windows) - [0, 1]
    windows = windows - rows.ahead[np.clip(nearest, 0, len(local) - 1)]
    return np.maximum.accumulate(windows.ravel()).reshape(-1, 2)


def without_long_gaps(windows: Array, arrival: Array, first_row: float, last_row: float) -> Array:
    """The windows less the stretches that the counted arrivals show to be closed, or that the log lacks.

    `first_row` and `last_row` are the times of the whole log's ends. Half a mean gap stays open on either
    side of a stretch that is taken out.
    """
    times = np.r_[windows[0, 0] - DAY, arrival, windows[-1, 1] + DAY]
    gaps = np.diff(time_inside(windows, times))
    closed, mean = closed_gaps(gaps, len(gaps))
    # A log may begin or end in the middle of a window, less than an hour from its edge.
    closed[0] |= gaps[0] >= CLOSED_GAPS * mean and first_row >= windows[0, 0]
    closed[-1] |= gaps[-1] >= CLOSED_GAPS * mean and last_row <= windows[-1, 1]
    taken = np.column_stack([times[:-1] + mean / 2, times[1:] - mean / 2])[closed]
    return _stretches(np.r_[windows, taken], lambda at: is_inside(windows, at) & ~is_inside(taken, at))


def surroundings(
    rows: Rows, windows: Array, interval: float, residual: float, calendar: Calendar
) -> Surroundings:
    """Which rows to replay.

    `interval` is the time whose jobs a row counts, or 0. `residual` is the mean time that a busy server still
    needs for its job.
    """
    assert rows.counted is not None
    jobs = np.ones(len(rows.time)) if rows.count is None else rows.count
    rate = jobs[rows.counted].sum() / (windows[:, 1] - windows[:, 0]).sum()
    following = np.searchsorted(windows[:, 0], rows.time)
    to_opening = np.append(windows[:, 0], np.inf)[following] - rows.time
    to_opening = np.where(rows.counted, np.inf, np.maximum(to_opening - interval / 2, 0.0))
    since_closing = rows.time - np.append(-np.inf, windows[:, 1])[following]

    def is_heavier(lead_in: float, factor: float) -> bool:
        expected = rate * lead_in * len(windows)
        earlier = jobs[to_opening <= lead_in].sum()
        return bool(earlier > factor * expected + 3 * math.sqrt(expected))

    def in_whole_rows(seconds: float) -> float:
        seconds = min(seconds, DAY)
        return interval * math.ceil(seconds / interval) if interval else seconds

    shortest = in_whole_rows(max(SHORTEST_LEAD_IN, FILLING_SERVICES * residual))
    longest = in_whole_rows(max(LONGEST_LEAD_IN, SETTLING_SERVICES * residual))
    lead_in = shortest
    while lead_in < longest and not is_heavier(min(2 * lead_in, longest), HEAVIER):
        lead_in = min(2 * lead_in, longest)
    if is_heavier(shortest, MUCH_HEAVIER):
        calendar.warnings.append(
            f"The {shortest / 60:,.0f} min before the hours that are counted are busier than those hours, "
            "and are replayed on the same servers. If that time has more servers, the waits here are too "
            "high."
        )
    kept = rows.counted | (to_opening <= lead_in) | (since_closing < shortest)
    if rows.size is not None and not rows.in_bytes:
        kept |= rows.size > to_opening  # however early it came, it still holds a server at the opening
    return Surroundings(kept, lead_in)

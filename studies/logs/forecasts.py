"""Counts that are expected values, such as a planner's sheet for one day.

One draw from a forecast is noise. So its rows are repeated over many days, and each day's count is drawn.
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.errors import InputError
from queuewright.studies.logs.clocks import Calendar
from queuewright.studies.logs.rows import BY_ROW, Rows
from queuewright.studies.logs.spellings import DAY

# For a roster, counts that cover fewer days or weeks than this are taken as a forecast.
FEWEST_CYCLES = 5
# The jobs to draw, which a search replays in some seconds, and the most repeats. One server moves an
# interval's service level by some points, and 2,000 days measure that to under one.
JOBS, MOST_REPEATS = 1_500_000, 2000
# With fewer repeats than this, the noise in an interval's count can pass one server.
ENOUGH_REPEATS = 200
FEWEST_REPEATS = 5


def is_forecast(rows: Rows, calendar: Calendar, cycle_days: int) -> bool:
    """`cycle_days` is the length of the study's roster, or 0 if it has none. `rows` must be sorted."""
    stated = calendar.settings.forecast
    if stated and rows.count is None:
        raise InputError(
            "needs counts by interval. Name their column with log.count, or remove it.", "forecast"
        )
    if stated is not None or rows.count is None or not cycle_days:
        return bool(stated)
    days = rows.local // DAY
    return len(np.unique((days - days[0]) // cycle_days)) < FEWEST_CYCLES


def repeat_forecast(rows: Rows, interval: float, calendar: Calendar, cycle_days: int) -> None:
    """Put many repeats of the sorted rows in their place, each with counts drawn at random."""
    assert rows.count is not None
    expected, times = rows.count, rows.time
    repeats = int(np.clip(JOBS / max(expected.sum(), 1.0), FEWEST_REPEATS, MOST_REPEATS))
    whole = 7 if calendar.settings.days else max(cycle_days, 1)  # weekdays must stay what they are
    period = whole * math.ceil((times[-1] + interval - times[0]) / DAY / whole - 1e-9)
    for key in BY_ROW:
        if (column := getattr(rows, key)) is not None:
            setattr(rows, key, np.tile(column, repeats))
    rows.time = rows.time + np.repeat(period * DAY * np.arange(repeats), len(times))
    # A row's jobs fall at random among the repeats. That makes each count Poisson, but for an exact mean.
    generator = np.random.default_rng([calendar.settings.seed, 1])
    totals = np.rint(expected * repeats).astype(np.int64)
    rows.count = generator.multinomial(totals, np.full(repeats, 1 / repeats)).T.ravel().astype(float)
    calendar.notes.append(
        f"The counts were taken as a forecast: they were drawn {repeats:,} times over, as Poisson counts, "
        "and the jobs and dates above are those of all the draws. If they are counts of what happened, set "
        "log.forecast = false. The queue is empty when the forecast begins."
    )
    if repeats < ENOUGH_REPEATS:
        calendar.warnings.append(
            f"The forecast is so large that it was drawn only {repeats} times, so a count of servers may be "
            "off by more than one. Another log.seed shows by how much."
        )

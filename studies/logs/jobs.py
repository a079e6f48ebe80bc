"""From rows to jobs in order of arrival, drawing what the rows lack."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from queuewright.models.errors import InputError
from queuewright.models.inputs.limits import MAX_LOG_JOBS
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.distributions import Exponential
from queuewright.models.traffic.laws import FEWEST_GIVING_UP, draw_patience, two_moment_law
from queuewright.models.traffic.recordings import Recording
from queuewright.studies.logs.clocks import Calendar, find_tick
from queuewright.studies.logs.rows import Rows
from queuewright.studies.logs.spellings import DAY, seconds_in

_COLUMNS = ("time", "ahead", "label", "size", "count", "waited", "gave_up")


class Waits(NamedTuple):
    """By job: its time in the queue, and whether that ended by giving up."""

    waited: Array
    gave_up: Array


class Jobs(NamedTuple):
    """The jobs of a log. `first` and `last` are their earliest and latest arrival, on the local clock."""

    recording: Recording
    waits: Waits | None
    first: float
    last: float


def _select(rows: Rows, chosen: Array) -> None:
    """Keep the `chosen` rows. It works in place and one column at a time, to spare memory."""
    for key in _COLUMNS:
        if (column := getattr(rows, key)) is not None:
            setattr(rows, key, column[chosen])


def _sort(rows: Rows) -> None:
    if np.any(rows.time[1:] < rows.time[:-1]):
        _select(rows, np.argsort(rows.time, kind="stable"))


def _by_content(rows: Rows, chosen: Array) -> Array:
    """The `chosen` rows sorted by their cells, so that what is drawn for them ignores the file's order."""
    columns = (getattr(rows, key) for key in reversed(_COLUMNS))
    return chosen[np.lexsort([each[chosen] for each in columns if each is not None])]


def _spread_counts(rows: Rows, calendar: Calendar, generator: np.random.Generator) -> None:
    """Turn each row into the jobs that it counts, spread at random over its interval."""
    assert rows.count is not None
    interval = calendar.settings.interval
    if interval is None:
        steps, occurrences = np.unique(np.round(np.diff(np.unique(rows.time)), 6), return_counts=True)
        if not len(steps):
            raise InputError(
                "is required, since the log has only one time. Give the length of its interval.", "interval"
            )
        interval = float(steps[occurrences.argmax()])
    if rows.count.sum() > MAX_LOG_JOBS:
        raise InputError(
            f"adds up to {rows.count.sum():,.0f} jobs, past the limit of {MAX_LOG_JOBS:,}. Take a shorter "
            "period.",
            "count",
        )
    order = _by_content(rows, np.arange(len(rows.time)))
    counts = np.floor(rows.count[order] + generator.random(len(order))).astype(np.int64)
    if not counts.any():
        raise InputError("is 0 in every row that is kept. Name another column.", "count")
    rows.count = None
    _select(rows, np.repeat(order, counts))
    rows.time += interval * generator.random(len(rows.time))
    note = (
        f"Each row counts the jobs of an interval of {interval:g} s, and their arrivals were drawn within it."
    )
    if rows.size is not None:
        rows.size *= generator.standard_exponential(len(rows.size))
        note += " Their service times were drawn from the exponential law with the row's mean."
    calendar.notes.append(note)
    _sort(rows)


def _spread_ties(rows: Rows, calendar: Calendar, generator: np.random.Generator) -> float:
    """Spread tied times over the clock's tick, since a coarse clock makes batches of single jobs.

    Returns the tick, or 0 if no job was moved.
    """
    same = rows.time[1:] == rows.time[:-1]
    if not same.any():
        return 0.0
    tied = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    tick = find_tick(rows.time) if calendar.settings.tick is None else calendar.settings.tick
    if not tick:
        calendar.notes.append(
            f"{len(tied):,} jobs share their times with others, and arrive in the file's order."
        )
        return 0.0
    rows.time[_by_content(rows, tied)] += tick * generator.random(len(tied))
    calendar.notes.append(
        f"The clock ticks every {tick:g} s, and {len(tied):,} jobs with tied times were spread over their "
        "tick. If they really came together, set log.tick = 0."
    )
    _sort(rows)
    return tick


def _fill_sizes(rows: Rows, calendar: Calendar, generator: np.random.Generator) -> bool:
    """A job that was never served gets the size of another of its class. Returns whether any did."""
    if rows.size is None or not (lacking := np.isnan(rows.size)).any():
        return False
    if lacking.all():
        raise InputError("has no time above 0 for a job that was served. Name another column.", "service")
    known = rows.size[~lacking]
    for k in np.unique(rows.label[lacking]):
        own = rows.size[~lacking & (rows.label == k)]
        chosen = lacking & (rows.label == k)
        rows.size[chosen] = generator.choice(own if len(own) else known, np.count_nonzero(chosen))
    calendar.notes.append(f"{lacking.sum():,} jobs had no service time, and were given that of another job.")
    return True


def _patiences(rows: Rows, calendar: Calendar, generator: np.random.Generator) -> tuple[Array, list[float]]:
    """Each job's patience, and each class's mean patience.

    The mean is the time that all waited over the number that gave up, and is infinite if none did. A class
    in which too few gave up borrows the estimate from all classes together.
    """
    assert rows.waited is not None and rows.gave_up is not None
    patience, means = np.full(len(rows.time), np.inf), []
    hazard = rows.gave_up.sum() / (rows.waited.sum() or 1.0)
    for k in range(len(rows.names)):
        own = rows.label == k
        enough = max(rows.gave_up[own].sum(), hazard * rows.waited[own].sum()) >= FEWEST_GIVING_UP
        basis = own if enough else slice(None)
        waited, gave_up = rows.waited[basis], rows.gave_up[basis]
        means.append(waited.sum() / gave_up.sum() if gave_up.any() else np.inf)
        if gave_up.any():
            patience[own] = draw_patience(waited, gave_up, rows.waited[own], generator)
    if hazard:
        calendar.notes.append(
            f"{rows.gave_up.sum():,} jobs gave up. The patience of the others was drawn above their waits, "
            "from the Kaplan-Meier estimate."
        )
    return np.where(rows.gave_up, rows.waited, patience), means


def to_jobs(rows: Rows, calendar: Calendar, unit: str) -> Jobs:
    """The jobs, with their times in `unit`. `rows` is changed, and is of no further use."""
    generator = np.random.default_rng(calendar.settings.seed)
    unit_seconds = seconds_in(unit)
    _sort(rows)
    counted, tick = rows.count is not None, 0.0
    if counted:
        _spread_counts(rows, calendar, generator)
        present = np.flatnonzero(np.bincount(rows.label))
        rows.label = np.searchsorted(present, rows.label).astype(np.uint8)
        rows.names = [rows.names[k] for k in present]
    else:
        tick = _spread_ties(rows, calendar, generator)
    drawn = _fill_sizes(rows, calendar, generator) or counted or tick > 0
    local = rows.time if rows.ahead is None else rows.time + rows.ahead
    shut = calendar.shut(rows.time, local)
    span = rows.time[-1] - rows.time[0]
    if shut[-1]:
        calendar.notes.append(
            f"The queue counts as closed for {shut[-1] / span:.1%} of the time, in "
            f"{np.count_nonzero(np.diff(shut)):,} stretches with no arrivals. Rates leave them out."
        )
    if rows.size is not None and tick > rows.size.mean():
        calendar.warnings.append(
            f"The clock's tick of {tick:g} s is longer than the mean service time, so bursts within a tick "
            "are lost and the waits may be too low. Use a finer clock if you can."
        )
    open_time = (span - shut[-1]) / unit_seconds or 1.0
    sizes = None if rows.size is None else rows.size / unit_seconds
    stated: dict[str, dict[str, Any]] = {}
    for k, (name, count) in enumerate(zip(rows.names, np.bincount(rows.label).tolist(), strict=True)):
        stated[name] = {"arrival_rate": float(count / open_time)}
        if sizes is not None:
            stated[name]["service"] = two_moment_law(sizes[rows.label == k])
    patience = waits = None
    if rows.waited is not None and rows.gave_up is not None:
        patience, means = _patiences(rows, calendar, generator)
        for keys, mean in zip(stated.values(), means, strict=True):
            keys["patience"] = Exponential(mean=mean / unit_seconds) if mean < np.inf else None
        patience = patience / unit_seconds
        waits = Waits(rows.waited / unit_seconds, rows.gave_up)
        drawn = drawn or min(means) < np.inf
    arrival = (rows.time - rows.time[0]) / unit_seconds
    recording = Recording(
        stated,
        arrival,
        rows.label,
        shut / unit_seconds,
        sizes,
        patience,
        DAY / unit_seconds,
        calendar.settings.seed,
        bool(drawn),
    )
    return Jobs(recording, waits, float(local[0]), float(local[-1]))

"""From a `[log]` table to the jobs that a model replays, and the account of what was read."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_CLASSES, MAX_LOG_JOBS
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.recordings import Log
from queuewright.optimize.execution.executor import Progress
from queuewright.optimize.records import Reading
from queuewright.studies.logs.clocks import Calendar
from queuewright.studies.logs.formats.sheets import Sheet, open_sheet
from queuewright.studies.logs.guesses import Guess, Guesser
from queuewright.studies.logs.jobs import Waits, to_jobs
from queuewright.studies.logs.rows import FILTERED, LEFT_AT_ONCE, RowReader, Rows
from queuewright.studies.logs.settings import LogSettings, is_frame
from queuewright.studies.logs.spellings import label_key, name_key

COLUMN_KEYS = ("time", "gaps", "class", "service", "start", "end", "count", "waited", "gave_up")
ONLY_CLASS = "jobs"
HOLDS_WAITS = "A response time already holds the waiting, so it would overstate the service."


@dataclass(frozen=True)
class Needs:
    """What a model asks of a log.

    Attributes
    ----------
    names : the classes that it lists, if any.
    sizes : whether it lacks service times of its own.
    time_unit : of the model.
    service : its own law of service that keeps a server busy for longest, if it has any.
    """

    names: tuple[str, ...] = ()
    sizes: bool = True
    time_unit: str = "s"
    service: Distribution | None = None


@dataclass(frozen=True)
class ReadLog:
    """A log that has been read.

    Attributes
    ----------
    waits : what the log says about patience, if anything.
    hour : the time of day of the first arrival, in hours; None if it is not known.
    """

    log: Log
    reading: Reading
    waits: Waits | None
    hour: float | None


def sources(settings: LogSettings, folder: Path) -> dict[str, Any]:
    """Paths or frames by class name. One file for all classes has the name ""."""
    files = settings.file if isinstance(settings.file, dict) else {"": settings.file}
    return {
        name: each if is_frame(each) else folder / Path(each).expanduser() for name, each in files.items()
    }


def wanted_names(settings: LogSettings) -> set[str]:
    """The `name_key` of each column that the settings name."""
    values = [settings.get(key) for key in (*COLUMN_KEYS, "keep")]
    return {
        name_key(str(x))
        for each in values
        if each
        for x in (each if isinstance(each, tuple | dict) else [each])
    }


def written(guess: Guess) -> str:
    """A guess as it would stand in `[log]`."""
    return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in guess.items())


def used_columns(settings: LogSettings) -> list[Any]:
    values = [settings.get(key) for key in COLUMN_KEYS]
    return [x for each in values for x in (each if isinstance(each, tuple) else [each])]


def _completed(sheet: Sheet, settings: LogSettings, needs: Needs, notes: list[str]) -> LogSettings:
    """The settings with a guess for each column that is needed but not named. Doubt is an error."""
    guesser = Guesser(sheet)

    def take(key: str, guesses: list[Guess], otherwise: str) -> None:
        nonlocal settings
        if len(guesses) != 1:
            columns = ", ".join(shown(each.key) for each in guesser.columns[:30])
            if guesses:
                why = f"several columns fit: {'; '.join(map(written, guesses[:6]))}"
            else:
                why = f"its columns are {columns}"
            raise InputError(f"is required for {sheet.title}, where {why}. {otherwise}", key)
        notes.append(f"Guessed: {written(guesses[0])}.")
        settings = settings.replace(**guesses[0])

    if not sheet.sample or not sheet.sample[0]:
        raise InputError(f"{sheet.title} has no rows of data. Export it again.", "file")
    if not settings.time and not settings.gaps:
        take("time", guesser.arrivals(), "Name the one with the arrival times, or give log.gaps.")
    if settings.time and not settings.count and not settings.waited:
        counts = guesser.counts(settings.time)
        # A study that takes its service from an unlikely column has another reading of the rows in mind.
        likely_services = [each["service"] for each in guesser.services([]) if "service" in each]
        if counts and (settings.service is None or settings.service in likely_services):
            take("count", counts, "Name the one with the jobs in each interval.")
    if len(needs.names) > 1 and not settings.get("class") and not isinstance(settings.file, dict):
        take("class", guesser.classes(needs.names), "Name the one that holds the model's classes.")
    if needs.sizes and not settings.service and not settings.start:
        advice = "Name the one with the service times, or give each class of the model its own service."
        take("service", guesser.services(used_columns(settings)), advice)
        if guesser.holds_waits(settings.service):
            notes.append(HOLDS_WAITS)
    whole_numbers = len(sheet.names) == 2 and all("." not in cell for cells in sheet.sample for cell in cells)
    if sheet.separator == "," and settings.separator is None and whole_numbers and not any(sheet.names):
        if set(used_columns(settings)) <= {None, 1, "1"} and all(
            each.kind == "number" for each in guesser.columns
        ):
            raise InputError(
                f"is required, since a row of {sheet.title} may be two numbers, or one with a decimal comma. "
                'Set it to "," or "none".',
                "separator",
            )
    return settings


def _check_enough(rows: Rows, title: str) -> None:
    """Refuse a file that has no usable row, or more faulty rows than usable ones."""
    faults = Counter(
        {cause: count for cause, count in rows.dropped.items() if cause not in (*FILTERED, LEFT_AT_ONCE)}
    )
    if faults.total() > rows.counted_rows:
        cause = faults.most_common(1)[0][0]
        key = next((key for key in COLUMN_KEYS if cause.startswith(key)), "file")
        advice = {"time": "Name another column, or set log.time_format.", "file": "Check log.separator."}
        raise InputError(
            f"most rows of {title} cannot be used: {_listed(faults)}. "
            + advice.get(key, "Name another column, or leave those rows out with log.keep."),
            key,
        )
    if not rows.counted_rows:
        why = f": {_listed(rows.dropped)}" if rows.dropped else ""
        raise InputError(f"no row of {title} is left{why}. Check the file and the filters.", "file")


def _listed(dropped: Counter[str]) -> str:
    return "; ".join(f"{count:,} ({cause})" for cause, count in dropped.most_common())


def _natural(name: str) -> list[Any]:
    """A key that sorts names alphabetically, but tier2 before tier10."""
    return [
        part.zfill(30) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", label_key(name)))
    ]


def _merged(parts: Sequence[Rows], listed: Sequence[str]) -> Rows:
    """One set of rows. Its classes are those that occur, in alphabetical order and spelled as `listed`."""
    if len({(each.dated, each.size is None, each.count is None) for each in parts}) > 1:
        raise InputError("holds files whose times or columns differ in kind. Give them all the same.", "file")
    spelled = {label_key(name): name for name in listed}
    occurring = []
    for each in parts:
        counts = np.bincount(each.label if each.counted is None else each.label[each.counted])
        occurring += [name for name, count in zip(each.names, counts, strict=False) if count]
    names = sorted({spelled.setdefault(label_key(name), name) for name in occurring}, key=_natural)
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"has {len(names):,} values, past the limit of {MAX_CLASSES} classes. Name another.", "class"
        )
    positions = {label_key(name): k for k, name in enumerate(names)}
    # A class with no counted job gets the position after the last.
    labels = [
        np.array([positions.get(label_key(x), len(names)) for x in each.names], np.uint8)[each.label]
        for each in parts
    ]

    def joined(key: str) -> Any:
        columns = [getattr(each, key) for each in parts]
        if len(parts) == 1 or all(each is None for each in columns):
            return columns[0]
        return np.concatenate(
            [np.zeros(len(x.time)) if each is None else each for each, x in zip(columns, parts, strict=True)]
        )

    return replace(
        parts[0],
        label=np.concatenate(labels),
        names=names,
        total=sum(each.total for each in parts),
        dropped=sum((each.dropped for each in parts), Counter()),
        **{key: joined(key) for key in ("time", "ahead", "size", "count", "waited", "gave_up", "counted")},
    )


def read_log(settings: LogSettings, folder: Path, needs: Needs, progress: Progress | None = None) -> ReadLog:
    """Paths are relative to `folder`. The keys of errors are those of `[log]`."""
    calendar, parts, titles = Calendar(settings), [], []
    notes, warnings = calendar.notes, calendar.warnings

    def advance(share: float) -> None:
        if progress and share < 1:
            progress("Reading the log", round(100 * share), 100)

    for name, source in sources(settings, folder).items():
        with open_sheet(source, settings, wanted_names(settings), advance) as sheet:
            complete = _completed(sheet, settings, needs, notes)
            parts.append(RowReader(sheet, complete, calendar).read())
        _check_enough(parts[-1], sheet.title)
        if not complete.get("class"):
            parts[-1].names = [name or (needs.names or [ONLY_CLASS])[0]]
        titles.append(sheet.title)
        notes += sheet.notes
        warnings += sheet.warnings
        if sum(each.counted_rows for each in parts) > MAX_LOG_JOBS:
            raise InputError(
                f"is past the limit of {MAX_LOG_JOBS:,} rows in all. Take a shorter period.", "file"
            )
    rows = _merged(parts, needs.names)
    parts.clear()
    if not rows.dated:
        calendar.origin = None
    total, dropped = rows.total, rows.dropped
    if faults := Counter({cause: count for cause, count in dropped.items() if cause not in FILTERED}):
        warnings.insert(0, f"{faults.total():,} of the log's {total:,} rows were dropped: {_listed(faults)}.")
    recording, waits, first, last, digest = to_jobs(rows, calendar, needs.time_unit, needs.service)
    log, counts = Log.of(recording), np.bincount(recording.label).tolist()
    jobs = dict(zip(recording.names, counts, strict=True))
    if isinstance(settings.file, dict):
        ranks = [label_key(name) for name in settings.file]
        jobs = dict(sorted(jobs.items(), key=lambda pair: ranks.index(label_key(pair[0]))))
    reading = Reading(
        files=titles,
        digest=digest,
        rows=total,
        jobs=jobs,
        dropped=dict(dropped.most_common()),
        first=calendar.show(first),
        last=calendar.show(last),
        span=float(recording.arrival[-1]),
        open_time=recording.open_time,
        time_unit=needs.time_unit,
        rates={name: recording.stated[name]["arrival_rate"] for name in jobs},
        columns={key: _shown(complete.get(key)) for key in COLUMN_KEYS if complete.get(key)},
        notes=list(dict.fromkeys(notes)),
        warnings=list(dict.fromkeys(warnings)),
    )
    return ReadLog(log, reading, waits, first / 3600 % 24 if rows.dated else None)


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

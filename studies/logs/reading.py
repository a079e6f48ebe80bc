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
from queuewright.models.inputs.limits import MAX_CLASSES, MAX_LOG_JOBS, MAX_NAME_LENGTH
from queuewright.models.traffic.recordings import Log
from queuewright.optimize.execution.executor import Progress
from queuewright.optimize.records import Reading
from queuewright.studies.logs.clocks import Calendar
from queuewright.studies.logs.completion import COLUMN_KEYS, Completion, Needs, Plan, columns_of
from queuewright.studies.logs.formats.files import open_content
from queuewright.studies.logs.formats.lines import OTHER_LINE
from queuewright.studies.logs.formats.sheets import Sheet, Text
from queuewright.studies.logs.jobs import Waits, to_jobs
from queuewright.studies.logs.layouts.jobs_only import LaidOutSheet
from queuewright.studies.logs.layouts.known import LAYOUTS, PLAIN_TABLE
from queuewright.studies.logs.layouts.recognition import Recogniser
from queuewright.studies.logs.rows import BY_ROW, FILTERED, LEFT_AT_ONCE, NO_SERVICE, RowReader, Rows
from queuewright.studies.logs.settings import LogSettings, is_frame
from queuewright.studies.logs.spellings import label_key, name_key, seconds_in

ONLY_CLASS = "jobs"
# Causes for leaving a row out that are no fault of the file.
_INTENDED = {*FILTERED, *(rule.cause for layout in LAYOUTS for rule in layout.no_jobs)}


@dataclass(frozen=True)
class ReadLog:
    """A log that has been read.

    Attributes
    ----------
    waits : what the log says about patience, if anything.
    hour : the time of day of the first arrival, in hours; None if it is not known.
    interval : the seconds whose jobs a row counts; 0 if each row is one job.
    plan : how the first file was read.
    """

    log: Log
    reading: Reading
    waits: Waits | None
    hour: float | None
    interval: float
    plan: Plan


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


def _sheet(content: Sheet | Text, settings: LogSettings, needs: Needs, warnings: list[str]) -> Sheet:
    """The file in its layout if it has one, or else as a plain table.

    A study that names all its columns and no `format` keeps the meaning that it has for a plain table.
    """
    recogniser = Recogniser(content, settings, wanted_names(settings))
    laid_out = recogniser.laid_out()
    sheet = laid_out or recogniser.plain
    names_all = (settings.time or settings.gaps) and (
        settings.service or settings.start or settings.size or not needs.sizes
    )
    if laid_out and names_all and not settings.format and needs.from_study:
        if _has_columns(recogniser.plain, settings):
            sheet = recogniser.plain
            warnings += _what_layout_would_change(laid_out, settings)
    if not sheet.sample or not (sheet.sample[0] or laid_out and laid_out.no_jobs_in_sample):
        raise InputError(f"{sheet.title} has no rows of data. Export it again.", "file")
    return sheet


def _has_columns(sheet: Sheet, settings: LogSettings) -> bool:
    try:
        for key in (*COLUMN_KEYS, "keep"):
            columns_of(settings.get(key), sheet.names)
    except InputError:
        return False
    return True


def _what_layout_would_change(sheet: LaidOutSheet, settings: LogSettings) -> list[str]:
    changes = []
    for key in ("time", "service", "waited"):
        column = sheet.position(str(settings.get(key)))
        if column is not None and sheet.units.get(column, "s") != "s" and not settings.unit_of(key):
            changes.append(f"{shown(sheet.names[column])} is in {sheet.units[column]}")
    if sheet.no_jobs_in_sample and not settings.keep:
        changes.append(f"some rows are no jobs ({next(iter(sheet.no_jobs_in_sample))})")
    if not changes:
        return []
    return [
        f"{sheet.title} was read as a plain table, but looks like {sheet.layout.about}, in which "
        f'{" and ".join(changes)}. Set log.format to "{sheet.layout.name}", or to "{PLAIN_TABLE}" '
        "if it is not."
    ]


def _check_enough(rows: Rows, title: str, plan: Plan) -> None:
    """Refuse a file that has no usable row, or more faulty rows than usable ones."""
    excused = {*_INTENDED, LEFT_AT_ONCE}
    if plan.layout:  # the columns are then beyond doubt, and a server rounds its quickest requests to 0
        excused |= {NO_SERVICE, OTHER_LINE}
    faults = Counter({cause: count for cause, count in rows.dropped.items() if cause not in excused})
    if faults.total() > rows.counted_rows:
        cause = faults.most_common(1)[0][0]
        key = next((key for key in COLUMN_KEYS if cause.startswith(key)), "file")
        advice = {
            "time": "Name another column, or set log.time_format.",
            "file": "Check log.separator, or name the tool's layout with log.format.",
            "service": 'Name another column, or "" for none, or leave those rows out with log.keep.',
        }
        raise InputError(
            f"most rows of {title} cannot be used: {_listed(faults)}. "
            + advice.get(key, "Name another column, or leave those rows out with log.keep."),
            key,
        )
    if not rows.counted_rows:
        why = f": {_listed(rows.dropped)}" if rows.dropped else ""
        advice_on_file = plan.layout.advice if plan.layout and not plan.settings.keep else ""
        raise InputError(
            f"no row of {title} is left{why}. Check the file and the filters. {advice_on_file}".strip(),
            "file",
        )


def _listed(dropped: Counter[str]) -> str:
    return "; ".join(f"{count:,} ({cause})" for cause, count in dropped.most_common())


def _natural(name: str) -> list[Any]:
    """A key that sorts names alphabetically, but tier2 before tier10."""
    return [
        part.zfill(30) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", label_key(name)))
    ]


def _merged(parts: Sequence[Rows], listed: Sequence[str]) -> Rows:
    """One set of rows. Its classes are those that occur, in alphabetical order and spelled as `listed`."""
    if len({(each.dated, each.size is None, each.in_bytes, each.count is None) for each in parts}) > 1:
        raise InputError("holds files whose times or columns differ in kind. Give them all the same.", "file")
    spelled = {label_key(name): name for name in listed}
    occurring = []
    for each in parts:
        counts = np.bincount(each.label if each.counted is None else each.label[each.counted])
        occurring += [name for name, count in zip(each.names, counts, strict=False) if count]
    names = sorted({spelled.setdefault(label_key(name), name) for name in occurring}, key=_natural)
    if too_long := [name for name in names if len(name) > MAX_NAME_LENGTH]:
        raise InputError(
            f"has the value {shown(too_long[0])}, which is past the limit of {MAX_NAME_LENGTH} characters. "
            "Shorten it, or name another column.",
            "class",
        )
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
        **{key: joined(key) for key in BY_ROW if key != "label"},
    )


def read_log(settings: LogSettings, folder: Path, needs: Needs, progress: Progress | None = None) -> ReadLog:
    """Paths are relative to `folder`. The keys of errors are those of `[log]`."""
    calendar, parts, titles, plans = Calendar(settings), [], [], []
    notes, warnings = calendar.notes, calendar.warnings

    def advance(share: float) -> None:
        if progress and share < 1:
            progress("Reading the log", round(100 * share), 100)

    for name, source in sources(settings, folder).items():
        with open_content(source, settings, notes, warnings, advance) as content:
            sheet = _sheet(content, settings, needs, warnings)
            plan = Completion(sheet, settings, needs).plan()
            notes += plan.notes
            parts.append(RowReader(sheet, plan, calendar).read())
        _check_enough(parts[-1], sheet.title, plan)
        if not plan.settings.get("class"):
            parts[-1].names = [name or (needs.names or [ONLY_CLASS])[0]]
        if needs.drafting:  # the study that is written has one set of keys for all its files
            settings = plan.settings
        plans.append(plan)
        titles.append(sheet.title)
        notes += sheet.notes
        warnings += plan.warnings
        if sum(each.counted_rows for each in parts) > MAX_LOG_JOBS:
            raise InputError(
                f"is past the limit of {MAX_LOG_JOBS:,} rows in all. Take a shorter period.", "file"
            )
    rows = _merged(parts, needs.names)
    parts.clear()
    if not rows.dated:
        calendar.origin = None
    total, dropped = rows.total, rows.dropped
    if faults := Counter({cause: count for cause, count in dropped.items() if cause not in _INTENDED}):
        warnings.insert(0, f"{faults.total():,} of the log's {total:,} rows were dropped: {_listed(faults)}.")
    warnings += _idle_skips(calendar) + _wide_jobs(rows)
    units, mean_service = rows.units, _mean_service(rows)
    rows.processors = None
    recording, waits, first, last, digest, interval = to_jobs(
        rows, calendar, needs.time_unit, needs.service, needs.cycle_days
    )
    if needs.cycle_days:
        log = Log.of(recording, recording.digest_with_clock())
    else:
        # With shifts, the jobs that are replayed but not counted decide a design's values too.
        log = Log.of(recording, None if recording.shifts else digest)
    counts = np.bincount(recording.label).tolist()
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
        columns={key: _shown(plan.settings.get(key)) for key in COLUMN_KEYS if plan.settings.get(key)},
        layout=plan.layout.name if plan.layout else None,
        units=units or None,
        mean_service=None if mean_service is None else mean_service / seconds_in(needs.time_unit),
        notes=list(dict.fromkeys(notes)),
        warnings=list(dict.fromkeys(warnings)),
    )
    return ReadLog(log, reading, waits, first / 3600 % 24 if rows.dated else None, interval, plans[0])


def _idle_skips(calendar: Calendar) -> list[str]:
    dates = calendar.settings.skip or []
    days = calendar.skipped_days().tolist() if dates else []
    idle = [date for date, day in zip(dates, days, strict=True) if day not in calendar.days_seen]
    return [f"The log has no row on {', '.join(idle)}, which log.skip names."] if idle else []


def _mean_service(rows: Rows) -> float | None:
    """In seconds, over the counted jobs whose service time is in the log."""
    if rows.size is None or rows.in_bytes:
        return None
    jobs = np.where(np.isnan(rows.size), 0.0, 1.0 if rows.count is None else rows.count)
    if rows.counted is not None:
        jobs[~rows.counted] = 0.0
    return float(jobs @ np.nan_to_num(rows.size) / jobs.sum()) if jobs.any() else None


def _wide_jobs(rows: Rows) -> list[str]:
    """A warning if jobs take several processors at once, which no model here allows for."""
    if rows.processors is None or rows.size is None or rows.in_bytes or not np.any(rows.processors > 1):
        return []
    processors, span = np.fmax(rows.processors, 1.0), np.ptp(rows.time)
    demand = f", and keep {np.nansum(processors * rows.size) / span:,.1f} busy on average" if span else ""
    return [
        f"Each job is given one server, but these jobs take up to {processors.max():,.0f} processors "
        f"each{demand}. So a count of servers is one of jobs that run at once, and not of processors."
    ]


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

"""What `fit` understood of a log, and the figures in it that can hardly be right."""

from __future__ import annotations

import http
import math

import numpy as np

from queuewright.models.errors import counted
from queuewright.models.inputs.units import with_prefix
from queuewright.studies.fitting.links import offered_bit_rate
from queuewright.studies.logs.reading import ReadLog
from queuewright.studies.logs.spellings import DAY
from queuewright.studies.reporting.log_wording import handy_unit, what_was_read
from queuewright.studies.reporting.phrases import figure, percent

# Few queues keep more servers busy than this, and few people size one that keeps fewer busy than that.
MOST_BUSY, LEAST_BUSY = 5000, 1e-4
LONGEST_MEAN_SERVICE = 30 * DAY
# More jobs a second than the fastest link carries packets.
HIGHEST_RATE = 1e9
# Fewer jobs than this show no pattern.
FEWEST_JOBS = 10


def _length(seconds: float) -> str:
    unit, size = ("s", 1.0) if 0.1 <= seconds < 10_000 else handy_unit(seconds, "s")
    return figure(seconds / size, 4, unit)


def understood(read: ReadLog, link_rate: float | None = None) -> list[str]:
    """The layout, the columns and their units, the jobs and their span, and the mean service time."""
    reading, layout = read.reading, read.plan.layout
    units = reading.units or {}
    columns = [
        f"{key} = {column}" + (f" (in {units[key]})" if key in units else "")
        for key, column in reading.columns.items()
    ]
    lines = [
        f"Layout: {f'{layout.name}, {layout.about}' if layout else 'a plain table'}.",
        f"Columns: {'; '.join(columns)}.",
        what_was_read(reading)[0],
    ]
    if link_rate:
        load = offered_bit_rate(read) / link_rate
        service = load / sum(reading.rates.values())
        return [
            *lines,
            f"The mean packet has {figure(service * link_rate / 8, 4)} B. "
            f"At {with_prefix(link_rate, 'bit/s')} the mean service time is {_length(service)}, and the "
            f"link's load is {percent(load)}.",
        ]
    if reading.mean_service is None:
        return [*lines, "The log has no service times."]
    busy = figure(reading.mean_service * sum(reading.rates.values()), 3)
    return [
        *lines,
        f"The mean service time is {_length(reading.mean_service)}, which keeps {busy} servers busy.",
    ]


def absurdities(read: ReadLog, link_rate: float | None = None) -> list[str]:
    """Warnings on figures that point to a wrong column or unit. The log must be in seconds."""
    reading, recording = read.reading, read.log.recording
    rate, warnings = sum(reading.rates.values()), []
    if len(recording) < FEWEST_JOBS:
        return [f"The log has only {counted(len(recording), 'job')}, which is too few to design for."]
    if not reading.span or rate > HIGHEST_RATE:
        warnings.append(f"All jobs arrive within {_length(reading.span)}. Check log.time and log.unit.")
    longest_gap = float(np.diff(recording.arrival).max())
    if longest_gap > max(0.9 * reading.span, 30 * DAY):
        warnings.append(
            f"One gap of {_length(longest_gap)} makes up nearly all of the log's span. Check its first "
            "and last dates, and log.time_format."
        )
    if read.interval >= DAY:
        warnings.append(
            "Each row counts a day or more, whose jobs were spread evenly over day and night. The busy hours "
            "need more servers than that gives, so use counts by the hour or finer if you can."
        )
    if link_rate and not LEAST_BUSY < offered_bit_rate(read) / link_rate < 1:
        warnings.append(
            f"The packets bring {with_prefix(offered_bit_rate(read), 'bit/s', 3)} to a link of "
            f"{with_prefix(link_rate, 'bit/s')}. Check link_rate, which is in bit/s if it has no unit."
        )
    if reading.mean_service is not None and recording.size is not None:
        # Jobs may well outlast a short log. That is a sign only where a unit may have been mistaken.
        is_bare = "service" in (reading.units or {}) and not reading.layout
        fault = _absurd_service(
            reading.mean_service, recording.size, reading.span if is_bare else math.inf, rate
        )
        warnings += [f"{fault} Check log.service and log.unit."] if fault else []
    return warnings


def _absurd_service(mean: float, times: np.ndarray, span: float, rate: float) -> str:
    if np.isin(times, list(http.HTTPStatus)).all() and np.mean(times == 200) > 0.3:
        return "Every service time is an HTTP status, such as 200."
    if mean > LONGEST_MEAN_SERVICE:
        return f"The mean service time is {_length(mean)}, which is absurdly long."
    if mean > span > 0:
        return f"The mean service time of {_length(mean)} is longer than the whole log, {_length(span)}."
    if span and not LEAST_BUSY < mean * rate < MOST_BUSY:
        return f"The jobs would keep {figure(mean * rate, 3)} servers busy, which is hardly right."
    if times.max() > 0.9 * times.sum():
        return f"One job of {_length(float(times.max()))} brings nearly all the work."
    if np.all(np.diff(times) > 0) and times[-1] > 2 * times[0]:
        return "Each service time is longer than the one before, as a clock or a row's number would be."
    return ""

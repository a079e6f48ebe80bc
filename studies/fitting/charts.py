"""What the report on a log draws."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from queuewright.models.base import Model
from queuewright.models.charts import Chart, Curves
from queuewright.models.numerics.arrays import Array
from queuewright.models.traffic.bursts import FEWEST_WINDOWS, dispersion
from queuewright.models.traffic.laws import FEWEST_GIVING_UP, fit_patience, kaplan_meier
from queuewright.models.traffic.recordings import Recording
from queuewright.models.traffic.traces import Streams, draw_trace
from queuewright.studies.logs.reading import ReadLog
from queuewright.studies.reporting.log_wording import handy_unit

# Points along a curve, and the classes that get one: the largest, as more could not be told apart.
POINTS, MOST_CLASSES = 200, 4
# Jobs drawn from the fitted model to show its burstiness.
DRAWN = 1_000_000
Line = tuple[list[float], list[float]]


def log_charts(read: ReadLog, fitted: Model) -> Iterator[Chart]:
    recording = read.log.recording
    left_out = ""
    if len(recording.names) > MOST_CLASSES:
        left_out = f" Of the {len(recording.names)} classes, only the {MOST_CLASSES} largest get a curve."
    largest = np.argsort(-np.bincount(recording.label), kind="stable")[:MOST_CLASSES].tolist()
    shown = {recording.names[k]: recording.label == k for k in largest}
    laws: dict[str, Any] = {each.name: each for each in fitted.classes}
    if recording.open_time and len(recording) >= 2 * FEWEST_WINDOWS:
        yield _rate(recording, shown, left_out.strip())
        if read.hour is not None:
            yield _by_hour(recording, read.hour)
        yield _burstiness(recording, fitted)
    if recording.size is not None and recording.in_bytes:
        yield _packet_sizes({name: recording.size[own] for name, own in shown.items()}, left_out.strip())
    elif recording.size is not None:
        lines: dict[str, Line] = {}
        for name, own in shown.items():
            shares = np.geomspace(1, min(0.5, 2 / own.sum()), POINTS)
            lines |= _beside_law(
                name, np.quantile(recording.size[own], 1 - shares), shares, laws[name].service
            )
        yield Curves(
            name="service",
            title="Service times",
            x_label="time t",
            y_label="share of jobs longer than t",
            time_axes="x",
            log_y=True,
            lines=lines,
            paired=True,
            caption="Each fitted law has the mean and the variance of its class, and is chosen by its tail."
            + left_out,
        )
    if read.waits and read.waits.gave_up.any():
        lines, (waited, gave_up) = {}, read.waits
        enough = {name: own for name, own in shown.items() if gave_up[own].sum() >= FEWEST_GIVING_UP}
        for name, own in (enough or {"all classes": waited >= 0}).items():
            times, shares = kaplan_meier(waited[own], gave_up[own])
            kept = np.unique(np.linspace(0, 0.99 * (len(times) - 1), POINTS).round().astype(int))
            law = laws[name].patience if enough else fit_patience(waited, gave_up)
            lines |= _beside_law(name, np.r_[0, times[kept]], np.r_[1, shares[kept]], law)
        yield Curves(
            name="patience",
            title="Patience",
            x_label="time t in the queue",
            y_label="share still willing to wait",
            time_axes="x",
            lines=lines,
            paired=True,
            caption="By Kaplan-Meier, which counts a served job's wait as a lower bound on its patience."
            + left_out,
        )


def _beside_law(name: str, times: Array, shares: Array, law: Any) -> dict[str, Line]:
    """A class's observed survival curve, and that of its fitted law."""
    fitted = np.maximum(law.survival(times), shares.min() / 10)
    return {name: (times.tolist(), shares.tolist()), f"{name}: {law.dist}": (times.tolist(), fitted.tolist())}


def _packet_sizes(sizes: dict[str, Array], caption: str) -> Chart:
    shares = np.linspace(0, 1, POINTS)
    return Curves(
        name="sizes",
        title="Packet sizes",
        x_label="size s [B]",
        y_label="share of packets up to s",
        lines={
            name: (np.quantile(each, shares, method="higher").tolist(), shares.tolist())
            for name, each in sizes.items()
        },
        caption=caption,
    )


def _rate(recording: Recording, shown: dict[str, Array], caption: str) -> Chart:
    span, bins = float(recording.arrival[-1]), min(2 * POINTS, len(recording) // 10)
    unit, size = handy_unit(span, "s")
    middles = ((np.arange(bins) + 0.5) * span / bins / size).tolist()
    groups: dict[str, Any] = {"all classes": slice(None)} | shown if len(recording.names) > 1 else shown
    counts = {name: np.histogram(recording.arrival[own], bins, (0, span))[0] for name, own in groups.items()}
    return Curves(
        name="rate",
        title="Arrival rate over time",
        x_label=f"time from the first arrival [{unit}]",
        y_label="jobs a second",
        caption=caption,
        lines={name: (middles, (each * bins / span).tolist()) for name, each in counts.items()},
    )


def _by_hour(recording: Recording, first: float) -> Chart:
    """Arrival rates by hour of day. `first` is the hour of the first arrival.

    Days with no jobs do not count, and nor do the parts of an hour before and after the log.
    """
    hours = first + recording.arrival / 3600
    slots = hours.astype(np.int64)
    edges = np.arange(24 * (slots[-1] // 24 + 1))
    covered = np.clip(np.minimum(edges + 1, hours[-1]) - np.maximum(edges, first), 0, 1).reshape(-1, 24)
    counts = np.bincount(slots, minlength=len(edges)).reshape(-1, 24)
    covered[counts.sum(1) == 0] = 0
    seen = np.flatnonzero(covered.sum(0) > 0)
    mean = counts.sum(0)[seen] / covered.sum(0)[seen]
    most = np.maximum((counts / np.maximum(covered, 0.25)).max(0)[seen], mean)
    steps = np.repeat(seen, 2) + np.tile([0, 1], len(seen))
    lines = {"mean": mean} | ({"busiest day for that hour": most} if np.any(most > mean) else {})
    return Curves(
        name="hours",
        title="Arrivals by hour of day",
        x_label="hour",
        y_label="jobs an hour",
        lines={name: (steps.tolist(), np.repeat(each, 2).tolist()) for name, each in lines.items()},
        from_zero=True,
    )


def _burstiness(recording: Recording, fitted: Model) -> Chart:
    gap = recording.open_time / len(recording)
    windows = np.geomspace(gap / 10, recording.open_time / (FEWEST_WINDOWS + 1), 30)
    drawn = draw_trace(fitted.traffic(), Streams(recording.seed, 0), DRAWN).arrival
    ratios = {"log": dispersion(recording.open_clock, windows), "fitted model": dispersion(drawn, windows)}
    return Curves(
        name="burstiness",
        title="Burstiness over time scales",
        x_label="window",
        y_label="variance of the count over its mean",
        time_axes="x",
        log_x=True,
        log_y=True,
        lines={
            name: (windows[each > 0].tolist(), each[each > 0].tolist())
            for name, each in (ratios | {"Poisson": np.ones(len(windows))}).items()
        },
        caption="Above 1, arrivals bunch on that time scale, and Poisson formulas understate the waits.",
    )

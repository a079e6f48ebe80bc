"""When in a log the jobs of some designs wait or are lost."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from queuewright.models.base import Model
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.tallies import BLOCKED, SERVED
from queuewright.optimize.result import Timeline

# Stretches that a figure's width shows, and the jobs that each should hold for its mean to say something.
STRETCHES, JOBS_EACH = 160, 20


def timeline(models: Mapping[str, Model]) -> Timeline | None:
    """`models` are by label, and share one log."""
    if not models:
        return None
    recording = next(iter(models.values())).log.recording
    if (count := min(STRETCHES, len(recording) // JOBS_EACH)) < 2 or not recording.open_time:
        return None
    width = recording.open_time / count
    stretch = np.clip((recording.open_clock / width).astype(np.int64), 0, count - 1)

    def means(values: Array, counted: Array) -> list[float | None]:
        sums, jobs = (np.bincount(stretch, each, count).tolist() for each in (values * counted, counted))
        return [total / number if number else None for total, number in zip(sums, jobs, strict=True)]

    waits, losses = {}, {}
    for label, model in models.items():
        run = model.present().start_replay()
        model.present().replay(run)
        assert run.served is not None
        arrival, _, size, _, end, outcome = run.served
        waits[label] = means(np.maximum(end - arrival - size, 0.0), outcome != BLOCKED)
        losses[label] = means(outcome != SERVED, np.ones(len(end)))
    middles = (np.arange(count) + 0.5) * width
    next_job = np.minimum(np.searchsorted(recording.open_clock, middles), len(recording) - 1)
    closed_so_far = (recording.arrival - recording.open_clock)[next_job]
    return Timeline(
        times=middles.tolist(),
        elapsed=(middles + closed_so_far).tolist(),
        rates=(np.bincount(stretch, minlength=count) / width).tolist(),
        waits=waits,
        losses=losses,
    )

"""What a log offers in each interval of a roster."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from queuewright.models.rosters.timetable import timetable


class Demand(NamedTuple):
    """One interval's mean arrival `rate`, its `load` in erlangs, and by class the `shares` of its jobs."""

    rate: float
    load: float
    shares: dict[str, float]


def demands(model: Any) -> list[Demand]:
    """For each open interval of the model's roster."""
    model = model.present()
    run = model.start_replay()
    trace, table = run.trace(model.services()), timetable(run.recording, model.roster)
    open_times, found = table.open_times, []
    for k in model.roster.open:
        rows, time = table.jobs(k), float(open_times[k]) or np.inf
        shares = np.bincount(trace.rank[rows], minlength=len(model.names)) / max(1, len(rows))
        by_class = {name: share for name, share in zip(model.names, shares.tolist(), strict=True) if share}
        found.append(Demand(len(rows) / time, float(trace.size[rows].sum()) / time, by_class))
    return found

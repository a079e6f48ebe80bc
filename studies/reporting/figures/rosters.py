"""A roster's load and servers against the clock."""

from __future__ import annotations

from typing import Any

import numpy as np

from queuewright.models.rosters.roster import Roster
from queuewright.models.traffic.wall_clock import MINUTES_IN_DAY
from queuewright.optimize.result import ERLANG_C, Result
from queuewright.studies.reporting.figures.drawing import (
    COLOURS,
    MUTED,
    Illustration,
    Spot,
    label,
    legend,
    new_figure,
)
from queuewright.studies.reporting.rosters import erlang_c_counts

# The minutes between two ticks are the first of these that gives no more than so many.
TICK_STEPS, MOST_TICKS = (15, 30, 60, 120, 180, 360, 720, MINUTES_IN_DAY), 9


def roster_figure(result: Result) -> Illustration | None:
    design, intervals = result.best or result.nearest, result.intervals
    if not design or not intervals:
        return None
    model: Any = design.model
    roster: Roster = model.roster
    # The axis leaves out the closed time at either end.
    first, last = roster.open[0], roster.open[-1]
    edges = np.array([*roster.starts[first : last + 1], roster.ends[last]])
    places = np.array(roster.open) - first

    def heights(values: list[Any]) -> Any:
        spread = np.zeros(len(edges) - 1)
        spread[places] = values
        return spread

    figure, [[axes]] = new_figure()
    load = axes.stairs(heights([each.load for each in intervals]), edges, fill=True, color=MUTED, alpha=0.35)
    servers = axes.stairs(heights([each.servers for each in intervals]), edges, color=COLOURS[0], lw=2)
    entries = [(servers, "servers"), (load, "load")]
    if by_formula := erlang_c_counts(result):
        entries.append((axes.stairs(heights(by_formula), edges, color=COLOURS[1], ls="--"), ERLANG_C))
    if intervals[0].scheduled is not None:
        scheduled = heights([each.scheduled for each in intervals])
        entries.append((axes.stairs(scheduled, edges, color=COLOURS[0], ls=":"), "scheduled"))
    label(axes, "Load and servers", f"Time of {roster.period}", "Servers, and load in erlangs")
    legend(figure, entries)
    spots = [
        Spot(
            axes,
            [((edges[k] + edges[k + 1]) / 2, each.servers)],
            f"{each.start} to {each.end}\n{each.servers:,} servers for {each.load:,.1f} erlangs",
        )
        for k, each in zip(places, intervals, strict=True)
    ]
    step = next(each for each in TICK_STEPS if np.ptp(edges) <= each * MOST_TICKS)
    ticks = range(-(-edges[0] // step) * step, edges[-1] + 1, step)
    axes.set_xticks(ticks, [roster.label(tick).replace(" ", "\n") for tick in ticks])
    axes.set_xlim(edges[0], edges[-1])
    return Illustration("roster", figure, "The load is the mean over the log's days, with no growth.", spots)

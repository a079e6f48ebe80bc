"""The simulator. Unstable classes are left out, since no class notices those below it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from queuewright.models.metrics import Metrics
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.replication import Plan, Replication, Tally, Trace, tally_jobs
from queuewright.models.switchover.means.evaluation import evaluation
from queuewright.models.switchover.means.moments import LevelMoments
from queuewright.models.switchover.means.prefixes import listed_levels
from queuewright.models.switchover.simulation_kernels import serve
from queuewright.models.traffic.distributions import Pareto

if TYPE_CHECKING:
    from queuewright.models.switchover.model import SwitchoverModel


class SamplePath(NamedTuple):
    """What happened in one replication. `serve` describes the fields."""

    trace: Trace
    start: Array
    end: Array
    spent: Array
    periods: Array


def plan(model: SwitchoverModel) -> Plan:
    """The level tables say what is stable and finite, and give the traffic, which cannot be observed."""
    levels = listed_levels(model)
    solved, count = evaluation(model, "exact", levels), int(levels.stable.sum())
    endless = {name: None for name, delay in zip(model.names, levels.delay, strict=True) if delay == np.inf}
    quick = {name: 0.0 for name, wait in zip(model.names, levels.wait, strict=True) if wait < 0}
    known: Metrics = {
        "traffic": solved.metrics["traffic"],
        "delay": dict(endless),
        "wait": {**endless, **quick},
        "number": dict(endless),
        "loss": solved.metrics["loss"],
        "switching": {each.name: 0.0 for each in model.classes[:count] if not each.switch.first_moment},
    }
    if endless:
        known["busy_period_second_moment"] = None
    if solved.unstable:
        known |= {"idle": 0.0, "utilization": 1.0, "busy_period": None}
    warnings = solved.warnings
    if any(
        isinstance(law, Pareto) and law.alpha <= 4
        for each in model.classes[:count]
        for law in (each.service, each.switch)
    ):
        warnings += ("With a Pareto alpha of 4 or less, estimates settle slowly and intervals run narrow.",)
    return Plan(_relaxation(levels, count - 1) if count else 0.0, solved.unstable, warnings, known)


def _relaxation(levels: LevelMoments, rank: int) -> float:
    """The arrivals during the busy period that is in progress at a random busy moment."""
    if levels.second[rank] < math.inf:
        return float(levels.rate[rank] * levels.second[rank] / levels.busy[rank])
    return float(10 * (1 + levels.busy[rank]) / levels.slack[rank])


def path(model: SwitchoverModel, run: Replication, levels: LevelMoments, count: int) -> SamplePath:
    """Simulate the first `count` classes, which are stable."""
    classes, repeat = model.classes[:count], model.interrupted == "repeat"
    rates = {each.name: each.arrival_rate for each in classes}
    trace = run.poisson_trace(rates, {each.name: each.service for each in classes})
    jobs = np.bincount(trace.rank, minlength=count)
    above = np.cumsum(jobs) - jobs
    # The expected interruptions only size the pools; one that runs out is drawn again, larger.
    interruptions = 1.2 * above * levels.serving[:count] + 100
    sizes = np.ravel([jobs + interruptions, repeat * interruptions], order="F").astype(np.int64)
    sources = [
        (law, purpose, each.name)
        for each in classes
        for law, purpose in ((each.switch, "switches"), (each.service, "repeats"))
    ]
    while True:
        pools = [
            law.sample(run.stream(purpose, name), int(size)) if size else np.empty(0)
            for (law, purpose, name), size in zip(sources, sizes, strict=True)
        ]
        edges, window = np.concatenate([[0], np.cumsum(sizes)]), np.array(run.window(trace))
        short, *result = serve(
            trace.arrival, trace.rank, trace.size, repeat, np.concatenate(pools), edges, window
        )
        if short < 0:
            return SamplePath(trace, *result)
        sizes[short] *= 4


def replicate(model: SwitchoverModel, run: Replication) -> Tally:
    levels = listed_levels(model)
    count = int(levels.stable.sum())
    trace, start, end, spent, periods = path(model, run, levels, count)
    opened, closed = run.window(trace)
    tally = tally_jobs(run, trace, count, start, end)
    if model.interrupted == "repeat":
        # A job can leave sooner than its first draw, so the waits are summed before they are cut at 0.
        part = run.measured
        waits = np.bincount(trace.rank[part], (end - trace.arrival - trace.size)[part], count)
        tally.add("wait", np.maximum(waits, 0.0), tally.ratios["wait"][1])
    busy = min(spent.sum(), closed - opened)
    tally.add("idle", closed - opened - busy, closed - opened)
    tally.add("utilization", busy, closed - opened)
    tally.add("switching", spent[0::2], closed - opened)
    tally.add("serving", spent[1::2], closed - opened)
    tally.add("busy_period", periods.sum(), len(periods))
    tally.add("busy_period_second_moment", np.square(periods).sum(), len(periods))
    return tally

"""Simulation of a switchover queue. Unstable classes are left out, since no class notices those below it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from queuewright.models.metrics import Metrics
from queuewright.models.numerics.arrays import Array
from queuewright.models.simulation.heavy_tails import TimeSource, heavy_tail_of
from queuewright.models.simulation.lengths import Pauses
from queuewright.models.simulation.replay import Replay
from queuewright.models.simulation.replication import Plan, Replication
from queuewright.models.simulation.saturation import TOO_CLOSE
from queuewright.models.simulation.tallies import ServedTrace, Tally
from queuewright.models.switchover.means.evaluation import evaluation, infinite_means, infinite_remarks
from queuewright.models.switchover.means.prefixes import listed_levels
from queuewright.models.switchover.paths import SamplePath, sample_path
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.switchover.saturation import stable_classes
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.offered import Traffic
from queuewright.models.traffic.traces import Trace


class SwitchoverSimulator:
    """`queue` gives the laws and the mean rates, and `traffic` the arrivals."""

    def __init__(self, queue: SwitchoverQueue, traffic: Traffic) -> None:
        plan, self._serving = _poisson_plan(queue) if traffic.is_poisson else _phased_plan(queue, traffic)
        count = len(self._serving)
        self._queue, self._traffic = queue.top(count), traffic.top(count) if count else traffic
        endless = dict.fromkeys(infinite_means(self._queue))
        known: Metrics = {metric: dict(endless) for metric in ("delay", "number", "waiting")}
        known |= plan.unobservable
        known["wait"] = endless | (known.get("wait") or {})  # type: ignore[operator]
        if endless or plan.unstable:
            known["busy_period_second_moment"] = None
        if plan.unstable:
            known |= {"idle": 0.0, "utilization": 1.0, "busy_period": None}
        switches = [TimeSource("switch times", c.name, c.arrival_rate, c.switch) for c in self._queue.classes]
        instant = tuple(each.name for each in queue.classes if not each.switch.first_moment)
        impossible = {"loss": queue.names, "switching": instant}
        self.plan = replace(
            plan,
            shares=self._traffic.shares,
            unobservable=known,
            impossible=impossible,
            heavy_tail=heavy_tail_of(self._traffic, more=switches),
        )

    def path(self, run: Replication) -> tuple[Trace, SamplePath]:
        trace = run.draw(self._traffic)
        return trace, sample_path(self._queue, trace, run.streams, run.timing(trace), self._serving)

    def replicate(self, run: Replication) -> Tally:
        return _tally_path(self._queue, run, *self.path(run))


class _LoggedSizes(Distribution):
    """What a repeated job's new time is drawn from: the sizes of its class in the log."""

    dist: str = "logged"
    sizes: Any

    def sample(self, generator: np.random.Generator, size: int) -> Array:
        return generator.choice(self.sizes, size) if len(self.sizes) else np.ones(size)


def replay(queue: SwitchoverQueue, run: Replay) -> Tally:
    trace, repeats = run.trace([each.service for each in queue.classes]), queue.interrupted == "repeat"
    run.drawn |= any(each.switch.is_random for each in queue.classes)
    run.drawn |= repeats and any(each.service.is_random for each in queue.classes[1:])
    if repeats and run.recording.size is not None:
        laws = [_LoggedSizes(sizes=trace.size[trace.rank == k]) for k in range(len(queue.classes))]
        pairs = zip(queue.classes, laws, strict=True)
        queue = replace(queue, classes=tuple(replace(each, service=law) for each, law in pairs))
    shares = np.full(len(queue.classes), 1 / len(queue.classes))
    tally = _tally_path(queue, run, trace, sample_path(queue, trace, run.streams, run.timing(trace), shares))
    tally.add("traffic", 0 * shares, 0)  # a coefficient of Poisson arrivals, which a log does not have
    return tally


def _tally_path(queue: SwitchoverQueue, run: Replication | Replay, trace: Trace, path: SamplePath) -> Tally:
    start, end, spent, periods, pauses = path
    count = len(queue.classes)
    tally = run.tally(ServedTrace.without_loss(trace, start, end), count, Pauses(*pauses.T))
    if queue.interrupted == "repeat":
        # A job can leave sooner than its first draw, so the waits are summed before they are cut at 0.
        part = run.measured
        waits = np.bincount(trace.rank[part], (end - trace.arrival - trace.size)[part], count)
        tally.add("wait", np.maximum(waits, 0.0), tally.ratios["wait"][1])
        tally.add("waiting", np.maximum(tally.ratios["number"][0] - spent[1::2], 0.0), tally.duration)
    busy = min(spent.sum(), tally.duration)
    tally.add_use(tally.duration + tally.skipped - busy, busy, 1)
    tally.add("switching", spent[0::2], tally.duration)
    tally.add("serving", spent[1::2], tally.duration)
    tally.add("busy_period", periods.sum(), len(periods))
    tally.add("busy_period_second_moment", np.square(periods).sum(), len(periods))
    return tally


def _poisson_plan(queue: SwitchoverQueue) -> tuple[Plan, Array]:
    """The plan from the exact means, and each stable class's share of the server's time."""
    levels = listed_levels(queue)
    solved, count = evaluation(queue, "exact", levels), int(levels.stable.sum())
    quick = {name: 0.0 for name, wait in zip(queue.names, levels.wait, strict=True) if wait < 0}
    known: Metrics = {"traffic": solved.metrics["traffic"], "wait": dict(quick)}
    # The arrivals during the busy period that is in progress at a random busy moment.
    last = count - 1
    if not count:
        relaxation = 0.0
    elif levels.second[last] < math.inf:
        relaxation = levels.rate[last] * levels.second[last] / levels.busy[last]
    else:
        relaxation = 10 * (1 + levels.busy[last]) / levels.slack[last]
    plan = Plan(
        relaxation=float(relaxation), unstable=solved.unstable, warnings=solved.warnings, unobservable=known
    )
    return plan, levels.serving[:count]


def _phased_plan(queue: SwitchoverQueue, traffic: Traffic) -> tuple[Plan, Array]:
    """The plan from `saturation`, and a guess at each stable class's share that leaves out repeats."""
    count, spare, certain = stable_classes(queue, traffic)
    names, warnings = queue.names, infinite_remarks(queue.top(count))
    if count < len(names) and certain:
        warnings.append(
            f"The queue is unstable from {names[count]} down: that class arrives faster than the server can "
            "serve it between its switches and the classes above."
        )
    elif count < len(names):
        warnings.append(f"The queue counts as unstable from {names[count]} down: {TOO_CLOSE}")
    relaxation, shares = 0.0, np.empty(0)
    if count:
        stable, laws = traffic.top(count), [(c.service, c.switch) for c in queue.classes[:count]]
        shares = stable.rates * traffic.mean_sizes[:count]
        # The work is a random walk. A job brings its service and a switch, with an infinite variance capped.
        sizes = np.array([b.first_moment + c.first_moment for b, c in laws])
        seconds = np.minimum([2 * (b.second_moment + c.second_moment) for b, c in laws], 200 * sizes**2)
        variance = stable.rates @ seconds + stable.burst_variance(sizes)
        relaxation = float(stable.rates.sum() * (variance / spare**2 + stable.mixing_time))
    known: Metrics = {"traffic": dict.fromkeys(names)}
    plan = Plan(relaxation=relaxation, unstable=names[count:], warnings=tuple(warnings), unobservable=known)
    return plan, shares

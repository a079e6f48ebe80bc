"""What a report draws: where the server's time goes, and the busy-period distribution."""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.charts import Bars, Chart, Curves
from queuewright.models.errors import SolveError
from queuewright.models.simulation.settings import Simulation
from queuewright.models.switchover.durations import TimeDistribution
from queuewright.models.switchover.means.moments import LevelMoments
from queuewright.models.switchover.means.prefixes import listed_levels
from queuewright.models.switchover.queue import SwitchoverQueue

# Each class has two bars, and a figure holds about forty.
_MOST_NAMED = 20
# Enough for a smooth curve. Busy periods start from empty, so they need no warm-up.
_SIMULATION = Simulation(replications=4, length=200_000, warmup=0)


def charts(queue: SwitchoverQueue) -> list[Chart]:
    levels = listed_levels(queue)
    count = int(levels.stable.sum())
    drawn: list[Chart] = [_server_time(queue, levels, count)]
    if count:
        try:
            drawn.append(_busy_period(queue, levels, count))
        except SolveError:  # so near critical that neither inversion nor a short run gives a curve
            pass
    return drawn


def _server_time(queue: SwitchoverQueue, levels: LevelMoments, count: int) -> Bars:
    serving, switching = levels.serving[:count], levels.switching[:count]
    bars = {}
    for rank, name in enumerate(queue.names[: min(count, _MOST_NAMED)]):
        bars[f"serving {name}"] = float(serving[rank])
        if switching[rank]:
            bars[f"switching to {name}"] = float(switching[rank])
    if count > _MOST_NAMED:
        bars["the other stable classes"] = float((serving + switching)[_MOST_NAMED:].sum())
    rest = float(1 / (1 + levels.busy[count - 1])) if count else 1.0
    shares = f"{serving.sum():.1%} of its time serving and {switching.sum():.1%} switching"
    if count == len(queue.classes):
        bars["idle"], caption = rest, f"The server spends {shares}, and is idle for {rest:.1%}."
    else:
        bars["the unstable classes"] = rest
        caption = f"For the stable classes the server spends {shares}. The unstable ones take the rest."
    if queue.interrupted == "repeat":
        caption += " Serving includes attempts that are lost."
    title = "Where the server's time goes"
    return Bars(name="server-time", title=title, x_label="share of time", caption=caption, bars=bars)


def _busy_period(queue: SwitchoverQueue, levels: LevelMoments, count: int) -> Curves:
    mean = float(levels.busy[count - 1] / levels.rate[count - 1])
    biased = float(levels.second[count - 1] / levels.busy[count - 1])
    shortest = min(each.service.first_moment + each.switch.first_moment for each in queue.classes[:count])
    first = max(shortest, mean / 1000) / 10
    last = 5 * biased if biased < math.inf else 100 * mean
    distribution = TimeDistribution(queue, "busy period", count - 1, _SIMULATION, seconds=1.4)
    t = np.geomspace(first, last, 400 if distribution.has_atoms else 36)
    found = distribution.cdf(t)
    caption = f"The mean is {mean:.4g}. "
    if found.method == "simulation":
        caption += f"{found.warnings[0]} The 95% half-width is at most {found.error.max():.1g}."
    else:
        caption += f"Found by inverting the transform, to about {found.error.max():.0e}."
    if count < len(queue.classes):
        caption += f" It covers the stable classes, down to {queue.names[count - 1]}."
    return Curves(
        name="busy-period",
        title="Busy-period distribution",
        x_label="time t",
        time_axes="x",
        y_label="share of busy periods that end within t",
        caption=caption,
        lines={"busy period": (t.tolist(), found.value.tolist())},
        log_x=True,
    )

"""What a report draws for a multi-server design."""

from __future__ import annotations

import contextlib

import numpy as np

from queuewright.models.base import Model
from queuewright.models.charts import Bars, Chart, Curves
from queuewright.models.evaluation import Evaluation, lookup
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.metrics import Metrics, Tail
from queuewright.models.multiserver.exact.cases import gives_means_only, has_closed_means
from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.simulation.settings import Simulation

# Points of the service-level curve, which runs to this many mean waits of the jobs that wait.
POINTS, REACH = 40, 4
# More curves could not be told apart.
MOST_CURVES = 8


def charts(model: Model, queue: MultiserverQueue) -> list[Chart]:
    found = None
    if not (queue.lossless or model.surely_unstable()):
        found = model.evaluate(simulation=Simulation(replications=4, percentiles=()))
    drawn = [_server_use(queue, found)]
    # A chain is not built just for a figure where the formulas gave the means.
    exact_is_cheap = (
        found.method == "exact" if found else has_closed_means(queue) and not model.refusal("exact")
    )
    if exact_is_cheap and not gives_means_only(queue) and queue.room and len(queue.names) <= MOST_CURVES:
        with contextlib.suppress(TooCostly):
            drawn += _service_levels(model, (found or model.evaluate("exact")).metrics)
    return drawn


def _server_use(queue: MultiserverQueue, found: Evaluation | None) -> Chart:
    """`found` is None where the offered loads say it all: no job is lost, or the queue is unstable."""
    caption = ""
    if queue.lossless and not queue.loads.together:
        busy = (queue.loads.sums[1] * queue.loads.served_shares).tolist()
    elif found is None:
        busy = (queue.loads.sums[1] * min(1.0, queue.servers / queue.load)).tolist()
        caption = (
            "" if queue.lossless else "The queue is unstable, so the classes are shown as they are offered."
        )
    else:
        present, waiting = (
            [lookup(found.metrics, key, name) or 0.0 for name in queue.names] for key in ("number", "waiting")
        )
        busy, caption = np.subtract(present, waiting).tolist(), "" if found.exact else "By simulation."
    bars = {f"serving {name}": each for name, each in zip(queue.names, busy, strict=True)}
    bars["free"] = max(0.0, queue.servers - sum(busy))
    return Bars(
        name="server-use",
        title="What the servers do",
        x_label="mean number of servers",
        bars=bars,
        caption=caption,
    )


def _service_levels(model: Model, means: Metrics) -> list[Chart]:
    longest = max(lookup(means, "first_start", name) or 0.0 for name in model.names)
    if not longest:
        return []
    times = np.linspace(0, REACH * longest, POINTS).tolist()
    tails = tuple(Tail("started_within", time) for time in times)
    found = model.solve("exact", tails).metrics
    shares = {name: [lookup(found, tail.name, name) for tail in tails] for name in model.names}
    return [
        Curves(
            name="service-level",
            title="Service level",
            x_label="time t",
            y_label="share of accepted jobs that start within t",
            time_axes="x",
            lines={
                name: (times, [y or 0.0 for y in each]) for name, each in shares.items() if None not in each
            },
        )
    ]

"""Delay percentiles as metrics of the method exact."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from queuewright.models.evaluation import Evaluation, by_class
from queuewright.models.metrics import Tail
from queuewright.models.switchover.durations import TimeDistribution
from queuewright.models.switchover.queue import SwitchoverQueue


def with_percentiles(queue: SwitchoverQueue, means: Evaluation, tails: tuple[Tail, ...]) -> Evaluation:
    """`means` with the percentiles added. It is no longer exact if one had to be simulated."""
    names = queue.names[: len(queue.names) - len(means.unstable)]
    found = [
        TimeDistribution(queue, "delay", rank).percentile([tail.at for tail in tails])
        for rank in range(len(names))
    ]
    warnings = [
        f"Percentiles of {name}, with 95% half-widths up to {np.max(each.error / each.value):.1%}: "
        + " ".join(each.warnings)
        for name, each in zip(names, found, strict=True)
        if each.method == "simulation"
    ]
    metrics = {
        tail.name: by_class(queue.names, (each.value[index] for each in found))
        for index, tail in enumerate(tails)
    }
    return replace(
        means, exact=not warnings, metrics=means.metrics | metrics, warnings=(*means.warnings, *warnings)
    )

"""Limits that no design can meet, because a job's delay is never shorter than its own service."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from queuewright.models.base import Model
from queuewright.models.metrics import parse_tail
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.goals.expressions import Node, interval, pieces
from queuewright.optimize.problem import Problem, Reference

# Bisection on the logarithm of a time, between these multiples of the mean, gives a percentile to 12 digits.
SMALLEST_MULTIPLE, LARGEST_MULTIPLE, HALVINGS = 1e-9, 1e12, 46


def obstacles(problem: Problem, candidates: Sequence[Candidate]) -> list[str]:
    """A sentence for each limit that the service times alone break."""
    model = problem.space.base
    gives_up = any(getattr(each, "patience", None) for each in model.classes)
    if gives_up or len({str(each.services()) for each in problem.space.corner_models}) > 1:
        return []  # a job may leave before it is served, or the search can make the service quicker
    notes = []
    for k, limit in enumerate(problem.limits):
        # The sizes of the jobs that get in may differ from those of all jobs, so the designs have a say too.
        if any(each.checks[k].met for each in candidates):
            continue
        for piece in pieces(limit.excess):
            floors = {each: _service_alone(model, each) for each in piece.leaves("metric")}
            if _least(piece, floors) > 0 and any(floors.values()):
                reasons = [_in_words(model, each, floor) for each, floor in floors.items() if floor]
                notes.append(
                    f"No design can meet {limit.text}, since {' and '.join(reasons)}, even with no waiting. "
                    "Ease the limit, put it on the wait, or make the service quicker."
                )
                break
    return notes


def _least(piece: Node, floors: dict[Reference, float]) -> float:
    def read(leaf: Node) -> tuple[float, float]:
        return (floors[leaf.value] if leaf.op == "metric" else 0.0), math.inf

    return float(interval(piece, read)[0])


def _service_alone(model: Model, reference: Reference) -> float:
    """The value of a mean delay, or of a percentile of it, if no job waited. It is 0 for other metrics."""
    metric, name = reference
    tail = parse_tail(metric)
    if name is None or name in model.absent or (tail.quantity if tail else metric) != "delay":
        return 0.0
    law = model.services()[model.names.index(name)]
    if tail is None:
        return law.first_moment
    recording = model.log.recording if model.log else None
    if recording is not None and recording.size is not None:
        sizes = recording.size[recording.label == recording.names.index(name)]
        return float(np.percentile(sizes, tail.at, method="lower")) * model.time_per_size
    low, high = SMALLEST_MULTIPLE * law.first_moment, LARGEST_MULTIPLE * law.first_moment
    for _ in range(HALVINGS):
        middle = math.sqrt(low * high)
        if law.survival(middle) > 1 - tail.at / 100:
            low = middle
        else:
            high = middle
    return low


def _in_words(model: Model, reference: Reference, floor: float) -> str:
    metric, name = reference
    tail = parse_tail(metric)
    statistic = f"p{tail.at:g}" if tail else "mean"
    unit = f" {model.time_unit}" if model.time_unit else ""
    return f"the {statistic} of the service time of {name} is {floor:.4g}{unit}"

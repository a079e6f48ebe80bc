"""Warnings on what a design does to the classes and the losses that no goal speaks for."""

from __future__ import annotations

from collections.abc import Sequence

from queuewright.models.evaluation import lookup
from queuewright.models.metrics import parse_tail
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import Comparison, Design, the_one_before

# The metrics through which a goal keeps a class's jobs from being dropped.
LOSS_METRICS = ("loss", "blocked", "abandoned", "throughput", "started_within")
# A loss under one job in ten thousand hardly shortens any wait.
NOTABLE_LOSS = 1e-4
# A wait is said to have grown once it is this many times what it was, and the delay a tenth longer too.
NOTABLE_GROWTH, NOTABLE_DELAY = 1.5, 1.1


def side_effects(problem: Problem, design: Design, comparisons: Sequence[Comparison]) -> list[str]:
    notes = []
    if not problem.functions:  # a function may speak for any class and any loss
        notes += _unguarded_losses(problem, design)
        if before := the_one_before(comparisons):
            notes += _starved_classes(problem, design, before)
    if resemblance := design.model.resembles_fifo(design.metrics):
        notes.append(resemblance)
    return notes


def _unguarded_losses(problem: Problem, design: Design) -> list[str]:
    guarded = set()
    for metric, name in problem.references:
        tail = parse_tail(metric)
        if (tail.quantity if tail else metric) in LOSS_METRICS:
            guarded.add(name)
    losses = {name: lookup(design.metrics, "loss", name) or 0.0 for name in design.model.names}
    dropped = [
        f"{100 * loss:.3g}% of the {name} jobs"
        for name, loss in losses.items()
        if loss >= NOTABLE_LOSS and name not in guarded
    ]
    if not dropped:
        return []
    return [
        f"This design loses {' and '.join(dropped)}, and no goal limits that. Lost jobs shorten the waits of "
        "the rest, so a part of any gain comes from dropping them. If they matter, add a limit such as "
        "'max(loss) <= 0.1%'."
    ]


def _starved_classes(problem: Problem, design: Design, before: Comparison) -> list[str]:
    named = {name for _, name in problem.references}
    unit = f" {design.model.time_unit}" if design.model.time_unit else ""
    notes = []
    for name in design.model.names:
        if name in named:
            continue
        metric = "wait" if "wait" in design.metrics else "delay"
        if _grew(design, before.design, metric, name, NOTABLE_GROWTH) and _grew(
            design, before.design, "delay", name, NOTABLE_DELAY
        ):
            now, then = lookup(design.metrics, metric, name), lookup(before.design.metrics, metric, name)
            notes.append(
                f"No goal names the class {name}, and it pays for this design: its mean {metric} is "
                f"{now:.3g}{unit}, against {then:.3g}{unit} with {before.label}. If that matters, add a "
                "limit on it."
            )
    return notes


def _grew(design: Design, before: Design, metric: str, name: str, factor: float) -> bool:
    """Whether a class's metric has grown by the factor, even at the kinder ends of simulated intervals."""
    now, then = lookup(design.metrics, metric, name), lookup(before.metrics, metric, name)
    if now is None or then is None:
        return False
    now -= lookup(design.half_widths or {}, metric, name) or 0.0
    then += lookup(before.half_widths or {}, metric, name) or 0.0
    return now > factor * then

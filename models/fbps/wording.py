"""A model and its unbounded results, in sentences."""

from __future__ import annotations

from collections.abc import Sequence

from queuewright.models.fbps.analysis.levels import FbpsQueue
from queuewright.models.fbps.classes import FbpsClass
from queuewright.models.traffic.offered import Traffic


def describe(classes: Sequence[FbpsClass], traffic: Traffic | None) -> list[str]:
    """`traffic` is None if it is a log."""
    sentences = ["One server is shared by the jobs that have received the least service for their weight."]
    if len({each.weight for each in classes}) == 1:
        sentences.append("All classes have the same weight.")
    else:
        listed = ", ".join(f"{each.name} {each.weight:.4g}" for each in classes)
        sentences.append(f"The weights are {listed}; a larger weight favours a class.")
    if len({each.exponent for each in classes}) > 1:
        listed = ", ".join(f"{each.name} {each.exponent:.4g}" for each in classes)
        sentences.append(f"The index is (service / weight)^(1 / exponent), with the exponents {listed}.")
    if traffic is None:
        return sentences
    load = traffic.rates @ traffic.mean_sizes
    return sentences + (traffic.describe_phases() or [f"Arrivals are Poisson and the load is {load:.4g}."])


def unbounded(names: Sequence[str], queue: FbpsQueue) -> list[str]:
    """Why some metrics are None."""
    notes = []
    if unstable := queue.unstable(names):
        notes.append(
            f"The load is {queue.load:.6g}, so jobs of {', '.join(unstable)} pile up without end. "
            "Bring the load below 1."
        )
    if infinite := [name for name, ok in zip(names, queue.finite | ~queue.stable, strict=True) if not ok]:
        notes.append(
            f"The mean delay of {', '.join(infinite)} is infinite: large jobs wait behind a Pareto class "
            "with alpha below 2 and a larger exponent. Bring the exponents closer together."
        )
    return notes

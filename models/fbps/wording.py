"""A model and its unbounded results, in sentences."""

from __future__ import annotations

from collections.abc import Sequence

from queuewright.models.fbps.analysis.levels import FbpsQueue
from queuewright.models.traffic.arrivals import FbpsClass


def describe(classes: Sequence[FbpsClass], queue: FbpsQueue) -> list[str]:
    sentences = ["One server is shared by the jobs that have received the least service for their weight."]
    if len({each.weight for each in classes}) == 1:
        sentences.append("All classes have the same weight.")
    else:
        listed = ", ".join(f"{each.name} {each.weight:.4g}" for each in classes)
        sentences.append(f"The weights are {listed}; a larger weight favours a class.")
    if len({each.exponent for each in classes}) > 1:
        listed = ", ".join(f"{each.name} {each.exponent:.4g}" for each in classes)
        sentences.append(f"The index is (service / weight)^(1 / exponent), with the exponents {listed}.")
    arrivals = queue.arrivals
    if arrivals.phases == 1:
        sentences.append(f"Arrivals are Poisson and the load is {queue.load:.4g}.")
    else:
        loads = queue.mean_sizes @ arrivals.phase_rates
        sentences.append(
            f"Arrivals pass through {arrivals.phases} phases. The load is {queue.load:.4g} on average and "
            f"{loads.max():.4g} in the busiest phase, which lasts "
            f"{100 * arrivals.stationary[loads.argmax()]:.3g}% of the time."
        )
    return sentences


def unbounded(names: Sequence[str], queue: FbpsQueue) -> list[str]:
    """Why some metrics are None."""
    notes = []
    if unstable := [name for name, stable in zip(names, queue.stable, strict=True) if not stable]:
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

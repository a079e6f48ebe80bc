"""Limits on losses that are too small for a method to see, and the method that can see them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from queuewright.models.base import Model
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.goals.expressions import Node, interval, without_classes
from queuewright.optimize.goals.objectives import Limit


def is_on_losses(limit: Limit, model: Model) -> bool:
    return any(model.metric_named(metric).logarithmic for metric, _ in limit.excess.leaves("metric"))


def broken_by(limit: Limit, model: Model, losses: Mapping[str, float]) -> bool:
    """Whether the limit is broken if the classes lose these shares, whatever the other metrics are."""
    rates, sizes = model.arrival_rates(), model.design_values()

    def known(leaf: Node) -> tuple[float, float]:
        if leaf.op == "design":
            return sizes[leaf.value], sizes[leaf.value]
        if leaf.op == "function":
            return -math.inf, math.inf
        metric, name = leaf.value
        if model.metric_named(metric).logarithmic:
            return losses[name], losses[name]
        if metric == "throughput":  # `mean` weighs the classes by it
            return rates[name] * (1 - losses[name]), rates[name] * (1 - losses[name])
        return 0.0, math.inf

    excess = without_classes(limit.excess, model.absent)
    return excess is not None and bool(interval(excess, known)[0] > 0)


def unseen_limits(limits: Sequence[Limit], model: Model, method: str, settings: Simulation) -> list[Limit]:
    """The limits that hold with no loss, but are broken by the least loss that the method can tell from 0."""
    smallest = model.method_named(method).smallest_probability(model, settings)
    if not smallest or not model.can_lose():
        return []
    # The method sees so many jobs in all, and each class has only its part of them.
    rates = model.arrival_rates()
    least = {
        name: min(0.5, smallest * sum(rates.values()) / rate) if rate else 0.0 for name, rate in rates.items()
    }
    no_loss = dict.fromkeys(rates, 1e-300)
    return [
        limit
        for limit in limits
        if is_on_losses(limit, model)
        and broken_by(limit, model, least)
        and not broken_by(limit, model, no_loss)
    ]


def method_that_sees(
    limits: Sequence[Limit], models: Sequence[Model], method: str, settings: Simulation
) -> str:
    """`method`, or if it cannot see a limit for these models, the first that applies to all and sees more."""

    def sight(name: str) -> float:
        return models[0].method_named(name).smallest_probability(models[0], settings)

    if not any(unseen_limits(limits, model, method, settings) for model in models):
        return method
    # Methods without noise have had their turn when `method` was chosen.
    for other in models[0].known_methods:
        if other.random and not any(model.refusal(other.name) for model in models):
            if sight(other.name) < sight(method):
                return other.name
    return method

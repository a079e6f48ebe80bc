"""The nearest model that the compiled search can solve, for a queue that it cannot.

It pools the classes' laws, which can be off by tens of percent. So it only proposes designs, and its values
are corrected by those of the true model at the latest one (space mapping).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from queuewright.models.jump import JumpModel
from queuewright.models.traffic.distributions import Distribution, Erlang, Exponential, Hyperexponential
from queuewright.optimize.candidates import Candidate, reader
from queuewright.optimize.goals.expressions import Node, scale
from queuewright.optimize.problem import Problem, Reference
from queuewright.optimize.space.dimensions import Scheme

# More stages would make each solve several times slower, and the correction does the rest.
MOST_STAGES, MOST_SCV = 2, 20
# A correction beyond this factor says only that the true value was too rare to see.
LARGEST_FACTOR = 1e4


def _pooled_service(model: JumpModel) -> Distribution:
    shares = np.array(model.traffic().shares)
    mean = float(shares @ [law.first_moment for law in model.services()])
    scv = min(
        MOST_SCV, float(shares @ [min(law.second_moment, 1e200) for law in model.services()]) / mean**2 - 1
    )
    if model.preemptive or model.servers > 1 or 0.75 < scv < 1.5:
        return Exponential(mean=mean)
    return Hyperexponential(mean=mean, scv=scv) if scv > 1 else Erlang(mean=mean, k=MOST_STAGES)


def nearest_problem(problem: Problem) -> Problem:
    base: Any = problem.space.base
    leaving = [
        share / each.patience.first_moment
        for share, each in zip(base.traffic().shares, base.classes, strict=True)
        if each.patience
    ]
    patience = 1 / sum(leaving) if sum(leaving) else None
    base = base.with_services([_pooled_service(base)] * 2)
    base = base.replace(classes=[each.replace(patience=patience) for each in base.classes])
    scheme = problem.space.find(Scheme)
    assert scheme is not None
    space = replace(problem.space, base=base).with_dimension(replace(scheme, kept=()))
    solvable = replace(problem, space=space, method="exact", prefer_exact=False)
    return solvable.without_tails({}).rewritten(_served_as_all)


def _served_as_all(leaf: Node) -> Node:
    return (
        replace(leaf, value=("wait", leaf.value[1]))
        if leaf.op == "metric" and leaf.value[0] == "wait_served"
        else leaf
    )


def corrections(problem: Problem, nearest: Problem, true: Candidate) -> dict[Reference, float]:
    """True over pooled values at one design, in the scenario where the true one is largest."""
    model = nearest.space.build(true.point)
    pooled = [each.evaluate("exact").metrics for each in nearest.under_scenarios(model)]
    factors = {}
    for reference in problem.references:
        leaf = Node("metric", value=reference)
        guess = problem.stand_in(reference) if reference[0] in problem.tails else _served_as_all(leaf)
        pairs = [
            (reader(true.model, found.rough_metrics)(leaf), float(guess.evaluate(reader(model, metrics))))
            for found, metrics in zip(true.evaluations, pooled, strict=True)
        ]
        value, estimate = max((pair for pair in pairs if all(map(math.isfinite, pair))), default=(0, 0))
        if value and estimate:
            factors[reference] = float(np.clip(value / estimate, 1 / LARGEST_FACTOR, LARGEST_FACTOR))
    return factors


def corrected(problem: Problem, nearest: Problem, factors: Mapping[Reference, float]) -> Problem:
    def rewrite(leaf: Node) -> Node:
        if leaf.op != "metric":
            return leaf
        guess = problem.stand_in(leaf.value) if leaf.value[0] in problem.tails else _served_as_all(leaf)
        return scale(factors.get(leaf.value, 1.0), guess)

    goals = problem.rewritten(rewrite)
    return replace(nearest, objectives=goals.objectives, limits=goals.limits)

"""How a design's limits fare at other loads, and how much more it takes before one breaks."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from queuewright.models.base import Model
from queuewright.models.methods import SPLITTING
from queuewright.optimize.algorithms.racing import REPLICATIONS
from queuewright.optimize.buffers.strategies import with_precision
from queuewright.optimize.candidates import Candidate, Check, judge
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.goals.objectives import Limit
from queuewright.optimize.goals.rare_losses import is_on_losses, unseen_limits
from queuewright.optimize.pipeline.assessing import assess
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import Headroom, LoadCurves

# Steps are fine near 1, where most designs break, and bisection does the rest.
FACTORS = (1.01, 1.05, 1.1, 1.2, 1.4, 1.7, 2, 3, 5, 10, 30, 100)
# The loads of a curve, and fewer where each is dear.
CURVE, SHORT_CURVE = (0.8, 0.85, 0.9, 0.95, 0.98, 1, 1.02, 1.05, 1.1, 1.15, 1.2), (0.9, 1, 1.05, 1.1, 1.2)
# Splitting takes seconds for each load, so it gets few, at this precision. A percent more load changes a tiny
# loss by about as much.
SPLIT_FACTORS, SPLIT_CURVE, SPLIT_PRECISION = (1.03, *FACTORS[2:]), (1, 1.03, 1.1), 0.3
# Halvings of the step in which a limit breaks, where an evaluation takes long and where it does not.
SLOW_HALVINGS, QUICK_HALVINGS = 3, 10


class LoadResponse(NamedTuple):
    """How to learn what other loads do to a design.

    Attributes
    ----------
    at_load : judges the design with its traffic times a factor.
    steps, halvings : the factors to try for the headroom, and the bisections that follow. With none, the
        headroom is interpolated.
    curve : the factors of the curves.
    """

    at_load: Callable[[float], Candidate]
    steps: Sequence[float]
    halvings: int
    curve: Sequence[float]


def load_response(problem: Problem, design: Candidate, executor: Executor) -> LoadResponse | None:
    """For a design that the problem's method has judged. None if that could not see some limit broken."""
    model = design.model

    def judged_by(each: Problem) -> Callable[[float], Candidate]:
        return functools.cache(functools.partial(assess, each, model, executor))

    if model.log:
        return replay_response(problem, model, executor)
    if design.evaluations[0].method == SPLITTING.name:
        by_splitting = judged_by(with_precision(problem, SPLIT_PRECISION))
        as_stated = judge(problem, "", {}, model, design.evaluations[: len(problem.shares)])
        curve = SPLIT_CURVE if len(model.classes) <= 2 else SPLIT_CURVE[:-1]  # each class adds to the time
        return LoadResponse(lambda x: as_stated if x == 1 else by_splitting(x), SPLIT_FACTORS, 0, curve)
    if not problem.traits.random:
        if problem.screened_tails:
            return LoadResponse(judged_by(problem), FACTORS, SLOW_HALVINGS, SHORT_CURVE)
        return LoadResponse(judged_by(problem), FACTORS, QUICK_HALVINGS, CURVE)
    longer = [problem.with_replications(n) for n in REPLICATIONS[1:3] if n <= design.replications]
    for at_load in map(judged_by, [problem, *longer]):
        if not any(check.blind for check in at_load(1).checks):
            return LoadResponse(at_load, FACTORS, SLOW_HALVINGS, SHORT_CURVE)
    return None


def replay_response(problem: Problem, model: Model, executor: Executor) -> LoadResponse | None:
    """The same for a design on a log. None if the log has too few jobs to show some limit broken."""
    if unseen_limits(problem.limits, model, problem.method, problem.simulation):
        return None
    at_load = functools.cache(functools.partial(assess, problem, model, executor))
    return LoadResponse(
        at_load, FACTORS, SLOW_HALVINGS if problem.screened_tails else QUICK_HALVINGS, SHORT_CURVE
    )


def find_headroom(problem: Problem, response: LoadResponse) -> Headroom | None:
    """Raise all arrival rates in steps until a limit breaks, then bisect.

    A simulation goes by its estimates, and counts as breaking the limits once it no longer settles.
    None if there is no limit and the queue stays stable.
    """

    def is_unknown(check: Check, limit: Limit) -> bool:
        """A loss that was not resolved may be far above its rough value."""
        return check.unbounded and is_on_losses(limit, problem.space.base)

    def breaks(factor: float) -> str | None:
        candidate = response.at_load(factor)
        if candidate.unstable:
            return "stability"
        broken = [
            (c.relative, limit.text)
            for c, limit in zip(candidate.checks, problem.limits, strict=True)
            if not c.met and (candidate.unsettled or is_unknown(c, limit) or not (c.close and c.excess <= 0))
        ]
        return max(broken)[1] if broken else "a finite objective" if math.inf in candidate.scores else None

    low = 1.0
    for high in response.steps:
        if broken := breaks(high):
            break
        low = high
    else:
        return Headroom(factor=low, breaks=None) if problem.limits else None
    if not response.halvings:
        share = _share_of_step(response.at_load(low), response.at_load(high))
        return Headroom(factor=low + share * (high - low), breaks=broken)
    for _ in range(response.halvings):
        middle = (low + high) / 2
        if found := breaks(middle):
            high, broken = middle, found
        else:
            low = middle
    return Headroom(factor=low, breaks=broken)


def _share_of_step(before: Candidate, after: Candidate) -> float:
    """How far from one load to the next the first limit breaks, if the values change geometrically."""
    shares = []
    for old, new in zip(before.checks, after.checks, strict=True):
        if new.excess > 0:
            known = all(0 < each < math.inf for each in (old.value, new.value, old.bound, new.bound))
            if not known or old.excess >= 0:
                return 0.0
            inside, outside = math.log(old.value / old.bound), math.log(new.value / new.bound)
            shares.append(inside / (inside - outside))
    return min(shares, default=0.0)


def load_curves(response: LoadResponse) -> LoadCurves:
    at_load, factors = response.at_load, response.curve
    by_limit = list(zip(*(at_load(factor).checks for factor in factors), strict=True))

    def known(value: float) -> float | None:
        return value if math.isfinite(value) else None

    return LoadCurves(
        factors=list(factors),
        values=[[known(each.value) for each in checks] for checks in by_limit],
        limits=[[known(each.bound) for each in checks] for checks in by_limit],
    )

"""The margin that lets a design for one period hold in the next.

Objectives are always taken on the log as it is. The limits must also hold on the log grown by `growth`, and
resamples of that grown log show how much another period may differ.

Where the servers vary, let n be the fewest that the grown log needs, and s the standard deviation of that
need over the resamples. The design gets at least n + 2.33 s servers, to the nearest one, as n is
already rounded up. Two periods each miss the true need by s, so they differ by sqrt(2) s, and 1.645 times
that covers 95% of the differences.

Otherwise, or where that many are not allowed, the limits must hold in 95% of the resamples. A design that
fails more of them adds one to the problem's stresses, and the search goes on from there.
"""

from __future__ import annotations

import bisect
import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.optimize.candidates import Candidate, Check, judge_limit
from queuewright.optimize.execution.evaluator import Evaluator
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.goals.objectives import Limit
from queuewright.optimize.problem import Problem, Stress
from queuewright.optimize.result import MarginCheck
from queuewright.optimize.search import Search
from queuewright.optimize.space.dimensions import Ordinal

DEVIATIONS, COVERED = 2.33, 0.95
# Designs of a front that get a margin, at a replay for each resample.
MARGIN_DESIGNS = 24
# A need beyond this many times the grown log's, plus as many servers, is taken to be out of reach.
FURTHEST = 16


@dataclass(frozen=True)
class LimitTest:
    """Limits, and the traffic levels at which to try them."""

    limits: tuple[Limit, ...]
    evaluator: Evaluator
    levels: tuple[Stress, ...]

    def checks(self, models: Sequence[Model]) -> list[list[Check]]:
        """By limit, for a design at each level."""
        found = [self.evaluator.evaluate(model) for model in models]
        return [
            [judge_limit(limit, *pair) for pair in zip(models, found, strict=True)] for limit in self.limits
        ]


def worst_excess(test: LimitTest, model: Model) -> float:
    """Above 0 exactly if a limit breaks, and the larger the further."""
    checks = [each for row in test.checks([level.apply(model) for level in test.levels]) for each in row]
    return max((min(max(each.relative, 1e-300), 1e300) for each in checks if not each.met), default=0.0)


def server_need(test: LimitTest, model: Model) -> int | None:
    """The fewest servers that meet the limits, by doubling steps from the model's and then bisection."""
    models, start = [level.apply(model) for level in test.levels], int(model.design_values()["servers"])

    @functools.cache
    def holds(servers: int) -> bool:
        checks = test.checks([each.resized("servers", servers) for each in models])
        return all(each.met for row in checks for each in row)

    low, high, step = start - 1, start, 1
    try:
        while not holds(high):
            low, high, step = high, high + step, 2 * step
            if high > FURTHEST * (start + 1):
                return None
    except InputError:  # more servers than the family takes
        return None
    while low and holds(low):
        low, high, step = max(0, low - step), low, 2 * step
    return low + 1 + bisect.bisect_left(range(low + 1, high), True, key=holds)


def grown(problem: Problem) -> tuple[Stress, ...]:
    """Each of the study's traffic levels with the margin's growth. There are none without growth."""
    growth = problem.margin.growth
    if not growth:
        return ()
    name = f"the log with {100 * growth:g}% growth"
    return tuple(Stress.based_on(level, name, growth=growth) for level in problem.traffic_levels)


def _resample_tests(judged_by: Problem, limits: tuple[Limit, ...]) -> list[LimitTest]:
    """The limits on the grown log, and then on each resample of it, with any stresses of a rate tolerance."""
    levels = [Stress.based_on(each) for each in judged_by.traffic_levels]
    levels = [each for each in levels if each.growth == judged_by.margin.growth and not each.resample]
    tests = [LimitTest(limits, judged_by.evaluator, tuple(levels))]
    for number in range(1, judged_by.margin.resamples + 1):
        resampled = tuple(Stress.based_on(each, f"resample {number}", resample=number) for each in levels)
        tests.append(LimitTest(limits, judged_by.evaluator, resampled))
    return tests


class Resamples:
    """The rule that the limits hold in 95% of the resamples. It is a `StressSource`."""

    # The resample that binds most of the designs usually binds the rest too.
    most_added = 1

    def __init__(self, problem: Problem, executor: Executor) -> None:
        self._executor, self._count = executor, problem.margin.resamples
        self._may_fail = math.floor((1 - COVERED) * self._count + 1e-9)
        self._held: dict[Model, int] = {}

    def breaking(self, model: Model, judged_by: Problem) -> list[tuple[Stress, ...]]:
        self._executor.begin("Resampling the log")
        tests = _resample_tests(judged_by, judged_by.limits)[1:]
        excesses = self._executor.steps(worst_excess, [(test, model) for test in tests])
        self._held[model] = excesses.count(0.0)
        if self._count - self._held[model] <= self._may_fail:
            return []
        # The worst few may fail, so the next one is the hardest that must hold.
        easiest_first = sorted(range(len(tests)), key=excesses.__getitem__)
        return [tests[easiest_first[-1 - self._may_fail]].levels]

    def held(self, model: Model) -> int:
        """The resamples in which a design that has been checked meets the limits."""
        return self._held[model]


class Sized(NamedTuple):
    """A design with the servers that the margin asks for."""

    design: Candidate
    margin: MarginCheck


class Need(NamedTuple):
    """The fewest servers that meet the limits on the grown log, and on each resample of it."""

    grown: int
    resampled: list[int]


class ServerMargin:
    """The rule that a design gets n + 2.33 s servers."""

    shortfall = (
        "The study does not allow the servers that the full margin asks for. This design has a thinner one: "
        f"its limits hold in {COVERED:.0%} of the resamples."
    )

    def __init__(self, servers: Ordinal) -> None:
        self._counts = servers.levels
        self._needs: dict[Model, Need | None] = {}  # by the design with one server

    @classmethod
    def of(cls, problem: Problem) -> ServerMargin | None:
        """None if the problem does not vary the servers."""
        for dimension in problem.space.dimensions:
            if dimension.name == "servers" and isinstance(dimension, Ordinal):
                return cls(dimension)
        return None

    def lift(self, leader: Candidate, judge: Search) -> Sized | None:
        """The design with enough servers. None if the study does not allow so many, or they break a limit."""
        single = leader.model.resized("servers", 1)
        if single not in self._needs:
            self._needs[single] = _measure_need(leader.model, judge)
        need = self._needs[single]
        if need is None:
            return None
        spread = statistics.stdev(need.resampled) if len(need.resampled) > 1 else 0.0
        wanted = max(leader.point["servers"], need.grown + round(DEVIATIONS * spread))
        if wanted > self._counts[-1]:
            return None
        servers = self._counts[bisect.bisect_left(self._counts, wanted)]
        [lifted] = judge.evaluate([leader.point | {"servers": servers}])
        if not lifted.feasible:
            return None
        held = sum(each <= servers for each in need.resampled)
        blank = MarginCheck.of(judge.problem.margin, leader.model.log.recording)
        return Sized(lifted, blank.model_copy(update={"held": held, "need": need.grown, "spread": spread}))


def _measure_need(model: Model, judge: Search) -> Need | None:
    """None if the grown log, or a resample, needs more servers than are within reach."""
    executor = judge.executor
    on_grown, *on_resamples = _resample_tests(
        judge.problem, _limits_that_ask_for_servers(model, judge.problem)
    )
    [need] = executor.steps(server_need, [(on_grown, model)])
    if need is None:
        return None
    executor.begin("Resampling the log")
    needs = executor.steps(server_need, [(test, model.resized("servers", need)) for test in on_resamples])
    return None if None in needs else Need(need, [each for each in needs if each])


def _limits_that_ask_for_servers(model: Model, judged_by: Problem) -> tuple[Limit, ...]:
    """Those that one server breaks. The others, such as a budget, put a cap on the servers."""
    limits = judged_by.limits
    test = _resample_tests(judged_by, limits)[0]
    checks = test.checks([level.apply(model.resized("servers", 1)) for level in test.levels])
    broken = tuple(limit for limit, row in zip(limits, checks, strict=True) if not all(c.met for c in row))
    return broken or tuple(
        limit
        for limit in limits
        if any(limit.excess.leaves("metric")) or any(limit.excess.leaves("function"))
    )

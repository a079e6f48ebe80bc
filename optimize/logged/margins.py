"""The margin that lets a design for one period hold in the next.

Objectives are always taken on the log as it is. The limits must also hold on the log grown by `growth`, and
resamples of that grown log show how much another period may differ.

Where the servers vary, let n be the fewest that the grown log needs, and s the standard deviation of that
need over the resamples. The design gets at least n + 2.33 s servers, to the nearest one, as n is
already rounded up. Two periods each miss the true need by s, so they differ by sqrt(2) s, and 1.645 times
that covers 95% of the differences.

Otherwise, or where that many are not allowed, the limits must hold in 95% of the resamples. A design that
fails more of them adds one to the problem's traffic, and the search goes on from there.
"""

from __future__ import annotations

import bisect
import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.optimize.candidates import Candidate, Check, judge_limit
from queuewright.optimize.execution.evaluator import Evaluator
from queuewright.optimize.fronts import best_of, recommended, thinned
from queuewright.optimize.goals.objectives import Limit
from queuewright.optimize.logged.searching import search_replays
from queuewright.optimize.problem import AS_STATED, Scenario, Stress
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Ordinal

DEVIATIONS, COVERED = 2.33, 0.95
# Searches with a further resample each. Two or three are usual.
MOST_ROUNDS = 8
# Designs of a front that get a margin, at a replay for each resample.
FRONT_DESIGNS = 24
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


@dataclass
class Sized:
    """A design with its margin. `need` and `spread` are n and s; `held` counts the resamples."""

    point: Point
    held: int | None = None
    need: int | None = None
    spread: float | None = None


@dataclass
class MarginSearch:
    """Finds the designs with a margin. `plain` is the search on the log as it is, which has run.

    Attributes
    ----------
    stressed : the latest search with further traffic.
    designs : those that have the margin.
    """

    plain: Search
    designs: list[Sized] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        problem = self.plain.problem
        self._problem, self._margin = problem, problem.margin
        self._levels = problem.scenarios or (Scenario(name=AS_STATED),)
        self.stressed = self._with((*self._levels, *self._grown(0) * bool(self._margin.growth)))
        self._needs: dict[Model, tuple[int, list[int]] | None] = {}

    def _with(self, scenarios: tuple[Scenario, ...]) -> Search:
        return self.plain.under(replace(self._problem, scenarios=scenarios))

    def _grown(self, resample: int) -> tuple[Stress, ...]:
        growth = self._margin.growth
        what = f"resample {resample}" if resample else "the log"
        what += f" with {100 * growth:g}% growth" * bool(growth)
        return tuple(
            Stress(
                name=f"{each.name[:100]}, {what}" if self._problem.scenarios else what,
                load=each.load * (1 + growth),
                arrival_rates=each.arrival_rates,
                factors=each.factors if isinstance(each, Stress) else {},
                resample=resample,
            )
            for each in self._levels
        )

    def _leaders(self) -> list[Candidate]:
        return thinned(self._problem, best_of(self.stressed.seen()), FRONT_DESIGNS)

    def _tests(self, limits: tuple[Limit, ...]) -> list[LimitTest]:
        """On the grown log, then on each resample."""
        evaluator = self._problem.evaluator
        return [LimitTest(limits, evaluator, self._grown(k)) for k in range(self._margin.resamples + 1)]

    def run(self) -> None:
        seen = self.plain.seen()
        starts = thinned(self._problem, best_of(seen), FRONT_DESIGNS) or [recommended(self._problem, seen)]
        search_replays(self.stressed, [each.point for each in starts])
        if not self._margin.resamples:
            self.designs = [Sized(each.point) for each in best_of(self.stressed.seen())]
            return
        servers = next((each for each in self._problem.space.dimensions if each.name == "servers"), None)
        if isinstance(servers, Ordinal):
            self.designs = list(filter(None, (self._with_servers(each, servers) for each in self._leaders())))
        if not self.designs:
            self._hold_in_most()
            if self.designs and servers:
                self.warnings.append(
                    "The study does not allow the servers that the full margin asks for. This design has a "
                    f"thinner one: its limits hold in {COVERED:.0%} of the resamples."
                )

    def _with_servers(self, leader: Candidate, servers: Ordinal) -> Sized | None:
        """The leader with at least n + 2.33 s servers; None if the study does not allow that."""
        if (single := leader.model.resized("servers", 1)) not in self._needs:
            self._needs[single] = self._measure_need(leader.model, single)
        if not (measured := self._needs[single]):
            return None
        need, needs = measured
        spread = statistics.stdev(needs) if len(needs) > 1 else 0.0
        at = bisect.bisect_left(
            servers.levels, max(leader.point["servers"], need + round(DEVIATIONS * spread))
        )
        if at == len(servers.levels):
            return None
        [lifted] = self.stressed.evaluate([leader.point | {"servers": servers.levels[at]}])
        held = sum(each <= servers.levels[at] for each in needs)
        return Sized(lifted.point, held, need, spread) if lifted.feasible else None

    def _measure_need(self, model: Model, single: Model) -> tuple[int, list[int]] | None:
        """Only limits that one server breaks ask for servers. Others, such as a budget, cap them."""
        executor, limits = self.plain.executor, self._problem.limits
        grown = self._tests(limits)[0]
        checks = grown.checks([level.apply(single) for level in grown.levels])
        asking = tuple(
            limit for limit, row in zip(limits, checks, strict=True) if not all(c.met for c in row)
        )
        if not asking:
            asking = tuple(limit for limit in limits if any(limit.excess.leaves("metric")))
        first, *resampled = self._tests(asking)
        [need] = executor.steps(server_need, [(first, model)])
        if need is None:
            return None
        executor.begin("Resampling the log")
        needs = executor.steps(server_need, [(test, model.resized("servers", need)) for test in resampled])
        return None if None in needs else (need, [each for each in needs if each])

    def _hold_in_most(self) -> None:
        executor, tests = self.plain.executor, self._tests(self._problem.limits)[1:]
        allowed = math.floor((1 - COVERED) * len(tests) + 1e-9)
        for attempt in range(1, MOST_ROUNDS + 1):
            executor.begin("Resampling the log")
            leaders, binding = self._leaders(), []
            for leader in leaders:
                excesses = executor.steps(worst_excess, [(test, leader.model) for test in tests])
                if (failed := sum(each > 0 for each in excesses)) <= allowed:
                    self.designs.append(Sized(leader.point, len(tests) - failed))
                else:
                    # The worst few may fail, so the next one is the hardest that must hold.
                    binding.append(sorted(range(len(tests)), key=excesses.__getitem__)[-1 - allowed])
            if not binding:
                return
            self.stressed = self._with(
                (*self.stressed.problem.scenarios, *tests[statistics.mode(binding)].levels)
            )
            if attempt < MOST_ROUNDS:
                search_replays(self.stressed, [each.point for each in leaders])
            else:
                self.stressed.evaluate(each.point for each in leaders)

    def failures(self) -> list[Candidate]:
        """Where no design has the margin: the designs of the last search that break a limit in it."""
        return [each for each in self.stressed.seen() if not each.feasible]

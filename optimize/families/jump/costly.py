"""Thresholds where each design is dear: simulated, replayed, or solved by the embedded chain.

The nearest exact model proposes a few, optuna samples splits and shapes with five parameters, and a pattern
search moves blocks of thresholds from the best of all those. Simulated designs share their random numbers.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.jump.buffers import Buffers
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.algorithms.local import Aim
from queuewright.optimize.algorithms.sampling import SIMULATED_TRIALS, sample
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.families.jump.questions import Questions
from queuewright.optimize.families.jump.stand_ins import corrected, corrections, nearest_problem
from queuewright.optimize.families.jump.thresholds.rules import (
    RULE,
    all_rules,
    drawn_rule,
    rule_near,
    rule_neighbours,
)
from queuewright.optimize.families.jump.thresholds.shapes import (
    SHAPE,
    all_lists,
    count_schemes,
    highest,
    resized,
    shaped,
)
from queuewright.optimize.fronts import best_of, recommended, thinned
from queuewright.optimize.problem import Reference
from queuewright.optimize.result import PLAIN_PRIORITY, SIMPLE_RULE
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# Designs for the pattern search: as many as take about half a minute, at 8 ns for each unit of a chain's
# cost, 100 ns for a replayed job and a tenth of a second for a simulation.
SOLVED_COST, REPLAYED_JOBS, SIMULATED_DESIGNS = 3e9, 1e8, 160
FEWEST_DESIGNS, MOST_DESIGNS = 40, 3000
# Proposals of the nearest model, each corrected by the true values at the one before.
PROPOSALS = 4
# Designs of a front that are proposed, and those that the pattern search starts from.
FRONT_PROPOSALS, FRONT_STARTS = 24, 6
# The share of the designs that the search for a simple rule gets, where that is only to compare with.
RIVALS_EFFORT = 0.25
# Moves that are judged at once. The search takes the best of the first batch that holds a better design.
BATCH = 6


class CostlySearch:
    """`form` is the kind of scheme wanted. A matrix is searched as thresholds."""

    def __init__(self, search: Search, form: str, effort: float = 1.0) -> None:
        self._search, self._problem, self._form = search, search.problem, form
        self._space = search.problem.space.without("jump")
        self._monotone = form == "monotone-thresholds"
        self._rival_searches: list[Search] = []
        base: Any = self._space.base
        if self._problem.method == "simulation":
            most = float(SIMULATED_DESIGNS)
        else:
            most = REPLAYED_JOBS / len(base.log.recording) if base.log else SOLVED_COST / base.chain().cost
        self._budget = int(effort * np.clip(most / len(self._problem.shares), FEWEST_DESIGNS, MOST_DESIGNS))

    def _buffers(self, point: Point) -> Buffers:
        model: Any = self._problem.space.build(point | {"jump": None})
        return model.buffer_space()

    def _with(self, point: Point, thresholds: Any) -> Point:
        """The layout of `point` with these thresholds, which may be another layout's, in the form wanted."""
        buffers = self._buffers(point)
        listed = np.minimum(resized(thresholds, buffers), highest(buffers, self._monotone))
        if self._form == "never":
            return point | {"jump": None}
        if self._form == "matrix":
            rows, columns = buffers.matrix_shape
            return point | {
                "jump": {"matrix": buffers.threshold_matrix(listed)[:rows, :columns].astype(int).tolist()}
            }
        if self._form == "simple":
            return point | {"jump": rule_near(listed)}
        return point | {
            "jump": {"thresholds": (np.sort(listed) if self._monotone else np.maximum(listed, -1)).tolist()}
        }

    def run(self) -> None:
        search, start = self._search, self._problem.space.start
        search.discard(start)  # its scheme may not have the form wanted
        try:
            self._run()
        finally:
            if not search.seen():  # stopped early, and a search must leave a design
                with search.executor.shielded():
                    rivals = [each for rival in self._rival_searches for each in rival.seen()]
                    self._adopt(recommended(self._problem, rivals).point if rivals else start)

    def _adopt(self, point: Point) -> None:
        """Judge a design whose scheme may be of another form."""
        self._search.evaluate([self._with(point, self._thresholds(point))])

    def _run(self) -> None:
        search, problem, findings = self._search, self._problem, self._search.findings
        first = not search.seen()
        if first:
            self._price_simplicity()
            self._adopt(findings.rivals.get(SIMPLE_RULE, findings.rivals[PLAIN_PRIORITY]))
        if self._enumerate():
            findings.exhausted, findings.how = True, "Every scheme was evaluated."
            return
        if first:
            self._propose()
            trials = problem.settings.trials or min(SIMULATED_TRIALS, self._budget // 2) * (
                1 + bool(self._space.base.log)
            )
            sample(
                search,
                self._space.parameters() | (RULE if self._form == "simple" else SHAPE),
                self._decode,
                trials,
            )
        findings.how = "optuna sampled splits and shapes, and a pattern search refined the best."
        findings.how = (
            "A model with pooled laws proposed starts, " * (not self._space.base.log) + findings.how
        )
        search.begin("Refining thresholds")
        front = thinned(problem, best_of(search.seen()), FRONT_STARTS)
        if len(problem.objectives) == 2 and len(front) > 1:
            aims = [Aim(1, (0, each.scores[0])) for each in front] + [Aim(0), Aim(1)]
        else:
            aims = list(map(Aim, range(len(problem.objectives))))
        for aim in aims:
            self._walk(aim, self._budget // len(aims))

    def _thresholds(self, point: Point) -> Array:
        model: Any = self._problem.space.build(point)
        return model.jump_matrix().sum(1).astype(int) - 1

    def _price_simplicity(self) -> None:
        """Short searches of their own for the rivals, which also make good starts."""
        problem, executor = self._problem, self._search.executor
        rivals = self._search.findings.rivals
        with executor.named("Trying plain priority and simple rules"):
            plain, simple = self._rival_searches = [Search(problem, executor), Search(problem, executor)]
            CostlySearch(plain, "never", RIVALS_EFFORT / 2)._rival(problem.space.start)
            rivals[PLAIN_PRIORITY] = recommended(problem, plain.seen()).point
            if self._form != "simple":
                CostlySearch(simple, "simple", RIVALS_EFFORT)._rival(rivals[PLAIN_PRIORITY])
                rivals[SIMPLE_RULE] = recommended(problem, simple.seen()).point

    def _rival(self, start: Point) -> None:
        self._search.evaluate([self._with(start, [-1])])
        if self._form == "simple":
            self._propose(2)
            shares = itertools.product((0.2, 0.6, 1), (0, 0.6, 0.95))
            rules = [drawn_rule(dict(zip(RULE, each, strict=True)), self._buffers(start)) for each in shares]
            self._search.evaluate(start | {"jump": each} for each in rules)
        self._walk(Aim(), self._budget)

    def _enumerate(self) -> bool:
        if self._form == "matrix" or self._space.size > self._budget:
            return False
        points: list[Point] = []
        for point in self._space.points():
            buffers = self._buffers(point)
            if self._form == "simple":
                points += [
                    point | {"jump": rule}
                    for rule in itertools.islice(all_rules(buffers), 2 * self._budget + 1)
                ]
            elif count_schemes(buffers, self._monotone) <= 2 * self._budget:
                points += [
                    point | {"jump": {"thresholds": each}} for each in all_lists(buffers, self._monotone)
                ]
            else:
                return False
            if len(points) > 2 * self._budget:
                return False
        self._search.begin("Evaluating every design")
        self._search.evaluate(points)
        return True

    def _decode(self, drawn: Mapping[str, Any]) -> Point:
        point = self._space.decode(drawn)
        if self._form == "simple":
            return point | {"jump": drawn_rule(drawn, self._buffers(point))}
        return self._with(point, shaped(drawn, self._buffers(point), self._monotone))

    def _propose(self, rounds: int = PROPOSALS) -> None:
        search, problem = self._search, self._problem
        if self._space.base.log or any(each.name == "service_rate" for each in self._space.dimensions):
            return
        nearest = nearest_problem(problem)
        if any(each.refusal("exact") for each in nearest.space.corner_models):
            return
        true = search.seen()[0]
        factors: dict[Reference, float] = {}
        for _ in range(rounds if len(problem.objectives) == 1 else 2):
            with search.executor.named("Searching the nearest exact model"), contextlib.suppress(SolveError):
                factors |= corrections(problem, nearest, true)
                screen = Search(corrected(problem, nearest, factors), search.executor)
                Questions(screen, "thresholds" if self._form == "matrix" else self._form).sketch([true.point])
                proposed = thinned(problem, best_of(screen.seen()), FRONT_PROPOSALS) or [
                    recommended(problem, screen.seen())
                ]
                points = [
                    each.point
                    if self._form == "simple"
                    else self._with(each.point, each.point["jump"]["thresholds"])
                    for each in proposed
                ]
                judged = search.evaluate(points)
                true = judged[len(judged) // 2]

    def _walk(self, aim: Aim, budget: int) -> None:
        search = self._search
        best, reach, stop = min(search.seen(), key=aim.rank), 4, len(search.trials.asked) + budget
        generator = np.random.default_rng(self._problem.settings.seed)
        while reach:
            moves = list(self._moves(best, reach))
            order = iter(generator.permutation(len(moves)).tolist())
            while batch := [moves[k] for k in itertools.islice(order, BATCH)]:
                if len(search.trials.asked) >= stop:
                    return
                if (found := min([best, *search.evaluate(batch)], key=aim.rank)) is not best:
                    best = found
                    break
            else:
                reach //= 2

    def _moves(self, start: Candidate, reach: int) -> Iterator[Point]:
        point = start.point
        thresholds = self._thresholds(point)
        unit = np.array(self._space.to_unit(point))
        layouts = self._space.neighbours(point, reach)
        layouts += [
            self._space.from_unit(point, unit + 0.01 * reach * sign * axis)
            for axis in np.eye(len(unit))
            for sign in (-1, 1)
        ]
        yield from (self._with(each, thresholds) for each in layouts)
        if self._form == "never":
            return
        if self._form == "simple":
            yield from (
                point | {"jump": rule} for rule in rule_neighbours(point["jump"], self._buffers(point), reach)
            )
            return
        rows = np.arange(len(thresholds))
        blocks = [
            rows,
            rows[-1:],
            *np.array_split(rows[:-1], 2),
            *np.array_split(rows[:-1], 4 if reach > 1 else 8),
        ]
        steps = [np.isin(rows, block) * reach for block in blocks if len(block)]
        steps += [steps[2] - steps[3], steps[0] - 2 * steps[1]] if len(steps) > 3 else []
        yield from (
            self._with(point, np.maximum(thresholds + sign * step, -1)) for step in steps for sign in (-1, 1)
        )

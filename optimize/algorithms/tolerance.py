"""Limits that must hold with each class's rate off by a share, either way: at every corner of a box.

Few corners matter. So the study is first solved with none. The corners that its answer breaks join the
problem as stresses, it is solved again, and so on. Fewer corners can only allow more designs, so bounds and
proofs hold for the whole box once an answer passes every corner.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from queuewright.models.base import Model
from queuewright.optimize.confirmation import referee_of
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.goals.expressions import pieces, terms
from queuewright.optimize.problem import AS_STATED, Problem, Scenario, Stress
from queuewright.optimize.result import NO_TOLERANCE, Design, Nearest, Result, Tolerance
from queuewright.optimize.summary import DesignWriter

# By class: +1, -1, or 0 for one that does not arrive.
Corner = tuple[int, ...]
# Corners that are checked one by one for a design: some seconds' worth if exact, and if simulated or
# replayed.
MOST_CORNERS, MOST_DEAR_CORNERS = 1024, 16
# With this few corners all broken ones join at once, and otherwise the worst for each limit.
FEW_CORNERS = 4
MOST_ROUNDS = 6
# The part of a time limit that goes to the search with no tolerance.
FIRST_SHARE = 0.3


class ToleranceBox:
    """The corners for one problem."""

    def __init__(self, problem: Problem, executor: Executor) -> None:
        self._problem, self._executor, base = problem, executor, problem.space.base
        self._share = problem.settings.rate_tolerance or 0.0
        arriving = {
            name
            for model in problem.under_scenarios(base)
            for name in model.present().names
            if name not in model.absent
        }
        self.top: Corner = tuple(int(name in arriving) for name in base.names)
        self._apart = not any(each.changes_phase for each in base.classes)
        self.count = 2.0 ** sum(self.top)
        self.checked = self._apart or sum(self.top) == 1

    def name(self, corner: Corner) -> str:
        size, names = f"{100 * self._share:g}%", self._problem.space.base.names
        if len(set(corner) - {0}) == 1:
            return f"all rates {'+' if 1 in corner else '-'}{size}"
        return ", ".join(
            f"{name} {'+' if sign > 0 else '-'}{size}"
            for name, sign in zip(names, corner, strict=True)
            if sign
        )

    def with_corners(self, problem: Problem, corners: Sequence[Corner]) -> Problem:
        levels, names = problem.scenarios or (Scenario(name=AS_STATED),), problem.space.base.names
        stresses = (
            Stress(
                name=(f"{each.name[:60]}, " * bool(problem.scenarios) + self.name(corner))[:190],
                load=each.load,
                arrival_rates=each.arrival_rates,
                factors={name: 1 + sign * self._share for name, sign in zip(names, corner, strict=True)},
            )
            for corner in corners
            for each in levels
        )
        return replace(problem, scenarios=(*levels, *stresses))

    def judge_of(self, design: Design) -> Problem:
        """The problem as the method that had the last word on this design sees it."""
        if design.method == "simulation":
            referee = referee_of(self._problem)
            return (
                referee
                if referee.method == design.method
                else referee_of(replace(referee, method=design.method))
            )
        return replace(self._problem, method=design.method)

    def _only_top_matters(self, model: Model) -> bool:
        rising = model.rising_metrics()
        parts = (
            term for limit in self._problem.limits for piece in pieces(limit.excess) for term in terms(piece)
        )
        return all(
            not any(node.leaves("metric"))
            or (factor >= 0 and node.op == "metric" and node.value[0] in rising)
            for factor, node in parts
        )

    def broken(self, design: Design) -> list[Corner]:
        judge_by, model = self.judge_of(design), design.model

        def excesses(corner: Corner) -> list[float]:
            """For each limit and then for stability: above 0 exactly if it fails."""
            stressed = self.with_corners(judge_by, [corner])
            only = replace(
                stressed, scenarios=stressed.scenarios[len(stressed.scenarios) // 2 :], objectives=()
            )
            found = DesignWriter(only, only, self._executor.workers.jobs).assess(model)
            return [min(c.relative, 0.0) if c.met else max(c.relative, 1e-300) for c in found.checks] + [
                found.unstable
            ]

        if self._only_top_matters(model):
            corners = [self.top]
        elif not self._apart:
            corners = [self.top, tuple(-sign for sign in self.top)]
        elif self.count <= (
            MOST_DEAR_CORNERS if judge_by.by_jobs or judge_by.screened_tails else MOST_CORNERS
        ):
            corners = list(itertools.product(*((1, -1) if sign else (0,) for sign in self.top)))
        else:
            corners, self.checked = self._likely_worst(excesses), False
        found = {corner: excesses(corner) for corner in corners}
        if self.count > FEW_CORNERS:
            corners = [max(found, key=lambda each: found[each][k]) for k in range(len(found[self.top]))]
        return [corner for corner in corners if max(found[corner]) > 0]

    def _likely_worst(self, excesses: Callable[[Corner], list[float]]) -> list[Corner]:
        """For each limit, the corner that lowers just the rates whose lowering alone makes it worse."""
        start = excesses(self.top)
        flipped = [excesses((*self.top[:k], -sign, *self.top[k + 1 :])) for k, sign in enumerate(self.top)]
        by_limit = (
            tuple(-sign if each[k] > start[k] else sign for sign, each in zip(self.top, flipped, strict=True))
            for k in range(len(start))
        )
        return list(dict.fromkeys([self.top, *by_limit]))


def solve_with_tolerance(
    problem: Problem, executor: Executor, solve: Callable[[Problem, Executor], Result]
) -> Result:
    box, allowed = ToleranceBox(problem, executor), problem.settings.time_limit
    ends = time.monotonic() + (allowed or math.inf)

    def within(question: Problem, share: float) -> Result:
        left = max(1e-9, share * (ends - time.monotonic()))
        return solve(
            replace(question, settings=question.settings.replace(time_limit=left)) if allowed else question,
            executor,
        )

    with executor.named("Searching with no tolerance"):
        plain = result = within(problem, FIRST_SHARE)
    corners: list[Corner] = []
    for attempt in itertools.count():
        executor.begin("Checking the corners")
        with executor.shielded():
            broken = [
                corner for design in result.designs for corner in box.broken(design) if corner not in corners
            ]
        if corners and (not broken or attempt == MOST_ROUNDS or executor.interrupt.is_set()):
            break
        corners = list(dict.fromkeys([*corners, box.top, *broken]))
        result = within(box.with_corners(problem, corners), 0.8)
    return _reported(result, plain, box, corners, broken, problem)


def _reported(
    result: Result,
    plain: Result,
    box: ToleranceBox,
    corners: list[Corner],
    broken: list[Corner],
    problem: Problem,
) -> Result:
    warnings, changes = list(result.warnings), dict[str, object]()
    if broken:
        warnings.insert(
            0,
            f"The search ended while a limit still broke at {box.name(broken[0])}. Run it again, or ease it.",
        )
        nearest = result.best and Nearest(**dict(result.best))
        changes = {"status": "not-found", "designs": [], "recommended": None, "nearest": nearest, "gap": None}
    elif not box.checked:
        warnings.append(
            "Not every corner of the rate tolerance could be checked, since there are too many or the "
            "classes' rates cannot be set apart. The limits hold at those that are likely to be the worst."
        )
        changes = {"status": "feasible"} if result.designs else {}
    if result.best and plain.designs and not broken:
        first = result.best.objectives[0] or 0.0
        # On a front, it is the design that is nearest in the first objective.
        rival = min(plain.designs, key=lambda each: abs((each.objectives[0] or 0.0) - first))
        stressed = box.with_corners(box.judge_of(result.best), corners)
        writer = DesignWriter(box.with_corners(problem, corners), stressed, 1)
        comparison = writer.comparison(
            NO_TOLERANCE, writer.assess(rival.model), writer.assess(result.best.model)
        )
        changes["comparisons"] = [*result.comparisons, comparison]
    elif plain.designs and not broken:
        warnings.append(
            "Some designs meet the limits at the stated rates, but none was found that does so within "
            "rate_tolerance."
        )
    tolerance = Tolerance(
        share=problem.settings.rate_tolerance or 0.0,
        corners=box.count,
        used=list(map(box.name, corners)),
        checked=box.checked,
    )
    return result.model_copy(update=changes | {"warnings": warnings, "tolerance": tolerance})

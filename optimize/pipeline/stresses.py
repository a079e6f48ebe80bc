"""The third stage: limits that must also hold under other traffic than the study states.

A rate tolerance and a log's margin both ask for that, under more kinds of traffic than a search could carry.
Few of them matter. So the problem is searched under the likeliest ones, and its designs are checked under
all. The stresses that break a design join the problem, which is searched again, and so on. Fewer stresses can
only allow more designs, so a bound that is proved along the way holds under all of them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from queuewright.models.base import Model
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.execution.executor import Stopped
from queuewright.optimize.fronts import FRONT_DESIGNS, best_of, thinned
from queuewright.optimize.logged.margins import MARGIN_DESIGNS, Resamples, ServerMargin, grown
from queuewright.optimize.pipeline.answers import Answer
from queuewright.optimize.pipeline.attempts import Attempt, attempt
from queuewright.optimize.pipeline.tolerance import ToleranceBox
from queuewright.optimize.problem import Problem, Stress
from queuewright.optimize.result import MarginCheck
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point

# Searches with further stresses each. Two or three are usual.
MOST_ROUNDS = 8
# The part of the time left that a search gets when its designs must be checked afterwards.
ROUND_SHARE = 0.8
# The designs of one round that the next one starts from, if they are simulated or replayed and if not.
DEAR_STARTS, CHEAP_STARTS = 8, 24


class StressSource(Protocol):
    """Kinds of traffic under which the limits must hold. Each is a stress for every scenario of the study.

    Attributes
    ----------
    most_added : how many kinds join the problem in one round. Each makes every evaluation dearer.
    """

    most_added: int

    def breaking(self, model: Model, judged_by: Problem) -> list[tuple[Stress, ...]]:
        """The kinds that matter most, of those that make this design fail. Empty if it passes."""


def find(problem: Problem, budget: Budget, starts: Sequence[Point] = ()) -> Answer:
    """The best design, or the front: strategy, confirmation and stresses.

    `starts` are designs that did well in a problem much like this one.
    """
    has_margin = bool(problem.margin and problem.limits)
    growth = grown(problem) if has_margin else ()
    loop = _StressLoop(problem, budget, growth)
    if not has_margin:
        return loop.run(starts)
    if not problem.margin.resamples:
        return _with_margins(loop.run(starts), resamples=None)
    servers = ServerMargin.of(problem)
    if servers:
        answer = loop.run(starts, most_designs=MARGIN_DESIGNS)
        if not answer.designs or not answer.checked:
            return answer
        lifted = budget.result_of(lambda: _with_more_servers(answer, servers))
        if lifted is None:
            return replace(answer, complete=False, checked=False)
        if lifted.designs:
            return lifted
        starts = [each.point for each in answer.designs]
    resamples = Resamples(problem, budget.executor)
    answer = _with_margins(loop.run(starts, resamples, MARGIN_DESIGNS), resamples)
    if servers and answer.margins:
        return replace(answer, warnings=(*answer.warnings, servers.shortfall))
    return answer


def find_aside(problem: Problem, budget: Budget, starts: Sequence[Point] = (), effort: float = 1.0) -> Answer:
    """`find`, from within a stage of another search. Raises `Stopped` unless it reaches its end."""
    budget.executor.pause()
    answer = find(problem, budget.set_aside(effort), starts)
    if not answer.complete:
        raise Stopped
    return answer


def _with_margins(answer: Answer, resamples: Resamples | None) -> Answer:
    """The answer with the record of each design's margin, if that was checked."""
    if not answer.checked:
        return answer
    blank = MarginCheck.of(answer.problem.margin, answer.problem.space.base.log.recording)
    margins = {
        each.key: blank.model_copy(update={"held": resamples.held(each.model) if resamples else None})
        for each in answer.designs
    }
    return replace(answer, margins=margins)


def _with_more_servers(answer: Answer, servers: ServerMargin) -> Answer:
    """The answer with the servers that the margin asks for. A design that cannot have them is dropped."""
    judge, box = answer.attempt.judge, answer.box
    designs, margins = [], {}
    for leader in answer.designs:
        sized = servers.lift(leader, judge)
        if sized and not (box and box.breaking(sized.design.model, judge.problem)):
            designs.append(sized.design)
            margins[sized.design.key] = sized.margin
    # Designs are chosen by their objectives, which the added servers have changed.
    return replace(answer, designs=best_of(designs), margins=margins)


class _StressLoop:
    """Searches a problem under more and more stresses. `growth` are those of a log that has grown."""

    def __init__(self, problem: Problem, budget: Budget, growth: tuple[Stress, ...]) -> None:
        self._problem, self._budget = problem, budget
        self._root = Search(problem, budget)
        self._box: ToleranceBox | None = None
        self._stresses = growth
        if problem.settings.rate_tolerance:
            self._box = ToleranceBox(problem.with_stresses(growth), budget.executor)
            self._stresses += self._box.top_corner()

    def run(
        self, starts: Sequence[Point], resamples: Resamples | None = None, most_designs: int = FRONT_DESIGNS
    ) -> Answer:
        sources: list[StressSource] = [each for each in (self._box, resamples) if each]
        budget, complete = self._budget, True
        rounds = 0
        while True:
            rounds += 1
            stressed = self._problem.with_stresses(self._stresses)
            found = attempt(stressed, self._root, budget.share(ROUND_SHARE if sources else 1.0), starts)
            complete &= found.complete
            leaders = thinned(stressed, best_of(found.candidates), most_designs)
            answer = Answer(self._problem, found, leaders, found.candidates, complete, box=self._box)
            check = _Check(found, leaders, sources)
            if not self._finishes(check, found):
                return replace(answer, complete=False, checked=False)
            if not check.added:
                return answer
            self._stresses += check.added
            if rounds == MOST_ROUNDS:
                return self._without_failures(answer, check)
            starts = _next_starts(found, leaders)

    def _finishes(self, check: _Check, found: Attempt) -> bool:
        """A check by formulas takes a moment, so it is made even if the search is being stopped."""
        if found.judge.problem.traits.by_jobs:
            return self._budget.finishes(check.run)
        with self._budget.executor.shielded():
            check.run()
        return True

    def _without_failures(self, answer: Answer, check: _Check) -> Answer:
        """The rounds have run out. Designs that failed are judged again, so that they show what breaks."""
        found = answer.attempt
        judge = found.judge.under(found.judge.problem.with_stresses(check.added))
        with self._budget.executor.shielded():
            failed = judge.evaluate(each.point for each in answer.designs if each.key in check.failed)
        easings = tuple(replace(each, enough=None, witness=None) for each in found.proof.easings)
        warning = (
            f"After {MOST_ROUNDS} rounds, some of the best designs still broke a limit under "
            f"{check.added[0].name}. They were left out."
        )
        return replace(
            answer,
            attempt=replace(found, proof=replace(found.proof, easings=easings)),
            designs=[each for each in answer.designs if each.key not in check.failed],
            rejected=failed or answer.rejected,
            narrowed=True,
            warnings=(warning,),
        )


class _Check:
    """Tries an attempt's claims under every source of stresses.

    The claims are that its leaders meet the limits, and that the witnesses of its easings meet eased ones.

    Attributes
    ----------
    added : the stresses that should join the problem. It is empty if all claims hold.
    failed : the keys of the leaders that do not meet the limits.
    """

    def __init__(self, found: Attempt, leaders: list[Candidate], sources: list[StressSource]) -> None:
        self._found, self._leaders, self._sources = found, leaders, sources
        self.added: tuple[Stress, ...] = ()
        self.failed: set[str] = set()

    def run(self) -> None:
        judged_by = self._found.judge.problem
        for source in self._sources:
            votes: Counter[str] = Counter()
            kinds: dict[str, tuple[Stress, ...]] = {}
            claims = [(each.key, each.model, judged_by) for each in self._leaders]
            claims += [
                ("", judged_by.space.build(each.witness), judged_by.eased(each.index, each.enough))
                for each in self._found.proof.easings
                if each.witness is not None and each.enough is not None
            ]
            for key, model, problem in claims:
                for kind in source.breaking(model, problem):
                    self.failed.add(key)
                    votes[digest(kind)] += 1
                    kinds[digest(kind)] = kind
            for name, _ in votes.most_common(source.most_added):
                self.added += kinds[name]
            if self.added:
                return  # the next source need only see designs that have passed this one


def _next_starts(found: Attempt, leaders: list[Candidate]) -> list[Point]:
    """The leaders and the runners-up, of which one may pass where the leaders fail."""
    count = DEAR_STARTS if found.judge.problem.traits.by_jobs else CHEAP_STARTS
    ranked = thinned(found.problem, leaders, count) + sorted(found.candidates, key=lambda each: each.rank)
    return list({each.key: each.point for each in ranked}.values())[:count]

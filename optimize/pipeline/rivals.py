"""The fourth stage: other designs to set beside the answer.

Some are fixed, such as the order as listed. Others are the best of their kind, such as plain priority, and
come from a smaller search through the same pipeline. So they meet the same limits under the same stresses.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from queuewright.models.base import Model
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.families import rival_spaces
from queuewright.optimize.goals.expressions import combine, difference, number, scale
from queuewright.optimize.goals.objectives import Objective
from queuewright.optimize.pipeline.answers import Answer
from queuewright.optimize.pipeline.stresses import find_aside
from queuewright.optimize.pipeline.verdict import decide
from queuewright.optimize.problem import Problem, with_best_method
from queuewright.optimize.result import AS_GIVEN, NO_TOLERANCE
from queuewright.optimize.space.dimensions import Order, Split
from queuewright.optimize.strategy import RivalSpace

NO_PRIORITIES = "no priorities (first come, first served)"
# Scores this close, relative to their size, differ by rounding alone.
TIE = 1e-9
# Among rivals that are equally far from the knee in their worst objective, this weight on the sum of all
# objectives picks one that no other beats.
TIE_BREAK = 1e-3
# The search for a richer kind of design starts from this many of the best that the answer has seen.
RICHER_STARTS = 12


@dataclass(frozen=True)
class Rival:
    """A design to compare with.

    Attributes
    ----------
    answer : that of its own search, if it had one.
    space : what was searched, if that was another kind of design than the user's.
    """

    label: str
    model: Model
    answer: Answer | None = None
    space: RivalSpace | None = None

    @property
    def found_a_design(self) -> bool:
        """Whether its search found a design within the limits, and not just the nearest one."""
        return bool(self.answer and self.answer.designs)


@dataclass
class Rivals:
    """The rivals that were searched for. `complete` is False if some were left out for lack of time."""

    searched: list[Rival] = field(default_factory=list)
    complete: bool = True

    def labelled(self, label: str) -> Rival | None:
        return next((each for each in self.searched if each.label == label), None)


def find_rivals(answer: Answer, budget: Budget) -> Rivals:
    rivals = Rivals()

    def search_all() -> None:
        for space in rival_spaces(answer.problem.space):
            # With no design of its own, the answer has use only for a rival that could take its place.
            if answer.designs or (_can_adopt(answer, space) and decide(answer).status != "infeasible"):
                rivals.searched.append(_best_of_kind(answer, space, budget))
        if answer.box and answer.checked:
            rivals.searched.append(_without_tolerance(answer, budget))

    rivals.complete = budget.finishes(search_all)
    return rivals


def _best_of_kind(answer: Answer, kind: RivalSpace, budget: Budget) -> Rival:
    problem = replace(_aimed_at_the_answer(answer), space=kind.space)
    if problem.traits.random:  # a plainer kind of design may have an exact method
        problem = with_best_method(problem)
    starts = [answer.shown]
    if kind.richer:  # the answer's own best designs are among this kind too
        starts += sorted(answer.attempt.candidates, key=lambda each: each.rank)[:RICHER_STARTS]
    else:  # the answer's search may have passed through this kind on its way
        of_this_kind = [each for each in answer.attempt.candidates if kind.start(each.point) == each.point]
        starts += sorted(of_this_kind, key=lambda each: each.rank)[:1]
    with budget.executor.named(f"Comparing with {kind.label}"):
        found = find_aside(problem, budget, [kind.start(each.point) for each in starts], kind.effort)
    return Rival(kind.label, found.shown.model, found, kind)


def _without_tolerance(answer: Answer, budget: Budget) -> Rival:
    problem = _aimed_at_the_answer(answer)
    problem = replace(problem, settings=problem.settings.replace(rate_tolerance=0.0))
    with budget.executor.named("Searching with no tolerance"):
        found = find_aside(problem, budget, [answer.shown.point])
    return Rival(NO_TOLERANCE, found.shown.model, found)


def _aimed_at_the_answer(answer: Answer) -> Problem:
    """The problem with one objective, whose best design is the fairest one to compare with the answer.

    For a front, that objective is how much worse than the knee a design is, in the objective where it is
    furthest behind. Each is measured against the length of the front, or if it is a loss against itself.
    """
    problem, knee = answer.problem, answer.best
    if knee is None or len(problem.objectives) == 1:
        return replace(problem, objectives=problem.objectives[:1])
    spans = np.ptp([each.scores for each in answer.designs], axis=0).tolist()
    behind = []
    for objective, score, span in zip(problem.objectives, knee.scores, spans, strict=True):
        size = abs(score) if problem.is_logarithmic(objective) else span
        behind.append(scale(1 / (size or abs(score) or 1.0), difference(objective.score, number(score))))
    # Searches measure progress as a share of the score, so the constant keeps the score away from 0.
    distance = combine("+", number(2), combine("max", *behind), scale(TIE_BREAK, combine("+", *behind)))
    return replace(problem, objectives=(Objective("the distance from the knee", distance),))


def _can_adopt(answer: Answer, kind: RivalSpace) -> bool:
    return kind.embed is not None and len(answer.problem.objectives) == 1


def with_best_rival(answer: Answer, rivals: Rivals) -> Answer:
    """The answer with a simpler rival in place of its design, if that is as good and the study allows it."""
    for rival in reversed(rivals.searched):  # the simplest comes last here, and so wins a tie
        found, kind = rival.answer, rival.space
        if not (found and found.best and kind and kind.embed and _can_adopt(answer, kind)):
            continue
        if answer.best and not _as_good(found.best, answer.best):
            continue
        point = kind.embed(found.best.point)
        design = replace(found.best, key=digest(point), point=point, model=answer.problem.space.build(point))
        margins = {design.key: found.margins[found.best.key]} if found.margins else {}
        answer = replace(answer, designs=[design], margins=margins, checked=found.checked, box=found.box)
    return answer


def _as_good(rival: Candidate, best: Candidate) -> bool:
    return rival.scores[0] <= best.scores[0] or math.isclose(rival.scores[0], best.scores[0], rel_tol=TIE)


def all_rivals(answer: Answer, rivals: Rivals) -> list[Rival]:
    """The searched rivals and the fixed ones, in the order in which a result lists them."""
    best, space = answer.best, answer.problem.space
    if best is None:
        return []
    searched = [each for each in rivals.searched if each.label != NO_TOLERANCE or each.found_a_design]
    fixed = []
    baseline = best.model.baseline(space.base.names)
    # A baseline with another split of the room is a fair rival only if the search could choose the split too.
    if baseline and (space.find(Split) or baseline[1].design_values() == best.model.design_values()):
        label, model = baseline
        # If a search has ended at the same design, that has been judged already.
        same = [each.answer for each in searched if each.space and each.model == model]
        if label not in [each.label for each in searched]:
            fixed.append(Rival(label, model, same[0] if same else None))
    if space.find(Order) or best.model.resembles_fifo(best.evaluations[0].metrics):
        in_order_of_arrival = best.model.without_priorities()
        if in_order_of_arrival and answer.problem.can_judge(in_order_of_arrival):
            fixed.append(Rival(NO_PRIORITIES, in_order_of_arrival))
    if space.given and space.given not in [best.model, *(each.model for each in fixed + searched)]:
        fixed.append(Rival(AS_GIVEN, space.given))
    richer = [each for each in searched if each.space and each.space.richer]
    plainer = [each for each in searched if not (each.space and each.space.richer)]
    return richer + fixed + plainer

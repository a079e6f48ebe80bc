"""How the recommended design fares against a rival, and whether the difference can be told from noise."""

from __future__ import annotations

import math
from dataclasses import replace

from queuewright.optimize.algorithms.racing import REPLICATIONS
from queuewright.optimize.candidates import Candidate, judge, rounding
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.pipeline.answers import Answer
from queuewright.optimize.pipeline.assessing import assess
from queuewright.optimize.pipeline.designs import finite_or_none, objective_half_widths, write_design
from queuewright.optimize.pipeline.rivals import Rival
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import NO_TOLERANCE, Comparison, ComparisonVerdict


def compare(answer: Answer, rival: Rival, chosen: Candidate, executor: Executor) -> Comparison:
    """`chosen` is the recommended design, as the result shows it."""
    other = _judged_alike(answer, rival, chosen, executor)
    own_widths, other_widths = objective_half_widths(chosen), objective_half_widths(other)
    gains: list[float | None] = []
    verdicts: list[ComparisonVerdict] = []
    for k, objective in enumerate(answer.problem.objectives):
        ours, theirs = chosen.scores[k], other.scores[k]
        rounding_error = rounding(objective.value, other) + rounding(objective.value, chosen)
        # The two simulations share their random numbers, so adding their variances errs on the safe side.
        noise = math.hypot(own_widths[k] if own_widths else 0.0, other_widths[k] if other_widths else 0.0)
        if abs(theirs - ours) <= rounding_error:
            gains.append(0.0)
            verdicts.append("equal")
            continue
        gains.append(finite_or_none((theirs - ours) / abs(theirs)) if abs(theirs) > rounding_error else None)
        if abs(theirs - ours) <= noise:
            verdicts.append("too close to tell")
        else:
            verdicts.append("better" if ours < theirs else "worse")
    design = write_design(answer.attempt.problem, other, executor)
    given = True if rival.model == answer.problem.space.given else None
    return Comparison(label=rival.label, design=design, gain=gains, verdicts=verdicts, given=given)


def _judged_alike(answer: Answer, rival: Rival, chosen: Candidate, executor: Executor) -> Candidate:
    """The rival under the goals, the stresses and the precision that the recommended design has had."""
    found = _from_its_search(answer, rival, chosen) or _afresh(answer, rival, chosen, executor)
    # A close call gets longer simulations, until it is settled or has had as many as the design.
    for count in REPLICATIONS:
        if found.replications < count <= chosen.replications and found.undecided:
            found = assess(found.problem.with_replications(count), rival.model, executor)
    return found


def _from_its_search(answer: Answer, rival: Rival, chosen: Candidate) -> Candidate | None:
    """A rival's own search has already judged it under the stresses that are hardest for it."""
    if rival.answer is None or rival.label == NO_TOLERANCE or answer.problem.space.base.log:
        return None
    found = rival.answer.shown
    with_goals = replace(found.problem, objectives=chosen.problem.objectives)
    return judge(with_goals, found.key, found.point, found.model, found.evaluations)


def _afresh(answer: Answer, rival: Rival, chosen: Candidate, executor: Executor) -> Candidate:
    problem: Problem = chosen.problem
    if problem.traits.random:
        problem = problem.with_replications(answer.attempt.judge.problem.simulation.replications)
    found = assess(problem, rival.model, executor)
    if answer.box and not found.broken:
        # Other rates may be the worst for the rival than were for the recommended design.
        stresses = [stress for kind in answer.box.breaking(rival.model, problem) for stress in kind]
        if stresses:
            found = assess(problem.with_stresses(stresses), rival.model, executor)
    return found

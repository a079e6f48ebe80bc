"""A judged design as the values and the constraints of an optuna trial.

optuna fails a trial whose value is NaN, and counts a trial with no constraints as feasible. So every design
has every constraint, and one that is unstable or unsolved has the worst possible values.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from queuewright.optimize.candidates import SLIGHT, Candidate
from queuewright.optimize.problem import Problem

SOUND = "stable and defined"
# A database holds 512 characters of a constraint's name, with optuna's prefix.
LONGEST_NAME = 200


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number after each that repeats an earlier one."""
    taken: dict[str, None] = {}
    for name in names:
        numbered, count = name, 1
        while numbered in taken:
            count += 1
            numbered = f"{name} ({count})"
        taken[numbered] = None
    return list(taken)


def metric_names(problem: Problem) -> list[str]:
    return distinct(each.text[:LONGEST_NAME] for each in problem.objectives)


def constraint_names(problem: Problem) -> list[str]:
    return distinct([SOUND, *(each.text[:LONGEST_NAME] for each in problem.limits)])


def is_sound(candidate: Candidate) -> bool:
    """Whether it is stable and has a value for every objective."""
    if candidate.unstable or math.inf in candidate.scores:
        return False
    # Beside a limit, all that can then be amiss is a simulation that is too short for its objectives.
    return candidate.feasible or not all(check.met for check in candidate.checks)


def scores_of(candidate: Candidate) -> list[float]:
    """The objectives, with signs that make less better."""
    return [math.inf if candidate.unstable else score for score in candidate.scores]


def values_of(candidate: Candidate) -> list[float]:
    """The objectives, with their own signs."""
    pairs = zip(candidate.problem.objectives, scores_of(candidate), strict=True)
    return [objective.sign * score for objective, score in pairs]


def constraints_of(candidate: Candidate) -> dict[str, float]:
    """By name, a number that is at most 0 exactly if the limit is met.

    It is the arcsinh of the relative excess. optuna adds up violations, and so one that is broken by decades
    does not hide the others.
    """
    values = [0.0 if is_sound(candidate) else 1.0]
    for check in candidate.checks:
        excess = math.asinh(max(-1e300, min(check.relative, 1e300)))
        values.append(min(excess, 0.0) if check.met else max(excess, SLIGHT))
    return dict(zip(constraint_names(candidate.problem), values, strict=True))

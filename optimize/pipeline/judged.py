"""The designs of an answer that optuna's tools may read, such that their best are the answer's."""

from __future__ import annotations

import numpy as np

from queuewright.optimize.candidates import Candidate
from queuewright.optimize.judged import Judged, JudgedDesign
from queuewright.optimize.outcomes import constraint_names, constraints_of, metric_names, values_of
from queuewright.optimize.pipeline.answers import Answer
from queuewright.optimize.pipeline.designs import finite_or_none
from queuewright.optimize.space.coding import Coding

# A result holds the params of a matrix with up to this many entries: 50 kB for each design.
MOST_STORED_PARAMS = 10_000


def write_judged(answer: Answer) -> Judged:
    problem = answer.problem
    coding = Coding(problem.space, MOST_STORED_PARAMS)
    chosen = {each.key for each in answer.designs}
    stressed = bool(answer.box or (problem.margin and problem.limits))
    designs = []
    for each in _in_order(answer, stressed):
        params = coding.encode(each.point, each.model)
        if len(params) < len(coding.params):
            continue  # the first design of a search over schemes has no scheme, and may not be in the space
        designs.append(
            JudgedDesign(
                params=list(params.values()),
                objectives=[finite_or_none(value) for value in values_of(each)],
                constraints=list(constraints_of(each).values()),
                design=problem.space.summary(each.model),
                checked=not stressed or not each.feasible or (each.key in chosen and answer.checked),
            )
        )
    return Judged(
        params=coding.params,
        metric_names=metric_names(problem),
        constraint_names=constraint_names(problem),
        designs=designs,
    )


def _in_order(answer: Answer, stressed: bool) -> list[Candidate]:
    """The designs of the last attempt in the order of their evaluation, and the answer's own.

    A feasible design that none of the answer's matches is left out, since optuna would count it among the
    best. It is ahead by rounding alone, or was thinned from the front, or has failed a later check. Where the
    problem is `stressed`, so is one that merely ties, since only the answer's have been through every check.
    """
    chosen = {each.key: each for each in answer.designs}
    best = np.array([each.scores for each in answer.designs]).reshape(-1, len(answer.problem.objectives))

    def belongs(candidate: Candidate) -> bool:
        if not candidate.feasible:
            return True
        no_worse = (best <= candidate.scores).all(1)
        if stressed:
            no_worse &= (best < candidate.scores).any(1)
        return bool(no_worse.any())

    # Of trials with equal values optuna takes the first, so the answer's design goes before its equals.
    by_scores = {each.scores: each for each in answer.designs}
    listed: dict[str, Candidate] = {}
    for each in answer.attempt.candidates:
        if each.feasible and each.scores in by_scores:
            equal = by_scores[each.scores]
            listed.setdefault(equal.key, equal)
        if belongs(each):
            listed.setdefault(each.key, each)
    return list((listed | chosen).values())

"""The only place where a status is made. It turns a proof into a claim, if the proof covers the question."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.fronts import best_of
from queuewright.optimize.pipeline.answers import Answer
from queuewright.optimize.proofs import Proof, Scope
from queuewright.optimize.result import Status

# A design this close to its bound, relative to the bound, is called optimal.
OPTIMAL_GAP = 1e-6


@dataclass(frozen=True)
class Verdict:
    """What may be claimed of an answer.

    Attributes
    ----------
    proof : the part of the search's proof that holds for the user's question.
    bound : for one objective, a score that no design beats.
    gap : how far the best design is from the bound, relative to the bound.
    """

    status: Status
    proof: Proof
    bound: float | None = None
    gap: float | None = None


def with_bounds(answer: Answer, budget: Budget) -> Answer:
    """The answer with the bounds that its strategy adds once the designs are settled."""
    found = answer.attempt
    strategy = found.strategy
    if strategy is None or not answer.complete:
        return answer
    proof = budget.result_of(lambda: strategy.add_bounds(found.judge, found.proof))
    if proof is None:
        return replace(answer, complete=False)
    return replace(answer, attempt=replace(found, proof=proof))


def decide(answer: Answer) -> Verdict:
    proof = _applicable_proof(answer)
    best_judged = best_of(answer.attempt.candidates)
    if not answer.designs:
        none_exists = proof.bound == math.inf or (proof.exhaustive and not best_judged)
        return Verdict("infeasible" if none_exists else "not-found", proof)

    # A check under further stresses may have removed a design that the proof shows to be the best.
    kept_the_best = not answer.narrowed
    bound = gap = None
    if len(answer.problem.objectives) == 1:
        score = answer.designs[0].scores[0]
        least_judged = best_judged[0].scores[0] if best_judged else math.inf
        kept_the_best = score <= least_judged or math.isclose(score, least_judged, rel_tol=1e-9)
        if proof.bound is not None:
            bound = min(proof.bound, score)
        elif proof.exhaustive and kept_the_best:
            bound = score
        gap = None if bound is None else _gap(score, bound)

    # A simulated score may reach its bound by noise alone.
    attains_bound = gap is not None and gap <= OPTIMAL_GAP and not answer.designs[0].replications
    proved = (proof.exhaustive and kept_the_best) or attains_bound
    surely_feasible = answer.checked and (answer.box is None or answer.box.fully_checked)
    return Verdict("optimal" if proved and surely_feasible else "feasible", proof, bound, gap)


def _applicable_proof(answer: Answer) -> Proof:
    """The attempt's proof, without whatever does not hold for the user's question."""
    found = answer.attempt
    judge = found.judge.problem
    question = Scope.of(replace(answer.problem.with_stresses(found.problem.stresses), method=judge.method))
    # A log's margin is an allowance and no exact requirement, so nothing is proved of a design that has one.
    if answer.problem.margin or not found.proof.scope.covers(question):
        return Proof(question, found.proof.how)
    # Going through all designs proves nothing if some have no values, or only estimates.
    estimated = judge.traits.by_jobs and not all(each.exact or each.unstable for each in found.candidates)
    if found.judge.trials.failures or estimated:
        return replace(found.proof, exhaustive=False)
    return found.proof


def _gap(score: float, bound: float) -> float | None:
    """None where the bound is 0 and the score is not, since no relative gap exists."""
    if score <= bound:
        return 0.0
    return (score - bound) / abs(bound) if bound else None

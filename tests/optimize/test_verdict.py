"""A proof becomes a status only if its scope covers the user's question."""

import dataclasses

import pytest
from designs import erlang_table

from queuewright import studies
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import Workers
from queuewright.optimize.pipeline.stresses import find
from queuewright.optimize.pipeline.verdict import decide
from queuewright.optimize.problem import Scenario, Stress


def answer_to(limit, most=20, **search):
    goals = {"minimize": "servers", "subject_to": limit, "vary": {"servers": {"min": 1, "max": most}}}
    problem = studies.load_study({"model": erlang_table(1, 5), "search": goals | search})._problem()
    return find(problem, Budget(Executor(Workers(), Ledger())))


def with_scope(answer, **changes):
    proof = answer.attempt.proof
    proof = dataclasses.replace(proof, scope=dataclasses.replace(proof.scope, **changes))
    return dataclasses.replace(answer, attempt=dataclasses.replace(answer.attempt, proof=proof))


@pytest.mark.parametrize(
    ("most", "proved", "unproved"), [(20, "optimal", "feasible"), (6, "infeasible", "not-found")]
)
def test_a_proof_about_another_question_proves_nothing(most, proved, unproved):
    answer = answer_to("wait <= 0.1", most)
    assert decide(answer).status == proved
    other = answer_to("wait <= 0.2", most + 1).attempt.proof.scope
    for changes in (
        {"method": "simulation"},
        {"space": other.space},
        {"limits": other.limits},
        {"scenarios": (Scenario(name="quiet", load=0.5),)},
        {"stresses": (Stress(name="busy", load=2),)},
    ):
        verdict = decide(with_scope(answer, **changes))
        assert (verdict.status, verdict.bound) == (unproved, None), changes


def test_a_proof_under_fewer_stresses_still_bounds_the_question():
    answer = answer_to("wait <= 0.1", rate_tolerance="5%")
    assert answer.attempt.proof.scope.stresses
    assert decide(with_scope(answer, stresses=())).status == "optimal"


def test_a_design_that_was_not_checked_under_every_stress_is_not_optimal():
    answer = answer_to("wait <= 0.1", rate_tolerance="5%")
    assert decide(dataclasses.replace(answer, checked=False)).status == "feasible"


def test_a_proof_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        answer_to("wait <= 0.1").attempt.proof.exhaustive = False

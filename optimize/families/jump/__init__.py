"""Search over jump schemes, led by the optimum over all jump matrices. Start at `questions`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from queuewright.models.jump.exact.level_chain import LevelChain
from queuewright.models.methods import NO_PREEMPTION, PATIENCE, PHASES, SIZES
from queuewright.optimize.buffers.strategies import BY_ESTIMATES, EXACTLY
from queuewright.optimize.families.jump.checkpoints import SECONDS_PER_STATE
from queuewright.optimize.families.jump.overflow import OVERFLOW
from queuewright.optimize.families.jump.rivals import RANDOMIZED, rival_spaces
from queuewright.optimize.problem import Problem
from queuewright.optimize.proofs import Proof
from queuewright.optimize.search import Search
from queuewright.optimize.space.dimensions import NEVER, Scheme
from queuewright.optimize.strategy import Strategy

__all__ = ["STRATEGIES", "rival_spaces"]


def _form(problem: Problem) -> str:
    scheme = problem.space.find(Scheme)
    assert scheme is not None
    return scheme.form


def _run(search: Search) -> Proof:
    from queuewright.optimize.families.jump.questions import Questions  # it loads numba and HiGHS

    return Questions(search, _form(search.problem)).run()


def _add_bounds(search: Search, proof: Proof) -> Proof:
    from queuewright.optimize.families.jump.questions import Questions

    return Questions(search, _form(search.problem)).add_bounds(proof)


def _run_costly(search: Search) -> Proof:
    from queuewright.optimize.families.jump.costly import CostlySearch

    if _form(search.problem) == RANDOMIZED:
        from queuewright.optimize.families.jump.costly_chances import CostlyChances

        return CostlyChances(search).run()
    return CostlySearch(search, _form(search.problem)).run()


def _longest_step(problem: Problem) -> float:
    """In seconds, for the largest chains. Neither a solve nor a round of policy iteration can be cut short.

    A round costs about two solves, and the best design so far is then solved in every scenario.
    """
    if problem.method != "exact":
        return 0.0
    space, work = problem.space, 0
    for design in (space.build(space.start), *space.corner_models):
        models: list[Any] = problem.under_scenarios(design)
        costs = [each.chain().cost for each in models if not each.refusal("exact")]
        work = max(work, 2 * max(costs, default=0) + sum(costs))
    return work * SECONDS_PER_STATE


def _exactly(problem: Problem) -> Problem:
    """The compiled search is exact, and as cheap as any approximation."""
    return replace(problem.without_tails({}), method="exact", prefer_exact=False)


def _unless_scheme(problem: Problem) -> str | None:
    return None if problem.space.find(Scheme) else "needs the jump scheme to vary"


def _unless_compiled(problem: Problem) -> str | None:
    scheme = problem.space.find(Scheme)
    if scheme is None:
        return _unless_scheme(problem)
    if scheme.kept:
        return "assumes that a job jumps always or never, but below and above say otherwise"
    if scheme.form == NEVER and problem.space.free:
        return "cannot list a range of real numbers"
    means = [metric for metric, _ in problem.references if metric not in problem.tails]
    corners: list[Any] = [
        each for model in problem.space.corner_models for each in problem.under_scenarios(model)
    ]
    for model in corners:
        if reason := model.refusal("exact", means):
            return f"needs exact values, but the method {reason}"
        if not model.is_plain and not isinstance(model.queue(all_phases=True).chain(), LevelChain):
            return "needs a chain with levels"
    laws = {
        (getattr(chain, "stages", None), chain.abandonment)
        for each in corners
        if not each.is_plain
        for chain in [each.chain()]
    }
    return "needs the same laws in every scenario" if len(laws) > 1 else None


_VARIES = ("jump", "buffers", "common_buffer", "servers", "service_rate", "link_rate", "order")
STRATEGY = Strategy(
    name="the search over thresholds and matrices",
    run=_run,
    methods=("exact", "merging", "simulation"),
    absent_classes=True,
    handles=(PHASES, NO_PREEMPTION, SIZES, PATIENCE),
    varies=_VARIES,
    objection=_unless_compiled,
    screening=_exactly,
    add_bounds=_add_bounds,
    longest_step=_longest_step,
)
# It proves only what it has counted through, which holds for any method, traffic and goal.
COSTLY = Strategy(
    name="the search over shapes of thresholds",
    run=_run_costly,
    methods=None,
    absent_classes=True,
    functions=True,
    handles=None,
    varies=_VARIES,
    objection=_unless_scheme,
    longest_step=_longest_step,
)
STRATEGIES = (STRATEGY, EXACTLY, BY_ESTIMATES, OVERFLOW, COSTLY)

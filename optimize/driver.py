"""A whole search: strategy, confirmation, and the best design so far if it is stopped."""

from __future__ import annotations

import math
import time
from dataclasses import replace

from queuewright.models.base import choose_method, simulated_after, why_simulated
from queuewright.models.errors import Refusal, SolveError
from queuewright.models.simulation.settings import DEFAULT_LENGTH
from queuewright.models.traffic.kept_traces import keeping_traces
from queuewright.optimize.algorithms.tolerance import solve_with_tolerance
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.cautions import cautions, too_rare
from queuewright.optimize.confirmation import Confirmation, referee_of
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.families import choose_strategy
from queuewright.optimize.fronts import best_of, recommended, thinned
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import Result
from queuewright.optimize.search import Findings, Search
from queuewright.optimize.summary import summarise

# The part of a time limit that goes to the strategy when a confirmation is to follow.
STRATEGY_SHARE = 0.6


def solve(problem: Problem, executor: Executor) -> Result:
    """Search for the best design, or the front."""
    with keeping_traces():
        if problem.settings.rate_tolerance:
            return solve_with_tolerance(problem, executor, _solve_as_given)
        return _solve_as_given(problem, executor)


def _solve_as_given(problem: Problem, executor: Executor) -> Result:
    """If a method that nobody asked for gives up, simulate."""
    if problem.space.base.log:
        from queuewright.optimize.logged.driver import solve_on_log

        return solve_on_log(problem, executor)
    try:
        return _solve(problem, executor, [])
    except Refusal as refusal:
        if problem.settings.method or problem.method == "simulation":
            raise refusal.under("search") from None
        means = choose_method(problem.space.corner_models)
        screening = "simulation" if means == problem.method else means
        return _solve(
            replace(problem, method=screening, direct_tails=False), executor, [simulated_after(refusal)]
        )


def _solve(problem: Problem, executor: Executor, why: list[str]) -> Result:
    if all(
        any(each.present().surely_unstable() for each in problem.under_scenarios(corner))
        for corner in problem.space.corner_models
    ):
        return _all_unstable(problem, executor)
    quick = referee_of(problem) if problem.method == "simulation" else problem.without_tails({})
    strategy = choose_strategy(quick)
    search = Search(strategy.screening(quick), executor)
    confirmation = Confirmation(search, strategy, problem)
    started, allowed = time.monotonic(), problem.settings.time_limit or math.inf
    with executor.shielded():
        search.begin("Starting")
        search.evaluate([problem.space.start])
    executor.deadline = started + allowed * (STRATEGY_SHARE if confirmation.needed else 1)
    complete = executor.finishes(lambda: strategy.run(search))
    executor.deadline = started + allowed
    if confirmation.needed:
        complete &= executor.finishes(confirmation.run)
    with executor.shielded():
        search.begin("Finishing")
        final, candidates, findings = _conclude(search, problem, confirmation)
    if failures := search.trials.failures:
        reason = next(iter(failures.values())).reason
        if all(each.key in failures for each in candidates):
            raise SolveError(reason)
        findings.exhausted = False
        findings.warnings.append(f"{len(failures)} designs were left out, since {reason}")
    if not complete:
        findings.warnings.append(f"{executor.why_stopped}; this is the best so far.")
    if not problem.settings.method and problem.method == "simulation":
        why = why or why_simulated(problem.space.corner_models, [name for name, _ in problem.references])
    if search.problem.method == "simulation":
        screened = referee_of(problem).simulation
        jobs = (screened.replications or 1) * (screened.length or DEFAULT_LENGTH)
        findings.warnings += too_rare(problem, jobs, "a simulation")
    findings.how = " ".join([findings.how, *why])
    findings.cautions = cautions(problem, solved=any(each.feasible for each in candidates))
    return summarise(final, problem, candidates, findings, complete)


def _all_unstable(problem: Problem, executor: Executor) -> Result:
    """No method is needed to prove it, and the least overloaded corner is the nearest design."""
    search = Search(
        referee_of(problem) if problem.screened_tails or problem.method == "simulation" else problem, executor
    )
    with executor.shielded():
        search.begin("Finishing")
        corners = search.evaluate(problem.space.corners())
    findings = Findings(
        how="Every design is unstable, since its servers cannot do the work that is offered.",
        exhausted=True,
        cautions=cautions(problem, solved=False),
    )
    return summarise(search, problem, corners, findings, True)


def _conclude(
    search: Search, problem: Problem, confirmation: Confirmation
) -> tuple[Search, list[Candidate], Findings]:
    """The search that has the last word, the designs to choose from, and what is proved about them."""
    if not confirmation.needed:
        if confirmation.approximate:
            search.findings.warnings.append(
                f"The method {problem.method} is approximate here and nothing checked it, so the status "
                "speaks of the approximation alone. Set confirm = true to check it by simulation."
            )
        return search, search.seen(), search.findings
    referee = confirmation.referee
    if not confirmation.judged():
        screened = confirmation.screened()
        leaders = thinned(problem, best_of(screened), 3) or [recommended(problem, screened)]
        referee.evaluate([each.point for each in leaders])
    judged, how = confirmation.judged(), confirmation.how
    if problem.method != "simulation":
        how = f"Screening by the method {problem.method}: {how}"
        how += f" The shortlist was then checked by the method {referee.problem.method}."
    exhausted = len(judged) == problem.space.size and all(each.exact or each.unstable for each in judged)
    return (
        referee,
        judged,
        Findings(
            how=how, exhausted=exhausted, warnings=confirmation.warnings(), rivals=search.findings.rivals
        ),
    )

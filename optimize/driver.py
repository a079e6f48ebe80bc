"""A whole search: strategy, confirmation, and the best design so far if it is stopped."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable

from queuewright.models.errors import SolveError
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.confirmation import Confirmation, referee_of
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import Workers
from queuewright.optimize.fronts import best_of, recommended, thinned
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import Result
from queuewright.optimize.search import Findings, Progress, Search, Stopped
from queuewright.optimize.strategies import run_strategy
from queuewright.optimize.summary import summarise

# The part of a time limit that goes to the strategy when a confirmation is to follow.
STRATEGY_SHARE = 0.6


def solve(
    problem: Problem,
    workers: Workers | None = None,
    ledger: Ledger | None = None,
    progress: Progress | None = None,
    interrupt: threading.Event | None = None,
) -> Result:
    """Search for the best design. Setting `interrupt` stops the search after the task in hand."""
    referee = referee_of(problem)
    screen = referee if problem.method == "simulation" else problem.without_tails({})
    search = Search(screen, workers or Workers(), ledger or Ledger(problem), progress)
    search.interrupt = interrupt or search.interrupt
    confirmation = Confirmation(search, problem, referee)
    started, allowed = time.monotonic(), problem.settings.time_limit or math.inf
    with search.shielded():
        search.begin("Starting")
        search.evaluate([problem.space.start])
    search.deadline = started + allowed * (STRATEGY_SHARE if confirmation.needed else 1)
    complete = _finishes(search, lambda: run_strategy(search))
    search.deadline = started + allowed
    if confirmation.needed:
        complete &= _finishes(search, confirmation.run)
    with search.shielded():
        search.begin("Finishing")
        judge_by, candidates, findings = _conclude(search, problem, confirmation)
    if search.failures:
        reason = next(iter(search.failures.values()))
        if all(each.key in search.failures for each in candidates):
            raise SolveError(reason)
        findings.exhausted = False
        findings.warnings.append(f"{len(search.failures)} designs were left out, since {reason}")
    if not complete:
        cause = "The search was interrupted" if search.interrupt.is_set() else "The time limit was reached"
        findings.warnings.append(f"{cause}; this is the best so far.")
    findings.warnings[:0] = problem.cautions()
    return summarise(search, problem, judge_by, candidates, findings, complete)


def _finishes(search: Search, stage: Callable[[], None]) -> bool:
    try:
        stage()
    except KeyboardInterrupt:
        search.interrupt.set()
    except Stopped:
        pass
    except Exception:
        if not search.interrupt.is_set():  # Ctrl-C also reaches worker processes, which then fail
            raise
    else:
        return True
    return False


def _conclude(
    search: Search, problem: Problem, confirmation: Confirmation
) -> tuple[Problem, list[Candidate], Findings]:
    """The designs to choose from, the problem they were judged under, and what is proved about them."""
    candidates, findings, referee = search.seen(), search.findings, confirmation.referee
    if not confirmation.needed:
        if confirmation.approximate:
            findings.warnings.append(
                f"The method {problem.method} is approximate here and nothing checked it, so the status "
                "speaks of the approximation alone. Set confirm = true to check it by simulation."
            )
        return search.problem, candidates, findings
    if not confirmation.judged():
        leaders = thinned(problem, best_of(candidates), 3) or [recommended(problem, candidates)]
        search.evaluate([each.point for each in leaders], referee)
    judged, how = confirmation.judged(), findings.how
    if problem.method != "simulation":
        how = f"Screening by the method {problem.method}: {how}"
        how += f" The shortlist was then checked by the method {referee.method}."
    exhausted = len(judged) == problem.space.size and all(each.exact or each.unstable for each in judged)
    return referee, judged, Findings(how=how, exhausted=exhausted, warnings=confirmation.warnings())

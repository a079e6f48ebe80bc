"""The search that needs nothing from a family but its variables."""

from __future__ import annotations

import itertools

from queuewright.optimize.algorithms.local import Aim, descend, minimise_reals, refine, widen_front
from queuewright.optimize.algorithms.sampling import SIMULATED_TRIALS, sample_space
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.fronts import Gaps, best_of
from queuewright.optimize.problem import Problem
from queuewright.optimize.proofs import Proof
from queuewright.optimize.search import Search
from queuewright.optimize.space.dimensions import Scheme
from queuewright.optimize.strategy import Strategy

# Exact designs that take about as long to enumerate as to sample and refine.
ENUMERABLE = 5000
# Designs built at once, which bounds the memory of an enumeration.
CHUNK = 256
# The designs that local search may try from one start, and the number of starts.
LOCAL_DESIGNS, STARTS = 3000, 4
# Starts that are closer than this in every real coordinate probably share a basin.
APART = 0.15
# Splits of a front's widest gap: enough for its curve to look smooth.
GAPS = 36


def enumerable(problem: Problem) -> bool:
    trials = problem.settings.trials
    most = (trials or SIMULATED_TRIALS) if problem.traits.by_jobs else max(trials or 0, ENUMERABLE)
    return problem.space.size <= most


def enumerate_space(search: Search) -> Proof:
    search.begin("Evaluating every design")
    points = search.problem.space.points()
    while chunk := list(itertools.islice(points, CHUNK)):
        search.evaluate(chunk)
    size = search.problem.space.size
    how = "The study allows one design." if size == 1 else f"All {size:,.0f} designs were evaluated."
    return search.proof(how, exhaustive=True)


def run(search: Search) -> Proof:
    """Enumerate a small space. Otherwise sample it with optuna and refine the best designs."""
    problem = search.problem
    if enumerable(problem):
        return enumerate_space(search)
    # A dear sample would only find again the designs that a search much like this one has handed on.
    if not (problem.traits.by_jobs and any(each.feasible for each in search.starts)):
        sample_space(search)
    # Where single jobs are passed, fine slopes are noise. The confirmation walks on in larger steps.
    if not problem.traits.by_jobs:
        _refine_best(search)
        if len(problem.objectives) > 1:
            _fill_front(search)
    return search.proof("optuna sampled the designs, and local search refined the best.")


def _refine_best(search: Search) -> None:
    search.begin("Refining")
    objectives = len(search.problem.objectives)
    for aim in map(Aim, range(objectives)):
        for start in _apart(search, aim, STARTS if objectives == 1 else 2):
            refine(search, start, aim, LOCAL_DESIGNS // objectives)


def _fill_front(search: Search) -> None:
    problem = search.problem
    search.begin("Filling the front")
    if len(problem.objectives) == 2 and problem.space.free:
        gaps = Gaps(problem, GAPS)
        for _ in range(GAPS):
            for axis, cap in gaps.caps([each.scores for each in best_of(search.seen())], 1):
                aim = Aim(1 - axis, (axis, cap))
                start = descend(search, min(search.seen(), key=aim.rank), aim, 100, reach=2)
                minimise_reals(search, start, aim, 10)
    widen_front(search, LOCAL_DESIGNS, reach=2)


def _apart(search: Search, aim: Aim, count: int) -> list[Candidate]:
    """The best designs that are not next to one another."""
    space = search.problem.space
    chosen: list[Candidate] = []
    for candidate in sorted(search.seen(), key=aim.rank):
        unit = space.to_unit(candidate.point)
        if all(
            space.discrete_part(other.point) != space.discrete_part(candidate.point)
            or any(abs(a - b) > APART for a, b in zip(unit, space.to_unit(other.point), strict=True))
            for other in chosen
        ):
            chosen.append(candidate)
            if len(chosen) == count:
                break
    return chosen


def _unless_scheme(problem: Problem) -> str | None:
    scheme = problem.space.find(Scheme)
    return f"cannot list or sample the form {scheme.form}" if scheme else None


STRATEGY = Strategy(
    name="the generic search",
    run=run,
    methods=None,
    handles=None,
    disciplines=None,
    varies=None,
    absent_classes=True,
    functions=True,
    objection=_unless_scheme,
)

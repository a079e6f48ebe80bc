"""Search over jump schemes, led by the optimum over all jump matrices. Start at `questions`."""

from __future__ import annotations

from dataclasses import replace

from queuewright.optimize.problem import Problem
from queuewright.optimize.search import Search
from queuewright.optimize.space.dimensions import Scheme
from queuewright.optimize.strategy import Strategy


def _run(search: Search) -> None:
    from queuewright.optimize.families.jump.questions import Questions  # it loads numba and HiGHS

    scheme = search.problem.space.find(Scheme)
    assert scheme is not None
    Questions(search, scheme.form).run()


def _exactly(problem: Problem) -> Problem:
    """The compiled search is exact, and as cheap as any approximation."""
    return replace(problem.without_tails({}), method="exact", prefer_exact=False)


STRATEGY = Strategy(
    name="the search over thresholds and matrices",
    run=_run,
    methods=("exact", "merging", "simulation"),
    absent_classes=True,
    handles=(),
    varies=("jump", "buffers", "common_buffer", "servers", "service_rate", "order"),
    objection=lambda problem: None if problem.space.find(Scheme) else "needs one of them to vary",
    screening=_exactly,
)
STRATEGIES = (STRATEGY,)

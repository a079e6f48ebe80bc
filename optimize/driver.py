"""A whole search, from the problem to its result.

    strategy -> confirmation -> stresses -> rivals -> verdict -> report

`find` runs the first three stages and gives the designs. The later stages call it again, with a smaller
budget, for each rival, for each scheduler that is compared, and for the context of a log.
"""

from __future__ import annotations

from queuewright.models.traffic.kept_traces import keeping_traces
from queuewright.optimize.comparing.ranking import compare_schedulers
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.logged.context import log_context
from queuewright.optimize.pipeline.report import write_result
from queuewright.optimize.pipeline.rivals import find_rivals, with_best_rival
from queuewright.optimize.pipeline.stresses import find
from queuewright.optimize.pipeline.verdict import decide, with_bounds
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import Result

# The work that follows the search, such as comparisons, may pass a time limit by this share of it. A search
# that has used all of its time thus still has a report, and the whole ends within a fifth of the limit.
OVERTIME = 0.1


def solve(problem: Problem, budget: Budget) -> Result:
    """Search for the best design, or the front."""
    closing = budget.extended(OVERTIME * (problem.settings.time_limit or 0.0))
    with keeping_traces():
        answer = with_bounds(find(problem, budget), budget)
        rivals = find_rivals(answer, closing)
        answer = with_best_rival(answer, rivals)
        context = log_context(answer, closing)
        ranking = compare_schedulers(answer, closing)
        return write_result(answer, decide(answer), rivals, context, ranking, closing)

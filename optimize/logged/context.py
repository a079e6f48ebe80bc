"""What to set beside the answer for a log: other ways' designs, a timeline and a backtest.

Each design here comes from the whole pipeline, called again on other jobs or with no margin.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from queuewright.models.base import Model
from queuewright.models.traffic.recordings import Recording
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.logged.other_jobs import FEWEST_BACKTEST_JOBS, best_point, on_other_jobs
from queuewright.optimize.logged.rosters import backtest_roster, plainer_rosters
from queuewright.optimize.logged.timelines import timeline
from queuewright.optimize.logged.unusual_times import deciding_days, worst_hour
from queuewright.optimize.pipeline.answers import Answer
from queuewright.optimize.pipeline.assessing import assess
from queuewright.optimize.pipeline.confirmation import referee_of
from queuewright.optimize.pipeline.designs import write_design
from queuewright.optimize.pipeline.headroom import find_headroom, replay_response
from queuewright.optimize.problem import Problem, SafetyMargin
from queuewright.optimize.result import Alternative, Backtest, Design, Timeline
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.rosters import RosterCounts

POISSON, AS_IT_IS, RECOMMENDED = "Poisson", "Log as it is", "Recommended"
# Jobs in the run that stands for Poisson arrivals. Its mean waits are then good to a few percent.
POISSON_JOBS = 100_000
# An alternative's headroom is only shown as a whole percentage, so few halvings are needed.
HEADROOM_HALVINGS = 4


@dataclass
class LogContext:
    """Each part is filled in as soon as it is known. `complete` is False if the rest was stopped."""

    alternatives: list[Alternative] | None = None
    timeline: Timeline | None = None
    backtest: Backtest | None = None
    warnings: list[str] = field(default_factory=list)
    complete: bool = True

    @property
    def fits_without_margin(self) -> bool:
        """Whether some design meets the limits on the log as it is."""
        return any(each.label == AS_IT_IS and each.design for each in self.alternatives or ())


def log_context(answer: Answer, budget: Budget) -> LogContext:
    """It is empty for a study with no log, and for a search that was stopped."""
    context = LogContext()

    problem, best = answer.problem, answer.best

    def search_on(recording: Recording, name: str) -> Model | None:
        with budget.executor.named(f"Searching {name}"):
            point = best_point(on_other_jobs(problem, recording, name, problem.margin), budget)
        return problem.space.build(point) if point else None

    def fill_for_roster() -> None:
        if best and problem.space.find(RosterCounts):
            context.alternatives = plainer_rosters(problem, best, budget)
            context.warnings += deciding_days(best, search_on)
            context.backtest = backtest_roster(problem, budget)

    def fill() -> None:
        if best:
            context.warnings += worst_hour(problem, best) + deciding_days(best, search_on)
        context.alternatives = [_for_poisson(answer.problem, budget), _as_it_is(answer, budget)]
        models = {each.label: each.design.model for each in context.alternatives if each.design}
        if answer.best:
            models[RECOMMENDED] = answer.best.model
        context.timeline = timeline(models)
        if answer.best:
            context.backtest = _backtest(answer.problem, budget)

    if answer.problem.space.base.log and answer.complete:
        context.complete = budget.finishes(
            fill_for_roster if getattr(problem.space.base, "roster", None) else fill
        )
    return context


def _replayed(problem: Problem, point: Point | None, budget: Budget) -> Design | None:
    if point is None:
        return None
    return write_design(
        problem, assess(problem, problem.space.build(point), budget.executor), budget.executor
    )


def _alternative(label: str, problem: Problem, point: Point | None, budget: Budget) -> Alternative:
    """A design, with its values and its headroom on the log as it is."""
    design = _replayed(problem, point, budget)
    headroom = None
    if design and design.feasible:
        quick = referee_of(problem)
        if response := replay_response(quick, design.model, budget.executor):
            headroom = find_headroom(quick, response._replace(halvings=HEADROOM_HALVINGS))
    return Alternative(label=label, design=design, headroom=headroom)


def _for_poisson(problem: Problem, budget: Budget) -> Alternative:
    poisson = on_other_jobs(problem, problem.space.base.log.recording.as_poisson(POISSON_JOBS), "as Poisson")
    with budget.executor.named("Designing for Poisson arrivals"):
        point = best_point(poisson, budget)
    promised = _replayed(poisson, point, budget)
    alternative = _alternative(POISSON, problem, point, budget)
    return alternative.model_copy(update={"promised": promised.limits if promised else None})


def _as_it_is(answer: Answer, budget: Budget) -> Alternative:
    problem = answer.problem
    point = answer.best.point if answer.best else None
    if problem.margin and problem.limits:
        # What holds with a margin holds without, so those designs are good starts.
        starts = tuple(each.point for each in answer.designs)
        with budget.executor.named("Designing for the log as it is"):
            point = best_point(replace(problem, margin=SafetyMargin()), budget, starts)
    return _alternative(AS_IT_IS, problem, point, budget)


def _backtest(problem: Problem, budget: Budget) -> Backtest | None:
    halves = [
        each for each in problem.space.base.log.recording.periods(2) if len(each) >= FEWEST_BACKTEST_JOBS
    ]
    if len(halves) < 2:
        return None
    earlier, later = halves
    past, future = (
        on_other_jobs(problem, earlier, "earlier", problem.margin),
        on_other_jobs(problem, later, "later"),
    )
    with budget.executor.named("Backtesting"):
        design = _replayed(future, best_point(past, budget), budget)
        hindsight = _replayed(future, best_point(future, budget), budget)
    return Backtest(
        jobs=[len(earlier), len(later)],
        design=design,
        held=design is not None and all(check.met for check in design.limits),
        hindsight=hindsight,
    )

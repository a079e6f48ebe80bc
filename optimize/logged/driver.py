"""A whole search on a log: the best design for it as it is, the margin, and what to set beside the answer."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from queuewright.models.simulation.settings import Simulation
from queuewright.models.traffic.recordings import Log, Recording
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.cautions import cautions, too_rare
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.fronts import FRONT_DESIGNS, best_of, recommended, thinned
from queuewright.optimize.headroom import find_headroom
from queuewright.optimize.logged.margins import MarginSearch, Sized
from queuewright.optimize.logged.searching import search_replays, try_the_rest
from queuewright.optimize.logged.timelines import timeline
from queuewright.optimize.problem import Problem, SafetyMargin
from queuewright.optimize.result import (
    PLAIN_PRIORITY,
    SIMPLE_RULE,
    Alternative,
    Backtest,
    Comparison,
    Design,
    MarginCheck,
    Result,
)
from queuewright.optimize.search import Findings, Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Scheme
from queuewright.optimize.summary import DesignWriter, summarise

POISSON, AS_IT_IS, RECOMMENDED = "Poisson", "Log as it is", "Recommended"
# Jobs in the run that stands for Poisson arrivals. Its mean waits are then good to a few percent.
POISSON_JOBS = 100_000
# With fewer jobs than this in a half, a backtest shows only noise.
FEWEST_BACKTEST_JOBS = 50


class LogSearch:
    """The search for one log, with the problem's margin."""

    def __init__(self, problem: Problem, executor: Executor) -> None:
        self.plain = Search(replace(problem, simulation=Simulation(percentiles=())), executor)
        self.margin = MarginSearch(self.plain) if problem.margin and problem.limits else None

    def run(self) -> None:
        search_replays(self.plain)
        if self.margin:
            self.margin.run()
            # What holds with a margin holds without, and may beat what the first search found.
            self.plain.evaluate(each.point for each in best_of(self.margin.stressed.seen()))

    def as_it_is(self) -> Point | None:
        return self._chosen(self.plain.seen())

    def candidates(self) -> list[Candidate]:
        """Those to choose from, judged on the log as it is."""
        if not self.margin:
            return self.plain.seen()
        return self.plain.evaluate(each.point for each in self.margin.designs)

    def choice(self) -> Point | None:
        return self._chosen(self.candidates())

    def _chosen(self, candidates: list[Candidate]) -> Point | None:
        return recommended(self.plain.problem, candidates).point if best_of(candidates) else None


def solve_on_log(problem: Problem, executor: Executor) -> Result:
    found = LogSearch(problem, executor)
    started = time.monotonic()
    with executor.shielded():
        found.plain.begin("Starting")
        found.plain.evaluate([problem.space.start])
    executor.deadline = started + (problem.settings.time_limit or math.inf)
    complete = executor.finishes(found.run)
    if complete and not problem.margin:
        complete = executor.finishes(lambda: try_the_rest(found.plain))
    with executor.shielded():
        result, extras = _summary(problem, found, complete)
    if complete and not executor.finishes(lambda: _add_context(problem, found, result, extras)):
        note = f"{executor.why_stopped} before the comparisons were done."
        extras |= {"complete": False, "warnings": [*result.warnings, note]}
    return result.model_copy(update=extras)


def _summary(problem: Problem, found: LogSearch, complete: bool) -> tuple[Result, dict[str, Any]]:
    plain, margin, executor = found.plain, found.margin, found.plain.executor
    plain.begin("Finishing")
    findings = Findings(
        how=plain.findings.how, warnings=too_rare(problem, len(problem.space.base.log.recording), "a log")
    )
    search, candidates = plain, found.candidates()
    findings.rivals = {} if margin else plain.findings.rivals
    if not problem.margin:
        findings.exhausted = plain.findings.exhausted and all(each.exact for each in candidates)
        findings.warnings.append(
            "This design has no margin: it fits this log, and may fail in the next period."
        )
    elif not margin:
        findings.warnings.append("The study has no limits for a margin to protect, so it has none.")
    elif candidates:
        findings.warnings += margin.warnings
    elif not complete:
        candidates = plain.seen()
        findings.warnings.append("No margin has been added yet, so the design may fail in the next period.")
    elif found.as_it_is() is None:
        candidates = plain.seen()
    else:
        search = margin.stressed
        candidates = margin.failures()
        findings.warnings.append(
            "Some designs meet the limits on the log as it is, but none was found that does so with the "
            "margin. Widen search.vary, ease a limit, or lower log.growth and log.resamples."
        )
    if not complete:
        findings.warnings.append(f"{executor.why_stopped}; this is the best so far.")
    findings.cautions = cautions(problem, solved=bool(best_of(plain.seen())))
    # The designs that are shown get the percentiles that every evaluation has.
    full = search.under(replace(search.problem, simulation=problem.simulation))
    shown = thinned(problem, best_of(candidates), FRONT_DESIGNS) or [recommended(problem, candidates)]
    result = summarise(full, full.problem, full.evaluate(each.point for each in shown), findings, complete)
    if not margin:
        return result, {}
    choice = found.choice()
    sized = next((each for each in margin.designs if each.point == choice), Sized({}))
    check = MarginCheck(
        growth=problem.margin.growth,
        resamples=problem.margin.resamples,
        resampled="days" if problem.space.base.log.recording.by_days else "blocks",
        held=sized.held,
        need=sized.need,
        spread=sized.spread,
    )
    return result, {"margin": check}


def on_other_jobs(
    problem: Problem, recording: Recording, name: str, margin: SafetyMargin | None = None
) -> Problem:
    """The problem with other jobs in place of its log's."""
    base = problem.space.base
    space = replace(problem.space, base=base.replace(log=Log.of(recording, f"{base.log} {name}")))
    return replace(problem, space=space, margin=margin or SafetyMargin())


def best_point(problem: Problem, executor: Executor) -> Point | None:
    search = LogSearch(problem, executor)
    search.run()
    return search.choice()


def _design(problem: Problem, point: Point | None) -> Design | None:
    if point is None:
        return None
    writer = DesignWriter(problem, problem, 1)
    return writer.design(writer.assess(problem.space.build(point)))


def _simpler(problem: Problem, found: LogSearch, scheme: Scheme) -> Iterator[Comparison]:
    """Plain priority and the best simple rule, each with the same margin as the design."""
    writer, others = DesignWriter(problem, problem, 1), problem.space.without(scheme.name)
    chosen = writer.assess(problem.space.build(found.choice() or {}))
    spaces = {PLAIN_PRIORITY: others} if others.dimensions else {}
    if scheme.form != "simple":
        spaces[SIMPLE_RULE] = replace(others, dimensions=(*others.dimensions, replace(scheme, form="simple")))
    for label, space in spaces.items():
        if point := best_point(replace(problem, space=space), found.plain.executor):
            yield writer.comparison(label, writer.assess(space.build(point)), chosen)


def _add_context(problem: Problem, found: LogSearch, result: Result, extras: dict[str, Any]) -> None:
    """Fill in the result's alternatives, timeline and backtest, each as soon as it is known."""
    executor, recording, quick = (
        found.plain.executor,
        problem.space.base.log.recording,
        found.plain.problem.as_stated(),
    )
    with executor.named("Designing for Poisson arrivals"):
        poisson = on_other_jobs(problem, recording.as_poisson(POISSON_JOBS), "as Poisson")
        points = {POISSON: best_point(poisson, executor), AS_IT_IS: found.as_it_is()}
    alternatives = []
    for label, point in points.items():
        design, promised = _design(problem, point), _design(poisson, point) if label == POISSON else None
        headroom = None
        if design and design.feasible:
            headroom = find_headroom(quick, partial(DesignWriter(quick, quick, 1).assess, design.model), 4)
        alternatives.append(
            Alternative(
                label=label, design=design, promised=promised.limits if promised else None, headroom=headroom
            )
        )
    extras["alternatives"] = alternatives
    designs = {each.label: each.design for each in alternatives} | {RECOMMENDED: result.best}
    extras["timeline"] = timeline({label: each.model for label, each in designs.items() if each})
    if found.margin and result.best and (scheme := problem.space.find(Scheme)):
        with executor.named("Comparing with simple rules"):
            extras["comparisons"] = [*result.comparisons, *_simpler(problem, found, scheme)]
    halves = [each for each in recording.periods(2) if len(each) >= FEWEST_BACKTEST_JOBS]
    if len(halves) < 2 or not result.best:
        return
    earlier, later = halves
    with executor.named("Backtesting"):
        future = on_other_jobs(problem, later, "later")
        design = _design(
            future, best_point(on_other_jobs(problem, earlier, "earlier", problem.margin), executor)
        )
        extras["backtest"] = Backtest(
            jobs=[len(earlier), len(later)],
            design=design,
            held=bool(design and all(check.met for check in design.limits)),
            hindsight=_design(future, best_point(future, executor)),
        )

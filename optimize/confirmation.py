"""Checking a shortlist with the referee: a method that is exact for the designs, or else simulation."""

from __future__ import annotations

from dataclasses import replace

from queuewright.models.base import choose_referee
from queuewright.models.evaluation import lookup
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.algorithms.local import FAR, Aim, descend, line_search, minimise_reals, widen_front
from queuewright.optimize.algorithms.racing import REPLICATIONS, Race
from queuewright.optimize.candidates import Candidate, contrast, judge, reader
from queuewright.optimize.fronts import best_of, recommended, thinned
from queuewright.optimize.problem import Problem, Reference
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Order, Scheme
from queuewright.optimize.strategy import Strategy

# Designs that the referee checks: the leaders, a front, or all of a space this small.
SHORTLIST, FRONT_SHORTLIST, WHOLE_SPACE = 6, 24, 24
# Neighbours that it may then try: a second or so if it is exact, and some seconds if it simulates.
CHEAP_NEIGHBOURS, DEAR_NEIGHBOURS = 2000, 60
# Factors on the stand-ins for percentiles have settled once they move by less than a simulation's noise.
SETTLED = 0.004


def referee_of(problem: Problem) -> Problem:
    """The problem as the referee sees it at first."""
    exact = choose_referee(problem.space.corner_models, problem.method, problem.tails)
    method = "simulation" if problem.method == "simulation" else exact
    simulation = problem.simulation.replace(replications=problem.simulation.replications or REPLICATIONS[0])
    if method == "simulation" and simulation.percentiles == Simulation().percentiles:
        simulation = simulation.replace(percentiles=())  # they double the work; shown designs get them later
    # Noise would hide tiny losses, and reject the designs that an exact search has put on their limits.
    prefer_exact = method == "simulation" and (problem.method != method or bool(problem.space.find(Scheme)))
    return replace(problem, method=method, simulation=simulation, prefer_exact=prefer_exact)


class Confirmation:
    """Checks what `strategy` has found in the search `screen`, for the user's `problem`.

    Attributes
    ----------
    referee : the search that judges by the referee.
    how : the strategy's latest account of the screening.
    """

    def __init__(self, screen: Search, strategy: Strategy, problem: Problem) -> None:
        self._first, self._strategy, self._problem = screen, strategy, problem
        self._screen = screen  # the latest screening, once percentiles have been calibrated
        self.referee = screen.under(referee_of(problem))
        self._race = Race(self.referee, fixed=problem.simulation.replications is not None)
        self._screened: Candidate | None = None

    @property
    def how(self) -> str:
        return self._screen.findings.how or self._first.findings.how

    @property
    def _simulated(self) -> bool:
        return self.referee.problem.method == "simulation"

    @property
    def needed(self) -> bool:
        problem = self._problem
        if problem.screened_tails or problem.method == "simulation":
            return True
        wanted = (
            problem.settings.confirm if problem.settings.confirm is not None else not problem.settings.method
        )
        return (wanted or not self._simulated) and self.approximate

    @property
    def approximate(self) -> bool:
        """Whether some design was judged by a method that is not exact for it."""
        failures = self._first.trials.failures
        return not all(each.exact or each.unstable or each.key in failures for each in self._first.seen())

    def judged(self) -> list[Candidate]:
        return self._race.judged()

    def screened(self) -> list[Candidate]:
        return self._screen.seen() or self._first.seen()

    def run(self) -> None:
        referee, space = self.referee, self._problem.space
        axes = range(len(self._problem.objectives))
        self._screened = min(self.screened(), key=lambda each: each.rank)
        settled = (
            bool(self._problem.screened_tails) and self._problem.method != "simulation" and self._calibrate()
        )
        referee.begin("Confirming by simulation" if self._simulated else "Confirming exactly")
        referee.evaluate(space.points() if space.size <= WHOLE_SPACE else self._shortlist())
        cheap = not self._simulated and not self._problem.tails
        budget = CHEAP_NEIGHBOURS if cheap else DEAR_NEIGHBOURS
        best = min(self.judged(), key=lambda each: each.rank)
        if len(axes) == 1 or not best.feasible:
            if not cheap:
                best = line_search(referee, best, reals=not settled)
            best = descend(referee, best, Aim(), budget, FAR if cheap else 2)
            if twins := self._other_orders(best):
                best = min([best, *referee.evaluate(twins)], key=lambda each: each.rank)
                descend(referee, best, Aim(), 2 * DEAR_NEIGHBOURS // 3, 1)
        if len(axes) > 1:
            widen_front(referee, budget, 1)
            # The screening may have cut the front short: just past an end, another order may meet the limits.
            for _ in range(SHORTLIST):
                front = best_of(self.judged())
                referee.evaluate([p for end in front[:1] + front[-1:] for p in self._other_orders(end)])
                if best_of(self.judged()) == front:
                    break
        if cheap and space.free:
            for aim in map(Aim, axes):
                minimise_reals(referee, min(referee.seen(), key=aim.rank), aim)
        if self._simulated:
            self._race.run()

    def _shortlist(self) -> list[Point]:
        """The leaders by the screening method, and by each estimate shown beside it."""
        problem, seen = self._screen.problem, self.screened()
        views = [seen]
        for method in dict.fromkeys(name for each in seen for name in each.evaluations[0].compared):
            views.append(
                [
                    judge(
                        problem,
                        each.key,
                        each.point,
                        each.model,
                        [replace(found, metrics=found.compared[method]) for found in each.evaluations],
                    )
                    for each in seen
                    if all(method in found.compared for found in each.evaluations)
                ]
            )
        chosen = []
        for view in views:
            if len(front := best_of(view)) > 1:
                chosen += thinned(problem, front, FRONT_SHORTLIST)
            else:
                chosen += sorted(view, key=lambda each: each.rank)[: 2 if problem.space.free else SHORTLIST]
        return list({each.key: each.point for each in chosen}.values())

    def _other_orders(self, best: Candidate) -> list[Point]:
        """For the settings next to the best design's, the orders that screened best with them."""
        space = self._problem.space
        if not (order := space.find(Order)):
            return []
        ranked = sorted(self.screened(), key=lambda each: each.rank)
        twins: list[Point] = []
        for point in [best.point, *space.without(order.name).neighbours(best.point, 1)]:
            twins += [c.point for c in ranked if c.point | {order.name: 0} == point | {order.name: 0}][:2]
        return twins

    def _calibrate(self) -> bool:
        """Rescale the stand-ins for percentiles to their checked values at the leader, and search again.

        Returns whether the factors settled.
        """
        problem = self._problem
        smooth = problem.space.free and len(problem.objectives) == 1 and not problem.space.find(Scheme)
        factors: dict[Reference, float] = {}
        for attempt in range(8 if smooth else 3):
            self.referee.begin("Checking percentiles")
            guess = recommended(problem, self.screened())
            [checked] = self.referee.evaluate([guess.point])
            latest = self._factors(guess, checked)
            if checked.feasible and all(abs(latest[k] / factors.get(k, 1.0) - 1) < SETTLED for k in latest):
                return len(latest) == sum(metric in problem.tails for metric, _ in problem.references)
            if latest == factors:
                break
            factors = latest
            # The margin grows with each attempt, so that the design ends up inside its limits.
            caution = 1 + 0.001 * 2 ** max(0, attempt - 2)
            cautious = {
                key: f / caution if key[0].startswith("started") else f * caution
                for key, f in factors.items()
            }
            self._screen = self._first.under(self._strategy.screening(problem.without_tails(cautious)))
            [start] = self._screen.evaluate([guess.point])
            if smooth:
                minimise_reals(self._screen, start, Aim())
            else:
                self._strategy.run(self._screen)
        return False

    def _factors(self, guess: Candidate, checked: Candidate) -> dict[Reference, float]:
        """A simulated tail is taken at the worse end of its interval, where the limits must hold."""
        factors = {}
        for reference in self._problem.references:
            if reference[0] in self._problem.tails:
                worse = -1 if reference[0].startswith("started") else 1
                pairs = [
                    (value + worse * (lookup(true.half_widths or {}, *reference) or 0.0), guessed)
                    for true, quick in zip(checked.evaluations, guess.evaluations, strict=True)
                    if (value := lookup(true.rough_metrics, *reference))
                    and (
                        guessed := self._problem.stand_in(reference).evaluate(
                            reader(guess.model, quick.metrics)
                        )
                    )
                    > 0
                ]
                if usable := [pair for pair in pairs if pair[0] > 0]:
                    value, guessed = (min if worse < 0 else max)(usable)
                    factors[reference] = float(value / guessed)
        return factors

    def warnings(self) -> list[str]:
        """What the check overturned, and what it could not settle."""
        leaders = best_of(self.judged())
        if not leaders:
            return self._race.near_misses() if self._simulated else []
        notes = []
        screened, method = self._screened, self._problem.method
        if (
            screened
            and len(leaders[0].scores) == 1
            and method != self.referee.problem.method
            and not self._problem.tails
        ):
            checked = next((each for each in self.judged() if each.key == screened.key), None)
            if not screened.feasible:
                notes.append(f"The methods disagree: by {method} alone no design meets the limits.")
            elif checked and checked.rank[:2] > leaders[0].rank[:2]:
                broken = checked.unstable or any(not (c.met or c.close) for c in checked.checks)
                verdict = (
                    "is worse" if checked.feasible else "breaks a limit" if broken else "may break a limit"
                )
                choice = contrast(self._problem.space, checked, leaders[0])
                notes.append(
                    f"The methods disagree: {method} alone would choose {choice}, "
                    f"which {verdict} by the method {self.referee.problem.method}."
                )
        return notes + (self._race.warnings(leaders) if self._simulated else [])

"""Checking a shortlist with the family's referee: the exact solver, or simulation."""

from __future__ import annotations

from dataclasses import replace

from queuewright.models.evaluation import lookup
from queuewright.optimize.algorithms.local import FAR, Aim, descend, line_search, minimise_reals, widen_front
from queuewright.optimize.algorithms.racing import REPLICATIONS, Race
from queuewright.optimize.candidates import Candidate, contrast, judge, reader
from queuewright.optimize.fronts import best_of, recommended, thinned
from queuewright.optimize.problem import Problem, Reference
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Order, Scheme
from queuewright.optimize.strategies import run_strategy

SHORTLIST = 6
WHOLE_SPACE = 24
FRONT_SHORTLIST = 24


def referee_of(problem: Problem) -> Problem:
    """The problem as the referee sees it at first."""
    base = problem.space.base
    simulated = problem.method == "simulation" or not all(
        base.computes(base.referee, t) for t in problem.tails
    )
    simulation = problem.simulation.replace(replications=problem.simulation.replications or REPLICATIONS[0])
    # Noise would hide tiny losses, and reject the designs that an exact search has put on their limits.
    prefer_exact = simulated and (problem.method != "simulation" or problem.space.find(Scheme) is not None)
    method = "simulation" if simulated else base.referee
    return replace(problem, method=method, simulation=simulation, prefer_exact=prefer_exact)


class Confirmation:
    def __init__(self, search: Search, problem: Problem, referee: Problem) -> None:
        self._search, self._problem = search, problem
        self.referee = referee
        self._race = Race(search, referee, fixed=problem.simulation.replications is not None)
        self.screened: Candidate | None = None

    @property
    def needed(self) -> bool:
        problem = self._problem
        if problem.tails or problem.method == "simulation":
            return True
        wanted = (
            problem.settings.confirm if problem.settings.confirm is not None else not problem.settings.method
        )
        return (wanted or self.referee.method != "simulation") and self.approximate

    @property
    def approximate(self) -> bool:
        """Whether some design was judged by a method that is not exact for it."""
        search = self._search
        return not all(each.exact or each.unstable or each.key in search.failures for each in search.seen())

    def judged(self) -> list[Candidate]:
        return self._race.judged()

    def run(self) -> None:
        search, space = self._search, self.referee.space
        single = len(self.referee.objectives) == 1
        simulated = self.referee.method == "simulation"
        self.screened = min(search.seen(), key=lambda each: each.rank)
        settled = bool(self._problem.tails) and self._problem.method != "simulation" and self._calibrate()
        search.begin("Confirming by simulation" if simulated else "Confirming exactly")
        search.evaluate(space.points() if space.size <= WHOLE_SPACE else self.shortlist(), self.referee)
        cheap = not simulated and not self._problem.tails
        best = min(self.judged(), key=lambda each: each.rank)
        if single or not best.feasible:
            if not cheap:
                best = line_search(search, best, self.referee, reals=not settled)
            best = descend(search, best, Aim(), 2000 if cheap else 60, FAR if cheap else 2, self.referee)
            if twins := self._other_orders(best):
                best = min([best, *search.evaluate(twins, self.referee)], key=lambda each: each.rank)
                descend(search, best, Aim(), 40, 1, self.referee)
        if not single:
            widen_front(search, 2000 if cheap else 60, 1, self.referee)
            # The screening may have cut the front short: just past an end, another order may meet the limits.
            for _ in range(SHORTLIST):
                front = best_of(self.judged())
                search.evaluate(
                    [p for end in front[:1] + front[-1:] for p in self._other_orders(end)], self.referee
                )
                if best_of(self.judged()) == front:
                    break
        if cheap and space.free:
            screen, search.problem = search.problem, self.referee
            try:
                for aim in map(Aim, range(len(self.referee.objectives))):
                    minimise_reals(search, min(search.seen(), key=aim.rank), aim)
            finally:
                search.problem = screen
        if simulated:
            self._race.run()

    def shortlist(self) -> list[Point]:
        """The leaders by the screening method, and by each estimate shown beside it."""
        problem, seen = self._search.problem, self._search.seen()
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
        space = self.referee.space
        if not (order := space.find(Order)):
            return []
        ranked = sorted(self._search.seen(), key=lambda each: each.rank)
        twins: list[Point] = []
        for point in [best.point, *space.without(order.name).neighbours(best.point, 1)]:
            twins += [c.point for c in ranked if c.point | {order.name: 0} == point | {order.name: 0}][:2]
        return twins

    def _calibrate(self) -> bool:
        """Rescale the stand-ins for percentiles to their checked values at the leader, and search again.

        Returns whether the factors settled.
        """
        search, space = self._search, self.referee.space
        smooth = space.free and len(self.referee.objectives) == 1 and not space.find(Scheme)
        factors: dict[Reference, float] = {}
        for attempt in range(8 if smooth else 3):
            search.begin("Checking percentiles")
            guess = recommended(search.problem, search.seen())
            checked = search.evaluate([guess.point], self.referee)[0]
            latest = self._factors(guess, checked)
            if checked.feasible and all(abs(latest[k] / factors.get(k, 1.0) - 1) < 0.004 for k in latest):
                return len(latest) == sum(
                    metric in self._problem.tails for metric, _ in self._problem.references
                )
            if latest == factors:
                break
            factors = latest
            caution = 1 + 0.001 * 2 ** max(0, attempt - 2)
            search.problem = self._problem.without_tails(
                {
                    key: f / caution if key[0].startswith("started") else f * caution
                    for key, f in factors.items()
                }
            )
            if smooth:
                minimise_reals(search, search.evaluate([guess.point])[0], Aim())
            else:
                search.evaluate([guess.point])
                run_strategy(search)
        return False

    def _factors(self, guess: Candidate, checked: Candidate) -> dict[Reference, float]:
        factors = {}
        for reference in self._problem.references:
            if reference[0] in self._problem.tails:
                pairs = [
                    (lookup(true.metrics, *reference), self._problem.stand_in(reference).evaluate(read))
                    for true, quick in zip(checked.evaluations, guess.evaluations, strict=True)
                    for read in [reader(guess.model, quick.metrics)]
                ]
                if usable := [pair for pair in pairs if pair[0] and pair[1] > 0]:
                    value, guessed = (min if reference[0].startswith("started") else max)(usable)
                    factors[reference] = float(value / guessed)
        return factors

    def warnings(self) -> list[str]:
        """What the check overturned, and what it could not settle."""
        leaders = best_of(self.judged())
        if not leaders:
            return self._race.near_misses() if self.referee.method == "simulation" else []
        notes = []
        screened, method = self.screened, self._problem.method
        if (
            screened
            and len(leaders[0].scores) == 1
            and method != self.referee.method
            and not self._problem.tails
        ):
            checked = next((each for each in self.judged() if each.key == screened.key), None)
            if not screened.feasible:
                notes.append(f"The methods disagree: by {method} alone no design meets the limits.")
            elif checked and checked.rank[:2] > leaders[0].rank[:2]:
                verdict = "is worse" if checked.feasible else "breaks a limit"
                choice = contrast(self.referee.space, checked, leaders[0])
                notes.append(
                    f"The methods disagree: {method} alone would choose {choice}, "
                    f"which {verdict} by the method {self.referee.method}."
                )
        return notes + (self._race.warnings(leaders) if self.referee.method == "simulation" else [])

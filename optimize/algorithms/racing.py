"""Ranking simulated designs.

They share their random numbers, so two of them are compared by the interval of their paired
differences. Those that the intervals cannot settle get more replications.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from queuewright.models.evaluation import lookup
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.candidates import Candidate, contrast, measure
from queuewright.optimize.fronts import best_of
from queuewright.optimize.search import Search

# Each round halves the intervals.
REPLICATIONS = (8, 32, 128, 512)
# The jobs that all close calls may simulate: some ten seconds on one core.
RACE_JOBS = 120_000_000
# Rivals that go on to the next round at once.
CONTENDERS = 4


class Race:
    """`first` simulates with the first number of replications. With `fixed`, that number never grows."""

    def __init__(self, first: Search, fixed: bool) -> None:
        self.referee = referee = first.problem
        self._rounds = [first] + [
            first.under(replace(referee, simulation=referee.simulation.replace(replications=count)))
            for count in (() if fixed else REPLICATIONS[1:])
        ]

    def judged(self) -> list[Candidate]:
        """Each checked design at its highest precision."""
        return list({each.key: each for stage in self._rounds for each in stage.seen()}.values())

    def run(self) -> None:
        from queuewright.models.simulation.runner import replication_size

        budget = self.referee.simulation.max_jobs or RACE_JOBS
        while True:
            unsettled = [each for each in self._unsettled() if _count(each) < self._most]
            if not unsettled:
                return
            fewest = min(map(_count, unsettled))
            stage = next(each for each in self._rounds if _replications(each) > fewest)
            entrants = [each for each in unsettled if _count(each) == fewest]
            budget -= _replications(stage) * sum(
                replication_size(model.simulator().plan, stage.problem.simulation)[1]
                for each in entrants
                for model in stage.problem.under_scenarios(each.model)
            )
            if budget < 0:
                return
            stage.evaluate([each.point for each in entrants])

    @property
    def _most(self) -> int:
        return _replications(self._rounds[-1])

    def _unsettled(self) -> list[Candidate]:
        """The leaders that are not yet certain or precise, and the designs that might displace them."""
        leaders = self._leaders()
        rivals = self._rivals(leaders)
        vague = [each for each in leaders if self._doubtful_limits(each) or self._imprecise(each)]
        return rivals + (leaders if rivals and len(leaders) == 1 else vague)

    def _leaders(self) -> list[Candidate]:
        judged = [each for each in self.judged() if _count(each) and not each.unstable]
        return best_of(judged) or sorted(judged, key=lambda each: each.rank)[:1]

    def _samples(self, candidate: Candidate) -> tuple[Array, Array]:
        """Scores and excesses by replication."""
        rows = [
            measure(self.referee, candidate.model, metrics)
            for metrics in zip(*(each.samples for each in candidate.evaluations), strict=True)
        ]
        return np.array([scores for scores, _ in rows]), np.array(
            [[c.excess for c in checks] for _, checks in rows]
        )

    def _margins(self, candidate: Candidate) -> list[float]:
        """Half-widths of the limits' excesses. An event that was never seen has the width of its metric."""
        widths = _width(self._samples(candidate)[1]).tolist()
        for index, limit in enumerate(self.referee.limits):
            if widths[index] <= 1e-12 * abs(candidate.checks[index].excess):
                found = candidate.evaluations[candidate.checks[index].scenario]
                references = limit.value.leaves("metric")
                widths[index] = max(
                    (lookup(found.half_widths or {}, *r) or 0.0 for r in references), default=0.0
                )
        return widths

    def _doubtful_limits(self, candidate: Candidate) -> list[str]:
        return [
            limit.text
            for limit, check, width in zip(
                self.referee.limits, candidate.checks, self._margins(candidate), strict=True
            )
            if abs(check.excess) < width
        ]

    def _imprecise(self, candidate: Candidate) -> bool:
        return any(
            (lookup(found.half_widths or {}, "delay", name) or 0.0)
            > self.referee.simulation.precision * (lookup(found.metrics, "delay", name) or math.inf)
            for found in candidate.evaluations
            for name in candidate.model.names
        )

    def _rivals(self, leaders: list[Candidate]) -> list[Candidate]:
        """Designs that might meet the limits and beat the leader, or join the front."""
        rivals = []
        for each in sorted(self.judged(), key=lambda each: each.scores):
            if each.unstable or not _count(each) or any(each is leader for leader in leaders):
                continue
            if any(c.excess > width for c, width in zip(each.checks, self._margins(each), strict=True)):
                continue
            if not leaders[0].feasible:
                rivals.append(each)
            elif len(each.scores) > 1:
                beaten = any(all(np.less_equal(leader.scores, each.scores)) for leader in leaders)
                rivals += [] if beaten else [each]
            else:
                shared = min(_count(each), _count(leaders[0]))
                mine, theirs = (self._samples(one)[0][:shared, 0] for one in (each, leaders[0]))
                if each.scores[0] < leaders[0].scores[0] or np.mean(mine - theirs) < _width(mine - theirs):
                    rivals.append(each)
        return rivals[:CONTENDERS]

    def near_misses(self) -> list[str]:
        """With nothing feasible: a warning if the nearest design may yet meet the limits."""
        if not any(
            all(check.excess <= width for check, width in zip(each.checks, self._margins(each), strict=True))
            for each in self._leaders()
        ):
            return []
        return [
            "The nearest design misses its limits by less than the simulation's 95% intervals, so it may "
            "meet them. Raise simulation.max_jobs, or ease the limits a little."
        ]

    def warnings(self, leaders: list[Candidate]) -> list[str]:
        """What the simulation could not settle."""
        notes = []
        if doubtful := dict.fromkeys(text for each in leaders for text in self._doubtful_limits(each)):
            notes.append(
                f"The simulation's 95% interval straddles the limit {', '.join(doubtful)}, so it is met only "
                "on the estimate. Raise simulation.max_jobs, or leave a margin."
            )
        if rivals := self._rivals(leaders):
            others = "; ".join(
                dict.fromkeys(contrast(self.referee.space, each, leaders[0]) for each in rivals)
            )
            notes.append(f"The simulation's 95% intervals cannot separate the result from: {others}.")
        if any(map(self._imprecise, leaders)):
            notes.append(
                f"The simulated delays did not reach a precision of {self.referee.simulation.precision:.2%}; "
                "see their half-widths. Raise simulation.max_jobs or simulation.length."
            )
        return notes


def _replications(search: Search) -> int:
    return search.problem.simulation.replications or 0


def _count(candidate: Candidate) -> int:
    return min(len(each.samples) for each in candidate.evaluations)


def _width(samples: Array) -> Array:
    from queuewright.models.simulation.pooling import half_width

    with np.errstate(invalid="ignore"):
        return np.nan_to_num(half_width(samples), nan=0.0)

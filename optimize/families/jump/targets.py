"""One single-objective question about a jump queue. Fronts and relaxations are made of several."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from queuewright.optimize.goals.expressions import Node, combine, number, scale
from queuewright.optimize.goals.objectives import Limit
from queuewright.optimize.problem import Problem


@dataclass(frozen=True)
class Target:
    """Minimise `score`, aggregated over the scenarios, while `limits` hold in each of them.

    `cap` holds another aggregated score at or below a value. `shares` are the scenarios' weights for
    a mean, or None for the worst case. The scores ignore the scenarios that are `unscored`.
    """

    score: Node
    limits: tuple[Limit, ...]
    shares: tuple[float, ...] | None = None
    logarithmic: bool = False
    cap: Limit | None = None
    unscored: tuple[int, ...] = ()

    @classmethod
    def of(cls, problem: Problem, axis: int = 0, cap: float | None = None) -> Target:
        """Objective `axis`. With two objectives, `cap` limits the other's score."""
        objective = problem.objectives[axis]
        return cls(
            objective.score,
            problem.limits,
            problem.mean_shares,
            problem.is_logarithmic(objective) and not objective.maximize,
            None if cap is None else Limit("", problem.objectives[1 - axis].score, "<=", number(cap)),
            tuple(k for k, scored in enumerate(problem.scored) if not scored),
        )

    def limits_in(self, scenario: int) -> tuple[Limit, ...]:
        """The limits that a scenario must meet by itself."""
        if self.cap and self.shares is None and scenario not in self.unscored:
            return (*self.limits, self.cap)
        return self.limits

    def nearest(self) -> Target:
        """The question of how little all limits can be exceeded, relative to their sizes."""
        return Target(combine("max", *(scale(1 / each.unit, each.excess) for each in self.limits)), ())

    def relaxing(self, index: int) -> Target:
        """The question of how little one limit can be exceeded while the others hold."""
        limit = self.limits[index]
        others = self.limits[:index] + self.limits[index + 1 :]
        return replace(
            self,
            score=scale(limit.sign, limit.value),
            limits=others,
            shares=None,
            logarithmic=False,
            unscored=(),
        )

    def joined(self, scores: list[float]) -> float:
        """One bound from the scenarios'. Each is free to pick its own matrix, so this can only be lower."""
        if math.inf in scores:
            return math.inf
        if self.shares is None:
            return max(scores)
        return sum(share * score for share, score in zip(self.shares, scores, strict=True) if share)

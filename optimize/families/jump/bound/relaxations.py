"""The bound of one node of `branching` in one scenario: column generation with some states' actions fixed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.policy_iteration import policy_iteration
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.algorithms.columns import Column, Mixture, Priced, Programme, Weighting
from queuewright.optimize.families.jump.checkpoints import Checkpoint

# What Python and HiGHS add, in states solved: to a solve of the chain, and to a master programme.
SOLVE_OVERHEAD, MASTER_OVERHEAD = 3000, 45_000
# A round of policy iteration costs about this many solves.
SOLVES_PER_ROUND = 2
# A state that is left to chance has no advantage, so each gets this share of the mean one.
LEAST_ADVANTAGE = 0.01
# What a limit's relative excess is taken to cost in a scenario that has no score to price it by.
USUAL_PRICE = 0.2


class Relaxed(NamedTuple):
    """One scenario of a node.

    Attributes
    ----------
    lower, weighting : its bound, and the duals that gave it.
    columns : those of its mixture, the heaviest first.
    jumping, staying : by entry of the matrix, the share of the score that forbidding that action would cost.
    accuracy : the relative gap to which it was solved.
    """

    lower: float
    weighting: Weighting | None
    columns: list[Column]
    jumping: Array
    staying: Array
    accuracy: float = 0.0


class ScenarioRelaxation:
    """Solves the nodes of one layout in one scenario, which has the share `weight` in the score.

    Where the matrix has no effect on the scenario's score, it only tests whether the limits can be met.

    Attributes
    ----------
    work : the work done so far, in states solved.
    """

    def __init__(self, chain: Chain, programme: Programme, weight: float, checkpoint: Checkpoint) -> None:
        self._chain, self._programme, self._weight, self._checkpoint = chain, programme, weight, checkpoint
        self._solve_work = chain.cost + SOLVE_OVERHEAD
        self._iteration = policy_iteration(chain, lambda: self._spend(SOLVES_PER_ROUND * self._solve_work))
        self._gains = np.zeros(
            self._iteration.free.shape
        )  # by state, of the other action in the last pricing
        self.work = 0.0

    def root(self) -> Relaxed:
        """The scenario before anything is fixed or solved."""
        chain = self._chain
        policies = [self._iteration.by_state(chain.pad(jump)).astype(bool) for jump in (1.0, 0.0)]
        nothing = np.zeros(chain.shape)
        return Relaxed(self._programme.floor, None, list(map(self._column, policies)), nothing, nothing)

    def solve(self, parent: Relaxed, jumps: Array, free: Array, cutoff: float, accuracy: float) -> Relaxed:
        """The entries that are not `free` are fixed to `jumps`. Work stops at a bound of `cutoff`."""
        programme, iteration = self._programme, self._iteration
        if programme.constant and not programme.rows:
            return parent
        iteration.free = iteration.by_state(free)
        fixed = iteration.by_state(jumps)
        starts = []
        for column in parent.columns:
            policy = np.where(iteration.free, column.policy, fixed)
            starts.append(column if np.array_equal(policy, column.policy) else self._column(policy))
        mixture = Mixture(programme, self._price, starts)
        mixture.lower = parent.lower
        self._improve(mixture, parent.weighting, cutoff, accuracy)
        self.work += MASTER_OVERHEAD * mixture.masters
        if mixture.lower >= cutoff:
            return parent._replace(lower=mixture.lower)
        columns = [column for _, column in sorted(mixture.parts(), key=lambda part: -part[0])]
        jumping, staying = self._stakes(mixture)
        reached = 0.0 if programme.constant else accuracy
        return Relaxed(mixture.lower, mixture.weighting, columns, jumping, staying, reached)

    def _improve(self, mixture: Mixture, known: Weighting | None, cutoff: float, accuracy: float) -> None:
        """The parent's duals are `known`. One pricing with them often settles the node, with no master."""
        if known is None:
            mixture.solve(cutoff, accuracy)
            return
        mixture.price(known, accuracy)
        if mixture.lower >= cutoff:
            return
        if self._programme.constant:
            mixture.lower_excess(0.0)
            return
        mixture.minimise(cutoff, accuracy)
        if mixture.upper == math.inf:  # no mixture of the columns so far meets the rows
            mixture.solve(cutoff, accuracy)

    def _spend(self, work: float) -> None:
        self._checkpoint.before(work)
        self.work += work

    def _column(self, policy: Array) -> Column:
        self._spend(self._solve_work)
        return Column(policy, self._iteration.solve(policy.astype(float)))

    def _price(self, top: Array, bottom: Array, start: Array, accuracy: float) -> Priced:
        iteration = self._iteration
        best = iteration.minimise(top, bottom, start, accuracy)
        if best.lower > -math.inf:
            self._gains = np.abs(iteration.extra) * iteration.free / (bottom @ best.means)
        return Priced(Column(best.policy, best.means), best.lower)

    def _stakes(self, mixture: Mixture) -> tuple[Array, Array]:
        """To first order, forbidding an action costs its frequency times its advantage."""
        iteration = self._iteration
        jumping, staying = np.zeros((2, *iteration.free.shape))
        for weight, column in mixture.parts():
            self._column(column.policy)
            mass = weight * iteration.probabilities()
            jumping += mass * column.policy
            staying += mass * ~column.policy
        gains = self._gains + LEAST_ADVANTAGE * np.vdot(jumping + staying, self._gains) + 1e-30
        if self._programme.constant or mixture.lower == -math.inf:
            gains *= USUAL_PRICE
        else:
            gains *= self._weight / max(abs(mixture.lower), 1e-200)
        return iteration.by_cell(jumping * gains), iteration.by_cell(staying * gains)

"""Column generation on a jump chain: the pricing is policy iteration."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.level_chain import LevelChain
from queuewright.models.jump.exact.policy_iteration import policy_iteration
from queuewright.models.numerics.arrays import Array
from queuewright.optimize.algorithms.columns import Column, Mixture, Priced, Programme
from queuewright.optimize.families.jump.checkpoints import Checkpoint


def round_cost(chain: Chain) -> float:
    """The work of one round of policy iteration, in the units in which a `Scan` limits it."""
    if isinstance(chain, LevelChain):
        return 2 * chain.cost + 30_000
    # With several servers the solve is most of a round, and with one it is a small part.
    return chain.cost / (1 if chain.servers == 1 else 3) + 3000


class MatrixPricing:
    """The `Pricing` of one chain.

    A column's policy is a jump matrix of booleans. Where states are hidden, it has an entry for each state.
    """

    def __init__(self, chain: Chain, checkpoint: Checkpoint) -> None:
        self._chain, self._checkpoint = chain, checkpoint
        work = round_cost(chain)
        self.iteration = policy_iteration(chain, lambda: checkpoint.before(work))

    def __call__(
        self,
        top: Array,
        bottom: Array,
        start: Array,
        accuracy: float,
        useless_below: float = -math.inf,
        enough: float = math.inf,
    ) -> Priced:
        """The arguments are those of `PolicyIteration.minimise`."""
        best = self.iteration.minimise(top, bottom, start, accuracy, useless_below, enough)
        policy = best.policy if self._chain.hidden else self.iteration.by_cell(best.policy).astype(bool)
        return Priced(Column(policy, best.means), best.lower)

    def mixture(self, programme: Programme, starts: Sequence[Array] = ()) -> Mixture:
        """Column generation, ready to start from always jumping, never jumping, and these policies."""
        policies: list[Array] = []
        for policy in (self._chain.pad(1.0), self._chain.pad(0.0), *starts):
            if not any(np.array_equal(policy, other) for other in policies):
                policies.append(policy.astype(bool))
        return Mixture(programme, self, map(self._column, policies))

    def _column(self, policy: Array) -> Column:
        self._checkpoint.before(self._chain.cost)
        return Column(policy, self._chain.means(policy.astype(float)))

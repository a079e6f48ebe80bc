"""The jump matrix that minimises a ratio (top . x) / (bottom . x) of linear forms in the means x.

This is Howard's policy iteration inside Dinkelbach's method for ratios. Each round:

1. Solve the chain under the present matrix a. Its ratio is t, so w = top - t bottom has w . x = 0.
2. Spread w . x over the states as a cost rate c(s, a), by `rewards`.
3. Solve c + Q_a h = 0 for the relative values h, with h = 0 in the likeliest state. Measuring from there
   keeps them accurate under overload.
4. In each state, g(s) is how much c + Q h falls if the other action is taken. Switch where g(s) > 0.

The bound. Any other matrix b has stationary probabilities p_b with p_b Q_b h = 0. Therefore

    w . x_b = sum of p_b(s) (c + Q_b h)(s) = - sum of p_b(s) P(b differs from a in s) g(s),

and once no g is positive, no ratio is below t. In doubles, g(s) is known only to the rounding error
e(s) of its two values of h, and a state is switched only if g(s) > e(s) + d, where d is negligible at the
accuracy asked for. So at the end

    ratio of b >= t - (d + sum of p_b(s) e(s)) / (bottom . x_b).

That rounding term is evaluated with the final matrix in place of b, over the states whose g + e is
positive, and multiplied by ALLOWANCE for the difference.

Where the state holds more than the queue lengths, a has an entry for every state. That is no design, but
every design is such an a, so the bound holds for them all.

Branch and bound fixes the action in some states. Those are never switched, and add nothing to the rounding
term, so the bound is then over the matrices that agree with a in them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from queuewright.models.jump.exact import relative_values
from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.level_chain import LevelChain
from queuewright.models.jump.exact.rewards import LEVEL_SUMS
from queuewright.models.numerics.arrays import Array, keep_freed_memory

# The relative error taken for h: a few thousand roundings along the longest chain of eliminations.
TOLERANCE = 1e-12
# Covers a rival matrix that accepts a quarter of the flow, or dwells four times as long in doubtful states.
ALLOWANCE = 4
# Under twenty rounds is usual. After every CYCLE, rounding is taken to be the cause and e grows CYCLE-fold.
ROUNDS, CYCLE = 120, 30


@dataclass(frozen=True)
class BestPolicy:
    """A policy of zeros and ones, its means, and a value that no policy's ratio is below."""

    policy: Array
    means: Array
    lower: float


class PolicyIteration(ABC):
    """Policy iteration on one chain. `policy_iteration` picks the subclass.

    A policy has an entry for every state, in an array of the solver's own shape.

    Attributes
    ----------
    free : by state, whether its action may be switched. At first all may.
    extra : by free state, what jumping added to c + Q h in the last round.
    rounds : how many have been done.
    before_round : called before each round. It may raise, to stop the work.
    """

    free: Array
    extra: Array

    def __init__(self, chain: Chain, before_round: Callable[[], None]) -> None:
        keep_freed_memory()
        self.chain, self.before_round, self.rounds = chain, before_round, 0

    @abstractmethod
    def by_state(self, matrix: Array) -> Array:
        """A jump matrix, or any array of its shape, as an array by state. One by state stays as it is."""

    @abstractmethod
    def by_cell(self, values: Array) -> Array:
        """Values by state, summed into the shape of the jump matrix."""

    @abstractmethod
    def solve(self, a: Array) -> Array:
        """Step 1: the means under a policy of floats."""

    @abstractmethod
    def probabilities(self) -> Array:
        """By state, under the policy that was solved last."""

    @abstractmethod
    def _switch(self, a: Array, w: Array, negligible: float, tolerance: float) -> tuple[int, float]:
        """Steps 2 to 4. Returns how many states were switched, and the mean of e over the doubtful ones."""

    def minimise(
        self,
        top: Array,
        bottom: Array,
        start: Array,
        accuracy: float,
        useless_below: float = -math.inf,
        enough: float = math.inf,
    ) -> BestPolicy:
        """Minimise to a relative `accuracy`, or more loosely while the ratio is well above `enough`.

        Gives up, with no bound, once the ratio is under `useless_below` or the rounds run out.
        """
        a, tolerance = self.by_state(start).astype(float), TOLERANCE
        top_sizes, lower = np.abs(top), -math.inf
        for attempt in range(1, ROUNDS + 1):
            self.before_round()
            self.rounds += 1
            means = self.solve(a)
            flow = float(bottom @ means)
            ratio = float(top @ means) / flow if flow > 1e-280 else math.inf
            if not math.isfinite(ratio) and attempt == 1:  # the start starves the low class
                a = np.where(self.free, self.by_state(self.chain.pad(1.0)), a)
                continue
            if not useless_below <= ratio < math.inf or attempt == ROUNDS:
                break
            magnitude = float(top_sizes @ means + abs(ratio) * flow)
            slack = max(accuracy * abs(ratio), accuracy * magnitude / flow / 100, (ratio - enough) / 2)
            # This is d. It costs the bound half of the slack.
            negligible = max(tolerance * magnitude, slack * flow / (2 * ALLOWANCE))
            switched, rounding = self._switch(a, top - ratio * bottom, negligible, tolerance)
            if not switched:
                lower = ratio - ALLOWANCE * (negligible + rounding) / flow
                break
            if attempt % CYCLE == 0:
                tolerance *= CYCLE
        return BestPolicy(a.astype(bool), means, lower if math.isfinite(lower) else -math.inf)


class _PlainIteration(PolicyIteration):
    """On the paper's chain, where a policy has the shape of the jump matrix."""

    def __init__(self, chain: Chain, before_round: Callable[[], None]) -> None:
        super().__init__(chain, before_round)
        self.free, self.extra = np.ones(chain.shape, bool), np.zeros(chain.shape)
        self._rates = chain.rates
        self._h, self._weights = np.empty(chain.shape), np.empty((chain.shape[0], LEVEL_SUMS))

    def by_state(self, matrix: Array) -> Array:
        return matrix

    def by_cell(self, values: Array) -> Array:
        return values

    def solve(self, a: Array) -> Array:
        self._solved = self.chain.solve(a)
        return self._solved.means

    def probabilities(self) -> Array:
        return self._solved.p * self._solved.shares[:, None]

    def _switch(self, a: Array, w: Array, negligible: float, tolerance: float) -> tuple[int, float]:
        _, p, shares, pivots = self._solved
        rates, weights, h = self._rates, self._weights, self._h
        likeliest_level = int((p.max(1) * shares).argmax())
        values = relative_values.values_one_server if rates.servers == 1 else relative_values.values_servers
        relative_values.state_costs(rates, a, w, weights, h)
        values(rates, a, pivots, h, likeliest_level, int(p[likeliest_level].argmax()))
        return relative_values.switch_states(
            rates, a, self.free, weights, h, p, shares, negligible, tolerance, self.extra
        )


class _LevelIteration(PolicyIteration):
    """By the level solver, where a policy is flat."""

    chain: LevelChain

    def __init__(self, chain: LevelChain, before_round: Callable[[], None]) -> None:
        super().__init__(chain, before_round)
        self._graph = chain.graph
        states = self._graph.first[-1]
        self.free, self.extra = np.ones(states, bool), np.zeros(states)

    def by_state(self, matrix: Array) -> Array:
        return self.chain.by_state(matrix, self._graph)

    def by_cell(self, values: Array) -> Array:
        return self.chain.by_cell(values, self._graph)

    def solve(self, a: Array) -> Array:
        self._solved = self.chain.solved(a)
        return self._solved.means

    def probabilities(self) -> Array:
        return self._solved.factors.p

    def _switch(self, a: Array, w: Array, negligible: float, tolerance: float) -> tuple[int, float]:
        [(self.extra, sizes)] = self.chain.advantages(self._solved, w[None])
        gain, error = self.extra * (2 * a - 1), tolerance * sizes
        better = (gain > negligible + error) & self.free
        a[better] = 1 - a[better]
        doubt = np.where(self.free, np.maximum(0.0, np.minimum(error, gain + error)), 0.0)
        return int(np.count_nonzero(better)), float(self.probabilities() @ doubt)


def policy_iteration(chain: Chain, before_round: Callable[[], None] = lambda: None) -> PolicyIteration:
    if isinstance(chain, LevelChain):
        return _LevelIteration(chain, before_round)
    return _PlainIteration(chain, before_round)

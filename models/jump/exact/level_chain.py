"""The Markov chain of a jump queue with arrival phases, no preemption, stages of service or patience.

With D0, D1 and D2 for no arrival, a high one and a low one, and matrices over the queue states for service
and giving up (S), a high arrival (H), a jump (J) and a stay (L), the generator is

    Q = S x I + I x D0 + H x D1 + (diag(a) J + diag(1 - a) L) x D2        (x is the Kronecker product).

`queue_states` lists S, H, J and L, and `levels` solves the chain. A design's a depends on the queue lengths
alone. For bounds it may be a flat array with an entry for every state.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.jump.buffers import Buffers
from queuewright.models.jump.exact.chain import TOO_WIDE, Chain
from queuewright.models.jump.exact.means import MEANS, ONE
from queuewright.models.jump.exact.queue_states import Stages, with_preemption, without_preemption
from queuewright.models.numerics.arrays import Array, keep_freed_memory

if TYPE_CHECKING:
    from queuewright.models.jump.exact.levels import LevelFactors, LevelGraph

Matrix = tuple[tuple[float, ...], ...]
# Graphs of up to this many queue states are kept, at about 300 bytes a state, for a search to use again.
KEPT_STATES, KEPT_GRAPHS = 20_000, 64
# Relative values are measured from the empty state if it is at least this likely beside the likeliest.
LIKELY_ENOUGH = 0.01


@dataclass(frozen=True)
class PhasedChain(Chain):
    """`high` and `low` are mean rates, and `service` is 1 over the mean service time.

    Attributes
    ----------
    matrices : D0 without its diagonal, D1 and D2.
    """

    matrices: tuple[Matrix, Matrix, Matrix] = (((0.0,),),) * 3

    @property
    def phases(self) -> int:
        return len(self.matrices[0])

    @property
    def least_loss(self) -> float:
        return 0.0

    @functools.cached_property
    def move_rates(self) -> Array:
        """By kind of move and two phases, in units of the service rate."""
        changes, high, low = np.array(self.matrices) / self.service
        return np.array([np.eye(self.phases), changes, high, low, low])

    @functools.cached_property
    def loads(self) -> Array:
        """Rows by phase: each class's rate over its mean, and its rate in units of the service rate."""
        rates, means = self.move_rates[2:4].sum(2), np.array([[self.high], [self.low]]) / self.service
        return np.vstack([np.divide(rates, means, out=np.ones_like(rates), where=means > 0), rates])


@dataclass(frozen=True)
class LevelChain(PhasedChain):
    """`stages` is None with preemption. `diagonal` says that no arrival changes the phase."""

    stages: Stages | None = None
    diagonal: bool = True

    @property
    def hidden(self) -> bool:
        return self.phases > 1 or self.stages is not None

    @property
    def sizes(self) -> tuple[float, float, float]:
        """The states, the band's half-width w and the entries e, roughly and without listing any."""
        levels, width = self.shape
        c = min(self.servers, self.places)
        crews = float(self.stages.crews(c)) if self.stages else 1.0
        block = crews * self.phases
        entries = block if self.stages else min(c, width) * block
        band = block * (width if self.abandonment else 1.5 if self.stages or not self.diagonal else 1)
        return levels * width / (1 + self.common) * block, band, block if self.abandonment else entries

    @property
    def cost(self) -> int:
        """The factors fit timings."""
        states, w, e = self.sizes
        return int(states * (12 + 2.5 * (w + e) + 0.06 * w * (w + 2 * e) + 0.06 * e * e))

    @property
    def graph(self) -> LevelGraph:
        kept = self.sizes[0] <= KEPT_STATES * self.phases
        theta = self.abandonment / self.service
        keys = Buffers(self.shape, self.common), self.servers, theta, self.stages, self.phases, self.diagonal
        return (_graph if kept else _graph.__wrapped__)(*keys)

    def by_state(self, a: Array, graph: LevelGraph | None = None) -> Array:
        return a if a.ndim == 1 else np.repeat(a.ravel()[(graph or self.graph).cell], self.phases)

    def by_cell(self, values: Array, graph: LevelGraph) -> Array:
        """Values by state, summed over the states with the same queue lengths."""
        sums = np.bincount(graph.cell, values.reshape(-1, self.phases).sum(1), self.shape[0] * self.shape[1])
        return sums.reshape(self.shape)

    def solved(self, a: Array) -> tuple[Array, LevelGraph, LevelFactors]:
        """The means, and the factors and probabilities behind them."""
        from queuewright.models.jump.exact import levels

        keep_freed_memory()
        graph, means, floored = self.graph, np.empty(MEANS), np.empty(MEANS)
        work = levels.workspace(graph)
        if a.ndim == 1:
            work.a[:] = a
        else:
            levels.spread_matrix(graph, a.astype(float, copy=False).ravel(), work.a)
        levels.factorise(graph, self.move_rates, work, -1)
        if levels.stationary(graph, self.move_rates, self.loads, work, 0.0, means):
            # What underflowed lies between 0 and the floor. It does no harm if both give the same.
            other = work._replace(p=np.empty(len(work.p)))
            levels.stationary(graph, self.move_rates, self.loads, other, levels.NOTHING, floored)
            if not np.allclose(means, floored, rtol=1e-10, atol=1e-285):
                raise SolveError(TOO_WIDE)
        if not means.sum() < np.inf:
            raise SolveError(TOO_WIDE)
        return means, graph, work

    def means(self, a: Array, merging: bool = False) -> Array:
        return self.solved(a)[0]

    def distribution(self, a: Array, merging: bool = False) -> tuple[Array, Array]:
        means, graph, work = self.solved(a)
        return means, self.by_cell(work.p, graph)

    def frequencies(self, a: Array) -> tuple[Array, Array]:
        _, graph, work = self.solved(a)
        flow = (work.p.reshape(-1, self.phases) * self.loads[1]).ravel()
        return self.by_cell(flow * work.a, graph), self.by_cell(flow * (1 - work.a), graph)

    def advantages(self, solved: tuple[Array, LevelGraph, LevelFactors], forms: Array) -> tuple[Array, Array]:
        """By state and form: what jumping there adds to the form's cost rate, and the size of its terms."""
        from queuewright.models.jump.exact import levels

        means, graph, work = solved
        forms = np.array(forms, float)
        forms[:, ONE] -= forms @ means
        # From a state that is seldom reached, relative values are huge and their differences are lost.
        if work.p[0] < LIKELY_ENOUGH * work.p[likeliest := int(work.p.argmax())]:
            levels.factorise(graph, self.move_rates, work, likeliest)
        gains, sizes = np.empty((2, len(work.p) * len(forms)))
        levels.advantages(graph, self.move_rates, self.loads, work, forms, gains, sizes)
        return gains.reshape(-1, len(forms)), sizes.reshape(-1, len(forms))


@functools.lru_cache(maxsize=KEPT_GRAPHS)
def _graph(
    buffers: Buffers, servers: int, theta: float, stages: Stages | None, phases: int, diagonal: bool
) -> LevelGraph:
    from queuewright.models.jump.exact.levels import level_graph

    states = (
        without_preemption(buffers, servers, theta, stages)
        if stages
        else with_preemption(buffers, servers, theta)
    )
    return level_graph(states, buffers.shape[1], phases, diagonal)


def as_levels(chain: Chain) -> LevelChain:
    """The same chain for the level solver, which also gives gradients."""
    if isinstance(chain, LevelChain):
        return chain
    matrices = ((0.0,),), ((chain.high,),), ((chain.low,),)
    return LevelChain(
        chain.shape, chain.common, chain.high, chain.low, chain.service, chain.servers, 0.0, matrices
    )

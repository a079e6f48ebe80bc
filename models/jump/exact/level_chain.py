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
from typing import NamedTuple

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.jump.buffers import Buffers
from queuewright.models.jump.exact.chain import TOO_WIDE, Chain
from queuewright.models.jump.exact.level_graph import LevelFactors, LevelGraph, empty_factors, level_graph
from queuewright.models.jump.exact.means import MEANS, ONE
from queuewright.models.jump.exact.queue_states import Stages, with_preemption, without_preemption
from queuewright.models.jump.exact.rates import PhaseRates, phase_rates
from queuewright.models.numerics.arrays import Array, keep_freed_memory

Matrix = tuple[tuple[float, ...], ...]
# Graphs of up to this many queue states are kept, at about 300 bytes a state, for a search to use again.
KEPT_STATES, KEPT_GRAPHS = 20_000, 64
# Relative values are measured from the empty state if it is at least this likely beside the likeliest.
LIKELY_ENOUGH = 0.01


class LevelSolution(NamedTuple):
    """The means, and the graph, factors and probabilities behind them."""

    means: Array
    graph: LevelGraph
    factors: LevelFactors


class Advantages(NamedTuple):
    """By state: what jumping there adds to a form's cost rate, and the size of the terms of that."""

    extra: Array
    sizes: Array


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
        block = crews * self.phases  # the states with the same queue lengths
        if self.abandonment:  # all states make one level
            band, entries = block * width, block
        elif self.stages:
            band, entries = 1.5 * block, block
        else:
            band, entries = block if self.diagonal else 1.5 * block, min(c, width) * block
        return levels * width / (2 if self.common else 1) * block, band, entries

    @property
    def cost(self) -> int:
        """The factors fit timings."""
        states, w, e = self.sizes
        return int(states * (12 + 2.5 * (w + e) + 0.06 * w * (w + 2 * e) + 0.06 * e * e))

    @functools.cached_property
    def phase_rates(self) -> PhaseRates:
        return phase_rates(self.move_rates, self.loads)

    @property
    def graph(self) -> LevelGraph:
        build = _kept_graph if self.sizes[0] <= KEPT_STATES * self.phases else _latest_graph
        buffers, theta = Buffers(self.shape, self.common), self.abandonment / self.service
        return build(buffers, self.servers, theta, self.stages, self.phases, self.diagonal)

    def by_state(self, a: Array, graph: LevelGraph) -> Array:
        """A jump matrix, or any array of its shape, with an entry for every state. A flat one has that."""
        return a if a.ndim == 1 else a.ravel().take(graph.cell).repeat(self.phases)

    def by_cell(self, values: Array, graph: LevelGraph) -> Array:
        """Values by state, summed over the states with the same queue lengths."""
        sums = np.bincount(graph.cell, values.reshape(-1, self.phases).sum(1), self.shape[0] * self.shape[1])
        return sums.reshape(self.shape)

    def solved(self, a: Array) -> LevelSolution:
        from queuewright.models.jump.exact import levels

        keep_freed_memory()
        graph, rates, means = self.graph, self.phase_rates, np.empty(MEANS)
        factors = empty_factors(graph)
        factors.a[:] = self.by_state(a, graph)
        levels.factorise(graph, rates, factors, levels.NO_STOP)
        underflowed = levels.stationary(graph, rates, factors, 0.0, means)
        if underflowed:
            # What underflowed lies between 0 and the floor. It does no harm if both give the same.
            floored, floored_means = factors._replace(p=np.empty(len(factors.p))), np.empty(MEANS)
            levels.stationary(graph, rates, floored, levels.NOTHING, floored_means)
            if not np.allclose(means, floored_means, rtol=1e-10, atol=1e-285):
                raise SolveError(TOO_WIDE)
        if not means.sum() < np.inf:
            raise SolveError(TOO_WIDE)
        return LevelSolution(means, graph, factors)

    def means(self, a: Array, merging: bool = False) -> Array:
        return self.solved(a).means

    def distribution(self, a: Array, merging: bool = False) -> tuple[Array, Array]:
        means, graph, factors = self.solved(a)
        return means, self.by_cell(factors.p, graph)

    def frequencies(self, a: Array) -> tuple[Array, Array]:
        _, graph, factors = self.solved(a)
        flow = (factors.p.reshape(-1, self.phases) * self.loads[1]).ravel()
        return self.by_cell(flow * factors.a, graph), self.by_cell(flow * (1 - factors.a), graph)

    def advantages(self, solved: LevelSolution, forms: Array) -> list[Advantages]:
        """For each row of `forms`, which holds weights on the means. The solution's factors are spoilt."""
        from queuewright.models.jump.exact import levels

        means, graph, factors = solved
        forms = np.array(forms, float)
        forms[:, ONE] -= forms @ means
        # From a state that is seldom reached, relative values are huge and their differences are lost.
        likeliest = int(factors.p.argmax())
        if factors.p[0] < LIKELY_ENOUGH * factors.p[likeliest]:
            levels.factorise(graph, self.phase_rates, factors, likeliest)
        found = [Advantages(np.empty(len(factors.p)), np.empty(len(factors.p))) for _ in forms]
        for form, each in zip(forms, found, strict=True):
            levels.advantages(graph, self.phase_rates, factors, form, each.extra, each.sizes)
        return found


def _build_graph(
    buffers: Buffers, servers: int, theta: float, stages: Stages | None, phases: int, diagonal: bool
) -> LevelGraph:
    states = (
        without_preemption(buffers, servers, theta, stages)
        if stages
        else with_preemption(buffers, servers, theta)
    )
    return level_graph(states, buffers.shape[1], phases, diagonal)


_kept_graph = functools.lru_cache(maxsize=KEPT_GRAPHS)(_build_graph)
# A large graph takes longer to build than to solve, so the one in use is kept too.
_latest_graph = functools.lru_cache(maxsize=1)(_build_graph)


def as_levels(chain: Chain) -> LevelChain:
    """The same chain for the level solver, which also gives gradients."""
    if isinstance(chain, LevelChain):
        return chain
    matrices = ((0.0,),), ((chain.high,),), ((chain.low,),)
    return LevelChain(
        chain.shape, chain.common, chain.high, chain.low, chain.service, chain.servers, 0.0, matrices
    )

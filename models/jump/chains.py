"""Which exact solver takes a jump queue, and why none does."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuewright.models.jump.buffers import Buffers
from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.level_chain import LevelChain
from queuewright.models.jump.exact.queue_states import Stages
from queuewright.models.traffic.distributions import Deterministic, Distribution, GammaLaw, Hyperexponential
from queuewright.models.traffic.offered import Traffic

# The level solver's numbers in memory, and its work in the unit of `Chain.cost`: 1.2 GB, and half a minute.
MAX_FACTORS, MAX_COST = 150_000_000, 10_000_000_000
# A crew is one way for the busy servers to be in their stages. Crews are listed one by one, and tabulated in
# pairs.
MAX_CREWS = 3000
# The embedded chain is a dense matrix: 1.2 GB at this many states.
MAX_EMBEDDED_STATES = 12_500
# An Erlang law with more stages than this is left to the embedded chain.
MAX_STAGES = 64


@dataclass(frozen=True, eq=False)
class JumpQueue:
    """A jump queue without its scheme. `patiences` has None for a class that never gives up."""

    buffers: Buffers
    servers: int
    preemptive: bool
    traffic: Traffic
    patiences: tuple[Distribution | None, ...]

    def chain(self) -> Chain | str:
        """A chain for any traffic, or else why there is none, worded to follow the method's name."""
        arrivals = self.traffic.arrivals
        present = [k for k in range(2) if arrivals.rates[k]] or [0]
        law, patience = self.traffic.services[present[0]], self.patiences[present[0]]
        if not same_law(law, self.traffic.services[present[-1]]):
            return (
                "needs one service law for both classes, unless one server without preemption, patience or "
                "jumps serves two separate buffers"
            )
        if not same_law(patience, self.patiences[present[-1]]) or (patience and not patience.is_exponential):
            return "needs one exponential patience for both classes, or none"
        if self.preemptive and not law.is_exponential:
            return "needs exponential service where jobs are preempted"
        # The fields that both kinds of chain begin with, in their order.
        fields: tuple[Any, ...] = (
            self.buffers.shape,
            self.buffers.common,
            *arrivals.rates.tolist(),
            1 / law.first_moment,
            self.servers,
            1 / patience.first_moment if patience else 0.0,
            tuple(tuple(map(tuple, each.tolist())) for each in (arrivals.changes, *arrivals.marked)),
        )
        if stages := stages_of(law):
            keeps_phase = not np.any(arrivals.marked * (1 - np.eye(arrivals.phases)))
            chain = LevelChain(*fields, None if self.preemptive else stages, keeps_phase)  # type: ignore[arg-type, call-arg]
            reason = _too_large(chain)
            if not reason:
                return chain
        elif isinstance(law, GammaLaw | Deterministic):
            reason = (
                f"has no chain for {law.dist} service {'with patience' if patience else 'on several servers'}"
            )
        else:
            return f"has no chain for {law.dist} service"
        if self.preemptive or patience or self.servers > 1 or isinstance(law, Hyperexponential):
            return reason  # the embedded chain covers none of these
        from queuewright.models.jump.exact.embedded import EmbeddedChain

        embedded = EmbeddedChain(*fields, getattr(law, "stages", 0.0))  # type: ignore[arg-type, call-arg]
        if embedded.states > MAX_EMBEDDED_STATES:
            return f"is past its limit of {MAX_EMBEDDED_STATES:,} states for this service"
        if embedded.cost > MAX_COST:
            return "would take too long over the many arrivals in one service"
        return embedded


def stages_of(law: Distribution) -> Stages | None:
    """The law as exponential stages; None if it has no such form, or too many stages."""
    if law.is_exponential:
        return Stages()
    if isinstance(law, Hyperexponential):
        chances, means = law.branches
        return Stages(tuple(chances.tolist()), tuple((law.first_moment / means).tolist()))
    if isinstance(law, GammaLaw):
        k = round(law.stages)
        if abs(k - law.stages) < 1e-12 * k and k <= MAX_STAGES:
            starts_in_first = (1.0,) + (0.0,) * (k - 1)
            return Stages(starts_in_first, (float(k),) * k, in_turn=True)
    return None


def same_law(one: Distribution | None, other: Distribution | None) -> bool:
    """Whether two laws are the same, even if one is written as an Erlang law and the other as a gamma."""
    if one is None or other is None or one == other:
        return one == other
    both_gamma = isinstance(one, GammaLaw) and isinstance(other, GammaLaw)
    if not both_gamma and not (one.is_exponential and other.is_exponential):
        return False
    moments = (one.first_moment, other.first_moment), (one.second_moment, other.second_moment)
    return all(math.isclose(*pair, rel_tol=1e-14) for pair in moments)


def _too_large(chain: LevelChain) -> str:
    """Why the level solver cannot take the chain, worded to follow the method's name; empty if it can."""
    busy = min(chain.servers, chain.places)
    if chain.stages and (busy > MAX_CREWS or sum(map(chain.stages.crews, range(busy + 1))) > MAX_CREWS):
        return f"is past its limit of {MAX_CREWS:,} ways for the servers to be in their stages of service"
    states, band, entries = chain.sizes
    listed = (
        chain.shape[0] * chain.shape[1] * chain.stages.crews(busy) * (1 + busy / 2) if chain.stages else 0
    )
    if states * (2 * band + 2 * entries + 50 / chain.phases) + listed > MAX_FACTORS or chain.cost > MAX_COST:
        return f"is past its size limit, with {states:,.0f} states of queues, phases and stages"
    return ""

"""The transforms of one class below a level, as every algorithm uses them.

The level has total rate sig and busy-period transform pi; G(s) = sig (1 - pi(s)) and w = s + G. The
class has rate lam and service and switch transforms beta and c. With interruptions included,

    switching cycle   nu = c(w)
    service cycle     h = beta(v),  v = w + (sig - G) (1 - nu)              under resume
                      h = y b / (y b + (1 - b) v),  y = s + sig, b = beta(y)  under repeat

The level that the class closes has, with u the root of u = s + lam (1 - h(u)) within lam of s + lam,

    G_next(s) = (1 - nu(u)) (lam + G(s + lam)) + nu(u) (G(u) + lam (1 - h(u))).

Complements are carried throughout, so nothing cancels at small s.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.traffic.distributions import Distribution

# Arguments in one quadrature: with some hundred nodes each, its arrays stay near 10 MB.
CHUNK = 2048


class Cycles(NamedTuple):
    nu: Array
    not_nu: Array  # 1 - nu
    h: Array
    not_h: Array
    v: Array


class LevelValues(NamedTuple):
    """For arguments s along the last axis: row k of `own` is G_k(s), from G_0 = 0 on, and row k of
    `shifted` is G_k(s + lam_(k+1))."""

    own: Array
    shifted: Array


def law_transforms(law: Distribution, s: Array) -> tuple[Array, ...]:
    """`law.transforms`, in pieces that keep a quadrature's memory small."""
    if s.size <= CHUNK or law.transform_cost == 1:
        return law.transforms(s)
    pieces = [law.transforms(piece) for piece in np.array_split(s.ravel(), s.size // CHUNK + 1)]
    return tuple(np.concatenate(column).reshape(s.shape) for column in zip(*pieces, strict=True))


def rate_above(queue: SwitchoverQueue, rank: int) -> float:
    return sum(each.arrival_rate for each in queue.classes[:rank])


def cycles(queue: SwitchoverQueue, rank: int, s: Array, above: Array) -> Cycles:
    """The cycles of the class at `rank`, given G of the level above it at `s`."""
    own, sig = queue.classes[rank], rate_above(queue, rank)
    nu, not_nu, _ = law_transforms(own.switch, s + above)
    v = s + above + (sig - above) * not_nu
    if queue.interrupted == "resume" or rank == 0:
        h, not_h, _ = law_transforms(own.service, v)
        return Cycles(nu, not_nu, h, not_h, v)
    b, not_b, _ = law_transforms(own.service, s + sig)
    # At v = 0 the cycle surely ends, even if b has underflowed.
    done, again = np.where(v == 0, 1.0, (s + sig) * b), not_b * v
    return Cycles(nu, not_nu, done / (done + again), again / (done + again), v)


def next_level(rate: float, not_nu: Array, not_h: Array, at_root: Array, shifted: Array) -> Array:
    """G_next(s) from the cycles and G at the root u, and G at s + lam."""
    return not_nu * (rate + shifted) + (1 - not_nu) * (at_root + rate * not_h)

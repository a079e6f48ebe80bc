"""One server without preemption and a deterministic or gamma service, by the chain at the starts of services.

Time is in mean service times. During a service the queue only grows. Its arrivals and changes of phase are
uniformised at the rate U, with the step matrix B, and

    w0[k] = P(k steps in one service)          Poisson, or negative binomial for a gamma law
    w1[k] = sum of w0[m] over m > k, / U       the time that a service spends after k steps
    w2[k] = sum of w1[m] over m > k, / U       that time, weighted by the service that remains.

A row of the chain is the sum of w0[k] B^k, followed by the departure. The empty queue is a state too, which
is left at its next event. Ordered by the low jobs waiting and then n1, a state leads to few earlier ones, so
the elimination of Grassmann, Taksar and Heyman is quick although the matrix is dense. w1 and w2 then turn the
stationary vector into times.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.jump.exact.chain import TOO_WIDE
from queuewright.models.jump.exact.level_chain import PhasedChain
from queuewright.models.jump.exact.means import LOST_H, LOST_L, MEANS
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.numerics.stationary import stationary_shares

# The series ends where its tail is this share of the least loss, or of the first figure if that is larger.
# What it leaves out could only have added that much to a loss.
TAIL_SHARE, USUAL_LOSS = 1e-13, 1e-14


class Steps(NamedTuple):
    """The step matrix B.

    Attributes
    ----------
    chances : those of no arrival, of a high one and of a low one, each by two phases.
    a : the jump matrix.
    room : the places of the high buffer, by level.
    """

    chances: Array
    a: Array
    room: Array
    common: bool


@dataclass(frozen=True)
class EmbeddedChain(PhasedChain):
    """`stages` is the shape of the gamma law, and 0 for a deterministic one."""

    stages: float = 0.0

    @property
    def uniform_rate(self) -> float:
        return float(self.move_rates[1:4].sum((0, 2)).max())

    @property
    def terms(self) -> float:
        """About how long the series is."""
        rate = self.uniform_rate
        return 25 + rate + 11 * math.sqrt(rate) + (60 * rate / self.stages if self.stages else 0)

    @property
    def states(self) -> int:
        return int((self.room() + 1).sum()) * self.phases

    @property
    def cost(self) -> int:
        """Each row takes a pass for each term, over the states in its reach."""
        reach = min(self.states / 4, self.terms**2 / 4 * self.phases)
        return int(self.states * (self.terms * reach * (1 + self.phases) + self.states / 2))

    def _weights(self, tail: float) -> Array:
        """The rows w0, w1 and w2, up to where the series has only `tail` left. Sums run from the far end."""
        rate, count = self.uniform_rate, int(self.terms)
        while True:
            count *= 2
            k = np.arange(count)
            if self.stages:
                ratios = (k[:-1] + self.stages) / k[1:] * (rate / (rate + self.stages))
                first = -self.stages * math.log1p(rate / self.stages)
            else:
                ratios, first = rate / k[1:], -rate
            w0 = np.exp(first + np.r_[0, np.cumsum(np.log(ratios))])
            if ratios[-1] < 1 and w0[-1] <= 1e-8 * tail * (1 - ratios[-1]):
                break
        w1 = np.r_[np.cumsum(w0[:0:-1])[::-1], 0] / rate
        w2 = np.r_[np.cumsum(w1[:0:-1])[::-1], 0] / rate
        return np.array([w0, w1, w2])[:, : np.count_nonzero(w1 * rate > tail) + 2].copy()

    def means(self, a: Array, merging: bool = False) -> Array:
        return self.distribution(a)[0]

    def distribution(self, a: Array, merging: bool = False) -> tuple[Array, Array]:
        means, p = self._solve(a, TAIL_SHARE * USUAL_LOSS)
        # A loss that is only an effect of the cut is never above it, so a second solve settles smaller ones.
        least = min(each for each in (means[LOST_H], means[LOST_L], USUAL_LOSS) if each > 0)
        if least < USUAL_LOSS:
            means, p = self._solve(a, max(TAIL_SHARE * least, 1e-290))
        if not means.sum() < np.inf:
            raise SolveError(TOO_WIDE)
        return means, p

    def _solve(self, a: Array, tail: float) -> tuple[Array, Array]:
        rate, weights, phases = self.uniform_rate, self._weights(tail), self.phases
        chances = self.move_rates[1:4] / rate
        chances[0] += np.diag(np.maximum(1 - chances.sum((0, 2)), 0))
        steps = Steps(chances, np.ascontiguousarray(a, float), self.room(), self.common)
        # 1. The stationary vector at the starts of services.
        n2, n1 = np.indices(self.shape)
        valid = n1 <= steps.room[:, None]
        low_ahead = np.where(n1 == 0, n2 - 1, n2)  # with no high job present, a low one is in service
        order = np.lexsort((n1[valid], low_ahead[valid]))
        index = np.zeros(self.shape, np.int64)
        index[valid] = np.argsort(order) * phases
        into, starts = np.zeros((self.states, self.states)), np.zeros((*self.shape, phases))
        _build(steps, weights[:1], index, into)
        shares = stationary_shares(into, (self.shape[1] + 1) * phases)
        starts[valid] = shares[index[valid][:, None] + np.arange(phases)]
        empty, starts[0, 0] = starts[0, 0] / rate, 0.0

        # 2. The time in each state with a high or a low job in service, plain and weighted as by w2.
        by_high, by_low = np.zeros((2, 2, *starts.shape))
        for served, sums in ((n1 > 0, by_high), (n1 == 0, by_low)):
            _spread(steps, weights[1:], np.where(served[..., None], starts, 0.0), 0, 0, max(self.shape), sums)
        (high_time, high_remainder), (low_time, low_remainder) = by_high, by_low
        p = high_time + low_time
        p[0, 0] = empty

        # 3. The means, in the order of `means`.
        waits = high_remainder + low_remainder + (n1 - 1)[..., None] * high_time + n1[..., None] * low_time
        low_waiting = (n2[..., None] * high_time + np.maximum(n2 - 1, 0)[..., None] * low_time).sum()
        high_full = n1 >= steps.room[:, None]
        low_full = high_full if self.common else n2 == self.shape[0] - 1
        seen_high, seen_low, time = p @ self.loads[0], p @ self.loads[1], p.sum(2)
        means = [
            time.sum(),
            seen_high[high_full].sum(),
            (seen_low * (1 - a))[low_full].sum(),
            seen_high[~high_full].sum(),
            (seen_low * np.where(low_full, a, 1.0)).sum(),
            (waits @ self.loads[2])[~high_full].sum(),
            low_waiting + (waits @ self.loads[3] * a).sum(),
            (time * n1).sum(),
            (time * n2).sum(),
            time[0, 0],
            (seen_low * a).sum(),
        ]
        assert len(means) == MEANS
        with np.errstate(all="ignore"):
            return np.array(means) / means[0], time / means[0]


@kernel
def _spread(steps: Steps, weights: Array, v: Array, low: int, high: int, reach: int, sums: Array) -> None:
    """Add the sum of weights[r, k] v B^k to sums[r], and leave v as zeros.

    v is by n2, n1 and phase, and 0 further than `reach` from (low, high). States are stepped in place, from
    the last one back, since each leads only to itself and to later ones.
    """
    chances, a, room, common = steps
    levels, phases = v.shape[0], v.shape[2]
    held = np.empty(phases)
    for k in range(weights.shape[1]):
        last = k == weights.shape[1] - 1
        for j in range(min(levels - 1, low + reach + k), low - 1, -1):
            for i in range(min(room[j], high + 2 * reach + k - (j - low)), high - 1, -1):
                for phase in range(phases):
                    held[phase], v[j, i, phase] = v[j, i, phase], 0.0
                    for r in range(len(weights)):
                        sums[r, j, i, phase] += weights[r, k] * held[phase]
                if last:
                    continue
                # A job that finds its buffer full leaves the state as it is.
                low_has_room = i < room[j] if common else j < levels - 1
                next_i, next_j = i + 1 if i < room[j] else i, j + 1 if low_has_room else j
                jump = a[j, i]
                for phase in range(phases):
                    if not held[phase]:
                        continue
                    for other in range(phases):
                        arriving = held[phase] * chances[2, phase, other]
                        v[j, i, other] += held[phase] * chances[0, phase, other]
                        v[j, next_i, other] += held[phase] * chances[1, phase, other] + arriving * jump
                        v[next_j, i, other] += arriving * (1 - jump)


@kernel
def _build(steps: Steps, w0: Array, index: Array, into: Array) -> None:
    """Fill `into[t, s]` with the chance to go from s to t."""
    levels, width = index.shape
    phases = steps.chances.shape[1]
    v, sums = np.zeros((levels, width, phases)), np.zeros((1, levels, width, phases))
    one_step = np.zeros((1, 2))
    one_step[0, 1] = 1.0
    for n2 in range(levels):
        for n1 in range(steps.room[n2] + 1):
            for phase in range(phases):
                v[n2, n1, phase] = 1.0
                _spread(steps, w0 if n1 + n2 else one_step, v, n2, n1, 0, sums)
                high_leaves, low_leaves = int(n1 > 0), int(n1 == 0 and n2 > 0)
                for j in range(n2, min(levels, n2 + w0.shape[1] + 1)):
                    for i in range(n1, steps.room[j] + 1):
                        for other in range(phases):
                            chance = sums[0, j, i, other]
                            if chance:
                                target = index[j - low_leaves, i - high_leaves] + other
                                into[target, index[n2, n1] + phase] = chance
                                sums[0, j, i, other] = 0.0

"""The wait of one tagged job, from an absorbing Markov chain of what it sees.

In the `out` states the job is out of service and gives up at the rate theta. In the others it is in
service and ends at the rate mu. With T the generator less those rates and alpha the state on arrival,

    x = alpha (-T)^-1        the mean time spent in each state,
    h = (-T)^-1 mu 1_in      the chance of being served from each state,

so the mean wait is x 1_out, and the sum of x h over the out states is the part of it that served jobs have.
The time to the first start is phase-type on the out states alone. The whole wait is phase-type on them too,
once the stays in service are cut out. Both are summed by uniformization, which never subtracts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.multiserver.erlang import log_poisson
from queuewright.models.multiserver.exact.waits import WaitLaw, WaitMeans
from queuewright.models.numerics.arrays import Array

# Steps of uniformization times states, a few seconds' worth. A step costs as much as OVERHEAD more states.
MOST_WORK, OVERHEAD = 4e8, 1000
# A step that also solves for the stays in service costs this many plain ones.
RETURN_COST = 8
# Uniformization ends early once this share of the start is left.
LEFT_OVER = 1e-18


def factorise(moves: Any, leaving: Array, wide: bool = False) -> Any:
    """LU of diag(leaving) - moves, or for a `wide` chain its stand-in.

    This M-matrix keeps its small entries if pivots stay in place.
    """
    if wide:
        from queuewright.models.multiserver.exact.gauss_seidel import GaussSeidel

        return GaussSeidel(moves, leaving)
    matrix = (sparse.diags_array(leaving) - moves).tocsc()
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


class PhaseType:
    """The function t -> start exp(T t) reward, for a row `start` and a column `reward`.

    Parameters
    ----------
    moved, leaving : a function that multiplies a row by T's moves, and minus T's diagonal.
    mean, cost : the mean time of those that start, and the work of a step for each state.
    """

    def __init__(
        self,
        start: Array,
        moved: Callable[[Array], Array],
        leaving: Array,
        reward: Array,
        mean: float,
        cost: int,
    ) -> None:
        self._row, self._moved, self._reward, self._rate = start, moved, reward, float(leaving.max())
        self._staying, self._terms, self._mean = self._rate - leaving, [float(start @ reward)], mean
        self._most_steps = MOST_WORK / (cost * (len(start) + OVERHEAD))

    def at(self, time: float) -> float:
        mean, terms = self._rate * time, self._terms
        while len(terms) < mean + 10 * math.sqrt(mean) + 30 and terms[-1] > LEFT_OVER * terms[0]:
            if max(len(terms), self._rate * min(time, self._mean)) > self._most_steps:
                raise TooCostly(
                    "exact would take too long for waits this much longer than a service. Use simulation.",
                    "method",
                )
            self._row = (self._moved(self._row) + self._row * self._staying) / self._rate
            terms.append(float(self._row @ self._reward))
        return float(np.exp(log_poisson(np.arange(len(terms)), mean)) @ terms)


class TaggedWait(WaitLaw):
    """`moves` are the rates between states, `start` is alpha, and `out` marks the states out of service."""

    def __init__(
        self, moves: Any, start: Array, out: Array, service: float, abandonment: float, wide: bool = False
    ) -> None:
        moves = sparse.csr_array(moves)
        leaving = moves.sum(axis=1) + np.where(out, abandonment, service)
        waits, serves = np.flatnonzero(out), np.flatnonzero(~out)
        among, starting = moves[waits][:, waits], moves[waits][:, serves]
        preempting = moves[serves][:, waits]

        whole = factorise(moves, leaving, wide)
        stay, served = whole.solve(start, "T"), whole.solve(np.where(out, 0.0, service))
        spell = factorise(among, leaving[waits], wide)
        first_stay, starts = spell.solve(start[waits], "T"), spell.solve(starting.sum(axis=1))
        preempted = preempting.T @ stay[serves]
        wait = float(stay[waits].sum())
        self.means = WaitMeans(
            served=float(start @ served),
            abandoned=abandonment * wait,
            wait=wait,
            wait_served=_ratio(stay[waits] @ served[waits], start @ served),
            p_wait=float(start[waits].sum()),
            first_start=_ratio(first_stay @ starts, start[waits] @ starts),
            preemptions=float(preempted.sum()),
            interruption=_ratio(spell.solve(preempted, "T").sum(), preempted.sum()),
        )

        forward, in_service = among.T.tocsr(), factorise(moves[serves][:, serves], leaving[serves])
        into_service, out_again = starting.T.tocsr(), preempting.T.tocsr()

        def with_returns(row: Array) -> Array:
            return forward @ row + out_again @ in_service.solve(into_service @ row, "T")

        first_out = start[waits] + out_again @ in_service.solve(start[serves], "T")
        self.scale = wait / first_out.sum() if wait > 0 else 1.0
        moved, cost = (with_returns, RETURN_COST) if preempting.nnz else (forward.dot, 1)
        self._wait = PhaseType(first_out, moved, leaving[waits], np.ones(len(waits)), self.scale, cost)
        self._yet_to_start = PhaseType(
            start[waits], forward.dot, leaving[waits], starts, self.means.first_start, 1
        )
        self._ever_starts = float(start[serves].sum() + start[waits] @ starts)

    def tail(self, time: float) -> float:
        return self._wait.at(time)

    def started_within(self, time: float) -> float:
        return self._ever_starts - self._yet_to_start.at(time)


def _ratio(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom > 1e-290 else math.nan

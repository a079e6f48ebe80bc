"""Bounds for every layout, tightened only where they decide something.

Each layout starts with a bound that is free. The layout with the lowest bound is worked on next:
first by one pricing with the weights of the nearest solved layout, which is valid for any weights
and usually enough to rule it out, and only then by column generation of its own.
"""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.level_chain import LevelChain
from queuewright.models.jump.exact.policy_iteration import minimise_ratio
from queuewright.optimize.families.jump.bound.columns import Weighting, solve_programme
from queuewright.optimize.families.jump.bound.programmes import Programme, build_programme
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.shapes import fitted, resized, thresholds_near
from queuewright.optimize.search import Search

# Bounds this close, relative to their size, count as equal. Work is counted in states solved: each
# WORK_STEP of it makes ties ten times wider, and at MOST_WORK the bound stays as weak as it then is.
TIE, WIDEST_TIE = 2e-7, 2e-3
WORK_STEP, MOST_WORK = 5e8, 2.2e9
# The tie for a bound that only guides annealing along a front and is drawn there.
DRAWN_TIE = 2e-4
# Layouts priced in one task. Each starts from the matrix of the one before, so they are kept together.
CHUNK = 40
# Under this many states, a round of pricing spends more time in Python than in its kernels.
SMALL_CHAIN = 5000
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class ScenarioBound:
    """What column generation found for one layout in one scenario; the first five are as in `Mixture`.

    Attributes
    ----------
    prices : the shadow price of each binding limit, by its number.
    starts : threshold lists near the best matrices.
    """

    lower: float
    gap: float
    rounds: int
    excess: float
    weighting: Weighting | None
    prices: dict[int, float]
    starts: list[list[int]]


@dataclass(frozen=True)
class Pricing:
    """A layout to bound with a neighbour's weightings, by scenario. A bound under `needed` is of no use."""

    layout: Layout
    programmes: Sequence[Programme]
    weightings: Sequence[Weighting | None]
    needed: float


class PricedBounds(NamedTuple):
    """For each layout a bound in each scenario, and the work that they took."""

    bounds: list[list[float]]
    work: float


def _turn(chain: Chain) -> contextlib.AbstractContextManager[Any]:
    """Two threads on small chains would pass the interpreter to and fro, which is slower than taking
    turns.
    """
    return _ONE_AT_A_TIME if chain.cost < SMALL_CHAIN else contextlib.nullcontext()


def solve_layout(
    layout: Layout,
    programmes: Sequence[Programme],
    starts: Sequence[Sequence[int]],
    cutoff: float,
    tie: float,
) -> list[ScenarioBound]:
    """Column generation for each scenario, until one rules the layout out."""
    found = []
    for chain, programme in zip(layout.chains, programmes, strict=True):
        policies = [chain.threshold_matrix(resized(each, chain)) for each in starts]
        with _turn(chain):
            mixture = solve_programme(chain, programme, policies, cutoff, tolerance=tie / 8)
            near = thresholds_near(mixture)
        found.append(
            ScenarioBound(
                mixture.lower,
                mixture.gap,
                mixture.rounds,
                mixture.excess,
                mixture.weighting,
                mixture.prices(),
                near,
            )
        )
        if mixture.lower >= cutoff:
            break
    return found


def price_layouts(jobs: Sequence[Pricing], start: Sequence[int], enough: float, tie: float) -> PricedBounds:
    """One pricing of each layout, from the thresholds `start`. A bound of `enough` rules a layout out."""
    bounds, work = [], 0.0
    policy = None
    for job in jobs:
        bounds.append([-math.inf] * len(job.programmes))
        for k, (chain, programme, weighting) in enumerate(
            zip(job.layout.chains, job.programmes, job.weightings, strict=False)
        ):
            if not (weighting and weighting.fits(programme)):
                continue
            first = (
                chain.threshold_matrix(resized(start, chain))
                if policy is None or chain.hidden
                else fitted(policy, chain)
            )
            useful = (job.needed, enough) if weighting.objective else (0.0, 0.0)
            with _turn(chain):
                priced = minimise_ratio(chain, *weighting.ratio(programme), first, tie / 2, *useful)
            policy, work = priced.policy, work + priced.rounds * _round_cost(chain)
            if weighting.objective:
                bounds[-1][k] = priced.lower
            elif priced.lower > 0:
                bounds[-1][k] = math.inf
    return PricedBounds(bounds, work)


def _too_small(layout: Layout, programmes: Sequence[Programme]) -> bool:
    """Whether even one shared queue of the same size would lose more than the limits allow."""
    return any(
        chain.high * each.most_lost[0] + chain.low * each.most_lost[1]
        < (chain.high + chain.low) * chain.least_loss * (1 - 1e-9)
        for chain, each in zip(layout.chains, programmes, strict=True)
    )


def _round_cost(chain: Chain) -> float:
    """The work of one round of policy iteration, of which the solve is a larger part with several servers."""
    if isinstance(chain, LevelChain):
        return 2 * chain.cost + 30_000
    return chain.cost / (1 if chain.servers == 1 else 3) + 3000


class Scan:
    """`lower` holds a bound for each layout. `first` is where to begin; `effort` scales the work; `tie` is
    the least.
    """

    def __init__(
        self,
        search: Search,
        layouts: Sequence[Layout],
        target: Target,
        first: int | None = None,
        effort: float = 1.0,
        tie: float = TIE,
    ) -> None:
        self._search, self._layouts, self._target = search, layouts, target
        self.programmes = self._build()
        self.lower = np.array([self._target.joined([each.floor for each in row]) for row in self.programmes])
        self.lower[list(map(_too_small, layouts, self.programmes))] = math.inf
        self.solved: dict[int, list[ScenarioBound]] = {}
        self._places = np.array([self._place(layout) for layout in layouts])
        self._nearest = np.full(len(layouts), -1)
        self._distance = np.full(len(layouts), np.inf)
        self._priced_by = np.full(len(layouts), -1)
        self._unsolved = np.ones(len(layouts), bool)
        # Among equal bounds, go outwards from the hint or from an even split.
        even = np.abs(self._places[:, 0] - self._places[:, 1])
        self._preference = even if first is None else np.abs(self._places - self._places[first]).sum(1)
        self._work, self._effort, self._first_tie = 0.0, effort, tie

    def _build(self) -> list[tuple[Programme, ...]]:
        target = self._target
        nodes = [target.score, *(limit.excess for limit in target.limits_in(0))]
        named = sorted({name for node in nodes for name in node.leaves("design")} | {"servers"})
        built: dict[Any, tuple[Programme, ...]] = {}
        rows = []
        for layout in self._layouts:
            key = (
                layout.names,
                layout.chains[0].service,
                layout.values.get("common_buffer"),
                *(layout.values[name] for name in named),
            )
            if key not in built:
                self._search.executor.pause()
                built[key] = tuple(build_programme(layout, target, k) for k in range(len(layout.chains)))
            rows.append(built[key])
        return rows

    def _place(self, layout: Layout) -> list[float]:
        """Coordinates in which layouts that are near have similar duals."""
        chain = layout.chains[0]
        turned = layout.names != self._layouts[0].names
        return [*chain.shape, 1e3 * chain.servers, 1e4 * math.log(chain.service), 1e6 * turned]

    @property
    def bound(self) -> float:
        return float(self.lower.min())

    @property
    def gave_up(self) -> bool:
        return self._work > MOST_WORK * self._effort

    @property
    def tie(self) -> float:
        return min(
            WIDEST_TIE, max(self._first_tie, TIE * 10 ** min(9, int(self._work / self._effort / WORK_STEP)))
        )

    def beaten(self, score: float) -> float:
        """A bound must be under this to promise anything better than `score`."""
        return score - self.tie * abs(score) if math.isfinite(score) else score

    def is_exact(self, index: int) -> bool:
        """Whether the bound is what some matrix attains."""
        return self.is_linear(index) and not self._layouts[index].hidden

    def is_linear(self, index: int) -> bool:
        return len(self.programmes[index]) == 1 and self.programmes[index][0].exact

    def starts(self, index: int) -> list[list[int]]:
        """Thresholds near the best matrices of this layout, or of the nearest solved one."""
        return [start for each in self.solved.get(int(self._nearest[index]), []) for start in each.starts]

    def relative_prices(self, index: int) -> list[float]:
        """The share of the bound that each limit costs for each share of its size, if that is known."""
        found = next(iter(self.solved.get(int(self._nearest[index]), [])), None)
        if not (found and found.prices and 0 < abs(found.lower) < math.inf):
            return []
        prices, target = found.prices, self._target
        limits = [*target.limits, *filter(None, [target.cap])]
        return [prices.get(k, 0.0) * limit.unit / abs(found.lower) for k, limit in enumerate(limits)]

    def room(self, index: int) -> float:
        return max(each.excess for each in self.solved[index])

    def open(self, below: float) -> list[int]:
        """The layouts that might hold a design better than `below`, lowest bound first."""
        order = np.lexsort((self._preference, self.lower))
        return order[self.lower[order] < self.beaten(below)].tolist()

    def best(self, below: float = math.inf, skip: Sequence[int] = ()) -> int | None:
        """The solved layout with the lowest bound under `below`, once no unsolved one can be lower."""
        wanted = np.ones(len(self.lower), bool)
        wanted[list(skip)] = False
        while True:
            ready = [k for k in self.solved if wanted[k] and self.lower[k] < self.beaten(below)]
            leader = min(ready, key=lambda k: (self.lower[k], self.room(k)), default=None)
            cutoff = below if leader is None else min(below, self.lower[leader])
            waiting = [k for k in self.open(cutoff) if wanted[k] and self._unsolved[k]]
            if not waiting or self.gave_up:
                return leader
            if self._priced_by[waiting[0]] == self._nearest[waiting[0]]:
                self.solve(waiting[:1], cutoff)
                continue
            # Layouts with a dearer free bound can wait until these have failed.
            level = self.lower[waiting[0]] if leader is None and self._is_free(waiting[0]) else math.inf
            stale = [k for k in waiting if self._priced_by[k] != self._nearest[k] and self.lower[k] <= level]
            self._price(sorted(stale[: 2 * CHUNK]), cutoff)

    def _is_free(self, index: int) -> bool:
        return all(each.constant for each in self.programmes[index])

    def solve(self, indexes: Sequence[int], cutoff: float = math.inf) -> None:
        fresh = [k for k in indexes if k not in self.solved]
        cutoff = cutoff if self._target.shares is None else math.inf
        tasks = [
            (self._layouts[k], self.programmes[k], self.starts(k)[:2], float(cutoff), self.tie) for k in fresh
        ]
        for k, found in zip(fresh, self._search.executor.steps(solve_layout, tasks), strict=True):
            self.solved[k], self._unsolved[k] = found, False
            self._raise(k, [each.lower for each in found])
            self._work += 2 * sum(each.rounds for each in found) * _round_cost(self._layouts[k].chains[0])
            distance = np.abs(self._places - self._places[k]).sum(1)
            nearer = distance < self._distance
            self._nearest[nearer], self._distance[nearer] = k, distance[nearer]

    def _price(self, indexes: Sequence[int], cutoff: float) -> None:
        chunks = [indexes[at : at + CHUNK] for at in range(0, len(indexes), CHUNK)]
        enough = float(cutoff) if self._target.shares is None else math.inf
        tasks = [
            ([self._job(k) for k in chunk], self.starts(chunk[0])[0], enough, self.tie) for chunk in chunks
        ]
        for chunk, (found, work) in zip(
            chunks, self._search.executor.steps(price_layouts, tasks), strict=True
        ):
            self._work += work
            for k, bounds in zip(chunk, found, strict=True):
                self._raise(k, bounds)
                self._priced_by[k] = self._nearest[k]

    def _job(self, index: int) -> Pricing:
        weightings = [each.weighting for each in self.solved[int(self._nearest[index])]]
        needed = float(self.lower[index]) if self._target.shares is None else -math.inf
        return Pricing(self._layouts[index], self.programmes[index], weightings, needed)

    def _raise(self, index: int, bounds: list[float]) -> None:
        floors = [each.floor for each in self.programmes[index]]
        bounds = [max(pair) for pair in zip(bounds + floors[len(bounds) :], floors, strict=True)]
        self.lower[index] = max(self.lower[index], self._target.joined(bounds))

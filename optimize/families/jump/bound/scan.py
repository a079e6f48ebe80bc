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
from queuewright.optimize.algorithms.columns import Weighting
from queuewright.optimize.families.jump.bound.pricing import MatrixPricing, round_cost
from queuewright.optimize.families.jump.bound.programmes import JumpProgramme, build_programme
from queuewright.optimize.families.jump.checkpoints import Checkpoint, run_steps
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.shapes import fitted, resized, thresholds_near
from queuewright.optimize.search import Search

# Two bounds tie, or count as equal, if they differ by less than this share of their size.
TIE = 2e-7
# The same for a bound that only guides annealing along a front, and is drawn there.
DRAWN_TIE = 2e-4
# Work is counted in states solved. Each WORK_STEP of it makes ties ten times wider, up to WIDEST_TIE. At
# MOST_WORK the bound stays as weak as it then is.
WORK_STEP, WIDEST_TIE, MOST_WORK = 5e8, 2e-3, 2.2e9
# Layouts priced in one task. Each starts from the matrix of the one before, so they are kept together.
CHUNK = 40
# Under this many states, a round of pricing spends more time in Python than in its kernels.
SMALL_CHAIN = 5000
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class ScenarioBound:
    """What column generation found for one layout in one scenario.

    Attributes
    ----------
    lower, gap, excess, weighting : as in `Mixture`.
    rounds : the rounds of policy iteration that it took.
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
class PricingJob:
    """A layout to bound with a neighbour's weightings, by scenario. A bound under `needed` is of no use."""

    layout: Layout
    programmes: Sequence[JumpProgramme]
    weightings: Sequence[Weighting | None]
    needed: float


class PricedBounds(NamedTuple):
    """For each layout a bound in each scenario, and the work that they took."""

    bounds: list[list[float]]
    work: float


def _turn(chain: Chain) -> contextlib.AbstractContextManager[Any]:
    """Small chains take turns, since two threads would only pass the interpreter to and fro."""
    return _ONE_AT_A_TIME if chain.cost < SMALL_CHAIN else contextlib.nullcontext()


def solve_layout(
    layout: Layout,
    programmes: Sequence[JumpProgramme],
    starts: Sequence[Sequence[int]],
    cutoff: float,
    tie: float,
    checkpoint: Checkpoint,
) -> list[ScenarioBound]:
    """Column generation for each scenario, until one rules the layout out."""
    found = []
    for chain, programme in zip(layout.chains, programmes, strict=True):
        policies = [chain.threshold_matrix(resized(each, chain)) for each in starts]
        with _turn(chain):
            pricing = MatrixPricing(chain, checkpoint)
            mixture = pricing.mixture(programme, policies)
            mixture.solve(cutoff, tolerance=tie / 8)
            near = thresholds_near(chain, mixture, checkpoint)
        found.append(
            ScenarioBound(
                lower=mixture.lower,
                gap=mixture.gap,
                rounds=pricing.iteration.rounds,
                excess=mixture.excess,
                weighting=mixture.weighting,
                prices=mixture.prices(),
                starts=near,
            )
        )
        if mixture.lower >= cutoff:
            break
    return found


def price_layouts(
    jobs: Sequence[PricingJob], start: Sequence[int], enough: float, tie: float, checkpoint: Checkpoint
) -> PricedBounds:
    """One pricing of each layout, from the thresholds `start`. A bound of `enough` rules a layout out."""
    bounds, work = [], 0.0
    last_policy = None
    for job in jobs:
        by_scenario = [-math.inf] * len(job.programmes)
        for k, weighting in enumerate(job.weightings):
            chain, programme = job.layout.chains[k], job.programmes[k]
            if not (weighting and weighting.fits(programme)):
                continue
            if last_policy is None or chain.hidden:
                first = chain.threshold_matrix(resized(start, chain))
            else:
                first = fitted(last_policy, chain)
            # A test of feasibility only asks whether the least ratio is above 0.
            useless_below, sufficient = (job.needed, enough) if weighting.objective else (0.0, 0.0)
            top, bottom = weighting.ratio(programme)
            with _turn(chain):
                pricing = MatrixPricing(chain, checkpoint)
                column, lower = pricing(top, bottom, first, tie / 2, useless_below, sufficient)
            last_policy = column.policy
            work += pricing.iteration.rounds * round_cost(chain)
            if weighting.objective:
                by_scenario[k] = lower
            elif lower > 0:
                by_scenario[k] = math.inf
        bounds.append(by_scenario)
    return PricedBounds(bounds, work)


def _too_small(layout: Layout, programmes: Sequence[JumpProgramme]) -> bool:
    """Whether even one shared queue of the same size would lose more than the limits allow."""
    return any(
        chain.high * each.most_lost[0] + chain.low * each.most_lost[1]
        < (chain.high + chain.low) * chain.least_loss * (1 - 1e-9)
        for chain, each in zip(layout.chains, programmes, strict=True)
    )


class Scan:
    """The bounds of a list of layouts for one target.

    Parameters
    ----------
    first : the layout to begin with, among those with equal bounds. By default it is the most even split.
    effort : the share of the usual work that it may do.
    tie : the share by which bounds may differ and count as equal. It widens as the work grows.

    Attributes
    ----------
    programmes : by layout and scenario.
    lower : the bound of each layout so far.
    solved : by layout, what column generation has found in each scenario.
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
        # By layout: the nearest solved one, how far that is, and the last one whose duals priced it; or -1.
        self._nearest = np.full(len(layouts), -1)
        self._distance = np.full(len(layouts), np.inf)
        self._priced_by = np.full(len(layouts), -1)
        # Among equal bounds, go outwards from the hint or from an even split.
        even = np.abs(self._places[:, 0] - self._places[:, 1])
        self._preference = even if first is None else np.abs(self._places - self._places[first]).sum(1)
        self._work, self._effort, self._first_tie = 0.0, effort, tie

    def _build(self) -> list[tuple[JumpProgramme, ...]]:
        """The programmes. Layouts share them unless they differ in something that the goals depend on."""
        target = self._target
        nodes = [target.score, *(limit.excess for limit in target.limits_in(0))]
        named = sorted({name for node in nodes for name in node.leaves("design")} | {"servers"})
        built: dict[Any, tuple[JumpProgramme, ...]] = {}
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
        order = 0.0 if layout.names == self._layouts[0].names else 1e6
        return [*chain.shape, 1e3 * chain.servers, 1e4 * math.log(chain.service), order]

    @property
    def bound(self) -> float:
        return float(self.lower.min())

    @property
    def gave_up(self) -> bool:
        return self._work > MOST_WORK * self._effort

    @property
    def tie(self) -> float:
        steps = min(9, int(self._work / self._effort / WORK_STEP))
        return min(WIDEST_TIE, max(self._first_tie, TIE * 10**steps))

    def beaten(self, score: float) -> float:
        """A bound must be under this to promise anything better than `score`."""
        return score - self.tie * abs(score) if math.isfinite(score) else score

    def is_exact(self, index: int) -> bool:
        """Whether the bound is what some matrix attains."""
        return self.is_linear(index) and not self._layouts[index].hidden

    def is_linear(self, index: int) -> bool:
        """Whether there is one scenario, and its programme holds every goal as it was given."""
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
        limits = [*target.limits, target.cap] if target.cap else target.limits
        return [prices.get(k, 0.0) * limit.unit / abs(found.lower) for k, limit in enumerate(limits)]

    def _excess(self, index: int) -> float:
        """How near the limits a solved layout must stay. Among equal bounds, more slack is better."""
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
            leader = min(ready, key=lambda k: (self.lower[k], self._excess(k)), default=None)
            cutoff = below if leader is None else min(below, self.lower[leader])
            waiting = [k for k in self.open(cutoff) if wanted[k] and k not in self.solved]
            if not waiting or self.gave_up:
                return leader
            if self._priced_by[waiting[0]] == self._nearest[waiting[0]]:
                self.solve(waiting[:1], cutoff)
                continue
            # Where the score is only the layout's cost, dearer layouts can wait until these have failed.
            only_cost = leader is None and all(each.constant for each in self.programmes[waiting[0]])
            level = self.lower[waiting[0]] if only_cost else math.inf
            stale = [k for k in waiting if self._priced_by[k] != self._nearest[k] and self.lower[k] <= level]
            self._price(sorted(stale[: 2 * CHUNK]), cutoff)

    def solve(self, indexes: Sequence[int], cutoff: float = math.inf) -> None:
        """Column generation for these layouts. It stops in a layout whose bound reaches `cutoff`."""
        fresh = [k for k in indexes if k not in self.solved]
        cutoff = cutoff if self._target.shares is None else math.inf
        tasks = [
            (self._layouts[k], self.programmes[k], self.starts(k)[:2], float(cutoff), self.tie) for k in fresh
        ]
        for k, found in zip(fresh, run_steps(self._search.executor, solve_layout, tasks), strict=True):
            self.solved[k] = found
            self._raise(k, [each.lower for each in found])
            self._work += 2 * sum(each.rounds for each in found) * round_cost(self._layouts[k].chains[0])
            distance = np.abs(self._places - self._places[k]).sum(1)
            nearer = distance < self._distance
            self._nearest[nearer], self._distance[nearer] = k, distance[nearer]

    def _price(self, indexes: Sequence[int], cutoff: float) -> None:
        """Raise the bounds of these layouts by the duals of the nearest solved ones."""
        chunks = [indexes[at : at + CHUNK] for at in range(0, len(indexes), CHUNK)]
        enough = float(cutoff) if self._target.shares is None else math.inf
        tasks = [
            ([self._job(k) for k in chunk], self.starts(chunk[0])[0], enough, self.tie) for chunk in chunks
        ]
        for chunk, (found, work) in zip(
            chunks, run_steps(self._search.executor, price_layouts, tasks), strict=True
        ):
            self._work += work
            for k, bounds in zip(chunk, found, strict=True):
                self._raise(k, bounds)
                self._priced_by[k] = self._nearest[k]

    def _job(self, index: int) -> PricingJob:
        weightings = [each.weighting for each in self.solved[int(self._nearest[index])]]
        needed = float(self.lower[index]) if self._target.shares is None else -math.inf
        return PricingJob(self._layouts[index], self.programmes[index], weightings, needed)

    def _raise(self, index: int, bounds: list[float]) -> None:
        """`bounds` are those of the first few scenarios. The others have only their floors."""
        known = [each.floor for each in self.programmes[index]]
        for k, bound in enumerate(bounds):
            known[k] = max(bound, known[k])
        self.lower[index] = max(self.lower[index], self._target.joined(known))

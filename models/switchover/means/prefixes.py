"""Many priority orders at once, with the work on shared prefixes done once.

A level never notices the classes below it, so a class's metrics are fixed when it is placed. Each
prefix has one level table, on the span from the least unplaced rate to their sum. It is built only
when the prefix is extended, so prefixes that a caller discards cost almost nothing.

Floors. In the notation of `moments`, moving a class further down never lowers sig, T, M / T (the mean
time until the level above is next idle, by inclusion of busy periods), g or T / g. The last holds as
w = s + G is concave, which gives w_next(s) <= (1 + g c1) U w(s). So e, f and the last two terms of the
delay, M / (2 T) + (T / g) g (c1 + g c2 / 2) / (1 + g c1), never fall. Under resume the delay itself
therefore never falls. Under repeat K1 can, and the floors use its least value and K2 >= K1^2.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from queuewright.models.errors import InputError
from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.levels.table_kernels import LevelTables
from queuewright.models.switchover.levels.tables import Tabulator
from queuewright.models.switchover.means.moments import LevelMoments, Recursion
from queuewright.models.switchover.means.repeats import least_used_time
from queuewright.models.switchover.queue import SwitchoverQueue

# Keeps the tables of one batch within some tens of megabytes.
_ORDERS_AT_ONCE = 4096


class _Shared:
    """What all the prefixes of one model have in common."""

    def __init__(self, queue: SwitchoverQueue, fineness: float = 1.0) -> None:
        self.recursion = Recursion(queue)
        self.rates = rates = self.recursion.rates
        self.tabulator = Tabulator(queue, len(rates), rates.min(), rates.sum(), fineness)
        # A series' length depends on the depth alone, so results do not depend on the batching.
        widest = np.cumsum(np.sort(rates)[::-1])[:0:-1]
        self.sizes = [self.tabulator.size(rates.min(), 1.001 * high) for high in widest] + [1, 1]


_shared = lru_cache(maxsize=8)(_Shared)


def _indexes(values: ArrayLike, bound: int, key: str) -> Array:
    array = np.asarray(values)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= bound):
        raise InputError(f"must be whole numbers from 0 to {bound - 1}.", key)
    return array.astype(np.int64)


class _Parents(NamedTuple):
    """The level tables of a batch's parents, and for each prefix its parent's row in them and total rate."""

    tables: LevelTables
    rows: Array
    rates: Array


class Prefixes:
    """A batch of equally long beginnings of priority orders. Classes go by their index in the model.

    Every array has one entry for each prefix. `delay`, `wait`, `number`, `traffic`, `serving` and
    `switching` belong to the class placed last; `stable`, `idle` and the busy period belong to the
    whole prefix. What is unbounded or unstable is inf, but the first unstable level keeps its `traffic`.
    """

    def __init__(self, shared: _Shared, order: Array, levels: LevelMoments, parents: _Parents) -> None:
        self.order = order  # shaped (prefix, depth)
        self.levels = levels
        self._shared = shared
        self._parents = parents

    @classmethod
    def root(cls, queue: SwitchoverQueue) -> Prefixes:
        """The one empty prefix."""
        return cls._empty(_shared(queue))

    @classmethod
    def _empty(cls, shared: _Shared) -> Prefixes:
        parents = _Parents(LevelTables.zero(), np.zeros(1, np.int64), np.zeros(1))
        return cls(shared, np.empty((1, 0), np.int16), LevelMoments.empty(), parents)

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def unplaced(self) -> Array:
        """Whether each class is still to be placed, shaped (prefix, class)."""
        free = np.ones((len(self), len(self._shared.rates)), bool)
        free[np.arange(len(self))[:, None], self.order] = False
        return free

    def extend(self, parent_indexes: ArrayLike, class_indexes: ArrayLike) -> Prefixes:
        """For each pair, that prefix of this batch with that class placed next."""
        parents = _indexes(parent_indexes, len(self), "parent_indexes")
        classes = _indexes(class_indexes, len(self._shared.rates), "class_indexes")
        if parents.ndim != 1 or parents.shape != classes.shape:
            raise InputError("must be a flat list with one class for each parent.", "class_indexes")
        if not self.unplaced[parents, classes].all():
            raise InputError("holds a class that its prefix has already placed.", "class_indexes")
        tables, above = self._tables_of(parents), self.levels.take(parents)
        value, slope = tables.read(parents, self._shared.rates[classes, None])[..., 0]
        levels = self._shared.recursion.step(above, classes, value, slope)
        order = np.concatenate([self.order[parents], classes[:, None].astype(np.int16)], axis=1)
        return Prefixes(self._shared, order, levels, _Parents(tables, parents, above.rate))

    def children(self) -> Prefixes:
        """Every extension by one class: those of the first prefix, then those of the second, and so on."""
        return self.extend(*np.nonzero(self.unplaced))

    def take(self, indexes: ArrayLike | slice) -> Prefixes:
        """Part of the batch, chosen by indexes, a mask or a slice."""
        try:
            rows = np.atleast_1d(np.arange(len(self))[indexes])  # type: ignore[index]
        except IndexError:
            raise InputError(f"must choose among {len(self)} prefixes.", "indexes") from None
        parents = _Parents(self._parents.tables, self._parents.rows[rows], self._parents.rates[rows])
        return Prefixes(self._shared, self.order[rows], self.levels.take(rows), parents)

    @cached_property
    def _own_tables(self) -> tuple[LevelTables, Array]:
        """Blank tables for this batch, and which of them are still to be built."""
        depth = self.order.shape[1]
        if not depth:  # the table of the empty prefix is zero as it is
            return LevelTables.zero(len(self)), np.zeros(len(self), bool)
        return LevelTables.zero(len(self), self._shared.sizes[depth]), self.stable.copy()

    def _tables_of(self, wanted: Array) -> LevelTables:
        tables, missing = self._own_tables
        rows = np.unique(wanted[missing[wanted]])
        if len(rows):
            rates, free = self._shared.rates, self.unplaced[rows]
            ends = np.array([np.where(free, rates, np.inf).min(1), (free * rates).sum(1)]).T.copy()
            above, parents, rates_above = self._parents
            tables.series[rows], tables.spans[rows] = self._shared.tabulator.extend(
                above,
                parents[rows],
                self.order[rows, -1].astype(np.int64),
                rates_above[rows],
                self.levels.load[rows],
                ends,
                tables.series.shape[-1],
            )
            missing[rows] = False
        return tables

    @property
    def _last(self) -> Array:
        if not self.order.shape[1]:
            raise InputError("the empty prefix has no last class. Extend it first.")
        return self.order[:, -1]

    @property
    def stable(self) -> Array:
        return self.levels.stable

    @property
    def delay(self) -> Array:
        return self.levels.delay

    @property
    def wait(self) -> Array:
        return np.maximum(self.levels.wait, 0.0)

    @property
    def number(self) -> Array:
        return self._shared.rates[self._last] * self.delay

    @property
    def traffic(self) -> Array:
        return self.levels.traffic

    @property
    def serving(self) -> Array:
        return self.levels.serving

    @property
    def switching(self) -> Array:
        return self.levels.switching

    @property
    def idle(self) -> Array:
        return 1 / (1 + self.levels.busy)

    @property
    def busy_period(self) -> Array:
        return self.levels.busy / np.where(self.levels.rate > 0, self.levels.rate, 1.0)

    @property
    def busy_period_second_moment(self) -> Array:
        return self.levels.second / np.where(self.levels.rate > 0, self.levels.rate, 1.0)

    @cached_property
    def floors(self) -> Floors:
        """Lower bounds for the last class, whichever unplaced classes are put in just above it."""
        recursion, last, levels, above = self._shared.recursion, self._last, self.levels, self._parents.rates
        lam = recursion.rates[last]
        used, _, switch, _ = recursion.moments[:, last]
        stable, delay = levels.stable, levels.delay
        with np.errstate(all="ignore"):
            if recursion.repeat:
                for index in np.unique(last):
                    rows, service = last == index, recursion.services[index]
                    used[rows] = least_used_time(service, above[rows], recursion.rates.sum())
                e = 1 + levels.stretch
                load = lam * used * e
                h2 = e * (2 * e - 1) * used**2 + used * levels.spread
                stable = load < 1
                delay = np.where(stable, used * e + lam * h2 / (2 * (1 - load)) + levels.access, np.inf)
            serving, switching = np.where(stable, [lam * used, switch * above * lam * used], np.inf)
        return Floors(stable, delay, serving, switching)


@dataclass(frozen=True)
class Floors:
    """`stable` is False only where the class is unstable in that place and in every lower one."""

    stable: Array
    delay: Array
    serving: Array
    switching: Array


@dataclass(frozen=True)
class OrderMetrics:
    """Metrics of complete orders, with inf as in `Prefixes`.

    The per-class arrays are shaped (order, class), with classes as the model lists them.
    """

    stable: Array
    delay: Array
    wait: Array
    number: Array
    traffic: Array
    serving: Array
    switching: Array
    idle: Array
    busy_period: Array
    busy_period_second_moment: Array


def orders(queue: SwitchoverQueue, orders: ArrayLike) -> OrderMetrics:
    """Evaluate each row of class indexes, highest priority first. Common prefixes are shared."""
    count = len(queue.classes)
    listed = _indexes(orders, count, "orders")
    if listed.ndim != 2 or listed.shape[1] != count or np.any(np.sort(listed) != np.arange(count)):
        raise InputError(f"must have rows that each list 0 to {count - 1} once.", "orders")
    names = ("delay", "wait", "number", "traffic", "serving", "switching")
    by_class: dict[str, Array] = {name: np.empty(listed.shape) for name in names} | {
        "stable": np.empty(listed.shape, bool)
    }
    overall: dict[str, Array] = {
        name: np.empty(len(listed)) for name in ("idle", "busy_period", "busy_period_second_moment")
    }
    for start in range(0, len(listed), _ORDERS_AT_ONCE):
        rows = np.arange(start, min(start + _ORDERS_AT_ONCE, len(listed)))
        batch, position = Prefixes.root(queue), np.zeros(len(rows), np.int64)
        for classes in listed[rows].T:
            pairs, position = np.unique(position * count + classes, return_inverse=True)
            batch = batch.extend(*np.divmod(pairs, count))
            for name, values in by_class.items():
                values[rows, classes] = getattr(batch, name)[position]
        for name, values in overall.items():
            values[rows] = getattr(batch, name)[position]
    return OrderMetrics(**by_class, **overall)


def listed_levels(queue: SwitchoverQueue, fineness: float = 1.0) -> LevelMoments:
    """The levels of the order as listed, from the top down."""
    batch, levels = Prefixes._empty(_Shared(queue, fineness)), []
    for index in range(len(queue.classes)):
        batch = batch.extend([0], [index])
        levels.append(batch.levels)
    return LevelMoments.joined(levels)

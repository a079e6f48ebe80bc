"""Transforms of the busy period, the cycles, the delay, the server's state and the queue lengths.

The notation is that of `cycles` and `moments`; G, w, nu, h and v belong to the level above class k
and to class k. The delay of class k has the transform

    h (g (1 - nu) + w nu) / (T_k (s - lam (1 - h))).

For queue lengths put x_(r+1) = s and x_k = x_(k+1) + lam_k (1 - z_k). With w_0 = w(x_(k+1) + lam_k)
and the other functions taken at x_k,

    E = (1 - nu) w_0 + nu w,    Q = w_k(x_(k+1)) - E,    F_k = (E + z_k (1 - h) Q / (z_k - h)) / w.

From an empty start, the generating function has the transform F_1 ... F_r / w_r(s) in time. The
stationary one is F_1 ... F_r / T_r at s = 0. With every z = 1, the server's states have the transforms

    idle             1 / w_r
    serving k        Q / (v w_k)
    switching to k   (1 - nu) (w_0 - w + (sig - G) Q / v) / (w w_k)
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from queuewright.models.errors import InputError, SolveError
from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.levels.classical import Classical
from queuewright.models.switchover.levels.cycles import Cycles, LevelValues, cycles, rate_above
from queuewright.models.switchover.levels.discs import MAX_NODES, disc_seconds, disc_values, nodes_needed
from queuewright.models.switchover.levels.tables import real_values
from queuewright.models.switchover.means.moments import LevelMoments
from queuewright.models.switchover.means.prefixes import listed_levels
from queuewright.models.switchover.queue import SwitchoverQueue

# The forecast work that one call may take before it is refused: as long as anyone waits at a prompt.
MOST_SECONDS = 60.0


class Transforms:
    """One model's transforms by one algorithm. Arguments are arrays that have been checked.

    The calls on one instance share an allowance of forecast work, and raise `TooCostly` past it.
    """

    def __init__(self, queue: SwitchoverQueue, algorithm: str = "exact", seconds: float = MOST_SECONDS):
        self.queue, self._algorithm, self._allowance, self._spent = queue, algorithm, seconds, 0.0

    @cached_property
    def levels(self) -> LevelMoments:
        return listed_levels(self.queue)

    def require_stable(self, rank: int, what: str, key: str) -> None:
        if not self.levels.stable[rank]:
            raise InputError(
                f"{self.queue.names[rank]} is unstable, so there is no {what}. Lower the load, or ask "
                "about a stable class.",
                key,
            )

    def _level(self, count: int, s: Array) -> Array:
        """G of the level of the first `count` classes."""
        if self._algorithm == "exact":
            return self._level_values(count, s).own[-1]
        values = np.zeros_like(s)
        s = self._off_zero(count, s)
        values[s != 0] = Classical(self.queue, count, self._algorithm, "algorithm").values(count, s[s != 0])
        return values

    def _off_zero(self, count: int, s: Array) -> Array:
        """An unstable level has G(0) > 0, which is found as a limit."""
        if count == 0 or np.all(s != 0) or self.levels.stable[count - 1]:
            return s
        return np.where(s == 0, 1e-20 * min(each.arrival_rate for each in self.queue.classes), s)

    def _level_values(self, count: int, s: Array) -> LevelValues:
        """The first `count` levels by the level tables. `shifted` is left at 0 where s = 0."""
        points, back = np.unique(self._off_zero(count, s).ravel(), return_inverse=True)
        own, shifted = np.zeros((count + 1, len(points)), s.dtype), np.zeros((count, len(points)), s.dtype)
        if count:
            real = (points.imag == 0) & (points != 0)
            near = (points.imag != 0) & (nodes_needed(points.real, rate_above(self.queue, count)) > MAX_NODES)
            far = (points.imag != 0) & ~near
            self._spent += disc_seconds(self.queue, count, points[far])
            if self._spent > self._allowance:
                raise TooCostly(
                    f"the level tables would pass their limit of about {self._allowance:g} s of work. Ask "
                    "for fewer values, shorter times or a larger Re s."
                )
            if real.any():
                own[:, real], shifted[:, real] = real_values(self.queue, count, points[real].real)
            if far.any():
                own[:, far], shifted[:, far] = disc_values(self.queue, count, points[far])
            if near.any():
                own[:, near], shifted[:, near] = self._tree_values(count, points[near])
        return LevelValues(
            own[:, back].reshape(count + 1, *s.shape), shifted[:, back].reshape(count, *s.shape)
        )

    def _tree_values(self, count: int, s: Array) -> LevelValues:
        """Beside the imaginary axis no disc is small enough, and the binary tree takes over."""
        try:
            tree = Classical(self.queue, count, "binary-tree", "s")
            rates = [each.arrival_rate for each in self.queue.classes[:count]]
            return LevelValues(
                np.array([tree.values(rank, s) for rank in range(count + 1)]),
                np.array([tree.values(rank, s + rate) for rank, rate in enumerate(rates)]),
            )
        except TooCostly:
            raise TooCostly(
                f"Re s is too small for the level tables' limit of {MAX_NODES:,} nodes, and the binary "
                "tree cannot finish either. Ask for shorter times or a larger Re s."
            ) from None

    def busy_period(self, rank: int, s: Array) -> Array:
        return _valid(1 - self._level(rank + 1, s) / rate_above(self.queue, rank + 1))

    def _cycles(self, rank: int, s: Array) -> Cycles:
        return cycles(self.queue, rank, s, self._level(rank, s))

    def switching_cycle(self, rank: int, s: Array) -> Array:
        return _valid(self._cycles(rank, s).nu)

    def service_cycle(self, rank: int, s: Array) -> Array:
        return _valid(self._cycles(rank, s).h)

    def delay(self, rank: int, s: Array) -> Array:
        self.require_stable(rank, "stationary delay", "name")
        above = self._level(rank, s)
        cycle = cycles(self.queue, rank, s, above)
        opening = self.levels.excess[rank] * cycle.not_nu + (s + above) * cycle.nu
        spare = (1 + self.levels.busy[rank]) * (s - self.queue.classes[rank].arrival_rate * cycle.not_h)
        return _valid(np.where(s == 0, 1.0, cycle.h * opening / np.where(s == 0, 1.0, spare)))

    def states(self, s: Array) -> Array:
        """Rows: idle, serving each class, switching to each class."""
        own, shifted = self._level_values(len(self.queue.classes), s)
        serving, switching = [], []
        for rank, each in enumerate(self.queue.classes):
            above, beyond, closed = own[rank], each.arrival_rate + shifted[rank], s + own[rank + 1]
            cycle = cycles(self.queue, rank, s, above)
            q = (own[rank + 1] - cycle.not_nu * beyond - cycle.nu * above) / cycle.v
            openings = beyond - above + (rate_above(self.queue, rank) - above) * q
            serving.append(q / closed)
            switching.append(cycle.not_nu * openings / ((s + above) * closed))
        return _valid(np.array([1 / (s + own[-1]), *serving, *switching]), math.inf)

    def generating(self, z: Sequence[Array], s: Array | None) -> Array:
        """Stationary if `s` is None. The arrays broadcast against each other."""
        # Classes below the last one that is counted do not matter.
        count = max((rank + 1 for rank, each in enumerate(z) if np.any(each != 1)), default=0)
        if s is None and count:
            self.require_stable(count - 1, "stationary queue length", "z")
        x = np.zeros(()) if s is None else s
        shape = np.broadcast_shapes(x.shape, *(each.shape for each in z))
        kind = np.result_type(x, *z)
        x = x.astype(kind)
        product = np.ones(shape, kind) / (1.0 if s is None else s)
        for rank in reversed(range(count)):
            if np.any(z[rank] != 1):
                product = product * self._factor(rank, z[rank].astype(kind), x)
                x = x + self.queue.classes[rank].arrival_rate * (1 - z[rank])
        return _valid(product, math.inf, -math.inf)

    def _factor(self, rank: int, z: Array, x: Array) -> Array:
        """F_k (w(x_k) / x_k) / (w_k(x) / x) at x = x_(k+1). The extra terms telescope, and z = 1 gives 1."""
        rate = self.queue.classes[rank].arrival_rate
        own, shifted = self._level_values(rank + 1, x)
        beyond = np.where(x == 0, self.levels.excess[rank], rate + shifted[-1])
        ratio = np.where(x == 0, 1 + self.levels.busy[rank], 1 + own[-1] / np.where(x == 0, 1, x))
        z, x, closed, beyond = np.broadcast_arrays(z, x, own[-1], beyond)
        values, near = self._numerator(rank, z, x, closed, beyond)
        if near.any():
            # 0 / 0 at z = h: an analytic function is its mean on a small circle.
            reach = (x[near].real / rate + 1 - z[near].real)[:, None]
            ring = z[near][:, None] + 0.05 * reach * np.exp(2j * math.pi * (np.arange(12) + 0.5) / 12)
            fixed = (each[near][:, None] for each in (x, closed, beyond))
            mean = self._numerator(rank, ring, *fixed)[0].mean(1)
            values[near] = mean if values.dtype.kind == "c" else mean.real
        return np.where(z == 1, 1.0, values / ratio)

    def _numerator(self, rank: int, z: Array, x: Array, closed: Array, beyond: Array) -> tuple[Array, Array]:
        """F_k w(x_k) / x_k, and where z is too near h for it. `closed` is G_k(x); `beyond` is w_0 - x."""
        rate = self.queue.classes[rank].arrival_rate
        drop = rate * (1 - z)
        above = self._level(rank, np.asarray(x + drop))
        cycle = cycles(self.queue, rank, np.asarray(x + drop), above)
        opened = cycle.not_nu * beyond + cycle.nu * (drop + above)
        gap = cycle.not_h - (1 - z)
        with np.errstate(all="ignore"):
            values = (x + opened + z * cycle.not_h * (closed - opened) / gap) / (x + drop)
        return np.asarray(values), (z != 1) & (np.abs(gap) < 1e-4 * np.abs(cycle.not_h))


def _valid(values: Array, most: float = 1.0, least: float = 0.0) -> Array:
    """Finite values, with real ones kept from straying out of range by rounding."""
    if not np.all(np.isfinite(values)):
        raise SolveError("a transform overflowed. Bring s, the rates and the times closer together.")
    return values if values.dtype.kind == "c" else np.clip(values, least, most)

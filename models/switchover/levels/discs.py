"""Level tables for complex arguments.

For G_r at s = a + ib, level k is needed only on the disc with centre s + R and radius R, where R is
the total rate of the classes below it. With p = sqrt(a (a + 2R)), the map

    t = (x - ib - p) / (x - ib + p)

takes the right half-plane to the unit disc and this disc to |t| <= q = (p - a) / (p + a). So a power
series in t, from an FFT of N values on the rim, errs by about q^N, and N grows as sqrt(R / a). The
series hold G(x) / x and the like, which keeps small values accurate. s itself is the first node.
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.levels.cycles import LevelValues, cycles, next_level
from queuewright.models.switchover.levels.table_kernels import power_series
from queuewright.models.switchover.queue import SwitchoverQueue

# Reading a series at the next disc's nodes costs N^2, which at this N is some 0.1 s for each level.
MAX_NODES = 4096
# Keeps each array of a batch of discs under 2 MB.
_NODES_AT_ONCE = 100_000


def nodes_needed(real: Array, radius: float) -> Array:
    """N for arguments with these real parts; inf on the imaginary axis."""
    with np.errstate(divide="ignore"):
        return np.ceil(2 + 16 / np.arctanh(1 / np.sqrt(1.125 + 2 * radius / real)))


class Discs:
    """One disc for each of `s`. Points are given as offsets x - ib, shaped (disc, point)."""

    def __init__(self, s: Array, radius: float) -> None:
        real, self.shift = s.real[:, None], 1j * s.imag[:, None]
        # A disc that is tiny beside a would lose digits in t, so all are widened by a / 16.
        self.pole = np.sqrt(real * (1.125 * real + 2 * radius))
        self.rim = (real - self.pole) / (real + self.pole)
        size = int(nodes_needed(real, radius).max())
        t = self.rim * np.exp(2j * math.pi * np.arange(size) / size)
        self.nodes = self.pole * (1 + t) / (1 - t)
        self.nodes[:, :1] = real

    def fit(self, values: Array) -> Array:
        """The series of a function with these values at the nodes."""
        series = np.fft.fft(values / (self.nodes + self.shift)) / values.shape[1]
        if not np.all(np.abs(series[:, -1]) <= 1e-10 * np.abs(series).max(1)):
            raise SolveError("a level table did not converge at a complex argument. Use another algorithm.")
        return series

    def read(self, series: Array, offsets: Array) -> tuple[Array, Array]:
        """Values and slopes."""
        scale = 1 / ((offsets + self.pole) * self.rim)
        ratio, slope = power_series(series, (offsets - self.pole) * scale)
        x = offsets + self.shift
        return x * ratio, ratio + x * slope * (2 * self.pole * self.rim * scale * scale)


def disc_seconds(queue: SwitchoverQueue, count: int, s: Array) -> float:
    """A rough forecast of the time that `disc_values` takes. It does not depend on the machine."""
    total, radius, above = 0.0, 0.0, np.ones(len(s))
    for each in reversed(queue.classes[:count]):
        radius += each.arrival_rate
        below, above = above, nodes_needed(s.real, radius)
        laws = each.service.transform_cost + each.switch.transform_cost
        total += float(np.sum(above * (1e-8 * below + 1e-7 * laws) + 6e-7 * below))
    return total


def disc_values(queue: SwitchoverQueue, count: int, s: Array) -> LevelValues:
    """The first `count` levels at complex `s`, none of which needs more than `MAX_NODES`."""
    rates = [each.arrival_rate for each in queue.classes[:count]]
    own, shifted = np.zeros((count + 1, len(s)), complex), np.zeros((count, len(s)), complex)
    sizes = nodes_needed(s.real, sum(rates))
    grades = np.floor(2 * np.log2(sizes))
    for grade in np.unique(grades):
        alike = np.flatnonzero(grades == grade)
        for rows in np.array_split(alike, 1 + int(sizes[alike].sum()) // _NODES_AT_ONCE):
            own[1:, rows], shifted[:, rows] = _level_values(queue, rates, s[rows])
    return LevelValues(own, shifted)


def _level_values(queue: SwitchoverQueue, rates: list[float], s: Array) -> tuple[list[Array], list[Array]]:
    discs = Discs(s, sum(rates))
    values = np.zeros_like(discs.nodes)
    own, shifted = [], []
    for rank, rate in enumerate(rates):
        cycle = cycles(queue, rank, discs.nodes + discs.shift, values)
        level, not_nu, not_h = map(discs.fit, (values, cycle.not_nu, cycle.not_h))
        below = Discs(s, sum(rates[rank + 1 :]))
        nodes = below.nodes if rank + 1 < len(rates) else below.nodes[:, :1]
        share = _root(discs, not_h, nodes, rate)
        root = nodes + rate * share
        beyond = discs.read(level, nodes + rate)[0]
        values = next_level(rate, discs.read(not_nu, root)[0], share, discs.read(level, root)[0], beyond)
        own.append(values[:, 0])
        shifted.append(beyond[:, 0])
        discs = below
    return own, shifted


def _root(discs: Discs, not_h: Array, nodes: Array, rate: float) -> Array:
    """1 - h at the root u. A Newton step that leaves |h| <= 1 gives way to a plain substitution."""
    share = np.ones_like(nodes)
    for _ in range(200):
        root = nodes + rate * share
        value, slope = discs.read(not_h, root)
        newton = (value - rate * slope * share) / (1 - rate * slope)
        inside = np.abs(1 - newton) <= 1 + 1e-12
        if np.all(inside & (rate * np.abs(newton - share) <= 1e-8 * root.real)):
            return newton
        share = np.where(inside, newton, value)
    raise SolveError("a root search did not settle at a complex argument. Use another algorithm.")

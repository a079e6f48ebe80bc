"""Stability, means and second moments under Poisson arrivals, one level at a time.

The model is that of Mishkoy and co-authors (2008, 2014); the manual lists where their formulas differ.

Level k is classes 1..k. It has total rate sig_k and a busy period with transform pi_k. Write
G_k(s) = sig_k (1 - pi_k(s)), T_k = 1 + G_k'(0) and M_k = -G_k''(0); the level is idle 1 / T_k of the
time. Below a level with values sig, T and M, put a class with rate lam, service moments b1, b2 and
switch moments c1, c2. It needs only g = lam + G(lam) and D = G'(lam) besides:

    n1 = c1 T,  n2 = c2 T^2 + c1 M                    moments of a switch, interruptions included
    e = T (1 + sig c1),  f = M + 2 (T - 1) n1 + sig n2
    h1 = K1 e,  h2 = 2 e (e - 1) R + e K2 + K1 f      moments of a service cycle

K1 and K2 are the moments of the server time that a job uses. Under resume they are b1 and b2, and
R = b2 / 2. Under repeat they count lost attempts (see `repeats`), and R = K1^2. The class is stable
if lam h1 < 1. It is then an M/G/1 queue with vacations, and with U = 1 / (1 - lam h1):

    T_k = T (1 + g c1) U
    M_k = U^2 (M + lam h2 T_k + 2 (T - 1 + lam h1) n1 + g n2) - 2 D n1 U
    delay = h1 + lam h2 U / 2 + M / (2 T) + T (c1 + g c2 / 2) / (1 + g c1)
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.switchover.means.repeats import used_time
from queuewright.models.switchover.queue import SwitchoverQueue

# A level with less spare capacity than this cannot be told from a critical one.
LEAST_SLACK = 1e-13


class LevelMoments(NamedTuple):
    """A batch of levels, with the metrics of the last class of each. What is unbounded is inf."""

    stable: Array
    rate: Array  # sig
    busy: Array  # T - 1
    second: Array  # M
    slack: Array  # the product of 1 / U over the level
    inflation: Array  # the product of 1 + g c1 from the second class on
    traffic: Array
    load: Array  # lam h1
    excess: Array  # g
    stretch: Array  # e - 1
    spread: Array  # f
    access: Array  # the last two terms of the delay
    delay: Array
    wait: Array  # negative where repeats cut the long services short
    serving: Array
    switching: Array

    @classmethod
    def empty(cls) -> LevelMoments:
        """The level with no class."""
        zeros = cls(*np.zeros((len(cls._fields), 1)))
        return zeros._replace(stable=np.ones(1, bool), slack=np.ones(1), inflation=np.ones(1))

    @classmethod
    def joined(cls, batches: list[LevelMoments]) -> LevelMoments:
        return cls(*map(np.concatenate, zip(*batches, strict=True)))

    def take(self, indexes: Array) -> LevelMoments:
        return LevelMoments(*(column[indexes] for column in self))


class Recursion:
    """The step from a level to the next, for the classes of one model in any order."""

    def __init__(self, queue: SwitchoverQueue) -> None:
        self.repeat = queue.interrupted == "repeat"
        self.services = [each.service for each in queue.classes]
        self.rates = np.array([each.arrival_rate for each in queue.classes])
        laws = [(each.service, each.switch) for each in queue.classes]
        self.moments = np.array(
            [[b.first_moment, b.second_moment, c.first_moment, c.second_moment] for b, c in laws]
        ).T

    def step(self, above: LevelMoments, classes: Array, value: Array, slope: Array) -> LevelMoments:
        """Put `classes` below the levels `above`, whose G has that value and slope at their rates."""
        lam = self.rates[classes]
        b1, b2, c1, c2 = self.moments[:, classes]
        sig, t, m, g = above.rate, 1 + above.busy, above.second, lam + value
        top = sig == 0
        with np.errstate(all="ignore"):
            k1, k2, r = b1, b2, b2 / 2
            if self.repeat and not top.all():
                k1, k2 = self._used_times(classes, sig)
                r = k1 * k1
            n1, n2 = c1 * t, c2 * t * t + c1 * m
            stretch = above.busy + sig * n1
            spread = m + 2 * above.busy * n1 + sig * n2
            h1 = k1 * (1 + stretch)
            h2 = (1 + stretch) * (2 * stretch * r + k2) + k1 * spread
            load = lam * h1
            slack = above.slack * (1 - load)
            stable = above.stable & (slack > LEAST_SLACK)
            u, phi = 1 / (1 - load), 1 + g * c1
            busy = (above.busy + g * n1 + load) * u
            second = u * u * (m + lam * h2 * (1 + busy) + 2 * (above.busy + load) * n1 + g * n2)
            second -= 2 * slope * n1 * u
            access = m / (2 * t) + t * (c1 + g * c2 / 2) / phi
            queueing = lam * h2 * u / 2 + access
            share = np.where(top, lam * (b1 + c1) / phi, lam * k1 * (1 + sig * c1) * above.inflation)
            endless = np.isinf(m) | np.isinf(c2)
            finite = stable & ~endless & np.isfinite(k2)
            return LevelMoments(
                stable=stable,
                rate=sig + lam,
                busy=np.where(stable, busy, np.inf),
                second=np.where(finite, second, np.inf),
                slack=slack,
                inflation=np.where(top, 1.0, above.inflation * phi),
                traffic=np.where(above.stable, above.traffic + share, np.inf),
                load=load,
                excess=g,
                stretch=np.where(above.stable, stretch, np.inf),
                spread=np.where(endless, np.inf, spread),
                access=np.where(endless, np.inf, access),
                delay=np.where(finite, h1 + queueing, np.inf),
                wait=np.where(finite, (k1 - b1) + k1 * stretch + queueing, np.inf),
                serving=np.where(stable, lam * k1, np.inf),
                switching=np.where(stable, c1 * (sig * lam * k1 + g / (1 + busy)), np.inf),
            )

    def _used_times(self, classes: Array, rates: Array) -> Array:
        if len(classes) == 1:
            return np.array(used_time(self.services[classes[0]], rates))
        moments = np.empty((2, len(classes)))
        for index in np.unique(classes):
            rows = np.flatnonzero(classes == index)
            distinct, back = np.unique(rates[rows], return_inverse=True)
            moments[:, rows] = np.array(used_time(self.services[index], distinct))[:, back]
        return moments

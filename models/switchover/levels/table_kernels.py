"""Compiled loops of the level tables. `tables` and `discs` give the mathematics."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel

# Stands for log 0 in a series: its exponential underflows to exactly 0.
_LOG_OF_ZERO = -1e4


class LevelTables(NamedTuple):
    """A batch of functions: series shaped (row, 2, term), and the ends of each span in log s."""

    series: Array
    spans: Array

    @classmethod
    def zero(cls, rows: int = 1, size: int = 1) -> LevelTables:
        series = np.zeros((rows, 2, size))
        series[:, 0, 0] = _LOG_OF_ZERO
        return cls(series, np.zeros((rows, 2)))

    def read(self, rows: Array, s: Array) -> Array:
        """Value and slope of table `rows[j]` at the points `s[j]`, shaped (2, row, point)."""
        return read_tables(self.series, self.spans, rows, np.ascontiguousarray(s)).swapaxes(0, 1)


class LawTables(NamedTuple):
    """One less the transform of class k's service (row 2k) and switch (2k + 1), all on one span."""

    series: Array
    span: Array
    repeat: bool


class Placements(NamedTuple):
    """Classes to put below levels, with one entry for each new level.

    Attributes
    ----------
    rows : the table of the level above.
    classes, rates : the class and its arrival rate.
    rates_above : the total rate of the level above.
    loads : the class's rate times its mean service cycle; 1 if that is not known.
    """

    rows: Array
    classes: Array
    rates: Array
    rates_above: Array
    loads: Array


@kernel
def _read(series: Array, span: Array, s: Array, out: Array, scratch: Array) -> None:
    """A table's values and slopes at `s`, as the rows of `out`. Clenshaw's rule runs over all s at once."""
    scale = 4 / (span[1] - span[0]) if span[1] > span[0] else 0.0
    for i in range(len(s)):
        scratch[0, i] = min(max((math.log(s[i]) - span[0]) * scale - 2, -2.0), 2.0)
        scratch[1, i] = scratch[2, i] = scratch[3, i] = scratch[4, i] = 0.0
    x, a1, a2, b1, b2 = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for k in range(series.shape[1] - 1, 0, -1):
        a, b = series[0, k], series[1, k]
        for i in range(len(s)):
            a1[i], a2[i] = a + x[i] * a1[i] - a2[i], a1[i]
            b1[i], b2[i] = b + x[i] * b1[i] - b2[i], b1[i]
    for i in range(len(s)):
        out[0, i] = math.exp(series[0, 0] + x[i] / 2 * a1[i] - a2[i])
        out[1, i] = (series[1, 0] + x[i] / 2 * b1[i] - b2[i]) * out[0, i] / s[i]


@kernel
def read_tables(series: Array, spans: Array, rows: Array, s: Array) -> Array:
    """Value and slope of table `rows[j]` at the points `s[j]`, shaped (row, 2, point)."""
    out = np.empty((len(rows), 2, s.shape[1]))
    scratch = np.empty((5, s.shape[1]))
    for j in range(len(rows)):
        _read(series[rows[j]], spans[rows[j]], s[j], out[j], scratch)
    return out


@kernel
def next_tables(above: LevelTables, laws: LawTables, placed: Placements, points: Array, fit: Array) -> Array:
    """The series of the levels that `placed` describes, from their values at `points`.

    `fit` turns values into coefficients. A root search that does not settle leaves NaN.
    """
    series, spans = above
    law_series, law_span, repeat = laws
    rows, classes, rates, rates_above, loads = placed
    size = points.shape[1]
    result = np.zeros((len(rows), 2, size))
    scratch = np.empty((5, size))
    u, at = np.empty(size), np.empty(size)  # the roots, and the points at which a table is read next
    # Values and slopes of G(s + lam), G(u), 1 - nu, 1 - beta, 1 - h and v, in the notation of `cycles`.
    shifted, g, c = np.empty((2, size)), np.empty((2, size)), np.empty((2, size))
    b, h, v = np.empty((2, size)), np.empty((2, size)), np.empty((2, size))
    for j in range(len(rows)):
        table, span, s = series[rows[j]], spans[rows[j]], points[j]
        lam, sig = rates[j], rates_above[j]
        for i in range(size):
            at[i] = s[i] + lam
            u[i] = min(at[i], s[i] / (1 - loads[j])) if loads[j] < 1 else at[i]
        _read(table, span, at, shifted, scratch)
        moved, settled = 1.0, False
        for _ in range(200):
            _read(table, span, u, g, scratch)
            for i in range(size):
                at[i] = u[i] + g[0, i]
            _read(law_series[2 * classes[j] + 1], law_span, at, c, scratch)
            for i in range(size):
                c[1, i] *= 1 + g[1, i]
                v[0, i] = at[i] + (sig - g[0, i]) * c[0, i]
                v[1, i] = 1 + g[1, i] * (1 - c[0, i]) + (sig - g[0, i]) * c[1, i]
                at[i] = u[i] + sig if repeat else v[0, i]
            _read(law_series[2 * classes[j]], law_span, at, b, scratch)
            for i in range(size):
                if repeat:
                    done, again = at[i] * max(1 - b[0, i], 0.0), b[0, i] * v[0, i]
                    done_slope = 1 - b[0, i] - at[i] * b[1, i]
                    again_slope = b[1, i] * v[0, i] + b[0, i] * v[1, i]
                    h[0, i] = again / (done + again)
                    h[1, i] = (again_slope * done - again * done_slope) / (done + again) ** 2
                else:
                    h[0, i], h[1, i] = b[0, i], b[1, i] * v[1, i]
            # Newton's error is the square of its last step.
            settled = moved < 2e-8
            if settled:
                break
            moved = 0.0
            for i in range(size):
                step = (u[i] - s[i] - lam * h[0, i]) / (1 - lam * h[1, i])
                moved = max(moved, abs(step) / u[i])
                u[i] = min(max(u[i] - step, s[i]), s[i] + lam)
        for i in range(size):
            outer, inner = lam + shifted[0, i], g[0, i] + lam * h[0, i]
            value = c[0, i] * outer + (1 - c[0, i]) * inner
            through_root = c[1, i] * (outer - inner) + (1 - c[0, i]) * (g[1, i] + lam * h[1, i])
            slope = c[0, i] * shifted[1, i] + through_root / (1 - lam * h[1, i])
            logarithm, elasticity = math.log(value) if settled else math.nan, s[i] * slope / value
            for k in range(size):
                result[j, 0, k] += logarithm * fit[i, k]
                result[j, 1, k] += elasticity * fit[i, k]
    return result


@kernel
def power_series(series: Array, t: Array) -> Array:
    """Value and derivative of each row's power series at that row of `t`, shaped (2, row, point)."""
    size = t.shape[1]
    out = np.empty((2, len(t), size), np.complex128)
    # Real and imaginary parts are kept apart so that the inner loop of Horner's rule vectorises.
    scratch = np.empty((6, size))
    x, y, p, q, dp, dq = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5]
    for j in range(len(t)):
        for i in range(size):
            x[i], y[i] = t[j, i].real, t[j, i].imag
            p[i] = q[i] = dp[i] = dq[i] = 0.0
        for k in range(series.shape[1] - 1, -1, -1):
            a, b = series[j, k].real, series[j, k].imag
            for i in range(size):
                dp[i], dq[i] = p[i] + dp[i] * x[i] - dq[i] * y[i], q[i] + dp[i] * y[i] + dq[i] * x[i]
                p[i], q[i] = a + p[i] * x[i] - q[i] * y[i], b + p[i] * y[i] + q[i] * x[i]
        for i in range(size):
            out[0, j, i], out[1, j, i] = complex(p[i], q[i]), complex(dp[i], dq[i])
    return out

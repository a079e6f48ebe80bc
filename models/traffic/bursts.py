"""Arrival phases fitted to a log, and its burstiness.

The log is cut into bins. Their counts by class follow a hidden Markov model: the phase moves by a matrix P
from bin to bin, and in phase i class k brings a Poisson count with the mean m_ik. Expectation-maximisation
(Baum and Welch) fits P and m, and the Bayesian information criterion picks the number of phases. The rate
from phase i to j is then the expected number of such moves over the expected time in i.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.traffic.recordings import Recording

# Bins of a few jobs see short bursts. Past this many bins they widen, so that a fit takes about a second.
JOBS_IN_BIN, MOST_BINS = 5, 30_000
PHASE_COUNTS = (2, 3, 4, 6, 8)
# The fit stops once a round gains less log-likelihood than this for each bin.
LEAST_GAIN, MOST_ROUNDS = 2e-5, 80
# Windows that an index of dispersion is taken over: enough for 30%, and no more than memory holds easily.
FEWEST_WINDOWS, MOST_WINDOWS = 20, 2_000_000


class HiddenPhases(NamedTuple):
    """A fit to counts: by phase the mean counts and the bins spent there, and the moves between phases."""

    likelihood: float
    means: Array
    bins: Array
    moves: Array


@kernel
def _smooth(emissions: Array, step: Array, weights: Array, moves: Array) -> float:
    """The scaled forward-backward pass from a uniform start.

    Fills in each bin's chance of each phase and the expected moves, and returns the log-likelihood.
    """
    bins, phases = emissions.shape
    scales, likelihood = np.empty(bins), 0.0
    for t in range(bins):
        total = 0.0
        for j in range(phases):
            chance = 1 / phases
            if t > 0:
                chance = 0.0
                for i in range(phases):
                    chance += weights[t - 1, i] * step[i, j]
            weights[t, j] = chance * emissions[t, j]
            total += weights[t, j]
        for j in range(phases):
            weights[t, j] /= total
        scales[t] = total
        likelihood += math.log(total)
    later, ahead = np.ones(phases), np.empty(phases)
    for t in range(bins - 2, -1, -1):
        for j in range(phases):
            ahead[j] = later[j] * emissions[t + 1, j] / scales[t + 1]
        for i in range(phases):
            total = 0.0
            for j in range(phases):
                moves[i, j] += weights[t, i] * step[i, j] * ahead[j]
                total += step[i, j] * ahead[j]
            later[i] = total
            weights[t, i] *= total
    return likelihood


def fit_counts(counts: Array, phases: int) -> HiddenPhases:
    """`counts` are by bin and class. The likelihood leaves out the factorials, which no parameter moves."""
    busy = np.convolve(counts.sum(1), np.ones(3), "same")
    groups = np.array_split(np.argsort(busy, kind="stable"), phases)
    means = np.array([counts[group].mean(0) for group in groups])
    step, weights, before = 0.9 * np.eye(phases) + 0.1 / phases, np.empty((len(counts), phases)), -math.inf
    for _ in range(MOST_ROUNDS):
        logs = counts @ np.log(np.maximum(means, 1e-12)).T - means.sum(1)
        top, moves = logs.max(1, keepdims=True), np.zeros((phases, phases))
        likelihood = _smooth(np.exp(logs - top), step, weights, moves) + float(top.sum())
        bins = weights.sum(0) + 1e-12
        means = weights.T @ counts / bins[:, None]
        step = (moves + 1e-12) / (moves + 1e-12).sum(1, keepdims=True)
        if likelihood - before < LEAST_GAIN * len(counts):
            break
        before = likelihood
    return HiddenPhases(likelihood, means, bins, moves)


def fit_phases(recording: Recording) -> tuple[Array, Array]:
    """The rates of phase changes, with 0 on the diagonal, and the arrival rates by class and phase.

    Phases run from the quietest to the busiest. One phase means Poisson arrivals.
    """
    bins, classes = min(MOST_BINS, len(recording) // JOBS_IN_BIN), len(recording.names)
    poisson = np.zeros((1, 1)), np.array([[keys["arrival_rate"]] for keys in recording.stated.values()])
    if bins < 2 * PHASE_COUNTS[-1] or not recording.open_time:
        return poisson
    width = recording.open_time / bins
    cell = np.clip((recording.open_clock / width).astype(np.int64), 0, bins - 1) * classes + recording.label
    counts = np.bincount(cell, minlength=bins * classes).reshape(bins, classes).astype(float)

    def merit(fit: HiddenPhases) -> float:
        return fit.likelihood - len(fit.bins) * (len(fit.bins) - 1 + classes) * math.log(bins) / 2

    best = fit_counts(counts, 1)
    for phases in PHASE_COUNTS:
        fit = fit_counts(counts, phases)
        if merit(fit) <= merit(best):
            break
        best = fit
    order = [k for k in np.argsort(best.means.sum(1)) if best.bins[k] > 0.5]
    if len(order) == 1:
        return poisson
    # Moves that were all but never seen are dropped, and a faint chain of neighbours keeps every phase in
    # reach.
    moves = np.where(best.moves > 0.01, best.moves, 0.0)[np.ix_(order, order)]
    moves = np.maximum(moves, 0.5 * (np.eye(len(order), k=1) + np.eye(len(order), k=-1)))
    np.fill_diagonal(moves, 0.0)
    means = np.where(best.means * best.bins[:, None] > 0.01, best.means, 0.0)
    return moves / (best.bins[order, None] * width), means[order].T / width


def dispersion(clock: Array, windows: Array) -> Array:
    """The variance of the counts in windows of each length, over their mean. Poisson arrivals give 1."""
    ratios = []
    for length in windows.tolist():
        edges = length * np.arange(min(int(clock[-1] / length), MOST_WINDOWS) + 1)
        counts = np.diff(np.searchsorted(clock, edges))
        ratios.append(counts.var(ddof=1) / counts.mean() if len(counts) >= FEWEST_WINDOWS else math.nan)
    return np.array(ratios)

"""Distributions of the busy period and of the delay.

They come from Euler inversion where that works, and from simulation otherwise. A class whose service
and switch times are both deterministic gives its own delay an atom, and the busy period of every
level that holds it. No other class does. The series does not converge at an atom, so those cases are
simulated from the start.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from queuewright.models.errors import InputError, SolveError, shown
from queuewright.models.inputs.arguments import TooCostly, to_percents, to_times
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.estimates import Estimate
from queuewright.models.numerics.inversion import Transform, percentile
from queuewright.models.simulation.intervals import half_width
from queuewright.models.simulation.percentiles import PooledTimes, sketch
from queuewright.models.simulation.pooling import FEWEST_JOBS
from queuewright.models.simulation.replication import Replication
from queuewright.models.simulation.runner import FIRST_REPLICATIONS, replication_size
from queuewright.models.simulation.settings import Simulation
from queuewright.models.switchover.queue import SwitchoverQueue
from queuewright.models.switchover.simulation import SwitchoverSimulator
from queuewright.models.switchover.transforms.laplace import Transforms
from queuewright.models.switchover.transforms.transient import probabilities, refined, roughness
from queuewright.models.traffic.traces import Streams

# An inverted probability that may be off by more than this is no better than a simulated one.
_WORST_ERROR = 1e-3
# Relative. The inversion's own error of 1e-8 in the tail allows this up to the 99.9th percentile.
_PERCENTILE_ERROR = 1e-5


class _Samples(NamedTuple):
    """Each replication's sorted `times`, how far the clock's `rounding` can move one, and `warnings`."""

    times: list[Array]
    rounding: float
    warnings: tuple[str, ...]


class TimeDistribution:
    """The stationary distribution of a class's delay, or of the busy period of the level it closes.

    `seconds` is the forecast work past which one call is simulated instead of inverted.
    """

    def __init__(
        self,
        queue: SwitchoverQueue,
        quantity: Literal["busy period", "delay"],
        rank: int,
        simulation: Simulation | None = None,
        seconds: float = 20.0,
    ) -> None:
        if simulation is not None and not isinstance(simulation, Simulation):
            raise InputError(f"must be a Simulation, not {shown(simulation)}.", "simulation")
        transforms = Transforms(queue)
        key = "name" if quantity == "delay" else "level"
        transforms.require_stable(rank, f"stationary {quantity} distribution", key)
        self._queue, self._quantity, self._rank, self._seconds = queue, quantity, rank, seconds
        self._levels, self._settings = transforms.levels, simulation or Simulation()

    @property
    def has_atoms(self) -> bool:
        """Whether some times have positive probability, so that every call is simulated."""
        return bool(self._atoms)

    def cdf(self, t: ArrayLike) -> Estimate[Array]:
        """The probability of a time of `t` or less."""
        times = to_times(t)
        reason = self._atoms
        if not reason:
            lst = self._lst()
            values, errors = np.ones(times.shape), np.zeros(times.shape)
            try:
                if np.any(times > 0):
                    values[times > 0], errors[times > 0] = refined(
                        lambda s: (1 - lst(s)) / s, times[times > 0]
                    )
                if errors.max(initial=0.0) <= _WORST_ERROR:
                    return Estimate(
                        probabilities(1 - values, errors), errors[()], "inversion", roughness(errors)
                    )
                reason = f"The distribution of the {self._quantity} is too steep to invert"
            except (SolveError, TooCostly) as error:
                reason = self._failure(error)
        samples, rounding = self._samples.times, self._samples.rounding
        counts = np.array([len(each) for each in samples], float).reshape(-1, *[1] * times.ndim)
        below = np.array([np.searchsorted(each, times + rounding, side="right") for each in samples])
        shares = below.sum(0) / counts.sum()
        # A share of exactly 0 or 1 has no spread; the rule of three stands in.
        widths = np.maximum(half_width((below - shares * counts) / counts.mean()), 3 / counts.sum())
        return self._simulated(shares, widths, reason)

    def percentile(self, percent: ArrayLike) -> Estimate[Array]:
        """The time that is not exceeded with probability `percent` / 100."""
        percents = to_percents(percent)
        reason = self._atoms
        if not reason:
            lst = self._lst()
            try:
                search = partial(percentile, lst, terms=21, most_terms=1500, tolerance=_PERCENTILE_ERROR)
                found = [search(each, self._guess(each)) for each in percents.ravel()]
                values = np.reshape(found, percents.shape)[()]
                # The damping's error of 1e-8 in the tail counts only at the lowest percentiles.
                return Estimate(values, values * (_PERCENTILE_ERROR + 2e-6 / percents), "inversion")
            except (SolveError, TooCostly) as error:
                reason = self._failure(error)
        times = PooledTimes([sketch(each) for each in self._samples.times])
        pooled = [times.percentile(each) for each in percents.ravel()]
        if not all(each.resolved for each in pooled):
            raise SolveError(
                f"{reason}, and the simulation saw too few values for that percentile. "
                "Raise simulation.length."
            )
        values = np.reshape([each.value for each in pooled], percents.shape)[()]
        widths = np.reshape([each.half_width for each in pooled], percents.shape)[()]
        return self._simulated(values, widths, reason)

    def _lst(self) -> Transform:
        """The Laplace-Stieltjes transform, with a fresh allowance of work."""
        transforms = Transforms(self._queue, seconds=self._seconds)
        transforms.levels = self._levels
        return partial(transforms.delay if self._quantity == "delay" else transforms.busy_period, self._rank)

    def _guess(self, percent: float) -> float:
        levels, rank = self._levels, self._rank
        mean = levels.busy[rank] / levels.rate[rank]
        if self._quantity == "delay" and levels.delay[rank] < math.inf:
            mean = levels.delay[rank]
        return float(-mean * math.log1p(-percent / 100))

    @cached_property
    def _atoms(self) -> str:
        """Why the distribution has atoms; empty if it has none."""
        first = self._rank if self._quantity == "delay" else 0
        for each in self._queue.classes[first : self._rank + 1]:
            if each.service.has_atoms and each.switch.has_atoms:
                kind = "discrete" if each.service.is_random or each.switch.is_random else "fixed"
                return (
                    f"The {kind} times of {each.name} give the {self._quantity} atoms, which spoil inversion"
                )
        return ""

    def _failure(self, error: Exception) -> str:
        trouble = "would take too long" if isinstance(error, TooCostly) else "did not converge"
        return f"Inverting the transform of the {self._quantity} {trouble}"

    @cached_property
    def _samples(self) -> _Samples:
        settings, rank = self._settings, self._rank
        level = self._queue.top(rank + 1)
        simulator = SwitchoverSimulator(level, level.traffic())
        plan = simulator.plan
        warmup, length = replication_size(plan, settings)
        samples, clock = [], 0.0
        for index in range(settings.replications or FIRST_REPLICATIONS):
            run = Replication(Streams(settings.seed, index), warmup, length)
            trace, path = simulator.path(run)
            delays = (path.end - trace.arrival)[run.measured][trace.rank[run.measured] == rank]
            samples.append(np.sort(delays if self._quantity == "delay" else path.periods))
            clock = max(clock, path.end.max())
        seen = sum(map(len, samples))
        if not seen:
            raise SolveError(f"the simulation saw no {self._quantity}. Raise simulation.length.")
        short = seen < FEWEST_JOBS or length < 10 * plan.relaxation
        warning = "The run is short for this model, so the estimates are unreliable. Raise simulation.length."
        return _Samples(samples, 16 * float(np.spacing(clock)), (warning,) if short else ())

    def _simulated(self, values: Array, widths: Array, reason: str) -> Estimate[Array]:
        return Estimate(
            values, widths, "simulation", (f"{reason}, so it was simulated.", *self._samples.warnings)
        )

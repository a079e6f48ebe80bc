"""The distribution of one class's delay."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from queuewright.models.errors import InputError, shown
from queuewright.models.fbps import costs
from queuewright.models.fbps.analysis import delays
from queuewright.models.fbps.analysis.levels import FbpsQueue
from queuewright.models.inputs.arguments import to_percents, to_times
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.estimates import Estimate


class DelayDistribution:
    """Found by inverting the delay's transform."""

    def __init__(self, queue: FbpsQueue, k: int, name: str) -> None:
        self._queue, self._k, self._name = queue, k, name

    @property
    def has_atoms(self) -> bool:
        """Whether some times have positive probability, which makes the results approximate."""
        return bool(self._queue.sizes[self._k].has_atoms)

    def cdf(self, t: ArrayLike) -> Estimate[Array]:
        """The probability of a delay of `t` or less."""
        queue, times = self._queue, to_times(t)
        costs.check_work(costs.INVERSION_PASSES * times.size * costs.pass_cost(queue), "t")
        found = np.reshape([delays.distribution(queue, self._k, time) for time in times.ravel()], (-1, 2))
        values, errors = (column.reshape(times.shape)[()] for column in found.T)
        warnings = []
        if queue.sizes[self._k].is_narrow:
            warnings.append(
                f"The delay of {self._name} has atoms or sharp peaks, so its distribution is approximate, "
                "and a value within 1% of one may count only part of it."
            )
        elif (error := found[:, 1].max(initial=0)) > 1e-4:
            warnings.append(f"The distribution is approximate: it may be off by {error:.1g}.")
        return Estimate(values, errors, "inversion", tuple(warnings))

    def percentile(self, percent: ArrayLike) -> Estimate[Array]:
        """The delay that is not exceeded with probability `percent` / 100."""
        queue, percents = self._queue, to_percents(percent)
        if np.any((percents < 1) | (percents > 99.9999)):
            problem = f"is in percent, from 1 to 99.9999, not {shown(percent)}. Write 95 for 95%."
            raise InputError(problem, "percent")
        costs.check_work(costs.PERCENTILE_PASSES * percents.size * costs.pass_cost(queue), "percent")
        found = np.reshape([delays.percentile(queue, self._k, each) for each in percents.ravel()], (-1, 2))
        values, precise = (column.reshape(percents.shape) for column in found.T)
        rough = (
            f"Percentile {each:g} of {self._name} is approximate (about 1%): atoms or kinks in the delay "
            "slow the inversion."
            for each in percents[precise == 0]
        )
        errors = values * np.where(precise, delays.PRECISE, delays.ROUGH)
        return Estimate(values[()], errors[()], "inversion", tuple(rough))

"""Params: the numbers and choices through which optuna sees a design.

A param's range never depends on another param. optuna would leave such a param out of its joint search space,
and out of the importances.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.tables import to_number

ParamValue = int | float | str


@dataclass(frozen=True)
class Param:
    """Whole numbers or reals from `low` to `high`, or else one of `choices`.

    Attributes
    ----------
    step : the distance between the whole numbers.
    log : whether reals are drawn evenly in their logarithm.
    """

    kind: Literal["whole", "real", "choice"]
    low: int | float = 0
    high: int | float = 0
    step: int = 1
    log: bool = False
    choices: tuple[ParamValue, ...] = ()

    @classmethod
    def among(cls, levels: Sequence[Any]) -> Param:
        """For values in rising order: a range if they are evenly spaced whole numbers, or else a choice."""
        if isinstance(levels, range):
            return cls("whole", levels[0], levels[-1], levels.step)
        if all(isinstance(each, int) for each in levels):
            steps = {after - before for before, after in pairwise(levels)}
            if len(steps) <= 1:
                return cls("whole", levels[0], levels[-1], max(steps, default=1))
        return cls("choice", choices=tuple(levels))

    def suggest(self, trial: Any, name: str) -> ParamValue:
        """The value that an optuna trial draws."""
        if self.kind == "choice":
            value: ParamValue = trial.suggest_categorical(name, self.choices)
        elif self.kind == "whole":
            value = trial.suggest_int(name, self.low, self.high, step=self.step)
        else:
            value = trial.suggest_float(name, self.low, self.high, log=self.log)
        return value

    def distribution(self) -> Any:
        """The same range as optuna's own object."""
        from optuna import distributions

        if self.kind == "choice":
            return distributions.CategoricalDistribution(self.choices)
        if self.kind == "whole":
            return distributions.IntDistribution(int(self.low), int(self.high), step=self.step)
        return distributions.FloatDistribution(self.low, self.high, log=self.log)

    def checked(self, value: Any) -> ParamValue:
        """The value as a plain one. A grid or a queued trial can hand over one from outside the range."""
        if self.kind == "choice":
            if not isinstance(value, str | numbers.Real) or value not in self.choices:
                raise InputError(f"must be one of {shown(list(self.choices))}, not {shown(value)}.")
            return self.choices[self.choices.index(value)]
        number = value if type(value) in (int, float) else to_number(value)
        if not self.low <= number <= self.high:
            raise InputError(f"must be from {self.low:g} to {self.high:g}, not {shown(value)}.")
        if self.kind == "real":
            return float(number)
        if (number - self.low) % self.step:
            raise InputError(f"must go from {self.low} in steps of {self.step}, so it cannot be {number:g}.")
        return int(number)

    def nearest(self, value: Any) -> ParamValue:
        """A number moved into the range. A choice stays as it is."""
        if self.kind == "choice":
            return self.choices[self.choices.index(value)]
        number = min(self.high, max(self.low, value))
        return int(number) if self.kind == "whole" else float(number)


def distributions_of(params: Mapping[str, Param]) -> dict[str, Any]:
    """optuna's range of each param, by name."""
    return {name: param.distribution() for name, param in params.items()}

"""The part of a result that becomes an optuna study."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from queuewright.optimize.records import Record
from queuewright.optimize.samplers import create_study
from queuewright.optimize.space.params import Param, ParamValue, distributions_of


class JudgedDesign(Record):
    """One design, with a value for each name that `Judged` lists.

    Attributes
    ----------
    objectives : None where the design is unstable, or the value is undefined.
    design : its varied keys, as in a table.
    checked : False if a rate tolerance or a log's margin was tried only under the stresses that the best
        designs needed. That is left undone only for a design that they beat.
    """

    params: list[ParamValue]
    objectives: list[float | None]
    constraints: list[float]
    design: dict[str, str | int | float]
    checked: bool = True


class Judged(Record):
    """The designs that were judged under the user's own problem, by the method that had the last word."""

    params: dict[str, Param]
    metric_names: list[str]
    constraint_names: list[str]
    designs: list[JudgedDesign]

    def to_optuna(self, maximize: Sequence[bool], feasible_only: bool, **options: Any) -> Any:
        """`options` are those of `optuna.create_study`."""
        from optuna.trial import create_trial

        study = create_study(maximize, self.metric_names, **options)
        distributions = distributions_of(self.params)
        worst = [-math.inf if each else math.inf for each in maximize]
        study.add_trials(
            create_trial(
                values=[bad if own is None else own for own, bad in zip(each.objectives, worst, strict=True)],
                params=dict(zip(self.params, each.params, strict=True)),
                distributions=distributions,
                constraints=dict(zip(self.constraint_names, each.constraints, strict=True)),
                user_attrs={"design": dict(each.design), "checked": each.checked},
            )
            for each in self.designs
            if not feasible_only or max(each.constraints) <= 0
        )
        return study

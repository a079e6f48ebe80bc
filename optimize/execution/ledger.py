"""Finished work, kept in optuna storage.

A search is deterministic, so it resumes by running again from the start while the ledger answers for
all that was done before. An evaluated design is an optuna trial; any other step is a study attribute.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from queuewright.models.evaluation import Evaluation
from queuewright.optimize.execution.digests import digest

# Raise this when the meaning of stored work changes. Older work is then done again.
WORK_FORMAT = 2


def work_key(*parts: Any) -> str:
    return digest(WORK_FORMAT, *parts)


@dataclass(frozen=True)
class TrialNote:
    """What an optuna trial shows of a design, for those who open the storage with optuna."""

    design: Mapping[str, Any]
    objectives: Sequence[float]
    constraints: dict[str, float]


class Ledger:
    """Without a storage, it only remembers for as long as it lives.

    `maximize` says for each objective which way is better, and `name` is that of the optuna study.
    """

    def __init__(
        self, storage: Any = None, name: str = "queuewright", maximize: Sequence[bool] = (False,)
    ) -> None:
        self.evaluations: dict[str, list[Evaluation]] = {}
        self.steps: dict[str, Any] = {}
        self._study = None
        if storage is None:
            return
        import optuna

        optuna.logging.set_verbosity(optuna.logging.WARNING)
        directions: Any = ["maximize" if each else "minimize" for each in maximize]
        self._study = optuna.create_study(
            storage=storage,
            study_name=name,
            directions=directions,
            sampler=optuna.samplers.RandomSampler(),
            load_if_exists=True,
        )
        self.steps = dict(self._study.user_attrs)
        for trial in self._study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.COMPLETE]):
            if "evaluations" in trial.user_attrs:
                self.evaluations[trial.user_attrs["key"]] = [
                    Evaluation.from_dict(each) for each in trial.user_attrs["evaluations"]
                ]

    def add_trial(
        self, key: str, found: Sequence[Evaluation], sampled: Collection[str], note: TrialNote
    ) -> None:
        """Keep a design's evaluations. Of a simulation's samples, only the metrics `sampled` are stored."""
        self.evaluations[key] = list(found)
        if self._study is None:
            return
        import optuna

        stored = [
            each.to_dict()
            | {"samples": [{metric: row[metric] for metric in sampled} for row in each.samples]}
            for each in found
        ]
        plain = {name: value for name, value in note.design.items() if isinstance(value, int | float)}
        self._study.add_trial(
            optuna.trial.create_trial(
                values=note.objectives,
                params=plain,
                distributions={name: optuna.distributions.FloatDistribution(0, 1e300) for name in plain},
                constraints=note.constraints,
                user_attrs={"key": key, "design": note.design, "evaluations": stored},
            )
        )

    def add_step(self, key: str, result: Any) -> None:
        """Keep plain data, as it will read after a resume."""
        self.steps[key] = result = json.loads(json.dumps(result))
        if self._study is not None:
            self._study.set_user_attr(key, result)

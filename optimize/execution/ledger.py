"""Finished work, kept in optuna storage.

A search is deterministic, so it resumes by running again from the start while the ledger answers for
all that was done before. An evaluated design is an optuna trial; any other step is a study attribute.
"""

from __future__ import annotations

import hashlib
import json
import math
from typing import Any

from queuewright.models.evaluation import Evaluation
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.problem import Problem

# Raise this when the meaning of stored work changes. Older work is then done again.
WORK_FORMAT = 1


def work_key(*parts: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(json.dumps([WORK_FORMAT, *parts], sort_keys=True).encode()).hexdigest()[:24]


class Ledger:
    """Without a storage, it only remembers for as long as it lives."""

    def __init__(self, problem: Problem, storage: Any = None, name: str = "queuewright") -> None:
        self.evaluations: dict[str, list[Evaluation]] = {}
        self.steps: dict[str, Any] = {}
        self._study = None
        if storage is None:
            return
        import optuna

        optuna.logging.set_verbosity(optuna.logging.WARNING)
        directions: Any = ["maximize" if each.maximize else "minimize" for each in problem.objectives]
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

    def add_trial(self, key: str, problem: Problem, candidate: Candidate) -> None:
        self.evaluations[key] = list(candidate.evaluations)
        if self._study is None:
            return
        import optuna

        named = {metric for metric, _ in problem.references} | {"delay"}
        stored = [
            each.to_dict() | {"samples": [{metric: row[metric] for metric in named} for row in each.samples]}
            for each in candidate.evaluations
        ]
        plain = {name: value for name, value in candidate.point.items() if isinstance(value, int | float)}
        self._study.add_trial(
            optuna.trial.create_trial(
                values=[
                    each.sign * score
                    for each, score in zip(problem.objectives, candidate.scores, strict=True)
                ],
                params=plain,
                distributions={name: optuna.distributions.FloatDistribution(0, 1e300) for name in plain},
                constraints=constraints_of(problem, candidate),
                user_attrs={"key": key, "design": candidate.point, "evaluations": stored},
            )
        )

    def add_step(self, key: str, result: Any) -> Any:
        """Keep a step's result, and return it as it will read after a resume."""
        self.steps[key] = result = json.loads(json.dumps(result))
        if self._study is not None:
            self._study.set_user_attr(key, result)
        return result


def constraints_of(problem: Problem, candidate: Candidate) -> dict[str, float]:
    """The limits as optuna takes them: at most 0 where met. It counts a trial without any as feasible."""
    constraints = {
        "stable and defined": float(not candidate.feasible and all(c.met for c in candidate.checks))
    }
    for index, (limit, check) in enumerate(zip(problem.limits, candidate.checks, strict=True)):
        excess = math.asinh(min(check.relative, 1e300))
        constraints[f"{index}: {limit.text}"] = excess if check.met else max(excess, 1e-300)
    return constraints

"""Sampling with optuna, by ask and tell.

Batches have a fixed size, so the trials do not depend on the number of workers. A sampler's cost per
trial grows with its history, so each epoch starts a new study from the best trials so far.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from queuewright.optimize.candidates import Candidate, constraints_of
from queuewright.optimize.fronts import best_of
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.dimensions import Parameter

# Trials asked for at once: work for several cores, while the sampler still learns often.
BATCH = 8
# The trials that an epoch inherits, and NSGA-II's population.
ELITE = 24
# Trials in an epoch. A TPE trial costs about 10 ms at this length; the others hardly slow down.
EPOCHS = {"tpe": 160, "nsga2": 960, "random": 960}
# A second or so of sampling. It only has to find the basins, which local search then descends.
DEFAULT_TRIALS = {"tpe": 120, "nsga2": 480, "random": 480}
# A simulated trial takes a tenth of a second or more.
SIMULATED_TRIALS = 48


def sample(
    search: Search,
    parameters: Mapping[str, Parameter],
    decode: Callable[[Mapping[str, Any]], Point],
    budget: int | None = None,
) -> list[Candidate]:
    """Run `budget` or the study's number of trials over `parameters`; `decode` turns a draw into a design."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    problem = search.problem
    settings = problem.settings
    name = settings.sampler or ("tpe" if len(problem.objectives) == 1 else "nsga2")
    left = budget or settings.trials or (SIMULATED_TRIALS if problem.traits.by_jobs else DEFAULT_TRIALS[name])
    distributions = {key: _distribution(*parameter) for key, parameter in parameters.items()}
    search.begin(f"Sampling with {name}")
    drawn: dict[str, Mapping[str, Any]] = {}
    found: dict[str, Candidate] = {}
    elite: list[Candidate] = []
    epoch = 0
    while left > 0:
        study = optuna.create_study(
            directions=["minimize"] * len(problem.objectives), sampler=_sampler(name, settings.seed, epoch)
        )
        for candidate in elite:
            study.enqueue_trial(dict(drawn[candidate.key]))
        count = min(left, EPOCHS[name])
        recent = {}
        for first in range(0, count + len(elite), BATCH):
            trials = [study.ask(distributions) for _ in range(min(BATCH, count + len(elite) - first))]
            judged = search.evaluate([decode(trial.params) for trial in trials])
            for trial, candidate in zip(trials, judged, strict=True):
                for key, value in constraints_of(problem, candidate).items():
                    trial.set_constraint(key, value)
                study.tell(trial, list(candidate.scores))
                drawn[candidate.key], recent[candidate.key] = trial.params, candidate
        found |= recent
        ranked = best_of(list(recent.values())) + sorted(recent.values(), key=lambda each: each.rank)
        elite = list({each.key: each for each in ranked}.values())[:ELITE]
        left, epoch = left - count, epoch + 1
    return list(found.values())


def _distribution(kind: str, low: float, high: float) -> Any:
    from optuna import distributions

    if kind == "category":
        return distributions.CategoricalDistribution(list(range(int(high) + 1)))
    if kind == "whole":
        return distributions.IntDistribution(int(low), int(high))
    return distributions.FloatDistribution(low, high)


def _sampler(name: str, seed: int, epoch: int) -> Any:
    from optuna import samplers

    seed = (seed * 1_000_003 + epoch) % 2**32
    if name == "nsga2":
        return samplers.NSGAIISampler(population_size=ELITE, seed=seed)
    return samplers.TPESampler(seed=seed) if name == "tpe" else samplers.RandomSampler(seed)

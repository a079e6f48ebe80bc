"""Sampling with optuna, by ask and tell.

Batches have a fixed size, so the trials do not depend on the number of workers. A sampler's cost per trial
grows with its history, so with our own samplers each epoch starts a new study from the best trials so far. A
sampler that the user gives runs in a single study.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_TRIALS
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.fronts import best_of
from queuewright.optimize.outcomes import constraints_of, scores_of
from queuewright.optimize.problem import Problem
from queuewright.optimize.samplers import GivenSampler, create_study
from queuewright.optimize.search import Search
from queuewright.optimize.space.coding import Coding
from queuewright.optimize.space.designs import Point
from queuewright.optimize.space.params import Param, distributions_of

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

Decode = Callable[[Mapping[str, Any]], Point]


def given_sampler(search: Search) -> GivenSampler | None:
    """The user's sampler object. It is for the user's own space, and not for a rival's search."""
    sampler = search.problem.settings.sampler
    return sampler if isinstance(sampler, GivenSampler) and not search.budget.aside else None


def sample_space(search: Search) -> None:
    """Sample the params of the search's whole space, unless that has been done."""
    if search.sampled:
        return
    search.sampled = True
    coding = Coding.whole(search.problem.space)
    if sampler := given_sampler(search):
        _sample_with(sampler, search, coding)
    else:
        sample(search, coding.params, coding.decode)


def sample(
    search: Search, params: Mapping[str, Param], decode: Decode, budget: int | None = None
) -> list[Candidate]:
    """Run `budget` or the study's number of trials with one of our own samplers."""
    problem, settings = search.problem, search.problem.settings
    name = settings.sampler if isinstance(settings.sampler, str) else _usual_sampler(problem)
    left = budget or _trial_count(problem, name)
    search.begin(f"Sampling with {name}")
    found: dict[str, Candidate] = {}
    elite: list[Mapping[str, Any]] = []
    epoch = 0
    while left > 0:
        run = _Run(search, _sampler(name, settings.seed, epoch), params, decode)
        for each in elite:
            run.study.enqueue_trial(dict(each))
        count = min(left, EPOCHS[name])
        for first in range(0, count + len(elite), BATCH):
            run.judge(run.ask(min(BATCH, count + len(elite) - first)))
        found |= run.judged
        elite = run.elite()
        left, epoch = left - count, epoch + 1
    return list(found.values())


def _sample_with(given: GivenSampler, search: Search, coding: Coding) -> None:
    from optuna import samplers

    problem, sampler = search.problem, given.copy()
    left = _trial_count(problem, "tpe")
    if isinstance(sampler, samplers.GridSampler) and not problem.settings.trials:
        left = MAX_TRIALS  # it stops at the end of its grid
    # These notice their end only when they are told a result, and would repeat designs to fill a batch.
    size = 1 if isinstance(sampler, samplers.GridSampler | samplers.BruteForceSampler) else BATCH
    search.begin(f"Sampling with {given.name}")
    run = _Run(search, sampler, coding.params, coding.decode)
    while left > 0 and not run.exhausted:
        try:
            trials = run.ask(min(size, left))
        except (ValueError, ImportError) as error:
            raise InputError(
                f"{given.name} cannot sample this study: {str(error).rstrip('.')}. The params are "
                f"{shown(list(coding.params))}; studies.objective(study).distributions has their ranges.",
                "sampler",
            ) from error
        run.judge(trials)
        left -= len(trials)


class _Run:
    """One optuna study in memory.

    Attributes
    ----------
    judged : its designs, by their keys.
    exhausted : whether the sampler has said that it has no more to propose.
    """

    def __init__(self, search: Search, sampler: Any, params: Mapping[str, Param], decode: Decode) -> None:
        self._search, self._decode = search, decode
        self._distributions = distributions_of(params)
        self._drawn: dict[str, Mapping[str, Any]] = {}
        self.study = create_study([False] * len(search.problem.objectives), sampler=sampler)
        self.judged: dict[str, Candidate] = {}
        self.exhausted = False

    def ask(self, count: int) -> list[Any]:
        from optuna.samplers import BaseGASampler

        self._search.executor.pause()
        trials = [self.study.ask(self._distributions) for _ in range(count)]
        if isinstance(self.study.sampler, BaseGASampler):
            # A trial joins a generation when its params are sampled. An inherited one has its params already,
            # so it would never become a parent.
            for trial in trials:
                trial.relative_params  # noqa: B018 - reading it samples them
        return trials

    def judge(self, trials: list[Any]) -> None:
        drawn = [trial.params for trial in trials]
        candidates = self._search.evaluate(map(self._decode, drawn))
        for trial, params, candidate in zip(trials, drawn, candidates, strict=True):
            for name, value in constraints_of(candidate).items():
                trial.set_constraint(name, value)
            try:
                self.study.tell(trial, scores_of(candidate))
            except RuntimeError as error:
                # A sampler ends a study by `Study.stop`, which raises outside of `Study.optimize`.
                if "Study.stop" not in str(error):
                    raise
                self.exhausted = True
            self._drawn[candidate.key], self.judged[candidate.key] = params, candidate

    def elite(self) -> list[Mapping[str, Any]]:
        """The params of the best designs."""
        candidates = list(self.judged.values())
        ranked = best_of(candidates) + sorted(candidates, key=lambda each: each.rank)
        return list({each.key: self._drawn[each.key] for each in ranked}.values())[:ELITE]


def _usual_sampler(problem: Problem) -> str:
    return "tpe" if len(problem.objectives) == 1 else "nsga2"


def _trial_count(problem: Problem, sampler: str) -> int:
    return problem.settings.trials or (
        SIMULATED_TRIALS if problem.traits.by_jobs else DEFAULT_TRIALS[sampler]
    )


def _sampler(name: str, seed: int, epoch: int) -> Any:
    from optuna import samplers

    seed = (seed * 1_000_003 + epoch) % 2**32
    if name == "nsga2":
        return samplers.NSGAIISampler(population_size=ELITE, seed=seed)
    return samplers.TPESampler(seed=seed) if name == "tpe" else samplers.RandomSampler(seed)

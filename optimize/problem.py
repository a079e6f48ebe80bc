"""A design problem: the space, the goals and how designs are judged."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, model_validator

from queuewright.models.base import Model, choose_method
from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_SCENARIOS, MAX_TRIALS, check_limit
from queuewright.models.inputs.tables import (
    Count,
    Flag,
    Name,
    NonNegative,
    Positive,
    Table,
    Whole,
    fold_keys,
    keyword,
    one_or_many,
)
from queuewright.models.methods import Method
from queuewright.models.metrics import parse_tail
from queuewright.models.simulation.settings import Simulation
from queuewright.models.traffic.classes import ArrivalRate
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.execution.evaluator import Evaluator
from queuewright.optimize.goals.expressions import Node, number, scale, without_classes
from queuewright.optimize.goals.functions import Function, read_goal, stored_goal
from queuewright.optimize.goals.functions import Reference as Reference
from queuewright.optimize.goals.objectives import (
    Limit,
    Objective,
    function_leaf,
    function_limit,
    parse_limits,
    parse_objective,
)
from queuewright.optimize.goals.parameters import NO_PARAMETERS, Parameters
from queuewright.optimize.goals.parser import Parser, check_parameters
from queuewright.optimize.goals.rare_losses import is_on_losses, method_that_sees
from queuewright.optimize.samplers import read_sampler
from queuewright.optimize.space.designs import Space
from queuewright.optimize.space.dimensions import Dimension
from queuewright.optimize.space.reading import read_space

# Beyond a handful of objectives nearly every design is on the front.
MAX_OBJECTIVES = 10
MAX_LIMITS = 1000
# The replications that a search can usually afford for a design that is a close call.
LONG_SIMULATION = 128
Texts = Annotated[tuple[str, ...], BeforeValidator(one_or_many)]
# What the traffic of a study with no scenarios is called, beside a `Stress`.
AS_STATED = "as stated"
# A name may have 200 characters, and that of a stress can list every class.
LONGEST_STRESS_NAME = 190


def _listed_goals(given: Any) -> Any:
    return [given] if callable(given) else one_or_many(given)


def _sampler_name(sampler: Any) -> str | None:
    """A stored study cannot hold a sampler object."""
    return sampler if isinstance(sampler, str) else None


# Each is a text or a `Function`.
Goals = Annotated[
    tuple[Annotated[Any, PlainValidator(read_goal), PlainSerializer(stored_goal)], ...],
    BeforeValidator(_listed_goals),
]


class SearchSettings(Table):
    """The `[search]` table. `sampler` is a name or a `GivenSampler`."""

    minimize: Goals = ()
    maximize: Goals = ()
    subject_to: Goals = ()
    vary: Annotated[dict[str, Any], BeforeValidator(fold_keys)] = {}
    seed: Whole = 1
    trials: Count | None = None
    time_limit: Positive | None = None
    sampler: Annotated[Any, PlainValidator(read_sampler), PlainSerializer(_sampler_name)] = None
    method: str | None = None
    confirm: Flag | None = None
    aggregate: Annotated[str, keyword("worst", "mean")] = "worst"
    rate_tolerance: NonNegative | None = None
    compare: Flag = False
    shrinkage: NonNegative | None = None

    @model_validator(mode="after")
    def _in_range(self) -> Self:
        check_limit(self.trials or 0, MAX_TRIALS, "trials", "trials")
        for key in ("rate_tolerance", "shrinkage"):
            if (share := getattr(self, key) or 0) >= 1:
                raise InputError(f'must be a share below 1. For {share:g} percent, write "{share:g}%".', key)
        check_limit(len(self.minimize + self.maximize), MAX_OBJECTIVES, "objectives", "minimize")
        check_limit(len(self.subject_to), MAX_LIMITS, "limits", "subject_to")
        return self


class Scenario(Table):
    """A traffic level: `arrival_rates` replace those of the classes they name, then `load` multiplies all."""

    name: Name
    load: Positive = 1.0
    arrival_rates: dict[str, ArrivalRate] = {}
    weight: Positive = 1.0

    def apply(self, model: Model) -> Model:
        return self._at_load(model, self.load)

    def _at_load(self, model: Model, load: float) -> Model:
        try:
            return model.with_rates(self.arrival_rates, load)
        except InputError as error:
            raise (error.under("arrival_rates") if self.arrival_rates else error) from None


class Stress(Scenario):
    """Traffic under which the limits must hold too, while the objectives ignore it.

    Attributes
    ----------
    growth : the share by which all rates have grown beyond `load`.
    factors : by class, a further factor on its rate.
    resample : the number of a resample of the model's log, or 0 for the log itself.
    """

    growth: float = 0.0
    factors: dict[str, float] = {}
    resample: int = 0

    @classmethod
    def based_on(cls, level: Scenario, change: str = "", **keys: Any) -> Stress:
        """A traffic level with further `keys`. Its name is the level's, followed by `change`."""
        parts = [level.name[:100], change]
        if level.name == AS_STATED and change:
            parts = [change]
        name = ", ".join(filter(None, parts))[:LONGEST_STRESS_NAME]
        keys = dict(level) | keys | {"name": name}
        return cls(**keys)

    def apply(self, model: Model) -> Model:
        stressed = self._at_load(model, self.load * (1 + self.growth))
        if self.factors:
            stressed = stressed.scaled(self.factors)
        if self.resample:
            stressed = stressed.replace(log=model.log.resampled(self.resample))
        return stressed


@dataclass(frozen=True)
class SafetyMargin:
    """What a design for a log allows for: `growth` in its rates, and the spread over so many `resamples`."""

    growth: float = 0.0
    resamples: int = 0

    def __bool__(self) -> bool:
        return bool(self.growth or self.resamples)


@dataclass(frozen=True)
class Problem:
    """`method`, `simulation`, `prefer_exact` and `by_estimates` say how to evaluate; see `Evaluator`.

    With `direct_tails`, the method itself gives the goals' tails for every design. Otherwise a search works
    on stand-ins for them, and only its shortlist is checked. With `racing`, the number of replications is
    not the user's, and close calls get more. With `on_stand_ins`, the goals are not the user's, so nothing
    need be proved of them.
    """

    space: Space
    objectives: tuple[Objective, ...]
    limits: tuple[Limit, ...]
    scenarios: tuple[Scenario, ...]
    settings: SearchSettings
    method: str
    simulation: Simulation
    prefer_exact: bool = False
    direct_tails: bool = False
    margin: SafetyMargin = SafetyMargin()
    by_estimates: bool = False
    racing: bool = False
    on_stand_ins: bool = False

    @functools.cached_property
    def key(self) -> str:
        return digest(self)

    @property
    def traits(self) -> Method:
        """The record of the method, which says whether it is random, what it can see, and so on."""
        return self.space.base.method_named(self.method)

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        if self.traits.random:
            named = tuple(sorted({metric for metric, _ in self.references}))
            return Evaluator(self.method, named, self.simulation, self.prefer_exact, self.by_estimates)
        return Evaluator(self.method, tuple(self.tails), self.simulation if self.traits.by_jobs else None)

    @functools.cached_property
    def nodes(self) -> list[Node]:
        sides = [side for limit in self.limits for side in (limit.value, limit.bound)]
        return [objective.value for objective in self.objectives] + sides

    @functools.cached_property
    def functions(self) -> list[Function]:
        """The user's Python functions among the goals. Each may read any metric and any part of a design."""
        return list(dict.fromkeys(leaf for node in self.nodes for leaf in node.leaves("function")))

    @functools.cached_property
    def references(self) -> list[Reference]:
        """The metrics that the goals name, and those that their functions ask for."""
        named = [leaf for node in self.nodes for leaf in node.leaves("metric")]
        base = self.space.base
        for metric in (metric for function in self.functions for metric in function.needs):
            named += [
                (metric, name) for name in (base.names if base.metric_named(metric).per_class else [None])
            ]
        return list(dict.fromkeys(named))

    @property
    def functions_need_tails(self) -> bool:
        """No stand-in can take the place of a tail that a function reads."""
        return any(parse_tail(metric) for function in self.functions for metric in function.needs)

    @functools.cached_property
    def tails(self) -> list[str]:
        """The percentiles and the like among them."""
        return sorted({metric for metric, _ in self.references if parse_tail(metric)})

    @property
    def screened_tails(self) -> list[str]:
        """Those that a search replaces with stand-ins."""
        return [] if self.direct_tails else self.tails

    @functools.cached_property
    def scored(self) -> list[bool]:
        """By scenario, whether the objectives count it."""
        return [not isinstance(each, Stress) for each in self.scenarios] or [True]

    @property
    def shares(self) -> list[float]:
        """The scenarios' weights, summing to 1."""
        weights = [0.0 if isinstance(each, Stress) else each.weight for each in self.scenarios] or [1.0]
        return [weight / sum(weights) for weight in weights]

    @property
    def mean_shares(self) -> tuple[float, ...] | None:
        """The weights of the objectives' mean over the scenarios, or None if their worst counts."""
        return tuple(self.shares) if self.settings.aggregate == "mean" and sum(self.scored) > 1 else None

    @property
    def idle_score(self) -> float:
        """The score in a scenario where none of an objective's classes arrives. It plays no part."""
        return -math.inf if self.mean_shares is None else 0.0

    @functools.cached_property
    def absent(self) -> list[tuple[str, ...]]:
        """By scenario, the classes with no arrivals."""
        return [each.absent for each in self.under_scenarios(self.space.base)]

    @property
    def traffic_levels(self) -> tuple[Scenario, ...]:
        """The scenarios with their stresses, or one that stands for the model's own traffic."""
        return self.scenarios or (Scenario(name=AS_STATED),)

    @property
    def stresses(self) -> tuple[Stress, ...]:
        return tuple(each for each in self.scenarios if isinstance(each, Stress))

    def with_stresses(self, stresses: Sequence[Stress]) -> Problem:
        """The problem whose limits must also hold under these."""
        return replace(self, scenarios=(*self.traffic_levels, *stresses)) if stresses else self

    def with_margin(self, margin: SafetyMargin) -> Problem:
        """A roster's margin is growth alone. Resamples as well would cost a tenth more hours, for little."""
        has_roster = getattr(self.space.base, "roster", None)
        return replace(self, margin=SafetyMargin(margin.growth) if has_roster else margin)

    def with_replications(self, count: int | None) -> Problem:
        return replace(self, simulation=self.simulation.replace(replications=count))

    def eased(self, index: int, bound: float) -> Problem:
        """The problem with another constant as the bound of one limit."""
        limits = list(self.limits)
        limits[index] = replace(limits[index], bound=number(bound))
        return replace(self, limits=tuple(limits))

    def as_stated(self) -> Problem:
        """Without the stresses."""
        if all(self.scored):
            return self
        kept = tuple(itertools.compress(self.scenarios, self.scored))
        return replace(self, scenarios=() if kept == (Scenario(name=AS_STATED),) else kept)

    def on_losses_alone(self) -> Problem:
        """Without the limits that name no loss."""
        return replace(
            self, limits=tuple(each for each in self.limits if is_on_losses(each, self.space.base))
        )

    def can_judge(self, model: Model) -> bool:
        """Whether a design from outside the space has all the design values that the goals name."""
        return all(name in model.design_values() for node in self.nodes for name in node.leaves("design"))

    def under_scenarios(self, model: Model) -> list[Model]:
        return [scenario.apply(model) for scenario in self.scenarios] or [model]

    def as_goals_see(self, model: Model, load: float = 1.0) -> list[Model]:
        """The design in each scenario, with its traffic times `load`.

        Only a function can read the traffic, so for other goals it is not worked out.
        """
        if not self.functions:
            return [model] * len(self.scored)
        return [each if load == 1 else each.scaled(load) for each in self.under_scenarios(model)]

    def aggregate(self, scores: Sequence[float]) -> float:
        """One score from those of the scenarios."""
        if self.mean_shares is None:
            return max(itertools.compress(scores, self.scored))
        return math.fsum(share * score for share, score in zip(self.shares, scores, strict=True) if share)

    def is_logarithmic(self, objective: Objective) -> bool:
        """Whether the objective is made of losses alone."""
        metrics = [self.space.base.metric_named(name) for name, _ in objective.value.leaves("metric")]
        plain = any(objective.value.leaves("design"))
        return bool(metrics) and not plain and all(metric.logarithmic for metric in metrics)

    def rewritten(self, rewrite: Callable[[Node], Node]) -> Problem:
        """The problem with every leaf of its goals rewritten."""
        return replace(
            self,
            objectives=tuple(replace(each, value=each.value.substitute(rewrite)) for each in self.objectives),
            limits=tuple(
                replace(each, value=each.value.substitute(rewrite), bound=each.bound.substitute(rewrite))
                for each in self.limits
            ),
        )

    def stand_in(self, reference: Reference) -> Node:
        """An expression in means that takes the place of a tail metric."""
        base, tail = self.space.base, parse_tail(reference[0])
        assert tail is not None
        by_class = Parser(base.stand_in(tail), base).comparison()[0][0]
        assert isinstance(by_class, list)
        return by_class[base.names.index(reference[1] or "")]

    def without_tails(self, factors: Mapping[Reference, float]) -> Problem:
        """The problem with each tail metric replaced by its stand-in times a factor, 1 by default."""

        def rewrite(leaf: Node) -> Node:
            if leaf.op != "metric" or not parse_tail(leaf.value[0]):
                return leaf
            return scale(factors.get(leaf.value, 1.0), self.stand_in(leaf.value))

        return replace(self.rewritten(rewrite), on_stand_ins=True) if self.screened_tails else self


def read_limits(
    goals: Sequence[str | Function],
    model: Model,
    *key: str,
    parameters: Parameters = NO_PARAMETERS,
    dimensions: Sequence[Dimension] = (),
) -> tuple[Limit, ...]:
    limits = []
    for index, goal in enumerate(goals):
        try:
            if isinstance(goal, Function):
                limits.append(
                    function_limit(function_leaf(goal, model, parameters, dimensions, is_limit=True))
                )
            else:
                limits += parse_limits(goal, model, parameters)
        except InputError as error:
            raise error.under(*key, index) from None
    return tuple(limits)


def _read_objectives(settings: SearchSettings, space: Space, parameters: Parameters) -> list[Objective]:
    objectives = []
    for key in ("minimize", "maximize"):
        for index, goal in enumerate(getattr(settings, key)):
            try:
                if isinstance(goal, Function):
                    leaf = function_leaf(goal, space.base, parameters, space.dimensions, is_limit=False)
                    objectives.append(Objective(goal.name, leaf, key == "maximize"))
                else:
                    objectives.append(parse_objective(goal, space.base, key == "maximize", parameters))
            except InputError as error:
                raise error.under("search", key, index) from None
    return objectives


def check_scenarios(scenarios: Sequence[Scenario], model: Model) -> None:
    check_limit(len(scenarios), MAX_SCENARIOS, "scenarios", "scenarios")
    for index, scenario in enumerate(scenarios):
        try:
            if scenario.name in [other.name for other in scenarios[:index]]:
                raise InputError(f"{shown(scenario.name)} is a duplicate. Rename one scenario.", "name")
            if len(scenario.apply(model).absent) == len(model.classes):
                raise InputError("leave no class that arrives. One must be greater than 0.", "arrival_rates")
        except InputError as error:
            raise error.under("scenarios", index) from None


def read_problem(
    model: Any,
    settings: SearchSettings,
    scenarios: Sequence[Scenario],
    simulation: Simulation,
    parameters: Parameters = NO_PARAMETERS,
) -> Problem:
    """Check a study's tables against one another."""
    space = read_space(model, settings.vary)
    base = space.base
    check_parameters(parameters, base)
    objectives = _read_objectives(settings, space, parameters)
    limits = read_limits(
        settings.subject_to, base, "search", "subject_to", parameters=parameters, dimensions=space.dimensions
    )
    if not objectives:
        raise InputError('is required, as in minimize = ["max(delay)"].', ("search", "minimize"))
    if not settings.vary and not settings.compare:
        choices = ", ".join(base.variables)
        raise InputError(f"is required: say what to search. Choose from: {choices}.", ("search", "vary"))
    check_scenarios(scenarios, base)
    if "seed" not in simulation.model_fields_set:
        simulation = simulation.replace(seed=settings.seed)
    unchosen = Problem(space, tuple(objectives), limits, tuple(scenarios), settings, "", simulation)
    problem = with_best_method(unchosen)
    for metric, _ in problem.references:
        if reason := base.undefined(metric):
            raise InputError(f"{reason}. Use another metric.", "search")
    for objective in objectives:
        if not any(without_classes(objective.value, absent) for absent in problem.absent):
            raise InputError(
                f"{shown(objective.text)} has no value, since it needs a class with no arrivals. Give that "
                "class a rate, or leave it out of the objective.",
                "search",
            )
    return problem


def with_best_method(problem: Problem) -> Problem:
    """The problem with the method that the study names, or else the best one for all of its designs."""
    models = problem.space.corner_models
    means = sorted({metric for metric, _ in problem.references if not parse_tail(metric)})
    try:
        method = choose_method(models, problem.settings.method, means)
        for corner in models:
            corner.require(method, [metric for metric in means if not corner.undefined(metric)])
    except InputError as error:
        raise error.under("search") from None
    problem = replace(problem, method=method, direct_tails=False)
    if problem.functions_need_tails or (problem.tails and not all(each.has_stand_ins() for each in models)):
        return with_method_for_tails(problem)
    return seeing_its_limits(_with_direct_tails(problem) if problem.tails else problem)


def seeing_its_limits(problem: Problem) -> Problem:
    """The problem with a method that can see its limits on losses, unless the study names one."""
    if problem.settings.method or not problem.traits.random:
        return problem
    models = problem.space.corner_models
    loaded = [each for model in models for each in problem.under_scenarios(model)]
    # The smallest buffers lie on their limits, where splitting decides sooner than a long simulation. Other
    # designs may lie far inside, where a long simulation is enough and splitting finds nothing.
    priced = not any(any(each.value.leaves("metric")) for each in problem.objectives)
    sizing = priced and any(
        problem.space.base.variables[each.name].drops_jobs for each in problem.space.dimensions
    )
    settings = problem.simulation
    if settings.replications is None and not sizing:
        settings = settings.replace(replications=LONG_SIMULATION)
    return replace(problem, method=method_that_sees(problem.limits, loaded, problem.method, settings))


def with_method_for_tails(problem: Problem) -> Problem:
    """The problem with a method that gives its tails for every design, however long that takes."""
    models = problem.space.corner_models
    try:
        method = choose_method(models, problem.settings.method, [metric for metric, _ in problem.references])
        for model in models:
            model.require(method, problem.tails)
    except InputError as error:
        raise error.under("search") from None
    direct = not problem.space.base.method_named(method).random
    return seeing_its_limits(replace(problem, method=method, direct_tails=direct))


def _with_direct_tails(problem: Problem) -> Problem:
    """The problem with `direct_tails`, if a method gives its tails quickly for every design.

    That method is the best one for the tails, or the one that was asked for if nothing is to check it.
    """
    settings, models = problem.settings, problem.space.corner_models
    best = choose_method(models, None, problem.tails)
    method = problem.method if settings.method else best
    quick = problem.space.base.method_named(method).quick_tails
    to_be_checked = settings.confirm and method != best
    if not quick or to_be_checked or any(model.refusal(method, problem.tails) for model in models):
        return problem
    return replace(problem, method=method, direct_tails=True)

"""A way to search, with the assumptions under which its proofs hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from queuewright.models.disciplines import Discipline, uncovered
from queuewright.models.methods import Feature
from queuewright.optimize.problem import Problem
from queuewright.optimize.proofs import Proof
from queuewright.optimize.search import Search
from queuewright.optimize.space.designs import Point, Space


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """The four lists name what is allowed, so whatever is added to a family later is refused at first.

    Attributes
    ----------
    name : what a refusal calls it.
    run : judges designs through the search, and returns what that proves.
    methods : the methods whose mathematics it relies on. None if it holds for any.
    handles : the features of a model that it covers. None for all.
    disciplines : those that it covers, in a family that has a choice of them. None for all.
    varies : the keys of `[search.vary]` that it knows. None for all.
    absent_classes : whether it covers classes with no arrivals.
    functions : whether it covers goals that are Python functions, of whose shape nothing is known.
    walks_itself : whether it moves from its best simulated designs until they hold, so that the confirmation
        need only race them.
    starts_itself : whether it leaves a design even if it is stopped at once. The space's first design, which
        may be large and dear, is then not judged for it.
    confirms_itself : whether it judges its designs by the referee to the end, so no confirmation follows.
    objection : any further reason why it does not apply, worded to follow its name.
    screening : the problem that it works on, if that is not the one it is given.
    add_bounds : gives the proof with any bounds that `run` had no need of. The pipeline may call `run`
        several times, but calls this only once, when the designs are settled.
    longest_step : about how many seconds may pass before it notices that time is up, or 0 if it cannot tell.
    """

    name: str
    run: Callable[[Search], Proof]
    methods: tuple[str, ...] | None
    handles: tuple[Feature, ...] | None
    varies: tuple[str, ...] | None
    disciplines: tuple[Discipline, ...] | None = ()
    absent_classes: bool = False
    functions: bool = False
    walks_itself: bool = False
    starts_itself: bool = False
    confirms_itself: bool = False
    objection: Callable[[Problem], str | None] = lambda problem: None
    screening: Callable[[Problem], Problem] = lambda problem: problem
    add_bounds: Callable[[Search, Proof], Proof] = lambda search, proof: proof
    longest_step: Callable[[Problem], float] = lambda problem: 0.0

    def refusal(self, problem: Problem) -> str | None:
        """Why it does not apply to the problem; None if it does."""
        for model in problem.space.corner_models:
            if self.disciplines is not None and (reason := uncovered(model.scheduling(), self.disciplines)):
                return f"{self.name} {reason}"
        if problem.functions and not self.functions:
            return f"{self.name} looks into the goals, but {problem.functions[0].name} is a Python function"
        if objection := self.objection(problem):
            return f"{self.name} {objection}"
        for feature in (each for model in problem.space.corner_models for each in model.features()):
            if self.handles is not None and feature not in self.handles:
                return f"{self.name} assumes {feature.lacking}, but {feature.present}"
        if any(problem.absent) and not self.absent_classes:
            return f"{self.name} assumes that every class arrives"
        if self.methods is not None and problem.method not in self.methods:
            return f"{self.name} holds for the method {' or '.join(self.methods)}, not {problem.method}"
        for dimension in problem.space.dimensions:
            if self.varies is not None and dimension.name not in self.varies:
                return f"{self.name} cannot vary {dimension.name}"
        return None


@dataclass(frozen=True)
class RivalSpace:
    """Another kind of design, whose best one a result shows beside its own.

    Attributes
    ----------
    label : what the result calls that design.
    effort : the share of a full search that it gets.
    start : turns a design of the user's space into one of this space, to start from.
    embed : writes a design of this space as one of the user's. None if that cannot be done.
    richer : whether it allows more than the user's space does, and not less.
    """

    label: str
    space: Space
    effort: float
    start: Callable[[Point], Point]
    embed: Callable[[Point], Point] | None = None
    richer: bool = False

"""A way to search, with the assumptions under which its proofs hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from queuewright.models.methods import Feature
from queuewright.optimize.problem import Problem
from queuewright.optimize.search import Search


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """The three lists name what is allowed, so whatever is added to a family later is refused at first.

    Attributes
    ----------
    name : what a refusal calls it.
    run : judges designs through the search, and writes what it proves into the search's findings.
    methods : the methods whose mathematics it relies on. None if it holds for any.
    handles : the features of a model that it covers. None for all.
    varies : the keys of `[search.vary]` that it knows. None for all.
    absent_classes : whether it covers classes with no arrivals.
    objection : any further reason why it does not apply, worded to follow its name.
    screening : the problem that it works on, if that is not the one it is given.
    """

    name: str
    run: Callable[[Search], None]
    methods: tuple[str, ...] | None
    handles: tuple[Feature, ...] | None
    varies: tuple[str, ...] | None
    absent_classes: bool = False
    objection: Callable[[Problem], str | None] = lambda problem: None
    screening: Callable[[Problem], Problem] = lambda problem: problem

    def refusal(self, problem: Problem) -> str | None:
        """Why it does not apply to the problem; None if it does."""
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

"""What a strategy has proved, and the question that it proved it for.

A proof never changes once it is made, and it sets no status. `pipeline/verdict.py` decides whether it
answers the user's question.
"""

from __future__ import annotations

from dataclasses import dataclass

from queuewright.optimize.goals.objectives import Limit, Objective
from queuewright.optimize.problem import Problem, Scenario
from queuewright.optimize.space.designs import Point, Space


@dataclass(frozen=True)
class Scope:
    """The question that a proof is about.

    Attributes
    ----------
    method : the one whose values it speaks of.
    space : the designs.
    objectives, limits : the goals, which may hold stand-ins for the user's percentiles.
    scenarios : the traffic on which the objectives are taken.
    stresses : further traffic under which the limits were required to hold.
    """

    method: str
    space: Space
    objectives: tuple[Objective, ...]
    limits: tuple[Limit, ...]
    scenarios: tuple[Scenario, ...]
    stresses: tuple[Scenario, ...]

    @classmethod
    def of(cls, problem: Problem) -> Scope:
        scenarios = problem.as_stated().scenarios
        return cls(
            problem.method, problem.space, problem.objectives, problem.limits, scenarios, problem.stresses
        )

    def covers(self, question: Scope) -> bool:
        """Whether a bound with this scope also bounds the question.

        The question may have more stresses, since a further stress can only rule designs out.
        """
        return (
            self.method == question.method
            and self.space == question.space
            and self.objectives == question.objectives
            and self.limits == question.limits
            and self.scenarios == question.scenarios
            and all(stress in question.stresses for stress in self.stresses)
        )


@dataclass(frozen=True)
class Easing:
    """How far one limit must be eased before a design can meet it along with all the others.

    Attributes
    ----------
    index : the limit's position among the problem's limits.
    least : no design meets the limits unless this one is eased to this value.
    enough, witness : a value at which a design was found, and that design. None if none was found.
    """

    index: int
    least: float
    enough: float | None = None
    witness: Point | None = None


@dataclass(frozen=True)
class Proof:
    """What is known of the designs that a search has not judged. All values are scores, so less is better.

    Attributes
    ----------
    how : the search in a sentence or two.
    exhaustive : whether every design was either judged or shown to be no better than one that was.
    bound : a score that no design within the limits beats. It is infinite if there is no such design.
    bound_meaning : what the bound or the curve is, in words.
    curve : for two objectives, pairs of scores that no design beats in both.
    prices : for each binding limit, its position and the score saved for each unit by which it is eased.
    easings : where no design meets the limits, how far each would have to be eased.
    finished : False if the strategy was stopped, and this is what it had proved by then.
    """

    scope: Scope
    how: str = ""
    exhaustive: bool = False
    bound: float | None = None
    bound_meaning: str = ""
    curve: tuple[tuple[float, float], ...] = ()
    prices: tuple[tuple[int, float], ...] = ()
    easings: tuple[Easing, ...] = ()
    finished: bool = True

"""A layout is everything about a design but its jump scheme: buffers, servers, rate and order."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

from queuewright.models.jump import JumpModel
from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.level_chain import LevelChain
from queuewright.models.jump.exact.means import ONE, Form
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.goals.expressions import Node, combine, number, scale, without_classes
from queuewright.optimize.problem import Problem
from queuewright.optimize.space.designs import Point


def layout_key(point: Point) -> str:
    """A name for the layout of a design, whatever its scheme."""
    return digest(point | {"jump": None})


@dataclass(frozen=True)
class Layout:
    """The layout at `point`.

    Attributes
    ----------
    names : the classes, the high one first.
    values : the design values that goals can name.
    chains, absent : by scenario, the chain and the classes that have no arrivals.
    """

    point: Point
    names: tuple[str, ...]
    values: dict[str, float]
    chains: tuple[Chain, ...]
    absent: tuple[tuple[str, ...], ...]

    @classmethod
    def at(cls, problem: Problem, point: Point) -> Layout:
        point = point | {"jump": None}
        model: Any = problem.space.build(point)
        assert isinstance(model, JumpModel)
        models: list[Any] = problem.under_scenarios(model)
        chains = tuple(each.chain() for each in models)
        if len(models) > 1 and not all(each.is_plain for each in models):
            # One compiled graph serves all scenarios, also those in which a class or its bursts are absent.
            general = [each.queue(all_phases=True).chain() for each in models]
            diagonal = all(each.diagonal for each in general)
            chains = tuple(replace(each, diagonal=diagonal) for each in general)
        return cls(point, model.names, model.design_values(), chains, tuple(each.absent for each in models))

    @functools.cached_property
    def key(self) -> str:
        return layout_key(self.point)

    @functools.cached_property
    def cost(self) -> int:
        """The work of judging one scheme, in states solved."""
        return sum(chain.cost for chain in self.chains)

    @property
    def hidden(self) -> bool:
        return self.chains[0].hidden

    @property
    def by_levels(self) -> bool:
        """Whether it takes the level solver, and not that of the paper's chain."""
        return isinstance(self.chains[0], LevelChain)

    def in_means(self, node: Node, scenario: int, otherwise: float) -> Node:
        """The goal as a tree over one scenario's stationary means, whose leaves are (scenario, position).

        It is `otherwise` if it has no meaning without the classes that have no arrivals there.
        """
        node = without_classes(node, self.absent[scenario]) or number(otherwise)
        table = self.chains[scenario].ratios()

        def linear(form: Form) -> Node:
            means = {k: number(1) if k == ONE else Node("mean", value=(scenario, k)) for k in form}
            return combine("+", *(scale(weight, means[k]) for k, weight in form.items()))

        def rewrite(leaf: Node) -> Node:
            if leaf.op != "metric":
                return number(self.values[leaf.value]) if leaf.op == "design" else leaf
            metric, name = leaf.value
            top, bottom = map(linear, table[metric, None if name is None else self.names.index(name)])
            return top if bottom == number(1) else combine("/", top, bottom)

        return node.substitute(rewrite)

"""Objectives and limits."""

from __future__ import annotations

import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from queuewright.models.base import Model
from queuewright.models.errors import InputError, shown
from queuewright.optimize.goals.arithmetic import Parsed
from queuewright.optimize.goals.expressions import Node, combine, difference, number, scale
from queuewright.optimize.goals.functions import Function
from queuewright.optimize.goals.parameters import NO_PARAMETERS, Parameters
from queuewright.optimize.goals.parser import Parser
from queuewright.optimize.space.dimensions import Dimension

_MIRRORED = {"<=": ">=", ">=": "<=", "<": ">", ">": "<"}


@dataclass(frozen=True)
class Objective:
    text: str
    value: Node
    maximize: bool = False
    unit_label: str | None = None

    @property
    def sign(self) -> int:
        """Turns the value into a score to minimise, and back."""
        return -1 if self.maximize else 1

    @property
    def score(self) -> Node:
        return scale(self.sign, self.value)


@dataclass(frozen=True)
class Limit:
    """`value relation bound`, with a constant side on the right."""

    text: str
    value: Node
    relation: str
    bound: Node
    unit_label: str | None = None

    @property
    def sign(self) -> int:
        """+1 for an upper limit, -1 for a lower one."""
        return 1 if self.relation.startswith("<") else -1

    @property
    def strict(self) -> bool:
        return not self.relation.endswith("=")

    @functools.cached_property
    def excess(self) -> Node:
        """Positive where the limit is broken."""
        return scale(self.sign, difference(self.value, self.bound))

    @property
    def unit(self) -> float:
        """What an excess is measured against: the size of a constant bound, else 1."""
        return abs(self.bound.value) or 1.0 if self.bound.op == "number" else 1.0


def parse_objective(
    text: str, model: Model, maximize: bool = False, parameters: Parameters = NO_PARAMETERS
) -> Objective:
    parser = Parser(text, model, parameters)
    sides, signs = parser.comparison()
    if signs:
        raise InputError(f"{shown(text)} is a limit. Move it to subject_to.")
    if isinstance(value := sides[0], list):
        if len(value) > 1:
            raise InputError(
                f"{shown(text)} has a value for each class. Name one, as in "
                f"{reference('delay', model.names[0])}, or wrap it in max, sum or mean."
            )
        value = value[0]
    if value.op == "number":
        raise InputError(f"{shown(text)} is a constant. Name a metric or a design value.")
    return Objective(text.strip(), value, maximize, parser.unit)


def parse_limits(text: str, model: Model, parameters: Parameters = NO_PARAMETERS) -> list[Limit]:
    """The limits in one goal: two for `a <= x <= b`. A per-class side must hold for every class."""
    parser = Parser(text, model, parameters)
    sides, signs = parser.comparison()
    if not signs:
        raise InputError(f"{shown(text)} compares nothing. Write a limit such as 'max(loss) <= 0.01'.")
    limits = []
    for (left, right), relation in zip(pairwise(sides), signs, strict=True):
        if _is_number(left):
            if _is_number(right):
                raise InputError(f"{shown(text)} compares two constants. Name a metric or a design value.")
            left, right, relation = right, left, _MIRRORED[relation]
        worst, best = ("max", "min") if relation.startswith("<") else ("min", "max")
        if isinstance(left, list) and isinstance(right, list):
            left, right = list(map(difference, left, right)), Node("number", value=0.0)
        value = combine(worst, *left) if isinstance(left, list) else left
        bound = combine(best, *right) if isinstance(right, list) else right
        side = "" if len(signs) == 1 else f" ({'upper' if worst == 'max' else 'lower'} side)"
        limits.append(Limit(text.strip() + side, value, relation, bound, parser.unit))
    return limits


def function_leaf(
    function: Function, model: Model, parameters: Parameters, dimensions: Sequence[Dimension], is_limit: bool
) -> Node:
    """The leaf of a user's function, with its needs spelled as results spell them."""
    needs = []
    for text in function.needs:
        side = Parser(text, model, parameters).comparison()[0][0]
        for node in side if isinstance(side, list) else [side]:
            needs += [metric for metric, _ in node.leaves("metric")]
    read = function.newly_read(
        needs=tuple(sorted(set(needs))), is_limit=is_limit, dimensions=tuple(dimensions)
    )
    return Node("function", value=read)


def function_limit(leaf: Node) -> Limit:
    return Limit(leaf.value.name, leaf, "<=", number(0))


def reference(metric: str, name: str | None) -> str:
    """How a goal names one class's metric."""
    if name is None:
        return metric
    return f"{metric}.{name}" if name.isidentifier() else f"{metric}[{json.dumps(name, ensure_ascii=False)}]"


def _is_number(side: Parsed) -> bool:
    return isinstance(side, Node) and side.op == "number"

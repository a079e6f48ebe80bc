"""Linear stand-ins for Python functions, with which the compiled search can propose designs.

A function is replaced by the largest of its tangents at the designs proposed so far, as in Kelley's method of
cutting planes. That is exact for a weighted sum, and soon becomes so for a maximum or an absolute value. For
any other function it is a guess. So the tangents only propose, and the function itself judges.
"""

from __future__ import annotations

import math
from collections import defaultdict

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.evaluation import cells, lookup
from queuewright.models.metrics import Metrics
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.goals.expressions import Node, combine, number, scale
from queuewright.optimize.goals.functions import Function
from queuewright.optimize.problem import Problem

# A slope is taken over this share of a metric. The least step keeps that of a tiny loss above rounding.
STEP, LEAST_STEP = 1e-5, 1e-11
# The design value that grows with each key of `[search.vary]`.
_SIZES = {"buffers": "total_buffer", "common_buffer": "total_buffer", "servers": "servers"}


class Tangents:
    """The tangents of a problem's functions."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._sizes = [_SIZES[each.name] for each in problem.space.dimensions if each.name in _SIZES]
        self._found: dict[Function, list[Node]] = defaultdict(list)
        # More is better for these, so the least of their tangents stands for them.
        self._maximized = {
            function
            for objective in problem.objectives
            for function in objective.value.leaves("function")
            if objective.maximize
        }

    def add(self, candidate: Candidate) -> None:
        """Take each function's tangent at a design, in each scenario."""
        for function in self._problem.functions:
            for model, found in candidate.by_scenario:
                tangent = self._tangent(function, model, found.rough_metrics)
                if tangent and tangent not in self._found[function]:
                    self._found[function].append(tangent)

    def problem(self) -> Problem | None:
        """The problem with no functions. None if some function has shown no slope."""
        if not self._problem.functions:
            return self._problem
        if not all(self._found[function] for function in self._problem.functions):
            return None

        def rewrite(leaf: Node) -> Node:
            if leaf.op != "function":
                return leaf
            return combine("min" if leaf.value in self._maximized else "max", *self._found[leaf.value])

        return self._problem.rewritten(rewrite)

    def _tangent(self, function: Function, model: Model, metrics: Metrics) -> Node | None:
        constant = function.probe(model, metrics)
        steps = {
            (metric, name): max(STEP * value, LEAST_STEP)
            for metric, name, value in cells(metrics)
            if value is not None
        }
        # At the kink of a maximum, central differences still give a tangent that lies below it.
        up = function.changes(model, metrics, steps)
        down = function.changes(model, metrics, {reference: -step for reference, step in steps.items()})
        parts = []  # each leaf, its value here, and the function's slope in it
        for reference, step in steps.items():
            slope = (up[reference] - down[reference]) / (2 * step)
            parts.append((Node("metric", value=reference), lookup(metrics, *reference) or 0.0, slope))
        for size in self._sizes:
            slope = _slope_in_size(function, model, metrics, size)
            parts.append((Node("design", value=size), model.design_values()[size], slope))
        terms = []
        for leaf, value, slope in parts:
            if slope and math.isfinite(slope):
                # Rounding makes a linear function's tangents at different designs equal.
                rounded = float(f"{slope:.5g}")
                terms.append(scale(rounded, leaf))
                constant -= rounded * value
        if not terms or not math.isfinite(constant):
            return None
        return combine("+", *terms, number(float(f"{constant:.9g}")))


def _slope_in_size(function: Function, model: Model, metrics: Metrics, size: str) -> float:
    """The price of one more place or server. A scheme fits only its own layout, so none is given."""
    plain = model.replace(jump=None)
    try:
        larger = plain.resized(size, plain.design_values()[size] + 1)
    except InputError:
        return math.nan
    return function.probe(larger, metrics) - function.probe(plain, metrics)

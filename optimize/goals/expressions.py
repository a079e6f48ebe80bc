"""Scalar expression trees: what goals become once they are parsed."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

# Opening a sum of maxima multiplies their counts. Past this it stays closed, and counts as not linear.
MAX_PIECES = 500
# For ceil and floor, a value within this share of a whole number is that number.
NEARLY_WHOLE = 1e-13


@dataclass(frozen=True)
class Node:
    """`op` is number, metric, design, function or a log's column for a leaf; otherwise + max min (any arity),
    * / ^, or one of abs, log, exp, ceil and floor.

    A leaf's `value` is the number, the pair (metric, class name or None), the design value's name, the
    user's `Function` or the column's position.
    """

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None

    @functools.cached_property
    def size(self) -> int:
        return 1 + sum(arg.size for arg in self.args)

    @functools.cached_property
    def depth(self) -> int:
        return 1 + max((arg.depth for arg in self.args), default=0)

    def leaves(self, op: str) -> Iterator[Any]:
        """The values of the leaves of one kind."""
        if self.op == op:
            yield self.value
        for arg in self.args:
            yield from arg.leaves(op)

    def evaluate(self, read: Callable[[Node], Any]) -> Any:
        """The value, for numbers or arrays that `read` gives for the leaves. Undefined is NaN or infinite."""
        with np.errstate(all="ignore"):
            return self._evaluate(read)

    def _evaluate(self, read: Callable[[Node], Any]) -> Any:
        if not self.args:
            return self.value if self.op == "number" else read(self)
        values = [arg._evaluate(read) for arg in self.args]
        return (
            UNARY[self.op](values[0]) if self.op in UNARY else functools.reduce(_OPERATIONS[self.op], values)
        )

    def substitute(self, replace: Callable[[Node], Node]) -> Node:
        """The tree with every leaf replaced and constants folded."""
        if not self.args:
            return replace(self)
        return combine(self.op, *(arg.substitute(replace) for arg in self.args))


def _as_meant(value: Any) -> Any:
    """A value that is whole but for rounding, as that whole number. So ceil(21 / 0.7) is 30, and not 31."""
    nearest = np.rint(value)
    return np.where(np.abs(value - nearest) <= NEARLY_WHOLE * np.abs(value), nearest, value)


UNARY: dict[str, Callable[[Any], Any]] = {
    "abs": abs,
    "log": np.log,
    "exp": np.exp,
    "ceil": lambda value: np.ceil(_as_meant(value)),
    "floor": lambda value: np.floor(_as_meant(value)),
}
_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": np.divide,
    "^": np.float_power,
    "max": np.maximum,
    "min": np.minimum,
}


def number(value: float) -> Node:
    return Node("number", value=float(value))


def combine(op: str, *args: Node) -> Node:
    """An inner node, or a number if all of `args` are."""
    if len(args) == 1 and op not in UNARY:
        return args[0]
    node = Node(op, args)
    return number(node.evaluate(float)) if all(arg.op == "number" for arg in args) else node  # type: ignore[arg-type]


def scale(factor: float, node: Node) -> Node:
    return node if factor == 1 else combine("*", number(factor), node)


def difference(left: Node, right: Node) -> Node:
    return combine("+", left, scale(-1, right))


def constant_factor(node: Node) -> tuple[float, Node] | None:
    """(c, x) if the node is c * x, x * c or x / (1 / c)."""
    if node.op == "*":
        for factor, rest in (node.args, node.args[::-1]):
            if factor.op == "number":
                return factor.value, rest
    if node.op == "/" and node.args[1].op == "number" and node.args[1].value:
        return 1 / node.args[1].value, node.args[0]
    return None


def without_classes(node: Node, absent: Collection[str]) -> Node | None:
    """What a goal says of the other classes; None if it has no meaning without the `absent` ones.

    They are left out of maxima, minima and sums. A difference or a ratio that names one has no meaning.
    """
    if not absent or not node.args:
        return None if node.op == "metric" and node.value[1] in absent else node
    kept = [each for arg in node.args if (each := without_classes(arg, absent))]
    if len(kept) < len(node.args):
        signs = {(constant_factor(arg) or (1, arg))[0] > 0 for arg in node.args if arg.op != "number"}
        droppable = node.op in ("max", "min") or (node.op == "+" and len(signs) == 1)
        if not droppable or all(each.op == "number" for each in kept):
            return None
    return combine(node.op, *kept)


def pieces(node: Node, factor: float = 1.0) -> list[Node]:
    """Expressions whose maximum is factor * node, with outer maxima and absolute values opened up."""
    if scaled := constant_factor(node):
        return pieces(scaled[1], factor * scaled[0])
    if node.op == ("max" if factor > 0 else "min"):
        return [piece for arg in node.args for piece in pieces(arg, factor)]
    if node.op == "abs" and factor > 0:
        return pieces(node.args[0], factor) + pieces(node.args[0], -factor)
    if node.op == "+":
        parts = [pieces(arg, factor) for arg in node.args]
        if np.prod([float(len(part)) for part in parts]) <= MAX_PIECES:
            return [combine("+", *chosen) for chosen in itertools.product(*parts)]
    return [scale(factor, node)]


def terms(node: Node, factor: float = 1.0) -> list[tuple[float, Node]]:
    """factor * node as a sum of coefficients times expressions that are not sums."""
    if scaled := constant_factor(node):
        return terms(scaled[1], factor * scaled[0])
    if node.op == "+":
        return [term for arg in node.args for term in terms(arg, factor)]
    return [(factor * node.value, number(1))] if node.op == "number" else [(factor, node)]


def value_and_slopes(node: Node, read: Callable[[Node], tuple[float, Any]]) -> tuple[Any, Any]:
    """By the chain rule, given those of the leaves. At a kink the slope is that of one side."""
    if not node.args:
        return (np.float64(node.value), 0.0) if node.op == "number" else read(node)
    parts = [value_and_slopes(arg, read) for arg in node.args]
    (x, dx), (y, dy) = parts[0], parts[-1]
    if node.op == "+":
        return sum(each[0] for each in parts), sum(each[1] for each in parts)
    if node.op in ("max", "min"):
        return (max if node.op == "max" else min)(parts, key=lambda each: each[0])
    if node.op in ("ceil", "floor"):
        return UNARY[node.op](x), dx * 0.0
    if node.op in UNARY:
        return UNARY[node.op](x), dx * {"abs": np.sign, "log": np.reciprocal, "exp": np.exp}[node.op](x)
    if node.op == "^":
        return x**y, y * x ** (y - 1) * dx + (x**y * np.log(x) * dy if np.any(dy) else 0.0)
    return (x * y, x * dy + y * dx) if node.op == "*" else (x / y, (dx - x / y * dy) / y)


def interval(node: Node, read: Callable[[Node], tuple[Any, Any]]) -> tuple[Any, Any]:
    """Bounds on the node, given bounds on its leaves. Where nothing can be said they are infinite."""
    if not node.args:
        return (node.value, node.value) if node.op == "number" else read(node)
    lows, highs = zip(*(interval(arg, read) for arg in node.args), strict=True)
    with np.errstate(all="ignore"):
        if node.op in ("+", "max", "min"):
            low, high = (functools.reduce(_OPERATIONS[node.op], ends) for ends in (lows, highs))
        elif node.op == "abs":
            low, high = np.maximum(np.maximum(lows[0], -highs[0]), 0), np.maximum(-lows[0], highs[0])
        elif node.op in UNARY:  # none of the others ever falls
            low, high = UNARY[node.op](lows[0]), UNARY[node.op](highs[0])
        else:
            corners = [_OPERATIONS[node.op](x, y) for x in (lows[0], highs[0]) for y in (lows[1], highs[1])]
            if node.op == "*":
                corners = [np.where(np.isnan(each), 0.0, each) for each in corners]  # 0 times no bound
            # The extremes are at the corners unless a divisor or a base can reach 0.
            safe = {"*": True, "/": (lows[1] > 0) | (highs[1] < 0), "^": lows[0] > 0}[node.op]
            low = np.where(safe, functools.reduce(np.minimum, corners), -np.inf)
            high = np.where(safe, functools.reduce(np.maximum, corners), np.inf)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

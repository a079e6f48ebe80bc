"""The power of time of an expression: 1 for a time, -1 for a rate and 0 for a count or a share.

While a goal is parsed, a quantity such as `20 s` is its number times a `unit` leaf, which holds the power.
"""

from __future__ import annotations

from queuewright.models.base import Model
from queuewright.optimize.goals.expressions import Node, number


def power_of(node: Node, model: Model) -> float | None:
    """None if the expression mixes powers, as a cost may. A bare number in a sum takes the others' power."""
    if node.op == "metric":
        return model.metric_named(node.value[0]).power
    if node.op == "design":
        return model.variables[node.value].power if node.value in model.variables else 0
    if not node.args:
        return node.value if node.op == "unit" else 0
    if node.op in ("+", "max", "min", "abs"):
        alike = {power_of(arg, model) for arg in node.args if arg.op != "number"}
        return alike.pop() if len(alike) == 1 else None
    first, last = power_of(node.args[0], model), power_of(node.args[-1], model)
    if first is None or last is None:
        return None
    if node.op in ("*", "/"):
        return first + last if node.op == "*" else first - last
    if node.op == "^" and node.args[1].op == "number":
        return float(first * node.args[1].value)
    return 0 if first == last == 0 else None


def without_units(node: Node) -> Node:
    if not any(node.leaves("unit")):
        return node
    return node.substitute(lambda leaf: number(1) if leaf.op == "unit" else leaf)

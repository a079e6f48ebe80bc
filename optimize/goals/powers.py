"""The dimension of an expression, as its `Power`.

While a goal is parsed, a quantity such as `20 s` is its number times a `unit` leaf, which holds the power.
"""

from __future__ import annotations

from queuewright.models.base import Model
from queuewright.models.inputs.powers import PLAIN, Power
from queuewright.optimize.goals.expressions import Node, number


def power_of(node: Node, model: Model) -> Power | None:
    """None if the expression mixes powers, as a cost may. A bare number in a sum takes the others' power."""
    if node.op == "metric":
        return model.metric_named(node.value[0]).power
    if node.op == "design":
        return model.design_power(node.value)
    if not node.args:
        return node.value if node.op == "unit" else PLAIN
    if node.op in ("+", "max", "min", "abs"):
        alike = {power_of(arg, model) for arg in node.args if arg.op != "number"}
        return alike.pop() if len(alike) == 1 else None
    first, last = power_of(node.args[0], model), power_of(node.args[-1], model)
    if first is None or last is None:
        return None
    if node.op in ("*", "/"):
        return first + last if node.op == "*" else first + last * -1
    if node.op == "^" and node.args[1].op == "number":
        return first * float(node.args[1].value)
    return None if first or last else PLAIN


def without_units(node: Node) -> Node:
    if not any(node.leaves("unit")):
        return node
    return node.substitute(lambda leaf: number(1) if leaf.op == "unit" else leaf)

"""Goals as instructions that a compiled loop can run.

Registers start with the means of every scenario, then hold constants and results. An instruction is
(operation, result, left, right).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuewright.models.jump.exact.means import MEANS
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.optimize.families.jump.checkpoints import Checkpoint
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.goals.expressions import NEARLY_WHOLE, Node, combine, difference, scale

ADD, MULTIPLY, DIVIDE, POWER, LARGER, SMALLER, ABSOLUTE, LOG, EXP, CEIL, FLOOR = range(11)
_CODES = {"+": ADD, "*": MULTIPLY, "/": DIVIDE, "^": POWER, "max": LARGER, "min": SMALLER, "abs": ABSOLUTE}
_CODES |= {"log": LOG, "exp": EXP, "ceil": CEIL, "floor": FLOOR}

# Positions in the outputs: the score, a front's two scores, then the excesses of the limits and the cap.
SCORE, FIRST, SECOND, EXCESSES = range(4)
_TINY = Node("number", value=1e-300)


class Instructions(NamedTuple):
    """The lines of `code`, the first values of the `registers`, and which of those are the `outputs`."""

    code: Array
    registers: Array
    outputs: Array


class Rank(NamedTuple):
    """Sorts better schemes first. Excesses are relative to their limits."""

    broken: float  # the worst excess if it is positive, else 0
    score: float
    worst: float  # the worst excess

    def is_about_as_good_as(self, other: Rank, share: float) -> bool:
        """Whether it is no worse than `other`, with this share of the score counted as no difference."""
        return (self.broken, self.score) <= (other.broken, other.score + share * abs(other.score))


def goal_trees(layout: Layout, target: Target, front: Sequence[Node] = ()) -> list[Node]:
    """The outputs as trees over the means of all scenarios."""
    scenarios = range(len(layout.chains))
    scored = [k for k in scenarios if k not in target.unscored]

    def worst(node: Node) -> Node:
        return combine("max", *(layout.in_means(node, k, -1.0) for k in scenarios))

    def aggregated(node: Node) -> Node:
        if target.shares is None:
            return combine("max", *(layout.in_means(node, k, -np.inf) for k in scored))
        return combine("+", *(scale(target.shares[k], layout.in_means(node, k, 0.0)) for k in scored))

    excesses = []
    for limit in target.limits:
        if limit.bound.op == "number":
            excess = scale(1 / limit.unit, limit.excess)
        else:
            sizes = (combine("abs", limit.value), combine("abs", limit.bound), _TINY)
            excess = combine("/", limit.excess, combine("max", *sizes))
        if limit.strict:  # an excess of exactly 0 then breaks it
            excess = combine("+", excess, _TINY)
        excesses.append(worst(excess))
    if target.cap:
        excesses.append(
            scale(1 / target.cap.unit, difference(aggregated(target.cap.value), target.cap.bound))
        )
    first, second = front or (target.score, target.score)
    return [aggregated(target.score), aggregated(first), aggregated(second), *excesses]


def assemble(layout: Layout, target: Target, front: Sequence[Node] = ()) -> Instructions:
    registers = [0.0] * (MEANS * len(layout.chains))
    code: list[tuple[int, int, int, int]] = []
    known: dict[Node, int] = {}

    def place(node: Node) -> int:
        """The register that holds the node's value, once its instructions have been added."""
        if node.op == "mean":
            scenario, position = node.value
            return int(scenario * MEANS + position)
        if node not in known:
            operands = [place(arg) for arg in node.args]
            known[node] = result = len(registers)
            registers.append(node.value or 0.0)
            if operands:
                # An operation on one operand ignores its right side. Further operands are folded in.
                left = operands[0]
                for right in operands[1:] or operands:
                    code.append((_CODES[node.op], result, left, right))
                    left = result
        return known[node]

    outputs = [place(node) for node in goal_trees(layout, target, front)]
    return Instructions(
        np.array(code, np.int64).reshape(-1, 4), np.array(registers), np.array(outputs, np.int64)
    )


@kernel
def execute(code: Array, registers: Array) -> None:
    """Run the instructions. NaN passes through max and min."""
    for line in range(len(code)):
        op, x, y = code[line, 0], registers[code[line, 2]], registers[code[line, 3]]
        if op == MULTIPLY:
            value = x * y
        elif op == ADD:
            value = x + y
        elif op == DIVIDE:
            value = x / y
        elif op == LARGER:
            value = y if y > x or math.isnan(y) else x
        elif op == SMALLER:
            value = y if y < x or math.isnan(y) else x
        elif op == LOG:
            value = np.log(x)
        elif op == EXP:
            value = np.exp(x)
        elif op in (CEIL, FLOOR):
            value = np.rint(x)
            if abs(x - value) > NEARLY_WHOLE * abs(x):
                value = np.ceil(x) if op == CEIL else np.floor(x)
        elif op == POWER:
            value = x**y
        else:
            value = abs(x)
        registers[code[line, 1]] = value


def outputs_of(program: Instructions, means: Sequence[Array]) -> Array:
    """The outputs for a scheme's means in each scenario. An output that is undefined is infinite."""
    registers = program.registers.copy()
    registers[: MEANS * len(means)] = np.ravel(means)
    execute(program.code, registers)
    values = registers[program.outputs]
    return np.where(np.isfinite(values), values, np.inf)


def rank_outputs(values: Array) -> Rank:
    worst = float(values[EXCESSES:].max(initial=-np.inf))
    return Rank(max(worst, 0.0), float(values[SCORE]), worst)


def rank_means(program: Instructions, means: Sequence[Array]) -> Rank:
    return rank_outputs(outputs_of(program, means))


def matrix_outputs(layout: Layout, program: Instructions, a: Array, checkpoint: Checkpoint) -> Array:
    """The outputs for the jump matrix `a`, which is solved in each scenario."""
    means = []
    for chain in layout.chains:
        checkpoint.before(chain.cost)
        means.append(chain.means(a))
    return outputs_of(program, means)


def rank_matrix(layout: Layout, program: Instructions, a: Array, checkpoint: Checkpoint) -> Rank:
    return rank_outputs(matrix_outputs(layout, program, a, checkpoint))

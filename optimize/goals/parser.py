"""The goal language. Text is parsed into trees and never executed.

    comparison = sum (("<=" | ">=" | "<" | ">") sum)*
    sum        = product (("+" | "-") product)*
    product    = signed (("*" | "/") signed)*
    signed     = ("+" | "-") signed | atom ("^" signed)?
    atom       = number | "(" sum ")" | function "(" sum ("," sum)* ")" | design value | metric class?
    class      = "." name | "[" quoted name "]"

A per-class metric without a class is a vector. Arithmetic acts on each entry; functions reduce it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from queuewright.models.base import Model
from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.limits import MAX_GOAL_DEPTH, MAX_GOAL_LENGTH, check_limit
from queuewright.models.inputs.tables import find_name, to_number
from queuewright.models.metrics import Tail, parse_tail
from queuewright.optimize.goals.expressions import Node, combine, difference, number, scale

FUNCTIONS = ("max", "min", "sum", "abs", "mean", "spread")
# Nested functions over 200 classes multiply a goal's size; this many terms take a tenth of a second.
MAX_NODES = 100_000

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?:\s*%)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<symbol><=|>=|=<|=>|==|\*\*|\S)
    )""",
    re.VERBOSE,
)
_CLASS = re.compile(
    r"""\s*(?:\.\s*([\w\u0300-\u036f]+)|\[\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|[“‘](.*?)[”’])\s*\])"""
)
_SPELLINGS = {"≤": "<=", "⩽": "<=", "=<": "<=", "≥": ">=", "⩾": ">=", "=>": ">=", "**": "^"}
_SPELLINGS |= {"×": "*", "·": "*", "−": "-", "–": "-", "÷": "/"}

# One tree for a single number, or a list with one for each class.
Parsed = Node | list[Node]


class Parser:
    """Parses one goal against the metrics, classes and design values of `model`."""

    def __init__(self, text: str, model: Model) -> None:
        check_limit(len(text), MAX_GOAL_LENGTH, "characters in a goal")
        self._text, self._model = text, model
        self._at = self._depth = 0

    def comparison(self) -> tuple[list[Parsed], list[str]]:
        """The sides of the whole text, and the comparison signs between them."""
        sides, signs = [self._sum()], []
        while sign := self._take("<=", ">=", "<", ">"):
            signs.append(sign)
            sides.append(self._sum())
        if (token := self._peek()[1]) in ("=", "=="):
            raise self._fault("equality cannot be met exactly. Use <= and >=, or abs(a - b) <= tolerance.")
        if token:
            raise self._fault(f"did not expect {token!r}. Check the operators and brackets.")
        return sides, signs

    def _fault(self, problem: str) -> InputError:
        return InputError(f"in {shown(self._text)}: {problem}")

    def _peek(self) -> tuple[str, str, int]:
        """The next token's kind, text and end."""
        if not (match := _TOKEN.match(self._text, self._at)):
            return "", "", len(self._text)
        kind = match.lastgroup or ""
        return kind, _SPELLINGS.get(match[kind], match[kind]), match.end()

    def _take(self, *symbols: str) -> str | None:
        _, token, end = self._peek()
        if token not in symbols:
            return None
        self._at = end
        return token

    def _expect(self, symbol: str) -> None:
        if not self._take(symbol):
            raise self._fault(f"expected {symbol!r} at character {self._at + 1}.")

    def _checked(self, node: Node) -> Node:
        check_limit(node.depth, 2 * MAX_GOAL_DEPTH, "nested operations in a goal")
        check_limit(node.size, MAX_NODES, "terms in a goal")
        if node.op == "number" and not math.isfinite(node.value):
            raise self._fault("its constant part is not a finite number. Look for a division by 0.")
        return node

    def _each(self, build: Callable[..., Node], *operands: Parsed) -> Parsed:
        if not any(isinstance(operand, list) for operand in operands):
            return self._checked(build(*operands))
        return [
            self._checked(build(*(each[k] if isinstance(each, list) else each for each in operands)))
            for k in range(len(self._model.classes))
        ]

    def _sum(self) -> Parsed:
        parts = [self._product()]
        while sign := self._take("+", "-"):
            parts.append(self._product() if sign == "+" else self._each(_negated, self._product()))
        return self._each(lambda *args: combine("+", *args), *parts)

    def _product(self) -> Parsed:
        value = self._signed()
        while sign := self._take("*", "/"):
            right = self._signed()
            if sign == "/" and right == number(0):
                raise self._fault("it divides by 0.")
            value = self._each(lambda a, b, op=sign: combine(op, a, b), value, right)
        return value

    def _signed(self) -> Parsed:
        self._depth += 1
        check_limit(self._depth, MAX_GOAL_DEPTH, "levels of nesting in a goal")
        if sign := self._take("+", "-"):
            value = self._signed() if sign == "+" else self._each(_negated, self._signed())
        else:
            value = self._atom()
            if self._take("^"):
                value = self._each(lambda a, b: combine("^", a, b), value, self._signed())
        self._depth -= 1
        return value

    def _atom(self) -> Parsed:
        kind, token, self._at = self._peek()
        if kind == "number":
            if re.match(r",[0-9]", self._text[self._at :]) and token.isdigit():
                raise self._fault(
                    "a comma between digits is ambiguous: a decimal comma? "
                    "Write a decimal point, or a space after a comma that separates values."
                )
            return number(to_number(token))
        if token == "(":
            value = self._sum()
            self._expect(")")
            return value
        if kind != "name":
            raise self._fault(
                f"expected a number or a metric, but found {repr(token) if token else 'the end'}."
            )
        word = token.lower()
        if word in FUNCTIONS:
            return self._call(word)
        if word in self._model.design_values():
            return Node("design", value=word)
        return self._metric(word)

    def _call(self, function: str) -> Parsed:
        self._expect("(")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")")
        values = [node for each in arguments for node in (each if isinstance(each, list) else [each])]
        if function == "abs":
            if len(arguments) > 1:
                raise self._fault("abs takes one value.")
            return self._each(lambda node: combine("abs", node), arguments[0])
        if function == "spread":
            return self._checked(difference(combine("max", *values), combine("min", *values)))
        if function == "mean":
            if len(arguments) > 1 or not isinstance(arguments[0], list):
                raise self._fault("mean weighs classes by throughput, so it takes one per-class metric.")
            flows = [Node("metric", value=("throughput", name)) for name in self._model.names]
            weighted = (combine("*", flow, value) for flow, value in zip(flows, values, strict=True))
            return self._checked(combine("/", combine("+", *weighted), combine("+", *flows)))
        return self._checked(combine("+" if function == "sum" else function, *values))

    def _metric(self, word: str) -> Parsed:
        if word == "started_within":
            self._expect("(")
            time = self._sum()
            self._expect(")")
            if not isinstance(time, Node) or time.op != "number" or time.value < 0:
                raise self._fault("started_within takes a time, as in started_within(20).")
            word = Tail(word, time.value).name
        tail = parse_tail(word)
        if word not in self._model.metrics and not tail:
            known = [*self._model.metrics, "delay_p95", "started_within", *self._model.design_values()]
            raise self._fault(f"{word!r} is not a known metric. {suggest(word, [*known, *FUNCTIONS])}")
        word = tail.name if tail else word
        chosen = _CLASS.match(self._text, self._at)
        if not self._model.metric_named(word).per_class:
            if chosen:
                raise self._fault(f"{word} is one number for the whole queue. Remove the class.")
            return Node("metric", value=(word, None))
        if not chosen:
            if self._peek()[1] in (".", "["):
                raise self._fault(f'name a class as {word}.name or {word}["class name"].')
            return [Node("metric", value=(word, name)) for name in self._model.names]
        self._at = chosen.end()
        written = chosen[chosen.lastindex or 0]
        try:
            name = written if written in self._model.names else re.sub(r"\\(.)", r"\1", written)
            return Node("metric", value=(word, find_name(name, self._model.names)))
        except InputError as error:
            hint = "" if all(map(str.isidentifier, self._model.names)) else f' Quote names as {word}["name"].'
            raise self._fault(error.problem + hint) from None


def _negated(node: Node) -> Node:
    return scale(-1, node)

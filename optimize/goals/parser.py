"""The goal language. Text is parsed into trees and never executed.

    comparison = sum (("<=" | ">=" | "<" | ">") sum)*
    sum        = product (("+" | "-") product)*
    product    = signed (("*" | "/") signed)*
    signed     = ("+" | "-") signed | atom ("^" signed)?
    atom       = number unit? | "(" sum ")" | function "(" sum ("," sum)* ")" | design value | metric class?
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
from queuewright.models.inputs.units import PER, RATE, TIME, UNIT, unit_label
from queuewright.models.metrics import Tail, parse_tail
from queuewright.optimize.goals.expressions import UNARY, Node, combine, difference, number, scale
from queuewright.optimize.goals.powers import power_of, without_units

FUNCTIONS = ("max", "min", "sum", "abs", "mean", "spread", "log", "exp", "sqrt")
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
# After a number. In `1/12 h` the fraction binds first, and `1/min(...)` is no rate.
_UNIT = re.compile(rf"(?P<divisor>\s*/\s*[0-9.]+)?\s*(?P<per>{PER}\s*)?(?:{UNIT})(?!\w|\s*\()", re.IGNORECASE)
_SPELLINGS = {"≤": "<=", "⩽": "<=", "=<": "<=", "≥": ">=", "⩾": ">=", "=>": ">=", "**": "^"}
_SPELLINGS |= {"×": "*", "·": "*", "−": "-", "–": "-", "÷": "/"}

# One tree for a single number, or a list with one for each class.
Parsed = Node | list[Node]


class Parser:
    """Parses one goal against the metrics, classes and design values of `model`.

    Attributes
    ----------
    unit : the label of the unit of the goal's values, if it is known.
    bare_times : whether a time or a rate other than 0 was written with no unit.
    called : whether the goal calls a function.
    """

    def __init__(self, text: str, model: Model) -> None:
        check_limit(len(text), MAX_GOAL_LENGTH, "characters in a goal")
        self._text, self._model = text, model
        self._at = self._depth = 0
        self.unit: str | None = None
        self.bare_times = self.called = False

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
        self._check_powers([side[0] if isinstance(side, list) else side for side in sides])
        return [self._each(without_units, side) for side in sides], signs

    def _check_powers(self, sides: list[Node]) -> None:
        powers = {power_of(side, self._model) for side in sides if side.op != "number"}
        if len(powers - {None}) > 1 and any(any(side.leaves("unit")) for side in sides):
            raise self._fault("its sides differ in kind. A time goes with 20 s, and a rate with 200/h.")
        if len(powers) == 1 and (power := powers.pop()):
            self.unit = unit_label(self._model.time_unit, power)
            self.bare_times |= any(side.op == "number" and side.value for side in sides)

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
            raise self._fault(
                "its constant part is not a finite number. Look for a division by 0, or a log of 0."
            )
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
            return self._quantity(token)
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

    def _quantity(self, token: str) -> Node:
        if token.endswith("%") or not (match := _UNIT.match(self._text, self._at)):
            return number(to_number(token))
        divided = self._text[: self._at].removesuffix(token).rstrip().endswith(("/", "^", "**"))
        if divided and match["divisor"]:
            raise self._fault(f"{token + match[0]!r} could be read in two ways here. Add brackets.")
        self._at, power = match.end(), RATE if match["per"] else TIME
        try:
            amount = self._model.time_in_unit(token + match[0], power)
        except InputError as error:
            raise self._fault(error.problem) from None
        if amount is None:
            raise self._fault(f"cannot read {token + match[0]!r}. Write a rate as 200/h.")
        return Node("*", (number(amount), Node("unit", value=power)))

    def _call(self, function: str) -> Parsed:
        self.called = True
        self._expect("(")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")")
        values = [node for each in arguments for node in (each if isinstance(each, list) else [each])]
        if function in (*UNARY, "sqrt"):
            if len(arguments) > 1:
                raise self._fault(f"{function} takes one value.")
            if function == "sqrt":
                return self._each(lambda node: combine("^", node, number(0.5)), arguments[0])
            return self._each(lambda node: combine(function, node), arguments[0])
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
            if isinstance(time, Node) and time.op == "number":
                self.bare_times |= time.value != 0
            elif isinstance(time, Node) and power_of(time, self._model) == TIME:
                time = self._checked(without_units(time))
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

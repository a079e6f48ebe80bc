"""The arithmetic that goals and a log's columns share. Text is parsed into trees and never executed.

sum        = product (("+" | "-") product)*
product    = signed (("*" | "/") signed)*
signed     = ("+" | "-") signed | atom ("^" signed)?
atom       = number unit? | "(" sum ")" | whatever a subclass makes of a name
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_GOAL_DEPTH, MAX_GOAL_LENGTH, check_limit
from queuewright.models.inputs.powers import RATE, TIME, Power
from queuewright.models.inputs.tables import to_number
from queuewright.models.inputs.units import ANY_UNIT, parse_quantity
from queuewright.optimize.goals.expressions import Node, combine, number, scale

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
# After a number. In `1/12 h` the fraction binds first, and `1/min(...)` is no rate.
_UNIT = re.compile(rf"(?P<divisor>\s*/\s*[0-9.]+)?\s*(?:{ANY_UNIT})(?!\w|\s*\()", re.IGNORECASE)
_SPELLINGS = {"≤": "<=", "⩽": "<=", "=<": "<=", "≥": ">=", "⩾": ">=", "=>": ">=", "**": "^"}
_SPELLINGS |= {"×": "*", "·": "*", "−": "-", "–": "-", "÷": "/"}

# One tree for a single number, or a list with one for each class.
Parsed = Node | list[Node]


class Arithmetic:
    """A recursive-descent parser of one text. `time_in_unit` converts a quantity, given its power."""

    _NAMES = "a name"
    # The kinds of quantity that the text may hold.
    _POWERS: tuple[Power, ...] = (TIME, RATE)

    def __init__(self, text: str, time_in_unit: Callable[[str, Power], float | None]) -> None:
        check_limit(len(text), MAX_GOAL_LENGTH, "characters in a goal")
        self._text, self._time_in_unit = text, time_in_unit
        self._at = self._depth = 0

    def _named(self, word: str) -> Parsed:
        """What starts with a name that has just been read."""
        raise NotImplementedError

    def _check_unit(self, quantity: str) -> None:
        """Refuse a number with a unit if a subclass could read it in another way."""

    def _arguments(self) -> list[Parsed]:
        self._expect("(")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._expect(")")
        return arguments

    def _end(self) -> None:
        if token := self._peek()[1]:
            raise self._fault(f"did not expect {token!r}. Check the operators and brackets.")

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
            for k in range(max(len(each) for each in operands if isinstance(each, list)))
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
                f"expected a number or {self._NAMES}, but found {repr(token) if token else 'the end'}."
            )
        return self._named(token.lower())

    def _quantity(self, token: str) -> Node:
        if token.endswith("%") or not (match := _UNIT.match(self._text, self._at)):
            return number(to_number(token))
        self._check_unit(token + match[0])
        divided = self._text[: self._at].removesuffix(token).rstrip().endswith(("/", "^", "**"))
        if divided and match["divisor"]:
            raise self._fault(f"{token + match[0]!r} could be read in two ways here. Add brackets.")
        self._at = match.end()
        try:
            quantity = parse_quantity(token + match[0])
            amount = self._time_in_unit(token + match[0], quantity.power) if quantity else None
        except InputError as error:
            raise self._fault(error.problem) from None
        if quantity is None or amount is None or quantity.power not in self._POWERS:
            raise self._fault(f"cannot read {token + match[0]!r}. Write a rate as 200/h.")
        return Node("*", (number(amount), Node("unit", value=quantity.power)))


def _negated(node: Node) -> Node:
    return scale(-1, node)

"""What a key of `[log]` says about the columns: one by name or number, or arithmetic over several."""

from __future__ import annotations

import re
from collections.abc import Sequence

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.units import UNIT, read_quantity, to_unit
from queuewright.optimize.goals.arithmetic import Arithmetic, Parsed
from queuewright.optimize.goals.expressions import Node, combine, number
from queuewright.studies.logs.spellings import clean, name_key

# A header that ends in a unit, as in "latency_ms" or "Handle time (min)". A bare h or d is too often a name.
_HEADER_UNIT = re.compile(
    rf"(.+?)(?:\s*[\[(]({UNIT})\.?[\])]|[\s_.-](?![hd]$)({UNIT})|(?-i:(?<=[a-z])(Ms|Sec|Seconds|Minutes)))",
    re.IGNORECASE,
)
_QUOTED = re.compile(r"""\s*(?:`([^`]+)`|"([^"]+)"|'([^']+)'|\[([^\]]+)\]|\$(\d+))""")
_FUNCTIONS = ("max", "min", "sqrt", "abs", "log", "exp")


def header_unit(name: str) -> str | None:
    if spelled_short := re.fullmatch(
        r".+?[\s_.(\[-]?(milli|micro|nano)(?:s|secs?|seconds?)[\])]?", name.lower()
    ):
        return to_unit(f"{spelled_short[1]}second")
    match = _HEADER_UNIT.fullmatch(name)
    return to_unit(match[match.lastindex or 0]) if match else None


def _short(name: str) -> str:
    return re.sub(r"\s*[\[(][^\])]*[\])]$", "", name)


def find_column(wanted: str | int, names: Sequence[str]) -> int:
    """The position of a column. Letter case, spaces and a unit in brackets need not be as in the header."""
    if isinstance(wanted, str):
        key = name_key(wanted)
        for same in (
            lambda name: name == wanted,
            lambda name: key and name_key(name) == key,
            lambda name: key and name_key(_short(name)) == key,
        ):
            if len(found := [k for k, name in enumerate(names) if same(name)]) > 1:
                numbers = " and ".join(str(k + 1) for k in found)
                raise InputError(f"{shown(wanted)} is the name of the columns {numbers}. Give one's number.")
            if found:
                return found[0]
    written = re.fullmatch(r"\$?([0-9]{1,6})", str(wanted))
    if written and 1 <= int(written[1]) <= len(names):
        return int(written[1]) - 1
    if written or not any(names):
        advice = (
            " If that is wrong, set log.separator." if written else " It has no header, so give a number."
        )
        raise InputError(f"there is no column {shown(wanted)}: the table has {len(names)}.{advice}")
    raise InputError(
        f"there is no column {shown(wanted)}. {suggest(str(wanted), filter(None, names), names=True)}"
    )


class ColumnParser(Arithmetic):
    """Columns are leaves that hold their position. A time such as `30 ms` becomes a number in `unit`."""

    _NAMES = "a column"

    def __init__(self, text: str, names: Sequence[str], unit: str) -> None:
        super().__init__(text, lambda quantity, power: read_quantity(quantity, power, unit))
        self._names = names
        spelled = {
            each
            for name in names
            for each in (clean(name), _short(clean(name)))
            if re.match(r"[^\W\d]", each)
        }
        words = [re.findall(r"[^\W_]+|[^\w\s]", each) for each in sorted(spelled, key=len, reverse=True)]
        patterns = "|".join(r"[\s_]*".join(map(re.escape, each)) for each in words) or "(?!)"
        self._column = re.compile(rf"\s*({patterns})(?!\w|\s*\()", re.IGNORECASE)

    def expression(self) -> Node:
        node = self._sum()
        self._end()
        assert isinstance(node, Node)
        if not any(True for _ in node.leaves("column")):
            raise self._fault(
                "it names no column. For one time for all jobs, give the class its own service."
            )
        return node

    def _atom(self) -> Parsed:
        if match := _QUOTED.match(self._text, self._at) or self._column.match(self._text, self._at):
            self._at = match.end()
            return Node("column", value=find_column(match[match.lastindex or 0], self._names))
        return super()._atom()

    def _named(self, word: str) -> Parsed:
        if word not in _FUNCTIONS:
            return Node("column", value=find_column(word, self._names))
        arguments = [each for each in self._arguments() if isinstance(each, Node)]
        if word not in ("max", "min") and len(arguments) > 1:
            raise self._fault(f"{word} takes one value.")
        return combine("^", arguments[0], number(0.5)) if word == "sqrt" else combine(word, *arguments)


def is_sum(node: Node) -> bool:
    """Whether the arithmetic only adds and subtracts columns, so that it has their unit."""
    if node.op == "*" and node.args[0] == number(-1):
        return is_sum(node.args[1])
    return node.op == "column" or node.op == "+" and all(map(is_sum, node.args))


def select(wanted: str | int, names: Sequence[str], unit: str) -> Node:
    """One column, or else the arithmetic that the text spells."""
    try:
        return Node("column", value=find_column(wanted, names))
    except InputError:
        if not re.search(r"[-+*/^(`×]", str(wanted)):
            raise
    return ColumnParser(str(wanted), names, unit).expression()

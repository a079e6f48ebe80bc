"""The goal language, on top of `arithmetic`.

    comparison = sum (("<=" | ">=" | "<" | ">") sum)*
    atom       = number unit? | "(" sum ")" | function "(" sum ("," sum)* ")" | parameter | design value
               | metric class? | symbol of the family's paper
    class      = "." name | "[" quoted name "]"

A per-class metric without a class is a vector. Arithmetic acts on each entry; functions reduce it.
"""

from __future__ import annotations

import re

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.powers import BIT_RATE, RATE, SIZE, TIME
from queuewright.models.inputs.tables import find_name
from queuewright.models.inputs.units import unit_label
from queuewright.models.metrics import Tail, parse_tail
from queuewright.optimize.goals.arithmetic import Arithmetic, Parsed
from queuewright.optimize.goals.expressions import UNARY, Node, combine, difference, number
from queuewright.optimize.goals.notation import paper_hint, paper_leaf
from queuewright.optimize.goals.parameters import NO_PARAMETERS, Parameters, quantity_of
from queuewright.optimize.goals.powers import power_of, without_units

FUNCTIONS = ("max", "min", "sum", "abs", "mean", "spread", "log", "exp", "sqrt", "ceil", "floor")
_CLASS = re.compile(
    r"""\s*(?:\.\s*([\w\u0300-\u036f]+)|\[\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|[“‘](.*?)[”’])\s*\])"""
)


class Parser(Arithmetic):
    """Parses one goal against the metrics, classes and design values of `model`, and the `parameters`.

    Attributes
    ----------
    unit : the label of the unit of the goal's values, if it is known.
    bare_times : whether a time or a rate other than 0 was written with no unit.
    indirect : whether the goal calls a function, or names a parameter or a symbol of the paper.
    """

    _NAMES = "a metric"
    _POWERS = (TIME, RATE, SIZE, BIT_RATE)

    def __init__(self, text: str, model: Model, parameters: Parameters = NO_PARAMETERS) -> None:
        super().__init__(text, model.time_in_unit)
        self._model, self._parameters = model, parameters
        self.unit: str | None = None
        self.bare_times = self.indirect = False

    def comparison(self) -> tuple[list[Parsed], list[str]]:
        """The sides of the whole text, and the comparison signs between them."""
        sides, signs = [self._sum()], []
        while sign := self._take("<=", ">=", "<", ">"):
            signs.append(sign)
            sides.append(self._sum())
        if self._peek()[1] in ("=", "=="):
            raise self._fault("equality cannot be met exactly. Use <= and >=, or abs(a - b) <= tolerance.")
        self._end()
        self._check_powers([side[0] if isinstance(side, list) else side for side in sides])
        return [self._each(without_units, side) for side in sides], signs

    def _check_powers(self, sides: list[Node]) -> None:
        powers = {power_of(side, self._model) for side in sides if side.op != "number"}
        if len(powers - {None}) > 1 and any(any(side.leaves("unit")) for side in sides):
            advice = "A time goes with 20 s, and a rate with 200/h."
            if powers & {SIZE, BIT_RATE}:
                advice += (
                    " Only link_rate and bit_rate go with 20 Mbit/s, and only a room in bytes with 64 kB."
                )
            raise self._fault(f"its sides differ in kind. {advice}")
        if len(powers) == 1 and (power := powers.pop()):
            self.unit = unit_label(self._model.time_unit, power)
            self.bare_times |= bool(power.time) and any(side.op == "number" and side.value for side in sides)

    def _named(self, word: str) -> Parsed:
        if word in FUNCTIONS:
            return self._call(word)
        if word in self._model.design_values():
            return Node("design", value=word)
        if word in self._parameters:
            return self._parameter(word)
        if word not in self._model.metrics and (leaf := paper_leaf(word, self._model)):
            self.indirect = True
            return leaf
        return self._metric(word)

    def _parameter(self, name: str) -> Node:
        """The same tree as if the value had been written in the name's place."""
        self.indirect = True
        amount, power = quantity_of(self._parameters[name], self._model.time_unit or "s")
        return Node("*", (number(amount), Node("unit", value=power))) if power else number(amount)

    def _check_unit(self, quantity: str) -> None:
        word = re.findall(r"[^\W\d]+", quantity)[-1].lower()
        if word in self._parameters:
            raise self._fault(
                f"in {quantity.strip()!r}, {word} could be a unit of time or the parameter. Rename the "
                "parameter."
            )

    def _call(self, function: str) -> Parsed:
        self.indirect = True
        arguments = self._arguments()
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
        if word in self._model.derived_metrics:
            self.indirect = True
            if reason := self._model.undefined(word):
                raise self._fault(f"{reason}.")
        elif word not in self._model.metrics and not tail:
            derived = [each for each in self._model.derived_metrics if not self._model.undefined(each)]
            known = [
                *self._model.metrics,
                *derived,
                "delay_p95",
                "started_within",
                *self._model.design_values(),
            ]
            hint = paper_hint(word, self._model) or suggest(word, [*self._parameters, *known, *FUNCTIONS])
            raise self._fault(f"{word!r} is not a known metric. {hint}")
        word = tail.name if tail else word
        chosen = _CLASS.match(self._text, self._at)
        if not self._model.metric_named(word).per_class:
            if chosen:
                raise self._fault(f"{word} is one number for the whole queue. Remove the class.")
            return Node("metric", value=(word, None))
        if not chosen:
            if self._peek()[1] in (".", "["):
                raise self._fault(f'name a class as {word}.name or {word}["class name"].')
            return [_of_class(word, name) for name in self._model.names]
        self._at = chosen.end()
        written = chosen[chosen.lastindex or 0]
        try:
            name = written if written in self._model.names else re.sub(r"\\(.)", r"\1", written)
            return _of_class(word, find_name(name, self._model.names))
        except InputError as error:
            hint = "" if all(map(str.isidentifier, self._model.names)) else f' Quote names as {word}["name"].'
            raise self._fault(error.problem + hint) from None


def _of_class(metric: str, name: str) -> Node:
    """A class's `bit_rate` is written out in metrics that every method and strategy knows."""
    if metric != "bit_rate":
        return Node("metric", value=(metric, name))
    in_service = difference(_of_class("number", name), _of_class("waiting", name))
    return combine("*", Node("design", value="link_rate"), in_service)


def check_parameters(parameters: Parameters, model: Model) -> None:
    """Refuse a parameter whose name already means something in a goal, or whose unit the model lacks."""
    for name, value in parameters.items():
        try:
            if meaning := _meaning(name, model):
                raise InputError(f"is already {meaning}. Rename the parameter, as in my_{name}.")
            if isinstance(value, str):
                model.time_in_unit(value, quantity_of(value, "s").power)
        except InputError as error:
            raise error.under("parameters", name) from None


def _meaning(word: str, model: Model) -> str | None:
    if word in FUNCTIONS:
        return "the name of a function"
    if word in model.metrics or word in model.derived_metrics or word == "started_within" or parse_tail(word):
        return "the name of a metric"
    if word in model.design_values():
        return "the name of a design value"
    if leaf := paper_leaf(word, model):
        return f"the paper's symbol for {leaf.value if leaf.op == 'design' else leaf.value[0]}"
    return None

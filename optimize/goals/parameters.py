"""The `[parameters]` table: named numbers that goals may use."""

from __future__ import annotations

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from queuewright.models.errors import InputError
from queuewright.models.inputs.powers import PLAIN, RATE, Power
from queuewright.models.inputs.tables import fold_keys, to_number
from queuewright.models.inputs.units import parse_quantity, unit_label

_NAME = re.compile(r"[^\W\d]\w*")
# By name, in lower case: a number, or the text of a quantity with its unit.
Parameters = Mapping[str, float | str]
NO_PARAMETERS: Parameters = MappingProxyType({})


class Quantity(NamedTuple):
    """A parameter's `amount`, with times and rates in a given unit, and its `power`."""

    amount: float
    power: Power


def quantity_of(value: Any, unit: str) -> Quantity:
    """A number, a percentage, a fraction, or a quantity with its unit. "1/12 h" is a time, as in a goal."""
    written = parse_quantity(value) if isinstance(value, str) else None
    return Quantity(written.in_unit(unit), written.power) if written else Quantity(to_number(value), PLAIN)


def read_parameters(table: Any) -> dict[str, float | str]:
    """Check the names and the values. `check_parameters` checks them against a model."""
    parameters: dict[str, float | str] = {}
    for name, value in fold_keys(table).items():
        try:
            if not _NAME.fullmatch(name):
                raise InputError(
                    "is not a name that a goal can use. Start with a letter, and go on with letters, digits "
                    "and underscores."
                )
            quantity = quantity_of(value, "s")
        except InputError as error:
            raise error.under(name) from None
        parameters[name] = value if quantity.power else quantity.amount
    return parameters


def with_values(parameters: Parameters, values: Mapping[str, Any], unit: str | None) -> Parameters:
    """The parameters with other values for some. A bare number for a time or a rate is in `unit`."""
    changed = dict(parameters)
    for name, value in read_parameters(values).items():
        if name not in parameters:
            raise InputError("is not in [parameters]. Add it there.", name)
        power = quantity_of(parameters[name], "s").power
        if power and unit and not isinstance(value, str):
            changed[name] = f"{value!r}/{unit}" if power == RATE else f"{value!r} {unit_label(unit, power)}"
        else:
            changed[name] = value
    return changed

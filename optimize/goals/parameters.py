"""The `[parameters]` table: named numbers that goals may use."""

from __future__ import annotations

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from queuewright.models.errors import InputError
from queuewright.models.inputs.tables import fold_keys, to_number
from queuewright.models.inputs.units import RATE, TIME, read_quantity

_NAME = re.compile(r"[^\W\d]\w*")
# By name, in lower case: a number, or the text of a time or a rate with its unit.
Parameters = Mapping[str, float | str]
NO_PARAMETERS: Parameters = MappingProxyType({})


class Quantity(NamedTuple):
    """A parameter's `amount` in a unit of time, with its `power` of time: 1, -1, or 0 for a bare number."""

    amount: float
    power: int


def quantity_of(value: Any, unit: str) -> Quantity:
    """A number, a percentage, a fraction, a time or a rate."""
    if isinstance(value, str):
        # "1/12 h" is a time, as it is in a goal. "12/h" and "12 per hour" are rates.
        power = RATE if re.search(r"/\s*[^\W\d]|\b(per|an?)\s", value, re.IGNORECASE) else TIME
        amount = read_quantity(value, power, unit)
        if amount is not None:
            return Quantity(amount, power)
    return Quantity(to_number(value), 0)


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
            changed[name] = f"{value!r} {unit}" if power == TIME else f"{value!r}/{unit}"
        else:
            changed[name] = value
    return changed

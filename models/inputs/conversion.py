"""Turning the quantities in a table into plain numbers before it is validated, so nothing else sees a unit.

The types of a table's fields say where its quantities are. A `Power` among a type's metadata is that of its
numbers, and `Units` there describe a value of several parts.
"""

from __future__ import annotations

import functools
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Annotated, Any, get_args, get_origin

from queuewright.models.errors import InputError, Key, shown
from queuewright.models.inputs.powers import PLAIN, Power
from queuewright.models.inputs.tables import Table, to_number
from queuewright.models.inputs.units import example_of, parse_quantity, read_quantity, to_unit

# A clock time, or a number that is followed by more than a unit.
_MISWRITTEN = re.compile(r"\d\s*(?::|[^\W\de])", re.IGNORECASE)
# No table of a study nests deeper.
_DEEPEST = 12


@dataclass(frozen=True, eq=False)
class Units:
    """Where the quantities of a value are.

    Attributes
    ----------
    power : of a number, alone or in lists.
    keys : the same for the entries of a table. A key may be a pattern, such as "*" for any other.
    kept : other powers that the value may have. Text with one of those is left for the field to read.
    """

    power: Power = PLAIN
    keys: Mapping[str, Units] = field(default_factory=dict)
    kept: tuple[Power, ...] = ()

    def of_key(self, key: str) -> Units | None:
        if key in self.keys:
            return self.keys[key]
        return next((units for pattern, units in self.keys.items() if fnmatchcase(key, pattern)), None)


@functools.cache
def units_of(table: type[Table]) -> Units:
    """Where a table has quantities, by the types of its fields."""
    found = {name: _units_of_type(each.rebuild_annotation()) for name, each in table.model_fields.items()}
    return Units(keys={name: units for name, units in found.items() if units})


def _units_of_type(annotation: Any) -> Units | None:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        for mark in reversed(arguments[1:]):
            if isinstance(mark, Power | Units):
                return mark if isinstance(mark, Units) else Units(mark)
        return _units_of_type(arguments[0])
    if origin is dict:
        inner = _units_of_type(arguments[1])
        return Units(keys={"*": inner}) if inner else None
    if origin is None and isinstance(annotation, type) and issubclass(annotation, Table):
        return units_of(annotation) if units_of(annotation).keys else None
    # A list has the units of its entries, and an optional value has those of its type.
    return next(filter(None, map(_units_of_type, arguments)), None)


class Converter:
    """Converts tables to one unit of time: the `stated` one, or else seconds."""

    def __init__(self, stated: Any = None) -> None:
        try:
            self._stated = None if stated is None else to_unit(stated)
        except InputError as error:
            raise error.under("time_unit") from None
        self._bare: Key | None = None  # the first time or rate that was written without a unit
        self._written: str | None = None  # the first that was written with one

    def convert(self, value: Any, units: Units, key: Key = ()) -> Any:
        """A copy of `value` with numbers in the place of quantities."""
        if type(value) is float:
            if value and units.power:
                self._note_bare(units.power, key)
        elif isinstance(value, Table):
            if not units.power.size:
                self._bare = self._bare or key
        elif len(key) > _DEEPEST:
            pass
        elif isinstance(value, list | tuple):
            return [self.convert(each, units, (*key, k)) for k, each in enumerate(value)]
        elif isinstance(value, Mapping):
            return {name: self._entry(each, units, (*key, str(name))) for name, each in value.items()}
        elif units.power:
            try:
                return self._number(value, units, key)
            except InputError as error:
                raise error.under(*key) from None
        return value

    def _entry(self, value: Any, units: Units, key: Key) -> Any:
        word = str(key[-1]).partition(".")[0].strip().lower()  # "arrival_rate.gold" counts as arrival_rate
        inner = None if value is None else units.of_key(word)
        return self.convert(value, inner, key) if inner else value

    def _number(self, value: Any, units: Units, key: Key) -> Any:
        quantity = parse_quantity(value, units.power) if isinstance(value, str) else None
        if quantity is None:
            if isinstance(value, str) and _MISWRITTEN.search(value):
                raise InputError(
                    f"cannot read {shown(value)}. Write one number and one unit, as in "
                    f"{example_of(units.power)}."
                )
            if _needs_unit(value):
                self._note_bare(units.power, key)
            return value
        if quantity.power.time or quantity.power.bit_rate:
            self._written = self._written or value
        return (
            value if quantity.power in units.kept else read_quantity(value, units.power, self._stated or "s")
        )

    def _note_bare(self, power: Power, key: Key) -> None:
        """A bare size is in bytes. A bare bit rate is in bit/s, so it counts as written with a unit."""
        if power.time:
            self._bare = self._bare or key
        elif power.bit_rate:
            self._written = self._written or "link_rate"

    def note_unit(self, unit: Any, where: str) -> None:
        """Count a unit other than seconds that is written somewhere else."""
        try:
            in_seconds = to_unit(unit) == "s"
        except InputError:
            return  # it is refused where it is read
        if not in_seconds:
            self._written = self._written or where

    def unit(self) -> str | None:
        """The unit of all that has been converted. Refuses a mixture whose bare numbers have none."""
        if self._stated or not self._written:
            return self._stated
        if self._bare:
            raise InputError(
                f"has no unit, but {shown(self._written)} has one. Write units on all times and rates, or "
                'set time_unit in [model] to the unit of the bare numbers, as in time_unit = "min".',
                self._bare,
            )
        return "s"


def _needs_unit(value: Any) -> bool:
    """Whether it is a number other than 0, or an array. Anything else is refused when it is validated."""
    if not isinstance(value, str | numbers.Real):
        return hasattr(value, "tolist")
    try:
        return to_number(value) != 0
    except InputError:
        return False

"""Validated, immutable tables, and the forgiving field types they are made of."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.limits import LARGEST, MAX_NAME_LENGTH, SMALLEST

_SAME_WORDS = {
    "fcfs": "fifo",
    "weighted-random": "weighted",
    "wrr": "round-robin",
    "drr": "round-robin",
    "ageing": "deadline",
    "aging": "deadline",
    "edf": "deadline",
}
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?)\s*(%?)", re.ASCII)


def to_number(value: Any) -> float:
    """A finite float from a number, a quoted number, a percentage or a fraction."""
    if isinstance(value, str) and value.count("/") == 1 and value.rstrip()[-1:].isdigit():
        top, bottom = map(to_number, value.split("/"))
        if not bottom:
            raise InputError(f"{shown(value)} divides by 0.")
        value = top / bottom
    if isinstance(value, str):
        text = unicodedata.normalize("NFKC", value).strip().replace("\N{MINUS SIGN}", "-")
        if re.fullmatch(r"[+-]?[\d. ]*,[\d,. ]+%?", text):
            raise InputError(
                f"{shown(value)} is ambiguous: a decimal comma or a thousands separator? "
                "Write a decimal point and no separators."
            )
        match = _NUMBER.fullmatch(text)
        if not match:
            raise InputError(f"must be a finite number, not {shown(value)}.")
        value = float(Decimal(match[1]) / (100 if match[2] else 1))
    if isinstance(value, bool):
        raise InputError(f"must be a number, not the boolean {str(value).lower()}.")
    if not isinstance(value, numbers.Real):
        raise InputError(f"must be a number, not {shown(value)}.")
    if not -1e300 < value < 1e300:  # type: ignore[operator]
        raise InputError(f"must be a finite number, not {shown(value)}.")
    return float(value)


def to_positive(value: Any) -> float:
    number = to_number(value)
    if number <= 0:
        raise InputError(f"must be greater than 0, not {number:g}.")
    if not SMALLEST <= number <= LARGEST:
        raise InputError(f"must lie between {SMALLEST:g} and {LARGEST:g}, not {number:g}. Change the unit.")
    return number


def to_non_negative(value: Any) -> float:
    number = to_number(value)
    if number < 0:
        raise InputError(f"must be 0 or more, not {number:g}.")
    return to_positive(number) if number else 0.0


def to_probability(value: Any) -> float:
    number = to_number(value)
    if not 0 <= number <= 1:
        raise InputError(f'must be a probability from 0 to 1 (or "0%" to "100%"), not {number:g}.')
    return number


def to_integer(value: Any, least: int = 1) -> int:
    number = to_number(value)
    if number != math.floor(number) or number < least:
        raise InputError(f"must be a whole number, {least} or more, not {shown(value)}.")
    return value if type(value) is int else int(number)


def to_flag(value: Any) -> bool:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    raise InputError(f"must be true or false, not {shown(value)}.")


def to_name(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"must be text in quotes and not empty, not {shown(value)}.")
    if len(value) > MAX_NAME_LENGTH:
        raise InputError(f"is past the limit of {MAX_NAME_LENGTH} characters. Shorten it.")
    if any(unicodedata.category(char) in ("Cc", "Cs") for char in value.strip()):
        raise InputError(f"{shown(value)} holds a control character. Remove it.")
    return unicodedata.normalize("NFC", value.strip())


def to_keyword(value: Any, choices: Iterable[str]) -> str:
    """The choice that `value` spells, in any letter case and with spaces or underscores for hyphens."""
    known = list(choices)
    if not isinstance(value, str):
        raise InputError(f"must be one of {', '.join(known)}; not {shown(value)}.")
    word = re.sub(r"[\s_-]+", "-", unicodedata.normalize("NFKC", value).strip().lower())
    for choice in known:
        if _SAME_WORDS.get(word, word) == choice.replace("_", "-"):
            return choice
    raise InputError(f"{shown(value)} is not known. {suggest(word, known)}")


def find_name(name: str, names: Iterable[str], what: str = "class") -> str:
    """The name meant by `name`: an exact match, or else the only one that differs by letter case."""
    known, name = list(names), unicodedata.normalize("NFC", name.strip())
    if name in known:
        return name
    alike = [other for other in known if other.casefold() == name.casefold()]
    if len(alike) == 1:
        return alike[0]
    raise InputError(f"there is no {what} {shown(name)}. {suggest(name, known, names=True)}")


def fold_keys(table: Any) -> dict[str, Any]:
    """A table with its keys in lower case."""
    if not isinstance(table, Mapping):
        raise InputError(f"must be a table of keys and values, not {shown(table)}.")
    folded: dict[str, Any] = {}
    for key, value in table.items():
        word = str(key).strip().lower()
        if word in folded:
            raise InputError("is given twice, in different letter case. Keep one.", word)
        folded[word] = value
    return folded


def keyword(*choices: str) -> BeforeValidator:
    """A field validator: `Annotated[str, keyword("resume", "repeat")]`."""
    return BeforeValidator(lambda value: to_keyword(value, choices))


def one_or_many(value: Any) -> Any:
    """A single value stands for a list of one."""
    return [value] if isinstance(value, str | numbers.Number) else value


Number = Annotated[float, BeforeValidator(to_number)]
Positive = Annotated[float, BeforeValidator(to_positive)]
NonNegative = Annotated[float, BeforeValidator(to_non_negative)]
Probability = Annotated[float, BeforeValidator(to_probability)]
Count = Annotated[int, BeforeValidator(lambda value: to_integer(value))]
Whole = Annotated[int, BeforeValidator(lambda value: to_integer(value, 0))]
Flag = Annotated[bool, BeforeValidator(to_flag)]
Name = Annotated[str, BeforeValidator(to_name)]


class Table(BaseModel):
    """An immutable value that is validated once and reports its first fault as an `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    # Keys that a subclass turns into its fields before they are validated.
    other_keys: ClassVar[tuple[str, ...]] = ()

    def __init__(self, /, **keys: Any) -> None:
        keys = fold_keys(keys)
        known = [*type(self).model_fields, *self.other_keys]
        for key in keys:
            if key not in known:
                raise InputError(f"is not a known key. {suggest(key, known)}", key)
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _first_fault(error) from None

    @classmethod
    def from_table(cls, table: Any) -> Self:
        return table if isinstance(table, cls) else cls(**fold_keys(table))

    def to_table(self) -> dict[str, Any]:
        """Plain data with the keys of a study file."""
        return self.model_dump(mode="json", exclude_none=True, serialize_as_any=True)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed."""
        return type(self)(**{**{key: getattr(self, key) for key in type(self).model_fields}, **changes})


def _first_fault(error: ValidationError) -> InputError:
    fault = error.errors(include_url=False)[0]
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause.under(*fault["loc"])
    wanted = {
        "tuple_type": "a list in square brackets",
        "model_type": "a table of keys and values",
        "dict_type": "a table of keys and values",
        "string_type": "text in quotes",
    }
    if fault["type"] == "missing":
        return InputError("is required. Add it.", fault["loc"])
    if fault["type"] in wanted:
        return InputError(f"must be {wanted[fault['type']]}, not {shown(fault['input'])}.", fault["loc"])
    return InputError(f"{fault['msg']}; got {shown(fault['input'])}.", fault["loc"])

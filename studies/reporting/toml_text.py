"""Tables as the lines of a study file."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

from queuewright.studies.reporting.phrases import CONTROLS


def toml_lines(table: Mapping[str, Any]) -> list[str]:
    """One entry for each key, with the classes last. A list of lists or tables takes a line for each."""
    return [f"{_key(key)} = {_value(table[key])}" for key in sorted(table, key=lambda key: key == "classes")]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + "".join(f"  {_value(each)},\n" for each in value) + "]"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, float) and value in (0, 1):
        return str(int(value))
    return CONTROLS.sub(lambda char: f"\\u{ord(char[0]):04x}", json.dumps(value, ensure_ascii=False))

"""Short names for values, by their whole content. Stored work and looked-up designs go by them."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel


def digest(*parts: Any) -> str:
    """96 bits that depend on every number in `parts`, and not on the order of a table's keys.

    Parts are plain data, arrays, ranges, dataclasses and tables, or have a method `digested` that gives
    such parts. Anything else raises `TypeError`.
    """
    return hashlib.sha256(_ENCODER.encode(parts).encode()).hexdigest()[:24]


def _plain(value: Any) -> Any:
    if hasattr(value, "digested"):
        return [type(value).__name__, value.digested()]
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, *(getattr(value, name) for name in value.__dataclass_fields__)]
    if isinstance(value, BaseModel):
        return [type(value).__name__, {key: each for key, each in value if each is not None}]
    if isinstance(value, np.ndarray) and value.dtype != object:
        return ["ndarray", value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, range):
        return ["range", value.start, value.stop, value.step]
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, numbers.Real):
        return float(value)
    raise TypeError(f"a {type(value).__name__} has no digest")


_ENCODER = json.JSONEncoder(sort_keys=True, check_circular=False, default=_plain)

"""JSON as a table: one object for each row."""

from __future__ import annotations

import contextlib
import itertools
import json
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from queuewright.models.errors import InputError
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs.formats.sheets import SAMPLE, Sheet, Text, as_text
from queuewright.studies.logs.spellings import column_name

# A JSON document that is not one record to a line is parsed whole.
MAX_DOCUMENT = 2**28


def is_json(text: Text) -> bool:
    return bool(re.match(r"(?:\s*(?:#|//|```).*\n)*\s*(?:\[\s*)?\{\s*\"", text.head[:10_000]))


class JsonSheet(Sheet):
    """One object to a line, or an array of objects. A nested key is named with points, as in a.b."""

    def __init__(self, text: Text) -> None:
        super().__init__(text.title)
        records: Iterator[list[Any]] = map(self._records, text.blocks())
        first = next(records)
        if not first or 2 * len(first) < sum(self.dropped.values()):
            self.dropped.clear()
            first, records = self._document(text.blocks()), iter(())
        self._blocks = itertools.chain([first], records)
        self._paths = list(dict.fromkeys(path for record in first[:SAMPLE] for path in _paths(record)))
        self.names = [column_name(".".join(path)) for path in self._paths]
        self.sample = [as_text(_values(first[:SAMPLE], path)) for path in self._paths]

    def _document(self, texts: Iterator[str]) -> list[Any]:
        whole = ""
        for text in texts:
            whole += text
            if len(whole) > MAX_DOCUMENT:
                raise InputError(
                    f"{self.title} is too large for one document. Write one record to a line.", "file"
                )
        try:
            records = json.loads(whole)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.title} is not valid JSON: {error}.", "file") from None
        if not isinstance(records, list) or not all(isinstance(each, dict) for each in records):
            raise InputError(f"{self.title} must hold one JSON object for each row.", "file")
        return records

    def _records(self, text: str) -> list[Any]:
        lines = [line for line in map(str.strip, text.split("\n")) if line]
        with contextlib.suppress(ValueError, RecursionError):
            records = json.loads(f"[{','.join(lines)}]")
            if set(map(type, records)) <= {dict}:
                return records
        records = []
        for line in lines:
            try:
                found = json.loads(re.sub(r",\s*(?=}?$)", "", line))
            except (ValueError, RecursionError):
                found = None
            found = found if isinstance(found, list) else [found]
            records += [each for each in found if isinstance(each, dict)]
            if line not in "[]" and not all(isinstance(each, dict) for each in found):
                self.dropped["a comment" if line.startswith(("#", "//", "```")) else "not a JSON object"] += 1
        return records

    def blocks(self, columns: Sequence[int], numeric: Collection[int]) -> Iterator[list[Array]]:
        for records in self._blocks:
            yield [_typed(_values(records, self._paths[k]), k in numeric) for k in columns]


def _paths(record: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if isinstance(value, dict) and len(above) < 4:
            yield from _paths(value, (*above, key))
        elif not isinstance(value, list | dict):
            yield (*above, key)


def _values(records: list[Any], path: tuple[str, ...]) -> list[Any]:
    for key in path:
        records = [each.get(key) if type(each) is dict else None for each in records]
    return records


def _typed(values: list[Any], numeric: bool) -> Array:
    types = set(map(type, values))
    if numeric and types <= {int, float, type(None)}:
        with contextlib.suppress(OverflowError):
            return np.array(values, float)
    return np.array(values if types == {str} else as_text(values), object)

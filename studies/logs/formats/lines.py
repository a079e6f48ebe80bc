"""Logs whose lines are no table, as one: a pattern's named groups are the columns."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs.formats.sheets import SAMPLE, Sheet, Text

OTHER_LINE = "a line in another form"
# A field between blanks. One in quotes may hold blanks.
_FIELD = re.compile(r'"(?:[^"\\]|\\.)*"(?!\S)|\S+')
_GROUP = re.compile(r"\(\?P<(\w+)>")


def line_pattern(pattern: str, groups: Collection[str] | None = None) -> re.Pattern[str]:
    """Matches a line that begins with the pattern, in which a space stands for any run of blanks.

    If `groups` are given, only those capture, which is quicker.
    """
    if groups is not None:
        pattern = _GROUP.sub(lambda group: group[0] if group[1] in groups else "(?:", pattern)
    return re.compile(pattern.replace(" ", r"\s++"), re.IGNORECASE | re.ASCII)


class LineSheet(Sheet):
    """The columns are the fields between blanks, so that their numbers are those of a plain table.

    A field in which a group of the pattern begins has that group's name and cells. If several begin in one
    field, the first `preferred` one takes it, and the others follow the last field.
    """

    def __init__(self, text: Text, pattern: str, preferred: Sequence[str]) -> None:
        super().__init__(text.title)
        self._text, self._pattern = text, pattern
        # A server's format may have been changed, so the sample comes from both ends of the first block.
        lines = text.head.split("\n")
        if len(lines) > SAMPLE:
            lines = lines[: SAMPLE // 2] + lines[-SAMPLE // 2 :]
        matches = list(filter(None, map(line_pattern(pattern).match, lines)))
        self.names = _names(matches, preferred) if matches else []
        fields = [_fields(match.string) for match in matches]
        self.sample = [
            [match[name] or "" for match in matches] if name else _column(fields, k)
            for k, name in enumerate(self.names)
        ]

    def blocks(self, columns: Sequence[int], numeric: Collection[int]) -> Iterator[list[Array]]:
        names = [self.names[k] for k in columns]
        pattern = line_pattern(self._pattern, names)
        for text in self._text.blocks():
            lines = text.split("\n")
            found = [match and match.groups() for match in map(pattern.match, lines)]
            rows = [row for row in found if row is not None]
            for line in (
                line for line, row in zip(lines, found, strict=True) if row is None and line.strip()
            ):
                self.dropped["a comment" if line.startswith("#") else OTHER_LINE] += 1
            groups = np.fromiter(itertools.chain.from_iterable(rows), object).reshape(
                len(rows), pattern.groups
            )
            fields = [] if all(names) else list(map(_fields, filter(pattern.match, lines)))
            cells = [
                groups[:, pattern.groupindex[name] - 1] if name else np.array(_column(fields, k), object)
                for k, name in zip(columns, names, strict=True)
            ]
            yield [
                _as_numbers(each) if k in numeric else each for k, each in zip(columns, cells, strict=True)
            ]


def _as_numbers(cells: Array) -> Array:
    """Numbers if every cell is one. A server writes them with a point, whatever its language."""
    codes, texts = pd.factorize(cells)
    try:
        return np.append(texts.astype(float), np.nan)[codes]  # a missing cell has the code -1
    except ValueError:
        return cells


def _fields(line: str) -> list[str]:
    return [each.strip('"') for each in _FIELD.findall(line)]


def _column(rows: Sequence[Sequence[str]], position: int) -> list[str]:
    return [row[position] if position < len(row) else "" for row in rows]


def _names(matches: Sequence[re.Match[str]], preferred: Sequence[str]) -> list[str]:
    """The names of the fields of the fullest line, and then those of the other groups that occur."""
    fullest = max(matches, key=lambda match: (sum(map(bool, match.groups())), len(_fields(match.string))))
    ends = [field.end() for field in _FIELD.finditer(fullest.string)]
    names = [""] * len(ends)
    occurring = [name for name in fullest.re.groupindex if any(match[name] for match in matches)]
    for name in dict.fromkeys([*(each for each in preferred if each in occurring), *occurring]):
        position = sum(end <= fullest.start(name) for end in ends)
        if fullest[name] and not names[position]:
            names[position] = name
        else:
            names.append(name)
    return names

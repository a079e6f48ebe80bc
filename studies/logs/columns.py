"""Readers that take a column's cells a block at a time, and settle its doubts once they have seen it all."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from queuewright.models.errors import InputError, shown
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs import spellings
from queuewright.studies.logs.spellings import (
    COMMA,
    COMMA_OR_GROUP,
    POINT,
    POINT_OR_GROUP,
    TIMED,
    TWO_PARTS,
)
from queuewright.studies.logs.time_formats import by_format

# More distinct labels than this are no classes or outcomes, and would fill the memory.
MOST_LABELS = 200_000


class Quantities:
    """Numbers and durations.

    `decimal` is the table's decimal mark, if it is known. Unless the study `stated` it, the column's own
    cells may overrule it.

    Attributes
    ----------
    values, shows : once finished, each cell's number and what its text shows; see `spellings.quantity`.
    unreadable : a cell that is neither, as an example.
    """

    def __init__(self, name: str, decimal: str | None, stated: bool) -> None:
        self.name, self._decimal, self._stated = name, decimal, stated
        self._values: list[Array] = []
        self._shows: list[Array] = []
        self._examples: dict[int, str] = {}
        self.unreadable = ""

    def add(self, cells: Array) -> None:
        if cells.dtype.kind in "iuf":
            self._values.append(cells.astype(float))
            self._shows.append(np.zeros(len(cells), np.int8))
            return
        codes, texts = pd.factorize(cells)
        texts = list(map(str, texts))
        # A missing cell has the code -1, which picks the last entry.
        parsed = [*self._parse(texts), (math.nan, 0)]
        values = np.array([value for value, _ in parsed])
        shows = np.array([form for _, form in parsed], np.int8)
        for doubt in (COMMA_OR_GROUP, TWO_PARTS):
            if doubt in shows:
                self._examples.setdefault(doubt, texts[(shows == doubt).argmax()])
        unreadable = np.flatnonzero(np.isnan(values[:-1]))
        if len(unreadable) and not self.unreadable:
            self.unreadable = texts[unreadable[0]]
        self._values.append(values[codes])
        self._shows.append(shows[codes])

    def _parse(self, texts: list[str]) -> list[tuple[float, int]]:
        return list(map(spellings.quantity, texts))

    def finish(self) -> None:
        """Sets `values` and `shows`. What is not finite becomes NaN."""
        self.values, self.shows = joined(self._values, float), joined(self._shows, np.int8)
        self.values[np.isinf(self.values)] = np.nan
        seen = np.bincount(self.shows, minlength=TWO_PARTS + 1) if self.shows.any() else np.zeros(TIMED)
        mark = self._decimal
        if not self._stated and seen[COMMA] != seen[POINT]:
            mark = "," if seen[COMMA] > seen[POINT] else "."
        if mark is None and seen[COMMA_OR_GROUP]:
            raise InputError(
                f"is required, since {shown(self._examples[COMMA_OR_GROUP])} in the column "
                f"{shown(self.name)} is "
                'ambiguous: a decimal comma or a thousands separator? Set it to "," or ".".',
                "decimal",
            )
        if mark == ",":
            self.values[self.shows == COMMA_OR_GROUP] /= 1000
            self.values[self.shows == POINT_OR_GROUP] = np.round(
                1000 * self.values[self.shows == POINT_OR_GROUP]
            )

    @property
    def timed(self) -> bool:
        """Whether most cells carry their own unit."""
        return bool(2 * np.count_nonzero(self.shows >= TIMED) > np.count_nonzero(np.nan_to_num(self.values)))

    def in_unit(self, unit: str, bare: str, two_parts: str | None) -> Array:
        """The values in `unit`.

        `bare` is the unit of the cells that have none. `two_parts` is that of the 25 in a cell such as 3:25,
        which is refused if that is not known.
        """
        size = spellings.seconds_in(unit)
        values = self.values if bare == unit else self.values * (spellings.seconds_in(bare) / size)
        if not (timed := self.shows >= TIMED).any():
            return values
        if TWO_PARTS in self._examples and two_parts is None:
            raise InputError(
                f"is required, since {shown(self._examples[TWO_PARTS])} in the column {shown(self.name)} is "
                'ambiguous. Set it to "s" for minutes:seconds, or to "min" for hours:minutes.',
                "unit",
            )
        factor = np.where(self.shows == TWO_PARTS, 60 if two_parts in ("min", "h") else 1, 1)
        return np.where(timed, self.values * factor / size, values)


class Clocks(Quantities):
    """Times of day in a stated format, such as %H:%M.%S. A cell in another form is read as ever."""

    def __init__(self, name: str, clock_format: str) -> None:
        super().__init__(name, None, False)
        self._format = clock_format

    def _parse(self, texts: list[str]) -> list[tuple[float, int]]:
        moments = by_format(texts, self._format)
        seconds = (moments - moments.astype("datetime64[D]")) / np.timedelta64(1, "s")
        return [
            spellings.quantity(text) if math.isnan(value) else (value, TIMED)
            for text, value in zip(texts, seconds.tolist(), strict=True)
        ]


@dataclass
class Labels:
    """Words. Spellings that differ only in case, padding or Unicode form are one label.

    Attributes
    ----------
    keys : the code of each `label_key`. An empty cell has the code -1.
    spellings : by code, how often it was written in each way.
    """

    name: str
    keys: dict[str, int] = field(default_factory=dict)
    spellings: list[Counter[str]] = field(default_factory=list)
    _codes: list[Array] = field(default_factory=list)

    def add(self, cells: Array) -> None:
        codes, texts = pd.factorize(cells)
        if len(self.keys) + len(texts) > MOST_LABELS:
            raise InputError(f"the column {shown(self.name)} has over {MOST_LABELS:,} values. Name another.")
        table = []
        for text, count in zip(map(str, texts), np.bincount(codes[codes >= 0]).tolist(), strict=True):
            if (key := spellings.label_key(text)) and key not in self.keys:
                self.keys[key] = len(self.keys)
                self.spellings.append(Counter())
            if key:
                self.spellings[self.keys[key]][spellings.label(text)] += count
            table.append(self.keys.get(key, -1))
        self._codes.append(np.array([*table, -1], np.int32)[codes])

    def finish(self) -> None:
        self.codes = joined(self._codes, np.int32)

    @property
    def usual(self) -> list[str]:
        """By code, the commonest spelling."""
        return [max(sorted(each), key=each.__getitem__) for each in self.spellings]


def joined(parts: list[Array], dtype: type) -> Array:
    whole = np.concatenate(parts) if parts else np.empty(0, dtype)
    parts.clear()
    return whole

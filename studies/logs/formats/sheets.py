"""The one kind of table that every log becomes. It hands over chosen columns a block at a time."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs.spellings import column_name, number_text

# Rows that guesses about the columns are made from.
SAMPLE = 2000
# Rows that a table which is no text hands over at once: about those in a block of text.
ROWS_AT_ONCE = 2**18


class Text(NamedTuple):
    """A file that has not yet been cut into cells, as blocks of whole lines.

    Several sheets may be tried on its `head`. Only the one whose blocks are read uses up the `rest`.
    `separator` is None unless the study or the kind of file states it.
    """

    title: str
    head: str
    rest: Iterator[str]
    separator: str | None

    def blocks(self) -> Iterator[str]:
        return itertools.chain([self.head], self.rest)

    def first_lines(self, count: int) -> list[str]:
        return self.head.split("\n", count)[:count]


class Sheet:
    """A table of cells.

    Attributes
    ----------
    title : what messages call it.
    names : of the columns; empty where there is no header.
    sample : for each column, its first cells as text.
    decimal : the decimal mark, if it is known.
    units : by column, the unit of its bare numbers where a known layout tells it.
    in_utc : whether a known layout tells that times with no zone are in UTC.
    dropped : rows by cause that `blocks` has left out so far.
    notes : sentences for the account of the reading.
    """

    names: list[str]
    sample: list[list[str]]
    decimal: str | None = None
    separator: str | None = None
    in_utc = False

    def __init__(self, title: str) -> None:
        self.title = title
        self.dropped: Counter[str] = Counter()
        self.units: dict[int, str] = {}
        self.notes: list[str] = []

    def blocks(self, columns: Sequence[int], numeric: Collection[int]) -> Iterator[list[Array]]:
        """For each block of rows, an array for each of the `columns`.

        An array holds objects, and a cell that is no string is missing. A column that is listed in `numeric`
        may come as an array of numbers instead, and one of dates as an array of those, in UTC.
        """
        raise NotImplementedError


def as_text(values: Iterable[Any]) -> list[str]:
    return ["" if value is None or value != value else str(number_text(value)) for value in values]


class FrameSheet(Sheet):
    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__("the frame")
        if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex) or any(frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        self._frame, self.names = frame, [column_name(str(name)) for name in frame.columns]
        self.sample = [as_text(self._cells(k, slice(SAMPLE), False)) for k in range(len(self.names))]

    def _cells(self, column: int, rows: slice, numeric: bool) -> Array:
        cells = self._frame.iloc[rows, column]
        if numeric and cells.dtype.kind in "iuf":
            return cells.to_numpy(float, na_value=np.nan)
        if cells.dtype == object:
            cells = cells.map(number_text)
        texts: Array = cells.astype(str).to_numpy(object, copy=True)
        texts[cells.isna().to_numpy()] = None
        return texts

    def blocks(self, columns: Sequence[int], numeric: Collection[int]) -> Iterator[list[Array]]:
        for first in range(0, len(self._frame), ROWS_AT_ONCE):
            yield [self._cells(k, slice(first, first + ROWS_AT_ONCE), k in numeric) for k in columns]

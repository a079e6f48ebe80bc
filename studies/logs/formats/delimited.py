"""Text with cells between separators."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from queuewright.models.errors import InputError, counted, shown
from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs.formats.shapes import (
    INSIDE_MOMENT,
    MISSING,
    Shape,
    find_shape,
    join_broken_cells,
    split,
)
from queuewright.studies.logs.formats.sheets import SAMPLE, Sheet, Text
from queuewright.studies.logs.spellings import TOTAL

# A report may end in this many rows of totals, such as a sum and an average.
MOST_TOTALS = 4


class TextSheet(Sheet):
    """`Text` in a known shape. `delimited` finds the shape."""

    def __init__(self, text: Text, shape: Shape, decimal: str | None) -> None:
        super().__init__(text.title)
        self._shape, self.names, self.separator = shape, shape.names, shape.separator
        self.decimal = decimal or shape.decimal
        pieces = text.head.split("\n", shape.skipped)
        self._text = text._replace(head="".join(pieces[shape.skipped :]))
        lines = self._text.first_lines(SAMPLE)
        body = self._rows_only("\n".join(lines) + "\n", Counter())
        if len(lines) < SAMPLE:
            body = self._without_totals(body, Counter())
        rows = [split(line, shape.separator) for line in body.split("\n") if line.strip(' \t,;|"')]
        self.sample = [[row[k] if k < len(row) else "" for row in rows] for k in range(len(self.names))]
        above = sum(1 for line in pieces[: shape.skipped] if line.strip(" \t,;"))
        if shape.header:
            above -= 1
        if above:
            self.notes.append(f"{counted(above, 'line')} above the data in {self.title} held no rows.")

    def _rows_only(self, text: str, dropped: Counter[str]) -> str:
        shape = self._shape
        if shape.header and shape.header in text:
            text, count = re.subn(rf"(?m)^\ufeff?{re.escape(shape.header)}$", "", text)
            dropped["the header again"] += count
        # Looking for the marks is far quicker than the pattern, and most blocks have none.
        if any(mark in text for mark in ("#", "//", "`", ";") if mark != shape.separator):
            text, count = shape.comment.subn("", text)
            dropped["a comment"] += count
        return INSIDE_MOMENT.sub(r"\1T", text) if shape.joins_moments else text

    def _without_totals(self, text: str, dropped: Counter[str]) -> str:
        """A total would pass for a job if the times are numbers. It ends the table, and is unique."""
        for _ in range(MOST_TOTALS):
            rest, _newline, last = text.rstrip(' \t\n,;"`').rpartition("\n")
            word = next(filter(TOTAL.fullmatch, split(last, self._shape.separator)), None)
            if word is None or word in rest:
                break
            dropped["a total"] += 1
            text = rest + "\n"
        return text

    def blocks(self, columns: Sequence[int], numeric: Collection[int]) -> Iterator[list[Array]]:
        held = ""
        for text, following in itertools.pairwise(itertools.chain(self._text.blocks(), [None])):
            rows = self._rows_only(join_broken_cells(held + (text or "")), self.dropped)
            if not following:
                rows = self._without_totals(rows, self.dropped)
            try:
                block = self._parse(rows, columns, numeric)
            except pd.errors.ParserError as error:
                if "EOF inside string" not in str(error):
                    raise InputError(f"{self.title} cannot be read as a table: {error}", "file") from None
                if held or not following:
                    line = next((each for each in rows.split("\n") if each.count('"') % 2), "")
                    raise InputError(
                        f"{self.title} opens a quote that is never closed, near {shown(line)}. Close or "
                        "remove it.",
                        "file",
                    ) from None
                held = rows  # the block ends inside a quoted cell
            else:
                held = ""
                yield block

    def _parse(self, text: str, columns: Sequence[int], numeric: Collection[int]) -> list[Array]:
        """The cells of the `columns`. One column more than the table has is read, to catch long rows."""
        separator, width = self._shape.separator, len(self.names)
        mark = separator or "\x1f"
        watched = [width, width - 1] if separator == " " else [width]
        frame = pd.read_csv(
            io.BytesIO((mark.join(map(str, range(width + 1))) + "\n" + text).encode(errors="replace")),
            sep=r"\s+" if separator == " " else mark,
            usecols=sorted({*columns, *watched}),
            index_col=False,
            dtype={str(k): object for k in (*columns, width) if k not in numeric},
            keep_default_na=False,
            na_values={str(k): MISSING if k in numeric else [""] for k in (*columns, *watched)},
            decimal="," if self.decimal == "," and separator != "," else ".",
            skipinitialspace=separator not in (" ", "\t"),
            quoting=csv.QUOTE_MINIMAL,
            low_memory=False,
        )
        if '"' in text:
            filled_lines = sum(
                1 for line in text.split("\n") if line.strip(" " if separator == "\t" else " \t")
            )
            if filled_lines > len(frame):
                self.dropped["a line inside a quoted cell"] += filled_lines - len(frame)
        cells = [frame[str(k)].to_numpy() for k in columns]
        kept = ~np.logical_and.reduce([pd.isna(each) for each in cells])
        if not kept.all():
            # A line of nothing but separators is blank, and does not count as a row.
            only_separators = rf"(?m)^[ \"]*(?:{re.escape(mark)}[ \"]*)+$"
            blank = 0 if separator == " " else len(re.findall(only_separators, text))
            self.dropped["empty in every column that is used"] += max(0, int(np.count_nonzero(~kept)) - blank)
        faults = {"more cells than the table has columns": frame[str(width)].notna().to_numpy()}
        if separator == " " and width - 1 not in numeric:
            faults["fewer cells than the table has columns"] = frame[str(width - 1)].isna().to_numpy()
        for cause, faulty in faults.items():
            self.dropped[cause] += int(np.count_nonzero(faulty & kept))
            kept &= ~faulty
        return cells if kept.all() else [each[kept] for each in cells]


def delimited(text: Text, decimal: str | None, wanted: Collection[str]) -> TextSheet:
    """The table in a text. `wanted` are the `name_key`s of the columns that the study names."""
    text = text._replace(head=join_broken_cells(text.head))
    return TextSheet(text, find_shape(text.first_lines(10 * SAMPLE), text.separator, wanted), decimal)

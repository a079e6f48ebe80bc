"""Files and frames as one kind of table, which hands over chosen columns a block at a time."""

from __future__ import annotations

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import json
import re
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_LOG_BYTES, MAX_LOG_JOBS
from queuewright.models.numerics.arrays import Array
from queuewright.studies.decoding import detect_encoding, readable
from queuewright.studies.logs.formats.layouts import (
    INSIDE_MOMENT,
    MISSING,
    find_layout,
    join_broken_cells,
    split,
)
from queuewright.studies.logs.formats.workbooks import workbook_text
from queuewright.studies.logs.settings import LogSettings, is_frame
from queuewright.studies.logs.spellings import label

# Characters parsed at once. It bounds the memory that cells take as Python objects, and the longest line.
BLOCK = 2**23
# Rows that guesses about the columns are made from.
SAMPLE = 2000
# A JSON document that is not one record to a line is parsed whole.
MAX_DOCUMENT = 2**28
_TOTAL = re.compile(
    r"\s*(?:grand |sub)?(?:totals?|totale|sum|summe|gesamt|итого|average|合计|合計)\W*", re.IGNORECASE
)
# The first bytes of xls, Parquet, xz, Zstandard, bzip2 and pcap files.
_OTHER_FORMATS = (
    b"\xd0\xcf\x11\xe0",
    b"PAR1",
    b"\xfd7zXZ",
    b"\x28\xb5\x2f\xfd",
    b"BZh9",
    b"\xd4\xc3\xb2\xa1",
)
_SPLIT_IT = "Cut it to a shorter period, or remove the columns that are not needed."


def _as_western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("queuewright-western", _as_western)


class Sheet:
    """A table of cells.

    Attributes
    ----------
    title : what messages call it.
    names : of the columns; empty where there is no header.
    sample : for each column, its first cells as text.
    decimal : the decimal mark, if it is known.
    dropped : rows by cause that `blocks` has left out so far.
    notes, warnings : sentences for the account of the reading.
    """

    names: list[str]
    sample: list[list[str]]
    decimal: str | None = None
    separator: str | None = None

    def __init__(self, title: str) -> None:
        self.title = title
        self.dropped: Counter[str] = Counter()
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def blocks(self, columns: Sequence[int], numeric: Collection[int]) -> Iterator[list[Array]]:
        """For each block of rows, an array for each of the `columns`.

        An array holds objects, and a cell that is no string is missing. A column that is listed in `numeric`
        may come as an array of numbers instead.
        """
        raise NotImplementedError


def _as_text(values: Any) -> list[str]:
    return ["" if value is None or value != value else str(value) for value in values]


class FrameSheet(Sheet):
    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__("the frame")
        if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex) or any(frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        self._frame, self.names = frame, [label(str(name)) for name in frame.columns]
        self.sample = [_as_text(self._cells(k, slice(SAMPLE), False)) for k in range(len(self.names))]

    def _cells(self, column: int, rows: slice, numeric: bool) -> Array:
        cells = self._frame.iloc[rows, column]
        if numeric and cells.dtype.kind in "iuf":
            return cells.to_numpy(float, na_value=np.nan)
        texts: Array = cells.astype(str).to_numpy(object, copy=True)
        texts[cells.isna().to_numpy()] = None
        return texts

    def blocks(self, columns: Sequence[int], numeric: Collection[int]) -> Iterator[list[Array]]:
        step = BLOCK // 32  # about the rows in a block of text
        for first in range(0, len(self._frame), step):
            yield [self._cells(k, slice(first, first + step), k in numeric) for k in columns]


class TextSheet(Sheet):
    """Cells between separators. `texts` are whole lines, from the first."""

    def __init__(
        self, title: str, texts: Iterator[str], settings: LogSettings, wanted: Collection[str]
    ) -> None:
        super().__init__(title)
        head = join_broken_cells(next(texts))
        lines = head.split("\n", 10 * SAMPLE)[: 10 * SAMPLE]
        self._layout = layout = find_layout(lines, settings.separator, wanted)
        self.names, self.separator = layout.names, layout.separator
        self.decimal = settings.decimal or layout.decimal
        self._texts = itertools.chain(["".join(head.split("\n", layout.skipped)[layout.skipped :])], texts)
        body = self._rows_only("\n".join(lines[layout.skipped : layout.skipped + SAMPLE]) + "\n", Counter())
        rows = [split(line, layout.separator) for line in body.split("\n") if line.strip(' \t,;|"')]
        self.sample = [[row[k] if k < len(row) else "" for row in rows] for k in range(len(self.names))]
        above = sum(1 for line in lines[: layout.skipped] if line.strip(" \t,;"))
        if layout.header:
            above -= 1
        if above:
            noun = "line" if above == 1 else "lines"
            self.notes.append(f"{above:,} {noun} above the data in {title} held no rows.")

    def _rows_only(self, text: str, dropped: Counter[str]) -> str:
        layout = self._layout
        if layout.header and layout.header in text:
            text, count = re.subn(rf"(?m)^\ufeff?{re.escape(layout.header)}$", "", text)
            dropped["the header again"] += count
        # Looking for the marks is far quicker than the pattern, and most blocks have none.
        if any(mark in text for mark in ("#", "//", "`", ";") if mark != layout.separator):
            text, count = layout.comment.subn("", text)
            dropped["a comment"] += count
        return INSIDE_MOMENT.sub(r"\1T", text) if layout.joins_moments else text

    def _without_totals(self, text: str) -> str:
        """A total would pass for a job if the times are numbers. It is the last row, and like no other."""
        rest, _, last = text.rstrip(' \t\n,;"`').rpartition("\n")
        word = next(filter(_TOTAL.fullmatch, split(last, self._layout.separator)), None)
        if word is None or word in rest:
            return text
        self.dropped["a total"] += 1
        return rest + "\n"

    def blocks(self, columns: Sequence[int], numeric: Collection[int]) -> Iterator[list[Array]]:
        held = ""
        for text, following in itertools.pairwise(itertools.chain(self._texts, [None])):
            rows = self._rows_only(join_broken_cells(held + (text or "")), self.dropped)
            try:
                block = self._parse(rows if following else self._without_totals(rows), columns, numeric)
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
        separator, width = self._layout.separator, len(self.names)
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
            filled_lines = len(re.findall(r"(?m)^[ \t]*\S", text))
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


class JsonSheet(Sheet):
    """One object to a line, or an array of objects. A nested key is named with points, as in a.b."""

    def __init__(self, title: str, texts: Iterator[str]) -> None:
        super().__init__(title)
        head = next(texts)
        records: Iterator[list[Any]] = map(self._records, itertools.chain([head], texts))
        first = next(records)
        if not first or 2 * len(first) < sum(self.dropped.values()):
            self.dropped.clear()
            first, records = self._document(itertools.chain([head], texts)), iter(())
        self._blocks = itertools.chain([first], records)
        self._paths = list(dict.fromkeys(path for record in first[:SAMPLE] for path in _paths(record)))
        self.names = [label(".".join(path)) for path in self._paths]
        self.sample = [_as_text(_values(first[:SAMPLE], path)) for path in self._paths]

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
    return np.array(values if types == {str} else _as_text(values), object)


def _check_size(title: str, size: float, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{title} is past the limit of {limit:,} {what} in a log. {_SPLIT_IT}", "file")


def _texts(stream: IO[str], title: str, share_read: Callable[[], float]) -> Iterator[str]:
    """Blocks of whole lines. Sizes are projected from the part that is read, to refuse early."""
    size = lines = 0
    while text := stream.read(BLOCK):
        rest = stream.readline(MAX_DOCUMENT if text.lstrip()[:1] == "[" else BLOCK)
        text += rest
        if len(rest) in (BLOCK, MAX_DOCUMENT):
            raise InputError(f"{title} has a line of over {BLOCK:,} characters, so it is no table.", "file")
        size, lines = size + len(text), lines + text.count("\n")
        # Later lines may be longer, or pack less well, so a projection counts for half.
        factor = max(1.0, 0.5 / max(share_read(), 1e-12))
        _check_size(title, size * factor, MAX_LOG_BYTES, "unpacked bytes")
        _check_size(title, lines * factor - 1000, MAX_LOG_JOBS, "rows")
        yield text.replace("\0", "").replace("\x1a", "")


@contextlib.contextmanager
def open_sheet(
    source: Any, settings: LogSettings, wanted: Collection[str], progress: Callable[[float], None]
) -> Iterator[Sheet]:
    """The table in a frame or at a path, whose kind its content shows. `progress` gets the share read."""
    if is_frame(source):
        _check_size("the frame", len(source), MAX_LOG_JOBS, "rows")
        yield FrameSheet(source)
        return
    path = Path(source)
    title = readable(path.name)
    try:
        with path.open("rb") as raw:
            if not raw.seekable():
                raise InputError(f"{title} is a stream, but a log must be a file. Save it first.", "file")
            yield _sheet(raw, title, settings, wanted, progress)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{title} is a damaged or unfinished gzip file. Fetch it again.", "file") from None
    except OSError as error:
        raise InputError(
            f"{shown(str(path))} cannot be read: {error.strerror}. Check the path.", "file"
        ) from None


def _sheet(
    raw: IO[bytes],
    title: str,
    settings: LogSettings,
    wanted: Collection[str],
    progress: Callable[[float], None],
) -> Sheet:
    size = raw.seek(0, io.SEEK_END)
    _check_size(title, size, MAX_LOG_BYTES, "bytes")
    raw.seek(0)
    packed = raw.read(2) == b"\x1f\x8b"
    raw.seek(0)
    data: Any = gzip.GzipFile(fileobj=raw) if packed else raw
    head = data.read(2**20)
    data.seek(0)
    notes: list[str] = []
    warnings: list[str] = []
    if head.startswith(b"PK\x03\x04"):
        texts = workbook_text(data, title, settings.sheet, notes, progress)
        settings = settings.replace(separator="\t")
    elif head.startswith(_OTHER_FORMATS):
        raise InputError(
            f"{title} is in a format that is not read. Save it as CSV, xlsx or JSON Lines.", "file"
        )
    else:

        def share_read() -> float:
            progress(raw.tell() / size)
            return raw.tell() / size

        texts = _texts(_decoded(data, head, title, settings.encoding, warnings), title, share_read)
    try:
        first = next(texts, "").removeprefix("\ufeff")
    except UnicodeError:
        raise InputError(f"{title} is not text in this encoding. Name the right one.", "encoding") from None
    if not first.strip():
        raise InputError(f"{title} is empty. Export it again.", "file")
    texts = itertools.chain([first], texts)
    is_json = re.match(r"(?:\s*(?:#|//|```).*\n)*\s*(?:\[\s*)?\{\s*\"", first[:10_000])
    sheet = JsonSheet(title, texts) if is_json else TextSheet(title, texts, settings, wanted)
    sheet.notes += notes
    sheet.warnings += warnings
    return sheet


def _decoded(data: IO[bytes], head: bytes, title: str, encoding: str | None, warnings: list[str]) -> IO[str]:
    """The data as text. A stray byte in UTF-8 is read as cp1252, since only names can hold one."""
    if not encoding:
        encoding, certain = detect_encoding(head[: head.rfind(b"\n") + 1] if len(head) == 2**20 else head)
        as_unicode = head.decode(errors="replace")
        mostly_utf8 = sum(char > "\x7f" for char in as_unicode) > 3 * as_unicode.count("\ufffd")
        if encoding.startswith("cp") and mostly_utf8:
            encoding = "utf-8"
        if not certain:
            warnings.append(f"{title} was read as {encoding}. If names look wrong, set log.encoding.")
    errors = "queuewright-western" if encoding.startswith("utf-8") else "replace"
    return io.TextIOWrapper(data, encoding, errors)  # type: ignore[arg-type]

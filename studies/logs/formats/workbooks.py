"""A sheet of an xlsx workbook as tab-separated text, so that titles and headers are found as in any table."""

from __future__ import annotations

import csv
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from queuewright.models.errors import InputError, QueuewrightError
from queuewright.models.inputs.tables import find_name
from queuewright.studies.logs.spellings import number_text

# A full sheet of twenty columns unpacks to about this, and takes some minutes to read.
MAX_UNPACKED = 10**9
ROWS_AT_ONCE = 20_000
# Sheets with this many rows count as equally long, and the first of them is read.
LOOKED_AT = 1000


def _text(cell: Any) -> Any:
    if isinstance(cell, datetime.datetime) and cell.year < 1901:  # a duration in a cell that shows a date
        cell -= datetime.datetime(1899, 12, 31)
    return f"{cell.total_seconds()} s" if isinstance(cell, datetime.timedelta) else number_text(cell)


def workbook_text(
    data: IO[bytes], title: str, chosen: str | int | None, notes: list[str], progress: Callable[[float], None]
) -> Iterator[str]:
    """Blocks of lines of the `chosen` sheet, or else of the longest. `notes` gets that guess."""
    import openpyxl

    try:
        if sum(each.file_size for each in zipfile.ZipFile(data).infolist()) > MAX_UNPACKED:
            raise InputError(
                f"{title} is past the limit of {MAX_UNPACKED:,} unpacked bytes in a workbook. Save it as "
                "CSV.",
                "file",
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which play no part
            book = openpyxl.load_workbook(data, read_only=True, data_only=True)
        sheet = _choose({each.title: each for each in book.worksheets}, chosen)
        if chosen is None and len(book.worksheets) > 1:
            notes.append(f"Of {title}, the sheet {sheet.title} was read. For another, set log.sheet.")
        length = sheet.max_row or 2**20
        sheet.reset_dimensions()  # some programs write wrong ones
        rows, done, width = sheet.iter_rows(values_only=True), 0, 0
        while block := list(itertools.islice(rows, ROWS_AT_ONCE)):
            width = width or max(map(len, block))
            text = io.StringIO()
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
                [*map(_text, row), *[""] * (width - len(row))] for row in block if row
            )
            done += len(block)
            progress(min(1.0, done / length))
            yield text.getvalue()
    except (QueuewrightError, MemoryError):
        raise
    except Exception as error:  # the zip and XML readers and openpyxl each have their own
        raise InputError(
            f"{title} is no readable xlsx workbook ({type(error).__name__}). Unpack it, or save it as CSV.",
            "file",
        ) from None


def _choose(sheets: dict[str, Any], chosen: str | int | None) -> Any:
    if chosen is None:
        return max(sheets.values(), key=lambda each: sum(1 for _ in itertools.islice(each.values, LOOKED_AT)))
    if isinstance(chosen, int) and chosen <= len(sheets):
        return list(sheets.values())[chosen - 1]
    try:
        return sheets[find_name(str(chosen), sheets, "sheet")]
    except InputError as error:
        raise error.under("sheet") from None

"""From a path or a frame to its content: unpacked, decoded, and within the limits."""

from __future__ import annotations

import codecs
import contextlib
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_LOG_BYTES, MAX_LOG_JOBS
from queuewright.studies.decoding import detect_encoding, readable
from queuewright.studies.logs.formats.archives import refusing_damage, unpacked
from queuewright.studies.logs.formats.captures import CAPTURE_MAGICS, CaptureSheet
from queuewright.studies.logs.formats.json_records import MAX_DOCUMENT, JsonSheet, is_json
from queuewright.studies.logs.formats.sheets import FrameSheet, Sheet, Text
from queuewright.studies.logs.formats.workbooks import workbook_text
from queuewright.studies.logs.settings import LogSettings, is_frame

# Characters parsed at once. It bounds the memory that cells take as Python objects, and the longest line.
BLOCK = 2**23
# Formats that are not read, by their first bytes.
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"PAR1": "a Parquet file",
    b"SQLite format 3": "an SQLite database",
    b"%PDF-": "a PDF document",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
}
_SPLIT_IT = "Cut it to a shorter period, or remove the columns that are not needed."


def _as_western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("queuewright-western", _as_western)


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
def open_content(
    source: Any,
    settings: LogSettings,
    notes: list[str],
    warnings: list[str],
    progress: Callable[[float], None],
) -> Iterator[Sheet | Text]:
    """What a frame or a path holds: a sheet, or text that has yet to be cut into cells.

    `notes` and `warnings` get sentences on how it was opened, and `progress` gets the share that is read.
    """
    if is_frame(source):
        _check_size("the frame", len(source), MAX_LOG_JOBS, "rows")
        yield FrameSheet(source)
        return
    path = Path(source)
    title = readable(path.name)
    try:
        with path.open("rb") as raw, refusing_damage(title):
            if not raw.seekable():
                raise InputError(f"{title} is a stream, but a log must be a file. Save it first.", "file")
            yield _content(raw, title, settings, notes, warnings, progress)
    except OSError as error:
        raise InputError(
            f"{shown(str(path))} cannot be read: {error.strerror}. Check the path.", "file"
        ) from None


def _content(
    raw: IO[bytes],
    title: str,
    settings: LogSettings,
    notes: list[str],
    warnings: list[str],
    progress: Callable[[float], None],
) -> Sheet | Text:
    size = raw.seek(0, io.SEEK_END)
    _check_size(title, size, MAX_LOG_BYTES, "bytes")
    raw.seek(0)

    def share_read() -> float:
        progress(raw.tell() / size)
        return raw.tell() / size

    data = unpacked(raw, title)
    head = data.read(2**20)
    data.seek(0)
    if head.startswith(CAPTURE_MAGICS):
        return CaptureSheet(data, title, share_read)
    for magic, kind in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(
                f"{title} is {kind}, a format that is not read. Save it as CSV, xlsx or JSON Lines.", "file"
            )
    is_workbook = head.startswith(b"PK\x03\x04")
    if is_workbook:
        texts = workbook_text(data, title, settings.sheet, notes, progress)
    else:
        texts = _texts(_decoded(data, head, title, settings.encoding, warnings), title, share_read)
    try:
        first = next(texts, "").removeprefix("\ufeff")
    except UnicodeError:
        raise InputError(f"{title} is not text in this encoding. Name the right one.", "encoding") from None
    if not first.strip():
        raise InputError(f"{title} is empty. Export it again.", "file")
    if re.match(r"\s*<(?:\?xml|!doctype|html|testResults)", first[:1000], re.IGNORECASE):
        raise InputError(
            f"{title} is XML or HTML, which is not read. Save it as CSV, xlsx or JSON Lines.", "file"
        )
    text = Text(title, first, texts, "\t" if is_workbook else settings.separator)
    return JsonSheet(text) if is_json(text) else text


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="replace")
    return sum(char > "\x7f" for char in text) > 3 * text.count("\ufffd")


def _decoded(data: IO[bytes], head: bytes, title: str, encoding: str | None, warnings: list[str]) -> IO[str]:
    """The data as text. A stray byte in UTF-8 is read as cp1252, since only names can hold one."""
    if not encoding:
        encoding, certain = detect_encoding(head[: head.rfind(b"\n") + 1] if len(head) == 2**20 else head)
        if encoding.startswith("cp") and _is_mostly_utf8(head):
            encoding = "utf-8"
        if not certain:
            warnings.append(f"{title} was read as {encoding}. If names look wrong, set log.encoding.")
    errors = "queuewright-western" if encoding.startswith("utf-8") else "replace"
    return io.TextIOWrapper(data, encoding, errors)  # type: ignore[arg-type]

"""Compressed files, and archives that hold one file. Nothing is written to disk."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from typing import IO, Any

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_LOG_BYTES

# Enough for a compressed file in a compressed archive.
MOST_LAYERS = 3
# The entries of a tar archive that are looked at. Most of a one-file archive's are its folders.
MOST_ENTRIES = 1000


@contextlib.contextmanager
def refusing_damage(title: str) -> Iterator[None]:
    """Turn the errors of unpacking, which may come at any point of the reading, into an input error."""
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile) as error:
        if isinstance(error, OSError) and error.errno:  # the system's, and not that of gzip or bzip2
            raise
        raise InputError(
            f"{title} is a damaged or unfinished gzip file or other archive. Fetch it again.", "file"
        ) from None


def unpacked(data: IO[bytes], title: str) -> IO[bytes]:
    """The file inside any layers of packing, from its start. A workbook is left as it is."""
    for _ in range(MOST_LAYERS):
        head = data.read(512)
        data.seek(0)
        inner: Any = None
        if head.startswith(b"\x1f\x8b"):
            inner = gzip.GzipFile(fileobj=data, mode="rb")
        elif re.match(rb"BZh[1-9]1AY&SY", head):
            inner = bz2.BZ2File(data)
        elif head.startswith(b"\xfd7zXZ\x00"):
            inner = lzma.LZMAFile(data)
        elif head[257:263] in (b"ustar\x00", b"ustar "):
            inner = _from_tar(data, title)
        elif head.startswith(b"PK\x03\x04"):
            inner = _from_zip(data, title)
        if inner is None:
            data.seek(0)
            break
        data = inner
    return data


def _is_content(name: str) -> bool:
    """Whether an entry is more than what macOS and Windows add to a folder."""
    path = PurePosixPath(name)
    is_litter = path.name.startswith("._") or path.name in (".DS_Store", "Thumbs.db")
    return not is_litter and "__MACOSX" not in path.parts


def _require_one(names: Sequence[str], title: str) -> None:
    if len(names) != 1:
        held = f"several files, such as {' and '.join(map(shown, names[:2]))}" if names else "no file"
        raise InputError(f"{title} is an archive that holds {held}. Unpack it, and name the log.", "file")


def _from_tar(data: IO[bytes], title: str) -> IO[bytes] | None:
    archive = tarfile.open(fileobj=data, mode="r:")
    files: list[tarfile.TarInfo] = []
    for number, entry in enumerate(archive):
        # The next entry is reached by unpacking this one, so the size is checked first.
        if entry.offset_data + entry.size > MAX_LOG_BYTES or number > MOST_ENTRIES:
            raise InputError(
                f"{title} is past the limit of {MAX_LOG_BYTES:,} unpacked bytes or {MOST_ENTRIES:,} entries. "
                "Unpack it, and take a shorter period.",
                "file",
            )
        if entry.isfile() and _is_content(entry.name):
            files.append(entry)
        if len(files) > 1:
            break
    _require_one([each.name for each in files], title)
    return archive.extractfile(files[0])


def _from_zip(data: IO[bytes], title: str) -> IO[bytes] | None:
    """None for a workbook, and for a damaged file that may be one."""
    try:
        archive = zipfile.ZipFile(data)
    except zipfile.BadZipFile:
        return None
    if any(name.startswith("xl/") for name in archive.namelist()):
        return None
    if "content.xml" in archive.namelist():
        raise InputError(
            f"{title} is an OpenDocument file, which is not read. Save it as xlsx or CSV.", "file"
        )
    files = [each for each in archive.infolist() if not each.is_dir() and _is_content(each.filename)]
    _require_one([each.filename for each in files], title)
    try:
        return archive.open(files[0])
    except RuntimeError:  # zipfile's error for a password, and the base of that for an unknown method
        raise InputError(
            f"{title} has a password, or is packed in a way that is not read. Unpack it.", "file"
        ) from None

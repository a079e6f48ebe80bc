"""From the bytes of a study file, as people save and type them, to plain tables."""

from __future__ import annotations

import codecs
import json
import logging
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.limits import MAX_FILE_BYTES, check_limit
from queuewright.models.inputs.units import ANY_UNIT

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_QUOTED = r'''"""[\s\S]*?"""|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#[^\n]*'''
# Spellings that TOML and JSON refuse, but that can mean only one thing.
_REPAIRS = re.compile(
    rf"""(?P<quoted>{_QUOTED})
      | [“„‘](?P<curly>[^\n“”‘’]*)[”“’]
      | (?P<space>[\u00a0\u2007\u202f\u200b\ufeff\x1a])
      | \b(?P<flag>(?i:true|false))\b
      | (?<![\w.])(?P<loose>[+−-]?(?:\d+\.?\d*|\.\d+)[ \u00a0]?% | [+−-]?\.\d+ | −\d+\.?\d* | \d+\.)
        (?![\w.])""",
    re.VERBOSE,
)
# A fraction, or a number with a unit, that stands as a value without quotes.
_UNQUOTED = rf"[=:\[,]\s*([\d.]+ *(?:/ *[\d.]+(?: *(?:{ANY_UNIT}))?|{ANY_UNIT}))\s*(?:[,\]}}]|\"\"|$)"
_COMMA_LIST = re.compile(r"\[\s*\d+,\d+(?:,\s+\d+,\d+)+,?\s*\]")


class Decoded(NamedTuple):
    """A file's text. `doubt` ends any error about it, and is empty unless its code page had to be guessed."""

    text: str = ""
    doubt: str = ""


def readable(name: str) -> str:
    """A file name as text. Bytes that are not UTF-8 become replacement characters."""
    return re.sub("[\ud800-\udfff]", "\ufffd", name)


def read_text(path: Path, encoding: str | None = None) -> Decoded:
    try:
        check_limit(path.stat().st_size, MAX_FILE_BYTES, "bytes in a study file")
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Check the path.") from None
    check_limit(len(data), MAX_FILE_BYTES, "bytes in a study file")
    used, certain = (encoding, True) if encoding else detect_encoding(data)
    try:
        text = data.decode(used)
    except LookupError:
        raise InputError(
            f"{shown(encoding)} is not a known encoding. Try utf-8 or cp1250.", "encoding"
        ) from None
    except UnicodeError:
        fault = f"is not text in {used}" if certain else "is in an unknown code page"
        raise InputError(f"{fault}. Save it as UTF-8, or name its code page with --encoding.") from None
    doubt = ""
    if not certain:
        doubt = f" The file was read as {used}; if that is wrong, name its code page with --encoding."
        logging.getLogger("queuewright").warning(
            "%r does not mark its encoding and was read as %s. If names look wrong, use --encoding.",
            path.name,
            used,
        )
    return Decoded(re.sub(r"\r+\n?", "\n", text.removeprefix("\ufeff")), doubt)


def detect_encoding(data: bytes) -> tuple[str, bool]:
    """The encoding, and whether that is certain."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding, True
    if data[:200].count(0) > len(data[:200]) // 8:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be", False
    try:
        data.decode()
    except UnicodeDecodeError:
        # Only the spelling of names depends on this guess. Whole words of high bytes are not Western.
        return "cp1251" if re.search(rb"[\xc0-\xff]{4}", data) else "cp1252", False
    return "utf-8", not re.search(rb"\x1b[$(]", data)  # the escapes of the 7-bit Asian code pages


def parse(text: str) -> Any:
    """TOML, or JSON if the text opens like it."""
    is_json = text.lstrip().startswith(("{", "/"))
    bare = _bare(text)
    if match := _COMMA_LIST.search(bare):
        raise _comma(bare.count("\n", 0, match.start()) + 1, match[0])
    try:
        try:
            return _load(text, is_json)
        except (tomllib.TOMLDecodeError, json.JSONDecodeError):
            return _load(_REPAIRS.sub(_repair, text), is_json)
    except (tomllib.TOMLDecodeError, json.JSONDecodeError) as error:
        found = re.search(r"line (\d+)", str(error))
        number = int(found[1]) if found else text.rstrip().count("\n") + 1
        line = (bare.split("\n") + [""])[number - 1]
        if match := re.search(r"[=:]\s*(-?[\d.]+,\d+)", line):
            raise _comma(number, match[1]) from None
        if match := re.search(_UNQUOTED, line, re.IGNORECASE):
            raise InputError(
                f'{match[1]} is text to a study file, so quote it: "{match[1]}".', place=f"line {number}"
            ) from None
        cause = re.sub(r"\s*(\(at .*\)|: line \d+.*)$", "", str(error))
        hint = " Put text in quotes." if re.search(r"[=:]\s*[^\W\d]", line) else ""
        written = shown((text.split("\n") + [""])[number - 1].strip())
        problem = f"{written} is not valid {'JSON' if is_json else 'TOML'}: {cause}.{hint}"
        raise InputError(problem, place=f"line {number}") from None
    except RecursionError:
        raise InputError("nests lists or tables too deeply. A study needs fewer than ten levels.") from None
    except InputError:
        raise
    except ValueError:
        raise InputError("holds a number with thousands of digits. Shorten it.") from None


def parse_assignments(texts: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE from a command line. A value that is no TOML is text, and a list may go without quotes."""
    table = {}
    for text in texts:
        key, sign, value = (part.strip() for part in text.partition("="))
        if not sign or not key:
            raise InputError(f"{shown(text)} must be KEY=VALUE, as in unit=ms.", "--set")
        try:
            table[key] = tomllib.loads(f"value = {value}")["value"]
        except (ValueError, RecursionError):
            listed = re.fullmatch(r"\[([^][]*,[^][]*)\]", value)
            table[key] = [each.strip() for each in listed[1].split(",")] if listed else value
    return table


def _load(text: str, is_json: bool) -> Any:
    return json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError("is given twice. Keep one.", key)
        table[key] = value
    return table


def _repair(match: re.Match[str]) -> str:
    kind = match.lastgroup
    if kind in ("curly", "loose"):
        return json.dumps(match[kind], ensure_ascii=False)
    if kind == "space":
        return " "
    return match[0].lower() if kind == "flag" else match[0]


def _bare(text: str) -> str:
    """The text without its strings and comments, line for line."""
    return re.sub(_QUOTED, lambda match: '""' + "\n" * match[0].count("\n"), text)


def _comma(line: int, written: str) -> InputError:
    problem = f"{shown(written)} is ambiguous: a decimal comma? Write a decimal point and no separators."
    return InputError(problem, place=f"line {line}")


def line_of(text: str, error: InputError) -> int | None:
    """The line that an error is about, where the key or the quoted value settles it."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if not line.lstrip().startswith("#")]
    quoted = re.search(r"""(?:'([^']+)'|"([^"]+)")""", error.problem)
    value = quoted and (quoted[1] or quoted[2])
    with_value = [n for n, line in lines if value and (f'"{value}"' in line or f"'{value}'" in line)]
    keys = [part for part in error.key if isinstance(part, str)]
    if not keys or error.problem.startswith("is required"):
        return None
    pattern = re.compile(rf"""(?<![\w.-])["']?{re.escape(keys[-1])}["']?\s*[=:]""", re.IGNORECASE)
    with_key = [n for n, line in lines if pattern.search(line)]
    if both := [n for n in with_key if n in with_value]:
        return both[-1 if "duplicate" in error.problem else 0]
    if with_value and error.problem.startswith(("in ", "'", '"')):
        return with_value[0]
    return with_key[0] if len(with_key) == 1 else None

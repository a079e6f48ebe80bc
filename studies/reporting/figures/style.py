"""matplotlib as reports need it, whatever the user has configured for their own plots.

Import matplotlib through this module first.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import logging
import os
import sys
import tempfile
import unicodedata
from collections.abc import Iterator
from typing import Any

BASE_FONT = "DejaVu Sans"


def _import_matplotlib() -> Any:
    """Its import fails on an unknown MPLBACKEND or an unreadable matplotlibrc, and reports need neither."""
    try:
        return importlib.import_module("matplotlib")
    except (ValueError, OSError):
        for name in [name for name in sys.modules if name.startswith("matplotlib.")]:
            del sys.modules[name]
    before = dict(os.environ)
    os.environ.update(MPLBACKEND="", MATPLOTLIBRC=os.devnull)
    try:
        with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
            return importlib.import_module("matplotlib")
    finally:
        os.environ.clear()
        os.environ.update(before)


matplotlib = _import_matplotlib()


@contextlib.contextmanager
def default_style(text: str) -> Iterator[list[str]]:
    """matplotlib's own defaults, with fonts that can draw `text`. Yields a notice if none can."""
    fonts, missing = _fonts_for(frozenset(char for char in text if not char.isascii() and char.isprintable()))
    notices = []
    if missing:
        notices.append(
            f"No installed font has the characters {missing[:20]}, so the figures show boxes. Install "
            "one, such as Noto Sans CJK for Chinese and Japanese, and write the report again."
        )
        logging.getLogger("queuewright").warning("%s", notices[0])
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update({"font.family": [BASE_FONT, *fonts], "svg.hashsalt": "queuewright"})
        # Such fonts often lack a bold face, and matplotlib would say so for every title.
        finder = logging.getLogger("matplotlib.font_manager")
        level = finder.level
        finder.setLevel(logging.ERROR)
        try:
            yield notices
        finally:
            finder.setLevel(level)


@functools.lru_cache(maxsize=16)
def _fonts_for(characters: frozenset[str]) -> tuple[list[str], str]:
    """Installed families that have the characters which the base font lacks, and those that none has."""
    from matplotlib import font_manager

    missing = {char for char in characters if unicodedata.category(char) != "Mn"}
    missing -= _drawn_by(font_manager.findfont(BASE_FONT), missing)
    if not missing:
        return [], ""
    manager = font_manager.fontManager
    # matplotlib's list of fonts is cached, and may be older than a font that was installed since.
    for path in sorted(set(font_manager.findSystemFonts()) - {each.fname for each in manager.ttflist}):
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    # Sans-serif families come first, to match. "Last Resort" has a box for everything.
    usable = sorted(
        (f for f in manager.ttflist if "Last" not in f.name), key=lambda f: ("Sans" not in f.name, f.name)
    )
    families: list[str] = []
    for font in usable:
        if missing and (drawn := _drawn_by(font.fname, missing)):
            families.append(font.name)
            missing -= drawn
    return families, "".join(sorted(missing))


def _drawn_by(path: str, characters: set[str]) -> set[str]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(str(path))
    except (OSError, RuntimeError):
        return set()
    return {char for char in characters if font.get_char_index(ord(char))}

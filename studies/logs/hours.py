"""Taking the minutes and seconds out of many cells of dates at once."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from queuewright.models.numerics.arrays import Array

_CLOCK = re.compile(r"(?<!\d)\d\d?:(\d\d):\d\d(?:[.,](\d{1,9}))?(?![\d:])")
_ZERO = ord("0")


class Hours(NamedTuple):
    """Cells with their minutes and seconds taken out.

    Attributes
    ----------
    rows : the cells that are written like the first. The other attributes are about those.
    hours, which : the distinct texts with zeros for what was taken out, and each cell's position in them.
    whole, rest : the seconds that were taken out. Added in turn, they round as for a cell read alone.
    """

    rows: Array
    hours: list[str]
    which: Array
    whole: Array
    rest: Array


def split_hours(cells: Array) -> Hours | None:
    """The cells must be of one length. None if they are not ASCII, or the first has no clock with seconds."""
    clock = _CLOCK.search(cells[0])
    text = "".join(cells.tolist())
    if not clock or not text.isascii():
        return None
    chars = np.frombuffer(text.encode(), np.uint8).reshape(len(cells), -1)
    at, decimals = clock.start(1), len(clock[2] or "")
    places = [at, at + 1, at + 3, at + 4, *range(at + 6, at + 6 + decimals)]
    # The colons, the decimal mark and what follows the clock must be those of the first cell.
    marks = [k for k in (at - 1, at + 2, at + 5, clock.end()) if k < chars.shape[1]]
    digits = chars[:, places] - np.uint8(_ZERO)  # any other character gives more than 9
    fits = (digits <= [5, 9, 5, 9, *[9] * decimals]).all(1) & (chars[:, marks] == chars[0, marks]).all(1)
    rows = np.flatnonzero(fits)
    if not len(rows):
        return None
    chars, digits = chars[rows], digits[rows].astype(np.int64)
    chars[:, places] = _ZERO
    texts = chars.view(f"S{chars.shape[1]}").ravel()
    starts_run = np.r_[True, texts[1:] != texts[:-1]]
    which, distinct = pd.factorize(texts[starts_run].astype(str).astype(object))
    minutes, seconds = 10 * digits[:, 0] + digits[:, 1], 10 * digits[:, 2] + digits[:, 3]
    fraction, scale = digits[:, 4:] @ 10 ** np.arange(decimals)[::-1], 10**decimals
    if decimals and clock.end() == len(cells[0]) and "." in clock[0]:
        whole, rest = 60 * minutes + seconds, fraction / scale
    else:
        whole, rest = 60 * minutes, (seconds * scale + fraction) / scale
    return Hours(rows, distinct.tolist(), which[np.cumsum(starts_run) - 1], whole, rest)

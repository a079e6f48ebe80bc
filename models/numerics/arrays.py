"""The one array type, and its memory. Docstrings state shapes and element types where they matter."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Just under 32 MiB. Freeing a larger block has no effect on what glibc keeps.
_LARGE_BLOCK = 32_000_000


@functools.cache
def keep_freed_memory() -> None:
    """Spare a loop over large arrays from faulting in fresh pages for each one.

    glibc hands freed blocks back to the system unless it has seen a larger one freed. This block is never
    touched, so it costs nothing, and other allocators ignore it. `benchmarks/allocator.py` has the gain.
    """
    np.empty(_LARGE_BLOCK, np.uint8)

"""The one array type. Docstrings state shapes and element types where they matter."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

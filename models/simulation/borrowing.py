"""Arrays that compiled code can hand from function to function at no cost.

numba counts a reference, with an atomic instruction, for every array in every tuple that a function receives.
In the event loop of `servers` that would take nine tenths of the time. A view that owns no memory is not
counted.
"""

from __future__ import annotations

from typing import Any

import numba
from numba.extending import intrinsic, overload

from queuewright.models.numerics.arrays import Array


def borrowed(array: Array) -> Array:
    """A view of a contiguous array that a kernel got from Python. It must not outlive that call."""
    return array


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    """An address as a void pointer, which is what `numba.carray` takes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), generate


@overload(borrowed)
def _compiled_borrowed(array):  # type: ignore[no-untyped-def]  # numba wants the signature of the lambda
    if array.layout != "C":
        return None
    return lambda array: numba.carray(_pointer(array.ctypes.data), array.shape, array.dtype)

"""What the inversion of a transform returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

V = TypeVar("V")


@dataclass(frozen=True)
class Estimate(Generic[V]):
    """A value found numerically.

    Attributes
    ----------
    value : the best estimate.
    error : shaped like `value`. An inversion's estimated error, or a simulation's 95% half-width.
    method : "inversion" or "simulation".
    warnings : sentences on where it is rough.
    """

    value: V
    error: V
    method: str
    warnings: tuple[str, ...] = ()

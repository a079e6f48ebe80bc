"""What the transforms and their inversions return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

from queuewright.models.distributions import Array

V = TypeVar("V")


@dataclass(frozen=True)
class ServerStates:
    """An array for each thing the server can be doing; `serving` and `switching` go by class name."""

    idle: Array
    serving: dict[str, Array]
    switching: dict[str, Array]


@dataclass(frozen=True)
class Estimate(Generic[V]):
    """A value found numerically.

    Attributes
    ----------
    error : shaped like `value`. An inversion's estimated error, or a simulation's 95% half-width.
    method : "inversion" or "simulation".
    """

    value: V
    error: V
    method: str
    warnings: tuple[str, ...] = ()

"""What the server can be doing."""

from __future__ import annotations

from dataclasses import dataclass

from queuewright.models.numerics.arrays import Array


@dataclass(frozen=True)
class ServerStates:
    """An array for each thing the server can be doing.

    Attributes
    ----------
    idle : with no job present.
    serving, switching : by class name, serving that class and setting up for it.
    """

    idle: Array
    serving: dict[str, Array]
    switching: dict[str, Array]

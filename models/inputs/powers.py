"""The dimension of a quantity, as the powers of the base units in it."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Power:
    """As metadata of a field's type, it says what the field holds: `Annotated[Positive, TIME]`.

    Times are in a model's own unit, but sizes are always in bytes and bit rates in bit/s. So a bit rate is a
    base of its own: a size over a bit rate is not a time in the model's unit.
    """

    time: float = 0
    size: float = 0
    bit_rate: float = 0

    def __bool__(self) -> bool:
        """Whether the quantity has a unit at all."""
        return self != Power()

    def __add__(self, other: Power) -> Power:
        """The power of a product."""
        return Power(self.time + other.time, self.size + other.size, self.bit_rate + other.bit_rate)

    def __mul__(self, exponent: float) -> Power:
        """The power of the quantity raised to `exponent`."""
        return Power(self.time * exponent, self.size * exponent, self.bit_rate * exponent)


# A count, a share or a ratio.
PLAIN = Power()
TIME, RATE = Power(time=1), Power(time=-1)
SIZE, BIT_RATE = Power(size=1), Power(bit_rate=1)

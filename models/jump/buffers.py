"""The states that a jump queue's buffers allow, and jump matrices laid over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from queuewright.models.numerics.arrays import Array


@dataclass(frozen=True)
class Buffers:
    """Arrays over the states are indexed [n2, n1]. A row, with one low-buffer length, is a level.

    Attributes
    ----------
    shape : the number of levels, and of states in level 0.
    common : whether the queues share their places, so that each level is one state shorter than the last.
    """

    shape: tuple[int, int]
    common: bool

    @property
    def places(self) -> int:
        levels, width = self.shape
        return width - 1 if self.common else width - 1 + levels - 1

    @property
    def length_pairs(self) -> int:
        """How many pairs (n1, n2) the buffers allow."""
        levels, width = self.shape
        return width * (width + 1) // 2 if self.common else levels * width

    @property
    def matrix_shape(self) -> tuple[int, int]:
        """Rows and columns of the jump matrix as users write it."""
        levels, width = self.shape
        return (levels - 1 if self.common else levels), width - 1

    def room(self) -> Array:
        """Places in the high buffer at each level."""
        levels, width = self.shape
        return width - 1 - np.arange(levels) if self.common else np.full(levels, width - 1)

    def pad(self, values: Array | float) -> Array:
        """One jump probability for each state, from anything that broadcasts to `matrix_shape`."""
        rows, columns = self.matrix_shape
        a = np.zeros(self.shape)
        a[:rows, :columns] = values
        if self.common:
            a[np.arange(self.shape[1]) >= self.room()[:, None]] = 0
        return a

    def threshold_matrix(self, thresholds: Array) -> Array:
        """The jump probabilities of the rule "jump if n1 <= thresholds[n2]"."""
        return self.pad(np.arange(self.matrix_shape[1]) <= thresholds[:, None])

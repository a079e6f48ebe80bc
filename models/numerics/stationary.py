"""A stationary vector by the elimination of Grassmann, Taksar and Heyman, which never subtracts."""

from __future__ import annotations

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel

# The stationary vector is shrunk by this factor when an entry passes it.
BIG = 1e100


@kernel
def stationary_shares(into: Array, level_size: int) -> Array:
    """The stationary vector, up to a factor. `into[t, s]` is the chance to go from s to t, and is spoilt.

    No state leads further back than two levels, each of at most `level_size` states.
    """
    count = len(into)
    shares, pivots = np.zeros(count), np.empty(count)
    for k in range(count - 1, 0, -1):
        total, nearest = 0.0, max(0, k - 2 * level_size)
        for j in range(nearest, k):
            total += into[j, k]
        pivots[k] = total
        for j in range(nearest, k):
            chance = into[j, k] / total
            if chance:
                target, source = into[j, :k], into[k, :k]
                for i in range(k):
                    target[i] += chance * source[i]
    shares[0] = 1.0
    for k in range(1, count):
        total = 0.0
        for i in range(k):
            total += shares[i] * into[k, i]
        shares[k] = total / pivots[k]
        if shares[k] > BIG:
            for i in range(k + 1):
                shares[i] /= BIG
    return shares

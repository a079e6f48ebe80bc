"""The rates of a chain, in the form that kernels take. Time is in mean service times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from queuewright.models.numerics.arrays import Array

# A rate at which one kind of move takes the arrival process from the phase `source` to the phase `target`.
PHASE_CHANGE = np.dtype([("source", np.int64), ("target", np.int64), ("rate", np.float64)], align=True)


class Rates(NamedTuple):
    """The paper's chain: the two arrival rates, the servers, and whether the buffer is common."""

    high: float
    low: float
    servers: int
    common: bool


class PhaseRates(NamedTuple):
    """The rates of a chain with arrival phases. The shapes depend only on the number of phases.

    Attributes
    ----------
    dense : the rates by kind of move and two phases.
    listed, edges : the rates above 0, as `PHASE_CHANGE`s. Those of kind k run from edges[k] to edges[k + 1].
    loads : four rows by phase: the high and the low arrival rate over their means, and the same undivided.
    """

    dense: Array
    listed: Array
    edges: Array
    loads: Array


def phase_rates(dense: Array, loads: Array) -> PhaseRates:
    kinds, sources, targets = np.nonzero(dense)
    listed = np.zeros(dense.size, PHASE_CHANGE)
    used = listed[: len(kinds)]
    used["source"], used["target"], used["rate"] = sources, targets, dense[kinds, sources, targets]
    return PhaseRates(dense, listed, np.searchsorted(kinds, np.arange(len(dense) + 1)), loads)

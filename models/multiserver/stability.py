"""Which classes a set of servers can carry.

With unlimited room, a class is stable if the mean load of it and the classes above it is below the number
of servers. Bursts do not change that, since no server idles while a job waits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from queuewright.models.disciplines import CLASSICAL, FIFO, Discipline, uncovered
from queuewright.models.errors import Refusal, counted
from queuewright.models.numerics.arrays import Array

# A load within rounding of the number of servers counts as reaching it.
FULL = 1 - 1e-14
# The disciplines for which the rule above is known to hold.
STABILITY_COVERS = CLASSICAL


def stable_only_together(discipline: Discipline) -> bool:
    """Whether an overload makes every class unstable, and not just the lowest ones."""
    if reason := uncovered(discipline, STABILITY_COVERS):
        raise Refusal(f"the rule for stability {reason}.", "discipline")
    return discipline == FIFO


def fewest_servers(load: float) -> int:
    """The servers that carry an offered load with unlimited room."""
    return math.floor(load / FULL) + 1


@dataclass(frozen=True, eq=False)
class Loads:
    """The mean traffic on `servers`.

    Attributes
    ----------
    sums : rows by class: arrival rate, rate times mean service, and rate times its second moment.
    one_queue : whether there are no priorities, so that the classes are stable only together.
    """

    names: Sequence[str]
    servers: int
    sums: Array
    one_queue: bool = False

    @cached_property
    def stable(self) -> int:
        """How many classes, from the top, are stable."""
        count = int(np.count_nonzero(np.cumsum(self.sums[1]) < self.servers * FULL))
        return 0 if self.one_queue and count < len(self.names) else count

    @property
    def served_shares(self) -> Array:
        """The share of each class's arrivals that is served in the long run."""
        load = self.sums[1]
        return np.clip((self.servers - np.r_[0, np.cumsum(load)[:-1]]) / load, 0, 1)

    def warnings(self) -> list[str]:
        stable, warnings = self.stable, []
        if stable < len(self.names):
            load = self.sums[1, : None if self.one_queue else stable + 1].sum()
            which = "" if self.one_queue else f" down to {self.names[stable]}"
            which += "" if self.sums[0].all() else " that never gives up"
            total = self.sums[1].sum()
            for_all = f" for all classes, whose load is {total:.6g} erlangs" if total > load else ""
            warnings.append(
                f"Unstable: {', '.join(self.names[stable:])}. The load{which} is "
                f"{load:.6g} erlangs, on {counted(self.servers, 'server')}. Stability needs "
                f"at least {fewest_servers(total):,} servers{for_all}."
            )
        if heavy := [
            name for name, second in zip(self.names, self.sums[2], strict=True) if math.isinf(second)
        ]:
            warnings.append(
                f"The service time of {', '.join(heavy)} has an infinite second moment. Waiting behind "
                "such jobs has no finite mean on one server or by the formulas, so those means are null. "
                "With spare servers it may be finite, but a simulation converges too slowly for its "
                "intervals to hold."
            )
        return warnings

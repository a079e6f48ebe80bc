"""Which classes a set of servers can carry.

With unlimited room, a class is stable if the load that the servers must carry to keep up with it is below
their number. Bursts do not change that, since no server idles while a job waits. That load is:

- under priority, and for a strict class, its own and that of the classes above it;
- in order of arrival, by deadline or by accumulated priority, all of it, since a job that has waited long
  enough goes before any newcomer;
- where weights share the starts, that of the strict classes and a part of each other one. Backlogged classes
  start jobs in proportion to their weights. So with d = arrival rate / weight, keeping up with class k takes
  the part min(1, d_k / d_j) of class j.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from queuewright.models.disciplines import (
    ACCUMULATING,
    CLASSICAL,
    DEADLINE,
    FIFO,
    ROUND_ROBIN,
    WEIGHTED,
    Discipline,
    uncovered,
)
from queuewright.models.errors import Refusal, counted
from queuewright.models.numerics.arrays import Array

# A load within rounding of the number of servers counts as reaching it.
FULL = 1 - 1e-14
# The disciplines for which the rules above are known to hold.
STABLE_ONLY_TOGETHER = (FIFO, DEADLINE, ACCUMULATING)
SHARED_BY_WEIGHT = (WEIGHTED, ROUND_ROBIN)
STABILITY_COVERS = (*CLASSICAL, DEADLINE, ACCUMULATING, *SHARED_BY_WEIGHT)


def stable_only_together(discipline: Discipline) -> bool:
    """Whether an overload makes every class unstable, and not just the lowest ones."""
    if reason := uncovered(discipline, STABILITY_COVERS):
        raise Refusal(f"the rule for stability {reason}.", "discipline")
    return discipline in STABLE_ONLY_TOGETHER


def fewest_servers(load: float) -> int:
    """The servers that carry an offered load with unlimited room."""
    return math.floor(load / FULL) + 1


@dataclass(frozen=True, eq=False)
class Loads:
    """The mean traffic on `servers`.

    Attributes
    ----------
    sums : rows by class: arrival rate, rate times mean service, and rate times its second moment.
    together : whether the classes are stable only together.
    weights : by class, where they share the starts. That of a strict class is infinite.
    """

    names: Sequence[str]
    servers: int
    sums: Array
    together: bool = False
    weights: Array | None = None

    @property
    def _sharing(self) -> Array:
        """By class, whether it shares the starts with others by weight."""
        return np.zeros(len(self.names), bool) if self.weights is None else np.isfinite(self.weights)

    @property
    def _demands(self) -> Array:
        """d, for the classes that share."""
        return np.empty(0) if self.weights is None else (self.sums[0] / self.weights)[self._sharing]

    @cached_property
    def needed(self) -> Array:
        """By class, the load that the servers must carry to keep up with it."""
        load, sharing = self.sums[1], self._sharing
        needed = np.cumsum(np.where(sharing, 0.0, load))
        if self.together:
            return np.full(len(load), needed[-1])
        if sharing.any():
            demands = self._demands
            parts = np.minimum(demands[:, None], demands) / np.where(demands > 0, demands, 1.0)
            needed[sharing] = needed[-1] + parts @ load[sharing]
        return needed

    @cached_property
    def carried(self) -> Array:
        """By class, whether it is stable."""
        return self.needed < self.servers * FULL

    @cached_property
    def stable(self) -> int:
        """How many classes, from the top, are stable. With weights, later ones may be stable too."""
        return len(self.names) if self.carried.all() else int(self.carried.argmin())

    @property
    def unstable(self) -> tuple[str, ...]:
        return tuple(name for name, stable in zip(self.names, self.carried, strict=True) if not stable)

    @property
    def served_shares(self) -> Array:
        """The share of each class's arrivals that is served in the long run, by priority or by weight."""
        load, sharing = self.sums[1], self._sharing
        in_order = np.cumsum(np.where(sharing, 0.0, load))
        shares = np.clip((self.servers - np.r_[0, in_order[:-1]]) / load, 0, 1)
        if sharing.any():
            # `needed` is piecewise linear in d, and the backlogged classes get the d that fills the servers.
            demands = self._demands
            needed = np.r_[in_order[-1], np.sort(self.needed[sharing])]
            filling = np.interp(self.servers, needed, np.r_[0.0, np.sort(demands)])
            shares[sharing] = np.minimum(1.0, filling / demands)
        return shares

    @property
    def backlog_parts(self) -> Array:
        """By class, the part of any spare servers that goes to its backlog, and not to those of others."""
        parts = np.ones(len(self.names))
        if self.weights is not None:
            sharing, demands = self._sharing, self._demands
            pulls = (self.weights * self.sums[1] / self.sums[0])[sharing]
            parts[sharing] = pulls / ((demands >= demands[:, None]) @ pulls)
        return parts

    def _overload(self) -> str:
        total = self.sums[1].sum()
        load, which = total, ""
        if not self.together and self.weights is None:
            load, which = self.sums[1, : self.stable + 1].sum(), f" down to {self.names[self.stable]}"
        which += "" if self.sums[0].all() else " that never gives up and is never refused"
        for_all = f" for all classes, whose load is {total:.6g} erlangs" if total > load else ""
        return (
            f"Unstable: {', '.join(self.unstable)}. The load{which} is "
            f"{load:.6g} erlangs, on {counted(self.servers, 'server')}. Stability needs "
            f"at least {fewest_servers(total):,} servers{for_all}."
        )

    def warnings(self) -> list[str]:
        warnings = [self._overload()] if self.unstable else []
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

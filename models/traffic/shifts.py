"""The windows of a log that `hours` and `days` pick out, and the jobs just outside them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from queuewright.models.numerics.arrays import Array


def time_inside(windows: Array, times: Array) -> Array:
    """For each time, how much of the windows lies before it. Their rows are an opening and a closing."""
    lengths = windows[:, 1] - windows[:, 0]
    by_closing = np.cumsum(lengths)
    return np.interp(times, windows.ravel(), np.column_stack([by_closing - lengths, by_closing]).ravel())


def is_inside(windows: Array, times: Array) -> Array:
    """Whether each time lies in a window. An opening does, and a closing does not."""
    return np.searchsorted(windows.ravel(), times, side="right") % 2 == 1


@dataclass(frozen=True, eq=False)
class Shifts:
    """The part of a `Recording` that is not its counted jobs. Times are on its clock, and may be negative.

    Attributes
    ----------
    windows : the stretches that are measured, in order, as rows of an opening and a closing.
    arrival, label, size, patience : as in the recording, for the jobs that are replayed and not counted. They
        fill the servers before an opening, and compete with the last counted jobs after a closing.
    """

    windows: Array
    arrival: Array
    label: Array
    size: Array | None
    patience: Array | None

    @property
    def open_time(self) -> float:
        return float((self.windows[:, 1] - self.windows[:, 0]).sum())

    def _with_rows(self, rows: Array | slice) -> Shifts:
        return Shifts(
            self.windows,
            self.arrival[rows],
            self.label[rows],
            None if self.size is None else self.size[rows],
            None if self.patience is None else self.patience[rows],
        )

    def between(self, since: float, until: float) -> Shifts:
        """The jobs, and the parts of the windows, between two times."""
        windows = np.clip(self.windows, since, until)
        kept = self._with_rows(slice(*np.searchsorted(self.arrival, [since, until])))
        return replace(kept, windows=windows[windows[:, 0] < windows[:, 1]])

    def moved(self, later: float) -> Shifts:
        return replace(self, windows=self.windows + later, arrival=self.arrival + later)

    def faster(self, speed: float) -> Shifts:
        return replace(self, windows=self.windows / speed, arrival=self.arrival / speed)

    def with_copies(self, shares: Array, reach: Array, generator: np.random.Generator) -> Shifts:
        """Each job occurs its class's share of times on average. A copy lies within its class's `reach`."""
        counts = np.floor(shares[self.label] + generator.random(len(self.label))).astype(np.int64)
        rows = np.repeat(np.arange(len(counts)), counts)
        is_copy = np.diff(rows, prepend=-1) == 0
        arrival = self.arrival[rows]
        moved = arrival + reach[self.label[rows]] * generator.uniform(-1, 1, len(rows))
        arrival = np.where(is_copy & ~is_inside(self.windows, moved), moved, arrival)
        order = np.argsort(arrival, kind="stable")
        return replace(self._with_rows(rows[order]), arrival=arrival[order])

    @classmethod
    def joined(cls, parts: Sequence[Shifts]) -> Shifts:
        """The parts as one. Their windows must follow one another in time."""

        def column(name: str) -> Array:
            return np.concatenate([getattr(part, name) for part in parts])

        # Where a window runs on into the next part, rounding must not make the two overlap.
        windows = np.maximum.accumulate(column("windows").ravel()).reshape(-1, 2)
        size = None if parts[0].size is None else column("size")
        patience = None if parts[0].patience is None else column("patience")
        whole = cls(windows, column("arrival"), column("label"), size, patience)
        return whole._with_rows(np.argsort(whole.arrival, kind="stable"))

"""What one call of the search pipeline may spend."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from queuewright.optimize.execution.executor import Executor

T = TypeVar("T")
# From this effort up a search takes all of its steps, though shorter ones. Below it, it only makes a sketch.
THOROUGH = 0.5


@dataclass(frozen=True)
class Budget:
    """The workers, the time and the effort for a search.

    Attributes
    ----------
    ends : when time is up, on the monotonic clock.
    effort : the share of its usual work that a search should do. At 0 it only judges its starts.
    aside : whether only the search's design is wanted, as for a rival. Such a search does not explain or
        prove its answer, and its designs are not among the run's trials.
    """

    executor: Executor
    ends: float = math.inf
    effort: float = 1.0
    aside: bool = False

    @classmethod
    def of(cls, executor: Executor, seconds: float | None) -> Budget:
        """A budget that begins now. With no `seconds`, it has no time limit."""
        return cls(executor, time.monotonic() + (seconds or math.inf))

    def share(self, part: float) -> Budget:
        """The same, with this part of the time that is left."""
        now = time.monotonic()
        return replace(self, ends=min(self.ends, now + part * (self.ends - now)))

    def extended(self, seconds: float) -> Budget:
        return replace(self, ends=self.ends + seconds)

    def set_aside(self, effort: float = 1.0) -> Budget:
        """The budget for a search within this one, of which only the design is wanted."""
        return replace(self, effort=effort * self.effort, aside=True)

    def finishes(self, stage: Callable[[], object]) -> bool:
        """Run a stage until the time is up or the user interrupts. Returns whether it reached its end."""
        executor, before = self.executor, self.executor.deadline
        executor.deadline = self.ends
        try:
            return executor.finishes(stage)
        finally:
            executor.deadline = before

    def result_of(self, stage: Callable[[], T]) -> T | None:
        """What the stage returns, or None if it was stopped."""
        results: list[T] = []
        self.finishes(lambda: results.append(stage()))
        return results[0] if results else None

"""Running paths within a limit on events and on time."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from queuewright.models.simulation.splitting.paths import Path

# `map`, or that of a pool of threads.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
# Events between two looks at the clock: some 20 ms.
SLICE = 100_000
# More events than any path gets.
NEVER = 2**62


@dataclass
class Budget:
    """The `events` that are left, and the `deadline` by `time.monotonic`."""

    events: float
    deadline: float

    @property
    def late(self) -> bool:
        return time.monotonic() > self.deadline

    @property
    def spent(self) -> bool:
        return self.events <= 0 or self.late

    def run(self, paths: Sequence[Path], more: float, spread: Spread = map) -> bool:
        """Give each path `more` events, and then those that bring it home. Returns whether all got there.

        The events are handed out in rounds, so what each path gets never depends on the number of threads.
        """
        goals = {path: path.events + int(more) for path in paths}
        while unfinished := [path for path in paths if not path.is_done(goals[path])]:
            if self.spent or any(path.stuck for path in paths):
                return False
            before = sum(path.events for path in unfinished)
            share = int(min(SLICE, self.events / len(unfinished) + 1))

            def advance(path: Path, share: int = share) -> None:
                if not self.late:
                    path.advance(goals[path], share)

            list(spread(advance, unfinished))
            self.events -= sum(path.events for path in unfinished) - before
        return True

    def run_for(self, path: Path, more: float) -> None:
        """Give a path `more` events, and leave it wherever it then is."""
        goal = path.events + int(more)
        while path.events < goal and not self.spent:
            before = path.events
            path.advance(NEVER, int(min(SLICE, goal - before, self.events + 1)))
            self.events -= path.events - before

    def finish_excursions(self, paths: Sequence[Path], spread: Spread) -> None:
        """Once the time is up, give each path one more slice to get home."""
        list(spread(lambda path: path.advance(0, SLICE), paths))

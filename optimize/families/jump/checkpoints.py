"""Stopping in the middle of a long task, and showing that it is under way.

The executor looks at the clock only between tasks, and on a large chain one task takes minutes. So each task
is given a `Checkpoint`, and tells it of every piece of work before doing it: a solve, a round of policy
iteration, or some steps of a compiled loop. Results do not depend on where the pieces are cut.

Work is counted in states solved, as in `Chain.cost`.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from queuewright.optimize.execution.executor import Executor, Stopped
from queuewright.optimize.execution.workers import Place

T = TypeVar("T")

# About what one unit of work takes on a current core.
SECONDS_PER_STATE = 4e-9
# The work of one call of a compiled loop: some 40 ms, beside which the call itself costs nothing.
PIECE = 1e7
# The progress count goes up after this much work, or about twice a second.
PROGRESS_STEP = 1e8


class Checkpoint:
    """One task's link to its executor. Without an executor, it never stops the task.

    Attributes
    ----------
    best_so_far : what the task would return if it ended now, or None. Tasks that can tell keep it up to date.
    """

    def __init__(self, executor: Executor | None = None) -> None:
        self._executor, self._thread = executor, threading.get_ident()
        self._unreported = 0.0
        self.best_so_far: Any = None

    def for_a_part(self) -> Checkpoint:
        """A checkpoint for work within the task whose `best_so_far` is of another kind than the task's."""
        part = Checkpoint(self._executor)
        part._thread = self._thread
        return part

    def before(self, work: float) -> None:
        """Call this before each piece of work. It raises `Stopped` if time is up."""
        if self._executor is None:
            return
        self._executor.check()
        # The user's progress function is only ever called from the thread that started the search.
        if self._unreported >= PROGRESS_STEP and threading.get_ident() == self._thread:
            self._unreported = 0.0
            self._executor.advance(1, 1)
        self._unreported += work


def run_steps(
    executor: Executor,
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    where: Place = "threads",
    if_stopped: Callable[[dict[int, T]], None] = lambda results: None,
) -> list[T]:
    """As `Executor.steps`, with a `Checkpoint` as each task's last argument.

    If the work is stopped, `if_stopped` is first given the results that there are, by the number of their
    task. Those of unfinished tasks are among them, but are not stored.
    """
    if where == "processes" and executor.deadline < math.inf:
        where = "here"  # a checkpoint cannot stop a task in another process
    # A cluster is watched by the executor itself, which gives up on it when time is up.
    elsewhere = executor.workers.remote or where == "processes"
    checkpoints = [Checkpoint(None if elsewhere else executor) for _ in tasks]
    calls = [(*task, checkpoint) for task, checkpoint in zip(tasks, checkpoints, strict=True)]
    results: list[T] = []
    try:
        for result in executor.in_order(function, calls, tasks, where):
            results.append(result)
    except (Stopped, KeyboardInterrupt):
        unfinished = {k: each.best_so_far for k, each in enumerate(checkpoints) if each.best_so_far}
        if_stopped(unfinished | dict(enumerate(results)))
        raise
    return results

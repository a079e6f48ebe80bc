"""Running tasks: on the workers, past the ledger, with progress, and only until time is up."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, Literal, TypeVar, get_type_hints

from pydantic import TypeAdapter

from queuewright.optimize.execution.ledger import Ledger, work_key
from queuewright.optimize.execution.workers import Place, Workers

T = TypeVar("T")
# Called with the stage, the tasks done in it and the tasks known.
Progress = Callable[[str, int, int], None]


class Stopped(Exception):
    """The time limit has passed, or the user has asked to stop."""


class Executor:
    """Setting `interrupt`, or passing `deadline` on the monotonic clock, stops work between tasks."""

    def __init__(
        self,
        workers: Workers,
        ledger: Ledger,
        progress: Progress | None = None,
        interrupt: threading.Event | None = None,
    ) -> None:
        self.workers, self.ledger = workers, ledger
        self.interrupt = interrupt or threading.Event()
        self.deadline = math.inf
        self.stage = ""
        self._progress = progress
        self._shielded = self._named = False
        self._stores = True
        self._done = self._known = self._total = 0
        self._per_task = 1
        self._remembered: dict[str, Any] = {}

    def begin(self, stage: str, total: int = 0, per_task: int = 1) -> None:
        """A stage that knows its `total` counts in its own units, of which a task does `per_task`."""
        if stage != self.stage and not self._named:
            self.stage, self._done, self._known = stage, 0, 0
            self._total, self._per_task = total, per_task
            self.advance(0)

    @contextlib.contextmanager
    def named(self, stage: str) -> Iterator[None]:
        """A whole search that shows as one stage."""
        self.begin(stage)
        before, self._named = self._named, True
        try:
            yield
        finally:
            self._named = before

    def advance(self, done: int = 1, known: int = 0) -> None:
        """Count finished tasks and new ones."""
        self._done, self._known = self._done + done, self._known + known
        if self._progress and self._total:
            self._progress(self.stage, min(self._total, self._done * self._per_task), self._total)
        elif self._progress:
            self._progress(self.stage, self._done, max(self._done, self._known))

    def check(self) -> None:
        """Stop if time is up. Only new work is stopped, so a rerun first recovers all that is stored."""
        if not self._shielded and (time.monotonic() > self.deadline or self.interrupt.is_set()):
            raise Stopped

    def finishes(self, stage: Callable[[], object]) -> bool:
        """Run a stage of a search. False if it was stopped."""
        try:
            stage()
        except KeyboardInterrupt:
            self.interrupt.set()
        except Stopped:
            pass
        except Exception:
            if not self.interrupt.is_set():  # Ctrl-C also reaches worker processes, which then fail
                raise
        else:
            return True
        return False

    @property
    def stop_reason(self) -> Literal["interrupted", "time limit"]:
        return "interrupted" if self.interrupt.is_set() else "time limit"

    @property
    def why_stopped(self) -> str:
        return "The search was interrupted" if self.interrupt.is_set() else "The time limit was reached"

    def pause(self) -> None:
        """For long bookkeeping: `check`, unless stored work may still lie ahead."""
        if not self.ledger.unread:
            self.check()

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], where: Place
    ) -> Generator[tuple[int, T], None, None]:
        """Yield (index, function(*task)) as tasks end. The caller has stored one before the next is due."""
        if tasks:
            self.check()
        for count, result in enumerate(self.workers.map(function, tasks, where, self.check), 1):
            yield result
            self.advance()
            if count < len(tasks):
                self.check()

    @contextlib.contextmanager
    def shielded(self) -> Iterator[None]:
        """For short work that must end even if the search is being stopped."""
        before, self._shielded = self._shielded, True
        try:
            yield
        finally:
            self._shielded = before

    def remembered(self, work: Callable[[], T], *inputs: Any) -> T:
        """What `work` returns, computed once in this run for these `inputs`. It is not stored."""
        key = work_key(work.__qualname__, *inputs)
        if key not in self._remembered:
            self._remembered[key] = work()
        return self._remembered[key]

    def kept(self, work: Callable[[], T], question: Any) -> T:
        """One step of long work that runs here and calls `check` itself.

        Its result is stored under a digest of `question`, which must hold all that the result depends on.
        """
        codec, key = _codec(getattr(work, "__func__", work)), work_key(work.__qualname__, question)
        if not self.ledger.has(key):
            self.ledger.add_step(key, codec.dump_python(work()))
        return codec.validate_python(self.ledger.steps[key])

    def steps(
        self,
        function: Callable[..., T],
        tasks: Sequence[tuple[Any, ...]],
        where: Place = "threads",
        jobs: int | None = None,
    ) -> list[T]:
        """function(*task) for each task, stored under a digest of the task.

        The function's return annotation says how a result is stored. Results are always read back from
        their stored form, so a resumed search sees just what the first one saw. `jobs` is passed on as a
        last argument that must not change the result.
        """
        calls = [task + (() if jobs is None else (jobs,)) for task in tasks]
        return list(self.in_order(function, calls, tasks, where))

    def in_order(
        self,
        function: Callable[..., T],
        calls: Sequence[tuple[Any, ...]],
        questions: Sequence[Any],
        where: Place,
    ) -> Iterator[T]:
        """As `steps`, with each result as soon as those before it are known.

        Each result is stored under a digest of its entry in `questions`.
        """
        if not self._stores:
            yield from (result for _, result in self.map(function, calls, where))
            return
        codec, stored = _codec(function), self.ledger.steps
        keys = [work_key(function.__qualname__, each) for each in questions]
        missing = [index for index, key in enumerate(keys) if not self.ledger.has(key)]
        self.advance(len(calls) - len(missing), len(calls))
        with contextlib.closing(self.map(function, [calls[index] for index in missing], where)) as results:
            for key in keys:
                while key not in stored:
                    index, result = next(results)
                    self.ledger.add_step(keys[missing[index]], codec.dump_python(result))
                yield codec.validate_python(stored[key])
            if missing:
                self.advance()

    def private(self) -> Executor:
        """An executor for a task that runs steps of its own, on one core.

        It stops when this one does, and stores nothing.
        """
        private = Executor(Workers(), Ledger(), interrupt=self.interrupt)
        private.deadline, private._shielded, private._stores = self.deadline, self._shielded, False
        return private


@functools.cache
def _codec(function: Callable[..., Any]) -> TypeAdapter[Any]:
    return TypeAdapter(get_type_hints(function)["return"])

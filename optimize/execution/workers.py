"""Where tasks run: here, on threads, in processes or on a Dask cluster. Results never depend on it."""

from __future__ import annotations

import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

from queuewright.models.errors import InputError, QueuewrightError, shown
from queuewright.models.inputs.tables import to_integer

# Processes take a second or two to start and some milliseconds a call.
WORTH_STARTING, WORTH_SENDING = 4.0, 0.15
# A task shorter than this many seconds costs less than sending it.
WORTH_A_CALL = 0.002
CONNECT_SECONDS = 4
TASK_SECONDS = 3600

Place = Literal["here", "threads", "processes"]


def _numbered(index: int, function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[int, Any]:
    return index, function(*arguments)


class Workers:
    """`jobs` local cores, or the cluster of a Dask `client`."""

    def __init__(self, jobs: int = 1, client: Any = None) -> None:
        self.jobs = jobs
        self.client = client
        self._timings: dict[str, list[float]] = defaultdict(list)

    def map(
        self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], where: Place = "processes"
    ) -> Iterator[tuple[int, Any]]:
        """Yield (index, function(*task)) as tasks end.

        Without a cluster, `where` is "threads" for compiled work, "here" for work that is parallel
        inside, or "processes", which are used only once timings show that they pay.
        """
        backend = "dask" if self.client else {"threads": "threading", "processes": "loky"}.get(where)
        timings = self._timings[function.__qualname__]
        done = 0
        while done < len(tasks):
            left = len(tasks) - done
            if self.client or (backend and self.jobs > 1 and left > 1 and self._pays(backend, timings, left)):
                yield from self._spread(function, tasks, done, backend)
                return
            started = time.perf_counter()
            result = function(*tasks[done])
            timings.append(time.perf_counter() - started)
            yield done, result
            done += 1

    @staticmethod
    def _pays(backend: str, timings: list[float], left: int) -> bool:
        if backend == "threading":
            return True
        if len(timings) < 3:
            return False
        typical = sorted(timings[-3:])[1]
        return (
            typical > WORTH_A_CALL
            and typical * left > WORTH_SENDING
            and typical * (left + len(timings)) > WORTH_STARTING
        )

    def _spread(
        self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], first: int, backend: str | None
    ) -> Iterator[tuple[int, Any]]:
        import warnings

        from joblib import Parallel, delayed, parallel_config

        calls = (delayed(_numbered)(index, function, tasks[index]) for index in range(first, len(tasks)))
        cluster = {"client": self.client} if self.client else {}
        with parallel_config(backend, **cluster):
            parallel = Parallel(
                n_jobs=-1 if cluster else self.jobs,
                return_as="generator_unordered",
                timeout=TASK_SECONDS if cluster else None,
            )
        try:
            results = parallel(calls)
            try:
                for result in results:  # noqa: UP028 - closed below, without joblib's warning about unused results
                    yield result
            finally:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    results.close()
        except Exception as error:
            if type(error).__name__ not in ("TimeoutError", "TerminatedWorkerError", "KilledWorker"):
                raise
            raise QueuewrightError(
                "the workers died or stopped answering. Check them, then run the same command to resume."
            ) from error


@contextlib.contextmanager
def open_workers(jobs: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    """Local workers (all cores by default), or those of the Dask scheduler at an address."""
    count = job_count(jobs)
    if scheduler is None:
        yield Workers(count)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("needs Dask. Install Queuewright with its dask extra.", "scheduler") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, TimeoutError) as error:
        problem = f"cannot reach a Dask scheduler at {shown(scheduler)}. Start one, or check the address."
        raise InputError(problem, "scheduler") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=5 * CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(f"{shown(scheduler)} has no workers. Start one.", "scheduler") from None
        yield Workers(count, client)


def job_count(jobs: int | None) -> int:
    from joblib import cpu_count

    try:
        return cpu_count() if jobs in (None, -1) else min(to_integer(jobs), 4 * cpu_count())
    except InputError as error:
        raise error.under("jobs") from None

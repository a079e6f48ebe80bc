"""Tasks on a Dask cluster.

They go straight to Dask's client, which reports a task that fails or keeps killing its worker. A task is
sent as bytes, with a function that needs no import, so only the workers need Queuewright.
"""

from __future__ import annotations

import contextlib
import logging
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from queuewright.models.errors import InputError, RunError, shown
from queuewright.models.version import VERSION

# A scheduler that is there answers at once, and workers that were started with it join soon after.
CONNECT_SECONDS, FIRST_WORKER_SECONDS = 4, 20
# How long to wait once all workers are lost: a batch system may take that long to replace them.
NEW_WORKER_SECONDS = 3600
# How often to look at the cluster while no task ends.
POLL_SECONDS = 1
_RESUME = "then run the same command to resume."


def _remote_runner() -> Callable[[bytes | None], Any]:
    """A local function is sent whole, where a module's function would have to be imported."""
    wanted = VERSION

    def run(task: bytes | None) -> tuple[str, Any]:
        """What is wrong with this worker, if anything, and the task's result."""
        try:
            from queuewright.models.version import VERSION as installed
        except ImportError:
            return f"does not have Queuewright {wanted}", None
        if installed != wanted:
            return f"has Queuewright {installed}, not {wanted}", None
        if task is None:
            return "", None
        function, arguments = pickle.loads(task)
        return "", function(*arguments)

    return run


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._run = client, _remote_runner()

    def check_workers(self) -> None:
        for address, (fault, _) in self._client.run(self._run, None).items():
            if fault:
                raise InputError(f"the worker at {address} {fault}. Install that version there.", "scheduler")

    def map(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        while_waiting: Callable[[], None],
    ) -> Iterator[tuple[int, Any]]:
        """Yield (index, function(*task)) as tasks end. The work of a lost worker is redone."""
        if not tasks:
            return
        # Dask brings it along. It can also send a goal that is a lambda or a closure.
        import cloudpickle  # type: ignore[import-untyped]

        with self._explaining():
            futures = self._client.map(
                self._run, [cloudpickle.dumps((function, task)) for task in tasks], pure=False
            )
        pending = {future: index for index, future in enumerate(futures)}
        try:
            while pending:
                for future in self._next_done(list(pending), while_waiting):
                    with self._explaining():
                        fault, result = future.result()
                    if fault:
                        raise RunError(f"a worker that joined {fault}. Install that version, {_RESUME}")
                    yield pending.pop(future), result
        finally:
            for future in futures:
                future.release()

    def _next_done(self, futures: list[Any], while_waiting: Callable[[], None]) -> list[Any]:
        from distributed import wait

        alone_since = None
        while not (done := [future for future in futures if future.done()]):
            with self._explaining():
                with contextlib.suppress(TimeoutError):
                    with self._client.as_current():
                        wait(futures, POLL_SECONDS, "FIRST_COMPLETED")
                    continue
                if self._client.status != "running":
                    raise ConnectionError
                staffed = bool(self._client.nthreads())
            while_waiting()
            if staffed:
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                logging.getLogger("queuewright").warning(
                    "The cluster has no workers left. Waiting up to %d minutes for one; Ctrl-C stops.",
                    NEW_WORKER_SECONDS // 60,
                )
            elif time.monotonic() > alone_since + NEW_WORKER_SECONDS:
                raise RunError(f"no new worker joined the cluster. Start one, {_RESUME}")
        return done

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            yield
        except KilledWorker as error:
            raise RunError(
                f"one task killed {error.allowed_failures + 1} workers in turn, perhaps for lack of memory. "
                f"See their logs, or give them more memory, {_RESUME}"
            ) from error
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise RunError(
                f"the connection to the Dask scheduler was lost. Start it again, {_RESUME}"
            ) from error


@contextlib.contextmanager
def connect(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("needs Dask. Install Queuewright with its dask extra.", "scheduler") from None
    for name in ("distributed", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TimeoutError) as error:
        problem = f"cannot reach a Dask scheduler at {shown(address)}. Start one, or check the address."
        raise InputError(problem, "scheduler") from error
    try:
        cluster = Cluster(client)
        with cluster._explaining():
            try:
                client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
            except TimeoutError:
                raise InputError(f"{shown(address)} has no workers. Start one.", "scheduler") from None
            cluster.check_workers()
        yield cluster
    finally:
        with contextlib.suppress(OSError, TimeoutError):
            client.close()

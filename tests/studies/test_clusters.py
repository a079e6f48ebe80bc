"""Real Dask clusters on this machine's loopback address."""

import contextlib
import json
import os
import socket
import sys
import threading
import time

import pytest
from command import COMMAND, process, run, run_json, wait_for_records
from distributed import Client

from queuewright.models import InputError, QueuewrightError
from queuewright.optimize.execution import cluster
from queuewright.optimize.execution.workers import open_workers

pytestmark = pytest.mark.slow

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
CLASSES = [
    {"name": name, "arrival_rate": 1, "service": {"dist": "erlang", "mean": 1, "k": 2}} for name in "abc"
]
STUDY = {
    "model": {"kind": "multiserver", "discipline": "non-preemptive", "classes": CLASSES},
    "search": {
        "minimize": "servers + 3*delay.c",
        "method": "simulation",
        "vary": {"servers": {"min": 4, "max": 9}, "order": True},
    },
    "simulation": {"replications": 4},
}


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


class LocalDask:
    def __init__(self, stack, folder):
        self._stack, self._folder, self.address = stack, folder, free_address()
        self.scheduler = stack.enter_context(
            process(*DASK, "scheduler", *LOOPBACK, "--port", self.address.split(":")[-1])
        )
        self.client = stack.enter_context(Client(self.address, timeout=60, set_as_default=False))

    def start_worker(self, nanny="--no-nanny"):
        count = len(self.client.nthreads())
        options = "--nthreads", 1, nanny, "--death-timeout", 20, "--local-directory", self._folder
        worker = self._stack.enter_context(process(*DASK, "worker", self.address, *LOOPBACK, *options))
        self.client.wait_for_workers(count + 1, timeout=60)
        return worker


@pytest.fixture
def dask(tmp_path):
    with contextlib.ExitStack() as stack:
        yield LocalDask(stack, tmp_path)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps(STUDY))
    return tmp_path / "study.json"


def results(workers, function, *tasks):
    return [result for _, result in workers.map(function, tasks, "here", lambda: None)]


def test_a_cluster_that_loses_a_worker_gives_the_local_result(dask, path, tmp_path):
    local, out = run_json("optimize", path, "--out", tmp_path / "local"), tmp_path / "cluster"
    doomed, _ = dask.start_worker(), dask.start_worker()
    with process(*COMMAND, "optimize", path, "--out", out, "--scheduler", dask.address, "--json") as running:
        wait_for_records(running, out, 8)
        doomed.kill()
        assert (out / "journal.log").read_bytes().count(b"\n") < 30
        assert json.loads(running.communicate(timeout=200)[0]) == local
    [worked] = dask.client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert worked > 1


def test_a_single_worker_is_used_replaced_and_checked(dask, monkeypatch, caplog):
    first, later = dask.start_worker(), []
    with open_workers(1, dask.address) as workers:
        assert results(workers, os.getpid, ()) == [first.pid]
        with pytest.raises(ValueError, match="invalid literal"):
            results(workers, int, ("x",))
        first.kill()
        with monkeypatch.context() as patch, pytest.raises(QueuewrightError, match="no new worker joined"):
            patch.setattr(cluster, "NEW_WORKER_SECONDS", 1)
            results(workers, os.getpid, ())
        assert "no workers left" in caplog.text
        (starter := threading.Timer(2, lambda: later.append(dask.start_worker()))).start()
        found = results(workers, os.getpid, ())
        starter.join()
        assert found == [later[0].pid]
        dask.client.run(lambda: setattr(sys.modules["queuewright.models.version"], "VERSION", "0.0.1"))
        with pytest.raises(QueuewrightError, match="a worker that joined has Queuewright 0.0.1"):
            results(workers, os.getpid, ())
    with pytest.raises(InputError, match="has Queuewright 0.0.1"), open_workers(1, dask.address):
        pass
    dask.client.run(lambda: sys.modules.update({"queuewright.models.version": None}))
    with pytest.raises(InputError, match="does not have Queuewright"), open_workers(1, dask.address):
        pass


def test_a_task_that_kills_its_workers_and_a_scheduler_that_closes(dask):
    dask.start_worker("--nanny")
    dask.client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 1))
    with open_workers(1, dask.address) as workers:
        with pytest.raises(QueuewrightError, match="one task killed 2 workers"):
            results(workers, os._exit, (1,))
        threading.Timer(0.5, dask.scheduler.terminate).start()
        for _ in range(2):  # during a task, and before the next
            with pytest.raises(QueuewrightError, match="connection to the Dask scheduler was lost"):
                results(workers, time.sleep, (60,))


def test_an_unreachable_scheduler_is_an_error(path, tmp_path):
    outcome = run("optimize", path, "--out", tmp_path / "out", "--scheduler", free_address())
    assert outcome.exit_code == 2 and "cannot reach a Dask scheduler" in outcome.stderr
    assert not (tmp_path / "out").exists()

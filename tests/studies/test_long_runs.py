"""Real processes, really killed."""

import json
import shutil
import signal
import time
from pathlib import Path

import optuna
import pytest
from command import COMMAND, process, run, snapshot, wait_for_records
from jump_oracle import jump_table
from optuna.storages.journal import JournalFileBackend, JournalStorage

from queuewright import studies
from queuewright.models import InputError
from queuewright.models.evaluation import cells, lookup
from queuewright.models.version import VERSION
from queuewright.optimize import search as searching

pytestmark = pytest.mark.slow

STUDY = {
    "model": jump_table(),
    "search": {
        "minimize": "delay.data",
        "subject_to": ["delay.voice <= 1.3", "max(loss) <= 0.03"],
        "trials": 400,
        "vary": {"buffers": {"total": 30}, "jump": "probability"},
    },
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps(STUDY))
    return tmp_path / "study.json"


@pytest.fixture(scope="module")
def undisturbed():
    return studies.optimize(STUDY)


def stored_trials(out):
    storage = JournalStorage(JournalFileBackend(str(out / "journal.log")))
    return optuna.load_study(study_name="queuewright", storage=storage).trials


def test_a_run_survives_kills_and_ctrl_c_without_redoing_a_trial(path, tmp_path, undisturbed, monkeypatch):
    out = tmp_path / "out"
    for count in (1, 40, 120):
        with process(*COMMAND, "optimize", path, "--out", out) as running:
            wait_for_records(running, out, count)
            running.kill()
    with (out / "journal.log").open("ab") as journal:
        journal.write(b'{"op_code": 4, "worker')
    with process(*COMMAND, "optimize", path, "--out", out, "--json") as running:
        wait_for_records(running, out, 200)
        running.send_signal(signal.SIGINT)
        partial = json.loads(running.communicate()[0])
    assert (running.returncode, partial["complete"], partial["status"]) == (0, False, "feasible")
    assert studies.load_result(out).best.objectives == partial["designs"][0]["objectives"]
    done, evaluated, real = len(stored_trials(out)), [], searching.evaluate_models
    monkeypatch.setattr(searching, "evaluate_models", lambda *task: evaluated.append(task) or real(*task))
    assert studies.optimize(path, out, jobs=1) == undisturbed
    assert done >= 190 and len(evaluated) == len(undisturbed.trials) - done
    trials = stored_trials(out)
    assert len(trials) == len(undisturbed.trials) and all(len(trial.constraints) == 3 for trial in trials)


def test_a_threshold_search_resumes_after_a_kill(tmp_path, shipped):
    (path := tmp_path / "study.toml").write_text(studies.example("fair-delay"))
    with process(*COMMAND, "optimize", path, "--out", tmp_path / "out") as running:
        wait_for_records(running, tmp_path / "out", 25)
    assert not (tmp_path / "out" / "result.json").exists()
    assert studies.optimize(path, tmp_path / "out") == shipped("fair-delay").result


def test_a_busy_or_foreign_folder_is_refused_untouched(path, tmp_path):
    out = tmp_path / "out"
    with process(*COMMAND, "optimize", path, "--out", out) as running:
        wait_for_records(running, out, 3)
        running.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        before = snapshot(out)
        outcome = run("optimize", path, "--out", out)
        assert (outcome.exit_code, snapshot(out)) == (2, before) and "in use by another run" in outcome.stderr
    path.write_text(json.dumps(STUDY).replace("0.03", "0.04"))
    outcome = run("optimize", path, "--out", out)
    assert (outcome.exit_code, snapshot(out)) == (2, before) and "holds a different study" in outcome.stderr
    (tmp_path / "report.html").write_text("mine")
    assert run("optimize", path, "--out", tmp_path).exit_code == 2
    assert (tmp_path / "report.html").read_text() == "mine"


def test_a_database_keeps_the_progress(tmp_path, monkeypatch):
    study = {"model": jump_table(), "search": {"minimize": "max(loss)", "vary": {"buffers": {"total": 9}}}}
    url = f"sqlite:///{tmp_path / 'runs.db'}"
    first = studies.optimize(study, storage=url)
    monkeypatch.setattr(searching, "evaluate_models", lambda *task: pytest.fail("evaluated again"))
    assert studies.optimize(study, storage=url) == first
    with pytest.raises(InputError, match="cannot open that database"):
        studies.optimize(study, storage="not a url")


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).with_name("stored").glob("format-*")), ids=lambda path: path.name
)
def test_stored_runs_open_whole(stored, tmp_path, monkeypatch):
    out = Path(shutil.copytree(stored, tmp_path / "out"))
    document, started = (json.loads((out / name).read_text("utf-8")) for name in ("result.json", "run.json"))
    loaded = studies.load_result(out).to_dict()
    assert {key: loaded[key] for key in document} == document
    assert studies.report(out).stat().st_size > 10_000
    monkeypatch.chdir(stored.parent)  # where a study's log is
    again = getattr(studies, started["command"])(started["study"], out).to_dict()
    if started["command"] == "sweep":
        pairs = list(zip(again["points"], document["points"], strict=True))
        assert pairs
        for new, old in pairs:
            assert [new[key] for key in ("variant", "method", "values")] == [
                old[key] for key in ("variant", "method", "values")
            ]
            for metric, name, value in cells(old["metrics"]):
                expected = None if value is None else pytest.approx(value, rel=1e-12, abs=0)
                assert lookup(new["metrics"], metric, name) == expected
    else:
        assert again["status"] == document["status"]
        assert ("nearest" in again) == ("nearest" in document)
        # A design may be passed over only because its simulation is too short to show that it meets a limit.
        new = {json.dumps(each["model"], sort_keys=True): each["objectives"] for each in again["designs"]}
        old = {json.dumps(each["model"], sort_keys=True): each["objectives"] for each in document["designs"]}
        assert len(old) - len(new) == sum("A close call" in warning for warning in again["warnings"])
        for design, objectives in new.items():
            assert objectives == pytest.approx(old[design], rel=1e-9)
    assert again["version"] == VERSION


def test_a_study_returns_to_the_folder_that_an_earlier_release_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old = Path(shutil.copytree(Path(__file__).with_name("stored") / "format-1-sweep", "runs/splits-0a1b2c"))
    Path("splits.json").write_text(json.dumps(json.loads((old / "run.json").read_text())["study"]))
    assert run("sweep", "splits.json").exit_code == 0
    assert list(Path("runs").iterdir()) == [old] and (old / "report.html").exists()


def test_worker_processes_end_with_a_killed_parent(tmp_path):
    import psutil

    study = {
        "model": jump_table(buffers=[1500, 1500]),
        "sweep": {"vary": {"load": {"min": 1, "max": 1.1, "points": 900}}},
    }
    (path := tmp_path / "study.json").write_text(json.dumps(study))
    with process(*COMMAND, "sweep", path, "--out", tmp_path / "out", "--jobs", 2) as running:
        wait_for_records(running, tmp_path / "out", 10)
        # Processes start only once the work has shown itself to be worth them.
        while (
            len(children := psutil.Process(running.pid).children(recursive=True)) < 2
            and running.poll() is None
        ):
            time.sleep(0.05)
    assert len(children) >= 2
    alive = psutil.wait_procs(children, timeout=20)[1]
    assert [each for each in alive if each.status() != psutil.STATUS_ZOMBIE] == []

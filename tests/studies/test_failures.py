"""When something outside the study fails: one plain message, the right status, and nothing lost."""

import contextlib
import json
import os
import shutil
import signal
import sqlite3
import subprocess

import pytest
from command import COMMAND, run, run_json
from designs import erlang_table
from jump_oracle import jump_table

from queuewright import studies
from queuewright.models import InputError
from queuewright.models.jump import JumpModel
from queuewright.optimize.execution.ledger import Ledger, TrialNote
from queuewright.studies.reporting.figures import style
from queuewright.studies.sweeps import points

STUDY = {
    "model": jump_table(),
    "search": {"minimize": "max(loss)", "vary": {"buffers": {"total": 9}}},
    "sweep": {"vary": {"buffers": {"total": 9}}},
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps(STUDY))
    return tmp_path / "study.json"


def assert_fails(outcome, status, words):
    assert outcome.exit_code == status and words in outcome.stderr.splitlines()[-1]
    assert "Traceback" not in outcome.stderr


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (MemoryError(), 2, "out of memory"),
        (EOFError("x"), 3, "a fault in Queuewright"),
        (KeyError("\x1b"), 3, "KeyError"),
    ],
)
def test_status_1_is_never_a_failure(error, status, words, path, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(JumpModel, "solve", fail)
    for command in ("optimize", "sweep"):
        assert_fails(run(command, path, "--out", tmp_path / command), status, words)


def test_a_closed_pipe_is_not_status_1(path, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    outcome = subprocess.run([*COMMAND, "example"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (outcome.returncode, outcome.stderr) == (2, b"")


@pytest.mark.slow
def test_a_database_that_is_locked_or_read_only(path, tmp_path):
    file = tmp_path / "runs.db"
    studies.optimize(STUDY | {"model": jump_table(1)}, storage=f"sqlite:///{file}")
    arguments = "optimize", path, "--out", tmp_path / "out", "--storage"
    assert_fails(run(*arguments, f"sqlite:///file:{file}?mode=ro&uri=true"), 2, "readonly database")
    with contextlib.closing(sqlite3.connect(file)) as other:
        for lock in ("IMMEDIATE", "EXCLUSIVE"):
            other.execute(f"BEGIN {lock}")
            assert_fails(run(*arguments, f"sqlite:///{file}?timeout=0.05"), 2, "database is locked")
            other.rollback()
    assert run(*arguments, f"sqlite:///{file}").exit_code == 0


def test_stored_attributes_fit_mysql(tmp_path):
    url, large = f"sqlite:///{tmp_path / 'runs.db'}", {"matrix": [['"\\語'] * 300] * 100}
    found = studies.evaluate({"model": erlang_table(3, *[0.01] * 200)})
    ledger = Ledger(url)
    ledger.add_step("step", large)
    ledger.add_trial("trial", [found] * 3, [], TrialNote(large, [1.0], {}))
    again = Ledger(url)
    assert (again.steps, again.evaluations) == ({"step": large}, {"trial": [found] * 3})
    with contextlib.closing(sqlite3.connect(tmp_path / "runs.db")) as database:
        for table in ("study_user_attributes", "trial_user_attributes"):
            [(count, longest)] = database.execute(
                f"SELECT count(*), max(length(CAST(value_json AS BLOB))) FROM {table}"
            )
            assert count > 5 and longest <= 65_535


@pytest.mark.slow
def test_a_damaged_last_line_of_the_journal(path, tmp_path):
    first = run_json("optimize", path, "--out", out := tmp_path / "out")
    sound = (out / "journal.log").read_bytes()
    (out / "journal.log").write_bytes(sound + b'{"op_code": \xff\n')
    assert_fails(run("optimize", path, "--out", out), 2, "Delete that line")
    (out / "journal.log").write_bytes(sound)
    assert run_json("report", out) == run_json("optimize", path, "--out", out) == first


@pytest.mark.slow
def test_a_file_name_that_is_not_utf_8(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = os.fsdecode(b"caf\xe9.json")
    try:
        shutil.copy(path, name)
    except OSError:
        pytest.skip("this file system takes only UTF-8 names")
    assert subprocess.run([*COMMAND, "optimize", name], capture_output=True).returncode == 0
    [report] = tmp_path.glob("runs/*/report.html")
    assert "<title>caf\ufffd" in report.read_text("utf-8")


@pytest.mark.parametrize("blocked", ["designs.csv", "result.json", "progress.png"])
@pytest.mark.slow
def test_one_file_that_cannot_be_replaced_stops_no_other(blocked, path, tmp_path):
    run("optimize", path, "--out", out := tmp_path / "out")
    names = {each.name for each in out.iterdir()}
    for name in names - {"run.json", "journal.log"}:
        (out / name).unlink()
    (out / blocked).mkdir()
    outcome = run("optimize", path, "--out", out)
    assert_fails(outcome, 2, f"could not write {blocked}")
    assert {each.name for each in out.iterdir()} == names and "The optimal design" in outcome.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "backend"),
    [
        (b"text.usetex: True\nfont.family: nonesuch\nsavefig.bbox: tight\n", "module://nonesuch"),
        (b"# \xe9\n", "nonesuch"),
    ],
)
def test_a_users_matplotlib_settings_change_nothing(settings, backend, tmp_path):
    studies.optimize(STUDY, tmp_path)
    plain = (tmp_path / "report.html").read_bytes()
    (tmp_path / "report.html").unlink()
    (tmp_path / "matplotlibrc").write_bytes(settings)
    subprocess.run(
        [*COMMAND, "report", "."], cwd=tmp_path, env=os.environ | {"MPLBACKEND": backend}, check=True
    )
    assert (tmp_path / "report.html").read_bytes() == plain


def test_names_are_drawn_with_a_font_that_has_them_or_there_is_a_notice(tmp_path):
    """matplotlib ships a font with script letters that its default lacks. No font has a Tangut component."""
    for name, drawn in (("\N{SCRIPT SMALL G}", True), ("\U00018aef", False)):
        table = erlang_table(1, 0.5)
        table["classes"][0]["name"] = name
        result = studies.sweep(
            {"model": table, "sweep": {"vary": {"load": [1]}}}, out := tmp_path / str(drawn)
        )
        assert ("No installed font" in (out / "report.html").read_text("utf-8")) != drawn
        [axes] = studies.figures(result)["1-delay"].axes
        assert (axes.xaxis.label.get_fontfamily() != [style.BASE_FONT]) == drawn


def interrupting(after):
    """A progress callback that presses Ctrl-C once."""
    calls = []

    def progress(*_):
        calls.append(None)
        if len(calls) == after:
            signal.raise_signal(signal.SIGINT)

    return progress


@pytest.mark.parametrize("journal", ["kept", "lost"])
@pytest.mark.slow
def test_a_stopped_rerun_keeps_the_finished_result(journal, tmp_path):
    finished = studies.optimize(STUDY, tmp_path)
    for study, progress in (
        (STUDY, interrupting(1)),
        (STUDY | {"search": STUDY["search"] | {"time_limit": 1e-9}}, None),
    ):
        if journal == "lost":
            (tmp_path / "journal.log").unlink()
        assert (
            studies.optimize(study, tmp_path, progress=progress) == finished == studies.load_result(tmp_path)
        )


def test_a_stopped_rerun_first_uses_all_that_is_stored(tmp_path):
    first = studies.optimize(STUDY, tmp_path, jobs=1, progress=interrupting(10))
    (tmp_path / "result.json").unlink()
    again = studies.optimize(STUDY, tmp_path, jobs=1, progress=interrupting(1))
    assert not first.complete and len(again.trials) == len(first.trials) > 3


@pytest.mark.slow
def test_a_changed_title_survives_report(tmp_path):
    for title in ("First", "Second"):
        studies.optimize(STUDY | {"title": title}, tmp_path)
    assert "<title>Second" in studies.report(tmp_path).read_text("utf-8")


def test_a_sweep_resumes(tmp_path, monkeypatch):
    whole, evaluated, real = studies.sweep(STUDY), [], points.evaluate_models
    monkeypatch.setattr(points, "evaluate_models", lambda *task: evaluated.append(task) or real(*task))
    with pytest.raises(KeyboardInterrupt):
        studies.sweep(STUDY, tmp_path, jobs=1, progress=interrupting(5))
    assert 0 < len(evaluated) < 8
    assert studies.sweep(STUDY, tmp_path, jobs=2) == whole and len(evaluated) == 8


@pytest.mark.parametrize(
    ("table", "vary", "words"),
    [
        (jump_table(), {"buffers": {"total": 12_000}}, "limit of 25,000,000 states"),
        (
            erlang_table(1, *[0.001] * 200),
            {"load": {"min": 1, "max": 2, "points": 100_000}},
            "points times classes",
        ),
    ],
)
def test_a_sweep_that_is_too_large_is_refused_before_it_starts(table, vary, words):
    with pytest.raises(InputError, match=words):
        studies.sweep(
            {"model": table, "sweep": {"vary": vary}}, progress=lambda *_: pytest.fail("it started")
        )

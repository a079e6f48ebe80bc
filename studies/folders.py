"""The folder of a run: who may use it, its optuna storage, and atomic writes."""

from __future__ import annotations

import contextlib
import glob
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from queuewright.models.errors import InputError, RunError
from queuewright.models.version import VERSION
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.goals.expressions import Node
from queuewright.optimize.goals.functions import FunctionError, recalled_goal
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import RESULT_FORMAT
from queuewright.studies.study import Study, load_study

RUN, RESULT, JOURNAL, LOCK = "run.json", "result.json", "journal.log", ".lock"
FIT = "fit.json"
# The two studies that a fit writes, and the key under which `FIT` keeps the text of each.
_DRAFTS = {"study.toml": "text", "fitted.toml": "model_text"}
_OUTPUTS = (
    RESULT,
    JOURNAL,
    "report.html",
    "designs.csv",
    "trials.csv",
    "roster.csv",
    "sweep.csv",
    "*.png",
    "*.svg",
)


def identity(study: Study, command: str) -> str:
    """What a folder's study must share with this one. Spelling and the time limit do not count."""
    tables = study._tables
    if command == "sweep":
        plain = study.to_dict()
        parts: Any = [plain.get(key) for key in ("model", "sweep", "simulation")]
        parts.append(tables.search and tables.search.subject_to)
        if tables.sweep and tables.sweep.scenarios:
            parts.append(tables.scenarios)
        if tables.sweep and tables.sweep.optimize and tables.search:
            parts += [tables.search.model_copy(update={"time_limit": None}), tables.scenarios]
            if tables.log:
                parts += [tables.log.growth, tables.log.resamples]
        if tables.parameters:
            parts.append(tables.parameters)
    else:
        problem = study._problem()
        settings = problem.settings
        parts = [
            problem.space,
            _nodes_by_name(problem),
            problem.scenarios,
            problem.method,
            problem.simulation,
        ]
        parts += [[each.maximize for each in problem.objectives], [each.relation for each in problem.limits]]
        parts += [
            settings.seed,
            settings.trials,
            # A sampler object only chooses designs, so the stored ones serve any other as well.
            settings.sampler if isinstance(settings.sampler, str) else None,
            settings.aggregate,
            settings.confirm,
            bool(settings.method),
        ]
        if settings.rate_tolerance:
            parts.append(settings.rate_tolerance)
    if log := study._log():
        parts.append(log.log)
        if command != "sweep":
            parts.append(problem.margin)
    return digest(command, parts)[:16]


def _nodes_by_name(problem: Problem) -> list[Node]:
    """The goals, with only the name of each function. Its code may change, since it is always called anew."""
    return [Node(each.op, value=each.value.name) if each.op == "function" else each for each in problem.nodes]


def _stored_study(run: Mapping[str, Any]) -> Study:
    """The study that a folder records. Its functions have their names, and no code."""
    tables = dict(run.get("study") or {})
    if isinstance(tables.get("search"), dict):
        search = tables["search"] = dict(tables["search"])
        for key in ("minimize", "maximize", "subject_to"):
            if isinstance(search.get(key), list):
                search[key] = [recalled_goal(each) for each in search[key]]
    return load_study(tables)


def default_folder(stem: str, study: Study, command: str) -> Path:
    """Under `runs`: a folder named after the file and its content, or one that holds the study."""
    wanted = identity(study, command)
    fresh = Path("runs", f"{stem}-{wanted[:6]}")
    if fresh.exists():
        return fresh
    # Another release may have given the same study another name.
    for path in sorted(fresh.parent.glob(f"{glob.escape(stem)}-??????")):
        with contextlib.suppress(InputError):
            if not _check_owner(path, study, command, wanted):
                return path
    return fresh


def read_json(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_text("utf-8"))
    except OSError as error:
        problem = f"cannot be read: {error.strerror}. Name the --out folder of a finished run."
        raise InputError(problem, place=str(path)) from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or type(document.get("format")) is not int:
        raise InputError("was not written by Queuewright, or is damaged.", place=str(path))
    if document["format"] > RESULT_FORMAT:
        problem = f"has format {document['format']}, which a later Queuewright wrote. Upgrade to open it."
        raise InputError(problem, place=str(path))
    return document


def read_run(folder: Path) -> dict[str, Any]:
    """What a folder records about its run: the title and the study. It is empty if that file is gone."""
    return read_json(folder / RUN) if (folder / RUN).exists() else {}


def write_atomically(path: Path, data: str | bytes) -> None:
    """A reader sees the old file or the new one, whenever the process dies."""
    partial = path.with_name(f".{path.name}.part")
    try:
        with partial.open("wb") as file:
            file.write(data.encode(errors="backslashreplace") if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_file(path: Path, data: bytes) -> None:
    """Write a file that the user has named, and make its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, data)
    except OSError as error:
        raise InputError(
            f"cannot be written: {error.strerror}. Choose another --out file.", place=str(path)
        ) from None


def json_text(document: Any) -> str:
    return json.dumps(document, allow_nan=False, ensure_ascii=False) + "\n"


class OutputError(RunError):
    """Some files of a run could not be written. `result` is what they were to hold."""

    result: Any = None


class Outputs:
    """Writes a run's files. One that cannot be replaced, as when it is open elsewhere, stops no other."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._failed: dict[str, str] = {}

    def write(self, name: str, data: str | bytes) -> None:
        try:
            write_atomically(self._folder / name, data)
        except OSError as error:
            self._failed[name] = error.strerror or str(error)

    def write_all(self, files: Mapping[str, str | bytes]) -> None:
        for name, data in files.items():
            self.write(name, data)

    def confirm(self, result: Any) -> None:
        """Raise an `OutputError` that carries `result` if any file was not written."""
        if self._failed:
            listed = ", ".join(f"{name} ({reason})" for name, reason in self._failed.items())
            error = OutputError(
                f"{self._folder}: could not write {listed}. Any other files were written. Close or move "
                "those, then run the same command again; finished work is kept."
            )
            error.result = result
            raise error


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. The system drops the lock when its holder dies."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        problem = "is in use by another run. Wait for it to end, or choose another --out folder."
        raise InputError(problem, place=str(folder)) from None
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        yield
    finally:
        lock.release()


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        problem = f"cannot be used as a folder: {error.strerror}. Choose another --out folder."
        raise InputError(problem, place=str(folder)) from None


def _unwritable(path: Path, error: OSError) -> InputError:
    problem = f"cannot be written to: {error.strerror}. Make it writable, or choose another --out folder."
    return InputError(problem, place=str(path))


def _refuse_outputs(folder: Path) -> None:
    if taken := next((path.name for pattern in _OUTPUTS for path in folder.glob(pattern)), None):
        problem = f"holds {taken}, which a run might overwrite. Choose another --out folder."
        raise InputError(problem, place=str(folder))


def check_fit_folder(folder: Path) -> None:
    """A fit may replace another fit, and nothing else. A study that someone has edited is never replaced."""
    earlier = read_json(folder / FIT) if os.path.exists(folder / FIT) else {}
    if not earlier:
        _refuse_outputs(folder)
    for name, key in _DRAFTS.items():
        as_written = str(earlier.get(key)).encode(errors="backslashreplace")
        if os.path.exists(folder / name) and (folder / name).read_bytes() != as_written:
            problem = (
                f"holds a {name} that no fit wrote as it stands. Move it, or choose another --out folder."
            )
            raise InputError(problem, place=str(folder))


@contextlib.contextmanager
def claim_for_fit(folder: Path, *drafts: str) -> Iterator[Outputs]:
    """Hold `folder`, and write the two studies of a fit."""
    _make(folder)
    with locked(folder):
        check_fit_folder(folder)
        outputs = Outputs(folder)
        for name, text in zip(_DRAFTS, drafts, strict=True):
            outputs.write(name, text)
        yield outputs


@contextlib.contextmanager
def claim(folder: Path, study: Study, command: str) -> Iterator[None]:
    """Hold `folder` for this study, or refuse it untouched."""
    wanted = identity(study, command)
    _check_owner(folder, study, command, wanted)
    _make(folder)
    with locked(folder):
        fresh = _check_owner(folder, study, command, wanted)
        if fresh:
            run = {"format": RESULT_FORMAT, "version": VERSION, "command": command}
        else:
            run = read_json(folder / RUN)
        if log := _log_digest(study):
            run["log"] = log
        # The title is no part of the study's identity, so it may have changed.
        if run.get("title") != study.title:
            run |= {"title": study.title, "study": study.to_dict()}
            try:
                write_atomically(folder / RUN, json_text(run))
            except OSError as error:
                raise _unwritable(folder, error) from None
        try:
            yield
        except FunctionError:
            raise  # the corrected function belongs to the same study, which can use the stored work
        except InputError:
            # The study must be corrected, and would then count as a different one. So the folder is freed.
            if fresh:
                (folder / JOURNAL).unlink(missing_ok=True)
                (folder / RUN).unlink(missing_ok=True)
            raise


def _check_owner(folder: Path, study: Study, command: str, wanted: str) -> bool:
    """Refuse a folder that holds anything but the study `wanted`. Returns whether it holds no run yet."""
    if not os.path.exists(folder / RUN):  # Path.exists raises if the folder is closed to us
        _refuse_outputs(folder)
        return True
    run, log = read_json(folder / RUN), _log_digest(study)
    with contextlib.suppress(InputError):
        # The stored study's log is never read. It is this study's, if their digests agree.
        stored = replace(_stored_study(run), _read=list(study._read))
        if run.get("command") == command and run.get("log") == log and identity(stored, command) == wanted:
            return False
    why = ", since its log was different" if log and run.get("log") not in (None, log) else ""
    raise InputError(
        f"holds a different study{why}. Choose another --out folder, or delete this one.", place=str(folder)
    )


def _log_digest(study: Study) -> str | None:
    return read.reading.digest if (read := study._log()) else None


@contextlib.contextmanager
def open_storage(folder: Path | None, url: str | None) -> Iterator[Any]:
    """The optuna storage: the database at `url`, else a journal in the claimed folder, else none."""
    if url is None and folder is None:
        yield None
        return
    import optuna
    from optuna.storages import journal

    storage: Any
    if url is not None:
        try:
            storage = optuna.storages.RDBStorage(url)
        except Exception as error:  # SQLAlchemy and each driver have their own, which may quote a password
            cause = getattr(error, "orig", None) if url.startswith("sqlite") else None
            problem = (
                f"cannot open that database ({cause or type(error).__name__}). Check the URL, as in "
                "sqlite:///runs.db, and that the database is writable and not locked."
            )
            raise InputError(problem, "storage") from None
        try:
            yield storage
        finally:
            storage.remove_session()
            storage.engine.dispose()
        return
    assert folder is not None
    path = (folder / JOURNAL).resolve()
    try:
        path.open("ab").close()
    except OSError as error:
        raise _unwritable(path, error) from None
    _check_end(path)
    try:
        storage = journal.JournalStorage(journal.JournalFileBackend(str(path), lock_obj=_FolderLock()))  # type: ignore[arg-type]
    except (ValueError, KeyError, TypeError, IndexError, AssertionError):
        raise InputError("is damaged. Delete it to search again from the start.", place=str(path)) from None
    yield storage


def _check_end(journal: Path) -> None:
    """Drop a record that a kill cut short. optuna passes over any other bad last line, and fails later."""
    data = journal.read_bytes()
    end = data.rfind(b"\n") + 1
    if end < len(data):
        os.truncate(journal, end)
    try:
        json.loads(data[data.rfind(b"\n", 0, max(end - 1, 0)) + 1 : end] or "{}")
    except ValueError:
        problem = "is damaged in its last line. Delete that line to resume, or the file to start again."
        raise InputError(problem, place=str(journal)) from None


class _FolderLock:
    """The folder's lock already keeps other writers out of the journal."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        pass

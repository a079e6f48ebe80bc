"""The folder of a run: who may use it, its optuna storage, and atomic writes."""

from __future__ import annotations

import contextlib
import glob
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from queuewright.models.errors import InputError
from queuewright.models.version import VERSION
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.result import RESULT_FORMAT
from queuewright.studies.study import Study, load_study

RUN, RESULT, JOURNAL, LOCK = "run.json", "result.json", "journal.log", ".lock"
_OUTPUTS = (RESULT, JOURNAL, "report.html", "designs.csv", "trials.csv", "sweep.csv", "*.png", "*.svg")


def identity(study: Study, command: str) -> str:
    """What a folder's study must share with this one. Spelling and the time limit do not count."""
    tables = study._tables
    if command == "sweep":
        plain = study.to_dict()
        parts: Any = [plain.get(key) for key in ("model", "sweep", "simulation")]
        parts.append(tables.search and tables.search.subject_to)
    else:
        problem = study._problem()
        settings = problem.settings
        parts = [problem.space, problem.nodes, problem.scenarios, problem.method, problem.simulation]
        parts += [[each.maximize for each in problem.objectives], [each.relation for each in problem.limits]]
        parts += [
            settings.seed,
            settings.trials,
            settings.sampler,
            settings.aggregate,
            settings.confirm,
            bool(settings.method),
        ]
    return digest(command, parts)[:16]


def default_folder(stem: str, study: Study, command: str) -> Path:
    """Under `runs`: a folder named after the file and its content, or one that holds the study."""
    wanted = identity(study, command)
    fresh = Path("runs", f"{stem}-{wanted[:6]}")
    # Another release may have given the same study another name.
    for path in [] if fresh.exists() else sorted(fresh.parent.glob(f"{glob.escape(stem)}-??????")):
        with contextlib.suppress(InputError):
            if not _check_owner(path, command, wanted):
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


def write_atomically(path: Path, data: str | bytes) -> None:
    """A reader sees the old file or the new one, whenever the process dies."""
    partial = path.with_name(f".{path.name}.part")
    try:
        with partial.open("wb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, document: Any) -> None:
    write_atomically(path, json.dumps(document, allow_nan=False, ensure_ascii=False) + "\n")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system drops the lock when its holder dies, so it is never stale."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        problem = "is in use by another run. Wait for it to end, or choose another --out folder."
        raise InputError(problem, place=str(folder)) from None
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def claim(folder: Path, study: Study, command: str) -> Iterator[None]:
    """Hold `folder` for this study, or refuse it untouched."""
    wanted = identity(study, command)
    _check_owner(folder, command, wanted)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be used as a folder: {error.strerror}.", place=str(folder)) from None
    with locked(folder):
        fresh = _check_owner(folder, command, wanted)
        if fresh:
            run = {
                "format": RESULT_FORMAT,
                "version": VERSION,
                "command": command,
                "title": study.title,
                "study": study.to_dict(),
            }
            write_json(folder / RUN, run)
        try:
            yield
        except InputError:
            # The study must be corrected, and would then count as a different one.
            for name in (JOURNAL, RUN) if fresh else ():
                (folder / name).unlink(missing_ok=True)
            raise


def _check_owner(folder: Path, command: str, wanted: str) -> bool:
    """Whether the folder is new to Queuewright."""
    if not (folder / RUN).exists():
        if taken := next((path.name for pattern in _OUTPUTS for path in folder.glob(pattern)), None):
            problem = f"holds {taken}, which a run might overwrite. Choose another --out folder."
            raise InputError(problem, place=str(folder))
        return True
    run = read_json(folder / RUN)
    with contextlib.suppress(InputError):
        if (
            run.get("command") == command
            and identity(load_study(dict(run.get("study") or {})), command) == wanted
        ):
            return False
    raise InputError(
        "holds a different study. Choose another --out folder, or delete this one.", place=str(folder)
    )


@contextlib.contextmanager
def open_storage(folder: Path | None, url: str | None) -> Iterator[Any]:
    """The optuna storage: the database at `url`, else a journal in the claimed folder, else none."""
    if url is None and folder is None:
        yield None
        return
    import optuna
    from optuna.storages import journal

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    storage: Any
    if url is not None:
        try:
            storage = optuna.storages.RDBStorage(url)
        except Exception as error:  # SQLAlchemy and each driver have their own, which may quote a password
            problem = (
                f"cannot open that database ({type(error).__name__}). Check the URL, as in sqlite:///runs.db."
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
    if path.exists() and not (data := path.read_bytes()).endswith(b"\n"):
        os.truncate(path, data.rfind(b"\n") + 1)  # a record cut short by a kill
    try:
        storage = journal.JournalStorage(journal.JournalFileBackend(str(path), lock_obj=_FolderLock()))  # type: ignore[arg-type]
    except (ValueError, KeyError, TypeError):
        raise InputError("is damaged. Delete it to search again from the start.", place=str(path)) from None
    yield storage


class _FolderLock:
    """The folder's lock already keeps other writers out of the journal."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        pass

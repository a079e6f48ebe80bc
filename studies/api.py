"""One Python call for each command."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import ValidationError

from queuewright.models.base import choose_method
from queuewright.models.errors import InputError
from queuewright.models.evaluation import Evaluation
from queuewright.optimize.candidates import measure
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.execution.executor import Executor, Progress
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import job_count, open_workers
from queuewright.optimize.outcomes import metric_names
from queuewright.optimize.records import Reading, Record
from queuewright.optimize.result import Result
from queuewright.studies import folders
from queuewright.studies.decoding import readable
from queuewright.studies.planning import plan_sweep
from queuewright.studies.study import Source, load_study
from queuewright.studies.sweeps.result import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from queuewright.optimize.objective import OptunaObjective
    from queuewright.studies.fitting.result import LogFit

Folder = str | os.PathLike[str]
Answer = TypeVar("Answer", Result, SweepResult)


def evaluate(
    study: Source,
    method: str | None = None,
    *,
    metrics: Iterable[str] = (),
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """The metrics of the design in a study's `[model]`.

    Parameters
    ----------
    study : a path, the text of a study file, its tables, a `Study` or a model.
    method : one that applies to the model. By default it is that of `[evaluate]`, or else the best.
    metrics : further ones to compute, such as ``delay_p95``, or any goal expression. They join those of
        `[evaluate]`.
    jobs : cores for a simulation; all by default. The result does not depend on it.
    progress : as in `optimize`. It is called while a long log is read.
    """
    loaded = load_study(study)
    loaded._log(progress)
    model = loaded.model
    settings = loaded._evaluate_settings(model)
    method = method or settings.method
    asked = [metrics] if isinstance(metrics, str) else metrics
    texts = [text.strip() for text in (*settings.metrics, *asked)]
    measures = [loaded._measure(text, model) for text in texts]
    needed = [metric for each in measures for metric in each.metrics]
    chosen = model.method_named(choose_method([model], method, needed))
    cores = job_count(jobs) if jobs is not None or chosen.parallel_inside else 1
    found = model.evaluate(method, metrics=needed, simulation=loaded._tables.simulation, jobs=cores)
    found = replace(found, assumptions=tuple(model.assumptions()))
    if reading := loaded._reading():
        found = replace(found, log=reading.model_dump(), warnings=(*reading.warnings, *found.warnings))
    for text, each in zip(texts, measures, strict=True):
        # A time with a unit changes its number in the metric's own name, so it is also given as written.
        name = text if model.time_unit and "(" in text else each.label
        if name not in found.metrics:
            value, width = measure(each, model, found)
            found = replace(
                found,
                metrics=found.metrics | {name: value},
                half_widths=found.half_widths and found.half_widths | {name: width},
                units=found.units | ({name: each.unit} if each.unit else {}),
            )
    return found


def optimize(
    study: Source,
    out: Folder | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    storage: str | None = None,
    sampler: Any = None,
    progress: Progress | None = None,
) -> Result:
    """Search for the best design, or the front.

    Parameters
    ----------
    study : as in `evaluate`, with a `[search]` table.
    out : a folder for the results, the report and the progress. The same call resumes from it.
    jobs : cores to use; all by default. The result does not depend on it.
    scheduler : the address of a Dask scheduler to send the work to.
    storage : a database URL to keep the progress in, instead of a journal file in `out`.
    sampler : any optuna sampler, or the name of one as in `[search]`. A copy of it samples the params of
        `objective`, and the usual search then goes on from its designs.
    progress : called with the stage, the tasks done and the tasks known.
    """
    from queuewright.optimize.driver import solve

    loaded = load_study(study)._with_sampler(sampler)
    loaded._log(progress)
    problem = loaded._problem()
    folder = _folder(out)
    with contextlib.ExitStack() as stack:
        workers = stack.enter_context(open_workers(jobs, scheduler))
        if folder is not None:
            stack.enter_context(folders.claim(folder, loaded, "optimize"))
        interrupt = stack.enter_context(_gentle_interrupts())
        # A database may hold many studies, so there the name says which this is.
        name = f"queuewright-{folders.identity(loaded, 'optimize')}" if storage else "queuewright"
        maximize = [each.maximize for each in problem.objectives]
        opened = stack.enter_context(folders.open_storage(folder, storage))
        ledger = Ledger(opened, name, maximize, metric_names(problem))
        with loaded._placing_errors():
            budget = Budget.of(Executor(workers, ledger, progress, interrupt), problem.settings.time_limit)
            result = _with_reading(solve(problem, budget), loaded._reading())
        if folder is not None:
            if interrupt.is_set() or not result.complete:
                result = _at_least_as_stored(folder, result)
            _store(folder, result, loaded.title, progress)
    return result


def objective(study: Source) -> OptunaObjective:
    """A study's `[search]` as the objective of your own optuna study.

    The objective suggests what the study varies, evaluates by the study's method, and sets the limits as
    constraints. It has `directions` for `optuna.create_study`, and `model(trial)` gives a trial's design.
    """
    from queuewright.optimize.objective import OptunaObjective

    loaded = load_study(study)
    problem = loaded._problem()
    with loaded._placing_errors():
        return OptunaObjective(problem)


def _with_reading(result: Answer, reading: Reading | None) -> Answer:
    """The result with the account of its log, whose warnings follow the cautions."""
    notes: list[str] = reading.warnings if reading else []
    warnings = dict.fromkeys([*(result.cautions or ()), *notes, *result.warnings])
    return result.model_copy(update={"log": reading, "warnings": list(warnings)})


def _at_least_as_stored(folder: Path, stopped: Result) -> Result:
    """A run that was stopped never replaces the result of one that got further."""
    with contextlib.suppress(InputError):
        stored = load_result(folder)
        if isinstance(stored, Result) and (stored.complete or len(stored.trials) > len(stopped.trials)):
            logging.getLogger("queuewright").warning("Stopped early; the folder's earlier result is kept.")
            return stored
    return stopped


def sweep(
    study: Source,
    out: Folder | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> SweepResult:
    """Metrics along the grid in a study's `[sweep]`, or the best design at each of its points.

    The arguments are those of `optimize`.
    """
    loaded = load_study(study)
    loaded._log(progress)
    planned, folder = plan_sweep(loaded), _folder(out)
    with contextlib.ExitStack() as stack:
        workers = stack.enter_context(open_workers(jobs, scheduler))
        if folder is not None:
            stack.enter_context(folders.claim(folder, loaded, "sweep"))
        ledger = Ledger(stack.enter_context(folders.open_storage(folder, None)))
        with loaded._placing_errors():
            result = _with_reading(planned.run(Executor(workers, ledger, progress)), loaded._reading())
        if folder is not None:
            _store(folder, result, loaded.title, progress)
    return result


def fit(
    log: Any,
    out: Folder | None = None,
    *,
    jobs: int | None = None,
    progress: Progress | None = None,
    **keys: Any,
) -> LogFit:
    """Describe a log, draft a study for it, and fit a model that needs no log.

    Parameters
    ----------
    log : a path or a pandas frame, a list or a table of those with one for each class, or the path of a study
        file with a `[log]`.
    out : a folder for the report and the two studies.
    jobs, progress : as in `optimize`.
    keys : those of `[log]`, in place of guesses. `class` may be written `class_`. A log of packets also needs
        `link_rate`.
    """
    from queuewright.studies.fitting.fit import fit_log

    folder = _folder(out)
    if folder is not None:
        folders.check_fit_folder(folder)
    found = fit_log(log, keys, job_count(jobs), progress)
    if folder is not None:
        from queuewright.studies.reporting.files import fit_files

        with folders.claim_for_fit(folder, found.text, found.model_text) as outputs:
            outputs.write(folders.FIT, folders.json_text(found.to_dict() | {"model_text": found.model_text}))
            outputs.write_all(fit_files(found))
        outputs.confirm(found)
    return found


def load_result(folder: Folder) -> Result | SweepResult:
    """The result stored in the `folder` of a run, by this release or an earlier one."""
    path = Path(folder) / folders.RESULT
    document = folders.read_json(path)
    try:
        return (SweepResult if "points" in document else Result).model_validate(document)
    except ValidationError as error:
        place = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(
            f"is damaged at {place}. Run the study again to rewrite it.", place=str(path)
        ) from None


def report(folder: Folder) -> Path:
    """Write the report, tables and figures of the run in `folder` again. Returns the report's path."""
    from queuewright.studies.reporting.files import report_files

    folder = Path(folder)
    result = load_result(folder)
    run = folders.read_run(folder)
    with folders.locked(folder):
        outputs = folders.Outputs(folder)
        outputs.write_all(report_files(result, _title(folder), run.get("study") or {}))
    outputs.confirm(result)
    return folder / "report.html"


def design_study(folder: Folder, number: int) -> str:
    """A stored run's design as a study file. Designs are numbered from 1, as in the report."""
    from queuewright.studies.reporting.design_studies import study_text

    result = load_result(folder)
    if not isinstance(result, Result) or not result.designs:
        raise InputError("needs a search that found a design.", "--design")
    designs = result.designs
    if not 1 <= number <= len(designs):
        raise InputError(f"must be from 1 to {len(designs)}, not {number}.", "--design")
    return study_text(result, designs[number - 1], folders.read_run(Path(folder)).get("study") or {})


def figures(result: Result | SweepResult) -> dict[str, Figure]:
    """The matplotlib figures of the report on `result`, by name."""
    from queuewright.studies.reporting.files import illustrations, plain_style

    if not isinstance(result, Result | SweepResult):
        raise InputError(
            "must be one result. To draw several on one figure, call studies.plot(results).",
            "result",
        )
    with plain_style(result):
        return {each.name: each.figure for each in illustrations(result)}


def plot(
    results: Iterable[Result | SweepResult | Folder],
    labels: Iterable[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The fronts or sweeps of several runs on one pair of axes, with their bounds. Returns the axes.

    Parameters
    ----------
    results : fronts of two objectives, sweeps along one parameter, or the folders of such runs.
    labels : one for each. By default a folder goes by its study's title, and a result by its number.
    ax : the axes to draw on. By default they are those of a new figure, one column of a journal wide.
    """
    from queuewright.studies.reporting.plots import plot_runs

    runs = [results] if isinstance(results, Result | SweepResult | str | os.PathLike) else list(results)
    loaded, titles = [], []
    for index, run in enumerate(runs):
        if isinstance(run, Result | SweepResult):
            loaded.append(run)
            titles.append(f"run {index + 1}")
        elif isinstance(run, str | os.PathLike):
            loaded.append(load_result(run))
            titles.append(_title(Path(run)))
        else:
            raise InputError(
                f"must be a result or a run's folder, not {type(run).__name__}.", ("results", index)
            )
    if len(set(titles)) < len(titles):  # studies may share a title, but not a folder
        titles = [
            readable(os.fspath(run)) if isinstance(run, str | os.PathLike) else title
            for run, title in zip(runs, titles, strict=True)
        ]
    return plot_runs(loaded, [labels] if isinstance(labels, str) else labels, titles, ax)


def _title(folder: Path) -> str:
    return readable(str(folders.read_run(folder).get("title") or folder.resolve().name))


def _in_notebook(result: Any) -> str:
    from queuewright.studies.reporting.files import notebook_html

    return notebook_html(result)


Record.show = _in_notebook


def _folder(out: Folder | None) -> Path | None:
    if out == "":
        raise InputError("is empty. Name a folder.", "out")
    return None if out is None else Path(out)


def _store(folder: Path, result: Result | SweepResult, title: str, progress: Progress | None) -> None:
    """The result is written first, so that it is kept even if its report cannot be made."""
    outputs = folders.Outputs(folder)
    outputs.write(folders.RESULT, folders.json_text(result.to_dict()))
    if progress:
        progress("Writing the report", 0, 0)
    from queuewright.studies.reporting.files import report_files

    outputs.write_all(report_files(result, title, folders.read_run(folder).get("study") or {}))
    outputs.confirm(result)


@contextlib.contextmanager
def _gentle_interrupts() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that nothing stops half-way; the next one interrupts."""
    event = threading.Event()
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield event
        return

    def on_interrupt(*_: object) -> None:
        if event.is_set():
            raise KeyboardInterrupt
        event.set()

    previous = signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, previous)

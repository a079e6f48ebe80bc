"""The `queuewright` command. Everything heavy is imported inside the command that needs it."""

from __future__ import annotations

import contextlib
import gc
import json
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="Design priority queues: thresholds, buffers, servers, priority order and weights.",
    epilog="Exit status: 0 done, 1 no feasible design, 2 bad input or another failure, 3 a fault of ours, "
    "130 interrupted before there was a design.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[Path, typer.Argument(metavar="FILE", help="A study file, TOML or JSON.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Cores to use; all by default.")]
Out = Annotated[
    str | None, typer.Option(metavar="DIR", help="Folder for the results; by default under runs/.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Send the work to a Dask scheduler.")]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The file's code page, if it is not Unicode.")
]


def _show_version(asked: bool) -> None:
    if asked:
        from queuewright.models.version import VERSION

        print(f"queuewright {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def evaluate(
    file: File,
    method: Annotated[
        str | None, typer.Option(metavar="M", help="exact, merging, formula, simulation, replay, ...")
    ] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="EXPR", help="A further metric or goal expression, as delay_p95."),
    ] = None,
    jobs: Jobs = None,
    encoding: Encoding = None,
    as_json: Json = False,
) -> None:
    """Show the metrics of one design."""
    with _plain_errors():
        from queuewright import studies

        study = studies.load_study(file, encoding=encoding)
        if study._tables.log:
            from queuewright.studies.reporting.terminal import progress_display

            with progress_display() as progress:
                study._log(progress)
        found = studies.evaluate(study, method, metrics=metric or (), jobs=jobs)
        if as_json:
            _print_json(found.to_dict())
        else:
            from queuewright.studies.reporting.terminal import show_evaluation

            show_evaluation(found)


@app.command()
def optimize(
    file: File,
    out: Out = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    storage: Annotated[
        str | None, typer.Option(metavar="URL", help="Keep the progress in a database.")
    ] = None,
    encoding: Encoding = None,
    as_json: Json = False,
) -> None:
    """Find the best design and write its report. Run it again to resume."""
    result = _run("optimize", file, out, encoding, as_json, jobs=jobs, scheduler=scheduler, storage=storage)
    if not result.designs:
        from queuewright.studies.reporting.wording import stop_reason

        undecided = result.status == "not-found" and stop_reason(result) == "interrupted"
        raise typer.Exit(130 if undecided else 1)


@app.command()
def sweep(
    file: File,
    out: Out = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    encoding: Encoding = None,
    as_json: Json = False,
) -> None:
    """Tabulate and plot metrics, or the best design, along one or two parameters."""
    _run("sweep", file, out, encoding, as_json, jobs=jobs, scheduler=scheduler)


@app.command()
def fit(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="A log, one for each class, or a study with a [log]."),
    ],
    keys: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of [log], as unit=ms, or link_rate."),
    ] = None,
    model: Annotated[
        bool, typer.Option("--model", help="Print the fitted model, which needs no log.")
    ] = False,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Folder for a report on the log.")] = None,
    jobs: Jobs = None,
    encoding: Encoding = None,
    as_json: Json = False,
) -> None:
    """Describe a log, and print a study to start from."""
    with _plain_errors():
        from queuewright import studies
        from queuewright.studies.decoding import parse_assignments
        from queuewright.studies.reporting.terminal import progress_display, say

        given = parse_assignments(keys or ())
        if encoding:
            given["encoding"] = encoding
        # `fit` drops a final underscore. With one, no key can be taken for an argument such as `jobs`.
        log_keys = {f"{key}_": value for key, value in given.items()}
        with progress_display() as progress:
            found = studies.fit(logs, out, jobs=jobs, progress=progress, **log_keys)
        if as_json:
            _print_json(found.to_dict())
        else:
            _print_file(found.model_text if model else found.text)
        if not as_json and not sys.stdout.isatty():  # the study has gone to a file, where nobody sees this
            say(found.summary, stderr=True)
        say([f"Warning: {each}" for each in found.warnings], "yellow", stderr=True)
        if out is not None:
            say([f"Report: {Path(out, 'report.html')}"], stderr=True)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")],
    design: Annotated[
        int | None,
        typer.Option(metavar="N", help="Print design N of the report as a study, and write nothing."),
    ] = None,
    system: Annotated[
        str | None,
        typer.Option("--for", metavar="SYSTEM", help="Print the design as settings for sidekiq or tc."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write the report of a stored run again."""
    with _plain_errors():
        from queuewright import studies

        if system is not None:
            from queuewright.studies.reporting.exports import export

            settings = export(folder, system, design)
            if as_json:
                _print_json({"settings": settings})
            else:
                _print_file(settings)
        elif design is None:
            studies.report(folder)
            _show(studies.load_result(folder), folder, as_json)
        else:
            from queuewright.studies.api import design_study

            _print_study(design_study(folder, design), as_json)


@app.command()
def plot(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="The folders of the runs.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The figure to write: .pdf, .svg or .png.")],
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="TEXT", help="What to call each run, in order; by default its title."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Draw the fronts or sweeps of several runs on one figure."""
    with _plain_errors():
        from queuewright import studies
        from queuewright.studies.folders import write_file
        from queuewright.studies.reporting.plots import figure_file, kind_of
        from queuewright.studies.reporting.terminal import say

        kind = kind_of(out)
        write_file(out, figure_file(studies.plot(folders, label or None), kind))
        if as_json:
            _print_json({"figure": str(out)})
        else:
            say([f"Figure: {out}"])


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to print.")] = None,
    as_json: Json = False,
) -> None:
    """List the example studies, or print one to start from."""
    with _plain_errors():
        from queuewright import studies
        from queuewright.studies.catalogue import LOGS

        if name is not None:
            is_study = name.lower() not in LOGS
            _print_study(studies.example(name), as_json and is_study)
        elif as_json:
            _print_json(studies.list_examples())
        else:
            for stem, question in (studies.list_examples() | LOGS).items():
                print(f"{stem:22}{question}")


def _run(
    command: str, file: Path, out: str | None, encoding: str | None, as_json: bool, **options: Any
) -> Any:
    """Run a search or a sweep, show its result and return it."""
    with _plain_errors():
        from queuewright import studies
        from queuewright.studies.folders import OutputError, default_folder
        from queuewright.studies.reporting.terminal import progress_display

        study = studies.load_study(file, encoding=encoding)
        try:
            with progress_display() as progress:
                study._log(progress)
                folder = default_folder(file.stem, study, command) if out is None else out
                result = getattr(studies, command)(study, folder, progress=progress, **options)
        except OutputError as error:
            _show(error.result, None, as_json)
            raise
        _show(result, Path(folder), as_json)
        return result


def _show(result: Any, folder: Path | None, as_json: bool) -> None:
    from queuewright.studies.reporting.terminal import say, show_result

    if as_json:
        _print_json(
            {key: value for key, value in result.to_dict().items() if key not in ("trials", "judged")}
        )
    else:
        show_result(result)
    if folder is not None:
        if not as_json:
            say([""])
        say([f"Report: {folder / 'report.html'}"], stderr=as_json)


def _print_study(text: str, as_json: bool) -> None:
    if as_json:
        from queuewright import studies

        _print_json(studies.load_study(text).to_dict())
    else:
        _print_file(text)


def _print_file(text: str) -> None:
    """Print the text of a file. Redirected output is UTF-8, whatever the locale."""
    if not sys.stdout.isatty() and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(text, end="")


def _print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    """Every failure becomes one message and a status. Status 1 is kept for "no feasible design"."""
    try:
        yield
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("Interrupted. Finished work is kept; run the same command to go on.", file=sys.stderr)
        raise typer.Exit(130) from None
    except (BrokenPipeError, SystemExit):  # rich turns the first into the second, with status 1
        with contextlib.suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(2) from None
    except Exception as error:
        if os.environ.get("QUEUEWRIGHT_TRACEBACK"):
            traceback.print_exc()
        message, status = _explain(error)
        # Nothing that might itself fail is used here. Control characters in users' text are spelled out.
        text = "".join(char if char.isprintable() else repr(char)[1:-1] for char in message)
        with contextlib.suppress(OSError):
            typer.secho(f"Error: {text}", fg="red", err=True)
        raise typer.Exit(status) from None


def _explain(error: Exception) -> tuple[str, int]:
    """The message and the exit status for an error."""
    if isinstance(error, MemoryError) or "can't start new thread" in str(error):
        return "out of memory. Use fewer --jobs, a smaller model or a shorter simulation.length.", 2
    if isinstance(error, ImportError):
        return f"a library cannot be loaded: {error}. Check the memory, or install Queuewright again.", 2
    # An import here might fail as the first one did. If the module is not loaded, the error is none of its.
    errors = sys.modules.get("queuewright.models.errors")
    expected = (
        errors and isinstance(error, errors.QueuewrightError) and not isinstance(error, errors.InternalError)
    )
    if expected or isinstance(error, OSError):
        return str(error), 2
    return (
        f"this is a fault in Queuewright, not in the study ({type(error).__name__}: {error}). Please report "
        "it, with the study and the output under QUEUEWRIGHT_TRACEBACK=1.",
        3,
    )


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Most objects are made by imports and live until the process ends. So the garbage collector runs rarely,
    # and is spared its last pass over them. That is a quarter of the time of a short command.
    gc.set_threshold(100_000)
    try:
        app(prog_name="queuewright")
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()

"""A study: the tables of one file."""

from __future__ import annotations

import contextlib
import datetime
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator

from queuewright.models.base import Model
from queuewright.models.errors import InputError, Key, shown
from queuewright.models.families import load_model
from queuewright.models.inputs.tables import Name, Table, fold_keys
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.execution.executor import Progress
from queuewright.optimize.goals.functions import Function, FunctionError
from queuewright.optimize.goals.measures import Measure, parse_measure
from queuewright.optimize.goals.parameters import read_parameters, with_values
from queuewright.optimize.goals.parser import Parser, check_parameters
from queuewright.optimize.problem import Problem, SafetyMargin, Scenario, SearchSettings, Texts, read_problem
from queuewright.optimize.records import Reading
from queuewright.optimize.roster_goals import check_roster_search
from queuewright.optimize.samplers import read_sampler
from queuewright.studies.decoding import Decoded, line_of, parse, read_text, readable
from queuewright.studies.logs.settings import LogSettings
from queuewright.studies.sweeps.grids import SweepSettings
from queuewright.studies.units import in_one_unit

if TYPE_CHECKING:
    from queuewright.studies.logs.reading import ReadLog


def _model_table(table: Any) -> Any:
    """The family checks the keys later. Those that a search replaces must still be fit to store."""
    if isinstance(table, Model):
        return table
    keys = fold_keys(table)
    for key, value in keys.items():
        _check_storable(value, (key,))
    return keys


def _check_storable(value: Any, key: Key) -> None:
    if isinstance(value, Mapping | list) and len(key) < 10:
        for inner, each in value.items() if isinstance(value, Mapping) else enumerate(value):
            _check_storable(each, (*key, inner))
    elif isinstance(value, datetime.date | datetime.time) or (
        isinstance(value, float) and not math.isfinite(value)
    ):
        raise InputError(f"must be a finite number, not {value}.", key)


class EvaluateSettings(Table):
    """The `[evaluate]` table: what `evaluate` would otherwise take as arguments."""

    method: Name | None = None
    metrics: Texts = ()


class StudyTables(Table):
    title: Name | None = None
    model: Annotated[Any, BeforeValidator(_model_table)]
    parameters: Annotated[dict[str, float | str], BeforeValidator(read_parameters)] = {}
    evaluate: EvaluateSettings = EvaluateSettings()
    search: SearchSettings | None = None
    scenarios: tuple[Scenario, ...] = ()
    simulation: Simulation = Simulation()
    sweep: SweepSettings | None = None
    log: LogSettings | None = None


@dataclass(frozen=True)
class Study:
    """A study whose keys have been checked. `load_study` makes one."""

    _tables: StudyTables
    _path: Path | None = None
    _file: Decoded = field(default=Decoded(), repr=False)
    # Whether the unit of time comes from the units of values, with no `time_unit` to state it.
    _implied_unit: bool = False
    # The log, once something has needed it. It is read only once.
    _read: list[ReadLog] = field(default_factory=list, repr=False, compare=False)

    @property
    def title(self) -> str:
        """The key `title`, or else the name of the file."""
        return self._tables.title or (readable(self._path.stem) if self._path else "Queue design")

    @property
    def model(self) -> Model:
        """The design in `[model]`, which must then be complete."""
        table = self._model_table()
        with self._placing_errors():
            try:
                return load_model(table)
            except InputError as error:
                varied = self._tables.search.vary if self._tables.search else {}
                if (
                    set(varied) - set(self._tables.model)
                    and error.key[:1]
                    and error.key[0] not in self._tables.model
                ):
                    hint = " This study leaves keys to its search: give them values, or run optimize."
                    error = InputError(error.problem + hint, error.key)
                raise error.under("model") from None

    def to_dict(self) -> dict[str, Any]:
        """The study as plain data, with the keys of a study file. Of a function it holds only the name."""
        tables = self._tables.model_dump(exclude_unset=True, exclude_none=True, exclude={"model"})
        plain: dict[str, Any] = json.loads(json.dumps({"model": self._tables.model} | tables, default=_plain))
        return plain

    def _log(self, progress: Progress | None = None) -> ReadLog | None:
        """The study's log, if it has one. The first call reads it."""
        if self._tables.log is not None and not self._read:
            from queuewright.studies.logs.classes import needs_of
            from queuewright.studies.logs.reading import read_log

            with self._placing_errors("model"):
                needs = needs_of(self._tables.model, self._tables.search.vary if self._tables.search else {})
            with self._placing_errors("log"):
                folder = self._path.parent if self._path else Path()
                self._read.append(read_log(self._tables.log, folder, needs, progress))
        return self._read[0] if self._read else None

    def _with_log(self, table: Any, *key: str | int) -> tuple[Any, list[str]]:
        """The model table with the keys that the log fixes, and warnings. `key` is where the table stands."""
        if (read := self._log()) is None:
            return table, []
        from queuewright.studies.logs.classes import with_log

        with self._placing_errors(*key):
            return with_log(table, read)

    def _model_table(self) -> Any:
        return self._with_log(self._tables.model, "model")[0]

    def _reading(self) -> Reading | None:
        """The account of the log, with the notes and warnings that come from giving it to the model."""
        if (read := self._log()) is None:
            return None
        warnings = [*read.reading.warnings, *self._with_log(self._tables.model, "model")[1]]
        notes = list(read.reading.notes)
        log, search = self._tables.log, self._tables.search
        if log and search and log.resamples and "resamples" in log.model_fields_set:
            if "roster" in search.vary or dict(self._tables.model).get("roster"):
                warnings.append("A roster's margin is log.growth alone, so log.resamples plays no part.")
        if read.log.recording.size is None:
            notes.append(
                "The log has no service times, so they are drawn from the model's laws, with log.seed."
            )
        return read.reading.model_copy(update={"warnings": warnings, "notes": notes})

    def _evaluate_settings(self, model: Model) -> EvaluateSettings:
        """The `[evaluate]` table, checked against the study's `model`."""
        settings = self._tables.evaluate
        with self._placing_errors():
            check_parameters(self._tables.parameters, model)
        if settings.method:
            with self._placing_errors("evaluate"):
                model.method_named(settings.method)
        for index, text in enumerate(settings.metrics):
            with self._placing_errors("evaluate", "metrics", index):
                self._measure(text, model)
        with self._placing_errors():
            self._require_units(settings.metrics, model, "evaluate", "metrics")
        return settings

    def _measure(self, text: str, model: Model) -> Measure:
        return parse_measure(text, model, self._tables.parameters)

    def _with_parameters(self, values: Mapping[str, Any]) -> Study:
        """The study with other values for some of its `[parameters]`. It shares this study's log.

        A bare number for a time or a rate is in the model's unit.
        """
        unit = dict(self._tables.model).get("time_unit")
        with self._placing_errors("parameters"):
            parameters = with_values(self._tables.parameters, values, unit)
        return replace(self, _tables=self._tables.model_copy(update={"parameters": parameters}))

    def _with_sampler(self, sampler: Any) -> Study:
        """The study with this sampler in place of its own."""
        if sampler is None or self._tables.search is None:
            return self
        try:
            search = self._tables.search.model_copy(update={"sampler": read_sampler(sampler)})
        except InputError as error:
            raise error.under("sampler") from None
        return replace(self, _tables=self._tables.model_copy(update={"search": search}))

    def _problem(self) -> Problem:
        tables = self._tables
        with self._placing_errors():
            if tables.search is None:
                raise InputError(
                    "is required. Add a [search] table with minimize and [search.vary].", "search"
                )
            problem = read_problem(
                self._model_table(), tables.search, tables.scenarios, tables.simulation, tables.parameters
            )
            if tables.log:
                problem = problem.with_margin(SafetyMargin(tables.log.growth, tables.log.resamples))
            check_roster_search(problem)
            for key in ("minimize", "maximize", "subject_to"):
                self._require_units(getattr(tables.search, key), problem.space.base, "search", key)
            if tables.search.compare:
                from queuewright.optimize.comparing.contenders import check_comparable

                check_comparable(problem)
            return problem

    def _require_units(self, goals: Sequence[str | Function], model: Model, *key: str) -> None:
        """Where no `time_unit` says what a bare time means, a goal may not hold one either."""
        if not self._implied_unit:
            return
        for index, text in enumerate(goals):
            if isinstance(text, Function):
                continue
            parser = Parser(text, model, self._tables.parameters)
            parser.comparison()
            if parser.bare_times:
                raise InputError(
                    f"in {shown(text)}: a time or a rate has no unit, but those of the model have. Write it "
                    "as 20 s or 200/h, or set time_unit in [model] to the unit of the bare numbers.",
                    (*key, index),
                )

    @contextlib.contextmanager
    def _placing_errors(self, *table: str | int) -> Iterator[None]:
        """Give input errors the study's file and line, and put their keys under `table`."""
        with placing_errors(self._path, self._file):
            try:
                yield
            except InputError as error:
                if not table:
                    raise
                raise error.under(*table) from None


Source = Study | Model | Mapping[str, Any] | str | os.PathLike[str]


def _plain(value: Any) -> Any:
    """What JSON stores in place of a table, an array or another collection."""
    if isinstance(value, Table):
        return value.to_table()
    if hasattr(value, "tolist"):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else list(value)


@contextlib.contextmanager
def placing_errors(path: Path | None, file: Decoded) -> Iterator[None]:
    """Add the file, and the line where it can be told, to input errors."""
    try:
        yield
    except FunctionError:
        raise  # it has no place in a file, and its cause holds the traceback that the user needs
    except InputError as error:
        if path is not None and error.place.startswith(str(path)):
            raise
        line = None if error.place else line_of(file.text, error)
        place = ", ".join(filter(None, [str(path or ""), error.place, f"line {line}" if line else ""]))
        raise InputError(error.problem + file.doubt, error.key, place) from None


def load_study(source: Source, *, encoding: str | None = None) -> Study:
    """Read a study from a path, from the text of a study file, from its tables, or from a model alone.

    Parameters
    ----------
    source : a string with a line break in it is text; any other is a path.
    encoding : the file's code page, in place of the one that is detected.
    """
    if isinstance(source, Study):
        return source
    if isinstance(source, Model):
        return Study(StudyTables(model=source))
    if not isinstance(source, str | os.PathLike):
        return _read(source)
    path = None if isinstance(source, str) and "\n" in source else Path(source)
    with placing_errors(path, Decoded()):
        file = Decoded(str(source).removeprefix("\ufeff")) if path is None else read_text(path, encoding)
    with placing_errors(path, file._replace(text="")):
        table = parse(file.text)
    with placing_errors(path, file):
        return _read(table, path, file)


def _read(table: Any, path: Path | None = None, file: Decoded | None = None) -> Study:
    tables, implied = in_one_unit(table)
    return Study(StudyTables.from_table(tables), path, file or Decoded(), implied)

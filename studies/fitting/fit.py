"""From a log alone to a study that runs, a fitted model and a report."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.inputs.limits import MAX_SERVERS
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.execution.evaluator import Evaluator
from queuewright.optimize.execution.executor import Progress
from queuewright.optimize.logged.margins import LimitTest, server_need
from queuewright.optimize.problem import Stress, read_limits
from queuewright.studies.decoding import readable
from queuewright.studies.fitting import draft as drafting
from queuewright.studies.fitting import links
from queuewright.studies.fitting.charts import log_charts
from queuewright.studies.fitting.fitted import compare_waits, fitted_model, rounded
from queuewright.studies.fitting.result import LogFit
from queuewright.studies.fitting.summary import absurdities, understood
from queuewright.studies.logs.completion import Needs
from queuewright.studies.logs.reading import ReadLog, read_log, sources
from queuewright.studies.logs.settings import FRAME, LogSettings, is_frame
from queuewright.studies.logs.spellings import name_key
from queuewright.studies.reporting.log_wording import what_was_read
from queuewright.studies.study import Study, load_study

# A log with no service times gets a made-up mean that keeps about this many servers busy.
PLACEHOLDER_LOAD = 10
# The placeholder limit on the mean wait, as a share of the mean service time.
WAIT_SHARE = 0.1
# A long log gets fewer resamples, so that they hold about this many jobs in all: half a minute's work.
RESAMPLED_JOBS, FEWEST_RESAMPLES = 50_000_000, 10
MADE_UP = (
    "The log has no service times, so the study has made-up ones. Edit them before you trust any answer."
)
_KEY_ORDER = "file format time gaps count class service size start end waited gave_up".split()


def _is_study(log: Any) -> bool:
    path = log[0] if isinstance(log, list | tuple) and len(log) == 1 else log
    return isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".toml"


def _settings(log: Any, keys: Mapping[str, Any]) -> LogSettings:
    """The `[log]` table for `fit`'s arguments. Its paths are absolute, so that it may be saved anywhere."""
    folder, table = Path(), {"file": log}
    if isinstance(log, list | tuple):
        names = [readable(Path(each).name.partition(".")[0]) for each in log]
        if len(set(names)) < len(names):
            raise InputError("has two files of one name, which would name their classes. Rename one.", "file")
        shared = len(os.path.commonprefix(names).rpartition("_")[0])
        names = [name[shared:].lstrip("_") or name for name in names]
        table = {"file": log[0] if len(log) == 1 else dict(zip(names, log, strict=True))}
    if _is_study(log):
        path = table["file"]
        stated = load_study(path)._tables.log
        if stated is None:
            raise InputError("is a study with no [log] table. Name the log itself.", "file")
        folder, table = Path(path).parent, stated.model_dump(exclude_unset=True)
    settings = LogSettings(**table | {key.removesuffix("_"): value for key, value in keys.items()})
    files = {name: x if is_frame(x) else str(x.absolute()) for name, x in sources(settings, folder).items()}
    return settings.replace(file=files.get("", files))


def _study(tables: Mapping[str, Any], read: ReadLog) -> Study:
    """A study that has its log already, and so does not read it again."""
    return replace(load_study(tables), _read=[read])


def _model_table(read: ReadLog) -> dict[str, Any]:
    classes: list[dict[str, Any]] = [{"name": name} for name in read.reading.jobs]
    if read.log.recording.size is None:
        mean = rounded(PLACEHOLDER_LOAD / sum(read.reading.rates.values()), 1)
        classes = [each | {"service": {"dist": "exponential", "mean": f"{mean:g} s"}} for each in classes]
    rule = {"discipline": "fifo"} if len(classes) > 1 else {}
    return {"kind": "multiserver", "time_unit": "s", "servers": 1} | rule | {"classes": classes}


def _search_table(model: Model) -> tuple[dict[str, Any], int]:
    """Placeholder goals, and the servers that they need on the log as it is."""
    wait = rounded(WAIT_SHARE * model.load() / sum(model.arrival_rates().values()), 1)
    form = "mean({})" if len(model.classes) > 1 else "{}"
    goals = [f"{form.format('wait')} <= {wait:g} s"]
    if model.can_lose():
        goals.append(f"{form.format('loss')} <= 5%")
    trace = model.start_replay().trace(model.services())
    # With a server for every job that is ever present, none waits.
    ended = np.searchsorted(np.sort(trace.arrival + trace.size), trace.arrival, side="right")
    peak = min(int((np.arange(1, len(ended) + 1) - ended).max()), MAX_SERVERS // 2)
    test = LimitTest(
        read_limits(goals, model), Evaluator("replay", (), Simulation(percentiles=())), (Stress(name="log"),)
    )
    servers = server_need(test, model.resized("servers", max(1, peak))) or peak
    most = min(MAX_SERVERS, int(rounded(3.0 * peak + 10, 1)))
    search = {"minimize": ["servers"], "subject_to": goals, "vary": {"servers": {"min": 1, "max": most}}}
    return search, servers


def _link_rate(log: Any, keys: dict[str, Any]) -> float | None:
    """The bit/s that the keys give, or else a study's model. It is taken out of the `keys`."""
    names = [key for key in keys if name_key(key) == "linkrate"]
    given = [keys.pop(key) for key in names]
    if not given and _is_study(log):
        given = [
            dict(load_study(log[0] if isinstance(log, list | tuple) else log)._tables.model).get("link_rate")
        ]
    return links.read_link_rate(given[-1]) if given and given[-1] is not None else None


def read_for_draft(
    log: Any, keys: Mapping[str, Any], progress: Progress | None, on_link: bool = False
) -> ReadLog:
    needs = Needs(on_link=on_link, drafting=True, from_study=_is_study(log))
    try:
        return read_log(_settings(log, keys), Path(), needs, progress)
    except InputError as error:
        if error.place:
            raise
        problem = error.problem
        if problem.startswith("is required") and "--set" not in problem and error.key:
            problem += f" To give it here, add --set {error.key[0]}=VALUE."
        raise InputError(problem, error.key).under("log") from None


def fit_log(log: Any, keys: Mapping[str, Any], jobs: int, progress: Progress | None) -> LogFit:
    keys = dict(keys)
    link_rate = _link_rate(log, keys)
    read = read_for_draft(log, keys, progress, link_rate is not None)
    links.check_link_rate(read, link_rate)
    plan = read.plan
    if progress:
        progress("Fitting", 0, 0)
    fewer = max(FEWEST_RESAMPLES, RESAMPLED_JOBS // len(read.log.recording))
    usual = LogSettings.model_fields["resamples"].default
    if plan.settings.resamples == usual and fewer < usual:
        plan.settings = plan.settings.replace(resamples=fewer)
        plan.remarks["resamples"] = "Fewer than the usual 50, since a log this long takes seconds for each."
    stored = plan.settings.model_dump(mode="json", exclude_defaults=True)
    stored = {key: stored[key] for key in _KEY_ORDER if key in stored} | stored
    stored |= {"growth": f"{100 * plan.settings.growth:g}%", "resamples": plan.settings.resamples}
    tables = {"log": stored | {"file": plan.settings.file}}
    if link_rate is None:
        tables["model"] = _model_table(read)
        tables["search"], tables["model"]["servers"] = _search_table(_study(tables, read).model)
    else:
        tables["model"] = links.link_table(read, link_rate)
        tables["search"], tables["model"]["waiting_room"] = links.buffer_search(_study(tables, read).model)
    study = _study(tables, read)
    reading, model = study._reading(), study.model
    assert reading is not None
    fitted = fitted_model(model, read)
    waits = compare_waits(model, fitted, jobs)
    summary, warnings = understood(read, link_rate), [*absurdities(read, link_rate), *reading.warnings]
    opening = [*summary, *what_was_read(reading)[1:], *(f"Warning: {each}" for each in warnings)]
    if read.log.recording.size is None:
        warnings.insert(0, MADE_UP)
    if FRAME in str(stored["file"]):
        plan.remarks["file"] = "EDIT: save the frame as CSV, and name that file."
    return LogFit(
        text=drafting.study_text(tables | {"log": stored}, plan, opening, waits),
        study=study,
        log=reading,
        model=fitted,
        model_text=drafting.model_text(fitted.to_table(), tables["search"], reading, waits),
        waits=waits,
        warnings=warnings,
        charts=list(log_charts(read, fitted)),
        summary=summary,
    )

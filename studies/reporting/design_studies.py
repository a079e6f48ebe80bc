"""A design of a result as a study file, which `queuewright evaluate` turns into the values on the page."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from queuewright.models.base import choose_method
from queuewright.models.evaluation import cells, lookup
from queuewright.models.metrics import parse_tail
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.result import Design, Result
from queuewright.studies.logs.settings import FRAME
from queuewright.studies.reporting.toml_text import toml_lines

# Keys of `[simulation]` that only decide how many replications to run.
_STOPPING_KEYS = ("precision", "time_limit", "max_jobs")


def study_text(result: Result, design: Design, source: Mapping[str, Any]) -> str:
    """`source` holds the tables of the study that was run. It is empty if those are not known."""
    parts = [
        ["[model]", *toml_lines(design.model.to_table())],
        _log_lines(design, source.get("log")),
        _evaluate_lines(result, design, source),
        _simulation_lines(design, source),
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"


def _log_lines(design: Design, table: Mapping[str, Any] | None) -> list[str]:
    if not table:
        return (
            ["# Add a [log] table: the study's own, or one for a later period."] if design.model.log else []
        )
    if FRAME in str(table.get("file")):
        advice = "# Save the frame as CSV, and name that file here."
    else:
        advice = "# A relative path starts from where this file is saved, so save it beside the first study."
    return [advice, "[log]", *toml_lines(table)]


def _evaluate_lines(result: Result, design: Design, source: Mapping[str, Any]) -> list[str]:
    """The method and the percentiles, unless `evaluate` would choose them unasked."""
    model = design.model
    unasked = set()
    if model.method_named(design.method).by_jobs:
        percentiles = source.get("simulation", {}).get("percentiles", Simulation().percentiles)
        unasked = {tail.name for tail in Simulation(percentiles=percentiles).tails}
    # A simulation runs for longer if it is asked for a percentile, so those of the goals are always named.
    goals = " ".join([*(each.goal for each in result.objectives), *(each.goal for each in design.limits)])
    unasked -= set(re.findall(r"\w+", goals))
    tails = [metric for metric in design.metrics if parse_tail(metric) and metric not in unasked]
    if not tails and design.method == choose_method([model]):
        return []
    table = {"method": design.method, "metrics": tails} if tails else {"method": design.method}
    return ["[evaluate]", *toml_lines(table)]


def _has_solved_values(design: Design) -> bool:
    """Whether the search put exact values in the place of some simulated ones."""
    return any(
        value not in (None, 0, 1) and lookup(design.half_widths or {}, metric, name) == 0
        for metric, name, value in cells(design.metrics)
        if not metric.startswith(("number_p", "waiting_p"))  # a simulation can pin these whole numbers down
    )


def _simulation_lines(design: Design, source: Mapping[str, Any]) -> list[str]:
    method = design.model.method_named(design.method)
    table = dict(source.get("simulation", {})) if method.by_jobs else {}
    remarks = []
    if design.replications:
        table = {key: value for key, value in table.items() if key not in _STOPPING_KEYS}
        table["replications"] = design.replications
    elif method.random:
        remarks.append("# The replications were not recorded, so the values agree within their intervals.")
    if method.random and _has_solved_values(design):
        remarks.append("# The report's values with no interval were solved for. Remove [evaluate] for those.")
    return [*remarks, "[simulation]", *toml_lines(table)] if table else remarks

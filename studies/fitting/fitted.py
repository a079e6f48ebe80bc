"""A model that stands for a log, and how far its waits are from the replay's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from queuewright.models.base import Model
from queuewright.models.evaluation import Evaluation, lookup
from queuewright.models.simulation.settings import Simulation
from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.traffic.bursts import fit_phases
from queuewright.models.traffic.distributions import Distribution
from queuewright.models.traffic.laws import FEWEST_GIVING_UP, fit_patience, fit_service
from queuewright.studies.fitting.result import WaitCheck
from queuewright.studies.logs.reading import ReadLog

# A log fixes no rate or mean to more digits than this.
DIGITS = 4
# Enough to tell waits apart that differ by a fifth, in a fraction of a second.
SIMULATION = Simulation(replications=8, length=100_000, percentiles=())


def rounded(value: Any, digits: int = DIGITS) -> Any:
    """A number, or the numbers in an array or a table, to so many significant digits."""
    if isinstance(value, dict):
        return {key: rounded(each, digits) for key, each in value.items()}
    if isinstance(value, list | np.ndarray):
        return [rounded(each, digits) for each in value]
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def fitted_model(model: Model, read: ReadLog) -> Model:
    """`model`, which replays the log, with phases and laws in the log's place. The mean rates are kept."""
    recording = read.log.recording
    changes, rates = fit_phases(recording)
    changes = np.array(rounded(changes))
    shares = Arrivals(changes, np.zeros((1, *changes.shape))).stationary
    # Rounding moves the shares of the phases, so the rates are scaled back to the log's means.
    logged_rates = np.array([keys["arrival_rate"] for keys in recording.stated.values()])
    rates *= (logged_rates / (rates @ shares))[:, None]
    shared = fit_patience(*read.waits) if read.waits and read.waits.gave_up.any() else None
    classes = []
    for each in model.classes:
        k = recording.names.index(each.name)
        own = recording.label == k
        laws: dict[str, Distribution | None] = {}
        if recording.size is not None and not recording.in_bytes:
            laws["service"] = fit_service(recording.size[own])
        if read.waits and recording.stated[each.name]["patience"]:
            enough = len(model.classes) > 1 and read.waits.gave_up[own].sum() >= FEWEST_GIVING_UP
            laws["patience"] = fit_patience(*(column[own] for column in read.waits)) if enough else shared
        arrivals = {"arrival_rates": rates[k]} if len(changes) > 1 else {"arrival_rate": float(rates[k, 0])}
        tables = {key: law.to_table() for key, law in laws.items() if law}
        classes.append(each.replace(**{"arrival_rate": None} | rounded(arrivals | tables)))
    matrix = rounded(changes - np.diag(changes.sum(1)), 12) if len(changes) > 1 else None
    return model.replace(log=None, classes=classes, phase_changes=matrix)


def compare_waits(model: Model, fitted: Model, jobs: int) -> list[WaitCheck]:
    """The mean waits by replay and by simulation: on the model's servers, and a tenth fewer and more.

    A link is tried only as it is.
    """
    rates, servers = model.arrival_rates(), int(model.design_values()["servers"])
    plain = [each.replace(arrival_rates=None, arrival_rate=rates[each.name]) for each in fitted.classes]
    poisson = fitted.replace(classes=plain, phase_changes=None)

    def overall(found: Evaluation, metrics: Any) -> float | None:
        waits = [(rate, lookup(metrics or {}, "wait", name)) for name, rate in rates.items()]
        known = [(rate, wait) for rate, wait in waits if wait is not None]
        if found.unstable or not known:
            return None
        return math.fsum(rate * wait for rate, wait in known) / sum(rate for rate, _ in known)

    checks, step = [], max(1, round(servers / 10))
    counts = [servers] if "link_rate" in model.design_values() else [servers - step, servers, servers + step]
    for count in (each for each in counts if each > 0):
        replay, by_fit, by_poisson = (
            each.resized("servers", count).evaluate(
                "replay" if each.log else "simulation", simulation=SIMULATION, jobs=jobs
            )
            for each in (model, fitted, poisson)
        )
        checks.append(
            WaitCheck(
                servers=count,
                replay=overall(replay, replay.metrics) or 0.0,
                fitted=overall(by_fit, by_fit.metrics),
                half_width=overall(by_fit, by_fit.half_widths),
                poisson=overall(by_poisson, by_poisson.metrics),
            )
        )
    return checks

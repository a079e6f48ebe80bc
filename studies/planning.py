"""From a study's tables to the sweep that they describe."""

from __future__ import annotations

from queuewright.models.errors import InputError
from queuewright.optimize.problem import SafetyMargin
from queuewright.studies.study import Study
from queuewright.studies.sweeps.runner import Sweep, SweepInputs, SweepLimits, names_parameter


def plan_sweep(loaded: Study) -> Sweep:
    """Check a study's `[sweep]`. With no limits of its own, it takes those of `[search]`."""
    tables = loaded._tables
    with loaded._placing_errors():
        if tables.sweep is None:
            raise InputError("is required. Add a [sweep.vary] table, as in load = [0.5, 1, 1.5].", "sweep")
        if tables.sweep.subject_to is None and tables.search:
            limits = SweepLimits(tables.search.subject_to, "search")
        else:
            limits = SweepLimits(tables.sweep.subject_to or (), "sweep")
        variants = []
        for index, variant in enumerate(tables.sweep.variants):
            if tables.log and variant.keys() & {"classes", "kind"}:
                # What the log fixes depends on the classes and the family, so it is applied anew.
                logged, _ = loaded._with_log(dict(tables.model) | variant, "sweep", "variants", index)
                variants.append({"name": variant.get("name")} | logged)
            else:
                variants.append(variant)
        settings = tables.sweep.model_copy(update={"variants": tuple(variants)})
        inputs = SweepInputs(
            loaded._model_table(), settings, limits, tables.scenarios, tables.simulation, tables.parameters
        )
        planned = _optimizing(loaded, inputs) if settings.optimize else Sweep(inputs)
        loaded._require_units(limits.texts, planned.first_model, limits.table, "subject_to")
        loaded._require_units(settings.metrics, planned.first_model, "sweep", "metrics")
        _require_effect(loaded, inputs)
        return planned


def _optimizing(loaded: Study, inputs: SweepInputs) -> Sweep:
    from queuewright.studies.sweeps.optima import OptimizingSweep  # it loads the whole search

    search, log = loaded._tables.search, loaded._tables.log
    if search is None:
        raise InputError("needs a [search] table, with minimize and [search.vary].", ("sweep", "optimize"))
    planned = OptimizingSweep(
        inputs, search, SafetyMargin(log.growth, log.resamples) if log else SafetyMargin()
    )
    for key in ("minimize", "maximize"):
        loaded._require_units(getattr(search, key), planned.first_model, "search", key)
    return planned


def _require_effect(loaded: Study, inputs: SweepInputs) -> None:
    """Refuse to sweep a parameter that would give the same values at every point."""
    goals, search = [*inputs.limits.texts, *inputs.settings.metrics], loaded._tables.search
    if search and inputs.settings.optimize:
        goals += [*search.minimize, *search.maximize]
    # A Python function can name a parameter only in the metrics that it asks for.
    goals += [metric for goal in goals for metric in getattr(goal, "needs", ())]
    for name in inputs.settings.vary:
        if name in inputs.parameters and not any(names_parameter(goal, name) for goal in goals):
            raise InputError(
                "has no effect, since no goal of this sweep names it. Use it in a limit or a metric, or set "
                "optimize = true if an objective does.",
                ("sweep", "vary", name),
            )

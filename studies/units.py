"""One unit of time for all the tables of a study."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.families import family_of
from queuewright.models.inputs.conversion import Converter, Units, units_of
from queuewright.models.inputs.powers import BIT_RATE
from queuewright.models.inputs.tables import fold_keys
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.goals.parameters import quantity_of, read_parameters
from queuewright.optimize.problem import Scenario


def _axis(value: Units) -> Units:
    """A list or a range of such values, or a table of those by class."""
    number = Units(value.power, kept=value.kept)
    span = dict.fromkeys(("values", "min", "max", "step"), number)
    counts = dict.fromkeys(("points", "log", "total", "whole"), Units())
    return Units(value.power, span | counts | {"*": Units(value.power, span, value.kept)}, value.kept)


def _varied(family: type[Model]) -> dict[str, Units]:
    """The keys of `[search.vary]` and `[sweep.vary]` have the units of the model's and the classes' keys."""
    model = units_of(family)
    keys = {**model.keys["classes"].keys, **model.keys}
    keys |= {name: Units(each.power) for name, each in family.variables.items() if each.power}
    return {name: _axis(units) for name, units in keys.items() if units.power}


def _study(family: type[Model], tables: Mapping[str, Any]) -> Units:
    """Where a study has quantities. A swept parameter is of the kind that `[parameters]` gives it."""
    families, swept = [family], {}
    # A fault in these tables is reported when they are read.
    with contextlib.suppress(InputError):
        for name, each in read_parameters(tables.get("parameters", {})).items():
            swept[name] = _axis(Units(quantity_of(each, "s").power))
    with contextlib.suppress(InputError):
        variants = fold_keys(tables.get("sweep", {})).get("variants")
        if isinstance(variants, list | tuple):
            families += [family_of(each) for each in variants if "kind" in fold_keys(each)]
    models = [units_of(each).keys for each in families]
    classes = Units(keys={key: units for each in models for key, units in each["classes"].keys.items()})
    variant = {key: units for each in models for key, units in each.items()}
    vary = Units(keys=_varied(family))
    # A swept bit rate stays as it is written, so that its axis can keep the prefix.
    bit_rates = {
        key: _axis(Units(BIT_RATE, kept=(BIT_RATE,)))
        for key, each in vary.keys.items()
        if each.power == BIT_RATE
    }
    sweep = {
        "vary": Units(keys={**swept, **vary.keys, **bit_rates}),
        "variants": Units(keys=variant | {"classes": classes, "vary": vary}),
    }
    return Units(
        keys={
            "model": units_of(family),
            "scenarios": units_of(Scenario),
            "simulation": units_of(Simulation),
            "search": Units(keys={"vary": vary}),
            "sweep": Units(keys=sweep),
        }
    )


def in_one_unit(study: Any) -> tuple[dict[str, Any], bool]:
    """The study with plain numbers and the model's `time_unit`, and whether that unit was left unsaid."""
    tables = fold_keys(study)
    model = tables.get("model")
    if not isinstance(model, Mapping | Model):
        return tables, False
    try:
        stated = fold_keys(dict(model)).get("time_unit")
        converter = Converter(stated)
        family = type(model) if isinstance(model, Model) else family_of(model)
    except InputError as error:
        raise error.under("model") from None
    # Settings that come as objects were checked when they were made, and most hold no time.
    plain = {key: each for key, each in tables.items() if key == "model" or not hasattr(each, "to_table")}
    tables |= converter.convert(plain, _study(family, tables))
    log = tables.get("log")
    log_units = []
    if isinstance(log, Mapping):
        given = {str(key).strip().lower(): each for key, each in log.items()}.get("unit")
        if isinstance(given, Mapping):
            log_units = list(given.values())
        elif given:
            log_units = [given]
    for each in log_units:
        # Beside a log in seconds, bare numbers are seconds. Beside one in another unit they could be either.
        converter.note_unit(each, "log.unit")
    unit = converter.unit()
    if unit and not stated:
        tables["model"] = fold_keys(dict(tables["model"])) | {"time_unit": unit}
    return tables, bool(unit and not stated)

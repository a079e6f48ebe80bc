"""One unit of time for all the tables of a study."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.inputs.tables import fold_keys
from queuewright.models.inputs.units import MODEL, RATE, TIME, Converter, Timed
from queuewright.optimize.goals.parameters import quantity_of, read_parameters
from queuewright.studies.sweeps.changes import LAWS


def _axis(power: int) -> Timed:
    """A list or a range of values, or a table of those by class."""
    span = {key: Timed(power) for key in ("values", "min", "max", "step")}
    counts = {key: Timed() for key in ("points", "log", "total")}
    return Timed(power, span | counts | {"*": Timed(power, span)})


_VARY = Timed(
    keys=dict.fromkeys(("service_rate", "arrival_rate"), _axis(RATE)) | dict.fromkeys(LAWS, _axis(TIME))
)


def _study(parameters: Any) -> Timed:
    """Where a study has times and rates. A swept parameter is of the kind that `[parameters]` gives it."""
    swept = {}
    # A fault in the table is reported when it is read.
    with contextlib.suppress(InputError):
        swept = {
            name: _axis(quantity_of(each, "s").power) for name, each in read_parameters(parameters).items()
        }
    variant = Timed(keys={**MODEL.keys, "vary": _VARY})
    return Timed(
        keys={
            "model": MODEL,
            "scenarios": Timed(keys={"arrival_rates": Timed(keys={"*": Timed(RATE)})}),
            "simulation": Timed(keys={"start_within": Timed(TIME)}),
            "search": Timed(keys={"vary": _VARY}),
            "sweep": Timed(keys={"vary": Timed(keys={**swept, **_VARY.keys}), "variants": variant}),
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
    except InputError as error:
        raise error.under("model") from None
    # Settings that come as objects were checked when they were made, and most hold no time.
    plain = {key: each for key, each in tables.items() if key == "model" or not hasattr(each, "to_table")}
    tables |= converter.convert(plain, _study(tables.get("parameters", {})))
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

"""The axes of a sweep that act on a finished model: its load, its sizes and the keys of one class."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.tables import find_name, to_non_negative, to_number, to_positive
from queuewright.models.traffic.classes import to_traffic

# The keys of a class whose value is a law. A sweep sets its mean.
LAWS = ("service", "size", "switch", "patience")
# The keys of a class that limit its own room.
ROOMS = ("waiting_room", "capacity", "admit_below")


def with_axes(model: Model, values: Sequence[tuple[str, Any]], parameters: Sequence[str]) -> Model:
    """The model with each named axis at its value. The names of the `parameters` serve as suggestions."""
    for name, value in values:
        try:
            model = _changed(model, name, value, parameters)
        except InputError as error:
            problem = (
                f"at {value if isinstance(value, str) else format(value, 'g')}, {error}"
                if error.key
                else error.problem
            )
            raise InputError(problem, ("sweep", "vary", name)) from None
    return model


def _with_mean(job_class: Any, key: str, mean: float) -> Any:
    """The class's law keeps its shape, and is exponential if it had none. Only a switch can take no time."""
    mean = to_non_negative(mean) if key == "switch" else to_positive(mean)
    law = getattr(job_class, key)
    has_shape = law is not None and law.first_moment > 0
    return job_class.replace(**{key: law.with_mean(mean) if has_shape and mean else mean})


def _changed(model: Model, name: str, value: Any, parameters: Sequence[str]) -> Model:
    """The model with the axis `name` at `value`."""
    key, _, written = name.partition(".")
    class_keys = [each.class_key for each in model.variables.values() if each.class_key]
    class_keys += [each for each in ROOMS if each in type(model.classes[0]).model_fields]
    sizes = [each for each in model.design_values() if each in model.variables or each in model.derived_sizes]
    if name == "load":
        return model.scaled(to_number(value))
    if name in sizes:
        return model.resized(name, value)
    laws = [each for each in LAWS if each in type(model.classes[0]).model_fields]
    if key in laws:
        names = [find_name(written, model.names)] if written else model.names
        return model.replace(
            classes=[_with_mean(c, key, value) if c.name in names else c for c in model.classes]
        )
    if key == "arrival_rate" and (written or len(model.classes) == 1):
        return model.with_rates({written or model.names[0]: to_traffic(value)})
    if written and key in class_keys:
        chosen = find_name(written, model.names)
        return model.replace(
            classes=[c.replace(**{key: value}) if c.name == chosen else c for c in model.classes]
        )
    direct = [each for each, v in model.variables.items() if v.shape in ("count", "real", "split", "scheme")]
    known = [*parameters, "load", *direct, *sizes, *laws]
    known += [f"{each}.{model.names[0]}" for each in ("arrival_rate", *laws, *class_keys)]
    raise InputError(f"cannot be swept. {suggest(name, dict.fromkeys(known))}")

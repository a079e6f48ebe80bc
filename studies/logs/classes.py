"""Giving a log to a `[model]` table: what the table asks of the log, and the keys that the log then fixes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from queuewright.models.base import Model
from queuewright.models.errors import InputError, shown
from queuewright.models.families import family_of
from queuewright.models.inputs.tables import Table, fold_keys, to_name
from queuewright.models.inputs.units import to_unit
from queuewright.studies.logs.reading import Needs, ReadLog
from queuewright.studies.logs.spellings import label_key

_ARRIVAL_KEYS = ("arrival_rate", "arrival_rates", "arrival_matrix", "phase_durations", "phase_changes")


def _listed(table: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The classes as tables. A bare name stands for one with no other key."""
    classes = table.get("classes") or []
    if not isinstance(classes, list | tuple):
        raise InputError(f"must be a list in square brackets, not {shown(classes)}.", "classes")
    listed = []
    for index, each in enumerate(classes):
        try:
            keys = (
                {"name": each}
                if isinstance(each, str)
                else fold_keys(dict(each) if isinstance(each, Table) else each)
            )
            if "name" not in keys:
                raise InputError("is required. Add it.", "name")
            listed.append(
                {key: x for key, x in keys.items() if x is not None} | {"name": to_name(keys["name"])}
            )
        except InputError as error:
            raise error.under("classes", index) from None
    return listed


def needs_of(model: Mapping[str, Any] | Model) -> Needs:
    table = dict(model)
    family_of(table)
    classes = _listed(table)
    own = table.get("service_rate") is not None or (
        bool(classes) and all("service" in each for each in classes)
    )
    return Needs(tuple(each["name"] for each in classes), not own, to_unit(table.get("time_unit") or "s"))


def with_log(model: Mapping[str, Any] | Model, read: ReadLog) -> tuple[dict[str, Any], list[str]]:
    """The complete table, and warnings on keys of the model or the log that play no part."""
    table = {key: value for key, value in dict(model).items() if value is not None}
    family, stated, warnings = family_of(table), dict(read.log.recording.stated), []
    spelled = {label_key(name): name for name in stated}
    classes = _listed(table) or [{"name": name} for name in read.reading.jobs]
    classes = [each | {"name": spelled.get(label_key(each["name"]), each["name"])} for each in classes]
    names = [each["name"] for each in classes]
    if others := [name for name in stated if name not in names]:
        raise InputError(
            f"lacks {', '.join(map(shown, others[:8]))}, which the log has. Add each, or leave its rows out "
            "with log.keep. With no list, the log's classes are used.",
            "classes",
        )
    usual = next(iter(stated.values()))
    for name in (name for name in names if name not in stated):
        warnings.append(f"The log has no job of the class {name}.")
        stated[name] = {"arrival_rate": 0.0} | {key: usual[key] for key in ("service",) if key in usual}
    given = {key for each in (table, *classes) for key in each}
    bare = {key: value for key, value in table.items() if key not in _ARRIVAL_KEYS}
    bare["classes"] = [{key: x for key, x in each.items() if key not in _ARRIVAL_KEYS} for each in classes]
    if "service" in usual:
        bare.pop("service_rate", None)
    complete = family.with_logged_keys(bare, stated) | {"log": read.log, "time_unit": read.reading.time_unit}
    replaced = given & {*_ARRIVAL_KEYS, *usual, *["service_rate"] * ("service" in usual)}
    if replaced and "log" not in table:  # a design that was found on a log has these keys from there
        warnings.append(f"The log takes the place of the model's {' and '.join(sorted(replaced))}.")
    if "patience" in usual and "patience" not in complete["classes"][names.index(next(iter(stated)))]:
        warnings.append(
            f"No job gives up in the family {complete['kind']}, so the log's patience plays no part."
        )
    return complete, warnings

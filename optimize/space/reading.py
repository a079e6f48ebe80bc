"""From `[model]` and `[search.vary]` to a space of designs."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.families import family_of
from queuewright.models.inputs.hints import suggest
from queuewright.models.inputs.tables import (
    Table,
    fold_keys,
    to_flag,
    to_keyword,
    to_positive,
)
from queuewright.models.variables import Variable
from queuewright.optimize.space.by_class import (
    AdmissionLimits,
    Disciplines,
    RoomSplit,
)
from queuewright.optimize.space.designs import Point, Space
from queuewright.optimize.space.dimensions import (
    Choice,
    Dimension,
    Order,
    Ordinal,
    Real,
    Scheme,
    Split,
    UnitInterval,
    Weights,
)
from queuewright.optimize.space.measured import read_measured_room
from queuewright.optimize.space.ranges import (
    read_counts,
    read_keys,
    read_list,
    read_range,
    stepped,
    without_step,
)
from queuewright.optimize.space.reading_by_class import (
    classes_of,
    read_by_class,
    require_a_discipline_for,
    with_stated_keys,
)
from queuewright.optimize.space.rosters import read_roster_counts


def read_space(model: Any, vary: Mapping[str, Any]) -> Space:
    """The space that a `[model]` table, or a model, and a `[search.vary]` table describe."""
    try:
        table = dict(model) if isinstance(model, Model) else fold_keys(model)
        family = family_of(table)
    except InputError as error:
        raise error.under("model") from None
    dimensions = []
    for name, given in vary.items():
        try:
            if name not in family.variables:
                raise InputError(f"cannot be varied in this family. {suggest(name, family.variables)}")
            if dimension := _read_dimension(name, family.variables[name], given, table, vary):
                dimensions.append(_with_kept_keys(dimension, family.variables[name], table.get(name)))
        except InputError as error:
            raise error.under("search", "vary", name) from None
    return replace(space_from(table, dimensions), given=_as_given(family, table, dimensions))


def space_from(table: Mapping[str, Any], dimensions: Sequence[Dimension]) -> Space:
    """The space of a model table along these dimensions. Every corner of it must be a valid model."""
    family, count, varied = family_of(table), len(classes_of(table)), [each.name for each in dimensions]
    dimensions = [with_stated_keys(each, table, dimensions) for each in dimensions]
    # The discipline drops the class keys that it does not read, so it follows those that set them. The order
    # comes last, so that the others see the classes as listed.
    dimensions.sort(key=lambda each: (isinstance(each, Order), isinstance(each, Disciplines), each.name))
    for each in dimensions:
        require_a_discipline_for(each, table, dimensions)

    def build(point: Point) -> Model:
        keys = family.merged(table, {key: point[key] for key in point if key in family.model_fields})
        try:
            for dimension in dimensions:
                if count or not isinstance(dimension, Order):
                    dimension.apply(point[dimension.name], keys)
            return family(**keys).require_arrivals()
        except InputError as error:
            is_varied = bool(error.key) and error.key[0] in varied and error.key[0] in family.model_fields
            raise error.under(*(("search", "vary") if is_varied else ("model",))) from None

    start = {each.name: each.corners()[0] for each in dimensions}
    base = build(start)
    for each in dimensions:
        try:
            base.require_effect(each.name)
        except InputError as error:
            raise error.under("search", "vary", each.name) from None
    for corner in itertools.product(*(each.corners() for each in dimensions)):
        build(dict(zip(start, corner, strict=True)))
    space = Space(base, tuple(dimensions))
    _check_kept_keys(space)
    return space


def _check_kept_keys(space: Space) -> None:
    """Kept keys must be valid in every layout. No corner has a scheme, so building those has not shown it."""
    scheme = space.find(Scheme)
    if scheme is None or not scheme.kept:
        return
    layouts: list[Any] = space.corner_models
    counts = sorted({each.buffer_space().matrix_shape[0] for each in layouts})
    for key, value in scheme.kept:
        if len(counts) > 1 and isinstance(value, tuple):
            raise InputError(
                f"has one entry for each row, but the search varies the buffers, and with them the rows from "
                f"{counts[0]} to {counts[-1]}. Give one number, fix the buffers in [model], or vary "
                f'{scheme.name} = "{space.base.variables[scheme.name].searching_forms[0]}".',
                ("model", scheme.name, key),
            )
    try:
        rows = layouts[0].buffer_space().matrix_shape[0]
        space.build(space.start | {scheme.name: {"thresholds": [-1] * rows}})
    except InputError as error:
        raise error.under("model") from None


def _with_kept_keys(dimension: Dimension, variable: Variable, stated: Any) -> Dimension:
    """A search replaces the model's scheme, but must not drop its other keys without a word."""
    keys = stated.to_table() if isinstance(stated, Table) else stated
    if not isinstance(keys, Mapping):
        return dimension
    kept = {key: value for key, value in fold_keys(keys).items() if key in variable.kept_keys}
    if not kept or (isinstance(dimension, Scheme) and dimension.form in variable.searching_forms):
        return dimension
    if not isinstance(dimension, Scheme) or dimension.form not in variable.keeping_forms:
        forms = " or ".join(f'"{form}"' for form in variable.keeping_forms)
        raise InputError(
            f"would drop {' and '.join(kept)} from model.{dimension.name}. Remove them there, or vary "
            f"{forms}, which keep them."
        )
    frozen = {key: tuple(each) if isinstance(each, list | np.ndarray) else each for key, each in kept.items()}
    return replace(dimension, kept=tuple(sorted(frozen.items())))


def _as_given(family: type[Model], table: Mapping[str, Any], dimensions: Sequence[Dimension]) -> Model | None:
    """The model as it stands, if it states every size that is varied and needs nothing more."""
    sizes = [
        each.name
        for each in dimensions
        if family.variables[each.name].shape in ("count", "real", "split", "roster")
    ]
    rooms = [each.class_key for each in dimensions if isinstance(each, RoomSplit | AdmissionLimits)]
    if any(table.get(name) is None for name in sizes):
        return None
    if any(all(each.get(key) is None for each in classes_of(table)) for key in rooms):
        return None
    try:
        return family(**table)
    except InputError:
        return None


def _read_dimension(
    name: str, variable: Variable, given: Any, table: Mapping[str, Any], vary: Mapping[str, Any]
) -> Dimension | None:
    """The dimension that an entry of `[search.vary]` describes, or None if it varies nothing."""
    classes = len(classes_of(table))
    if variable.shape in ("class-weights", "offsets", "rooms", "admission"):
        return read_by_class(name, variable, given, table, vary.get("discipline", table.get("discipline")))
    if variable.shape == "roster":
        return read_roster_counts(name, given, table)
    if variable.shape == "order":
        return Order(name, classes) if to_flag(given) else None
    if variable.shape == "scheme":
        form = to_keyword(given, variable.choices)
        return UnitInterval(name, form) if form == variable.probability_form else Scheme(name, form)
    if variable.shape == "choice":
        listed = variable.usual or variable.choices if given is True else read_list(given)
        return Choice(name, tuple(dict.fromkeys(to_keyword(each, variable.choices) for each in listed)))
    if variable.shape == "count":
        measured = read_measured_room(name, given) if name == "waiting_room" else None
        return measured or Ordinal(name, read_counts(given, variable.least))
    if variable.shape == "split":
        total = read_keys(given, "{ total = 40 } or { total = { min = 10, max = 60 } }", "total")["total"]
        try:
            return Split(name, Ordinal("total_buffer", read_counts(total, 2)))
        except InputError as error:
            raise error.under("total") from None
    if variable.shape == "real" and not isinstance(given, Mapping):
        return Ordinal(name, sorted({to_positive(each) for each in read_list(given)}))
    if variable.shape == "real":
        given, step = without_step(given, to_positive)
        if step:
            return Ordinal(name, stepped(*read_range(given, to_positive), step))
    low, high = read_range(given, to_positive)
    if variable.shape == "real":
        return Real(name, low, high) if low < high else Ordinal(name, [low])
    if low == high:
        raise InputError("min equals max, so nothing varies. Widen the range.")
    return Weights(name, low, high, variable.class_key, classes) if classes > 1 else None

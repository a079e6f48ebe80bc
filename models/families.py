"""The registry of model families. A family is imported only when a study names it."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.inputs.tables import fold_keys, to_keyword

FAMILIES = {
    "jump": "queuewright.models.jump:JumpModel",
    "multiserver": "queuewright.models.multiserver:MultiserverModel",
    "switchover": "queuewright.models.switchover:SwitchoverModel",
    "fbps": "queuewright.models.fbps:FbpsModel",
}


def family_of(table: Any) -> type[Model]:
    """The model class that a `[model]` table's `kind` names."""
    keys = fold_keys(table)
    if "kind" not in keys:
        raise InputError(f"is required. Choose from: {', '.join(FAMILIES)}.", "kind")
    try:
        module, name = FAMILIES[to_keyword(keys["kind"], FAMILIES)].split(":")
    except InputError as error:
        raise error.under("kind") from None
    family: type[Model] = getattr(import_module(module), name)
    return family


def load_model(table: Any) -> Model:
    """The model that a `[model]` table describes.

    Parameters
    ----------
    table : a dict with `kind` and that family's keys. A model is returned as it is.
    """
    return table if isinstance(table, Model) else family_of(table).from_table(table).require_arrivals()

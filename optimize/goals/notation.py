"""The symbols of a family's paper, which goals take beside our own names."""

from __future__ import annotations

import re

from queuewright.models.base import Model
from queuewright.optimize.goals.expressions import Node

# Melikov, Rustamov, Jafarzade and Sztrik (2016). Each symbol stands for a metric or a design value.
_JUMP_SYMBOLS = {
    "clp1": "loss",
    "clp2": "loss",
    "ctd1": "ctd1",
    "ctd2": "ctd2",
    "l1": "high_buffer_length",
    "l2": "low_buffer_length",
    "r1": "high_buffer",
    "r2": "low_buffer",
    "r": "total_buffer",
    "mu": "service_rate",
    "μ": "service_rate",
}


def paper_leaf(word: str, model: Model) -> Node | None:
    """What a symbol such as clp1 or clp_1 stands for; None if the word is no symbol for this model.

    The index of a per-class metric counts the classes as `model` lists them. So in a search over orders, a
    symbol stays with its class.
    """
    symbol = re.sub(r"_(?=[12]$)", "", word)
    name = _JUMP_SYMBOLS.get(symbol) if model.kind == "jump" else None
    if name in model.design_values():
        return Node("design", value=name)
    if name is None or name not in model.metrics:
        return None
    of_class = model.names[int(symbol[-1]) - 1] if model.metric_named(name).per_class else None
    return Node("metric", value=(name, of_class))


def paper_hint(word: str, model: Model) -> str | None:
    """Advice for a symbol of the paper that has no meaning for this model."""
    name = _JUMP_SYMBOLS.get(re.sub(r"_(?=[12]$)", "", word))
    if name is None:
        return None
    if model.kind == "jump":
        return f"It stands for {name}, which this model does not have."
    if word.startswith(("clp", "ctd")):
        ours = "loss" if name == "loss" else "delay"
        return f"It is a symbol of the jump family. Here, write {ours} and the class, as in {ours}.NAME."
    return None

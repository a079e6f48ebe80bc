"""Expressions whose values are only reported: those that a sweep plots, or that `evaluate` is asked for."""

from __future__ import annotations

from dataclasses import dataclass

from queuewright.models.base import Model
from queuewright.models.errors import InputError, shown
from queuewright.optimize.goals.expressions import Node
from queuewright.optimize.goals.objectives import reference
from queuewright.optimize.goals.parameters import NO_PARAMETERS, Parameters
from queuewright.optimize.goals.parser import Parser


@dataclass(frozen=True)
class Measure:
    """`nodes` has one tree, or with `per_class` one for each class. `unit` is a label."""

    label: str
    nodes: tuple[Node, ...]
    per_class: bool
    unit: str | None

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(metric for node in self.nodes for metric, _ in node.leaves("metric")))


def parse_measure(text: str, model: Model, parameters: Parameters = NO_PARAMETERS) -> Measure:
    """A plain metric is labelled as results spell it, and anything else as it was written."""
    parser = Parser(text, model, parameters)
    (parsed, *_), signs = parser.comparison()
    if signs:
        raise InputError(f"{shown(text)} holds a limit. Move it to subject_to.")
    per_class = isinstance(parsed, list)
    nodes = tuple(parsed) if isinstance(parsed, list) else (parsed,)
    label = text.strip()
    if all(node.op == "metric" for node in nodes) and not parser.indirect:
        metric, name = nodes[0].value
        label = metric if per_class else reference(metric, name)
    return Measure(label, nodes, per_class, parser.unit)

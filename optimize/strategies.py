"""Searches that use a family's structure. A family without one gets the generic search."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec

from queuewright.optimize.algorithms import generic
from queuewright.optimize.search import Search


def run_strategy(search: Search) -> None:
    """The module named after the family may take the problem: its `run(search)` returns whether it did."""
    name = f"{__package__}.families.{search.problem.space.base.kind}"
    if not (find_spec(name) and import_module(name).run(search)):
        generic.run(search)

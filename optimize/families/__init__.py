"""Search strategies that use a family's structure.

The package named after a `kind` lists its `STRATEGIES`, best first, and may have a function `rival_spaces`.
"""

from __future__ import annotations

import logging
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from queuewright.models.errors import InputError
from queuewright.optimize.algorithms import generic
from queuewright.optimize.problem import Problem
from queuewright.optimize.space.designs import Space
from queuewright.optimize.space.dimensions import Scheme
from queuewright.optimize.strategy import RivalSpace, Strategy


def _of_family(space: Space, member: str, default: Any) -> Any:
    """A member of the family's package. A family need have neither the member nor a package."""
    name = f"{__name__}.{space.base.kind}"
    return getattr(import_module(name), member, default) if find_spec(name) else default


def rival_spaces(space: Space) -> list[RivalSpace]:
    """The other kinds of design that a search of this space is compared with, from the plainest up."""
    return list(_of_family(space, "rival_spaces", lambda space: [])(space))


def choose_strategy(problem: Problem) -> Strategy:
    """The first of the family's strategies that applies, or else the generic one."""
    strategies = (*_of_family(problem.space, "STRATEGIES", ()), generic.STRATEGY)
    reasons = []
    for strategy in strategies:
        if not (reason := strategy.refusal(problem)):
            return strategy
        logging.getLogger("queuewright").info("Not used: %s.", reason)
        reasons.append(reason)
    # The generic strategy takes everything but a scheme.
    scheme = problem.space.find(Scheme)
    assert scheme is not None
    simpler = problem.space.base.variables[scheme.name].probability_form
    advice = f'Vary {scheme.name} = "{simpler}", or give' if simpler else "Give"
    raise InputError(
        f"{reasons[0]}. {advice} the scheme in [model] and vary the rest.", ("search", "vary", scheme.name)
    )

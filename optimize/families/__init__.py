"""Search strategies that use a family's structure. The package named after a `kind` lists `STRATEGIES`."""

from __future__ import annotations

import logging
from importlib import import_module
from importlib.util import find_spec

from queuewright.models.errors import InputError
from queuewright.optimize.algorithms import generic
from queuewright.optimize.problem import Problem
from queuewright.optimize.space.dimensions import Scheme
from queuewright.optimize.strategy import Strategy


def choose_strategy(problem: Problem) -> Strategy:
    """The first of the family's strategies that applies, or else the generic one."""
    name = f"{__name__}.{problem.space.base.kind}"
    own: tuple[Strategy, ...] = import_module(name).STRATEGIES if find_spec(name) else ()
    strategies = (*own, generic.STRATEGY)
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

"""The goals and settings that a search may have beside a roster."""

from __future__ import annotations

from queuewright.models.errors import InputError, shown
from queuewright.optimize.goals.expressions import Node, terms
from queuewright.optimize.goals.objectives import Limit
from queuewright.optimize.problem import Problem
from queuewright.optimize.space.rosters import RosterCounts


def asks_for_servers(limit: Limit) -> bool:
    """False for a limit that more servers cannot mend: a budget, or a floor under the occupancy."""
    named = {metric for metric, _ in limit.excess.leaves("metric")}
    if named == {"utilization"} and not any(limit.bound.leaves("metric")):
        return limit.sign > 0
    return bool(named) or any(limit.excess.leaves("function"))


def check_roster_search(problem: Problem) -> None:
    """Refuse what a search cannot do with a roster, or without one."""
    settings, space = problem.settings, problem.space
    if not getattr(space.base, "roster", None):
        if settings.shrinkage is not None:
            raise InputError(
                'needs a roster. Vary roster = { every = "30 min" }, or for one count write a goal such as '
                '"ceil(servers / 0.7)".',
                ("search", "shrinkage"),
            )
        return
    if settings.compare:
        raise InputError(
            "does not work with a roster. Compare the schedulers on the busiest hours, with log.hours and "
            "one count of servers; then name the winner in [model].",
            ("search", "compare"),
        )
    if not space.find(RosterCounts):
        return
    for dimension in space.dimensions:
        if not isinstance(dimension, RosterCounts):
            raise InputError(
                "cannot be varied beside roster. Give it a value in [model], or vary it in a study that has "
                "the roster in [model].",
                ("search", "vary", dimension.name),
            )
    for k, objective in enumerate(problem.objectives):
        if k or not _rises_with_hours(problem):
            raise InputError(
                f"cannot have {shown(objective.text)} while the roster varies, since that search looks only "
                'for the fewest hours. Write minimize = ["server_hours"], and put the rest in subject_to.',
                ("search", "maximize" if objective.maximize else "minimize"),
            )
    if not any(map(asks_for_servers, problem.limits)):
        raise InputError(
            'needs a limit for the roster to meet, such as "started_within(20 s) >= 80%".',
            ("search", "subject_to"),
        )


def _rises_with_hours(problem: Problem) -> bool:
    """Whether the first objective is the server hours, or a price for them."""
    varying = [(factor, term) for factor, term in terms(problem.objectives[0].score) if term.op != "number"]
    return all(factor > 0 and term == Node("design", value="server_hours") for factor, term in varying)

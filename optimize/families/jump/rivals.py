"""The kinds of scheme that a search over jump schemes is compared with."""

from __future__ import annotations

from functools import partial
from typing import Any

from queuewright.optimize.result import PLAIN_PRIORITY, PLAIN_THRESHOLDS, PLAIN_UNSPLIT, SIMPLE_RULE
from queuewright.optimize.space.designs import Point, Space
from queuewright.optimize.space.dimensions import NEVER, Scheme, Split
from queuewright.optimize.strategy import RivalSpace

FREE_THRESHOLDS = "the best thresholds found without the monotone rule"
RANDOMIZED = "randomized-thresholds"
NEVER_AS_RULE = {"high_at_most": -1, "low_at_least": 0}
# Shares of a full search. A layout alone, or a rule of two numbers, is far easier to find than thresholds.
PLAIN_EFFORT, SIMPLE_EFFORT = 0.25, 0.4


def rival_spaces(space: Space) -> list[RivalSpace]:
    scheme = space.find(Scheme)
    if scheme is None or scheme.form == NEVER:
        return []

    def with_form(form: str) -> Space:
        return space.with_dimension(Scheme(scheme.name, form))

    # With the model's own jump probabilities, thresholds cannot spell a rule that jumps always or never.
    embed = None if scheme.kept else partial(written_as, space, scheme.form)
    plain = PLAIN_PRIORITY if space.find(Split) else PLAIN_UNSPLIT
    rivals = [RivalSpace(plain, with_form(NEVER), PLAIN_EFFORT, partial(_with_scheme, None), embed)]
    if scheme.form != "simple":
        start = partial(_with_scheme, NEVER_AS_RULE)
        rivals.append(RivalSpace(SIMPLE_RULE, with_form("simple"), SIMPLE_EFFORT, start, embed))
    if scheme.form == "monotone-thresholds":
        free = space.with_dimension(Scheme(scheme.name, "thresholds", scheme.kept))
        rivals.append(RivalSpace(FREE_THRESHOLDS, free, 1.0, start=dict, richer=True))
    if scheme.form == RANDOMIZED:
        rivals.append(
            RivalSpace(PLAIN_THRESHOLDS, with_form("thresholds"), 1.0, _without_chances, embed=dict)
        )
    return rivals


def _without_chances(point: Point) -> Point:
    return point | {"jump": {"thresholds": point["jump"]["thresholds"]}} if point["jump"] else point


def _with_scheme(scheme: Any, point: Point) -> Point:
    return point | {"jump": scheme}


def written_as(space: Space, form: str, point: Point) -> Point:
    """A design with a simple rule, or with no jumps, as the same design in another form."""
    rule = point["jump"] or NEVER_AS_RULE
    if form == "simple":
        return point | {"jump": rule}
    model: Any = space.with_dimension(Scheme("jump", "simple")).build(point | {"jump": rule})
    if form == "matrix":
        return point | {"jump": {"matrix": model.jump_matrix().tolist()}}
    rows = range(model.buffer_space().matrix_shape[0])
    thresholds = [rule["high_at_most"] if low >= rule["low_at_least"] else -1 for low in rows]
    return point | {"jump": {"thresholds": thresholds}}

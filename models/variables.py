"""What searches and sweeps may change in a design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from queuewright.models.inputs.powers import PLAIN, Power


@dataclass(frozen=True)
class Variable:
    """A key of `[search.vary]` or `[sweep.vary]`.

    Attributes
    ----------
    shape : what its values are.
        count, real: a number for the model key of that name.
        roster: a count for each interval of a day or a week.
        choice: one of `choices`.
        order: the order of the classes.
        split: a pair of counts with a given total.
        weights: `class_key` of every class, of which only ratios matter.
        class-weights, offsets: `class_key` of every class, under the disciplines that read it.
        rooms: `class_key` of every class, with a given total.
        admission: `class_key` of every class, up to a given most.
        scheme: a table for the model key, written in the form that one of `choices` names.
    probability_form : of a scheme, the one of `choices` whose table is a single probability, under a key of
        the same name.
    kept_keys, keeping_forms : of a scheme, the keys that stay as the model gives them while the rest varies,
        and the forms that can have those keys.
    searching_forms : of a scheme, the forms that search the `kept_keys` too.
    first_part : of a split, what the first count is, for the label of an axis.
    drops_jobs : whether it sets the room for jobs, so that small values make the queue drop them.
    least : of a count, its smallest value.
    power : of the values of a real one.
    usual : of a choice, the `choices` that a study varies by writing `true`; empty for all of them.
    """

    shape: Literal[
        "count",
        "real",
        "roster",
        "choice",
        "order",
        "split",
        "weights",
        "class-weights",
        "offsets",
        "rooms",
        "admission",
        "scheme",
    ]
    choices: tuple[str, ...] = ()
    class_key: str = ""
    probability_form: str = ""
    kept_keys: tuple[str, ...] = ()
    keeping_forms: tuple[str, ...] = ()
    searching_forms: tuple[str, ...] = ()
    first_part: str = ""
    drops_jobs: bool = False
    least: int = 1
    power: Power = PLAIN
    usual: tuple[str, ...] = ()

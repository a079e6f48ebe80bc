"""How a design fares against its limits. Everywhere, a limit is met, broken, or too close to tell."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from queuewright.optimize.result import Design, LimitCheck, LimitVerdict
from queuewright.studies.reporting.listings import Listing
from queuewright.studies.reporting.phrases import estimate, interval, joined

# Limits that a sentence names. The table has them all.
MOST_NAMED = 4
# A double holds no more digits than this.
ALL_DIGITS = 17
_QUANTITY = r"(\d*\.?\d+(?:e[+-]?\d+)?)\s*(%|/?[^\W\d]+)"
_QUANTITY_ALONE = re.compile(rf"[<>≤≥]=?\s*{_QUANTITY}\s*$|^\s*{_QUANTITY}\s*[<>≤≥]", re.IGNORECASE)


class Form(NamedTuple):
    """How a limit writes its bound: as the stored number times `factor`, followed by `unit`."""

    factor: float
    unit: str | None

    def scaled(self, value: float | None) -> float | None:
        return None if value is None else self.factor * value


def form_of(check: LimitCheck) -> Form:
    """Percent for `loss <= 5%`, and minutes for `wait <= 2 min`. Otherwise it is the study's own unit."""
    match = _QUANTITY_ALONE.search(check.goal)
    if match and check.limit is not None:
        number, unit = float(match[1] or match[3]), match[2] or match[4]
        if unit == "%" and math.isclose(number, 100 * check.limit):
            return Form(100, unit)
        if unit != "%" and check.unit and number and check.limit:
            return Form(number / check.limit, f"1{unit}" if unit.startswith("/") else unit)
    return Form(1, check.unit)


def _telling_digits(check: LimitCheck, form: Form, fewest: int) -> int:
    """The digits that a value needs so as not to be rounded onto the wrong side of its limit."""
    if check.value is None or check.limit is None or check.value == check.limit:
        return fewest
    limit = float(f"{form.factor * check.limit:.15g}")  # as it was written, without the scaling's error
    for digits in range(fewest, ALL_DIGITS):
        shown = float(f"{form.factor * check.value:.{digits}g}")
        if shown == limit:
            if check.met:
                return digits
        elif (shown > limit) == (check.value > check.limit):
            return digits
    return ALL_DIGITS


def limit_value(check: LimitCheck, digits: int = 3) -> str:
    """The value that is held against a limit, in that limit's form and with its interval."""
    form = form_of(check)
    if check.value is None:
        return "no value"
    if check.half_width:
        return interval(form.scaled(check.value), form.scaled(check.half_width), form.unit)
    return estimate(form.scaled(check.value), None, form.unit, _telling_digits(check, form, digits))


def _at(check: LimitCheck) -> str:
    """What follows a limit in a sentence: its value, and the scenario in which that is worst."""
    value = "it has no value" if check.value is None else f"at {limit_value(check)}"
    return f"({value} with {check.scenario})" if check.scenario else f"({value})"


def overall_verdict(design: Design) -> LimitVerdict:
    """The worst verdict among a design's limits."""
    verdicts = {check.verdict for check in design.limits}
    if "broken" in verdicts:
        return "broken"
    return "too close to tell" if "too close to tell" in verdicts else "met"


def unmet_limits(design: Design) -> str:
    """A clause that names the limits that are not met, the broken ones first. It is empty if all are met."""
    unmet = sorted((check for check in design.limits if not check.met), key=lambda check: check.close)
    clauses = [f"{check.goal} is {check.verdict} {_at(check)}" for check in unmet[:MOST_NAMED]]
    if len(unmet) > MOST_NAMED:
        clauses.append(f"{len(unmet) - MOST_NAMED} more of the limits are not met")
    return joined(clauses)


def limits_sentence(design: Design) -> str:
    """Whether the limits are met, for the first screen. It is empty if there are none."""
    checks = design.limits
    if not checks:
        return ""
    if unmet := unmet_limits(design):
        return f"In this design, {unmet}."
    if len(checks) > MOST_NAMED:
        tightest = min(checks, key=lambda check: (check.slack or 0.0) / (abs(check.limit or 0.0) or 1.0))
        return f"All {len(checks)} limits are met. The tightest is {tightest.goal} {_at(tightest)}."
    opening = {1: "The limit is", 2: "Both limits are"}.get(len(checks), f"All {len(checks)} limits are")
    return f"{opening} met: {joined([f'{check.goal} {_at(check)}' for check in checks])}."


def limit_listing(design: Design) -> Listing | None:
    if not design.limits:
        return None
    has_scenarios = any(check.scenario for check in design.limits)
    header = ["Limit", "Verdict", "Value", "Slack"]
    if has_scenarios:
        header.append("Worst in")
    rows = []
    for check in design.limits:
        form = form_of(check)
        slack = estimate(form.scaled(check.slack), form.scaled(check.half_width), form.unit, 3)
        row = [check.goal, check.verdict, limit_value(check, 6), slack]
        if has_scenarios:
            row.append(check.scenario or "")
        rows.append(row)
    return Listing("Limits", header, rows, range(2, 4))

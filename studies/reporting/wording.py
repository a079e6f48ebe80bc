"""Results in sentences and plain tables, for the terminal and the report alike."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from queuewright.models.evaluation import Evaluation, cells, lookup, relative_error
from queuewright.models.inputs.units import with_unit
from queuewright.optimize.result import (
    NO_TOLERANCE,
    PLAIN_PRIORITY,
    SIMPLE_RULE,
    Comparison,
    Design,
    Relaxation,
    Result,
)
from queuewright.studies.reporting.phrases import estimate, figure, in_words, percent, signed_percent
from queuewright.studies.reporting.toml_text import toml_lines
from queuewright.studies.sweeps.result import SweepResult

# About a screenful.
MOST_ROWS = 25


@dataclass(frozen=True)
class Listing:
    """A table of text. The first `labels` columns hold words, the others numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1
    # By heading, the same in words, for a page that has the room.
    words: Mapping[str, str] = field(default_factory=dict)


def objective_values(result: Result, design: Design, digits: int = 6, units: bool = False) -> list[str]:
    """Results from before intervals were kept get three digits where they were simulated."""
    widths = design.objective_half_widths or [0.0] * len(design.objectives)
    digits = 3 if design.half_widths and not design.objective_half_widths else digits
    triples = zip(result.objectives, design.objectives, widths, strict=True)
    return [estimate(value, width, goal.unit if units else None, digits) for goal, value, width in triples]


def _goal_words(result: Result) -> dict[str, str]:
    return {each.heading: in_words(each.goal, each.unit) for each in result.objectives}


def headline(result: Result) -> str:
    if result.best is None:
        return (
            "No design meets the limits"
            if result.status == "infeasible"
            else "No design that meets the limits was found"
        )
    if len(result.objectives) > 1:
        count = len(result.designs)
        return (
            f"Recommended: the knee of a front of {count} designs"
            if count > 1
            else "One design found is best in every objective"
        )
    if result.margin:
        return "The recommended design"
    if result.log and result.status == "optimal":
        return "The optimal design for this log"
    return "The optimal design" if result.status == "optimal" else "The best design found"


def other_warnings(result: Result | SweepResult) -> list[str]:
    """Those that follow the answer. The cautions stand above it."""
    return [each for each in result.warnings if each not in (result.cautions or ())]


def standing(result: Result) -> list[str]:
    """The objectives' values, and how far they may be from the best."""
    design = result.best
    if design is None:
        proof = "This is proved." if result.status == "infeasible" else "One may still exist."
        units = {check.goal: check.unit for check in result.nearest.limits} if result.nearest else {}
        return [
            f"{proof} {result.how}".strip(),
            *(_relax(each, result.version, units.get(each.goal)) for each in result.relaxations),
        ]
    pairs = zip(result.objectives, objective_values(result, design, units=True), strict=True)
    values = ", ".join(f"{objective.goal} = {value}" for objective, value in pairs)
    if result.aggregate:
        values += f" as the {'weighted mean' if result.aggregate == 'mean' else 'worst'} of the scenarios"
    lines = [
        f"It gives {values}"
        + (" on the log." if result.log else "." if design.exact else f" (by {design.method}, not exact).")
    ]
    if result.bound is not None and result.bound_meaning:
        side = "below" if result.objectives[0].sense == "minimize" else "above"
        gap = (
            ""
            if result.gap is None
            else " This design attains it."
            if result.gap <= 1e-6
            else f" This design is {percent(result.gap)} from it."
        )
        bound = figure(result.bound, unit=result.objectives[0].unit)
        lines.append(f"No design gets {side} {bound}, {result.bound_meaning}.{gap}")
    elif result.status == "feasible" and not result.margin:
        lines.append("It is not proved to be the best.")
    return [*lines, result.how] if result.how else lines


def _relax(relaxation: Relaxation, version: str | None, unit: str | None) -> str:
    """Results from before versions were recorded did not look for a design at the eased limit."""
    eased = figure(relaxation.limit, 4, unit)
    least = f"With the other limits kept, {relaxation.goal} must be eased to {eased} at least"
    if relaxation.enough is None:
        return f"{least}. That may not be enough" + (
            ": no design was found however far it was eased." if version else "."
        )
    # Rounded outwards, so that the value shown is enough too.
    outwards = ROUND_FLOOR if relaxation.enough < relaxation.limit else ROUND_CEILING
    enough = float(Context(4, outwards).create_decimal(relaxation.enough))
    return f"{least}, and {figure(enough, 4, unit)} is enough."


def fragility(result: Result) -> list[str]:
    """For a design that sits on a limit: the line that would give it room."""
    room = result.headroom
    if not room or not room.breaks or room.factor >= 1.01 or result.tolerance or result.margin:
        return []
    fix = "Remove growth = 0 from [log]" if result.log else 'Add rate_tolerance = "2%" to [search]'
    return [
        f"This design has under 1% of headroom: a little more load breaks {room.breaks}. {fix} to allow for "
        "that."
    ]


def simplicity_listing(result: Result) -> Listing | None:
    """Plain priority, the best simple rule, the design and the bound."""
    rivals = {
        each.label: each.design for each in result.comparisons if each.label in (PLAIN_PRIORITY, SIMPLE_RULE)
    }
    if not rivals or not (best := result.best):
        return None
    axis = int(len(result.objectives) == 2)  # on a front, the rivals match the design in the other objective
    goal, mine = result.objectives[axis], best.objectives[axis]
    rows = []
    for label, design in [
        *sorted(rivals.items(), key=lambda pair: pair[0] != PLAIN_PRIORITY),
        ("this design", best),
    ]:
        settings = design.model.summary()
        shown = [f"{key} {settings[key]}" for key in ("buffers", "common_buffer") if key in settings]
        shown += (
            [str(settings["jump"]).replace("_", " ")] if "high_at_most" in str(settings.get("jump")) else []
        )
        cost = relative_error(design.objectives[axis], mine)
        if not design.feasible:
            verdict = "breaks a limit"
        elif design is best or cost is None or (axis and not _at_least_as_good(result, design, best)):
            verdict = ""
        else:
            cost *= (1 if goal.sense == "minimize" else -1) * (1 if (mine or 0) > 0 else -1)
            verdict = "none" if abs(cost) < 5e-6 else signed_percent(cost)
        rows.append([label, "; ".join(shown), *objective_values(result, design, 5), verdict])
    if result.bound is not None:
        rows.append(["the bound", "", figure(result.bound, 5), ""])
    return Listing(
        "The price of simplicity",
        [
            "",
            "Settings",
            *(each.heading for each in result.objectives),
            f"Cost in {goal.goal}" if axis else "Cost",
        ],
        rows,
        2,
        _goal_words(result),
    )


def _at_least_as_good(result: Result, design: Design, other: Design) -> bool:
    """In the first objective."""
    sign = 1 if result.objectives[0].sense == "minimize" else -1
    return sign * (design.objectives[0] or 0.0) <= sign * (other.objectives[0] or 0.0)


def insights(result: Result) -> list[str]:
    """What the design gains, what its limits cost, and how much more load it takes."""
    lines = [
        _compare(result, each)
        for each in result.comparisons
        if each.label not in (PLAIN_PRIORITY, SIMPLE_RULE)
    ]
    best = result.best
    for each in result.shadow_prices if best else ():
        limit = (
            next((check.limit for check in best.limits if check.goal == each.goal), None) if best else None
        )
        step = f"1% of itself ({figure(abs(limit) / 100, 3)}) improves" if limit else None
        lines.append(
            f"The limit {each.goal} binds, at a shadow price of {figure(each.price, 4)}: easing it by "
            f"{step or 'a small d improves'} the best possible {result.objectives[0].goal} by about "
            + (figure(each.price * abs(limit) / 100, 3) if limit else f"{figure(each.price, 4)} d")
            + "."
        )
    if result.tolerance and best:
        lines.append(
            f"The limits hold with each class's rate off by {percent(result.tolerance.share)} either way."
        )
    if room := result.headroom:
        if room.breaks is None:
            lines.append(f"No limit breaks with up to {room.factor:g} times the load.")
        else:
            what = "the queue turns unstable" if room.breaks == "stability" else f"{room.breaks} breaks"
            more = "almost no" if room.factor < 1.001 else percent(room.factor - 1)
            lines.append(f"It takes {more} more load before {what}.")
    return lines


def _tolerance_cost(result: Result, comparison: Comparison) -> str:
    other, costs = comparison.design, []
    for objective, value, gain in zip(result.objectives, other.objectives, comparison.gain, strict=True):
        if gain is not None and gain < -5e-6:
            costs.append(
                f"{percent(-gain)} in {objective.goal}, which would be {figure(value, 4, objective.unit)}"
            )
    broken = " and ".join(
        f"{each.goal} (at {figure(each.value, 3, each.unit)} with {each.scenario})"
        for each in other.limits
        if not each.met
    )
    line = (
        f"The rate tolerance costs {'; and '.join(costs)} without it."
        if costs
        else "The rate tolerance costs nothing here."
    )
    return line + (f" The design without it breaks {broken}." if broken else "")


def _compare(result: Result, comparison: Comparison) -> str:
    other, parts = comparison.design, []
    if other.unstable and comparison.label != NO_TOLERANCE:
        return f"With {comparison.label} the queue is unstable."
    if comparison.label == NO_TOLERANCE:
        return _tolerance_cost(result, comparison)
    for objective, value, gain in zip(
        result.objectives, objective_values(result, other, 4, True), comparison.gain, strict=True
    ):
        verdict = (
            ""
            if gain is None or not other.feasible  # beating a design that breaks the limits means nothing
            else " (no change)"
            if abs(gain) < 5e-6
            else f" (this design is {percent(abs(gain))} {'better' if gain > 0 else 'worse'})"
        )
        parts.append(f"{objective.goal} = {value}{verdict}")
    broken = [check for check in other.limits if not check.met]
    verb = "may break" if all(check.close for check in broken) else "breaks"
    listed = " and ".join(f"{check.goal} (at {figure(check.value, 3, check.unit)})" for check in broken)
    ending = f", but {verb} {listed}" if broken else ""
    return f"For comparison, {comparison.label}: {', '.join(parts)}{ending}."


def limit_listing(design: Design) -> Listing | None:
    if not design.limits:
        return None
    has_scenarios = any(check.scenario for check in design.limits)
    labels = ["Limit", "", "Worst in"] if has_scenarios else ["Limit", ""]
    rows = []
    for check in design.limits:
        row = [check.goal, "met" if check.met else "TOO CLOSE TO TELL" if check.close else "BROKEN"]
        if has_scenarios:
            row.append(check.scenario or "")
        slack = estimate(check.slack, check.half_width, check.unit, 3)
        if check.half_width:
            slack += f" ± {figure(check.half_width, 2)}"
        rows.append([*row, estimate(check.value, check.half_width, check.unit), slack])
    return Listing("Limits", [*labels, "Value", "Slack"], rows, len(labels))


def metric_listing(found: Evaluation | Design, units: Mapping[str, str]) -> Listing:
    """Other methods stand beside the values, with the error of whichever is not the reference."""
    method, metrics, half_widths, compared = found.method, found.metrics, found.half_widths, found.compared
    trusted = found.exact or half_widths is not None
    header = ["Metric", "Class", method]
    if half_widths is not None:
        header.append("± (95%)")
    for other in compared:
        header += [other, "error" if trusted or other == "exact" else "difference"]
    rows = []
    for metric, name, value in cells(metrics):
        row = [
            with_unit(metric, units.get(metric)),
            name or "",
            estimate(value, lookup(half_widths or {}, metric, name)),
        ]
        if half_widths is not None:
            row.append(figure(lookup(half_widths, metric, name), 2))
        for others in compared.values():
            theirs = lookup(others, metric, name)
            error = relative_error(theirs, value) if trusted else relative_error(value, theirs)
            row += [
                figure(theirs),
                "–" if error is None else signed_percent(round(error, 6) + 0.0),
            ]
        rows.append(row)
    return Listing("Metrics", header, rows, 2)


def design_listings(design: Design) -> Iterator[Listing]:
    units = design.model.units(design.metrics)
    yield metric_listing(design, units)
    if design.scenarios:
        rows = [
            [
                with_unit(metric, units.get(metric)),
                name or "",
                *(
                    estimate(lookup(each, metric, name), lookup(design.half_widths or {}, metric, name))
                    for each in design.scenarios.values()
                ),
            ]
            for metric, name, _ in cells(design.metrics)
        ]
        yield Listing("Metrics by scenario", ["Metric", "Class", *design.scenarios], rows, 2)


def worded(listing: Listing) -> tuple[Listing, Listing | None]:
    """A listing of metrics with their names in words too; and apart, the rows that hold nothing but zeros."""
    shown: list[list[str]] = []
    zeros: list[list[str]] = []
    for heading, name, *values in listing.rows:
        metric, _, unit = (
            heading.removesuffix("]").rpartition(" [") if heading.endswith("]") else (heading, "", "")
        )
        rows = zeros if set(values) <= {"0", "–", "0%"} else shown
        rows.append([in_words(metric, unit), name, metric, *values])
    header = [*listing.header[:2], "In goals", *listing.header[2:]]
    return Listing(listing.title, header, shown, 3), Listing("", header, zeros, 3) if zeros else None


def certainty(result: Result) -> str:
    """How sure the answer is, in a few words."""
    if not (design := result.best):
        return "Proved" if result.status == "infeasible" else "Not proved"
    if result.margin:
        return "Replayed on the log, with a margin"
    if result.status == "optimal":
        return (
            ("Proved best" if len(result.objectives) == 1 else "The front is proved")
            if design.exact
            else f"Best by the method {design.method}, which is approximate"
        )
    if result.gap is not None:
        return f"Within {percent(result.gap)} of a proved bound"
    return "Confirmed by simulation" if design.half_widths else "The best found"


def front_listing(result: Result, most: int = MOST_ROWS) -> Listing | None:
    designs = result.designs
    if len(designs) < 2:
        return None
    summaries = [each.model.summary() for each in designs]
    keys = [key for key in summaries[0] if len({str(each.get(key)) for each in summaries}) > 1]
    keys = [
        key
        for key in keys
        if max(len(str(each.get(key))) for each in summaries) < 70
        and key not in [o.goal for o in result.objectives]
    ]
    count = min(most, len(designs))
    shown = sorted(
        {round(k * (len(designs) - 1) / (count - 1)) for k in range(count)} | {result.recommended or 0}
    )
    rows = [
        [
            f"{k + 1} (knee)" if k == result.recommended else str(k + 1),
            *(str(summaries[k].get(key, "")) for key in keys),
            *objective_values(result, designs[k]),
        ]
        for k in shown
    ]
    title = (
        "The front"
        if len(shown) == len(designs)
        else f"The front: {len(shown)} of its {len(designs)} designs"
    )
    return Listing(
        title,
        ["Design", *map(result.heading, keys), *(each.heading for each in result.objectives)],
        rows,
        1 + len(keys),
        _goal_words(result),
    )


def sweep_listings(result: SweepResult) -> Iterator[Listing]:
    """Where the limits hold, and the plotted values if they are few."""
    series = list(dict.fromkeys(point.series for point in result.points))
    groups = {key: [p for p in result.points if p.series == key] for key in series}
    if result.limits:
        rows = [[*key, _holding(result, points)] for key, points in groups.items()]
        yield Listing(
            f"Where the limits hold: {'; '.join(result.limits)}", ["Variant", "Method", "Holds"], rows, 3
        )
    if len(result.points) > MOST_ROWS * len(series) or len(series) > 6:
        return
    columns = [(each.metric, name) for each in result.plotted for name in each.classes][:8]
    units = result.units or {}
    words = {result.heading(key, name): in_words(key, units.get(key), name) for key, name in columns}
    for (variant, method), points in groups.items():
        header = [*map(result.heading, result.parameters), *(result.heading(*column) for column in columns)]
        rows = [
            [
                *map(figure, p.values),
                *(
                    estimate(lookup(p.metrics, *column), lookup(p.half_widths or {}, *column))
                    for column in columns
                ),
            ]
            for p in points
        ]
        yield Listing(f"{variant}, {method}", header, rows, 0, words)


def _holding(result: SweepResult, points: list[Any]) -> str:
    holds = [bool(point.limits_hold) for point in points]
    if all(point.limits_hold is None for point in points):
        return "not known by this method"
    if not any(holds) or all(holds):
        return "everywhere" if all(holds) else "nowhere"
    if len(result.parameters) > 1:
        return f"at {sum(holds)} of {len(points)} points"
    edges = [k for k, (a, b) in enumerate(zip([False, *holds], [*holds, False], strict=True)) if a != b]
    spans = [
        (points[a].values[0], points[b - 1].values[0]) for a, b in zip(edges[::2], edges[1::2], strict=True)
    ]
    return f"{result.heading(result.parameters[0])} " + ", ".join(
        figure(a) if a == b else f"{figure(a)} to {figure(b)}" for a, b in spans
    )


def study_text(design: Design, log: Mapping[str, Any] | None = None) -> str:
    """The design as a study file for `queuewright evaluate`."""
    lines = ["[model]", *toml_lines(design.model.to_table())]
    if log:
        lines += ["", "# A relative path starts from where this file is saved.", "[log]", *toml_lines(log)]
    elif design.model.log:
        lines += ["", "# Add a [log] table: the study's own, or one for a later period."]
    return "\n".join(lines) + "\n"

"""Plain tables of metrics, of a front and of a sweep, for the terminal and the report alike."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from queuewright.models.evaluation import Evaluation, cells, lookup, relative_error
from queuewright.models.inputs.units import with_unit
from queuewright.optimize.result import Design, Result
from queuewright.studies.reporting.phrases import estimate, figure, in_words, signed_percent
from queuewright.studies.sweeps.result import SweepPoint, SweepResult

# About a screenful.
MOST_ROWS = 25
# A front that is only a little longer than that is shown whole.
WHOLE_FRONT = 40
# A setting with more characters, such as a list of thresholds, does not fit in a cell.
LONGEST_SETTING = 70
# A sweep's values are listed for this many series, with this many columns. The CSV file has them all.
MOST_SERIES, MOST_COLUMNS = 6, 8
# The best designs of one series that are listed.
MOST_OPTIMA = 50
_MEANINGS = {
    "feasible": "A feasible design meets the limits, but is not proved to be the best.",
    "infeasible": "Infeasible means that no design can meet the limits.",
    "not found": "Not found means that none was found, though one may exist.",
}
# Designs that agree in this many digits are one design on a front.
MOST_DIGITS = 12


@dataclass(frozen=True)
class Listing:
    """A table of text.

    Attributes
    ----------
    numeric : the positions of the columns that hold numbers. The others hold words.
    words : by heading, the same in words, for a page that has the room.
    note : a sentence to go with the table.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    numeric: range
    words: Mapping[str, str] = field(default_factory=dict)
    note: str = ""


def objective_values(result: Result, design: Design, digits: int = 6, units: bool = False) -> list[str]:
    """Results from before intervals were kept get three digits where they were simulated."""
    widths = design.objective_half_widths or [0.0] * len(design.objectives)
    if design.half_widths and not design.objective_half_widths:
        digits = 3
    triples = zip(result.objectives, design.objectives, widths, strict=True)
    return [estimate(value, width, goal.unit if units else None, digits) for goal, value, width in triples]


def front_digits(result: Result, least: int = 6) -> int:
    """The fewest digits, from `least` up, at which the exact designs of a front can all be told apart.

    With two objectives, each design differs from its neighbours in both. With more, it differs in one.
    """
    rows = [each.objectives for each in result.designs if not each.half_widths]
    for digits in range(least, MOST_DIGITS):
        texts = [tuple(figure(value, digits) for value in row) for row in rows]
        compared = list(zip(*texts, strict=True)) if len(result.objectives) == 2 else [tuple(texts)]
        if all(len(set(each)) == len(rows) for each in compared):
            return digits
    return MOST_DIGITS


def goal_words(result: Result) -> dict[str, str]:
    """The `words` of a listing that has a column for each objective."""
    return {each.heading: in_words(each.goal, each.unit) for each in result.objectives}


def metric_listing(found: Evaluation | Design, units: Mapping[str, str]) -> Listing:
    """Other methods stand beside the values, with the error of whichever is not the reference."""
    half_widths = found.half_widths
    trusted = found.exact or half_widths is not None
    header = ["Metric", "Class", found.method]
    if half_widths is not None:
        header.append("± (95%)")
    for other in found.compared:
        header += [other, "error" if trusted or other == "exact" else "difference"]
    rows = []
    for metric, name, value in cells(found.metrics):
        width = lookup(half_widths or {}, metric, name)
        row = [with_unit(metric, units.get(metric)), name or "", estimate(value, width)]
        if half_widths is not None:
            row.append(figure(width, 2))
        for others in found.compared.values():
            theirs = lookup(others, metric, name)
            error = relative_error(theirs, value) if trusted else relative_error(value, theirs)
            # Adding 0.0 turns a negative zero into a plain one.
            row += [figure(theirs), "–" if error is None else signed_percent(round(error, 6) + 0.0)]
        rows.append(row)
    return Listing("Metrics", header, rows, range(2, len(header)))


def design_listings(design: Design) -> Iterator[Listing]:
    """All metrics of a design, and those in each scenario."""
    units = design.model.units(design.metrics)
    yield metric_listing(design, units)
    if not design.scenarios:
        return
    header = ["Metric", "Class", *design.scenarios]
    rows = []
    for metric, name, _ in cells(design.metrics):
        width = lookup(design.half_widths or {}, metric, name)
        values = [estimate(lookup(each, metric, name), width) for each in design.scenarios.values()]
        rows.append([with_unit(metric, units.get(metric)), name or "", *values])
    yield Listing("Metrics by scenario", header, rows, range(2, len(header)))


def worded(listing: Listing) -> tuple[Listing, Listing | None]:
    """A listing of metrics with their names in words too; and apart, the rows that hold nothing but zeros."""
    shown: list[list[str]] = []
    zeros: list[list[str]] = []
    for heading, name, *values in listing.rows:
        metric, unit = heading, ""
        if heading.endswith("]"):
            metric, _, unit = heading.removesuffix("]").rpartition(" [")
        rows = zeros if set(values) <= {"0", "–", "0%"} else shown
        rows.append([in_words(metric, unit), name, metric, *values])
    header = [*listing.header[:2], "In goals", *listing.header[2:]]
    numeric = range(3, len(header))
    folded = Listing("", header, zeros, numeric) if zeros else None
    return Listing(listing.title, header, shown, numeric), folded


def front_listing(result: Result, whole: bool = False) -> Listing | None:
    """The objectives of a front's designs, and then the settings in which they differ.

    Unless it is asked for `whole`, a long front is thinned evenly.
    """
    designs = result.designs
    if len(designs) < 2:
        return None
    summaries = [each.model.summary() for each in designs]
    goals = [each.goal for each in result.objectives]
    keys = []
    for key in dict.fromkeys(key for each in summaries for key in each):
        texts = {str(each.get(key)) for each in summaries}
        if len(texts) > 1 and max(map(len, texts)) < LONGEST_SETTING and key not in goals:
            keys.append(key)
    shown: Sequence[int] = range(len(designs))
    title, note = "The front", ""
    if not whole and len(designs) > WHOLE_FRONT:
        evenly = {round(k * (len(designs) - 1) / (MOST_ROWS - 1)) for k in range(MOST_ROWS)}
        shown = sorted(evenly | {result.recommended or 0})
        title = f"The front: {len(shown)} of its {len(designs)} designs"
        note = "The report and designs.csv have them all."
    digits = front_digits(result)
    rows = [
        [
            f"{k + 1} (knee)" if k == result.recommended else str(k + 1),
            *objective_values(result, designs[k], digits),
            *(str(summaries[k].get(key, "not set")) for key in keys),
        ]
        for k in shown
    ]
    header = ["Design", *(each.heading for each in result.objectives), *map(result.heading, keys)]
    return Listing(title, header, rows, range(1, 1 + len(goals)), goal_words(result), note)


def sweep_value(point: SweepPoint, metric: str, name: str | None) -> str:
    """A metric at one point of a sweep, or why it has no value."""
    value = lookup(point.metrics, metric, name)
    if point.status and not point.model:
        return _status_words(point)
    if value is None:
        return "unstable" if point.unstable else "no value"
    return estimate(value, lookup(point.half_widths or {}, metric, name))


def sweep_listings(result: SweepResult) -> Iterator[Listing]:
    """Where the limits hold, and the plotted values if they are few."""
    series = result.series()
    if result.objectives:
        yield from _optimum_listings(result)
        return
    if result.limits:
        title = f"Where the limits hold: {'; '.join(result.limits)}"
        rows = [[*key, _holding(result, points)] for key, points in series.items()]
        yield Listing(title, ["Variant", "Method", "Holds"], rows, range(0))
    if len(result.points) > MOST_ROWS * len(series) or len(series) > MOST_SERIES:
        return
    plotted = [(each.metric, name) for each in result.plotted for name in each.classes]
    columns = plotted[:MOST_COLUMNS]
    note = ""
    if len(columns) < len(plotted):
        note = f"These are the first {len(columns)} of {len(plotted)} columns; sweep.csv has them all."
    units = result.units or {}
    words = {result.heading(key, name): in_words(key, units.get(key), name) for key, name in columns}
    header = [*map(result.heading, result.parameters), *(result.heading(*column) for column in columns)]
    for (variant, method), points in series.items():
        rows = [
            [*map(figure, point.values), *(sweep_value(point, *column) for column in columns)]
            for point in points
        ]
        yield Listing(f"{variant}, {method}", header, rows, range(len(header)), words, note)


def _status_words(point: SweepPoint) -> str:
    return str(point.status).replace("-", " ")


def _optimum_listings(result: SweepResult) -> Iterator[Listing]:
    """For a sweep that optimizes: where each status holds, and then the best design at each point."""
    series, objectives = result.series(), result.objectives or []
    rows = []
    for key, points in series.items():
        for status in dict.fromkeys(map(_status_words, points)):
            rows.append(
                [*key, status, _where(result, points, [_status_words(each) == status for each in points])]
            )
    title = "What the searches found" + (f", under {'; '.join(result.limits)}" if result.limits else "")
    meanings = [text for status, text in _MEANINGS.items() if any(row[2] == status for row in rows)]
    yield Listing(title, ["Variant", "Method", "Status", "Where"], rows, range(0), note=" ".join(meanings))
    words = {each.heading: in_words(each.goal, each.unit) for each in objectives}
    for (variant, method), points in list(series.items())[:MOST_SERIES]:
        shown, note = points, ""
        if len(points) > MOST_OPTIMA:
            shown = [points[round(k * (len(points) - 1) / (MOST_OPTIMA - 1))] for k in range(MOST_OPTIMA)]
            note = f"These are {MOST_OPTIMA} of the {len(points):,} points; sweep.csv has them all."
        settings = [point.model.summary() if point.model else {} for point in shown]
        goals = [each.goal for each in objectives]
        keys = [
            key
            for key in result.varied or ()
            if key not in goals and max(len(str(each.get(key))) for each in settings) < LONGEST_SETTING
        ]
        rows = []
        for point, own in zip(shown, settings, strict=True):
            values = point.objectives or [None] * len(objectives)
            widths = point.objective_half_widths or [0.0] * len(objectives)
            numbers = [*map(figure, point.values), *map(estimate, values, widths), figure(point.bound)]
            rows.append([*numbers, _status_words(point), *(str(own.get(key, "–")) for key in keys)])
        numeric = [*map(result.heading, result.parameters), *(each.heading for each in objectives), "Bound"]
        header = [*numeric, "Status", *map(result.heading, keys)]
        yield Listing(f"{variant}, {method}", header, rows, range(len(numeric)), words, note)


def _holding(result: SweepResult, points: list[SweepPoint]) -> str:
    """Where one series meets the limits, and where that is too close to tell."""
    if all(point.limits_hold is None for point in points):
        return "not known by this method"
    met = _where(result, points, [bool(point.limits_hold) for point in points])
    close = [bool(point.too_close) for point in points]
    return f"{met}; too close to tell: {_where(result, points, close)}" if any(close) else met


def _where(result: SweepResult, points: list[SweepPoint], chosen: list[bool]) -> str:
    """The chosen points: as spans along one parameter, or as a count across two."""
    if all(chosen):
        return "everywhere"
    if not any(chosen):
        return "nowhere"
    if len(result.parameters) > 1:
        return f"at {sum(chosen)} of {len(points)} points"
    spans = []
    for is_chosen, pairs in itertools.groupby(zip(chosen, points, strict=True), lambda pair: pair[0]):
        values = [point.values[0] for _, point in pairs]
        if is_chosen:
            first, last = figure(values[0]), figure(values[-1])
            spans.append(first if len(values) == 1 else f"{first} to {last}")
    return f"{result.heading(result.parameters[0])} {', '.join(spans)}"

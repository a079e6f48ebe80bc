"""The fronts or sweeps of several runs on one pair of axes, in a size and style for a paper."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from queuewright.models.errors import InputError, shown
from queuewright.optimize.result import Result
from queuewright.studies.reporting.figures.drawing import GRID, new_figure, tidy_ticks
from queuewright.studies.reporting.figures.front import bounding_line, front_values, objective_quantity
from queuewright.studies.reporting.figures.series import Quantity, Series, draw_series
from queuewright.studies.reporting.figures.style import default_style, matplotlib
from queuewright.studies.reporting.figures.sweep_series import (
    metric_quantity,
    metric_series,
    optimum_series,
    parameter_quantity,
    without_repeated_bounds,
)
from queuewright.studies.sweeps.result import SweepResult

# In inches: one column of a journal, which is 8.5 cm, the axes with their labels, and a line of the legend.
COLUMN_WIDTH, AXES_HEIGHT, LEGEND_LINE = 8.5 / 2.54, 2.35, 0.145
# In points. Journals ask for 7 or more at the printed size.
FONT_SIZE, LEGEND_FONT_SIZE = 8, 7
# A legend with no entry longer than this has room for two columns.
SHORT_ENTRY = 22


@dataclass(frozen=True)
class Run:
    """What one run can draw against `x`: by the quantity on the other axis, its series.

    `x_names` are the goals that `x` may stand beside: its own, and those that it is the limit of.
    """

    label: str
    x: Quantity
    x_names: frozenset[str]
    series: dict[Quantity, list[Series]]


def overlay(results: Sequence[Result | SweepResult], labels: Sequence[str], axes: Any = None) -> Any:
    """Draw the results on `axes`, or on those of a new figure. Returns the axes."""
    series, x, y = _on_shared_axes(results, labels)
    if axes is not None:
        entries = draw_series(axes, series, x, y)
        _finish(axes, [artist for artist, _ in entries], fontsize="small")
        return axes
    with default_style("".join([x.label, y.label, *(each.label for each in series)])):
        matplotlib.rcParams.update({"font.size": FONT_SIZE, "axes.linewidth": 0.6})
        figure, [[axes]] = new_figure(size=(COLUMN_WIDTH, AXES_HEIGHT))
        axes.grid(color=GRID, lw=0.5)
        # Ticks are made as the figure is drawn, when the style above no longer holds.
        axes.tick_params(which="both", labelsize=FONT_SIZE, width=0.6)
        artists = [artist for artist, _ in draw_series(axes, series, x, y)]
        texts = [each.get_label() for each in artists]
        columns = 2 if max(map(len, texts)) <= SHORT_ENTRY else 1
        lines = -(-sum(1 + text.count("\n") for text in texts) // columns)
        figure.set_figheight(AXES_HEIGHT + LEGEND_LINE * lines)
        # Above the axes, the legend can hide no point.
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2, "borderpad": 0.1}
        spacing = {"labelspacing": 0.3, "columnspacing": 1.0, "handlelength": 2.8, "handletextpad": 0.5}
        _finish(axes, artists, fontsize=LEGEND_FONT_SIZE, ncols=columns, frameon=False, **place, **spacing)
    return axes


def _finish(axes: Any, artists: Sequence[Any], **style: Any) -> None:
    tidy_ticks(axes.xaxis)
    tidy_ticks(axes.yaxis)
    # What the caller has drawn and labelled keeps its place in the legend.
    earlier = [each for each in axes.get_legend_handles_labels()[0] if each not in artists]
    handles = [*earlier, *artists]
    axes.legend(handles, [each.get_label() for each in handles], **style)


def _on_shared_axes(
    results: Sequence[Result | SweepResult], labels: Sequence[str]
) -> tuple[list[Series], Quantity, Quantity]:
    """The series of all runs, and the first of the first run's axes that all the others have too."""
    readings = [_readings(result, label) for result, label in zip(results, labels, strict=True)]
    for first in readings[0]:
        for y in first.series:
            matches = [_matching(ways, first, y) for ways in readings]
            if all(matches):
                series = [each for match in matches for each in match]
                return without_repeated_bounds(series), first.x, y
    described = "; ".join(f"{shown(ways[0].label)} has {_describe(ways[0])}" for ways in readings)
    raise InputError(
        f"the runs do not share their axes: {described}. Plot runs with the same goals, parameter and units."
    )


def _matching(ways: Sequence[Run], first: Run, y: Quantity) -> list[Series]:
    for run in ways:
        if run.x_names & first.x_names and run.x.unit == first.x.unit:
            for own, series in run.series.items():
                if (_plain(own.goal), own.unit) == (_plain(y.goal), y.unit):
                    return series
    return []


def _describe(run: Run) -> str:
    def named(quantity: Quantity) -> str:
        return f"{quantity.goal} [{quantity.unit}]" if quantity.unit else quantity.goal

    return f"{', '.join(map(named, run.series))} against {named(run.x)}"


def _plain(goal: str) -> str:
    """A goal without the spaces and capitals that make no difference to it."""
    return "".join(goal.split()).casefold()


def _readings(result: Result | SweepResult, label: str) -> list[Run]:
    """The ways in which a result can be drawn. A front can have either objective along x."""
    if isinstance(result, SweepResult):
        return [_sweep_run(result, label)]
    if len(result.objectives) != 2:
        advice = "Add a second objective, or run it as a sweep with optimize = true."
        if len(result.objectives) > 2:
            advice = "Its report draws them in pairs."
        raise InputError(
            f"{shown(label)} is no front of two objectives, since it has {len(result.objectives)}. {advice}"
        )
    if not result.designs:
        raise InputError(
            f"{shown(label)} has no designs to draw: its status is {result.status}. Leave it out."
        )
    return [_front_run(result, label, 0, 1), _front_run(result, label, 1, 0)]


def _front_run(result: Result, label: str, along: int, up: int) -> Run:
    values = front_values(result)
    widths = None
    if any(each.objective_half_widths for each in result.designs):
        widths = [(each.objective_half_widths or [0.0, 0.0])[up] for each in result.designs]
    series = [Series(label, values[:, along], values[:, up], "front", widths)]
    if result.bounding_curve:
        line, _ = bounding_line(result)
        series.append(Series(label, line[:, along], line[:, up], "bound", meaning=result.bound_meaning))
    x, y = (objective_quantity(result.objectives[k]) for k in (along, up))
    return Run(label, x, frozenset([_plain(x.goal)]), {y: series})


def _sweep_run(result: SweepResult, label: str) -> Run:
    if len(result.parameters) != 1:
        raise InputError(
            f"{shown(label)} sweeps two parameters, which make a map and no curve. Sweep one, and give the "
            "values of the other as variants."
        )
    x = parameter_quantity(result, 0)
    # A sweep of eps under "spread(loss) <= eps" answers the same question as a front in spread(loss).
    capped = [re.fullmatch(rf"(.+?)<=?{re.escape(_plain(x.goal))}", _plain(text)) for text in result.limits]
    names = frozenset([_plain(x.goal), *(each[1] for each in capped if each)])
    series: dict[Quantity, list[Series]] = {}
    for position, objective in enumerate(result.objectives or ()):
        series[objective_quantity(objective)] = optimum_series(result, position)
    for plotted in result.plotted:
        quantity = metric_quantity(result, plotted)
        if all(_plain(quantity.goal) != _plain(each.goal) for each in series):
            series[quantity] = metric_series(result, plotted)
    labelled = {
        quantity: [replace(each, label=_joined(label, each.label)) for each in group]
        for quantity, group in series.items()
        if any(np.isfinite(each.points[1]).any() or each.gaps for each in group)
    }
    if not labelled:
        raise InputError(f"{shown(label)} has no values to draw. Leave it out.")
    return Run(label, x, names, labelled)


def _joined(run: str, own: str) -> str:
    """A run that is plotted alone, with no label, needs none before those of its series."""
    return ", ".join(filter(None, [run, own])) or "sweep"

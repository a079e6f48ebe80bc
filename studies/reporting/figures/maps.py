"""Heat maps of a sweep across two parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from queuewright.models.numerics.arrays import Array
from queuewright.studies.reporting.figures.drawing import DECADES, label, legend, literal, new_figure
from queuewright.studies.reporting.figures.scales import cell_edges, show_all
from queuewright.studies.reporting.figures.series import Quantity
from queuewright.studies.reporting.figures.sweep_series import parameter_quantity
from queuewright.studies.sweeps.result import SweepPoint, SweepResult

# The colour of the cells that have no place on the scale.
BLANK = "#d5d9dd"
DARK = "#333333"
# Marks on the cells of a sweep that optimizes, by status.
STATUS_MARKERS = {"infeasible": "x", "not-found": "+"}


class MapPanel:
    """One heat map: the `values` at the `points` of one series."""

    def __init__(self, title: str, points: Sequence[SweepPoint], values: Array) -> None:
        self.title, self.points, self.values = title, points, values
        self.x, self.y = (sorted({point.values[k] for point in points}) for k in (0, 1))

    def as_grid(self, values: Any) -> Array:
        """Something that each point has, by row and column of the map."""
        return np.reshape(values, (len(self.x), len(self.y))).T


def draw_maps(
    result: SweepResult, maps: Sequence[MapPanel], quantity: Quantity, errors: Sequence[MapPanel] = ()
) -> tuple[Any, list[Any]]:
    """The figure, and the axes of `maps`, which share one colour scale.

    `errors` are maps of an approximation over the exact value. They follow, with a scale of their own.
    """
    columns = min(2, len(maps))
    rows, error_rows = math.ceil(len(maps) / columns), math.ceil(len(errors) / columns)
    size = (7.6 if columns == 1 else 10, 1.2 + 3.4 * (rows + error_rows))
    figure, panels = new_figure(rows + error_rows, columns, size)
    norm = _colour_scale(np.concatenate([each.values for each in maps]), quantity.logarithmic)
    entries: dict[str, Any] = {}

    def fill(block: Any, drawn: Sequence[MapPanel], text: str, **colours: Any) -> None:
        for axes, panel in zip(block.flat, drawn, strict=False):
            mesh = _draw_map(axes, result, panel, entries, **colours)
        for axes in block.flat[len(drawn) :]:
            axes.set_visible(False)
        figure.colorbar(mesh, ax=block, label=literal(text, 45))

    fill(panels[:rows], maps, quantity.label, norm=norm)
    if errors:
        ratios = np.concatenate([each.values for each in errors])
        furthest = 10 ** np.nanmax(np.abs(np.log10(ratios)), initial=0.01).clip(max=DECADES)
        fill(panels[rows:], errors, "merging / exact", norm=LogNorm(1 / furthest, furthest), cmap="RdBu_r")
    if blanks := _blank_reasons(maps, isinstance(norm, LogNorm)):
        entries[" or ".join(blanks)] = Patch(color=BLANK)
    legend(figure, [(handle, name) for name, handle in entries.items()])
    return figure, list(panels.flat[: len(maps)])


def _colour_scale(values: Array, logarithmic: bool) -> Normalize:
    known = values[np.isfinite(values)]
    positive = known[known > 0]
    if len(positive) and (logarithmic or known.max() > 100 * known.min() > 0):
        return LogNorm(max(positive.min(), positive.max() / 10**DECADES), positive.max())
    return Normalize(*((known.min(), known.max()) if len(known) else (0, 1)))


def _blank_reasons(maps: Sequence[MapPanel], on_log_scale: bool) -> list[str]:
    reasons = set()
    for panel in maps:
        for point, value in zip(panel.points, panel.values, strict=True):
            if np.isnan(value) and point.status not in STATUS_MARKERS:
                reasons.add("unstable" if point.unstable else "no value")
            elif value <= 0 and on_log_scale:
                reasons.add("0")
    return sorted(reasons, reverse=True)


def _draw_map(
    axes: Any, result: SweepResult, panel: MapPanel, entries: dict[str, Any], **colours: Any
) -> Any:
    """Returns the mesh, and adds to the legend's `entries`."""
    across, up = parameter_quantity(result, 0), parameter_quantity(result, 1)
    show_all(axes, "x", panel.x, across.logarithmic)
    show_all(axes, "y", panel.y, up.logarithmic)
    x_edges, y_edges = cell_edges(axes.xaxis, panel.x), cell_edges(axes.yaxis, panel.y)
    mesh = axes.pcolormesh(x_edges, y_edges, panel.as_grid(panel.values), rasterized=True, **colours)
    axes.set_facecolor(BLANK)
    entries |= _mark_cells(axes, result, panel)
    outline = _outline(panel.as_grid([bool(point.unstable) for point in panel.points]), x_edges, y_edges)
    if outline:
        [entries["where the queue turns unstable"]] = axes.plot(*np.transpose(outline), color="#c0392b", lw=2)
    axes.set(xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    label(axes, panel.title, across.label, up.label, grid=False)
    return mesh


def _mark_cells(axes: Any, result: SweepResult, panel: MapPanel) -> Mapping[str, Any]:
    """Mark where the limits hold, or in a sweep that optimizes, where there is no design."""
    size = float(np.clip(110 / max(len(panel.x), len(panel.y)), 0.7, 5))
    entries = {}
    for status, marker in STATUS_MARKERS.items():
        if places := [point.values for point in panel.points if point.status == status]:
            axes.plot(*np.transpose(places), marker, ms=1.4 * size, color=DARK, rasterized=True)
            entries[status.replace("-", " ")] = Line2D([], [], ls="", marker=marker, color=DARK)
    if result.limits and not result.objectives:
        style: dict[str, Any] = {"ls": "", "marker": "o", "color": "white", "mec": DARK}
        if holding := [point.values for point in panel.points if point.limits_hold]:
            axes.plot(*np.transpose(holding), ms=size, mew=size / 8, rasterized=True, **style)
        entries["the limits hold"] = Line2D([], [], **style)
    return entries


def _outline(inside: Array, x_edges: Array, y_edges: Array) -> list[tuple[float, float]]:
    """The sides that a cell `inside` shares with one that is not, as one line with a NaN after each side."""
    line, lift = [], (math.nan, math.nan)
    for row, column in np.argwhere(inside[:, :-1] != inside[:, 1:]):
        line += [(x_edges[column + 1], y_edges[row]), (x_edges[column + 1], y_edges[row + 1]), lift]
    for row, column in np.argwhere(inside[:-1] != inside[1:]):
        line += [(x_edges[column], y_edges[row + 1]), (x_edges[column + 1], y_edges[row + 1]), lift]
    return line

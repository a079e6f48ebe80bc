"""Drawing the plain charts that families and logs offer."""

from __future__ import annotations

from typing import Any

import numpy as np

from queuewright.models.charts import Bars, Chart, Curves, HeatMap
from queuewright.models.inputs.units import with_unit
from queuewright.studies.reporting.figures.drawing import (
    COLOURS,
    Illustration,
    label,
    legend,
    literal,
    new_figure,
    scale_axis,
)

# More bars no longer fit a page.
MOST_BARS = 45


def draw_chart(chart: Chart, time_unit: str | None) -> Illustration:
    height = 1.5 + 0.27 * min(MOST_BARS, len(chart.bars)) if isinstance(chart, Bars) else 4.4
    figure, [[axes]] = new_figure(size=(7.6, height))
    x_label = with_unit(chart.x_label, time_unit if "x" in chart.time_axes else None)
    y_label = with_unit(chart.y_label, time_unit if "y" in chart.time_axes else None)
    label(axes, chart.title, x_label, y_label, grid=isinstance(chart, Curves))
    if isinstance(chart, Curves):
        _curves(figure, axes, chart)
    elif isinstance(chart, Bars):
        bars = list(chart.bars.items())
        if len(bars) > MOST_BARS:
            bars[MOST_BARS - 1 :] = [("the rest", sum(value for _, value in bars[MOST_BARS - 1 :]))]
        axes.bar_label(axes.barh(range(len(bars)), [value for _, value in bars]), fmt="%.3g", padding=3)
        axes.set_yticks(range(len(bars)), [literal(name, 40) for name, _ in bars])
        axes.invert_yaxis()
        axes.margins(x=0.1, y=0.02)
    elif isinstance(chart, HeatMap):
        extent = (-0.5, chart.extent[0] - 0.5, -0.5, chart.extent[1] - 0.5)
        image = axes.imshow(
            np.array(chart.rows, float),
            "viridis",
            origin="lower",
            extent=extent,
            aspect="auto",
            vmin=0,
            vmax=chart.largest,
            interpolation="nearest",
        )
        figure.colorbar(image, label=literal(chart.value_label))
        for which in "xy":
            scale_axis(axes, which, [0], False)
    return Illustration(chart.name, figure, chart.caption)


def _curves(figure: Any, axes: Any, chart: Curves) -> None:
    entries = []
    for index, (name, (x, y)) in enumerate(chart.lines.items()):
        if chart.paired:  # two lines in a row share a colour, and the second is dashed
            colour, dash = divmod(index, 2)
        else:
            colour, dash = index, index // len(COLOURS)
        [line] = axes.plot(x, y, color=COLOURS[colour % len(COLOURS)], ls=("-", "--", ":")[dash % 3])
        entries.append((line, name))
    for which, column, logarithmic in (("x", 0, chart.log_x), ("y", 1, chart.log_y)):
        scale_axis(
            axes, which, [value for line in chart.lines.values() for value in line[column]], logarithmic
        )
    if chart.from_zero:
        axes.set_ylim(bottom=0)
    if len(entries) > 1:
        legend(figure, entries)

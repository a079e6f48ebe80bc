"""Each class's loss against the size of its buffer."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from queuewright.models.inputs.units import with_unit
from queuewright.optimize.result import LossCurve
from queuewright.studies.reporting.figures.drawing import (
    COLOURS,
    Illustration,
    label,
    legend,
    literal,
    new_figure,
    not_drawn,
    scale_axis,
    set_title,
)

# More classes would be too small to read.
MOST_PANELS = 12
_WHAT_VARIES = {
    "alone": "Each class's loss as its own buffer changes, and the others keep their chosen sizes.",
    "together": "Each class's loss against its own buffer, as all buffers change in proportion.",
    "shared": "Each class's loss as the room that all classes share changes.",
}


def loss_figure(curves: Sequence[LossCurve], jumps: bool) -> Illustration:
    """`jumps` says that jobs jump in the design."""
    shown = curves[:MOST_PANELS]
    columns = 2 if len(shown) == 4 else min(3, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure, panels = new_figure(rows, columns, (7.6, 0.8 + 2.6 * rows))
    entries = {}
    for axes, curve in zip(panels.flat, shown, strict=False):
        losses = np.array(curve.losses, float)
        [entries["loss"]] = axes.plot(curve.sizes, losses, ".-", color=COLOURS[0])
        if curve.half_widths:
            widths = np.array(curve.half_widths, float)
            axes.vlines(
                curve.sizes, np.maximum(losses - widths, losses / 10), losses + widths, color=COLOURS[0]
            )
        if curve.limit:
            entries["limit"] = axes.axhline(curve.limit, ls="--", color=COLOURS[1])
        entries["chosen size"] = axes.axvline(curve.chosen, ls=":", color=COLOURS[2])
        at_chosen = losses[curve.sizes.index(curve.chosen)]
        axes.plot(curve.chosen, at_chosen, "o", ms=7, color=COLOURS[2])
        scale_axis(axes, "x", curve.sizes, False)
        scale_axis(axes, "y", [*curve.losses, curve.limit], True)
        label(axes, "", with_unit("room", curve.unit) if curve.unit else "places", "share lost")
        set_title(
            axes,
            literal(f"{curve.name}: {curve.chosen:,g} {curve.unit or 'places'}", 66 // columns),
            fontsize=10,
        )
    for axes in panels.flat[len(shown) :]:
        axes.set_axis_off()
    legend(figure, [(handle, name) for name, handle in entries.items()])
    caption = f"{_WHAT_VARIES[curves[0].varied]} The method is {curves[0].method}."
    if jumps:
        caption += " The jump rule keeps its thresholds at every size."
    if curves[0].half_widths:
        caption += " Bars are 95% intervals, and a loss that was seen too seldom is left out."
    if len(shown) < len(curves):
        caption += " " + not_drawn([each.name for each in curves[len(shown) :]], "result.json")
    return Illustration("losses", figure, caption)

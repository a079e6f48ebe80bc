"""What a page needs to show any design of a front."""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from queuewright.models.charts import HeatMap
from queuewright.optimize.result import Design, Result
from queuewright.studies.reporting.design_studies import study_text
from queuewright.studies.reporting.limits import limit_listing
from queuewright.studies.reporting.listings import objective_values
from queuewright.studies.reporting.phrases import in_words, visible

# Bytes of JSON for all designs together, which with the figures keeps a page under 3 MB.
ALL_DESIGNS = 1_500_000
# Cells along a side of a design's small jump matrix.
MOST_CELLS = 40


def _matrix(design: Design) -> dict[str, Any] | None:
    """A small jump matrix: rows from the top, with a digit for each chance and a blank for no state."""
    charts = design.model.charts() if "jump" in design.model.variables else []
    chart = next((each for each in charts if isinstance(each, HeatMap)), None)
    if chart is None:
        return None
    chances = np.array(chart.rows, float)
    kept = (np.linspace(0, count - 1, min(count, MOST_CELLS)).round().astype(int) for count in chances.shape)
    digits = np.nan_to_num(ord("0") + np.round(9 * chances[np.ix_(*kept)]), nan=ord(" ")).astype(np.uint8)
    rows = [row.tobytes().decode() for row in digits]
    across, up = chart.extent
    caption = (
        f"Jumps are yellow. Across: {chart.x_label}, 0 to {across - 1}. Up: {chart.y_label}, 0 to {up - 1}."
    )
    return {"rows": rows[::-1], "caption": caption}


def _fitting(items: list[Any], allowance: int, more: Any) -> list[Any]:
    """As many items as fit in `allowance` bytes of JSON, and then `more` if any are left."""
    count = sum(size <= allowance for size in itertools.accumulate(len(json.dumps(each)) for each in items))
    return items if count == len(items) else [*items[:count], more]


def _shown(result: Result, number: int, source: Mapping[str, Any], allowance: int) -> dict[str, Any]:
    """What the page shows of design `number`, counted from 1, in about `allowance` bytes."""
    design = result.designs[number - 1]
    words = [visible(sentence) for sentence in design.model.describe_with_assumptions()]
    limits = []
    if listing := limit_listing(design):
        limits = [[visible(cell) for cell in row] for row in (listing.header, *listing.rows)]
    shown = {
        "values": design.objectives,
        "texts": objective_values(result, design, 5, units=True),
        "words": _fitting(words, allowance // 3, "The rest is too long for this page."),
        "limits": _fitting(limits, allowance // 3, ["and more"]),
        "matrix": _matrix(design),
        "study": study_text(result, design, source),
    }
    if len(json.dumps(shown)) > allowance:
        command = f"queuewright report DIR --design {number}"
        shown["study"] = f"# It is too long for this page. Print it with:\n# {command}\n"
    return shown


def explorer_data(result: Result, source: Mapping[str, Any]) -> dict[str, Any] | None:
    """The data for the script of a front's page. `source` holds the tables of the study that was run."""
    count = len(result.designs)
    if count < 2:
        return None
    designs = [_shown(result, k + 1, source, ALL_DESIGNS // count) for k in range(count)]
    goals = [
        {"name": visible(in_words(each.goal)), "sign": 1 if each.sense == "minimize" else -1}
        for each in result.objectives
    ]
    return {"goals": goals, "designs": designs, "recommended": result.recommended}

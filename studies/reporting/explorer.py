"""What a page needs to show any design of a front."""

from __future__ import annotations

from typing import Any

import numpy as np

from queuewright.models.charts import HeatMap
from queuewright.optimize.result import Design, Result
from queuewright.studies.reporting import wording
from queuewright.studies.reporting.phrases import in_words

# Characters for all designs together, which with the figures keeps a page under 3 MB.
ALL_DESIGNS = 1_500_000
# Cells along a side of a design's small jump matrix, and the limits that are listed.
MOST_CELLS, MOST_LIMITS = 40, 12


def _matrix(design: Design) -> dict[str, Any] | None:
    """Rows from the top, with a digit from 0 to 9 for each chance and a blank for no state."""
    charts = design.model.charts() if "jump" in design.model.variables else []
    if not (chart := next((each for each in charts if isinstance(each, HeatMap)), None)):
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


def explorer_data(result: Result) -> dict[str, Any] | None:
    if len(result.designs) < 2:
        return None
    designs, allowance = [], ALL_DESIGNS // len(result.designs)
    for number, design in enumerate(result.designs, 1):
        limits = wording.limit_listing(design)
        shown = {
            "values": design.objectives,
            "texts": wording.objective_values(result, design, 5, units=True),
            "words": [each[: allowance // 8] for each in design.model.describe()],
            "limits": [limits.header, *([cell[:100] for cell in row] for row in limits.rows[:MOST_LIMITS])]
            if limits
            else [],
            "matrix": _matrix(design),
            "study": wording.study_text(design),
        }
        if len(str(shown)) > allowance:
            shown["study"] = (
                "# It is too long for this page. Print it with:\n# queuewright report DIR --design "
                f"{number}\n"
            )
        designs.append(shown)
    goals = [
        {"name": in_words(each.goal), "sign": 1 if each.sense == "minimize" else -1}
        for each in result.objectives
    ]
    return {"goals": goals, "designs": designs, "recommended": result.recommended}

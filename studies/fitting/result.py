"""What `fit` returns."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import Any

from queuewright.models.base import Model
from queuewright.models.charts import Chart
from queuewright.optimize.records import Reading, Record
from queuewright.optimize.result import RESULT_FORMAT
from queuewright.studies.study import Study


class WaitCheck(Record):
    """The mean wait of all jobs on so many `servers`, in order of arrival.

    `fitted` and `poisson` are simulated, with the 95% `half_width` of the first. None means unstable.
    """

    servers: int
    replay: float
    fitted: float | None
    half_width: float | None
    poisson: float | None


@dataclass(frozen=True)
class LogFit:
    """A log, described.

    Attributes
    ----------
    text : a study file for the log, with comments on what to edit. `str` gives it too.
    study : the same, ready for `evaluate` and `optimize`. It holds the log, even if that is a frame.
    log : what was read.
    summary : sentences on what was understood: the layout, the columns, the jobs and their mean service time.
    model : phases and laws fitted to the log. It needs no log.
    model_text : the study with that model in the log's place.
    waits : how that model's waits differ from the replay's.
    warnings : sentences on what must be checked.
    charts : the data of the report's figures.
    """

    text: str
    study: Study = field(repr=False)
    log: Reading
    model: Model
    model_text: str = field(repr=False)
    waits: list[WaitCheck]
    warnings: list[str]
    charts: list[Chart] = field(repr=False)
    summary: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.text)}</pre>"

    def to_dict(self) -> dict[str, Any]:
        """The document that `queuewright fit --json` prints."""
        return {
            "format": RESULT_FORMAT,
            "text": self.text,
            "study": self.study.to_dict(),
            "log": self.log.model_dump(),
            "model": self.model.to_table(),
            "waits": [each.model_dump() for each in self.waits],
            "warnings": self.warnings,
        }

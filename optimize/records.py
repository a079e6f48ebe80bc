"""The base of all parts of results, and the part that searches, sweeps and fits share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from pydantic import BaseModel, ConfigDict, SerializerFunctionWrapHandler, model_serializer


class Record(BaseModel):
    """A part of a result. Its fields cannot be reassigned, but its lists and dicts are plain ones."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)
    # Fields that the document leaves out when they are None, so that older documents read back as they are.
    optional: ClassVar[tuple[str, ...]] = ()
    # Draws a whole result for a notebook. The package that has the reports sets it.
    show: ClassVar[Callable[[Any], str] | None] = None

    @model_serializer(mode="wrap")
    def _without_unused(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        document: dict[str, Any] = serialize(self)
        for key in self._optional_fields():
            if document.get(key, "") is None:
                del document[key]
        return document

    def _optional_fields(self) -> tuple[str, ...]:
        return self.optional


class Reading(Record):
    """What was read from a log.

    Attributes
    ----------
    files : their names, without their folders.
    digest : of the jobs. It changes if any of them does.
    rows : all below the headers that are not empty.
    jobs : by class.
    dropped : rows by cause, those that the filters left out included.
    first, last : the first and the last arrival, as dates where the log has them.
    span, open_time : from the first to the last arrival, and that without closed hours; in `time_unit`.
    rates : by class, the mean arrival rate while open.
    columns : by key of `[log]`, the column or expression that was used.
    notes : sentences on the guesses that were made, and on what was drawn.
    warnings : sentences on what may make the values wrong.
    layout : the known layout that the file was read in, if any.
    units : by key of `[log]`, the unit of its bare numbers.
    mean_service : of the jobs whose service time is in the log, in `time_unit`.
    """

    optional = ("layout", "units", "mean_service")

    files: list[str]
    digest: str
    rows: int
    jobs: dict[str, int]
    dropped: dict[str, int]
    first: str
    last: str
    span: float
    open_time: float
    time_unit: str
    rates: dict[str, float]
    columns: dict[str, str]
    notes: list[str]
    warnings: list[str]
    layout: str | None = None
    units: dict[str, str] | None = None
    mean_service: float | None = None


class PlainTable(NamedTuple):
    """A table that can be written without loading pandas."""

    columns: list[str]
    cells: Sequence[Sequence[Any]]

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, Any]]) -> PlainTable:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        return cls(columns, [[row.get(key) for key in columns] for row in rows])

    def to_frame(self) -> Any:
        import pandas as pd

        return pd.DataFrame(self.cells, columns=self.columns)

"""The result of evaluating one design."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from queuewright.models.errors import SolveError
from queuewright.models.metrics import Metric, Metrics, parse_tail

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class IntervalValues:
    """One open interval of a roster, over all of its days.

    Attributes
    ----------
    start, end : as a roster's keys, such as 07:30.
    jobs, load : the jobs that arrive in it, and the work that they bring in erlangs.
    absent : the classes with no job in it.
    """

    start: str
    end: str
    servers: int
    jobs: int
    load: float
    metrics: Metrics
    absent: tuple[str, ...] = ()


@dataclass(frozen=True)
class Evaluation:
    """Metrics of one design, with the method that gave them.

    Attributes
    ----------
    method : the name of the method.
    exact : whether the method is exact for this model, up to rounding.
    metrics : each metric as a number, or as a dict by class name. None is undefined or unbounded.
    unstable : classes whose queues grow without end.
    warnings : sentences on what the values should not be trusted for.
    half_widths : of the 95% intervals of a simulation, shaped like `metrics`.
    compared : the metrics by other methods that are always shown beside this one.
    samples : a simulation's metrics for each replication; their mean is `metrics`.
    unresolved : by metric and class, rough values of the percentiles that are None in `metrics` because a
        simulation saw their tail too seldom, and of the losses that splitting could not vouch for. They may
        be far too low, and only steer a search.
    unseen : by metric and class, the shares whose events a simulation saw too seldom to trust their
        intervals. Each has the value at which it would have seen enough. A limit must hold there too.
    absent : classes with no arrivals. Means over their jobs are None.
    time_unit, units : the model's unit of time, if it has one, and the unit of each metric that has one.
    log : for a study with a log, what was read from it.
    unsettled : whether a simulation was too short to reach the steady state. Its values are then biased by
        more than their half-widths, and show no limit to be met.
    assumptions : for the evaluation of a study, sentences on what the model takes for granted.
    intervals : for a model with a roster, the values of each open interval.
    """

    method: str
    exact: bool
    metrics: Metrics
    unstable: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    half_widths: Metrics | None = None
    compared: dict[str, Metrics] = field(default_factory=dict)
    samples: tuple[Metrics, ...] = field(default=(), repr=False, compare=False)
    unresolved: dict[str, dict[str, float]] = field(default_factory=dict, repr=False, compare=False)
    absent: tuple[str, ...] = ()
    time_unit: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    log: dict[str, Any] | None = None
    unsettled: bool = False
    unseen: dict[str, dict[str, float]] = field(default_factory=dict, repr=False, compare=False)
    assumptions: tuple[str, ...] = field(default=(), compare=False)
    intervals: tuple[IntervalValues, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        for metric, values in self.metrics.items():
            for value in values.values() if isinstance(values, dict) else (values,):
                if value is not None and not (0 <= value < math.inf or _is_expression(metric)):
                    raise SolveError(
                        f"method {self.method} gave {value} for {metric}: the model is too extreme for "
                        "double precision. Bring the rates and times closer together."
                    )

    def to_dict(self) -> dict[str, Any]:
        """The document that `queuewright evaluate --json` prints."""
        document: dict[str, Any] = {
            "method": self.method,
            "exact": self.exact,
            "metrics": self.metrics,
            "unstable": list(self.unstable),
            "warnings": list(self.warnings),
        }
        if self.time_unit:
            document |= {"time_unit": self.time_unit, "units": self.units}
        if self.log:
            document["log"] = self.log
        if self.assumptions:
            document["assumptions"] = list(self.assumptions)
        if self.intervals:
            document["intervals"] = [asdict(each) | {"absent": list(each.absent)} for each in self.intervals]
        if self.unsettled:
            document["unsettled"] = True
        if self.absent:
            document["absent"] = list(self.absent)
        if self.half_widths is not None:
            document["half_widths"] = self.half_widths
        if self.compared:
            document["compared"] = self.compared
            document["relative_errors"] = {
                method: relative_errors(self.metrics, other) for method, other in self.compared.items()
            }
        return document

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Evaluation:
        """The inverse of `to_dict`. The document may also hold `samples`, `unresolved` and `unseen`."""
        return cls(
            method=document["method"],
            exact=document["exact"],
            metrics=document["metrics"],
            unstable=tuple(document["unstable"]),
            warnings=tuple(document["warnings"]),
            half_widths=document.get("half_widths"),
            compared=document.get("compared", {}),
            samples=tuple(document.get("samples", ())),
            unresolved=document.get("unresolved", {}),
            unseen=document.get("unseen", {}),
            absent=tuple(document.get("absent", ())),
            time_unit=document.get("time_unit"),
            units=document.get("units", {}),
            log=document.get("log"),
            unsettled=document.get("unsettled", False),
            assumptions=tuple(document.get("assumptions", ())),
            intervals=tuple(
                IntervalValues(**each | {"absent": tuple(each["absent"])})
                for each in document.get("intervals", ())
            ),
        )

    def with_absent(self, names: Sequence[str], meanings: Mapping[str, Metric]) -> Evaluation:
        """The same evaluation, widened to all of `names`. The classes that it lacks have no arrivals."""

        def filled(metrics: Metrics) -> Metrics:
            return {
                metric: {name: value.get(name, 0.0 if meanings[metric].additive else None) for name in names}
                if isinstance(value, dict)
                else value
                for metric, value in metrics.items()
            }

        return replace(
            self,
            metrics=filled(self.metrics),
            half_widths=self.half_widths and filled(self.half_widths),
            compared={method: filled(each) for method, each in self.compared.items()},
            samples=tuple(map(filled, self.samples)),
            intervals=tuple(replace(each, metrics=filled(each.metrics)) for each in self.intervals),
        )

    def of_interval(self, interval: IntervalValues) -> Evaluation:
        """One of the `intervals` as an evaluation of its own."""
        return Evaluation(self.method, self.exact, interval.metrics, absent=(*self.absent, *interval.absent))

    @property
    def rough_metrics(self) -> Metrics:
        """`metrics`, with the `unresolved` values filled in."""
        if not self.unresolved:
            return self.metrics
        metrics: dict[str, Any] = dict(self.metrics)
        return metrics | {key: metrics[key] | rough for key, rough in self.unresolved.items()}

    @property
    def metrics_if_seen(self) -> Metrics:
        """`rough_metrics`, with each `unseen` share at the value that the simulation would have seen."""
        metrics: dict[str, Any] = dict(self.rough_metrics)
        return metrics | {key: metrics[key] | values for key, values in self.unseen.items()}

    def with_metric(self, metric: str, derive: Callable[[Metrics], dict[str, float | None]]) -> Evaluation:
        """With a further metric by class, which `derive` makes as a linear function of the others."""
        values, half_widths = derive(self.metrics), self.half_widths
        samples = tuple(sample | {metric: derive(sample)} for sample in self.samples)
        if half_widths is not None:
            from queuewright.models.simulation.intervals import half_width

            widths: dict[str, float | None] = dict.fromkeys(values)
            for name, value in values.items():
                if value is not None:
                    column = np.array([lookup(sample, metric, name) or 0.0 for sample in samples])
                    widths[name] = float(half_width(column)) if samples else 0.0
            half_widths = half_widths | {metric: widths}
        return replace(
            self,
            metrics=self.metrics | {metric: values},
            half_widths=half_widths,
            compared={method: each | {metric: derive(each)} for method, each in self.compared.items()},
            samples=samples,
        )

    def corrected_by(self, exact: Metrics) -> Evaluation:
        """A simulation with every metric that `exact` has taken from there, at a half-width of 0."""
        certain: Metrics = {
            metric: dict.fromkeys(value, 0.0) if isinstance(value, dict) else 0.0
            for metric, value in exact.items()
        }
        return replace(
            self,
            metrics=self.metrics | exact,
            half_widths=(self.half_widths or {}) | certain,
            samples=tuple(sample | exact for sample in self.samples),
            unresolved={metric: each for metric, each in self.unresolved.items() if metric not in exact},
            unseen={metric: each for metric, each in self.unseen.items() if metric not in exact},
        )

    def _repr_html_(self) -> str:
        notes = [f"Method: {self.method} ({'exact' if self.exact else 'not exact'})"]
        notes += [*self.assumptions, *self.warnings]
        table = self.to_frame().fillna({"class": ""}).to_html(index=False, na_rep="–")
        return "".join(f"<p>{html.escape(each)}</p>" for each in notes) + str(table)

    def to_frame(self) -> pd.DataFrame:
        """One row for each metric and class."""
        import pandas as pd

        extra = {"half_width": self.half_widths} if self.half_widths is not None else {}
        extra |= self.compared
        return pd.DataFrame(
            {"metric": metric, "class": name, "value": value}
            | ({"unit": self.units.get(metric)} if self.time_unit else {})
            | {column: lookup(other, metric, name) for column, other in extra.items()}
            for metric, name, value in cells(self.metrics)
        )


def _is_expression(name: str) -> bool:
    """A user's own expression may be negative, unlike a metric."""
    return not name.isidentifier() and not parse_tail(name)


def cells(metrics: Metrics) -> Iterator[tuple[str, str | None, float | None]]:
    """Every (metric, class name or None, value)."""
    for metric, value in metrics.items():
        if isinstance(value, dict):
            yield from ((metric, name, each) for name, each in value.items())
        else:
            yield metric, None, value


def lookup(metrics: Metrics, metric: str, name: str | None) -> float | None:
    value = metrics.get(metric)
    return value.get(name or "") if isinstance(value, dict) else value


def by_class(names: Sequence[str], values: Iterable[float | None]) -> dict[str, float | None]:
    """A per-class metric in plain floats. Classes beyond the end of `values` get None."""
    known = [None if value is None else float(value) for value in values]
    return dict(zip(names, known + [None] * (len(names) - len(known)), strict=True))


def relative_error(value: float | None, reference: float | None) -> float | None:
    """value / reference - 1, where that is defined."""
    if value is None or reference is None:
        return None
    if reference == 0:
        return 0.0 if value == 0 else None
    error = value / reference - 1
    return error if math.isfinite(error) else None


class Discrepancy(NamedTuple):
    """A metric, of the class `name` if it has one, and by how many decades it misses its reference."""

    metric: str
    name: str | None
    decades: float


def furthest_off(metrics: Metrics, reference: Metrics) -> Discrepancy:
    """The value whose ratio to its reference is furthest from 1. Where either is 0 there is no ratio."""
    found = []
    for metric, name, value in cells(metrics):
        true = lookup(reference, metric, name)
        # A difference of logarithms keeps a ratio such as 1e-79, which a relative error rounds to -1.
        decades = abs(math.log10(value) - math.log10(true)) if value and true else 0.0
        found.append(Discrepancy(metric, name, decades))
    return max(found, key=lambda each: each.decades)


def relative_errors(metrics: Metrics, reference: Metrics) -> Metrics:
    errors: Metrics = {}
    for metric, value in metrics.items():
        if isinstance(value, dict):
            errors[metric] = {
                name: relative_error(each, lookup(reference, metric, name)) for name, each in value.items()
            }
        else:
            errors[metric] = relative_error(value, lookup(reference, metric, None))
    return errors

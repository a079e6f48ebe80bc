"""What a search returns. Its plain form is the document that is printed and stored."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator

from queuewright.models.base import Model
from queuewright.models.errors import InputError
from queuewright.models.evaluation import cells
from queuewright.models.families import load_model
from queuewright.models.inputs.units import unit_label, with_unit
from queuewright.models.metrics import Metrics
from queuewright.optimize.goals.objectives import reference
from queuewright.optimize.judged import Judged
from queuewright.optimize.records import PlainTable, Reading, Record

if TYPE_CHECKING:
    import optuna
    import pandas as pd

    from queuewright.models.traffic.recordings import Recording
    from queuewright.optimize.problem import SafetyMargin

RESULT_FORMAT = 1
# The labels of the comparisons that make up the price of simplicity, and that of a rate tolerance.
PLAIN_PRIORITY, SIMPLE_RULE = "plain priority at its best split", "the best simple rule found"
# Plain priority is called this where the study does not vary the split.
PLAIN_UNSPLIT = "plain priority"
PLAIN_THRESHOLDS = "the best thresholds found with no probabilities"
NO_TOLERANCE = "the design with no rate tolerance"
# The label of the design that the study's [model] states, before anything is varied.
AS_GIVEN = "the design as given"
# The labels of the alternatives to a roster.
ERLANG_C, ONE_COUNT = "Erlang C", "The largest count throughout"
Status = Literal["optimal", "feasible", "infeasible", "not-found"]
LimitVerdict = Literal["met", "broken", "too close to tell"]
ComparisonVerdict = Literal["better", "worse", "equal", "too close to tell"]
StopReason = Literal["interrupted", "time limit"]

StoredModel = Annotated[Model, PlainValidator(load_model), PlainSerializer(lambda model: model.to_table())]


class ObjectiveInfo(Record):
    """An objective as it was written. `logarithmic` says that it is made of losses, which span decades.

    `unit` is that of its values, where it is known.
    """

    optional = ("unit",)

    goal: str
    sense: Literal["minimize", "maximize"]
    logarithmic: bool = False
    unit: str | None = None

    @property
    def heading(self) -> str:
        """What a column or an axis calls it."""
        return with_unit(self.goal, self.unit)


class LimitCheck(Record):
    """One limit: its two sides, `value` and `limit`, in the `scenario` where it does worst.

    `slack` is negative where the limit is broken, and None where a side is undefined. A simulated slack
    has the 95% `half_width`, and the limit is `met` only if the slack is at least that. `unit` is that of
    the two sides, where it is known. `undecided` is set where a simulation gave no interval to judge by,
    because it saw a tail too seldom or had not settled.
    """

    optional = ("half_width", "unit", "undecided")

    goal: str
    value: float | None
    limit: float | None
    slack: float | None
    met: bool
    scenario: str | None = None
    half_width: float | None = None
    unit: str | None = None
    undecided: bool | None = None

    @property
    def close(self) -> bool:
        """Whether it is not met only because a simulation cannot tell."""
        if self.met:
            return False
        if self.undecided:
            return True
        if self.slack is None or not self.half_width:
            return False
        return -self.slack <= self.half_width

    @property
    def verdict(self) -> LimitVerdict:
        """Whether the limit is met, broken, or too close to tell."""
        if self.met:
            return "met"
        return "too close to tell" if self.close else "broken"


class HigherPercentile(Record):
    """A percentile above one that a goal names, by class. A design may meet the goal by sacrificing this."""

    optional = ("half_widths",)

    metric: str
    values: dict[str, float | None]
    half_widths: dict[str, float | None] | None = None


class Design(Record):
    """One design with its values.

    Attributes
    ----------
    model : the complete design.
    objectives : the value of each of the result's objectives; None where undefined.
    objective_half_widths : of their 95% intervals, if they were simulated.
    metrics : those of `model` as it stands.
    limits : how each limit fares, in the scenario where it does worst.
    method, exact, half_widths, compared : as in an `Evaluation`.
    replications : of the simulation that gave `metrics`.
    unstable : classes whose queues grow without end in some scenario.
    scenarios : the metrics for each traffic level, by its name.
    higher_percentiles : for the recommended design, one above each percentile that the goals name.
    """

    optional = ("higher_percentiles", "objective_half_widths", "replications")

    model: StoredModel
    objectives: list[float | None]
    objective_half_widths: list[float] | None = None
    metrics: Metrics
    limits: list[LimitCheck] = []
    method: str
    exact: bool
    unstable: list[str] = []
    half_widths: Metrics | None = None
    replications: int | None = None
    compared: dict[str, Metrics] = {}
    scenarios: dict[str, Metrics] = {}
    higher_percentiles: list[HigherPercentile] | None = None

    @property
    def feasible(self) -> bool:
        """Whether it meets every limit, is stable, and has a value for every objective."""
        return all(check.met for check in self.limits) and not self.unstable and None not in self.objectives


class Nearest(Design):
    """A design that is not feasible, with the limits that it breaks."""

    broken: list[LimitCheck] = []


class Comparison(Record):
    """A rival design beside the recommended one.

    Attributes
    ----------
    gain : for each objective, how much better the recommended design is, relative to this one.
    verdicts : for each objective, how the recommended design fares against this one. Simulated designs are
        too close to tell if the 95% interval of their difference holds 0.
    given : True if this is the design that the study's `[model]` states, whatever its label.
    """

    optional = ("verdicts", "given")

    label: str
    design: Design
    gain: list[float | None]
    verdicts: list[ComparisonVerdict] | None = None
    given: bool | None = None


def the_one_before(comparisons: Sequence[Comparison]) -> Comparison | None:
    """What the user has now: the design as the study gives it, or else the first rival with no jumps."""
    given = [each for each in comparisons if each.given]
    plain = [
        each
        for each in comparisons
        if each.label not in (NO_TOLERANCE, SIMPLE_RULE) and "jump" not in each.design.model.summary()
    ]
    return next(iter(given + plain), None)


class FrontPoint(Record):
    """One design of a scheduler's front."""

    objectives: list[float | None]
    model: StoredModel


class Scheduler(Record):
    """One scheduler at its best, for the study's goals and places.

    Attributes
    ----------
    status : of its own search.
    rank : 1 for the best. Schedulers that tie share a rank. None if it found no design within the limits.
    objectives, model : those of its best design, or of its front's knee. None if it found none.
    design : that design in full, or else the one that came nearest to the limits.
    front, hypervolume : with several objectives, its front, and the share of the box around all the
        schedulers' fronts that it dominates.
    """

    optional = ("front", "hypervolume")

    name: str
    status: Status
    rank: int | None
    objectives: list[float | None] | None
    model: StoredModel | None
    design: Design
    front: list[FrontPoint] | None = None
    hypervolume: float | None = None


class SchedulersBound(Record):
    """What no scheduler of the kind in `meaning` can beat: a `value`, or for two objectives a `curve`.

    If `infeasible`, none of them meets the limits.
    """

    meaning: str
    value: float | None = None
    curve: list[list[float]] = []
    infeasible: bool = False


class Price(Record):
    """How much the bound improves for each unit by which a limit is eased."""

    goal: str
    price: float


class Relaxation(Record):
    """With the other limits kept, this one must be eased to `limit` at least.

    `enough` is a value at which a design was found; None if none was, however far the limit was eased.
    """

    optional = ("enough",)

    goal: str
    limit: float
    enough: float | None = None


class Headroom(Record):
    """The limits hold with all arrival rates times `factor`. Just above it `breaks` fails, if any."""

    factor: float
    breaks: str | None


class Trial(Record):
    """One evaluation: the `stage` of the search that asked for it, and the `design`'s varied keys."""

    stage: str
    method: str
    feasible: bool
    objectives: list[float | None]
    design: dict[str, str | int | float]


class MarginCheck(Record):
    """The margin of a design for a log.

    Attributes
    ----------
    growth, resamples : as in `[log]`.
    resampled : what the resamples are made of: days or blocks.
    held : the resamples of the grown log in which the recommended design meets the limits.
    need, spread : where servers vary, the fewest that the grown log needs, and the standard deviation of that
        number over the resamples.
    """

    growth: float
    resamples: int
    resampled: Literal["days", "blocks"]
    held: int | None = None
    need: int | None = None
    spread: float | None = None

    @classmethod
    def of(cls, margin: SafetyMargin, recording: Recording) -> MarginCheck:
        """The record of a margin, before anything is known of a design."""
        resampled: Literal["days", "blocks"] = "days" if recording.by_days else "blocks"
        return cls(growth=margin.growth, resamples=margin.resamples, resampled=resampled)


class Alternative(Record):
    """Another way's answer to the study, with its values on the log; None if that way finds no design.

    `promised` is how its limits fare on the traffic that it was made for, if that is not the log.
    For a roster, `intervals_met` counts the intervals in which every limit holds.
    """

    optional = ("intervals_met",)

    label: str
    design: Design | None
    promised: list[LimitCheck] | None = None
    headroom: Headroom | None = None
    intervals_met: int | None = None


class Backtest(Record):
    """The same search on the earlier part of a log, tried on the later part.

    Attributes
    ----------
    jobs : in each part.
    design : the earlier part's recommendation, with its values on the later part. None if there was none.
    held : whether it meets the limits there.
    hindsight : the best design for the later part as it is.
    intervals_met, erlang_c : for a roster, the intervals in which the limits hold on the later part; and the
        roster that Erlang C gives for the earlier part, on the later one.
    """

    optional = ("intervals_met", "erlang_c")

    jobs: list[int]
    design: Design | None
    held: bool
    hindsight: Design | None
    intervals_met: int | None = None
    erlang_c: Alternative | None = None


class Interval(Record):
    """One open interval of a roster, over all of its days.

    Attributes
    ----------
    start, end : as a roster's keys, such as 07:30 or Mon 07:30.
    scheduled : with `shrinkage`, the servers over 1 less that share, rounded up.
    jobs, load : the jobs that arrive in it, and the work that they bring in erlangs.
    limits : each limit's value in it.
    """

    optional = ("scheduled",)

    start: str
    end: str
    servers: int
    scheduled: int | None = None
    jobs: int
    load: float
    limits: list[LimitCheck]


class Timeline(Record):
    """A log in equal stretches of open time.

    Attributes
    ----------
    times, rates : the middle of each stretch, and its arrival rate.
    waits, losses : by design, the mean wait and the share lost of the jobs that arrive in each.
    elapsed : the middle of each stretch again, counted from the first arrival with the closed time included.
    """

    optional = ("elapsed",)

    times: list[float]
    elapsed: list[float] | None = None
    rates: list[float]
    waits: dict[str, list[float | None]]
    losses: dict[str, list[float | None]]


class Tolerance(Record):
    """The limits hold with each rate off by `share`. Of so many `corners`, the search needed those `used`.

    `checked` says whether all were checked, or are known not to matter. `coverage` is a sentence on where
    the limits were checked: at the corners, and between them.
    """

    optional = ("coverage",)

    share: float
    corners: float
    used: list[str]
    checked: bool
    coverage: str | None = None


class LoadCurves(Record):
    """For each limit, its two sides with all arrival rates times each of the `factors`."""

    factors: list[float]
    values: list[list[float | None]]
    limits: list[list[float | None]]


class LossCurve(Record):
    """One class's loss against the size of its buffer, in the scenario where it is largest.

    Attributes
    ----------
    name : the class.
    sizes, losses, half_widths : the points. A loss that was seen too seldom is None.
    chosen, unit : the design's own size, and the unit of the sizes if they do not count places.
    limit : the largest loss that the limits allow the class; None if they leave it free.
    method : the one that gave the losses.
    varied : whether its buffer changed alone, or together with the others in proportion, or is shared by all.
    """

    name: str
    sizes: list[int | float]
    losses: list[float | None]
    half_widths: list[float | None] | None = None
    chosen: int | float
    unit: str | None = None
    limit: float | None = None
    method: str
    varied: Literal["alone", "together", "shared"]


class Result(Record):
    """The answer to a study.

    Attributes
    ----------
    format : the layout of the stored document.
    version : the release that made it; None if that was before releases were recorded.
    time_unit : the unit of all times and rates; None if the study gives none.
    status : optimal and infeasible are proved; feasible and not-found are not.
    bound, bound_meaning : a value of the objective that no design beats, and what that value is.
    gap : how far the best design is from the bound, relative to the bound.
    warnings : sentences on what the answer should not be trusted for.
    cautions : the first of the warnings, which doubt that the study says what was meant.
    designs : the best design, or the front by its first objective. Empty if none meets the limits.
    recommended : the index of the best design, or of the front's knee.
    nearest : with no designs, the one that came closest to the limits.
    objectives : the goals, in the order of every list of objective values.
    aggregate : with several scenarios, whether objective values are their worst or their mean.
    complete, stopped : False if the search was stopped early, and then what stopped it.
    obstacles : with no designs, sentences on why no design can meet a limit.
    how : the search in a sentence or two.
    bounding_curve : for a front, pairs of objective values that no design beats in both.
    shadow_prices : what the binding limits cost.
    relaxations : how far limits that cannot be met must be eased.
    comparisons : plain designs to set beside the recommended one.
    headroom : how much more traffic the recommended design takes.
    trials : every evaluation, in the order of the search.
    schedulers, schedulers_bound : with `compare`, every scheduler from the best down, and among those that
        tie from the plainest up; and what none can beat, where that is known.
    judged : what `to_optuna` is made from.
    load_curves : how its limits fare at loads around the stated one.
    loss_curves : where the buffers vary and a loss is limited, each class's loss at sizes around its own.
    tolerance : for a study with `rate_tolerance`.
    log, margin : for a study with a log, what was read from it and what the design allows for.
    alternatives : what Poisson arrivals would have given, and the best design for the log as it is.
    backtest, timeline : the search tried on the log's own future; and when the designs' jobs wait.
    intervals : the open intervals of the design's roster, if it has one.
    """

    optional = (
        "version",
        "time_unit",
        "nearest",
        "cautions",
        "load_curves",
        "loss_curves",
        "tolerance",
        "log",
        "margin",
        "alternatives",
        "backtest",
        "timeline",
        "intervals",
        "stopped",
        "obstacles",
        "judged",
        "schedulers",
        "schedulers_bound",
    )

    format: int = RESULT_FORMAT
    version: str | None = None
    time_unit: str | None = None
    status: Status
    bound: float | None = None
    gap: float | None = None
    warnings: list[str] = []
    cautions: list[str] | None = None
    designs: list[Design] = []
    recommended: int | None = None
    nearest: Nearest | None = None
    objectives: list[ObjectiveInfo]
    aggregate: str | None = None
    complete: bool = True
    stopped: StopReason | None = None
    obstacles: list[str] | None = None
    how: str = ""
    bound_meaning: str = ""
    bounding_curve: list[list[float]] = []
    shadow_prices: list[Price] = []
    relaxations: list[Relaxation] = []
    comparisons: list[Comparison] = []
    headroom: Headroom | None = None
    load_curves: LoadCurves | None = None
    loss_curves: list[LossCurve] | None = None
    tolerance: Tolerance | None = None
    log: Reading | None = None
    margin: MarginCheck | None = None
    alternatives: list[Alternative] | None = None
    backtest: Backtest | None = None
    timeline: Timeline | None = None
    intervals: list[Interval] | None = None
    trials: list[Trial] = []
    schedulers: list[Scheduler] | None = None
    schedulers_bound: SchedulersBound | None = None
    judged: Judged | None = None

    @property
    def best(self) -> Design | None:
        """The recommended design: the best one, or the knee of a front."""
        return None if self.recommended is None else self.designs[self.recommended]

    def _repr_html_(self) -> str | None:
        return Record.show(self) if Record.show else None

    def to_dict(self) -> dict[str, Any]:
        """The document in `result.json`."""
        return self.model_dump(mode="json")

    def heading(self, key: str) -> str:
        """What a column or an axis calls a varied key."""
        design = self.best or self.nearest
        variable = design.model.variables.get(key) if design else None
        return with_unit(key, unit_label(self.time_unit, variable.power if variable else None))

    def _headed(self, settings: dict[str, Any]) -> dict[str, Any]:
        return {self.heading(key): value for key, value in settings.items()}

    def to_frame(self) -> pd.DataFrame:
        """One row for each design: its objectives, settings and metrics."""
        return self._design_rows().to_frame()

    def trials_frame(self) -> pd.DataFrame:
        """One row for each evaluation, in the order of the search."""
        return self._trial_rows().to_frame()

    def to_optuna(
        self, *, storage: Any = None, study_name: str | None = None, feasible_only: bool = False
    ) -> optuna.Study:
        """An optuna study of the designs that were judged under the study's own goals, method and traffic.

        Parameters
        ----------
        storage, study_name : as in `optuna.create_study`. By default the study is in memory.
        feasible_only : whether to leave out the infeasible designs, for tools that ignore constraints.
        """
        if self.judged is None:
            raise InputError(
                "this result is from a release that did not record the designs' params. Run the study again, "
                "in the same folder if you like."
            )
        maximize = [each.sense == "maximize" for each in self.objectives]
        return self.judged.to_optuna(maximize, feasible_only, storage=storage, study_name=study_name)

    def _goal_headings(self) -> list[str]:
        return [f"objective {k + 1}: {each.heading}" for k, each in enumerate(self.objectives)]

    def _design_rows(self) -> PlainTable:
        goals = self._goal_headings()
        rows = [
            {"recommended": index == self.recommended}
            | dict(zip(goals, design.objectives, strict=True))
            | self._headed(design.model.summary())
            | {
                with_unit(reference(metric, name), units.get(metric)): value
                for metric, name, value in cells(design.metrics)
            }
            for index, design in enumerate(self.designs)
            for units in [design.model.units(design.metrics)]
        ]
        return PlainTable.of(rows) if rows else PlainTable(["recommended", *goals], [])

    def _trial_rows(self) -> PlainTable:
        goals = self._goal_headings()
        return PlainTable.of(
            [
                {"trial": index, "stage": trial.stage, "method": trial.method, "feasible": trial.feasible}
                | dict(zip(goals, trial.objectives, strict=True))
                | self._headed(trial.design)
                for index, trial in enumerate(self.trials)
            ]
        )

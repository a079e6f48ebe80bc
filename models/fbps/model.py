"""The model of weighted foreground-background sharing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import model_validator

from queuewright.models.base import Model
from queuewright.models.charts import Chart
from queuewright.models.errors import InputError, SolveError
from queuewright.models.evaluation import Evaluation, by_class
from queuewright.models.fbps import costs
from queuewright.models.fbps.analysis.levels import FULL_LOAD, FbpsQueue
from queuewright.models.fbps.analysis.means import mean_waits, waits_by_size
from queuewright.models.fbps.classes import FbpsClass
from queuewright.models.fbps.wording import describe, unbounded
from queuewright.models.inputs.arguments import TooCostly, to_counts, to_rank, to_s, to_sizes
from queuewright.models.methods import BATCHES, GAPS, PHASES, REPLAY, SIMULATION, Method
from queuewright.models.metrics import Metrics, Tail, parse_tail
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.counts import count_percentile
from queuewright.models.numerics.estimates import Estimate
from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.variables import Variable

if TYPE_CHECKING:
    from queuewright.models.fbps.distribution import DelayDistribution
    from queuewright.models.simulation.replay import Replay
    from queuewright.models.simulation.replication import Simulator
    from queuewright.models.simulation.tallies import Tally

# Indexes are sizes to the power of such a ratio, and beyond it they overflow a double.
MAX_EXPONENT_RATIO = 100
# The absolute accuracy of queue-length probabilities.
LENGTH_ERROR = 2e-6
# That accuracy settles the percentiles of the number up to this one.
HIGHEST_LENGTH_PERCENT = 99.99

EXACT = Method(
    "exact", handles=(PHASES,), tails=("delay",), lengths=lambda model, quantity: quantity == "number"
)


class FbpsModel(Model):
    """One server shared by the jobs of lowest index, which grows with the service a job has received.

    The order of the classes plays no part: a larger weight favours a class.

    Attributes
    ----------
    classes : each with `name`, its arrivals, `service`, `weight` and `exponent`.
    """

    kind: str = "fbps"
    classes: tuple[FbpsClass, ...]

    known_methods = (EXACT, SIMULATION, REPLAY)
    variables = {"weights": Variable("weights", class_key="weight")}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        least = min(each.exponent for each in self.classes)
        for k, each in enumerate(self.classes):
            if each.exponent > MAX_EXPONENT_RATIO * least:
                raise InputError(
                    f"is past the limit of {MAX_EXPONENT_RATIO} times the smallest exponent, {least:g}. "
                    "Bring the exponents closer together.",
                    ("classes", k, "exponent"),
                )
        return self

    def _queue(self) -> FbpsQueue:
        """What the analysis works on, for a model to which it applies."""
        if not {GAPS, BATCHES}.isdisjoint(self.features()):
            reason = self.refusal("exact")
            raise InputError(f"{reason}. Only evaluate, by simulation, answers for this model.", "method")
        self.require_all_arrive()
        return FbpsQueue.of(self.arrivals(), self.classes)

    def _at_mean_rates(self) -> FbpsQueue:
        """With Poisson jobs, which is all that a simulation needs to tell the stable classes."""
        rates = np.reshape(list(self.arrival_rates().values()), (-1, 1, 1))
        return FbpsQueue.of(Arrivals(np.zeros((1, 1)), rates), self.classes)

    def solve(self, method: str, tails: tuple[Tail, ...]) -> Evaluation:
        queue = self._queue()
        rates, waits = queue.arrivals.rates, mean_waits(queue)

        def where(known: Array, values: Array) -> dict[str, float | None]:
            return by_class(self.names, (x if ok else None for x, ok in zip(values, known, strict=True)))

        busy = queue.load if queue.load < FULL_LOAD else 1.0
        metrics: Metrics = {
            "delay": where(queue.finite, waits + queue.mean_sizes),
            "wait": where(queue.finite, waits),
            "number": where(queue.finite, rates * (waits + queue.mean_sizes)),
            "waiting": where(queue.finite, rates * waits),
            "loss": where(queue.stable, 0 * rates),
            "throughput": where(queue.stable, rates),
            "idle": 1 - busy,
            "utilization": busy,
        }
        rough: list[str] = []
        for tail in [each for each in tails if each.is_length]:
            counts = [
                self._number_percentile(k, tail) if stable else None for k, stable in enumerate(queue.stable)
            ]
            metrics[tail.name] = by_class(self.names, counts)
        tails = tuple(each for each in tails if not each.is_length)
        percentiles = len(tails) * int(queue.stable.sum())
        costs.check_work(costs.PERCENTILE_PASSES * percentiles * costs.pass_cost(queue), "metrics")
        for tail in tails:
            times = np.zeros(len(rates))
            for k in np.flatnonzero(queue.stable).tolist():
                found = self.delay_distribution(self.names[k]).percentile(tail.at)
                times[k] = found.value
                rough += found.warnings
            metrics[tail.name] = where(queue.stable, times)
        notes = (*unbounded(self.names, queue), *rough)
        return Evaluation(method, not rough, metrics, queue.unstable(self.names), notes)

    def _number_percentile(self, k: int, tail: Tail) -> int:
        """The probabilities are worked out twice as far until they reach the percentile."""
        name, longest = self.names[k], 15
        if tail.at > HIGHEST_LENGTH_PERCENT:
            raise TooCostly(f"exact is not accurate enough for {tail.name}. Use simulation.", "method")
        while True:
            try:
                chances = self.queue_length_probabilities({name: longest}).value
            except (InputError, SolveError):
                raise TooCostly(
                    f"exact cannot follow the queue as far as {tail.name}. Use simulation.", "method"
                ) from None
            found = count_percentile(chances, tail.at, LENGTH_ERROR)
            if found <= longest:
                return found
            longest = 2 * longest + 1

    def undefined(self, metric: str) -> str | None:
        tail = parse_tail(metric)
        if tail and tail.quantity == "waiting":
            return f"{metric} counts the jobs that wait, but here jobs share the server. There is number_p99"
        return None

    def _require_stable(self, queue: FbpsQueue, k: int, key: str) -> int:
        if not queue.stable[k]:
            raise InputError(
                f"{self.names[k]} is unstable at a load of {queue.load:.6g}, so it has no steady state. "
                "Bring the load below 1.",
                key,
            )
        return k

    def delay_by_size(self, sizes: ArrayLike, name: str) -> Array:
        """The mean delay of jobs of class `name` that need the service `sizes`, in the shape of `sizes`.

        In overload it is infinite for the sizes that never finish.
        """
        queue, k, values = self._queue(), to_rank(name, self.names, "name"), to_sizes(sizes)
        costs.check_work(costs.pass_cost(queue, values.size), "sizes")
        return values + waits_by_size(queue, k, values.ravel()).reshape(values.shape)

    def slowdown_by_size(self, sizes: ArrayLike, name: str) -> Array:
        """`delay_by_size` divided by the size."""
        return self.delay_by_size(sizes, name) / to_sizes(sizes)

    def delay_transform(self, s: ArrayLike, name: str) -> Array:
        """E[exp(-s T)] for the delay T of class `name`, at real or complex `s` with Re s >= 0."""
        queue, points = self._queue(), to_s(s)
        k = self._require_stable(queue, to_rank(name, self.names, "name"), "name")
        costs.check_work(3 * points.size * costs.pass_cost(queue), "s")
        from queuewright.models.fbps.analysis.delays import transform

        values = np.array([transform(queue, k, point) for point in points.ravel()], dtype=complex)
        return (values if points.dtype.kind == "c" else np.clip(values.real, 0, 1)).reshape(points.shape)[()]

    def delay_distribution(self, name: str) -> DelayDistribution:
        """The time in the system of a stable class, with `cdf` and `percentile`. `name` is the class's."""
        from queuewright.models.fbps.distribution import DelayDistribution

        queue = self._queue()
        k = self._require_stable(queue, to_rank(name, self.names, "name"), "name")
        return DelayDistribution(queue, k, self.names[k])

    def queue_length_probabilities(
        self, up_to: Mapping[str, int], *, seen_by: str | None = None
    ) -> Estimate[Array]:
        """The joint distribution of the numbers in the system of one or more classes.

        Parameters
        ----------
        up_to : the greatest number wanted, by class name. The result has an axis for each, in that order.
        seen_by : a class whose arrivals do the counting, each without itself. By default the
            probabilities are shares of time.
        """
        queue, counts = self._queue(), to_counts(up_to, self.names)
        if not counts:
            raise InputError("must name at least one class.", "up_to")
        for k in counts:
            if not queue.finite[self._require_stable(queue, k, "up_to")]:
                raise InputError(
                    f"the mean number of {self.names[k]} is infinite, which puts its probabilities out of "
                    "reach. Bring the exponents closer together.",
                    "up_to",
                )
        viewer = None if seen_by is None else to_rank(seen_by, self.names, "seen_by")
        from queuewright.models.fbps.analysis.lengths import Lengths, as_seen, passes

        classes, longest = list(counts), max(counts.values())
        costs.check_work(passes(len(classes), longest) * costs.pass_cost(queue), "up_to")
        numbers = queue.arrivals.rates * (mean_waits(queue) + queue.mean_sizes)
        found = as_seen(queue, Lengths(queue, classes, numbers[classes]).probabilities(longest), viewer)
        found = found[tuple(slice(count) for count in counts.values())]
        return Estimate(found, np.full(found.shape, LENGTH_ERROR), "inversion")

    def rising_metrics(self) -> tuple[str, ...]:
        """Further Poisson jobs only add to the work below every index."""
        return () if self.features() else ("delay", "wait", "number", "waiting", "utilization")

    def overloaded(self) -> bool:
        return self.load() >= FULL_LOAD

    def simulator(self) -> Simulator:
        from queuewright.models.fbps.simulation import FbpsSimulator

        return FbpsSimulator(self.traffic(), self._at_mean_rates())

    def replay(self, run: Replay) -> Tally:
        from queuewright.models.fbps.simulation import tally_trace

        return tally_trace(self._queue(), run, run.trace(self.services()))

    def describe(self) -> list[str]:
        return describe(self.classes, None if self.log else self.traffic())

    def assumptions(self) -> list[str]:
        return ["The server shares itself among jobs, and preempts them, at no cost.", *super().assumptions()]

    def baseline(self, listed: tuple[str, ...]) -> tuple[str, Self] | None:
        if len({each.weight for each in self.classes}) == 1:
            return None
        return "equal weights", self.replace(classes=[each.replace(weight=1.0) for each in self.classes])

    def charts(self) -> list[Chart]:
        from queuewright.models.fbps.charts import charts

        return [] if self.refusal("exact") else charts(self.names, self._queue())

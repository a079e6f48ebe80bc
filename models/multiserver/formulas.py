"""Two-moment formulas for priority on m servers.

They follow Tatashev, Seleznjev and Yashina (2022) for preemptive LIFO, and extend the one-server
formulas in the same way for the other disciplines. With L, a and S the sums of the arrival rate, of
rate times mean and of rate times second moment over a class and those above it (primed: those above
alone), R = a / m, c = ErlangC(m, a) and D = 2 m^2 (1 - R') (1 - R):

    discipline        p_wait   first_start   preemptions          interruption
    preemptive LIFO   c'       S' / (R' D)   L (c - c') / rate    R / (L (1 - R))
    preemptive FIFO   c        S / (R D)     L' (c - c') / rate   R' / (L' (1 - R'))
    non-preemptive    c_all    S_all / (R_all D)
    no priority       the same, with D as if all classes were one

and wait = p_wait * first_start + preemptions * interruption. Estimate B for LIFO is the FIFO wait with
the class's own second moment replaced by the exponential one. All are exact for one server, and when
every class has the same exponential law. A class's values depend only on the set of classes above it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from queuewright.models.disciplines import FIFO, NON_PREEMPTIVE, PREEMPTIVE_LIFO, Discipline
from queuewright.models.evaluation import by_class
from queuewright.models.inputs.powers import TIME
from queuewright.models.metrics import COMMON_METRICS, LOSS_METRICS, Metric, Metrics
from queuewright.models.multiserver.erlang import empty_share, erlang_c, erlang_c_slope
from queuewright.models.multiserver.stability import Loads
from queuewright.models.numerics.arrays import Array

METRICS = (
    COMMON_METRICS
    | LOSS_METRICS
    | {
        "p_wait": Metric("share of accepted jobs that do not start on arrival", probability=True),
        "first_start": Metric(
            "mean time to the first start of the jobs that wait for it", power=TIME, conditional=True
        ),
        "preemptions": Metric("mean number of times a job is preempted"),
        "interruption": Metric("mean length of one interruption", power=TIME, conditional=True),
    }
)
# A class whose load moves the Erlang C value by less than about this share would lose digits in c - c'.
TINY_CLASS = 1e-5


@dataclass(frozen=True)
class Sums:
    """Sums over sets of classes, as arrays of one shape, and the sets' Erlang C values (1 if overloaded)."""

    rate: Array
    load: Array
    second: Array
    busy: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, servers: int, rate: Array, load: Array, second: Array) -> Sums:
        stable = load < servers
        return cls(rate, load, second, np.where(stable, erlang_c(servers, np.where(stable, load, 0.0)), 1.0))

    def __getitem__(self, index: object) -> Sums:
        return Sums(*(each[index] for each in (self.rate, self.load, self.second, self.busy)))  # type: ignore[call-overload]


def formula_metrics(loads: Loads, discipline: Discipline, estimate_b: bool = False) -> Metrics:
    """Every metric of the family, for Poisson arrivals."""
    m, sums, stable, shares = loads.servers, loads.sums, loads.stable, loads.served_shares
    running = Sums.of(m, *np.c_[np.zeros(3), np.cumsum(sums, axis=1)])
    everyone = Sums.of(m, *(sums[:, shares > 0] @ shares[shares > 0])[:, None])
    found = class_measures(discipline, estimate_b, m, Sums(*sums), running[:-1], running[1:], everyone)
    metrics: Metrics = {
        name: by_class(loads.names, (x if math.isfinite(x) else None for x in values[:stable]))
        for name, values in found.items()
    }
    load = float(sums[1].sum())
    metrics["idle"] = empty_share(m, load) if stable == len(loads.names) else 0.0
    metrics["utilization"] = min(1.0, load / m)
    return {name: metrics[name] for name in METRICS}


def class_measures(
    discipline: Discipline,
    estimate_b: bool,
    servers: int,
    own: Sums,
    above: Sums,
    through: Sums,
    everyone: Sums,
) -> dict[str, Array]:
    """The measures of the class `own` below the set `above`; `through` is their union.

    `everyone` is the traffic that is served: under overload, as much as fills the servers.
    An undefined conditional mean is NaN and an unbounded one infinite.
    The entries of unstable classes mean nothing.
    """
    m = servers
    mean = own.load / own.rate
    with np.errstate(all="ignore"):
        spread = 2 * (m - above.load) * (m - through.load) / m  # D / m
        if discipline == FIFO:
            spread = 2 * (m - everyone.load) + np.zeros_like(spread)
        if discipline in (NON_PREEMPTIVE, FIFO):
            chance, start = everyone.busy + 0 * spread, everyone.second / (everyone.load * spread)
            preemptions, interruption = 0 * spread, np.nan * spread
        else:
            ahead, interrupting = (above, through) if discipline == PREEMPTIVE_LIFO else (through, above)
            chance, start = ahead.busy, ahead.second / (ahead.load * spread)
            rise = _rise_per_arrival(m, own, above, through)
            preemptions = interrupting.rate * rise
            interruption = interrupting.load / (interrupting.rate * (m - interrupting.load))
        wait = _product(chance, start) + _product(preemptions, interruption)
        if estimate_b:
            second = above.second + 2 * own.load * mean
            wait = _product(through.busy, second / (through.load * spread))
            wait = wait + rise * above.load / (m - above.load)
    return {
        "delay": wait + mean,
        "wait": wait,
        "number": own.rate * (wait + mean),
        "waiting": own.rate * wait,
        "wait_served": wait,
        **dict.fromkeys(("loss", "blocked", "abandoned"), np.zeros_like(wait)),
        "throughput": own.rate + np.zeros_like(wait),
        "p_wait": chance,
        "first_start": start,
        "preemptions": preemptions,
        "interruption": interruption,
    }


def _product(frequency: Array, length: Array) -> Array:
    """An undefined length adds nothing, and an infinite one is infinite however rare."""
    return np.where(np.isnan(length), 0.0, np.where(np.isinf(length), np.inf, frequency * length))


def _rise_per_arrival(servers: int, own: Sums, above: Sums, through: Sums) -> Array:
    """(c - c') / rate. For a class so small that the difference cancels, the slope of C is used."""
    rise = (through.busy - above.busy) / own.rate
    tiny = (own.load * np.maximum(servers / above.load - 1, 1) < TINY_CLASS) & (through.load < servers)
    if tiny.any():
        middle, mean = (
            np.broadcast_to(x, tiny.shape)[tiny] for x in (above.load + own.load / 2, own.load / own.rate)
        )
        rise[tiny] = erlang_c_slope(servers, middle) * mean
    return rise

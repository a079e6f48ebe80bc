"""Every metric of a jump queue as a ratio of linear forms in ten stationary means.

The solvers return these means, and `rewards` defines them. Because they are linear in the state-action
frequencies, the same table serves evaluation, the bound over all matrices and the compiled search.

    LOST, TAKEN   the share of a class's arrivals that is blocked, and that is accepted
    QUEUED        the jobs out of service, by the class that they arrived as
    LENGTH        the jobs in a buffer
    IDLE, JUMPED  the share of time with no job, and of low arrivals that jump

A class's accepted flow is rate * TAKEN. Of that, theta * QUEUED gives up, and the rest is served. By Little's
law, its delay is (QUEUED + served / mu) / flow.
"""

from __future__ import annotations

import functools

from queuewright.models.inputs.powers import TIME
from queuewright.models.metrics import COMMON_METRICS, LOSS_METRICS, Metric

# Positions in the vector of means; ONE is the constant 1.
ONE, LOST_H, LOST_L, TAKEN_H, TAKEN_L, QUEUED_H, QUEUED_L, LENGTH_H, LENGTH_L, IDLE, JUMPED = range(11)
MEANS = 11

# A linear form: the coefficient of each mean that it names.
Form = dict[int, float]

METRICS = (
    COMMON_METRICS
    | LOSS_METRICS
    | {
        "high_buffer_length": Metric(
            "mean number in the high buffer, in service or not", additive=True, per_class=False
        ),
        "low_buffer_length": Metric(
            "mean number in the low buffer, in service or not", additive=True, per_class=False
        ),
        "ctd1": Metric("mean stay in the high buffer, jumpers included", power=TIME, per_class=False),
        "ctd2": Metric(
            "low buffer length over all accepted flow; no job's delay",
            power=TIME,
            per_class=False,
            caution="ctd2 is no job's delay, and promoting every job drives it to 0. Use delay instead.",
        ),
        "promoted": Metric("share of low-priority arrivals that jump", per_class=False, probability=True),
    }
)


@functools.lru_cache(maxsize=256)
def ratios(
    high: float, low: float, service: float, servers: int, theta: float = 0.0
) -> dict[tuple[str, int | None], tuple[Form, Form]]:
    """(numerator, denominator) by metric and rank, for these rates of arrival, service and giving up.

    With patience, `wait_served` is no such ratio and is left out.
    """
    one = {ONE: 1.0}
    table: dict[tuple[str, int | None], tuple[Form, Form]] = {}
    served: Form = {}
    for rank, rate in enumerate((high, low)):
        flow, queued = {TAKEN_H + rank: rate}, {QUEUED_H + rank: 1.0}
        gone = {QUEUED_H + rank: theta / rate} if theta and rate else {}
        number = {QUEUED_H + rank: 1.0 - theta / service, TAKEN_H + rank: rate / service}
        table["delay", rank] = number, flow
        table["wait", rank] = queued, flow
        table["number", rank] = number, one
        table["waiting", rank] = queued, one
        table["loss", rank] = {LOST_H + rank: 1.0} | gone, one
        table["throughput", rank] = flow | ({QUEUED_H + rank: -theta} if theta else {}), one
        table["blocked", rank] = {LOST_H + rank: 1.0}, one
        table["abandoned", rank] = gone or {ONE: 0.0}, one
        if not theta:
            table["wait_served", rank] = queued, flow
        served |= table["throughput", rank][0]
    both = {TAKEN_H: high, TAKEN_L: low}
    table["idle", None] = {IDLE: 1.0}, one
    table["utilization", None] = served, {ONE: service * servers}
    table["high_buffer_length", None] = {LENGTH_H: 1.0}, one
    table["low_buffer_length", None] = {LENGTH_L: 1.0}, one
    table["ctd1", None] = {LENGTH_H: 1.0}, {TAKEN_H: high, JUMPED: low}
    table["ctd2", None] = {LENGTH_L: 1.0}, both
    table["promoted", None] = {JUMPED: 1.0}, one
    return table

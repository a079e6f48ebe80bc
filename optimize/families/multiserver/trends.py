"""Which metrics are known never to rise, or never to fall, with more servers or more room.

All of it rests on one exponential service law and one patience, where the line is a birth-death chain. A
further server makes it likelier that one is free and makes the line shorter in likelihood ratio, and a
further place only adds a longer line. A job behind a shorter line that moves faster waits less. Outside these
cases nothing is assumed, but for Erlang's loss formula and the blocking of one server (Sonderman, 1979).
"""

from __future__ import annotations

import math

from queuewright.models.metrics import parse_tail
from queuewright.models.multiserver.queue import NON_PREEMPTIVE, MultiserverQueue

RISES, FALLS = 1, -1
# What a longer line makes larger. `wait` stands for its percentiles too.
_CONGESTION = ("wait", "waiting", "p_wait", "abandoned")
_LOSSES = {"blocked": FALLS, "loss": FALLS, "throughput": RISES}


def trend(queue: MultiserverQueue, metric: str, key: str, by_capacity: bool, presumed: bool) -> int | None:
    """RISES, FALLS or None as `key` grows, for every design like this one but for its servers and its room.

    Parameters
    ----------
    by_capacity : whether the room is given as a capacity, so that a further server takes a waiting place.
    presumed : whether to take the birth-death trends for granted, in a search that proves nothing.
    """
    name = tail.quantity if (tail := parse_tail(metric)) else metric
    longer = FALLS if name == "started_within" else RISES if name in _CONGESTION else None
    alike, in_order = queue.alike or presumed, queue.in_order or presumed
    if name == "wait_served" and in_order:
        longer = RISES  # weighing each line by the chance of being served keeps the likelihood ratio order
    if key != "servers":
        if alike and in_order:
            return _LOSSES.get(name, longer)
        # A further place never raises blocking, with one server in order of arrival and any service.
        one_line = queue.servers == 1 and queue.in_order and not queue.impatient
        return _LOSSES.get(name) if one_line else FALLS if alike and name == "blocked" else None
    if not queue.room and not by_capacity:
        return _LOSSES.get(name)  # Erlang's loss formula, which holds for any service
    if not alike:
        return None
    if queue.lossless or presumed:
        means = ("delay", "number", "wait_served", "utilization") if presumed or not tail else ()
        return FALLS if name in means else _LOSSES.get(name, longer and -longer)
    # Jobs that give up faster than they are served free their places sooner by waiting.
    if by_capacity and name in _LOSSES and queue.abandonment_rates[0] * queue.means[0] > 1:
        return None
    if queue.in_order or (queue.room == math.inf and not queue.preemptive):
        return _LOSSES.get(name, longer and -longer)
    return FALLS if name == "blocked" else None


def at_least_without_priorities(queue: MultiserverQueue, metric: str, name: str | None) -> bool:
    """Whether a class's metric is known to be at least what it would be with no priorities.

    Among alike classes the whole line is the same under any order of service. Priority takes a job of the
    upper classes from it whenever there is one, so it leaves the most of the last class.
    """
    last = queue.alike and queue.discipline == NON_PREEMPTIVE and name == queue.names[-1]
    return last and metric in (*_CONGESTION, "loss")

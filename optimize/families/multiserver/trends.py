"""Which metrics are known never to rise, or never to fall, with more servers or more room.

All of it rests on one exponential service law and one patience, where the line is a birth-death chain. A
further server makes it likelier that one is free and makes the line shorter in likelihood ratio, and a
further place only adds a longer line. A job behind a shorter line that moves faster waits less. Outside these
cases nothing is assumed, but for Erlang's loss formula and the blocking of one server (Sonderman, 1979).
"""

from __future__ import annotations

import math

from queuewright.models.disciplines import CLASSICAL, NON_PREEMPTIVE
from queuewright.models.metrics import parse_tail
from queuewright.models.multiserver.queue import MultiserverQueue

RISES, FALLS = 1, -1
# The disciplines for which the trends are proved, or tested well enough to be presumed. Room by class is not
# covered under any of them: a class that is refused less often leaves less for the others.
TRENDS_COVER = CLASSICAL
# What a longer line makes larger. `wait` stands for its percentiles too.
_CONGESTION = ("wait", "waiting", "p_wait", "abandoned")
# How the measures of loss move with more servers or more room, where that is known at all.
_LOSSES = {"blocked": FALLS, "loss": FALLS, "throughput": RISES}


def trend(queue: MultiserverQueue, metric: str, key: str, by_capacity: bool, presumed: bool) -> int | None:
    """RISES, FALLS or None as `key` grows, for every design like this one but for its servers and its room.

    Parameters
    ----------
    key : servers, capacity or waiting_room.
    by_capacity : whether the room is given as a capacity, so that a further server takes a waiting place.
    presumed : whether to take the birth-death trends for granted, in a search that proves nothing.
    """
    if queue.discipline not in TRENDS_COVER or queue.has_class_room:
        return None
    tail = parse_tail(metric)
    if tail and tail.is_length and not (presumed or (queue.alike and queue.in_order)):
        return None  # only there is a class's length a random part of the birth-death line
    if key == "servers":
        return _with_more_servers(queue, metric, by_capacity, presumed)
    return _with_more_room(queue, _quantity(metric), presumed)


def _quantity(metric: str) -> str:
    """What a metric measures: `wait` for wait_p95, and a mean's own name."""
    tail = parse_tail(metric)
    return tail.quantity if tail else metric


def _with_longer_line(quantity: str, in_order: bool) -> int | None:
    """The trend of a quantity as the line grows longer in likelihood ratio."""
    if quantity == "started_within":
        return FALLS
    # Weighing each line by the chance of being served from it keeps the likelihood ratio order.
    if quantity in _CONGESTION or (quantity == "wait_served" and in_order):
        return RISES
    return None


def _with_more_room(queue: MultiserverQueue, quantity: str, presumed: bool) -> int | None:
    if presumed or (queue.alike and queue.in_order):
        return _LOSSES.get(quantity) or _with_longer_line(quantity, in_order=True)
    if queue.servers == 1 and queue.in_order and not queue.impatient:
        return _LOSSES.get(quantity)  # Sonderman's result, which holds for any service
    return FALLS if queue.alike and quantity == "blocked" else None


def _with_more_servers(queue: MultiserverQueue, metric: str, by_capacity: bool, presumed: bool) -> int | None:
    quantity = _quantity(metric)
    if not queue.room and not by_capacity:
        return _LOSSES.get(quantity)  # Erlang's loss formula, which holds for any service
    if not (queue.alike or presumed):
        return None
    longer = _with_longer_line(quantity, queue.in_order or presumed)
    with_shorter_line = -longer if longer else _LOSSES.get(quantity)
    if queue.lossless or presumed:
        # These are proved for means only, so the percentiles of the delay can only be presumed.
        falls_too = quantity in ("delay", "number", "wait_served", "utilization")
        return FALLS if falls_too and (presumed or not parse_tail(metric)) else with_shorter_line
    # Jobs that give up faster than they are served free their places sooner by waiting.
    if by_capacity and quantity in _LOSSES and queue.abandonment_rates[0] * queue.means[0] > 1:
        return None
    if queue.in_order or (queue.room == math.inf and not queue.preemptive):
        return with_shorter_line
    return FALLS if quantity == "blocked" else None


def at_least_without_priorities(queue: MultiserverQueue, metric: str, name: str | None) -> bool:
    """Whether a class's metric is known to be at least what it would be with no priorities.

    Among alike classes the whole line is the same under any order of service. Priority takes a job of the
    upper classes from it whenever there is one, so it leaves the most of the last class.
    """
    last = queue.alike and queue.discipline == NON_PREEMPTIVE and name == queue.names[-1]
    return last and not queue.has_class_room and metric in (*_CONGESTION, "loss")

"""The study that `fit` drafts for a log of packets: the buffer of a link whose rate the user gives."""

from __future__ import annotations

import bisect
from typing import Any

import numpy as np

from queuewright.models.base import Model
from queuewright.models.errors import InputError, counted
from queuewright.models.inputs.limits import MAX_ROOM
from queuewright.models.inputs.powers import BIT_RATE
from queuewright.models.inputs.tables import to_positive
from queuewright.models.inputs.units import read_quantity, with_prefix
from queuewright.models.simulation.settings import Simulation
from queuewright.optimize.execution.evaluator import Evaluator
from queuewright.optimize.logged.margins import LimitTest, worst_excess
from queuewright.optimize.problem import Stress, read_limits
from queuewright.studies.fitting.fitted import rounded
from queuewright.studies.logs.reading import ReadLog

# A placeholder that a capture of some thousand packets can still show.
LOSS_LIMIT = "0.1%"
# The search may go to this many times the longest queue, which grows steeply with the margin's traffic.
ROOM_TO_SEARCH = 10


def read_link_rate(value: Any) -> float:
    """In bit/s."""
    try:
        rate = read_quantity(value, BIT_RATE, "s") if isinstance(value, str) else None
        return to_positive(value if rate is None else rate)
    except InputError as error:
        raise error.under("link_rate") from None


def offered_bit_rate(read: ReadLog) -> float:
    """The mean bit/s of a log of packets whose times are in seconds."""
    sizes = read.log.recording.size
    assert sizes is not None
    return 8 * float(sizes.mean()) * sum(read.reading.rates.values())


def check_link_rate(read: ReadLog, link_rate: float | None) -> None:
    """Sizes in bytes need a rate, and nothing else has a use for one. No rate is ever made up."""
    reading, in_bytes = read.reading, read.log.recording.in_bytes
    if in_bytes and link_rate is None:
        packets, mean = counted(len(read.log.recording), "packet"), offered_bit_rate(read)
        raise InputError(
            f"is required, since {', '.join(reading.files)} holds {packets} in {reading.span:.3g} s, at "
            f"{with_prefix(mean, 'bit/s', 3)} on average, and their service times depend on the link. Add "
            "your link's rate, as in --set 'link_rate=100 Mbit/s'.",
            "link_rate",
        )
    if link_rate is not None and not in_bytes:
        raise InputError(
            "needs a column of bytes. Name it with --set size=NAME, in place of any service times.",
            "link_rate",
        )


def link_table(read: ReadLog, link_rate: float) -> dict[str, Any]:
    classes = [{"name": name} for name in read.reading.jobs]
    rule = {"discipline": "fifo"} if len(classes) > 1 else {}
    table = {"kind": "multiserver", "time_unit": "s", "link_rate": with_prefix(link_rate, "bit/s")}
    return table | rule | {"classes": classes}


def buffer_search(model: Model) -> tuple[dict[str, Any], int]:
    """Placeholder goals, and the waiting room that they need on the log as it is."""
    trace = model.start_replay().trace(model.services())
    # In order of arrival, a packet leaves once the work before it is done. This solves Lindley's recursion.
    work = np.cumsum(trace.size)
    leaves = work + np.maximum.accumulate(trace.arrival - (work - trace.size))
    ahead = np.arange(len(leaves)) - np.searchsorted(leaves, trace.arrival, side="right")
    longest = min(int(ahead.max()) + 1, MAX_ROOM)
    goals = [f"{'max(loss)' if len(model.classes) > 1 else 'loss'} <= {LOSS_LIMIT}"]
    limited = model.replace(waiting_room=longest)
    test = LimitTest(
        read_limits(goals, limited),
        Evaluator("replay", (), Simulation(percentiles=())),
        (Stress(name="log"),),
    )
    room = bisect.bisect_left(
        range(longest), True, key=lambda places: not worst_excess(test, model.replace(waiting_room=places))
    )
    most = min(MAX_ROOM, int(rounded(float(ROOM_TO_SEARCH * (longest + 1)), 1)))
    return {
        "minimize": ["waiting_room"],
        "subject_to": goals,
        "vary": {"waiting_room": {"min": 0, "max": most}},
    }, room

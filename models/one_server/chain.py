"""The chain at the starts of services, solved without a subtraction.

A service starts with some jobs of each class waiting. The level of a high start is the number of high jobs
that wait, and a low start has none. A level falls by one at most, and how it moves does not depend on the
low queue, which only fills meanwhile. So the chain is solved in three steps, on the series of `series`:

1. From the top level down, the descent g[t]: the way from the level t to the first start at t - 1, or for
   t = 0 to the moment when no high job is left.
2. With those, the chain of the idle server and the low starts alone. It too falls by one at most.
3. From the bottom level up, the starts at each level, and the time that their services spend in each state.

With H high places, L low ones and m phases, that takes about H^2 L^2 m^3 operations.
"""

from __future__ import annotations

import numpy as np

from queuewright.models.inputs.arguments import TooCostly
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import kernel
from queuewright.models.numerics.stationary import BIG, stationary_shares
from queuewright.models.one_server.counts import Counts, capped, counts_in_service
from queuewright.models.one_server.series import add_product, add_products, nested_products, repeated
from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.traffic.offered import Traffic

# The most high and low jobs that may wait during one kind of service.
Room = tuple[int, int]


def time_shares(traffic: Traffic, high_room: Room, low_room: Room) -> tuple[Array, Array, Array]:
    """The shares of time with the server idle, serving a high job, and serving a low one.

    The first is by phase. The others are by the high jobs waiting, the low jobs waiting and the phase. Each
    room has at most one place more than the other for the class that it does not serve.
    """
    arrivals = traffic.arrivals
    high = counts_in_service(arrivals, traffic.services[0], *high_room)
    low = counts_in_service(arrivals, traffic.services[1], *low_room)
    with np.errstate(all="ignore"):
        descents, visits = _descend(high.at_end, max(low_room[0], 1))
        idle, low_starts = _low_chain(arrivals, low.at_end, descents)

        # The services that follow a low one, or an idle time, enter the high levels.
        after_low, low_time = (_after(low_starts, table) for table in low)
        entering = np.zeros((len(descents), 1, arrivals.phases, high_room[1] + 1))
        entering[: low_room[0]] = _resized(after_low[1:], high_room[1])
        entering[0, 0, :, 0] += idle @ arrivals.marked[0]
        high_time, shrunk = _ascend(high, descents, visits, entering)

        times = idle * shrunk, high_time[:, 0].swapaxes(1, 2), low_time[:, 0].swapaxes(1, 2) * shrunk
        total = sum(each.sum() for each in times)
    if not 0 < total < np.inf:
        raise TooCostly("exact cannot resolve so many arrivals in one service. Use simulation.", "method")
    return times[0] / total, times[1] / total, times[2] / total


def _resized(series: Array, last: int) -> Array:
    """The same series, with room for counts up to `last`."""
    missing = last + 1 - series.shape[-1]
    return np.concatenate([series, np.zeros((*series.shape[:-1], missing))], axis=-1)


def _after(starts: Array, table: Array) -> Array:
    """A distribution of starts times each series of a table."""
    found = np.zeros((len(table), *starts.shape))
    add_products(starts, table, found)
    return found


def _from_level(table: Array, level: int) -> Array:
    """The table of a high service that starts at a level, by the high jobs waiting from `level` up."""
    return capped(table, len(table) - 1 - level, axis=0)


def _descend(high_service: Array, levels: int) -> tuple[Array, Array]:
    """Step 1. By level: the descent, and the starts at that level before the descent ends."""
    descents, visits = np.zeros((2, levels, *high_service.shape[1:]))
    for level in reversed(range(levels)):
        # A service with no high arrival leads a level down, one with one arrival back here, and so on.
        steps = _from_level(high_service, level)
        back = nested_products(steps[1:], descents[level + 1 :])
        visits[level] = repeated(back, steps[0].sum((1, 2)))
        add_product(visits[level], steps[0], descents[level])
    return descents, visits


def _low_chain(arrivals: Arrivals, low_service: Array, descents: Array) -> tuple[Array, Array]:
    """Step 2. Up to one factor: the time idle by phase, and the low starts as a series of one row.

    The states of the chain are the low jobs present, and the phase, whenever the server finds no high job.
    With none present, a step is one event of the arrival process.
    """
    phases, low_last, high_last = arrivals.phases, low_service.shape[3] - 1, descents.shape[3] - 1
    # The low arrivals in a low service and in the high ones that follow. The low room may be a place larger
    # during the high services, so it matters whether any came then.
    none_later = low_service[0].copy()
    some_later = np.zeros_like(descents[0])
    clearing = descents[0]
    for waiting in range(1, len(low_service)):
        if waiting > 1:
            [clearing] = _after(descents[waiting - 1], clearing[None])
        none_later += np.einsum("pqb,qr->prb", low_service[waiting], clearing[:, :, 0])
        with_some = np.where(np.arange(high_last + 1) > 0, clearing, 0.0)
        add_product(_resized(low_service[waiting], high_last), with_some, some_later)

    into = np.zeros((low_last + 2, phases, low_last + 2, phases))
    into[0, :, 0] = (arrivals.changes / arrivals.leaving[:, None]).T
    into[1, :, 0] = (arrivals.marked[1] / arrivals.leaving[:, None]).T
    by_high = arrivals.marked[0] / arrivals.leaving[:, None]
    into[: high_last + 1, :, 0] += np.einsum("pq,qrb->brp", by_high, descents[0])
    for series in (none_later, some_later):
        _add_low_services(series, into)
    shares = stationary_shares(into.reshape((low_last + 2) * phases, -1), phases).reshape(-1, phases)
    shares /= shares.max()
    return shares[0] / arrivals.leaving, np.ascontiguousarray(shares[1:].T)[None]


@kernel
def _add_low_services(series: Array, into: Array) -> None:
    """Add the steps from each low start. The series' last count is the most that may then wait."""
    phases, last = len(series), series.shape[2] - 1
    for waiting in range(len(into) - 1):
        for p in range(phases):
            for q in range(phases):
                for b in range(series.shape[2]):
                    into[min(waiting + b, last), q, waiting + 1, p] += series[p, q, b]


def _ascend(high: Counts, descents: Array, visits: Array, entering: Array) -> tuple[Array, float]:
    """Step 3. The time in high services, by the high jobs waiting, and the factor by which it was shrunk.

    `entering[t]` holds the steps to the level t from below. At first those are the steps from low services
    and from the idle server, and each level adds its own. Under overload they grow without bound, hence the
    factor.
    """
    time, shrunk = np.zeros((len(high.during), *entering.shape[1:])), 1.0
    for level in range(len(descents)):
        starts = np.zeros_like(entering[0])
        add_product(nested_products(entering[level:], descents[level + 1 :]), visits[level], starts)
        add_products(starts, _from_level(high.during, level), time[level:])
        add_products(starts, _from_level(high.at_end, level)[2:], entering[level + 1 :])
        if starts.sum() > BIG:
            entering, time, shrunk = entering / BIG, time / BIG, shrunk / BIG
    return time, shrunk

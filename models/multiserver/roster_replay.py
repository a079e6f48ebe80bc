"""One replay of a log under a roster, tallied as a whole and for each interval.

A job counts in the interval in which it arrives, and an interval's values are over all of its days together.
Only `utilization`, `idle` and the percentiles of a length go by the clock, and take the time that lies inside
the interval. Jobs that run on after the count has fallen can fill more servers than the roster has, and
`utilization` then stops at 1.
"""

from __future__ import annotations

import math

import numpy as np

from queuewright.models.multiserver.queue import MultiserverQueue
from queuewright.models.multiserver.simulation import add_waiting_metrics, replayed_offer, station_of
from queuewright.models.numerics.arrays import Array
from queuewright.models.numerics.compiling import inline, kernel
from queuewright.models.rosters.roster import Roster
from queuewright.models.rosters.timetable import timetable
from queuewright.models.simulation.lengths import tally_lengths
from queuewright.models.simulation.replay import IntervalTally, Replay
from queuewright.models.simulation.servers.driver import serve
from queuewright.models.simulation.servers.rosters import Changes, serve_by_roster
from queuewright.models.simulation.servers.station import Station
from queuewright.models.simulation.tallies import SERVED, ServedTrace, Tally, tally_jobs


def replay(queue: MultiserverQueue, roster: Roster, waiting_room: bool, run: Replay) -> Tally:
    """Also fills in `run.intervals`. `waiting_room` says that the room is counted beyond the servers."""
    offer, classes = replayed_offer(queue, run), len(queue.names)
    table, counts = timetable(run.recording, roster), np.array(roster.counts)
    station = station_of(queue, classes)
    if waiting_room:
        station = _with_room_to_wait(station, queue)
    changes = Changes(table.changes, counts[table.changes_to])
    if np.all(changes.servers == station.servers):  # the count never changes
        history = serve(station, offer, run.timing(offer.trace))
    else:
        history = serve_by_roster(station, changes, offer, run.resolution)

    in_cells = np.zeros((2, len(table.cells)))
    _add_busy_times(history.served, table.cells, in_cells)
    busy, occupied = map(table.by_interval, in_cells)
    open_times = table.open_times

    for k in roster.open:
        jobs, duration = history.served.part(table.jobs(k)), float(open_times[k])
        tally = tally_jobs(
            jobs, classes, duration, math.inf, run.tails, whole=True, resolution=run.resolution
        )
        add_waiting_metrics(
            tally, jobs, np.zeros(len(jobs.rank), history.preemptions.dtype), classes, classes
        )
        tally.add_use(duration - occupied[k], busy[k], roster.counts[k])
        cells = table.cells[table.cell_interval == k]
        if duration:
            tally_lengths(tally, history.served, classes, cells, run.tails, None, whole=True)
        else:  # the log never reaches this interval
            for tail in filter(lambda tail: tail.is_length, run.tails):
                tally.add(tail.name, np.zeros(classes), 1)
        run.intervals.append(
            IntervalTally(
                start=roster.label(roster.starts[k]),
                end=roster.label(roster.ends[k]),
                servers=roster.counts[k],
                load=float(offer.trace.size[table.jobs(k)].sum()) / duration if duration else 0.0,
                tally=tally,
            )
        )
    run.served = history.served.part(run.measured)
    whole = _whole(run, run.served, classes)
    tally_lengths(whole, history.served, classes, table.cells, run.tails, None, whole=True)
    return whole


def _whole(run: Replay, served: ServedTrace, classes: int) -> Tally:
    """The intervals' sums added up. Percentiles do not add up, so they are taken again from all the jobs."""
    whole = Tally(duration=sum(each.tally.duration for each in run.intervals))
    for metric in run.intervals[0].tally.ratios:
        whole.add(metric, *np.sum([each.tally.ratios[metric] for each in run.intervals], axis=0))
    if percentiles := [tail for tail in run.tails if tail.is_percentile and not tail.is_length]:
        again = tally_jobs(served, classes, 1.0, math.inf, percentiles, whole=True, resolution=run.resolution)
        whole.ratios |= {tail.name: again.ratios[tail.name] for tail in percentiles}
    return whole


def _with_room_to_wait(station: Station, queue: MultiserverQueue) -> Station:
    """A `waiting_room` is the same at every count of servers, so it limits the waiting jobs and not all."""
    rules = station.rules.copy()
    rules["admit_below"] = np.minimum(rules["admit_below"], queue.room)
    return station._replace(room=station.room._replace(capacity=math.inf), rules=rules)


@kernel
def _add_busy_times(jobs: ServedTrace, cells: Array, sums: Array) -> None:
    """Add to two rows, each by cell: the servers' time at work, and the time with any job present."""
    arrival, _, _, start, end, outcome = jobs
    cell, emptied = 0, -np.inf
    for job in range(len(arrival)):
        while cell < len(cells) and cells[cell, 1] <= arrival[job]:
            cell += 1
        if outcome[job] == SERVED:
            _spread(start[job], end[job], cells, cell, sums, 0)
        if end[job] > emptied:
            _spread(max(arrival[job], emptied), end[job], cells, cell, sums, 1)
            emptied = end[job]


@inline
def _spread(since: float, until: float, cells: Array, cell: int, sums: Array, row: int) -> None:
    """Add a stretch of time to the cells that it overlaps, of which none comes before `cell`."""
    while cell < len(cells) and cells[cell, 0] < until:
        sums[row, cell] += max(0.0, min(until, cells[cell, 1]) - max(since, cells[cell, 0]))
        cell += 1

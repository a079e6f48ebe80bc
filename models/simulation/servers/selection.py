"""Which waiting job does a free server take?"""

from __future__ import annotations

from queuewright.models.numerics.compiling import inline
from queuewright.models.simulation.servers.state import State, waiting_list
from queuewright.models.simulation.servers.station import Station


@inline
def next_queue(station: Station, state: State) -> int:
    """The queue whose front job starts. At least one job must be waiting.

    Priority takes the highest queue that has a job, which is also right where there is only one queue.
    """
    queue = 0
    while state.jobs[waiting_list(queue)].behind == waiting_list(queue):
        queue += 1
    return queue

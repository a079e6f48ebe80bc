"""A bound over all schedulers that neither preempt nor idle, and that cannot see the sizes of jobs.

The mean values that such schedulers can reach form a convex set, so the best of them is found by column
generation. `conservation` gives the set's corners for unlimited room and `decisions` for limited room.
`programmes` writes the goals in those means, and `scan` goes through the servers and the room of a study.
"""

from queuewright.optimize.families.multiserver.bound.scan import SchedulerBound, scheduler_bound

__all__ = ["SchedulerBound", "scheduler_bound"]

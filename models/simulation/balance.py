"""Whether a simulation has reached its steady state.

There, jobs leave as fast as they come. If they leave more slowly, by a share d, then a job that comes a
time t later stays d t longer. So each class's delay in the second half of a replication is compared with that
in the first. A run whose backlog is still growing shows too little loss and too much throughput, with
intervals that give no hint of it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from queuewright.models.simulation.replication import Plan
from queuewright.models.simulation.tallies import Tally

# The chance that a settled class is taken for a growing one. A search makes some hundreds of these tests.
FALSE_ALARM = 1e-5
# Growth is passed over if it is below this share of the delay, and also below this share of the flow.
SLIGHT_IN_DELAY, SLIGHT_IN_FLOW = 0.05, 1e-3
# With no warm-up to speak of, a run of this many relaxation times is still biased by about a fifth.
FEWEST_RELAXATIONS = 5


def why_unsettled(
    names: Sequence[str], plan: Plan, tallies: Sequence[Tally], warmup: int, length: int
) -> str:
    """A warning if the replications have not settled, by their flows or by the plan; empty if they have."""
    if growing := [names[rank] for rank in _growing(tallies) if names[rank] not in plan.unstable]:
        reason = f"jobs of {', '.join(growing)} still come faster than they leave"
    elif warmup < plan.start_up or (
        warmup < plan.relaxation and length < FEWEST_RELAXATIONS * plan.relaxation
    ):
        needed = plan.start_up + plan.relaxation
        reason = f"it takes about {needed:.1g} jobs to do so, and the warm-up has {warmup:,}"
    else:
        return ""
    return (
        f"The simulation has not settled: {reason}. Waits and losses are too low and throughputs too high, "
        "by more than their intervals show, so no limit counts as met. Raise simulation.warmup and "
        "simulation.length."
    )


def _growing(tallies: Sequence[Tally]) -> list[int]:
    """The ranks whose delay rises from the first half of a replication to the second, beyond doubt."""
    from scipy.special import stdtrit

    delays = np.array([each.half_delays for each in tallies])  # by replication, half and rank
    rises = delays[:, 1] - delays[:, 0]
    rise, error = rises.mean(0), rises.std(0, ddof=1) / math.sqrt(len(rises))
    half_duration = np.mean([each.duration for each in tallies]) / 2
    slight = np.minimum(SLIGHT_IN_DELAY * delays.mean((0, 1)), SLIGHT_IN_FLOW * half_duration)
    certain = (error > 0) & (rise > stdtrit(len(rises) - 1, 1 - FALSE_ALARM) * error)
    return np.flatnonzero(certain & (rise > slight)).tolist()

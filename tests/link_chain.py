"""A reference for small jump queues with any traffic: a dense chain that lists every job.

A state is the arrival phase and the jobs in order of arrival. A job is (class, buffer, stage), with the stage
-1 until it starts. Every metric is counted from those lists, so no tagged wait is used.
"""

from collections import defaultdict

import numpy as np


def stages(law):
    """The chances of the first stage, and by stage its rate and the next one or None."""
    if law.dist == "hyperexponential":
        return law.branches[0], [(1 / mean, None) for mean in law.branches[1]]
    k = round(law.stages)
    return np.eye(k)[0], [(k / law.mean, stage + 1 if stage < k - 1 else None) for stage in range(k)]


def solve(model, number=float):
    """The per-class metrics, by GTH elimination in the given type of number."""
    arrivals, laws, matrix = model.arrivals(), [stages(law) for law in model.services()], model.jump_matrix()
    thetas = [1 / each.patience.mean if each.patience else 0 for each in model.classes]

    def serving(jobs):
        ranked = sorted(range(len(jobs)), key=lambda k: (not model.preemptive and jobs[k][2] < 0, jobs[k][1]))
        return ranked[: model.servers]

    def started(jobs):
        """With the jobs that have a server in their first stages, as (jobs, chance)."""
        if (k := next((k for k in serving(jobs) if jobs[k][2] < 0), None)) is None:
            return [(tuple(sorted(jobs, key=lambda job: job[1])), 1.0)]
        begun = [
            ((*jobs[:k], (*jobs[k][:2], s), *jobs[k + 1 :]), p)
            for s, p in enumerate(laws[jobs[k][0]][0])
            if p
        ]
        return [(done, p * q) for each, p in begun for done, q in started(each)]

    states, index, moves, rewards = [(0, ())], {(0, ()): 0}, [], []
    for phase, jobs in states:
        n1, n2 = (sum(job[1] == buffer for job in jobs) for buffer in (0, 1))
        room = (
            (n1 < model.buffers[0], n2 < model.buffers[1])
            if model.buffers
            else (n1 + n2 < model.common_buffer,) * 2
        )
        a, reward = matrix[n2, n1] if room[0] else 0, defaultdict(float)
        targets = [(other, jobs, rate) for other, rate in enumerate(arrivals.changes[phase])]
        for kind, buffer, share in ((0, 0, 1), (1, 0, a), (1, 1, 1 - a)):
            for other, rate in enumerate(share * arrivals.marked[kind, phase]):
                targets.append((other, (*jobs, (kind, buffer, -1)) if room[buffer] else jobs, rate))
                reward["taken" if room[buffer] else "blocked", kind] += rate
        for k, (kind, buffer, stage) in enumerate(jobs):
            served = k in serving(jobs)
            rate, then = laws[kind][1][stage] if served else (thetas[kind], None)
            targets.append(
                (phase, (*jobs[:k], *[(kind, buffer, then)] * (then is not None), *jobs[k + 1 :]), rate)
            )
            reward["number", kind] += 1
            reward["waiting", kind] += not served
            reward["throughput" if served else "abandoned", kind] += rate * (then is None)
        rewards.append(reward)
        for other, changed, rate in targets:
            for settled, chance in started(changed) if rate else ():
                if (other, settled) not in index:
                    index[other, settled] = len(states)
                    states.append((other, settled))
                moves.append((index[phase, jobs], index[other, settled], rate * chance))
    q = np.zeros((len(states),) * 2, number)
    for source, target, rate in moves:
        q[source, target] += rate
    for k in range(len(q) - 1, 0, -1):
        rows, columns = np.flatnonzero(q[:k, k]), np.flatnonzero(q[k, :k])
        q[rows, k] /= q[k, :k].sum()
        q[np.ix_(rows, columns)] += np.outer(q[rows, k], q[k, columns])
    p = np.ones(len(q), number)
    for k in range(1, len(q)):
        p[k] = p[:k] @ q[:k, k]
    metrics = defaultdict(dict)
    for k, name in enumerate(model.names):
        keys = ("taken", "blocked", "abandoned", "number", "waiting", "throughput")
        mean = {key: float(p @ [each[key, k] for each in rewards] / p.sum()) for key in keys}
        values = {key: mean[key] for key in keys[3:]} | {
            key: mean[key] / arrivals.rates[k] for key in keys[1:3]
        }
        values |= {"delay": mean["number"] / mean["taken"], "wait": mean["waiting"] / mean["taken"]}
        for key, value in (values | {"loss": values["blocked"] + values["abandoned"]}).items():
            metrics[key][name] = value
    return metrics

"""Made-up logs to try the product on.

The call centre has a daily pattern, bursts, two tiers and callers who hang up. The background jobs come in
three queues.
"""

from __future__ import annotations

import heapq

import numpy as np

# Calls an hour from 08:00 to 18:00, and each weekday's level.
HOURLY = (90, 190, 240, 220, 160, 170, 200, 180, 140, 80)
WEEKDAYS = (1.15, 1.0, 0.95, 0.95, 0.9)
# Spells of about ten minutes each have their own level, with this coefficient of variation.
SPELL, BURSTS = 600, 0.25
GOLD_SHARE = 0.25
# Means in seconds.
GOLD_HANDLING, BASIC_HANDLING, MEAN_PATIENCE = 240, 180, 300
AGENTS = 15


def call_log(weeks: int = 2, seed: int = 1) -> str:
    """CSV text. The waits are those of `AGENTS` agents who answer in order of arrival."""
    generator = np.random.default_rng(seed)
    days = [day for day in range(7 * weeks) if day % 7 < 5]
    starts = np.add.outer(86400 * np.array(days), np.arange(8 * 3600, 18 * 3600, SPELL))
    means = np.outer([WEEKDAYS[day % 7] for day in days], np.repeat(HOURLY, 3600 // SPELL)) * SPELL / 3600
    counts = generator.poisson(means * generator.gamma(BURSTS**-2, BURSTS**2, means.shape))
    arrivals = np.sort(np.repeat(starts.ravel(), counts.ravel()) + generator.uniform(0, SPELL, counts.sum()))
    gold = generator.random(len(arrivals)) < GOLD_SHARE
    factors = generator.lognormal(-0.32, 0.8, len(arrivals))  # their mean is 1
    handling = np.where(gold, GOLD_HANDLING, BASIC_HANDLING) * factors
    patience = generator.exponential(MEAN_PATIENCE, len(arrivals))
    stamps = np.datetime64("2025-03-03") + (1000 * arrivals).astype("timedelta64[ms]")
    lines = ["# A synthetic log, made by Queuewright.", "arrived,tier,wait,outcome,handle_time"]
    free = [0.0] * AGENTS  # a heap of the times at which the agents come free
    for stamp, now, is_gold, size, limit in zip(
        stamps.astype(str), arrivals, gold, handling, patience, strict=True
    ):
        wait = max(0.0, free[0] - now)
        start = f"{stamp.replace('T', ' ')},{'gold' if is_gold else 'basic'}"
        if wait > limit:
            lines.append(f"{start},{max(limit, 0.1):.1f},abandoned,")
        else:
            heapq.heapreplace(free, now + wait + size)
            lines.append(f"{start},{wait:.1f},answered,{size:.1f}")
    return "\n".join(lines) + "\n"


# For each queue of background jobs: its arrivals a second, and its mean run time in seconds.
JOB_QUEUES = {"critical": (2.0, 0.5), "default": (1.5, 2.0), "low": (0.3, 8.0)}
# Spells of two minutes each have their own level of traffic, with this coefficient of variation.
JOB_SPELL, JOB_BURSTS = 120, 0.2


def job_log(hours: int = 3, seed: int = 1) -> str:
    """CSV text of three queues of background jobs: when each job was enqueued, and how long it ran."""
    generator = np.random.default_rng(seed)
    starts = np.arange(0, 3600 * hours, JOB_SPELL)
    levels = generator.gamma(JOB_BURSTS**-2, JOB_BURSTS**2, len(starts))
    jobs = []
    for queue, (rate, mean) in JOB_QUEUES.items():
        counts = generator.poisson(rate * JOB_SPELL * levels)
        arrivals = np.repeat(starts, counts) + generator.uniform(0, JOB_SPELL, counts.sum())
        durations = mean * generator.lognormal(-0.32, 0.8, len(arrivals))  # the factors' mean is 1
        jobs += [(arrival, queue, duration) for arrival, duration in zip(arrivals, durations, strict=True)]
    lines = ["# A synthetic log, made by Queuewright.", "enqueued_at,queue,run_time_s"]
    for arrival, queue, duration in sorted(jobs):
        stamp = np.datetime64("2025-03-03T09:00") + np.timedelta64(int(1000 * arrival), "ms")
        lines.append(f"{str(stamp).replace('T', ' ')},{queue},{duration:.3f}")
    return "\n".join(lines) + "\n"

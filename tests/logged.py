"""Synthetic logs, and studies of them."""

import numpy as np
import pandas as pd

COLUMNS = {"time": "arrived", "class": "tier", "service": "handle_time"}
NO_MARGIN = {"growth": 0, "resamples": 0}


def bursty(jobs, erlangs, seed=1, names=("gold", "basic")):
    """About one job a second, in spells of 100 jobs at 0.7 or 1.7 times that rate."""
    generator = np.random.default_rng(seed)
    gaps = np.repeat(generator.choice([0.6, 1.4], jobs // 100 + 1), 100)[:jobs]
    return pd.DataFrame(
        {
            "arrived": np.cumsum(generator.exponential(gaps)),
            "tier": generator.choice(names, jobs),
            "handle_time": erlangs * generator.lognormal(-0.32, 0.8, jobs),
        }
    )


def study_of(file, model=None, log=None, **tables):
    """With no `kind` in `model`, it adds to three servers without preemption."""
    servers = {"kind": "multiserver", "servers": 3, "discipline": "non-preemptive"}
    model = model if model and "kind" in model else servers | (model or {})
    keys = {key: value for key, value in (COLUMNS | (log or {})).items() if value is not None}
    return {"model": {"classes": ["gold", "basic"]} | model, "log": {"file": file} | keys} | tables


def plain_waits(frame, servers, order=("gold", "basic"), room=np.inf):
    """Each job's wait under priority without preemption, or NaN if it finds no room. It shares no code."""
    arrival, size, rank = (
        frame["arrived"].tolist(),
        frame["handle_time"].tolist(),
        frame["tier"].map(order.index).tolist(),
    )
    free, line, waits = [0.0] * servers, [], [np.nan] * len(frame)
    for job, now in enumerate([*arrival, np.inf]):
        while line and min(free) <= now:
            first, server = min(line, key=lambda k: (rank[k], k)), free.index(min(free))
            line.remove(first)
            start = max(free[server], arrival[first])
            waits[first], free[server] = start - arrival[first], start + size[first]
        if now < np.inf and min(free) <= now:
            waits[job], free[free.index(min(free))] = 0.0, now + size[job]
        elif len(line) < room:
            line.append(job)
    return pd.Series(waits, frame.index)

"""How often the 95% intervals of simulated percentiles cover known values. Seeds run from 1.

Usage: intervals.py [SEEDS] [PATTERN], for the cases whose names match the pattern.
"""

import math
import re
import sys

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import brentq
from scipy.stats import gamma, poisson
from timing import print_table

from queuewright.models import Simulation, load_model

PERCENTS = (95, 99, 99.9)
EXPONENTIAL = {"dist": "exponential", "mean": 1}


def erlang_wait(servers, *rates):
    """The top class of M/M/c without preemption: P(wait > t) = C exp(-(c - its rate) t)."""
    load = sum(rates)
    last = poisson.pmf(servers, load) * servers / (servers - load)
    waiting = last / (last + poisson.cdf(servers - 1, load))
    classes = [
        {"name": f"c{k}", "arrival_rate": rate, "service": EXPONENTIAL} for k, rate in enumerate(rates)
    ]
    table = {"kind": "multiserver", "servers": servers, "discipline": "non-preemptive", "classes": classes}
    return table, "wait", lambda p: max(0.0, math.log(waiting / (1 - p / 100))) / (servers - rates[0])


def finite_queue(load, places):
    """With no jumps the high class is M/M/1/K, so a job that finds n others has an Erlang delay."""
    found = load ** np.arange(places) / (load ** np.arange(places)).sum()
    classes = [{"name": "c0", "arrival_rate": load}, {"name": "c1", "arrival_rate": 0.01}]
    table = {"kind": "jump", "service_rate": 1, "buffers": [places, 2], "classes": classes}

    def percentile(p):
        return brentq(lambda t: found @ gamma.sf(t, np.arange(1, places + 1)) - (1 - p / 100), 0, 10 * places)

    return table, "delay", percentile


def inverted(table):
    """By inverting the transform of the delay, which shares no code with the simulator."""
    return table, "delay", lambda p: float(load_model(table).delay_distribution("c0").percentile(p).value)


def switchover(load, share):
    switch = {"dist": "exponential", "mean": 0.02}
    high = {"name": "c1", "arrival_rate": load * (1 - share), "service": EXPONENTIAL, "switch": switch}
    return inverted(
        {"kind": "switchover", "classes": [high, high | {"name": "c0", "arrival_rate": load * share}]}
    )


def sharing(load, share):
    rare = {"name": "c0", "arrival_rate": load * share, "service": EXPONENTIAL}
    return inverted(
        {"kind": "fbps", "classes": [rare, rare | {"name": "c1", "arrival_rate": load * (1 - share)}]}
    )


CASES = {
    "multiserver, 2 servers, load 0.8": lambda: erlang_wait(2, 1.6),
    "multiserver, 1 server, load 0.95": lambda: erlang_wait(1, 0.95),
    "multiserver, 2 servers, load 0.97": lambda: erlang_wait(2, 1.94),
    "multiserver, 300 servers, load 0.97": lambda: erlang_wait(300, 291),
    "multiserver, 1 job in 900, load 0.9": lambda: erlang_wait(10, 0.01, 9),
    "jump, 200 places, load 0.97": lambda: finite_queue(0.97, 200),
    "switchover, load 0.97": lambda: switchover(0.965, 0.5),
    "switchover, 1 job in 100, load 0.8": lambda: switchover(0.8, 0.01),
    "fbps, load 0.97": lambda: sharing(0.97, 0.5),
    "fbps, 1 job in 100, load 0.8": lambda: sharing(0.8, 0.01),
}


def simulate(table, metrics, seed):
    """Only the first round of replications, which is where a simulation stops at the earliest."""
    settings = Simulation(seed=seed, replications=16, percentiles=[])
    found = load_model(table).evaluate("simulation", metrics=metrics, simulation=settings)
    return [[found.metrics[name]["c0"], found.half_widths[name]["c0"]] for name in metrics]


def main(seeds="60", pattern=""):
    rows = []
    for name in filter(re.compile(pattern).search, CASES):
        table, quantity, truth = CASES[name]()
        metrics = [f"{quantity}_p{p}".replace(".", "_") for p in PERCENTS]
        # The lower two are asked for alone, since the last one lengthens the replications.
        runs = Parallel(-1, backend="threading")(
            delayed(lambda seed, t=table, m=metrics: simulate(t, m[:2], seed) + simulate(t, m[2:], seed))(
                seed
            )
            for seed in range(1, int(seeds) + 1)
        )
        rows.append([name])
        for percent, (values, widths) in zip(PERCENTS, np.array(runs, float).transpose(1, 2, 0), strict=True):
            given, exact = ~np.isnan(values), truth(percent)
            covered = np.count_nonzero(np.abs(values - exact)[given] <= widths[given])
            rows[-1].append(f"{covered} of {given.sum()}")
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print_table(["Case", *(f"p{percent}" for percent in PERCENTS)], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Time of all class means under foreground-background sharing, and the same against most-queue.

Run with `python benchmarks/fbps.py`. The comparison needs the `benchmarks` extra.
"""

from importlib.util import find_spec

import numpy as np
from timing import best_time, print_table

from queuewright.models.fbps import FbpsModel
from queuewright.models.fbps.analysis.sizes import sizes_of

LOAD = 0.8
MIXES = {
    "exponential, Erlang, hyperexponential": [
        {"dist": "exponential", "mean": 1},
        {"dist": "erlang", "mean": 1, "k": 3},
        {"dist": "hyperexponential", "mean": 1, "scv": 4},
    ],
    "deterministic, lognormal, Pareto": [
        {"dist": "deterministic", "mean": 1},
        {"dist": "lognormal", "mean": 1, "scv": 4},
        {"dist": "pareto", "mean": 1, "alpha": 2.5},
    ],
    "gamma 0.5, gamma 2.5, Pareto 1.2": [
        {"dist": "gamma", "mean": 1, "shape": 0.5},
        {"dist": "gamma", "mean": 1, "shape": 2.5},
        {"dist": "pareto", "mean": 1, "alpha": 1.2},
    ],
}


def bursty(services: list[dict], phases: int) -> FbpsModel:
    """Three classes with weights 4, 2 and 1. With several phases, the last one is overloaded."""
    rates = np.random.default_rng(1).uniform(0.5, 1.5, (3, phases)) * np.geomspace(1, 6, phases)
    model = FbpsModel(
        phase_durations=np.geomspace(40, 10, phases),
        classes=[
            {"name": name, "arrival_rates": row, "service": service, "weight": weight}
            for name, row, service, weight in zip("abc", rates, services, (4, 2, 1), strict=True)
        ],
    )
    return model.scaled(LOAD / sum(model.arrival_rates().values()))


def class_means() -> None:
    counts = (1, 2, 3, 4, 8)
    print(f"Milliseconds for the means of three classes at load {LOAD}; the target for 3 phases is 20.\n")
    print_table(
        ["Sizes", *(f"{phases} phases" for phases in counts)],
        [
            [mix, *(1e3 * best_time(bursty(services, phases).evaluate, 20) for phases in counts)]
            for mix, services in MIXES.items()
        ],
    )


def against_most_queue() -> None:
    from most_queue.theory.srpt import MG1FbCalc

    rate = 0.7
    truth = 1 / (1 - rate)

    def theirs() -> float:
        calculator = MG1FbCalc()
        calculator.set_sources(rate)
        calculator.set_servers(1.0, "M")
        return calculator.run().v[0]

    def ours() -> float:
        sizes_of.cache_clear()  # like the peer, start from nothing
        jobs = {"name": "jobs", "arrival_rate": rate, "service": {"dist": "exponential", "mean": 1}}
        return FbpsModel(classes=[jobs]).evaluate().metrics["delay"]["jobs"]

    peer, own = best_time(theirs, 20), best_time(ours, 20)
    print(f"M/M/1 at load {rate}, from the parameters to the mean delay; the target speed-up is 10.\n")
    print_table(
        ["Tool", "Milliseconds", "Speed-up", "Relative error"],
        [
            ["most-queue MG1FbCalc", 1e3 * peer, 1.0, abs(theirs() / truth - 1)],
            ["Queuewright", 1e3 * own, peer / own, abs(ours() / truth - 1)],
        ],
    )


if __name__ == "__main__":
    class_means()
    if find_spec("most_queue"):
        against_most_queue()
    else:
        print("Install the benchmarks extra to compare with most-queue.")

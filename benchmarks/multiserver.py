"""The simulator against Ciw, and its values against Ciw and most-queue, on four classes and three servers."""

import time

import ciw
import numpy as np
from most_queue.theory.priority.preemptive.mmk_prty_exact import MMkPriorityExact
from most_queue.theory.priority.preemptive.rdr_a import RDRAPriorityCalc
from timing import best_time, print_table

from queuewright.models import Simulation
from queuewright.models.multiserver import MultiserverModel

MEANS = {"A": 0.2, "B": 0.4, "C": 0.6, "D": 0.8}
SERVERS = 3


def run_ciw(horizon=50_000):
    """Mean delays and jobs a second. An interrupted job leaves several records, so times go by job."""
    network = ciw.create_network(
        arrival_distributions={name: [ciw.dists.Exponential(1.0)] for name in MEANS},
        service_distributions={name: [ciw.dists.Exponential(1 / mean)] for name, mean in MEANS.items()},
        priority_classes=({name: rank for rank, name in enumerate(MEANS)}, ["resume"]),
        number_of_servers=[SERVERS],
    )
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    started = time.perf_counter()
    simulation.simulate_until_max_time(horizon)
    seconds = time.perf_counter() - started
    done = simulation.get_all_records(only=["service"])
    delays = [
        np.mean(
            [r.exit_date - r.arrival_date for r in done if r.customer_class == name and r.arrival_date > 500]
        )
        for name in MEANS
    ]
    return delays, len(done) / seconds


def run_most_queue(calculator):
    solver = calculator(n=SERVERS)
    solver.set_sources([1.0] * len(MEANS))
    solver.set_servers([1 / mean for mean in MEANS.values()])
    return [float(np.ravel(moments)[0]) for moments in solver.run().v]


def time_schedulers(classes, peer_rate):
    """Whole simulations under each scheduler, for every job that passes: drawing, serving and tallying."""
    settings, rows = Simulation(replications=20, length=100_000, warmup=10_000, percentiles=[]), []
    jobs = 20 * 120_000  # a replication runs on for as long as its warm-up
    busy = [each | {"arrival_rate": 1.35} for each in classes]  # at a load of 0.9, most jobs wait
    for discipline, key, values in (
        ("non-preemptive", "admit_below", (40, 30, 20, 10)),
        ("weighted", "weight", (8, 4, 2, 1)),
        ("round-robin", "weight", (8, 4, 2, 1)),
        ("deadline", "offset", (0, 1, 2, 4)),
        ("accumulating", "weight", (8, 4, 2, 1)),
    ):
        tuned = [each | {key: value} for each, value in zip(busy, values, strict=True)]
        model = MultiserverModel(servers=SERVERS, discipline=discipline, classes=tuned)
        seconds = best_time(lambda m=model: m.evaluate("simulation", simulation=settings), 3)
        rows.append([f"{discipline}, with {key}", 1e9 * seconds / jobs, jobs / seconds / peer_rate])
    print_table(["Scheduler, one core", "Nanoseconds a job", "Times Ciw under priority"], rows)


def main():
    classes = [
        {"name": name, "arrival_rate": 1, "service": {"dist": "exponential", "mean": mean}}
        for name, mean in MEANS.items()
    ]
    model = MultiserverModel(servers=SERVERS, discipline="preemptive-fifo", classes=classes)
    peer_delays, peer_rate = run_ciw()
    rows = [["Ciw", round(peer_rate), 1.0]]
    for label, percentiles in (
        ("Queuewright, means", []),
        ("Queuewright, with 8 percentiles", [50, 90, 95, 99]),
    ):
        settings = Simulation(replications=40, percentiles=percentiles)
        # Only measured jobs count; the warm-up and the tail are a fifth more.
        rate = 40 * 100_000 / best_time(lambda s=settings: model.evaluate("simulation", simulation=s), 3)
        rows.append([label, round(rate), rate / peer_rate])
    print_table(["Simulator, one core", "Jobs a second", "Times Ciw"], rows)
    time_schedulers(classes, peer_rate)
    simulated = model.evaluate("simulation", simulation=Simulation(replications=200), jobs=2)
    pairs = zip(simulated.metrics["delay"].values(), simulated.half_widths["delay"].values(), strict=True)
    print_table(
        ["Mean delay", *MEANS],
        [
            ["Queuewright, simulation", *(f"{value:.4f} ± {width:.4f}" for value, width in pairs)],
            ["Queuewright, formula", *model.evaluate().metrics["delay"].values()],
            ["Ciw, 200,000 jobs", *map(float, peer_delays)],
            ["most-queue, truncated chain", *run_most_queue(MMkPriorityExact)],
            ["most-queue, RDR-A", *run_most_queue(RDRAPriorityCalc)],
        ],
    )


if __name__ == "__main__":
    main()

"""Erlang staffing against pyworkforce, and limited room with impatience against Ciw."""

import functools

import ciw
import numpy as np
from pyworkforce.queuing import ErlangC
from timing import best_time, print_table

from queuewright import studies
from queuewright.models import Simulation, load_model
from queuewright.models.simulation.intervals import half_width

# By class: the arrival rate, the mean service and the mean patience.
CLASSES = {"a": (1.2, 1, 2), "b": (1.0, 2, 4)}
SERVERS, ROOM, CIW_RUNS = 3, 6, 200


def fewest(erlangs, limit, **keys):
    """A whole search over 1 to 100,000 servers, with its proof and its headroom."""
    calls = {"name": "calls", "arrival_rate": f"{20 * erlangs}/h", "service": "3 min"}
    model = {"kind": "multiserver", "classes": [calls | keys.pop("calls", {})]} | keys
    search = {"minimize": "servers", "subject_to": limit, "vary": {"servers": {"min": 1, "max": 100_000}}}
    result = studies.optimize({"model": model, "search": search}, jobs=1)
    return f"{result.best.model.servers}, {result.status}"


def peer(erlangs):
    calls = ErlangC(transactions=20 * erlangs, aht=3, asa=1 / 3, interval=60)
    return calls.required_positions(service_level=0.8)["raw_positions"]


def blocking(lines, erlangs):
    calls = {"name": "calls", "arrival_rate": erlangs, "service": 1}
    model = load_model({"kind": "multiserver", "servers": lines, "waiting_room": 0, "classes": [calls]})
    return f"{model.evaluate().metrics['blocked']['calls']:.7f}"


def staffing():
    level, rows = "started_within(20 s) >= 80%", []
    for erlangs in (1000, 99_000):
        ours, theirs = functools.partial(fewest, erlangs, level), functools.partial(peer, erlangs)
        seconds, peer_seconds = best_time(ours), best_time(theirs)
        rows.append(
            [
                f"Erlang C, {erlangs:,} erlangs",
                ours(),
                seconds,
                theirs(),
                peer_seconds,
                peer_seconds / seconds,
            ]
        )
    for label, ours in {
        "Erlang A, 99,000 erlangs": lambda: fewest(99_000, level, calls={"patience": "2 min"}),
        "Erlang B, 99,000 erlangs, 1% blocked": lambda: fewest(99_000, "blocked <= 1%", waiting_room=0),
        "Erlang B, 480 erlangs on 500 lines": lambda: blocking(500, 480),
    }.items():
        rows.append([label, ours(), best_time(ours), "", "", ""])
    print_table(["Question", "Answer", "Seconds", "pyworkforce", "Its seconds", "Ratio"], rows)


def run_ciw(seed):
    """By class: the shares blocked and abandoned, and the wait of those served."""

    def laws(rate_of):
        return {name: [ciw.dists.Exponential(rate_of(*each))] for name, each in CLASSES.items()}

    network = ciw.create_network(
        arrival_distributions=laws(lambda rate, service, patience: rate),
        service_distributions=laws(lambda rate, service, patience: 1 / service),
        reneging_time_distributions=laws(lambda rate, service, patience: 1 / patience),
        priority_classes={name: rank for rank, name in enumerate(CLASSES)},
        number_of_servers=[SERVERS],
        queue_capacities=[ROOM],
    )
    ciw.seed(seed)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(20_000)
    records, values = [each for each in simulation.get_all_records() if each.arrival_date > 100], []
    for name in CLASSES:
        own = [each for each in records if each.customer_class == name]
        values += [np.mean([each.record_type == kind for each in own]) for kind in ("rejection", "renege")]
        values.append(np.mean([each.waiting_time for each in own if each.record_type == "service"]))
    return values


def losses():
    keys = ("arrival_rate", "service", "patience")
    classes = [{"name": name} | dict(zip(keys, each, strict=True)) for name, each in CLASSES.items()]
    table = {"kind": "multiserver", "discipline": "non-preemptive", "servers": SERVERS, "waiting_room": ROOM}
    model = load_model(table | {"classes": classes})
    exact, simulated = model.evaluate(), model.evaluate("simulation", simulation=Simulation(replications=40))
    runs = np.array([run_ciw(seed) for seed in range(CIW_RUNS)])
    cells = [(metric, name) for name in CLASSES for metric in ("blocked", "abandoned", "wait_served")]
    rows = [
        [
            f"{metric}.{name}",
            f"{exact.metrics[metric][name]:.5f}",
            f"{simulated.metrics[metric][name]:.5f} ± {simulated.half_widths[metric][name]:.5f}",
            f"{value:.4f} ± {width:.4f}",
        ]
        for (metric, name), value, width in zip(cells, runs.mean(0), half_width(runs), strict=True)
    ]
    print_table(["Metric", "Exact", "Simulation", "Ciw"], rows)


if __name__ == "__main__":
    staffing()
    losses()

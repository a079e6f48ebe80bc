"""Speed of the switchover family. Run as `python benchmarks/switchover.py`."""

import numpy as np
from timing import best_time, print_table

from queuewright.models import Simulation
from queuewright.models.switchover import SwitchoverModel
from queuewright.models.switchover.levels.classical import MOST_CLASSES
from queuewright.models.switchover.means.prefixes import Prefixes, orders

LAWS = {"exponential": {}, "lognormal": {"scv": 2}, "pareto": {"alpha": 3.5}}


def plant(count: int, law: str = "exponential", interrupted: str = "resume") -> SwitchoverModel:
    """Classes whose rates and times all differ, with a traffic coefficient near 0.8."""
    generator = np.random.default_rng(count)
    rates, services, switches = generator.uniform(0.5, 1.5, (3, count))
    rates *= 0.7 / (rates @ services)
    classes = [
        {
            "name": f"c{k}",
            "arrival_rate": rates[k],
            "service": {"dist": law, "mean": services[k], **LAWS[law]},
            "switch": {"dist": law, "mean": 0.2 * switches[k], **LAWS[law]},
        }
        for k in range(count)
    ]
    return SwitchoverModel(interrupted=interrupted, classes=classes)


def growth() -> None:
    rows = []
    for count in (5, 10, 20, 40, 80, 160):
        model = plant(count)
        seconds = best_time(model.evaluate, 15)
        traffic = model.evaluate().metrics["traffic"][model.names[-1]]
        rows.append([count, traffic, 1e3 * seconds, 1e3 * seconds / count])
    print_table(["classes", "traffic", "all means, ms", "ms per class"], rows)
    rows = [[law, 1e3 * best_time(plant(20, law, "repeat").evaluate)] for law in LAWS]
    print_table(["20 classes under repeat", "all means, ms"], rows)


def algorithms() -> None:
    rows = []
    for count in (4, 6, 8):
        model = plant(count)
        tables, delays = best_time(model.evaluate, 15), model.evaluate().metrics["delay"]
        for method, most in MOST_CLASSES.items():
            if count <= most:
                seconds = best_time(lambda model=model, method=method: model.evaluate(method), 2)
                other = model.evaluate(method).metrics["delay"]
                error = max(abs(other[name] / delays[name] - 1) for name in delays)
                rows.append([count, method, 1e3 * seconds, seconds / tables, error])
    print_table(["classes", "method", "ms", "times the level tables", "relative difference"], rows)


def walk(batch: Prefixes) -> int:
    """Visit every extension of a batch, a few thousand at a time, and count them."""
    seen = 0
    for start in range(0, len(batch), 2048):
        children = batch.take(slice(start, start + 2048)).children()
        seen += len(children) + walk(children)
    return seen


def search() -> None:
    listed = np.random.default_rng(1).permuted(np.tile(np.arange(20), (1000, 1)), axis=1)
    rows = []
    for law in LAWS:
        for interrupted in ("resume", "repeat"):
            small, large = plant(8, law, interrupted), plant(20, law, interrupted)
            tree = best_time(lambda model=small: walk(Prefixes.root(model.queue())), 1)
            each = best_time(lambda model=large: orders(model.queue(), listed), 1) / len(listed)
            rows.append([law, interrupted, tree, 1e3 * each])
    print_table(["times", "scheme", "109,600 prefixes of 8 classes, s", "an order of 20 classes, ms"], rows)


def simulator() -> None:
    model, settings = plant(8), Simulation(replications=4, length=500_000, percentiles=())
    seconds = best_time(lambda: model.evaluate("simulation", simulation=settings), 2)
    print_table(["classes", "million measured jobs simulated a second"], [[8, 2 / seconds]])


if __name__ == "__main__":
    growth()
    algorithms()
    search()
    simulator()

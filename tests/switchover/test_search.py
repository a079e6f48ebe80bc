import itertools

import numpy as np
import pytest

from queuewright import studies
from queuewright.models import load_model
from queuewright.optimize.families import switchover

pytestmark = pytest.mark.slow

SCHEMES = ["resume", "repeat"]


def random_table(seed, count, load, switch=0.4):
    generator = np.random.default_rng(seed)
    means, rates = generator.uniform(0.2, 3, count), generator.uniform(0.2, 1, count)
    classes = [
        {
            "name": f"c{k}",
            "arrival_rate": rate,
            "service": {"dist": "gamma", "mean": mean, "scv": generator.uniform(0.2, 3)},
            "switch": {"dist": "deterministic", "mean": generator.uniform(0, switch)},
        }
        for k, (rate, mean) in enumerate(zip(rates * load / (rates @ means), means, strict=True))
    ]
    return {"kind": "switchover", "classes": classes}


def search(table, goal, limits=()):
    goals = {"minimize": goal, "subject_to": list(limits), "vary": {"order": True, "interrupted": SCHEMES}}
    return studies.optimize({"model": table, "search": goals}, jobs=1)


def stable_designs(table):
    for scheme, order in itertools.product(SCHEMES, itertools.permutations(table["classes"])):
        result = load_model(table | {"interrupted": scheme, "classes": order}).evaluate()
        if not result.unstable:
            yield result.metrics


GOALS = {
    "sum(number)": lambda m: sum(m["number"].values()),
    "spread(delay)": lambda m: np.ptp(list(m["delay"].values())),
    "sum(switching)": lambda m: sum(m["switching"].values()),
    "busy_period / idle + max(wait)": lambda m: m["busy_period"] / m["idle"] + max(m["wait"].values()),
}


@pytest.mark.parametrize("seed", range(3))
def test_the_pruned_walk_agrees_with_brute_force(seed, monkeypatch):
    monkeypatch.setattr(switchover, "MOVE_WORK", 0)
    table = random_table(seed, 5, 0.5 + 0.1 * seed)
    everything = list(stable_designs(table))
    cap = np.median([m["delay"]["c1"] for m in everything])
    allowed = [m for m in everything if m["delay"]["c1"] <= cap]
    for goal, score in GOALS.items():
        result = search(table, goal, [f"delay.c1 <= {cap * (1 + 1e-9)}"])
        assert (result.status, result.best.objectives[0]) == (
            "optimal",
            pytest.approx(min(map(score, allowed))),
        )
    points = np.array([[GOALS["sum(number)"](m), GOALS["sum(switching)"](m)] for m in everything])
    front = sorted(p.tolist() for p in points if not np.any((points < p).all(1)))
    found = [design.objectives for design in search(table, ["sum(number)", "sum(switching)"]).designs]
    np.testing.assert_allclose(found, front, rtol=1e-8)


def test_unstable_orders_are_infeasible_not_errors():
    result = search(random_table(0, 5, 0.99, switch=3), "max(delay)")
    assert result.status == "infeasible"
    assert result.nearest.unstable


def test_twenty_classes_without_switching_get_shortest_first():
    table = random_table(1, 20, 0.7, switch=0)
    for each in table["classes"]:
        each["service"]["scv"] = 1
    goals = {"minimize": "mean(delay)", "trials": 16, "vary": {"order": True}}
    result = studies.optimize({"model": table, "search": goals})
    assert result.status == "feasible"
    assert result.best.model.names == tuple(
        c["name"] for c in sorted(table["classes"], key=lambda c: c["service"]["mean"])
    )


def test_local_moves_reach_the_proved_order(monkeypatch):
    table, goal = random_table(5, 8, 0.55), " + ".join(f"{1 + k % 3}*delay.c{k}" for k in range(8))
    proved = search(table, goal)
    monkeypatch.setattr(switchover, "TRIED", 0)
    moved = search(table, goal)
    assert (proved.status, moved.status) == ("optimal", "feasible")
    assert moved.best.objectives[0] == pytest.approx(proved.best.objectives[0], rel=0.005)

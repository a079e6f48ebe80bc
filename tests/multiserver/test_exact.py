"""The method exact, against reference values, a chain of every job, closed forms and the simulator."""

import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from job_chain import JobChain
from scipy.special import gammaincc

from queuewright.models import InputError, Simulation, load_model
from queuewright.models.evaluation import cells, lookup
from queuewright.models.multiserver.exact import slots

CASES = json.loads(Path(__file__).with_name("everyday.json").read_text())["cases"]
DISCIPLINES = ["fifo", "non-preemptive", "preemptive-fifo", "preemptive-lifo"]
FIXED = {"dist": "deterministic", "mean": 1}


def queue(servers, rates, services=1, patiences=None, discipline="fifo", **keys):
    services, patiences = (x if isinstance(x, list) else [x] * len(rates) for x in (services, patiences))
    classes = [
        {"name": f"c{k}", "arrival_rate": rate, "service": service, "patience": patience}
        for k, (rate, service, patience) in enumerate(zip(rates, services, patiences, strict=True))
    ]
    return load_model(
        {"kind": "multiserver", "servers": servers, "discipline": discipline, "classes": classes} | keys
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_values(case):
    found = load_model(case["model"]).evaluate(metrics=[f"started_within({case['within']})"])
    assert (found.method, found.exact) == ("exact", True)
    for metric, values in case["expect"].items():
        assert found.metrics[metric] == pytest.approx(values, rel=case["rtol"], abs=0), metric


@pytest.mark.parametrize("discipline", DISCIPLINES)
@pytest.mark.parametrize("seed", range(12))
def test_limited_room_agrees_with_a_chain_of_every_job(discipline, seed):
    random = np.random.default_rng(seed)
    count, servers = int(random.integers(1, 4)), int(random.integers(1, 4))
    capacity = min(5, servers + int(random.integers(1, 4)))
    rates = random.uniform(0.2, 1.5, count).tolist()
    services = random.choice([0.7, 1.9][: 1 + seed % 2], count).tolist()
    thetas = random.choice([[0.0], [0.6], [0.0, 0.4, 2.5]][seed % 3], count).tolist()
    thetas = thetas[:1] * count if discipline == "fifo" else thetas
    patiences = [1 / theta if theta else None for theta in thetas]
    model = queue(servers, rates, [1 / mu for mu in services], patiences, discipline, capacity=capacity)
    found = model.evaluate("exact", metrics=["started_within(0.4)", "wait_p97"]).metrics
    chain = JobChain(servers, capacity, discipline, rates, services, thetas)
    assert found["idle"] == pytest.approx(chain.shares[0], rel=1e-8)
    for k, name in enumerate(model.names):
        expected = chain.metrics(k, 0.4)
        expected["started_within(0.4)"] = expected.pop("started_within")
        del expected["tail"]
        assert {key: found[key][name] for key in expected} == pytest.approx(expected, rel=1e-8, abs=1e-13)
        tail = chain.metrics(k, percentile := found["wait_p97"][name])["tail"]
        assert tail == pytest.approx(0.03, rel=1e-7) if percentile else tail <= 0.03


@pytest.mark.parametrize("discipline", DISCIPLINES)
@pytest.mark.parametrize("patience", [None, 1.5])
@pytest.mark.parametrize("services", [1, [0.6, 1.2, 1.2]], ids=["alike", "by-class"])
@pytest.mark.slow
def test_unlimited_room_is_the_limit_of_ample_room(discipline, patience, services):
    """The two sides are solved by different cases: transforms or cuts, and the chain of the whole room."""
    tails = ["started_within(0.3)", "wait_p99"]
    designs = (queue(2, [0.2, 0.25, 0.15], services, patience, discipline, capacity=k) for k in (None, 26))
    unlimited, ample = (each.evaluate("exact", metrics=tails) for each in designs)
    assert unlimited.exact
    for metric, name, value in cells(ample.metrics):
        expected = None if value is None else pytest.approx(value, rel=1e-7, abs=1e-10)
        assert lookup(unlimited.metrics, metric, name) == expected, metric


@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_iteration_agrees_with_elimination(discipline, monkeypatch):
    model = queue(2, [0.5, 0.7, 0.4], [0.6, 1.2, 1.5], 3, discipline, capacity=9)
    eliminated = model.evaluate(metrics=["wait_p95"]).metrics
    monkeypatch.setattr(slots, "WIDE_LEVEL", 0)
    iterated = model.evaluate(metrics=["wait_p95"]).metrics
    assert iterated != eliminated
    for metric, name, value in cells(eliminated):
        assert lookup(iterated, metric, name) == (value and pytest.approx(value, rel=1e-8)), metric


@pytest.mark.slow
def test_three_unlike_classes_on_one_server_wait_as_cobham_says():
    model = queue(1, [0.2, 0.15, 0.2], [0.6, 1.2, 1.5], None, "non-preemptive")
    assert model.evaluate("exact").metrics["wait"] == pytest.approx(
        model.evaluate().metrics["wait"], rel=1e-8
    )


def test_erlang_b_holds_for_any_service_and_at_scale():
    blocked = Fraction(1)
    for lines in range(1, 501):
        blocked = 480 * blocked / (lines + 480 * blocked)
    for room in ({"waiting_room": 0}, {"capacity": 500}):
        found = queue(500, [480], {"dist": "lognormal", "mean": 1, "cv": 3}, **room).evaluate()
        assert found.exact and found.metrics["blocked"]["c0"] == pytest.approx(float(blocked), rel=1e-12)
    assert round(float(blocked), 7) == 0.0143258


@pytest.mark.parametrize("load", [90_000, 100_000, 130_000])
def test_patience_equal_to_service_is_an_infinite_server_queue(load):
    found = (
        queue(100_000, [load], patiences=1).evaluate(metrics=["wait_p99", "started_within(0.001)"]).metrics
    )
    assert found["number"]["c0"] == pytest.approx(load, rel=1e-10)
    assert 1 - found["p_wait"]["c0"] == pytest.approx(gammaincc(100_000, load), abs=1e-10)


def test_tiny_losses_keep_their_digits():
    expected = 0.99 * 0.01**25
    slightly_unlike = queue(1, [0.005, 0.005], [1, 1 + 1e-12], discipline="non-preemptive", capacity=25)
    gamma_law = queue(1, [0.01], {"dist": "gamma", "mean": 1, "shape": 1 + 1e-12}, capacity=25)
    for model in (queue(1, [0.01], capacity=25), slightly_unlike, gamma_law):
        assert model.evaluate().metrics["blocked"]["c0"] == pytest.approx(expected, rel=1e-8, abs=0)


def test_one_server_with_fixed_sizes():
    losses = [queue(1, [0.45, 0.45], FIXED, capacity=k).evaluate().metrics["loss"]["c1"] for k in (9, 10)]
    assert np.round(losses, 4).tolist() == [0.0212, 0.0166]
    # Erlang's formula for the wait of M/D/1.
    within = 0.2 * sum(
        (0.8 * (k - 2.5)) ** k / math.factorial(k) * math.exp(0.8 * (2.5 - k)) for k in range(3)
    )
    found = queue(1, [0.8], FIXED).evaluate(metrics=["started_within(2.5)"])
    assert found.exact and found.metrics["started_within(2.5)"]["c0"] == pytest.approx(within, rel=1e-10)


@pytest.mark.parametrize("capacity", [2, 7, 60, None])
@pytest.mark.parametrize("load", [0.6, 0.95])
def test_a_hyperexponential_server_is_two_exponential_classes(capacity, load):
    """The chain at departures against the chain by class, where the room is limited."""
    mixed = {"dist": "hyperexponential", "probs": [0.75, 0.25], "means": [0.5, 2.5]}
    tails = ["started_within(1.7)", "wait_p90"]
    found = queue(1, [load], mixed, capacity=capacity).evaluate(metrics=tails)
    # A patience too long to matter keeps the second model out of the one-server case.
    expected = queue(1, [0.75 * load, 0.25 * load], [0.5, 2.5], 1e14, capacity=capacity).evaluate(
        metrics=tails
    )
    assert found.exact
    for metric in ("wait", "blocked", "p_wait", "first_start", *tails):
        assert found.metrics[metric]["c0"] == pytest.approx(expected.metrics[metric]["c0"], rel=1e-7), metric


def test_no_priorities_give_every_class_the_same_wait():
    model = queue(1, [7.2, 1.8], [{"dist": "deterministic", "mean": "1/12"}, "1/6"])
    found = model.evaluate()
    assert found.exact and found.metrics["wait"] == pytest.approx({"c0": 0.75, "c1": 0.75})


SIMULATED = {
    **{f"{each}, room": (2, [0.9, 1.2], [0.8, 1.3], [2, 2], each, 6) for each in DISCIPLINES},
    **{f"{each}, overload": (3, [1.5, 2.5], 1, 1.5, each, None) for each in DISCIPLINES},
    "one patient class": (2, [2, 0.3], 1, [0.5, None], "non-preemptive", None),
    "uniform": (1, [0.7, 0.5], [{"dist": "uniform", "min": 0.5, "max": 1.5}, FIXED], None, "fifo", 5),
    "pareto": (1, [0.9], {"dist": "pareto", "mean": 1, "alpha": 2.5}, None, "fifo", 4),
    "fixed": (1, [1.1], FIXED, None, "fifo", 6),
    "fewer places than servers": (5, [2, 1], FIXED, 3, "preemptive-lifo", 3),
}


@pytest.mark.parametrize("name", SIMULATED)
@pytest.mark.slow
def test_the_simulator_agrees(name):
    *design, capacity = SIMULATED[name]
    model, tails = queue(*design, capacity=capacity), ["started_within(0.6)", "wait_p90"]
    exact = model.evaluate("exact", metrics=tails)
    settings = Simulation(replications=20, length=30_000, percentiles=[])
    found = model.evaluate("simulation", metrics=tails, simulation=settings)
    for metric, each, value in cells(exact.metrics):
        width = 2.2 * (lookup(found.half_widths, metric, each) or 0) + 1e-12
        assert lookup(found.metrics, metric, each) == pytest.approx(value, abs=width), (metric, each)


def test_a_fixed_patience_follows_the_formula_of_barrer():
    """M/M/1+D loses (1 - rho) rho e / (1 - rho^2 e), with e = exp(-(1 - rho) patience)."""
    found = queue(1, [0.8], patiences={"dist": "deterministic", "mean": 2}).evaluate()
    expected = 0.2 * 0.8 * math.exp(-0.4) / (1 - 0.64 * math.exp(-0.4))
    assert found.method == "simulation" and "needs exponential" in found.warnings[-1]
    assert found.metrics["abandoned"]["c0"] == pytest.approx(
        expected, abs=2 * found.half_widths["abandoned"]["c0"]
    )


@pytest.mark.parametrize("share, stable", [(0.85, True), (1.15, False)])
def test_impatient_classes_leave_patient_ones_only_some_of_the_servers(share, stable):
    """With preemption, the lower class has the servers that the upper one leaves on its own."""
    left = 2 * (1 - queue(2, [2], patiences=1).evaluate().metrics["utilization"])
    model = queue(2, [2, share * left], 1, [1, None], "preemptive-fifo")
    found = model.evaluate("simulation", simulation=Simulation(replications=2))
    assert found.unstable == (() if stable else ("c1",))


def test_formulas_refuse_loss_and_a_chain_too_large_is_simulated():
    for model in (queue(2, [1], capacity=5), queue(2, [1], patiences=1)):
        with pytest.raises(InputError, match="formula assumes.*Use exact"):
            model.evaluate("formula")
    large = queue(60, [10] * 5, [0.8, 0.9, 1, 1.1, 1.2], 2, "non-preemptive")
    with pytest.raises(InputError, match="states or more"):
        large.evaluate("exact")
    found = large.evaluate(simulation=Simulation(replications=2))
    assert found.method == "simulation" and "states or more" in found.warnings[-1]

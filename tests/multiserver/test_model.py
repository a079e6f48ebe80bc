import json
import math
from pathlib import Path

import mpmath
import numpy as np
import pytest

from queuewright.models import Simulation
from queuewright.models.evaluation import cells, lookup
from queuewright.models.multiserver import MultiserverModel, erlang, simulation
from queuewright.models.simulation.servers.driver import serve
from queuewright.models.simulation.tallies import BLOCKED

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())["cases"]
MEASURES = {
    "p": "p_wait",
    "u": "first_start",
    "h": "preemptions",
    "g": "interruption",
    "w": "wait",
    "v": "delay",
}
DISCIPLINES = ("preemptive-lifo", "preemptive-fifo", "non-preemptive")


def systems():
    for case in CASES:
        for k, entry in enumerate(case.get("by_servers") or case.get("by_order") or [case]):
            named = {each["name"]: each for each in case["classes"]}
            model = MultiserverModel(
                servers=entry.get("servers") or case["servers"],
                discipline=case["discipline"],
                classes=[named[name] for name in entry.get("order", named)],
            )
            yield pytest.param(model, entry, id=f"{case['id']}-{k}")


def queue(servers, discipline, *classes):
    tables = [
        {
            "name": f"c{k}",
            "arrival_rate": rate,
            "service": law if isinstance(law, dict) else {"dist": "exponential", "mean": law},
        }
        for k, (rate, law) in enumerate(classes)
    ]
    return MultiserverModel(servers=servers, discipline=discipline, classes=tables)


@pytest.mark.parametrize(("model", "entry"), list(systems()))
def test_formulas_match_the_reference(model, entry):
    for method, key in (("formula", "formula"), ("formula-b", "formula_B")):
        for letter, expected in entry.get(key, {}).items():
            result = model.evaluate(method)
            found = np.array(list(result.metrics[MEASURES[letter]].values()), float)
            np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-9)
            assert result.exact == entry.get("formula_is_exact", False)
            assert bool(result.warnings) != result.exact


@pytest.mark.parametrize(("model", "entry"), list(systems()))
@pytest.mark.slow
def test_simulation_matches_the_reference(model, entry):
    result = model.evaluate("simulation", simulation=Simulation(replications=16, percentiles=[]))
    for letter, metric in MEASURES.items():
        reference = entry["simulated"][letter]
        for name, mean, width in zip(model.names, reference["mean"], reference["half_width_95"], strict=True):
            value = result.metrics[metric][name]
            if mean is None:
                assert value is None
            else:
                assert abs(value - mean) <= 2.2 * math.hypot(width, result.half_widths[metric][name])


@pytest.mark.parametrize(
    ("servers", "load", "expected"),
    [(3, 2, 4 / 9), (1000, 950, 0.0682534153771414), (100000, 99900, 0.657993511795303), (100000, 10, 0)],
)
def test_erlang_c_without_overflow(servers, load, expected, monkeypatch):
    result = queue(servers, "non-preemptive", (load, 1)).evaluate()
    assert result.metrics["p_wait"]["c0"] == pytest.approx(expected, rel=1e-12, abs=0)
    monkeypatch.setattr(erlang, "SERIES_TERMS", 0)
    assert erlang.erlang_c(servers, np.array([load]))[0] == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("rate", [1e-4, 9e-6, 1e-12, 1e-18])
def test_a_tiny_class_keeps_its_digits(rate):
    def erlang_c(a):
        last = a**10 / mpmath.factorial(10) * 10 / (10 - a)
        return last / (last + sum(a**k / mpmath.factorial(k) for k in range(10)))

    with mpmath.workdps(50):
        expected = float(8 * (erlang_c(8 + mpmath.mpf(rate)) - erlang_c(mpmath.mpf(8))) / rate)
    found = queue(10, "preemptive-fifo", (8, 1), (rate, 1)).evaluate().metrics["preemptions"]["c1"]
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("discipline", DISCIPLINES)
@pytest.mark.parametrize(("servers", "last"), [(1, 2.5), (3, 1)])
def test_classes_above_an_overloaded_one_keep_exact_values(discipline, servers, last):
    model = queue(servers, discipline, (0.3 * servers, 1), (0.2 * servers, 1), (4, last), (1, 7))
    formula = model.evaluate()
    simulated = model.evaluate("simulation", simulation=Simulation(replications=12))
    assert formula.exact
    assert formula.unstable == simulated.unstable == ("c2", "c3")
    for metric, name, value in cells(formula.metrics):
        found = lookup(simulated.metrics, metric, name)
        if value is None:
            assert found is None
        else:
            assert abs(found - value) <= 2.5 * lookup(simulated.half_widths, metric, name) + 1e-12


def test_an_infinite_second_moment_is_explained():
    model = queue(1, "preemptive-fifo", (0.2, 1), (0.2, {"dist": "pareto", "mean": 1, "alpha": 1.5}))
    for result in (model.evaluate(), model.evaluate("simulation", simulation=Simulation(replications=4))):
        assert result.metrics["delay"]["c0"] == pytest.approx(1.25, rel=0.03)
        assert result.metrics["delay"]["c1"] is None
        assert "infinite second moment" in result.warnings[0]
    assert model.replace(discipline="preemptive-lifo").evaluate().metrics["delay"]["c1"] > 1


def test_tails_and_idle_share_of_the_plain_erlang_queue():
    model = queue(3, "non-preemptive", (2, 1))
    wanted = ["wait_p99_5", "started_within(0.5)"]
    result = model.evaluate("simulation", metrics=wanted, simulation=Simulation(replications=16))
    expected = {
        "wait_p99_5": math.log(4 / 9 / 0.005),
        "started_within(0.5)": 1 - 4 / 9 * math.exp(-0.5),
        "wait_p50": 0,
    }
    for metric, value in expected.items():
        assert (
            abs(result.metrics[metric]["c0"] - value)
            <= 2 * result.half_widths[metric]["c0"]
            < 0.1 * value + 1e-9
        )
    assert model.evaluate().metrics["idle"] == pytest.approx(1 / 9)
    assert result.metrics["idle"] == pytest.approx(1 / 9, abs=2 * result.half_widths["idle"])
    exact = model.evaluate(metrics=expected)
    assert exact.method == "exact"
    assert {metric: exact.metrics[metric]["c0"] for metric in expected} == pytest.approx(expected, rel=1e-10)


def test_intervals_cover_the_truth_95_times_in_100():
    model = queue(2, "preemptive-fifo", (0.7, 1), (0.6, 1))
    truth = model.evaluate().metrics["delay"]["c1"]
    settings = [Simulation(seed=seed, replications=6, length=4000, percentiles=[]) for seed in range(200)]
    results = [model.evaluate("simulation", simulation=each) for each in settings]
    assert (
        178
        <= sum(abs(r.metrics["delay"]["c1"] - truth) <= r.half_widths["delay"]["c1"] for r in results)
        <= 198
    )


@pytest.mark.slow
def test_simulation_runs_to_its_precision_or_warns():
    model = queue(2, "preemptive-fifo", (0.7, 1), (0.9, 1))
    precise = model.evaluate("simulation", simulation=Simulation(precision="0.6%"), jobs=2)
    assert precise.half_widths["delay"]["c1"] <= 0.006 * precise.metrics["delay"]["c1"]
    assert not precise.warnings
    assert precise == model.evaluate("simulation", simulation=Simulation(precision=0.006), jobs=1)
    for limit, value in (("max_jobs", 400_000), ("time_limit", 1e-9)):
        cut = model.evaluate("simulation", simulation=Simulation(precision=1e-5, **{limit: value}))
        assert f"Raise simulation.{limit}" in cut.warnings[-1]


def test_loss_and_utilization_are_measured(monkeypatch):
    model, settings = (
        queue(2, "non-preemptive", (0.7, 1), (0.6, 1)),
        Simulation(replications=8, length=20_000),
    )
    result = model.evaluate("simulation", simulation=settings)
    assert 0 < abs(result.metrics["utilization"] - 0.65) < 2 * result.half_widths["utilization"] < 0.02
    assert result.metrics["loss"] == result.half_widths["loss"] == {"c0": 0, "c1": 0}

    def leaky(*arguments):
        history = serve(*arguments)
        history.served.outcome[::10] = BLOCKED
        return history

    monkeypatch.setattr(simulation, "serve", leaky)
    assert model.evaluate("simulation", simulation=settings).metrics["loss"]["c1"] == pytest.approx(
        0.1, abs=0.01
    )

"""Reference values. Each was confirmed by a long simulation, independent of this code."""

import json
from pathlib import Path

import numpy as np
import pytest

from queuewright.models import load_model
from queuewright.models.fbps.analysis.roots import Equation

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())["cases"]
FULL = [name for name, case in CASES.items() if "sojourn_p95" in case]


def load(name):
    return load_model(CASES[name]["model"]), CASES[name]


@pytest.mark.parametrize("name", CASES)
def test_mean_delays(name):
    model, case = load(name)
    result = model.evaluate()
    assert list(result.metrics["delay"].values()) == pytest.approx(case["mean_sojourn"], rel=1e-6)
    assert result.exact and not result.unstable and not result.warnings
    assert load_model(model.to_table()) == model


@pytest.mark.parametrize("name", FULL)
def test_other_means(name):
    model, case = load(name)
    metrics = model.evaluate().metrics
    assert list(metrics["number"].values()) == pytest.approx(case["mean_number"], rel=1e-6)
    assert list(metrics["throughput"].values()) == pytest.approx(case["arrival_rate"], rel=1e-6)
    assert metrics["idle"] == pytest.approx(case["idle_probability"], abs=2e-6)
    for each, known in zip(model.names, case["conditional_mean_sojourn"], strict=True):
        assert model.delay_by_size(known["size"], each) == pytest.approx(known["value"], rel=1e-6)
    empty = Equation(model._queue().at(np.array([60.0]))).empty[0]
    assert empty == pytest.approx(case["idle_probability_by_phase"], abs=2e-6)


@pytest.mark.parametrize("name", FULL)
def test_transforms(name):
    model, case = load(name)
    for point in case["sojourn_lst"]:
        found = [model.delay_transform(complex(*point["s"]), each) for each in model.names]
        assert found == pytest.approx(np.array(point["real"]) + 1j * np.array(point["imag"]), abs=2e-6)


@pytest.mark.parametrize("name", FULL)
@pytest.mark.slow
def test_percentiles(name):
    model, case = load(name)
    result = model.evaluate(metrics=["delay_p95"])
    found = result.metrics["delay_p95"].values()
    for value, known, rel in zip(found, case["sojourn_p95"], case["sojourn_p95_rel_tolerance"], strict=True):
        assert value == pytest.approx(known, rel=rel)
    atoms = any(each.service.dist == "deterministic" for each in model.classes)
    assert result.exact != atoms
    assert bool(result.warnings) == atoms


@pytest.mark.parametrize("name", FULL)
@pytest.mark.slow
def test_joint_queue_lengths(name):
    model, case = load(name)
    counts = np.array(case["joint_queue_length"]["counts"])
    found = model.queue_length_probabilities(dict.fromkeys(model.names, counts.max())).value
    assert found[tuple(counts.T)] == pytest.approx(case["joint_queue_length"]["probability"], abs=2e-6)
    assert found.flat[0] == pytest.approx(case["idle_probability"], abs=2e-6)

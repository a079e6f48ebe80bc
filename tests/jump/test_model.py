import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jump_oracle import jump_model, stationary

from queuewright.models import InputError, Simulation, SolveError, load_model
from queuewright.models.evaluation import cells, lookup

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())["cases"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_cases(case):
    model = load_model(case["model"])
    for method in {"exact", "merging"} & set(case):
        metrics = model.evaluate(method).metrics
        for metric, expected in case[method].items():
            assert metrics[metric] == pytest.approx(expected, rel=1e-9, abs=0)
    assert load_model(model.to_table()) == model


@st.composite
def models(draw):
    rate = st.floats(-4, 2).map(lambda power: 10**power)
    high, low = draw(st.integers(1, 8)), draw(st.integers(1, 8))
    common = draw(st.booleans())
    generator = np.random.default_rng(draw(st.integers(0, 999)))
    matrix = generator.random((high, high) if common else (low + 1, high))
    matrix = draw(st.sampled_from([matrix, matrix.round(), np.ones_like(matrix), 0 * matrix]))
    buffers = {"common_buffer": high} if common else {"buffers": [high, low]}
    servers = draw(st.sampled_from([1, 1, 2, 3, 10]))
    return jump_model(
        draw(rate), draw(rate), 1.3, servers=servers, jump={"matrix": matrix.tolist()}, **buffers
    )


@settings(max_examples=300, deadline=None, derandomize=True)
@given(models())
def test_every_state_agrees_with_the_full_generator(model):
    p = stationary(model)
    np.testing.assert_allclose(model.state_probabilities(), p, rtol=1e-11, atol=0)
    metrics = model.evaluate().metrics
    n1, n2 = np.indices(p.shape)
    assert metrics["high_buffer_length"] == pytest.approx((p * n1).sum(), rel=1e-11, abs=0)
    assert sum(metrics["number"].values()) == pytest.approx((p * (n1 + n2)).sum(), rel=1e-11, abs=0)
    busy = np.minimum(n1 + n2, model.servers)
    assert metrics["utilization"] == pytest.approx((p * busy).sum() / model.servers, rel=1e-11, abs=0)


def finite_queue_loss(load, servers, places):
    logs = np.cumsum(np.log([1, *(load / min(n, servers) for n in range(1, places + 1))]))
    return np.exp(logs[-1] - np.logaddexp.reduce(logs))


@pytest.mark.parametrize(("servers", "places"), [(1, 900), (3, 500), (150, 160)])
@pytest.mark.parametrize("load", [0.6, 1.0, 1.5, 400.0])
@pytest.mark.parametrize("probability", [0, 0.3, 1])
def test_a_large_common_buffer_loses_like_one_finite_queue(servers, places, load, probability):
    offered = load * servers
    model = jump_model(
        0.7 * offered,
        0.3 * offered,
        1,
        servers=servers,
        common_buffer=places,
        jump={"probability": probability},
    )
    expected = finite_queue_loss(offered, servers, places)
    assert model.evaluate().metrics["loss"]["data"] == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("high", [0.6, 1.4, 30])
def test_without_jumps_the_high_class_ignores_the_low_one_however_overloaded(high):
    result = jump_model(high, 5, 1, buffers=[1000, 700]).evaluate()
    assert result.metrics["loss"]["voice"] == pytest.approx(finite_queue_loss(high, 1, 1000), rel=1e-9, abs=0)
    idle = finite_queue_loss(1 / high, 1, 1000)
    assert result.metrics["throughput"]["data"] == pytest.approx(idle, rel=1e-9, abs=0)
    assert (result.metrics["delay"]["data"] is None) == (high == 30) == bool(result.warnings)


def test_a_rare_class_keeps_its_delay():
    delay = jump_model(0.5, 1e-18, 1, buffers=[200, 5]).evaluate().metrics["delay"]["data"]
    assert delay == pytest.approx(1 / (1 - 0.5) ** 2, rel=1e-12)


def test_probabilities_that_underflow_and_grow_back_are_refused():
    jump = {"thresholds": [400, 400], "below": 0, "above": 1}
    with pytest.raises(SolveError):
        jump_model(0.01, 100, 1, buffers=[1000, 1], jump=jump).evaluate()


def test_schemes_give_their_matrices():
    def matrix(**jump):
        return jump_model(buffers=[2, 2], jump=jump).jump_matrix().tolist()

    assert matrix(by_low=[0, 0.5, 1]) == [[0, 0], [0.5, 0.5], [1, 1]]
    assert matrix(by_high=[1, "25%"]) == [[1, 0.25]] * 3
    assert matrix(thresholds=[-1, 0, 1], below=0.9, above=0.1) == [[0.1, 0.1], [0.9, 0.1], [0.9, 0.9]]


def test_merging_comes_with_the_exact_values_and_its_error():
    model = load_model(CASES[1]["model"])
    document = model.evaluate("merging").to_dict()
    assert not document["exact"]
    assert document["compared"]["exact"] == model.evaluate().metrics
    assert document["relative_errors"]["exact"]["low_buffer_length"] == pytest.approx(
        0.62663 / 2.25011 - 1, 1e-4
    )
    assert "loss of data" in document["warnings"][0]
    with pytest.raises(InputError, match="one server"):
        model.replace(servers=2).evaluate("merging")


@pytest.mark.parametrize("case", [CASES[k] for k in (4, 5, 6, 8, 9, 10)], ids=lambda case: case["name"])
def test_simulation_agrees_with_the_exact_solver(case):
    model = load_model(case["model"])
    simulated = model.evaluate("simulation", simulation=Simulation(replications=12, length=50_000))
    for metric, name, value in cells(model.evaluate().metrics):
        width = lookup(simulated.half_widths, metric, name)
        assert abs(lookup(simulated.metrics, metric, name) - value) <= 2.5 * width + 1e-5 * value + 1e-5
        assert width <= 0.05 * value + 1e-4

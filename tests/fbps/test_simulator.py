"""The simulator on traces worked out on paper, and against the analysis."""

import numpy as np
import pytest

from queuewright.models import InputError, Simulation
from queuewright.models.fbps import FbpsModel
from queuewright.models.fbps.simulation import serve
from queuewright.models.simulation.replication import Replication
from queuewright.models.traffic.traces import Streams, Trace

pytestmark = pytest.mark.slow

SETTINGS = Simulation(replications=16, length=150_000)


def departures(jobs, weights=(1, 1), exponents=(1, 1)):
    arrival, rank, size = zip(*jobs, strict=True)
    trace = Trace(np.array(arrival, dtype=float), np.array(rank), np.array(size, dtype=float))
    return serve(trace, np.array(weights, dtype=float), np.array(exponents, dtype=float))[0]


def trace_of(model, length):
    return Replication(Streams(1, 0), 0, length).draw(model.traffic())


def test_a_newcomer_catches_up_and_then_shares():
    assert departures([(0, 0, 3), (1, 0, 2)]) == pytest.approx([5, 4])


def test_weights_split_the_server():
    # The second job reaches index 1 at time 4, and then takes three quarters of the server.
    assert departures([(0, 0, 3), (1, 1, 6)], weights=(1, 3)) == pytest.approx([9, 8])


def test_ties_leave_together():
    assert departures([(0, 0, 1), (0.5, 1, 2)], weights=(1, 2)) == pytest.approx([3, 3])


def test_power_law_index():
    # At time 6 the first two have index 2. Index y then takes the service y + y^2 + min(y, 2.5) in all.
    jobs = [(0, 0, 3), (1, 1, 16), (6, 0, 2.5)]
    assert departures(jobs, exponents=(1, 2)) == pytest.approx([3 + 9 + 2.5, 21.5, 2.5 + 6.25 + 2.5])


def test_a_deep_stack():
    arrival = np.cumsum(np.linspace(1, 0.5, 300))
    end = departures([(time, 0, 2) for time in arrival])
    assert end == pytest.approx(np.full(300, arrival[0] + 600))


def test_jobs_do_not_depend_on_weights_or_order(bursty):
    model = bursty()
    first = trace_of(model, 1000)
    second = trace_of(model.replace(classes=[each.replace(weight=9) for each in model.classes[::-1]]), 1000)
    assert np.array_equal(first.arrival, second.arrival) and np.array_equal(first.size, second.size)
    assert np.array_equal(first.rank, 1 - second.rank)


def assert_agree(model, metrics=("delay", "wait", "number", "throughput"), tails=()):
    """Two half-widths are over four standard errors."""
    exact = model.evaluate(metrics=tails)
    simulated = model.evaluate("simulation", simulation=SETTINGS)
    assert simulated.unstable == exact.unstable
    for metric in (*metrics, *tails):
        for name, value in exact.metrics[metric].items():
            width = simulated.half_widths[metric][name]
            if value is None:
                assert simulated.metrics[metric][name] is None
            else:
                assert width < 0.08 * value
                assert simulated.metrics[metric][name] == pytest.approx(value, abs=2 * width)
    idle = exact.metrics["idle"]
    assert simulated.metrics["idle"] == pytest.approx(idle, abs=2 * simulated.half_widths["idle"])
    return simulated


@pytest.mark.parametrize("seed", range(6))
def test_one_phase_overloaded(seed):
    random = np.random.default_rng(seed)
    laws = [
        {"dist": "gamma", "shape": 0.4},
        {"dist": "deterministic"},
        {"dist": "lognormal", "scv": 2},
        {"dist": "erlang", "k": 200},
        {"dist": "pareto", "alpha": 3},
        {"dist": "hyperexponential", "scv": 3},
    ]
    classes = [
        {
            "name": name,
            "arrival_rates": random.uniform(0.8, 1.2, 3) * [0.7, 0.05, 0.15],
            "service": {**laws[(seed + k) % 6], "mean": random.uniform(0.8, 1.2)},
            "weight": 10 ** random.uniform(-1, 1),
            "exponent": random.uniform(0.5, 2) if seed % 2 else 1,
        }
        for k, name in enumerate("abc")
    ]
    model = FbpsModel(phase_durations=[8, 30, 15], classes=classes)
    queue = model._queue()
    assert queue.load < 1 < (queue.mean_sizes @ queue.arrivals.phase_rates)[0]
    assert_agree(model, tails=["delay_p90"] if seed in (0, 5) else [])


def test_arrivals_that_change_the_phase():
    sizes = {"dist": "gamma", "mean": 1, "shape": 1.5}
    classes = [
        {"name": "a", "arrival_matrix": [[0.7, 0.1], [0, 0.1]], "service": sizes},
        {"name": "b", "arrival_matrix": [[0.1, 0], [0.05, 0.2]], "service": sizes, "weight": 4},
    ]
    assert_agree(FbpsModel(phase_changes=[[-1, 0.1], [0.05, -0.4]], classes=classes))


def test_poisson(bursty):
    assert_agree(bursty({"arrival_rates": [0.3, 0.3]}, {"arrival_rates": [0.4, 0.4]}))


def test_a_stable_class_in_overload(bursty):
    model = bursty({"service": {"dist": "deterministic", "mean": 0.5}}, {"arrival_rates": [1, 1]})
    simulated = assert_agree(model)
    assert simulated.unstable == ("b",) and len(simulated.warnings) == 1


def test_numbers_seen_by_arrivals(bursty):
    model = bursty({"service": {"dist": "erlang", "mean": 1, "k": 2}})
    trace = trace_of(model, 1_000_000)
    end = serve(trace, np.array([3.0, 1.0]), np.ones(2))[0]
    times, counted = trace.arrival[trace.rank == 1], trace.rank == 0
    seen = np.searchsorted(trace.arrival[counted], times) - np.searchsorted(np.sort(end[counted]), times)
    batches = np.array([np.bincount(part)[:4] / len(part) for part in np.array_split(seen, 20)])
    error = batches.std(0, ddof=1) / np.sqrt(20)
    assert np.all(
        np.abs(model.queue_length_probabilities({"a": 3}, seen_by="b").value - batches.mean(0)) < 4 * error
    )
    assert abs(model.queue_length_probabilities({"a": 0}).value[0] - batches.mean(0)[0]) > 20 * error[0]


def test_infinite_variance_is_flagged(bursty):
    model = bursty({"service": {"dist": "pareto", "mean": 1, "alpha": 1.5}})
    found = model.evaluate("simulation", simulation=Simulation(replications=2, length=1000))
    assert "of a have a heavy Pareto tail (alpha 1.5)" in found.warnings[0]


def test_phases_too_fast_to_simulate(bursty):
    with pytest.raises(InputError, match="for each arrival"):
        bursty(phase_durations=[1e-6, 4e-6]).evaluate("simulation")

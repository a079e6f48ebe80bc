import numpy as np
import pytest
from pytest import approx

from queuewright.models import Simulation
from queuewright.models.evaluation import cells, lookup
from queuewright.models.simulation.replication import Replication
from queuewright.models.simulation.timing import Timing
from queuewright.models.switchover.paths import Pools, SamplePath, sample_path, serve
from queuewright.models.traffic.traces import Streams, Trace

SETTINGS = Simulation(replications=20, length=40_000, percentiles=())


def assert_agrees(model):
    """Hundreds of values are compared, so each gets 2.5 of its 95% half-widths, which must be narrow."""
    exact, simulated = model.evaluate(), model.evaluate("simulation", simulation=SETTINGS)
    assert simulated.unstable == exact.unstable and not simulated.exact
    for metric, name, value in cells(exact.metrics):
        estimate, width = (lookup(each, metric, name) for each in (simulated.metrics, simulated.half_widths))
        if value is None:
            assert estimate is None
        else:
            assert abs(estimate - value) <= 2.5 * width + 1e-12, (metric, name)
            assert width <= 0.15 * value + 1e-12, (metric, name)


def test_reference_cases(case):
    assert_agrees(case["model"])


@pytest.mark.parametrize("seed", range(2))
def test_every_law(random_model, scheme, seed):
    assert_agrees(random_model(seed, 5, scheme, load=0.35))


def test_stable_classes_above_an_unstable_one(build):
    assert_agrees(build((0.3, 1, 0.2), (0.9, 1, 0.1)))
    assert_agrees(build((2, 1, 0.2)))


def test_repeats_that_beat_the_mean_service_time(build):
    erratic = {"dist": "hyperexponential", "mean": 1, "scv": 50}
    assert_agrees(build((2, 0.01, 0), (0.05, erratic, 0), interrupted="repeat"))


@pytest.mark.parametrize(("repeat", "departure"), [(False, 9.0), (True, 13.0)])
def test_a_trace_worked_by_hand(repeat, departure):
    # The low job's switch is cut at 1 and finished from 2.5 to 3.5; its service is cut at 4.5.
    arrival, rank, size = np.array([0, 1, 4.5]), np.array([1, 0, 0]), np.array([2.0, 1, 1])
    pool, edges = np.array([0.5, 0.5, 2, 2, 5]), np.array([0, 2, 2, 4, 5])
    start, end, spent, periods, pauses = path = SamplePath.blank(3, 2)
    short, count, paused = serve(
        Trace(arrival, rank, size), repeat, Pools(pool, edges), Timing.between(0, 99), path
    )
    assert (short, start.tolist(), end.tolist()) == (-1, [3.5, 1.5, 5], [departure, 2.5, 6])
    assert spent.tolist() == [1, 2, 4, departure - 7] and periods[:count].tolist() == [departure]
    assert pauses[:paused].tolist() == [[1, 4.5, 8]]


def test_pools_that_run_out_are_drawn_again(build):
    model = build((0.3, 1, 0.2), (0.2, 1, 0.3), interrupted="repeat")
    run = Replication(Streams(1, 0), 100, 20_000)
    trace = run.draw(model.traffic())
    starved, ample = (
        sample_path(model.queue(), trace, run.streams, run.timing(trace), np.full(2, share))
        for share in (0, 1)
    )
    assert starved.end == approx(ample.end, rel=1e-15)

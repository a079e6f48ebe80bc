import itertools

import numpy as np
import pytest

from queuewright import studies

pytestmark = pytest.mark.slow


def weighted(model, weights):
    return model.replace(classes=[c.replace(weight=w) for c, w in zip(model.classes, weights, strict=True)])


def study(**search):
    table = studies.load_study(studies.example("bursty-requests")).to_dict()
    table["search"] |= search
    return table


@pytest.fixture(scope="module")
def grid():
    model = studies.load_study(study()).model
    weights = itertools.product([1], *[np.geomspace(0.1, 10, 19)] * 2)
    return np.array([list(weighted(model, each).evaluate().metrics["delay"].values()) for each in weights])


def test_the_weights_beat_a_grid_within_their_limits(grid):
    result = studies.optimize(
        study(minimize="delay.interactive", subject_to=["delay.api <= 1.2", "delay.batch <= 3.2"])
    )
    delay = list(result.best.model.evaluate().metrics["delay"].values())
    assert delay[1] <= 1.2 and delay[2] <= 3.2
    assert delay[0] <= grid[(grid[:, 1] <= 1.2) & (grid[:, 2] <= 3.2), 0].min()
    assert (result.status, result.best.model.classes[0].weight) == ("feasible", 1)


def test_a_fairness_goal_with_a_kink_is_refined_to_equality():
    result = studies.optimize(study(minimize="max(delay)", subject_to=[], trials=24))
    assert np.ptp(list(result.best.metrics["delay"].values())) < 1e-4


@pytest.mark.thorough
def test_the_front_is_not_beaten_by_the_grid(grid):
    result = studies.optimize(
        study(minimize=["delay.interactive", "delay.batch"], subject_to="delay.api <= 1.2", trials=96)
    )
    front = np.array([design.objectives for design in result.designs])
    assert len(front) > 30
    for interactive, _, batch in grid[grid[:, 1] <= 1.2]:
        assert not np.any((front > [1.03 * interactive, 1.03 * batch]).all(1))


def test_a_percentile_limit_is_met_and_binds():
    classes = [
        {"name": name, "arrival_rate": rate, "service": {"dist": "exponential", "mean": mean}}
        for name, rate, mean in (("web", 0.8, 0.5), ("batch", 0.15, 2))
    ]
    search = {
        "minimize": "delay.web",
        "subject_to": "delay_p95.batch <= 26",
        "vary": {"weights": {"min": 0.01, "max": 100}},
    }
    result = studies.optimize(
        {"model": {"kind": "fbps", "classes": classes}, "search": search | {"trials": 16}}
    )
    assert 25.5 <= result.best.model.delay_distribution("batch").percentile(95).value <= 26
    assert sum(trial.stage == "Checking percentiles" for trial in result.trials) > 0

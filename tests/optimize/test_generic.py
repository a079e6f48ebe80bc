import json

import pytest
from jump_oracle import jump_model, jump_table

from queuewright import studies
from queuewright.optimize.execution import workers

pytestmark = pytest.mark.slow

LIMITS = ["max(loss) <= 0.002", "delay.voice <= 1.3"]


def dimensioning(**settings):
    search = {
        "minimize": "total_buffer + 20*service_rate",
        "subject_to": LIMITS,
        "vary": {"buffers": {"total": {"min": 2, "max": 90}}, "service_rate": [2.8, 3.2, 3.6]},
    }
    return {"model": jump_table(jump={"probability": 0.3}), "search": search | settings}


@pytest.fixture(scope="module")
def cheapest():
    for cost, total, rate in sorted((t + 20 * r, t, r) for t in range(2, 91) for r in (2.8, 3.2, 3.6)):
        for high in range(1, total):
            model = jump_model(service_rate=rate, buffers=[high, total - high], jump={"probability": 0.3})
            metrics = model.evaluate().metrics
            if max(metrics["loss"].values()) <= 0.002 and metrics["delay"]["voice"] <= 1.3:
                return cost


@pytest.mark.parametrize("sampler", ["tpe", "NSGA-II", "random"])
def test_every_sampler_ends_at_the_cheapest_design_without_repeats(sampler, cheapest):
    result = studies.optimize(dimensioning(sampler=sampler, trials=200))
    assert (result.status, result.best.objectives) == ("feasible", [pytest.approx(cheapest)])
    designs = [json.dumps(trial.design) for trial in result.trials]
    assert len(designs) == len(set(designs))


def test_the_result_is_the_same_in_worker_processes(monkeypatch):
    study = dimensioning(sampler="nsga2", trials=48)
    alone = studies.optimize(study, jobs=1)
    monkeypatch.setattr(workers.Workers, "_processes_pay", staticmethod(lambda *_: True))
    assert studies.optimize(study, jobs=2) == alone
    assert studies.optimize(dimensioning(sampler="nsga2", trials=48, seed=2), jobs=1).trials != alone.trials


def test_the_threshold_search_is_the_same_on_any_number_of_threads():
    search = {"minimize": "delay.data", "subject_to": ["max(loss) <= 0.03", "delay.voice <= 1.2"]}
    study = {
        "model": jump_table(),
        "search": search | {"vary": {"buffers": {"total": 22}, "jump": "thresholds"}},
    }
    assert studies.optimize(study, jobs=1) == studies.optimize(study, jobs=3)


def test_a_small_space_is_enumerated_and_a_maximum_keeps_its_sign():
    search = {
        "maximize": "sum(throughput)",
        "subject_to": "total_buffer < 9",
        "vary": {"common_buffer": {"min": 1, "max": 20}},
    }
    result = studies.optimize({"model": jump_table(), "search": search})
    load = 2.8 / 3
    expected = 2.8 * (1 - (1 - load) * load**8 / (1 - load**9))
    assert (result.status, result.gap, len(result.trials)) == ("optimal", 0, 20)
    assert [result.bound] == result.best.objectives == [pytest.approx(expected)]


def test_headroom_is_the_load_at_which_the_limit_binds():
    classes = [{"name": "jobs", "arrival_rate": 0.5, "service": {"dist": "exponential", "mean": 1}}]
    model = {"kind": "multiserver", "discipline": "non-preemptive", "classes": classes}
    search = {"minimize": "servers", "subject_to": "delay.jobs <= 5", "vary": {"servers": [1, 2]}}
    scenarios = [{"name": "now"}, {"name": "peak", "load": 1.25}]
    room = studies.optimize({"model": model, "search": search, "scenarios": scenarios}).headroom
    assert (room.factor, room.breaks) == (pytest.approx(0.8 / 0.625, rel=1e-3), "delay.jobs <= 5")


def test_no_headroom_is_claimed_where_nothing_can_break():
    search = {"minimize": "max(loss)", "vary": {"common_buffer": [4, 5]}}
    assert studies.optimize({"model": jump_table(), "search": search}).headroom is None


def test_a_time_limit_gives_the_best_so_far():
    result = studies.optimize(dimensioning(sampler="tpe", trials=10_000, time_limit=1e-9))
    assert not result.complete and "time limit" in result.warnings[-1]
    assert result.status in ("feasible", "not-found") and (result.best or result.nearest)

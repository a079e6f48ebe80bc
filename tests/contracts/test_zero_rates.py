"""A class with no arrivals changes nothing for the others, and breaks no limit."""

import pytest
from designs import DESIGNS, erlang_table, table_of

from queuewright import studies
from queuewright.models import InputError, Simulation, load_model
from queuewright.models.evaluation import lookup


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("absent, other", ["ab", "ba"])
def test_no_arrivals_are_the_limit_of_few(design, absent, other):
    model = load_model(table_of(design, "poisson"))
    none, few = (model.scaled({absent: factor}).evaluate() for factor in (0, 1e-9))
    simulated = model.scaled({absent: 0}).evaluate(
        "simulation", simulation=Simulation(replications=8, length=20_000)
    )
    for metric in ("delay", "wait", "number", "waiting", "loss", "throughput"):
        assert none.metrics[metric][other] == pytest.approx(few.metrics[metric][other], rel=1e-6, abs=1e-8)
        for found in (none, simulated):
            assert found.metrics[metric][absent] == (0 if model.metrics[metric].additive else None)
    if none.exact:
        width = 3 * simulated.half_widths["delay"][other]
        assert simulated.metrics["delay"][other] == pytest.approx(none.metrics["delay"][other], abs=width)
    assert not any(
        f"of {absent} " in each or "starved" in each for each in none.warnings + simulated.warnings
    )


SEARCHES = {
    "jump": [{"jump": "thresholds"}, {"jump": "matrix"}, {"jump": "probability"}, {"buffers": {"total": 7}}],
    "multiserver-non-preemptive": [{"order": True, "servers": [1, 2, 3]}],
    "multiserver-room": [{"waiting_room": {"min": 0, "max": 4}}],
    "switchover-resume": [{"order": True}],
    "fbps": [{"weights": {"min": 0.1, "max": 10}}],
}


@pytest.mark.slow
@pytest.mark.parametrize("design, vary", [(key, vary) for key in SEARCHES for vary in SEARCHES[key]], ids=str)
@pytest.mark.parametrize("absent", "ab")
def test_a_quiet_scenario_without_one_class_changes_no_answer(design, vary, absent):
    limits = ["loss <= 0.5", "throughput >= 0.01", "delay.a - delay.b <= 50", "mean(wait) <= 50"]
    study = {
        "model": table_of(design, "poisson"),
        "search": {"minimize": "max(number)", "subject_to": limits, "vary": vary},
    }
    scenarios = [{"name": "day"}, {"name": "night", "load": 0.5, "arrival_rates": {absent: 0}}]
    plain, both = studies.optimize(study), studies.optimize(study | {"scenarios": scenarios})
    assert both.best.objectives == pytest.approx(plain.best.objectives, rel=1e-4)
    assert both.best.scenarios["night"]["delay"][absent] is None


def test_the_day_binds_and_a_scenario_can_start_a_class():
    search = {"minimize": "servers", "subject_to": "wait <= 0.25", "vary": {"servers": {"min": 1, "max": 40}}}
    for rate, other in ((2, 0), (0, 2)):
        scenarios = [{"name": "one"}, {"name": "other", "arrival_rates": {"c1": other}}]
        result = studies.optimize(
            {"model": erlang_table(1, 1, rate), "search": search, "scenarios": scenarios}
        )
        assert (result.status, result.best.model.servers) == ("optimal", 5)


@pytest.mark.parametrize("design", ["jump", "multiserver-room", "switchover-resume", "fbps"])
@pytest.mark.parametrize("axis", ["load", "arrival_rate.a"])
def test_a_sweep_may_start_at_no_traffic(design, axis):
    sweep = {"vary": {axis: [0, 1e-9]}, "metrics": ["delay", "max(delay)"], "subject_to": "delay <= 100"}
    none, few = studies.sweep({"model": table_of(design, "poisson"), "sweep": sweep}).points
    assert none.limits_hold and none.metrics["delay"]["a"] is None
    for metric, name in (("idle", None), ("utilization", None), ("number", "b")):
        assert lookup(none.metrics, metric, name) == pytest.approx(
            lookup(few.metrics, metric, name), abs=1e-6
        )


def test_some_class_must_arrive_and_an_objective_needs_one():
    with pytest.raises(InputError, match="at least one class"):
        load_model(erlang_table(1, 0, 0))
    search = {"minimize": "delay.c1", "vary": {"servers": [1, 2]}}
    with pytest.raises(InputError, match="needs a class with no arrivals"):
        studies.optimize({"model": erlang_table(1, 0.5, 0), "search": search})


def test_one_jump_class_is_told_how_to_be_a_multiserver_model():
    model = {
        "kind": "jump",
        "service_rate": 60,
        "common_buffer": 13,
        "classes": [{"name": "a", "arrival_rate": 60}],
    }
    with pytest.raises(InputError, match='"multiserver" and capacity = 13.*rate = 60'):
        load_model(model)
    found = load_model(model | {"classes": [*model["classes"], {"name": "b", "arrival_rate": 0}]}).evaluate()
    assert (found.metrics["loss"]["a"], found.metrics["number"]["a"]) == pytest.approx((1 / 14, 6.5))

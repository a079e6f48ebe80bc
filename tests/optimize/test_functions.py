"""Python functions as goals, against the same goals written as text."""

import functools
import json
import math

import logged
import pytest
from designs import erlang_table, table_of
from jump_oracle import jump_table

from queuewright import studies
from queuewright.models import InputError
from queuewright.models.multiserver import MultiserverModel
from queuewright.optimize.execution import workers

QUICK = {"replications": 4, "length": 3000}


def study_of(model, vary, minimize, subject_to=(), **search):
    return {"model": model, "search": {"minimize": minimize, "subject_to": subject_to, "vary": vary} | search}


def staffing(minimize, subject_to=(), **search):
    return study_of(
        erlang_table(1, 2, 1.5), {"servers": {"min": 1, "max": 12}}, minimize, subject_to, **search
    )


def cost(model, metrics):
    return model.servers + 10 * metrics["wait"]["c1"]


@pytest.mark.parametrize(
    ("design", "vary", "status"),
    [
        ("jump", {"buffers": {"total": 9}}, "optimal"),
        ("jump", {"buffers": {"total": 4}, "jump": "thresholds"}, "optimal"),
        ("multiserver-non-preemptive", {"servers": {"min": 1, "max": 3}, "order": True}, "optimal"),
        ("switchover-resume", {"order": True, "interrupted": ["resume", "repeat"]}, "optimal"),
        ("fbps", {"weights": {"min": 0.1, "max": 10}}, "feasible"),
    ],
)
def test_functions_give_the_answer_of_the_same_goals_as_text(design, vary, status):
    model, bound = table_of(design, "poisson"), 2.1 if "multi" in design else 1.6
    text = studies.optimize(study_of(model, vary, "delay.a", f"delay.b <= {bound}", trials=16))
    goals = (
        lambda model, metrics: metrics["delay"]["a"],
        [lambda model, metrics: metrics["delay"]["b"] - bound],
    )
    result = studies.optimize(study_of(model, vary, *goals, trials=16))
    assert (result.status, result.best.objectives) == (status, pytest.approx(text.best.objectives, rel=1e-6))
    assert result.objectives[0].goal == result.best.limits[0].goal == "<lambda>"


def test_no_trend_is_assumed_of_a_function():
    def lucky(model, metrics):
        return -1 if model.servers == 137 else 1

    result = studies.optimize(
        study_of(erlang_table(1, 2), {"servers": {"min": 1, "max": 300}}, "servers", [lucky])
    )
    assert (result.status, result.best.model.servers) == ("optimal", 137)


@pytest.mark.parametrize("form", ["thresholds", "monotone-thresholds", "matrix"])
def test_a_large_scheme_is_searched_without_a_proof_and_always_shown_in_its_form(form):
    def delay(model, metrics):
        assert (model.jump.matrix if form == "matrix" else model.jump.thresholds) and model.buffers
        return metrics["delay"]["data"]

    def fair(model, metrics):
        return abs(metrics["loss"]["voice"] - metrics["loss"]["data"]) - 0.01

    vary = {"buffers": {"total": 12}, "jump": form}
    result = studies.optimize(study_of(jump_table(), vary, delay, [fair, "delay.voice <= 1.1"], trials=16))
    vary["jump"] = form.replace("matrix", "thresholds")
    text = studies.optimize(
        study_of(jump_table(), vary, "delay.data", ["spread(loss) <= 0.01", "delay.voice <= 1.1"])
    )
    assert (result.status, result.bound, result.shadow_prices) == ("feasible", None, [])
    assert result.best.objectives[0] <= 1.02 * text.best.objectives[0] and len(result.comparisons) >= 2


def test_a_function_sees_each_scenarios_traffic_and_every_corner_of_a_tolerance():
    def busy_enough(model, metrics):
        offered = sum(model.arrival_rates().values())
        assert metrics["utilization"] == pytest.approx(offered / model.servers)
        return 0.45 - metrics["utilization"]

    study = staffing([], [busy_enough], maximize="servers", rate_tolerance="20%")
    result = studies.optimize(study | {"scenarios": [{"name": "peak", "load": 1.25}]})
    assert result.best.model.servers == math.floor(3.5 * 1.25 * 0.8 / 0.45)


def test_closures_work_with_worker_processes(monkeypatch):
    price = 3
    study = staffing([lambda model, metrics: price * model.servers, functools.partial(cost)])
    alone = studies.optimize(study, jobs=1)
    monkeypatch.setattr(workers.Workers, "_processes_pay", staticmethod(lambda *_: True))
    assert studies.optimize(study, jobs=2) == alone
    assert [each.goal for each in alone.objectives] == ["<lambda>", "cost"]


def test_a_run_is_stored_and_a_changed_function_reuses_its_metrics(tmp_path, monkeypatch):
    result = studies.optimize(staffing(cost), tmp_path)
    assert studies.load_result(tmp_path) == result and "cost" in studies.report(tmp_path).read_text("utf-8")

    def changed(model, metrics):
        return model.servers + 1000 * metrics["wait"]["c1"]

    changed.__name__ = "cost"
    expected = studies.optimize(staffing("servers + 1000 * wait.c1")).best
    solved, solve = [], MultiserverModel.solve
    monkeypatch.setattr(MultiserverModel, "solve", lambda self, *a: solved.append(self) or solve(self, *a))
    again = studies.optimize(staffing(changed), tmp_path).best
    assert again.model == expected.model != result.best.model
    assert {each.servers for each in solved} <= {
        again.model.servers,
        1,
    }  # the headroom, and the design as given
    with pytest.raises(InputError, match="never runs code"):
        studies.optimize(json.loads((tmp_path / "run.json").read_text())["study"])


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (lambda metrics: 1 / 0, "raised ZeroDivisionError"),
        (lambda metrics: math.nan, "returned nan"),
        (lambda metrics: None, "returned None"),
        (lambda metrics: True, "returned True"),
        (lambda metrics: metrics["delay_p95"], r'raised KeyError.*metrics = \["delay_p95"\]'),
    ],
)
def test_a_failing_function_is_named_with_its_design_and_the_work_is_kept(outcome, message, tmp_path):
    def faulty(model, metrics):
        return outcome(metrics) if model.servers == 9 else -1.0

    with pytest.raises(InputError, match=message) as caught:
        studies.optimize(staffing("servers", [faulty]), tmp_path)
    assert "function faulty" in str(caught.value) and "servers = 9" in str(caught.value)
    assert (caught.value.__cause__ is not None) == ("raised" in message)
    assert "evaluations" in (tmp_path / "journal.log").read_text()


@pytest.mark.parametrize("method", [None, "simulation"])
def test_a_function_gets_the_percentiles_that_it_asks_for(method):
    def late(model, metrics):
        return metrics["delay_p80"]["c1"] - 1.8

    late.metrics = ["delay_p80"]
    ours, text = (
        studies.optimize(staffing("servers", [limit], method=method) | {"simulation": QUICK}).best
        for limit in (late, "delay_p80.c1 <= 1.8")
    )
    assert ours.model == text.model and ours.limits[0].slack == pytest.approx(text.limits[0].slack)


def test_a_simulation_cannot_show_that_a_functions_loss_is_tiny():
    def rare(model, metrics):
        return metrics["loss"]["voice"] - 1e-9

    study = study_of(
        jump_table(service_rate=30), {"common_buffer": [40, 50]}, "total_buffer", [rare], method="simulation"
    )
    result = studies.optimize(study | {"simulation": QUICK})
    assert result.status == "not-found" and result.nearest.limits[0].verdict == "too close to tell"


def test_a_function_gets_a_logs_margin():
    def on_log(limit):
        search = {"minimize": "servers", "subject_to": [limit], "vary": {"servers": {"min": 2, "max": 14}}}
        return logged.study_of(logged.bursty(1500, 3), log={"resamples": 6}, search=search)

    ours = studies.optimize(on_log(lambda model, metrics: metrics["wait"]["basic"] - 1))
    text = studies.optimize(on_log("wait.basic <= 1"))
    assert (ours.best.model, ours.margin, ours.backtest.held) == (
        text.best.model,
        text.margin,
        text.backtest.held,
    )
    assert ours.to_optuna().best_trial.params == {"servers": ours.best.model.servers}

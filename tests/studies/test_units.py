"""Units, fractions, the ways to write a law, and expressions as metrics."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from queuewright import studies
from queuewright.models import InputError, load_distribution, load_model

CALLS = """
[model]
kind = "multiserver"
servers = 14
{keys}
classes = [{{ name = "calls", arrival_rate = {rate}, service = {service} }}]
"""
SEARCH = '[search]\nminimize = ["{}"]\nsubject_to = ["{}"]\nvary = {{ servers = {{ min = 1, max = 40 }} }}\n'
# Erlang C for 10 erlangs on 14 servers.
WAITS = 0.17413193359504983


def calls(rate='"200/h"', service='"3 min"', keys=""):
    return CALLS.format(rate=rate, service=service, keys=keys)


@pytest.mark.parametrize(
    "rate, service, unit, seconds",
    [
        ('"200/h"', '"3 min"', None, 1),
        ('"200 per Hour"', '"1/20 h"', None, 1),
        ('"200 an hour"', '{ dist = "exponential", rate = "20/hr" }', "min", 60),
        ('"50/15 mins"', '"180000ms"', "hours", 3600),
        ('"4800/day"', '{ dist = "gamma", mean = "1.8e8 µs", sd = "3 minutes" }', "ms", 1e-3),
        ("200", '"3 min"', "h", 3600),
        ('"10/3"', "3", "min", 60),
    ],
)
def test_every_spelling_gives_the_same_queue(rate, service, unit, seconds):
    study = calls(rate, service, f'time_unit = "{unit}"' if unit else "")
    found = studies.evaluate(study, metrics=["started_within(20 s)"])
    assert found.metrics["wait"]["calls"] * seconds == pytest.approx(WAITS * 45, rel=1e-12)
    assert found.metrics["started_within(20 s)"]["calls"] == pytest.approx(1 - WAITS * math.exp(-20 / 45))
    assert found.to_dict()["units"]["throughput"] == f"1/{found.time_unit}"
    model = studies.load_study(study).model
    assert load_model(model.to_table()) == model


@pytest.mark.parametrize(
    "study, message",
    [
        (calls("200"), r"model.classes\[0\].arrival_rate: has no unit, but '3 min' has one.*time_unit"),
        (calls('"3 min"'), "must be a rate"),
        (calls(service='"20/h"'), "must be a time"),
        (calls(service='"3 m"'), "'m' is not a known unit"),
        (calls(service='"3,5 min"'), "decimal comma"),
        (calls(service='"3 min 20 s"'), "one number and one unit"),
        (calls(service='"0:03:20"'), "one number and one unit"),
        (calls('"200 new calls/h"'), 'as in "200/h"'),
        (calls('"1e299/ns"', keys='time_unit = "d"'), "Check the number and its unit"),
        (calls(service='"1/0 h"'), "divides by 0"),
        (calls(service='{ dist = "deterministic", mean = 1/12 }'), 'quote it: "1/12"'),
        (calls(service="3 min"), 'quote it: "3 min"'),
        (calls("200/h"), 'quote it: "200/h"'),
        (calls(keys='time_unit = "fortnight"'), "model.time_unit: 'fortnight'"),
        (calls() + "[[scenarios]]\nname = 'peak'\narrival_rates = { calls = 300 }", "calls: has no unit"),
        (calls() + SEARCH.format("servers", "wait <= 20"), "a time or a rate has no unit"),
        (calls() + SEARCH.format("servers", "started_within(20) >= 0.8"), "a time or a rate has no unit"),
        (calls("3", "3") + SEARCH.format("servers", "wait <= 20 s"), "Set time_unit"),
        (calls() + SEARCH.format("servers", "wait <= 20/h"), "differ in kind"),
        (calls() + SEARCH.format("servers", "loss <= 20 s"), "differ in kind"),
        (calls("3", '{ dist = "gamma", mean = 1, cv = 1, scv = 1 }'), "cv: sets the scv a second time"),
    ],
)
def test_what_could_be_misread_is_refused(study, message):
    with pytest.raises(InputError, match=message):
        (studies.optimize if "[search]" in study else studies.evaluate)(study)


@pytest.mark.parametrize(
    "limit", ["wait <= 20 s", "wait <= 1/3 min", "wait / 10 s <= 2", "waiting <= 200/h * 20 s"]
)
def test_goals_take_units(limit):
    """Erlang C gives waits of 40 s on 12 servers and 17 s on 13."""
    result = studies.optimize(calls(keys='time_unit = "h"') + SEARCH.format("servers", limit))
    assert (result.status, result.best.model.servers) == ("optimal", 13)


@pytest.mark.slow
def test_results_tables_and_axes_carry_the_unit(tmp_path):
    study = calls() + SEARCH.format("wait.calls", "servers <= 14")
    study += '[sweep]\nmetrics = ["wait"]\n'
    study += 'vary = { "arrival_rate.calls" = { min = 0, max = "200/h", points = 3 } }'
    result = studies.optimize(study, tmp_path / "search")
    assert result.time_unit == "s" and studies.load_result(tmp_path / "search") == result
    assert "throughput.calls [1/s]" in (tmp_path / "search/designs.csv").read_text()
    assert "wait.calls = 7.83594 s" in (tmp_path / "search/report.html").read_text()
    assert studies.figures(result)["service-level"].axes[0].get_xlabel() == "time t [s]"
    swept = studies.sweep(study, tmp_path / "sweep")
    [axes] = studies.figures(swept)["1-wait"].axes
    assert (axes.get_xlabel(), axes.get_title("left")) == ("arrival_rate.calls [1/s]", "mean wait, calls [s]")
    assert swept.points[-1].metrics["wait"]["calls"] == pytest.approx(WAITS * 45)
    assert set(swept.to_frame().query("metric == 'wait'")["unit"]) == {"s"}


def test_a_service_rate_with_units_can_be_varied():
    model = {
        "kind": "jump",
        "buffers": [5, 5],
        "classes": [{"name": n, "arrival_rate": "1/ms"} for n in "ab"],
    }
    search = {"minimize": "service_rate", "subject_to": "delay.a <= 0.5 ms"}
    result = studies.optimize(
        {"model": model, "search": search | {"vary": {"service_rate": ["2/ms", "4/ms"]}}}
    )
    assert result.best.objectives == [4000] and result.objectives[0].unit == "1/s"


@pytest.mark.parametrize("dist", ["gamma", "lognormal", "hyperexponential"])
def test_rate_cv_and_sd(dist):
    plain = load_distribution({"dist": dist, "mean": 2, "scv": 2.25})
    assert load_distribution({"dist": dist, "rate": 0.5, "cv": 1.5}) == plain
    assert load_distribution({"dist": dist, "rate": "1/2", "sd": 3}) == plain


@pytest.mark.parametrize("s", [0, 1e-9, 0.3, 0.5 + 0.1j, 4, 2 + 30j])
def test_the_uniform_law_against_integration(s):
    law = load_distribution({"dist": "uniform", "min": 1, "max": 3})
    parts = (lambda t: np.exp(-s * t), lambda t: -np.expm1(-s * t), lambda t: -t * np.exp(-s * t))
    expected = [quad(part, 1, 3, complex_func=True, epsabs=1e-13)[0] / 2 for part in parts]
    assert list(map(complex, law.transforms(s))) == pytest.approx(expected, rel=1e-10, abs=0)
    assert (law.second_moment, math.exp(law.log_moment(3))) == pytest.approx((13 / 3, 10 / 8))


def test_evaluate_takes_any_expression():
    texts = ["log(p_wait.calls)", "sqrt(wait / 1 min)", "exp(2 * max(p_wait)) + servers", "waiting"]
    found = studies.evaluate(calls(), metrics=texts).metrics
    assert found[texts[0]] == pytest.approx(math.log(WAITS))
    assert found[texts[1]] == pytest.approx({"calls": math.sqrt(WAITS * 0.75)})
    assert found[texts[2]] == pytest.approx(math.exp(2 * WAITS) + 14)
    assert found["waiting"] == pytest.approx({"calls": WAITS * 2.5})
    simulated = studies.evaluate(calls() + "[simulation]\nreplications = 8", "simulation", metrics=texts)
    assert abs(simulated.metrics[texts[0]] - found[texts[0]]) < 2 * simulated.half_widths[texts[0]] < 0.2


def test_log_and_exp_reach_the_compiled_search():
    """They rise with their argument, so the best thresholds stay the same."""
    model = {"kind": "jump", "service_rate": 1, "buffers": [4, 4]}
    model["classes"] = [{"name": "a", "arrival_rate": 0.4}, {"name": "b", "arrival_rate": 0.5}]
    plain, bent = (
        studies.optimize(
            {
                "model": model,
                "search": {"minimize": goal, "subject_to": limit, "vary": {"jump": "thresholds"}},
            }
        )
        for goal, limit in (
            ("delay.b", "delay.a <= 2"),
            ("log(delay.b)", f"exp(sqrt(delay.a)) <= {math.exp(2**0.5)}"),
        )
    )
    assert bent.best.objectives[0] == pytest.approx(math.log(plain.best.objectives[0]))

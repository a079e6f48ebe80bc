"""What every method must do, for every family and kind of traffic."""

import json

import pytest
from designs import DESIGNS, TRAFFIC, table_of

from queuewright import studies
from queuewright.models import InputError, Simulation, load_model
from queuewright.models.disciplines import DEADLINE, ROUND_ROBIN, uncovered
from queuewright.models.evaluation import cells, lookup
from queuewright.models.families import FAMILIES

RATES = {"b": 0.3, "a": 0.2}
TAILS = ["delay_p90", "wait_p90", "started_within(1)"]
SETTINGS = Simulation(replications=12, length=30_000, percentiles=[])


@pytest.fixture(scope="module", params=TRAFFIC)
def traffic(request):
    return request.param


@pytest.fixture(scope="module", params=DESIGNS)
def model(request, traffic):
    return load_model(table_of(request.param, traffic))


@pytest.fixture(scope="module")
def answers(model):
    """By every method that applies, with every tail that it gives unasked."""
    return {
        method: model.evaluate(method, metrics=tails_of(model, method), simulation=SETTINGS)
        for method in model.methods
    }


def tails_of(model, method):
    on_request = model.method_named(method).on_request
    return [tail for tail in TAILS if not model.refusal(method, [tail]) and not on_request(model, [tail])]


def test_every_family_takes_part():
    assert {table_of(design, "poisson")["kind"] for design in DESIGNS} == set(FAMILIES)


def test_every_declared_metric_has_a_value_of_its_shape(model, answers):
    assert "simulation" in answers
    for method, found in answers.items():
        assert found.method == method and not found.unstable
        kinks = any("kinks" in each for each in found.warnings)
        assert found.exact == (model.method_named(method).is_exact(model) and not kinks)
        for name in [*model.metrics, *tails_of(model, method)]:
            metric, value = model.metric_named(name), found.metrics[name]
            assert isinstance(value, dict) == metric.per_class
            for each in [value[job] for job in model.names] if metric.per_class else [value]:
                if each is None:
                    lacking = name in model.method_named(method).lacks(model)
                    assert metric.conditional or model.undefined(name) or lacking, (method, name)
                else:
                    assert 0 <= each <= (1 if metric.probability else 1e4), (method, name)


def test_littles_law_and_the_flow_hold_at_the_stated_rates(model, answers):
    assert model.arrival_rates() == pytest.approx(RATES, rel=1e-12)
    for found in answers.values():
        if found.method == "merging":  # its delays and lengths are separate approximations
            continue
        for name, rate in RATES.items():
            delay, number, loss, flow = (
                found.metrics[m][name] for m in ("delay", "number", "loss", "throughput")
            )
            noise = 3 * (lookup(found.half_widths or {}, "throughput", name) or 0) / flow + 1e-9
            assert noise < 0.05
            assert flow == pytest.approx(rate * (1 - loss), rel=noise)
            admitted = 1 - found.metrics.get("blocked", found.metrics["loss"])[name]
            assert number == pytest.approx(rate * admitted * delay, rel=noise)
            if getattr(model, "interrupted", None) != "repeat":
                waiting, wait = (found.metrics[m][name] for m in ("waiting", "wait"))
                assert waiting == pytest.approx(rate * admitted * wait, rel=noise)


def test_methods_agree_with_simulation_or_say_that_they_may_not(model, answers):
    """Thousands of values are compared, so each gets 2.5 of its 95% half-widths, which must be narrow."""
    simulated = answers["simulation"]
    assert (
        max(simulated.half_widths["delay"][name] / simulated.metrics["delay"][name] for name in RATES) < 0.06
    )
    for method, found in answers.items():
        if not found.exact and not model.method_named(method).random:
            assert "approximat" in found.warnings[0] or "kinks" in found.warnings[0]
        for metric, name, value in cells(found.metrics):
            known = model.method_named(method)
            if (found.exact and metric not in known.lacks(model)) or metric in known.exact_metrics:
                estimate, width = (
                    lookup(each, metric, name) for each in (simulated.metrics, simulated.half_widths)
                )
                assert estimate == (
                    None if value is None else pytest.approx(value, abs=2.5 * width + 1e-9)
                ), (method, metric)


def test_a_model_survives_its_table_and_scaling(model):
    table = json.loads(json.dumps(model.to_table()))
    assert load_model(table) == model
    assert studies.load_study({"model": table}).model == model
    assert model.scaled(1.5).arrival_rates() == pytest.approx({"b": 0.45, "a": 0.3}, rel=1e-12)
    assert model.scaled(1.5).methods == model.methods


def test_a_method_that_does_not_apply_says_why(model, traffic, answers):
    assumes_poisson = model.kind != "fbps" and not traffic.startswith("poisson")
    discipline = model.scheduling()
    only_simulated = discipline in (ROUND_ROBIN, DEADLINE) or (assumes_poisson and model.kind != "jump")
    assert (set(model.methods) <= {"simulation", "splitting"}) == only_simulated
    unasked = next(each for each in model.methods if not model.method_named(each).on_request(model, []))
    assert model.evaluate(simulation=Simulation(replications=2, length=100)).method == unasked
    for method in (each.name for each in model.known_methods if each.name != "replay"):
        for metrics in [[]] if method not in answers else [[t] for t in TAILS if model.refusal(method, [t])]:
            with pytest.raises(InputError) as caught:
                model.evaluate(method, metrics=metrics)
            assert caught.value.key == ("method",)
            assert caught.value.problem.startswith(f"{model.refusal(method, metrics)}. Use ")
            poisson_only = assumes_poisson and (model.kind, method) != ("jump", "exact")
            if uncovered(discipline, model.method_named(method).disciplines):
                poisson_only = False  # the discipline is the first reason that is given
            assert ("assumes Poisson arrivals" in caught.value.problem) == poisson_only


def test_a_model_that_is_simulated_unasked_says_why():
    found = load_model(table_of("switchover-resume", "bursts")).evaluate(simulation=SETTINGS)
    assert "simulated, since the method exact assumes Poisson arrivals" in found.warnings[0]


def test_calls_that_need_poisson_arrivals_refuse_bursts():
    jump, switchover = (load_model(table_of(design, "bursts")) for design in ("jump", "switchover-resume"))
    for call in (
        lambda: jump.state_probabilities("merging"),
        lambda: switchover.busy_period_transform(1),
        lambda: switchover.delay_transform(1, "a"),
        lambda: switchover.state_probabilities(1),
        lambda: switchover.generating_function({"a": 0.5}),
        lambda: switchover.queue_length_probabilities({"a": 2}),
        lambda: switchover.delay_distribution("a"),
        lambda: switchover.evaluate(metrics=["traffic"]),
    ):
        with pytest.raises(InputError, match="Poisson arrivals"):
            call()
    assert jump.jump_matrix().shape == (4, 4)

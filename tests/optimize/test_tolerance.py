"""`rate_tolerance` in the families other than jump, against enumeration at every corner."""

import itertools

import numpy as np
import pytest
from designs import erlang_table, table_of
from logged import NO_MARGIN, bursty, study_of

from queuewright import studies
from queuewright.models import InputError, load_model
from queuewright.optimize.result import NO_TOLERANCE


def at_corners(model, share):
    factors = itertools.product((1 - share, 1 + share), repeat=len(model.names))
    return [model.scaled(dict(zip(model.names, each, strict=True))).evaluate().metrics for each in factors]


def fewest(table, limits, share, most=100_000):
    search = {
        "minimize": "servers",
        "subject_to": limits,
        "rate_tolerance": share,
        "vary": {"servers": {"min": 1, "max": most}},
    }
    return studies.optimize({"model": table, "search": search})


def test_many_classes_need_only_the_top_corner_where_waits_are_known_to_rise():
    table = erlang_table(1, *[10] * 30)
    result = fewest(table, "wait <= 0.5", "5%")
    top = load_model(table).scaled(1.05)
    need = next(
        c
        for c in itertools.count(316)
        if max(top.replace(servers=c).evaluate().metrics["wait"].values()) <= 0.5
    )
    assert (result.status, result.best.model.servers) == ("optimal", need)
    assert (result.tolerance.used, result.tolerance.checked) == (["all rates +5%"], True)
    assert result.best.metrics == result.best.model.evaluate().metrics and not result.best.scenarios
    [plain] = [each for each in result.comparisons if each.label == NO_TOLERANCE]
    assert plain.design.model == fewest(table, "wait <= 0.5", 0).best.model and plain.gain[0] < 0
    assert 1.05 <= result.headroom.factor < 1.06


def test_a_limit_that_a_low_corner_breaks_is_found():
    result = fewest(erlang_table(1, 5, 5), ["wait <= 0.2", "utilization >= 70%"], 0.1, 40)
    assert result.status == "infeasible" and "all rates -10%" in result.tolerance.used
    assert "at the stated rates" in result.warnings[-1]


@pytest.mark.slow
def test_too_many_corners_are_not_called_proved():
    result = fewest(erlang_table(1, *[1] * 12), "wait.c11 - wait.c0 <= 0.5", 0.05, 40)
    assert (
        result.status == "feasible"
        and not result.tolerance.checked
        and "Not every corner" in result.warnings[-1]
    )


@pytest.mark.thorough
def test_an_order_with_switch_times_is_judged_at_the_stated_rates_and_limited_at_the_corners():
    sizes = np.random.default_rng(1).uniform(0.3, 1.5, 5)
    classes = [
        {"name": f"c{k}", "arrival_rate": 0.1, "service": size, "switch": 0.1} for k, size in enumerate(sizes)
    ]
    base, best = load_model({"kind": "switchover", "classes": classes}), np.inf
    for order in itertools.permutations(base.classes):
        model = base.replace(classes=order)
        if (score := sum(model.evaluate().metrics["delay"].values())) < best:
            best = (
                score if all(max(each["delay"].values()) <= 5.3 for each in at_corners(model, 0.08)) else best
            )
    search = {
        "minimize": "sum(delay)",
        "subject_to": "delay <= 5.3",
        "rate_tolerance": "8%",
        "vary": {"order": True},
    }
    result = studies.optimize({"model": base, "search": search})
    assert (result.status, result.best.objectives) == ("optimal", [pytest.approx(best)])
    assert result.comparisons[-1].gain[0] < 0


@pytest.mark.slow
def test_weights_sit_on_their_limit_at_the_worst_corner():
    search = {
        "minimize": "delay.a",
        "subject_to": "delay.b <= 1.8",
        "rate_tolerance": 0.05,
        "vary": {"weights": {"min": 0.01, "max": 100}},
    }
    result = studies.optimize({"model": table_of("fbps", "poisson"), "search": search})
    assert max(each["delay"]["b"] for each in at_corners(result.best.model, 0.05)) == pytest.approx(
        1.8, rel=1e-5
    )


@pytest.mark.slow
def test_a_log_and_a_simulation_take_a_tolerance_too():
    search = {"minimize": "servers", "subject_to": "wait <= 1", "vary": {"servers": {"min": 1, "max": 40}}}
    plain, tolerant = (
        studies.optimize(study_of(bursty(3000, 8), log=NO_MARGIN, search=search | {"rate_tolerance": x}))
        for x in (0, 0.2)
    )
    assert tolerant.best.model.servers > plain.best.model.servers
    assert all(max(each["wait"].values()) <= 1 for each in at_corners(tolerant.best.model, 0.2))
    simulated = fewest(table_of("multiserver-mixed", "bursts"), "wait <= 0.2", 0.1, 10)
    assert simulated.best.method == "simulation" and simulated.best.limits[0].scenario == "all rates +10%"


def test_a_percentage_without_its_sign_is_refused():
    with pytest.raises(InputError, match='search.rate_tolerance: .*"2%"'):
        fewest(erlang_table(1, 1), "wait <= 1", 2)

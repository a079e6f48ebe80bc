"""`optimize = true` in `[sweep]`, and the sweeping of parameters and of laws."""

import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
from command import run
from jump_oracle import jump_model, jump_table

from queuewright import studies
from queuewright.models import InputError
from queuewright.studies.sweeps import optima

EPSILONS = [1e-7, 0.002, 0.01, 0.05]


def fairness(form="simple", total=6, **sweep):
    limits = ["delay.voice <= 0.9", "spread(loss) <= eps"]
    vary = {"buffers": {"total": total}, "jump": form}
    return {
        "model": jump_table(),
        "parameters": {"eps": 0.01},
        "search": {"minimize": "delay.data", "subject_to": limits, "vary": vary},
        "sweep": {"optimize": True, "vary": {"eps": EPSILONS}} | sweep,
    }


def staffing(**vary):
    search = {
        "minimize": "servers",
        "subject_to": "wait <= target",
        "vary": {"servers": {"min": 1, "max": 6}},
    }
    model = {
        "kind": "multiserver",
        "time_unit": "min",
        "classes": [{"name": "a", "arrival_rate": 2, "service": 1}],
    }
    sweep = {"optimize": True, "vary": vary}
    return {"model": model, "parameters": {"target": "6 s"}, "search": search, "sweep": sweep}


def erlang_c_wait(servers, rate):
    if rate >= servers:
        return math.inf
    top = rate**servers / math.factorial(servers) * servers / (servers - rate)
    return top / (top + sum(rate**k / math.factorial(k) for k in range(servers))) / (servers - rate)


def test_each_point_has_the_best_of_all_simple_rules(tmp_path):
    designs = [
        jump_model(buffers=[high, 6 - high], jump={"high_at_most": most, "low_at_least": least})
        .evaluate()
        .metrics
        for high in range(1, 6)
        for most, least in itertools.product(range(-1, high), range(7 - high))
    ]
    result = studies.sweep(fairness(), tmp_path)
    for point, eps in zip(result.points, EPSILONS, strict=True):
        allowed = [
            each["delay"]["data"]
            for each in designs
            if each["delay"]["voice"] <= 0.9 and abs(each["loss"]["voice"] - each["loss"]["data"]) <= eps
        ]
        assert point.status == ("optimal" if allowed else "infeasible")
        if allowed:
            assert point.objectives == pytest.approx([min(allowed)]) and point.bound <= min(allowed)
            assert point.model.evaluate().metrics["delay"] == point.metrics["delay"]
    assert {point.status for point in result.points} == {"optimal", "infeasible"}
    assert studies.load_result(tmp_path) == result

    stored = json.loads((tmp_path / "result.json").read_text())["points"][0]
    assert (stored["status"], stored["objectives"], stored["model"]) == ("infeasible", None, None)
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert table.groupby("eps")["status"].first().tolist() == [point.status for point in result.points]
    assert "infeasible" in run("report", tmp_path).stdout
    for figure in studies.figures(result).values():
        assert "infeasible" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_map_of_load_and_a_target_with_units_matches_erlang_c(tmp_path):
    result = studies.sweep(staffing(load=[0.5, 1, 2, 3], target=["1 s", "1 min"]), tmp_path)
    assert result.parameter_labels == ["load", "target [min]"]
    for point in result.points:
        load, target = point.values
        needed = next((c for c in range(1, 7) if erlang_c_wait(c, 2 * load) <= target), None)
        assert (point.status, point.objectives) == (("optimal", [needed]) if needed else ("infeasible", None))


def test_a_point_takes_a_better_design_from_another(monkeypatch):
    """The search at the loosest limit is given a tight one, so it ends worse than its neighbour."""
    search = optima.solve_briefly

    def handicapped(problem, budget):
        loose = problem.limits[1].bound.value > 0.02
        return search(problem.eased(1, 0.002) if loose else problem, budget)

    monkeypatch.setattr(optima, "solve_briefly", handicapped)
    *_, before, last = studies.sweep(fairness("matrix")).points
    assert last.objectives == before.objectives and last.model == before.model


@pytest.mark.slow
def test_one_result_for_any_jobs_and_after_an_interruption(tmp_path, monkeypatch):
    study = fairness("thresholds", 9, vary={"eps": {"min": 1e-4, "max": 0.05, "points": 9, "log": True}})
    whole = studies.sweep(study, jobs=2)
    delays = [point.objectives[0] for point in whole.points]
    assert delays == sorted(delays, reverse=True) and delays[0] > delays[-1]

    def interrupt(stage, done, known):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        studies.sweep(study, tmp_path, jobs=1, progress=interrupt)
    searched, search = [], optima.solve_briefly
    monkeypatch.setattr(optima, "solve_briefly", lambda *given: searched.append(1) or search(*given))
    assert studies.sweep(study, tmp_path, jobs=1) == whole and len(searched) == 5
    with pytest.raises(InputError, match="holds a different study"):
        studies.sweep(study | {"search": study["search"] | {"minimize": "delay.voice"}}, tmp_path)


def test_a_swept_total_is_split_by_the_search_and_expressions_are_plotted():
    study = fairness("matrix", vary={"total_buffer": [5, 8]}, metrics=["spread(loss) / eps"])
    for point in studies.sweep(study).points:
        assert sum(point.model.buffers) == point.values[0]
        assert point.metrics["spread(loss) / eps"] == pytest.approx(
            np.ptp([*point.metrics["loss"].values()]) / 0.01
        )


def test_a_swept_load_multiplies_the_rates_that_scenarios_set():
    study = staffing(load=[1, 1.5]) | {"scenarios": [{"name": "rush", "arrival_rates": {"a": 2.2}}]}
    needed = [next(c for c in range(1, 7) if erlang_c_wait(c, rate) <= 0.1) for rate in (2.2, 3.3)]
    assert [point.objectives[0] for point in studies.sweep(study).points] == needed


def test_a_plain_sweep_of_a_parameter_moves_its_limits_and_metrics():
    study = staffing(target=["6 s", "30 s"], servers=[3, 4])
    study["sweep"] |= {"optimize": False, "metrics": "started_within(target)"}
    points = studies.sweep(study).points
    assert [point.values for point in points] == [[0.1, 3], [0.1, 4], [0.5, 3], [0.5, 4]]
    for point in points:
        target, servers = point.values
        wait = erlang_c_wait(servers, 2)
        assert point.limits_hold == (wait <= target)
        started = 1 - wait * (servers - 2) * math.exp(-(servers - 2) * target)
        assert point.metrics["started_within(target)"]["a"] == pytest.approx(started)


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (fairness(vary={"high_buffer": [2]}), "high_buffer: is also set by the search"),
        (fairness(vary={"jump": [0.5]}), "jump: is also set by the search"),
        (fairness(vary={"epss": [0.5]}), "cannot be swept. Did you mean 'eps'"),
        (fairness(subject_to="loss <= 1"), "takes the limits of"),
        (fairness(variants=[{"name": "a", "vary": {"jump": "best"}}]), r"sweep.variants\[.\].vary.jump"),
        (fairness(optimize=False, variants=[{"name": "a", "vary": {}}]), "needs optimize = true"),
        (fairness(vary={"idle_cost": [1]}) | {"parameters": {"eps": 1, "idle_cost": 1}}, "has no effect"),
        (fairness(vary={"load": [1]}) | {"parameters": {"eps": 1, "load": 1}}, "Rename the parameter"),
        (fairness() | {"search": None}, r"needs a \[search\]"),
    ],
)
def test_a_sweep_that_cannot_optimize_says_why(study, words):
    with pytest.raises(InputError, match=words):
        studies.sweep(study)


@pytest.mark.parametrize(
    ("law", "scv"),
    [
        ({"dist": "deterministic", "mean": 1}, 0),
        ({"dist": "exponential", "rate": 4}, 1),
        ({"dist": "erlang", "mean": 3, "k": 4}, 1 / 4),
        ({"dist": "uniform", "min": 1, "max": 3}, 1 / 12),
        ({"dist": "lognormal", "mean": 2, "scv": 3}, 3),
        ({"dist": "hyperexponential", "probs": [0.5, 0.5], "means": [1, 3]}, 1.5),
    ],
)
def test_a_swept_mean_keeps_the_shape_of_its_law(law, scv):
    """The waits are those of Pollaczek and Khinchine."""
    classes = [{"name": "a", "arrival_rate": 1, "service": law}]
    model = {"kind": "multiserver", "servers": 1, "time_unit": "min", "classes": classes}
    result = studies.sweep({"model": model, "sweep": {"vary": {"service.a": ["15 s", "45 s"]}}})
    assert result.parameter_labels == ["mean service.a [min]"]
    for point, mean in zip(result.points, (0.25, 0.75), strict=True):
        assert point.metrics["wait"]["a"] == pytest.approx(mean**2 * (1 + scv) / (2 * (1 - mean)))


@pytest.mark.parametrize(("given", "second_moment"), [({"dist": "deterministic", "mean": 9}, 1), (0, 2)])
def test_a_swept_changeover_is_the_set_up_time_of_an_m_m_1_queue(given, second_moment):
    classes = [{"name": "a", "arrival_rate": 0.5, "service": 1, "switch": given}]
    study = {
        "model": {"kind": "switchover", "classes": classes},
        "sweep": {"vary": {"switch": {"a": [0, 2]}}},
    }
    for point in studies.sweep(study).points:
        [mean] = point.values
        extra = (2 * mean + 0.5 * second_moment * mean**2) / (2 * (1 + 0.5 * mean))
        assert point.metrics["delay"]["a"] == pytest.approx(2 + extra)


def test_a_function_that_has_changed_is_not_answered_from_the_folder(tmp_path):
    study = staffing(load=[0.5, 1])
    for price in (100, 1):

        def cost(model, metrics, price=price):
            return model.servers + price * metrics["wait"]["a"]

        study["search"] |= {"minimize": [cost], "subject_to": []}
        points = studies.sweep(study, tmp_path).points
        best = [min(c + price * erlang_c_wait(c, rate) for c in range(1, 7)) for rate in (1, 2)]
        assert [point.objectives[0] for point in points] == pytest.approx(best)

import itertools
import json
from pathlib import Path

import numpy as np
import pytest

from queuewright import studies
from queuewright.models import load_model

pytestmark = pytest.mark.slow

CASES = {case["id"]: case for case in json.loads(Path(__file__).with_name("cases.json").read_text())["cases"]}
DISCIPLINES = ("preemptive-lifo", "preemptive-fifo", "non-preemptive")


def case_table(name, **keys):
    return {
        "kind": "multiserver",
        "discipline": CASES[name]["discipline"],
        "classes": CASES[name]["classes"],
    } | keys


def random_classes(generator, count, load):
    means, rates = generator.uniform(0.2, 3, count), generator.uniform(0.2, 1, count)
    return [
        {
            "name": f"c{k}",
            "arrival_rate": rate,
            "service": {"dist": "gamma", "mean": mean, "scv": generator.uniform(0.2, 4)},
        }
        for k, (rate, mean) in enumerate(zip(rates * load / (rates @ means), means, strict=True))
    ]


def staffing(**settings):
    goals = {"minimize": "servers", "subject_to": ["delay.A <= 15", "delay.B <= 1.5"]}
    vary = {"vary": {"servers": {"min": 1, "max": 100_000}}}
    return studies.optimize({"model": case_table("staffing_lifo"), "search": goals | vary | settings})


def test_simulation_corrects_the_formulas_staffing():
    result = staffing()
    assert (result.best.model.servers, result.status, result.bound) == (7, "feasible", None)
    assert result.best.metrics["delay"]["B"] == pytest.approx(
        1.26343, abs=2 * result.best.half_widths["delay"]["B"]
    )
    assert result.best.compared["formula"]["delay"]["B"] == pytest.approx(1.1093157817)
    assert "formula alone would choose servers = 6" in result.warnings[0]


def test_the_formula_alone_is_used_only_on_request_and_says_so():
    result = staffing(method="formula")
    assert (result.best.model.servers, result.best.exact) == (6, False)
    assert "nothing checked it" in result.warnings[0]


@pytest.mark.thorough
def test_simulation_finds_the_truly_best_order():
    goals = {"minimize": "2.02*number.A + 0.66*number.B + 0.45*number.C", "vary": {"order": True}}
    result = studies.optimize({"model": case_table("order_lifo", servers=5), "search": goals})
    assert list(result.best.model.names) == CASES["order_lifo"]["best_order"]["simulated"]
    assert result.status == "feasible"


def test_designs_that_simulation_cannot_tell_apart_are_named():
    twins = [
        {"name": name, "arrival_rate": 0.7, "service": {"dist": "erlang", "mean": 1, "k": 2}} for name in "ab"
    ]
    model = {"kind": "multiserver", "servers": 2, "discipline": "preemptive-fifo", "classes": twins}
    search = {"minimize": "max(delay)", "vary": {"order": True}}
    result = studies.optimize(
        {"model": model, "search": search, "simulation": {"replications": 4, "length": 5000}}
    )
    assert any("cannot separate" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(18))
def test_structure_agrees_with_brute_force(seed):
    generator = np.random.default_rng(seed)
    classes = random_classes(generator, 5, 3.3)
    table = {"kind": "multiserver", "discipline": DISCIPLINES[seed % 3], "classes": classes}
    method = "formula-b" if seed % 6 == 3 else "formula"
    weights, caps = generator.uniform(0.2, 3, 5).round(2), (10 ** generator.uniform(-1.7, 0.5, 3)).round(3)
    goal, score = [
        ("servers", lambda m, x: m),
        (
            "2*servers + " + " + ".join(f"{w}*number.c{k}" for k, w in enumerate(weights)),
            lambda m, x: 2 * m + weights @ [x["number"][f"c{k}"] for k in range(5)],
        ),
        ("0.05*servers + max(wait)", lambda m, x: 0.05 * m + max(x["wait"].values())),
        (
            "servers + 5*mean(delay)",
            lambda m, x: m + 5 * sum(x["number"].values()) / sum(x["throughput"].values()),
        ),
        ("servers/9 + delay.c4", lambda m, x: m / 9 + x["delay"]["c4"]),
        (
            "servers + sum(preemptions) - wait.c3",
            lambda m, x: m + sum(x["preemptions"].values()) - x["wait"]["c3"],
        ),
    ][seed // 3]
    scores = []
    for servers, order in itertools.product(range(4, 9), itertools.permutations(classes)):
        metrics = load_model(table | {"servers": servers, "classes": order}).evaluate(method).metrics
        if all(metrics["wait"][f"c{k}"] <= cap for k, cap in enumerate(caps)):
            scores.append(score(servers, metrics))
    search = {
        "minimize": goal,
        "subject_to": [f"wait.c{k} <= {cap}" for k, cap in enumerate(caps)],
        "method": method,
        "vary": {"order": True, "servers": {"min": 1, "max": 8}},
    }
    result = studies.optimize({"model": table, "search": search}, jobs=1)
    assert len(result.trials) < 10
    assert (result.status, result.best.objectives[0]) == ("optimal", pytest.approx(min(scores), rel=1e-10))


def test_sixteen_classes_get_the_order_of_the_c_mu_rule():
    generator = np.random.default_rng(0)
    classes, weights = random_classes(generator, 16, 8), generator.uniform(0.5, 3, 16)
    goal = " + ".join(f"{weight}*number.c{k}" for k, weight in enumerate(weights))
    model = {"kind": "multiserver", "servers": 10, "discipline": "non-preemptive", "classes": classes}
    result = studies.optimize(
        {"model": model, "search": {"minimize": goal, "method": "formula", "vary": {"order": True}}}
    )
    expected = np.argsort(
        [each["service"]["mean"] / weight for each, weight in zip(classes, weights, strict=True)]
    )
    assert result.best.model.names == tuple(f"c{k}" for k in expected)


def test_an_exact_front_over_servers_order_and_discipline():
    classes = [
        {"name": f"c{k}", "arrival_rate": 0.3 * (k + 1), "service": {"dist": "exponential", "mean": 1}}
        for k in range(5)
    ]
    vary = {"order": True, "servers": {"min": 2, "max": 9}, "discipline": list(DISCIPLINES)}
    search = {"minimize": ["servers", "wait.c0 + 3*wait.c4"], "vary": vary}
    result = studies.optimize({"model": {"kind": "multiserver", "classes": classes}, "search": search})
    assert result.status == "optimal"
    assert [design.model.servers for design in result.designs] == [5, 6, 7, 8, 9]
    best = result.designs[0].model
    waits = [
        best.replace(classes=order).evaluate().metrics["wait"] for order in itertools.permutations(classes)
    ]
    assert result.designs[0].objectives[1] == pytest.approx(min(w["c0"] + 3 * w["c4"] for w in waits))


def test_a_service_level_gives_the_erlang_c_staffing():
    calls = [{"name": "calls", "arrival_rate": 10, "service": {"dist": "exponential", "mean": 1}}]
    model = {"kind": "multiserver", "discipline": "non-preemptive", "classes": calls}
    search = {
        "minimize": "servers",
        "subject_to": "started_within(0.1) >= 85%",
        "vary": {"servers": {"min": 1, "max": 50}},
    }
    # 1 - C(m, 10) exp(-0.1 (m - 10)) is 0.789 for 13 servers and 0.883 for 14.
    assert studies.optimize({"model": model, "search": search}).best.model.servers == 14


def test_too_few_servers_are_infeasible():
    search = {"minimize": "max(delay)", "vary": {"servers": [1, 2, 3]}}
    result = studies.optimize({"model": case_table("staffing_lifo"), "search": search})
    assert (result.status, result.nearest.unstable) == ("infeasible", ["B"])


@pytest.mark.parametrize("limit", ["delay_p95.jobs <= 1.5", "wait_p90.jobs <= 0"])
def test_a_wide_range_of_servers_gives_what_a_narrow_one_does(limit):
    jobs = [{"name": "jobs", "arrival_rate": 2, "service": {"dist": "deterministic", "mean": 1}}]
    model = {"kind": "multiserver", "discipline": "non-preemptive", "classes": jobs}
    wide, narrow = (
        studies.optimize(
            {
                "model": model,
                "search": {
                    "minimize": "servers",
                    "subject_to": limit,
                    "vary": {"servers": {"min": 1, "max": most}},
                },
                "simulation": {"replications": 3, "length": 20_000},
            }
        )
        for most in (9000, 9)
    )
    assert wide.best.model == narrow.best.model


@pytest.mark.thorough
def test_the_screened_front_covers_the_counts_that_simulating_everything_does():
    study = studies.load_study(studies.example("call-centre")).to_dict()
    study["search"]["vary"]["servers"] = {"min": 18, "max": 23}
    study["simulation"] = {"replications": 4}
    screened = studies.optimize(study)
    study["search"]["method"] = "simulation"
    assert [d.model.servers for d in screened.designs] == [
        d.model.servers for d in studies.optimize(study).designs
    ]

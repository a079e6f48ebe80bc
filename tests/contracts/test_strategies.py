"""A strategy claims a proof only where its assumptions hold."""

import pytest
from designs import DESIGNS, table_of

from queuewright import studies
from queuewright.models import Evaluation, InputError, QueuewrightError, load_model
from queuewright.models.disciplines import CLASSICAL
from queuewright.models.methods import Feature, Method
from queuewright.models.multiserver import MultiserverModel
from queuewright.optimize.algorithms import generic
from queuewright.optimize.families import choose_strategy, multiserver

QUICK = {"replications": 3, "length": 2000}
VARY = {
    "jump": {"servers": [1, 2]},
    "multiserver": {"servers": [2, 3], "order": True},
    "switchover": {"order": True},
    "fbps": {"weights": {"min": 0.1, "max": 10}},
}


def staffing(**search):
    classes = [{"name": "calls", "arrival_rate": 50, "service": {"dist": "exponential", "mean": 1}}]
    goals = {
        "minimize": "servers",
        "subject_to": "wait <= 0.012",
        "vary": {"servers": {"min": 1, "max": 400}},
    }
    return {
        "model": {"kind": "multiserver", "discipline": "non-preemptive", "classes": classes},
        "search": goals | search,
    }


def with_method(monkeypatch, solve):
    known, real = MultiserverModel.known_methods, MultiserverModel.solve
    monkeypatch.setattr(MultiserverModel, "known_methods", (*known, Method("trial", disciplines=CLASSICAL)))
    monkeypatch.setattr(
        MultiserverModel,
        "solve",
        lambda self, method, tails: solve(self, real) if method == "trial" else real(self, method, tails),
    )


def test_a_new_method_is_not_taken_for_the_formulas(monkeypatch):
    def solve(model, real):
        faster = real(model.scaled(0.8), "formula", ())
        return Evaluation("trial", True, faster.metrics, faster.unstable)

    with_method(monkeypatch, solve)
    model = studies.load_study(staffing())._problem().space.base
    waits = {
        count: model.replace(servers=count).evaluate("trial").metrics["wait"]["calls"]
        for count in range(41, 70)
    }
    fewest = min(count for count, wait in waits.items() if wait <= 0.012)
    result = studies.optimize(staffing(method="trial"), jobs=1)
    assert (result.status, result.best.model.servers) == ("optimal", fewest)
    assert studies.optimize(staffing(), jobs=1).best.model.servers > fewest + 5
    assert "not trial" in multiserver.STRATEGY.refusal(
        studies.load_study(staffing(method="trial"))._problem()
    )


def test_a_new_feature_is_refused_by_every_method_and_strategy_that_does_not_name_it(monkeypatch):
    problem = studies.load_study(staffing())._problem()
    assert choose_strategy(problem) is multiserver.STRATEGY
    monkeypatch.setattr(MultiserverModel, "features", lambda self: (Feature("sound servers", "these break"),))
    assert choose_strategy(problem) is generic.STRATEGY
    assert multiserver.STRATEGY.refusal(problem).endswith("assumes sound servers, but these break")
    assert problem.space.base.refusal("formula") == "formula assumes sound servers, but these break"


@pytest.mark.parametrize("missing", [{}, {"wait": {}}], ids=["metric", "class"])
def test_a_metric_that_a_method_fails_to_give_is_an_error(monkeypatch, missing):
    def solve(model, real):
        metrics = real(model, "formula", ()).metrics
        return Evaluation("trial", True, {key: metrics[key] for key in metrics if key != "wait"} | missing)

    with_method(monkeypatch, solve)
    with pytest.raises(QueuewrightError, match="(did not give|gave no value for) wait"):
        studies.optimize(staffing(method="trial"), jobs=1)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_a_search_under_bursts_proves_only_with_exact_values_and_its_report_is_written(design, tmp_path):
    table = table_of(design, "bursts")
    search = {"minimize": "max(delay)", "vary": VARY[table["kind"]], "trials": 8}
    result = studies.optimize({"model": table, "search": search, "simulation": QUICK}, tmp_path, jobs=1)
    if design in ("jump", "jump-common", "jump-stages"):
        designs = [load_model(table | {"servers": count}).evaluate("exact") for count in (1, 2)]
        least = min(max(each.metrics["delay"].values()) for each in designs)
        assert (result.status, result.bound) == ("optimal", pytest.approx(least))
    else:
        assert (result.status, result.bound) == ("feasible", None)
        assert ("The values are simulated, since" in result.how) == (not design.startswith("fbps"))
    assert "in the busiest phase" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("design", "search", "key"),
    [
        ("multiserver-mixed", {"vary": {"order": True}, "method": "formula"}, ("search", "method")),
        ("switchover-resume", {"vary": {"order": True}, "subject_to": "traffic <= 0.9"}, ("search",)),
    ],
)
def test_a_search_that_needs_poisson_arrivals_refuses_bursts(design, search, key):
    with pytest.raises(InputError, match="Poisson arrivals") as caught:
        studies.optimize({"model": table_of(design, "bursts"), "search": {"minimize": "max(delay)"} | search})
    assert caught.value.key == key


def test_a_sweep_gives_each_variant_the_best_method_that_applies():
    bursty = table_of("multiserver-non-preemptive", "bursts")
    variants = [
        {"name": "calm"},
        {"name": "bursty"} | {key: bursty[key] for key in ("phase_durations", "classes")},
    ]
    sweep = {"vary": {"load": [1, 1.5]}, "variants": variants}
    points = studies.sweep(
        {"model": table_of("multiserver-non-preemptive", "poisson"), "sweep": sweep, "simulation": QUICK}
    ).points
    assert [point.method for point in points] == ["formula", "formula", "simulation", "simulation"]
    assert points[2].metrics["wait"]["b"] > 1.5 * points[0].metrics["wait"]["b"]

"""Searches for jump schemes under phases, without preemption and with other laws, against enumeration."""

import itertools
import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logged import NO_MARGIN, bursty, study_of
from seeds import seeds

from queuewright import studies
from queuewright.models import Simulation, load_model
from queuewright.optimize.families.jump import schemes
from queuewright.optimize.result import NO_TOLERANCE, PLAIN_PRIORITY, SIMPLE_RULE

pytestmark = pytest.mark.slow


def random_study(seed, form, total=5, kinds=("plain", "phases", "no preemption", "patience")):
    """Its limits are those of a random design with 2% to spare, so they bind and can mostly be met."""
    generator = np.random.default_rng(seed)
    kind, (high, low) = generator.choice(kinds), generator.uniform(0.2, 0.6, 2)
    classes = [{"name": "a", "arrival_rate": high}, {"name": "b", "arrival_rate": low}]
    model = {"kind": "jump", "service_rate": 1, "classes": classes, "preemptive": kind != "no preemption"}
    if kind == "phases":
        model["phase_durations"], classes[1] = [20, 5], {"name": "b", "arrival_rates": [low / 2, 3 * low]}
    for each in classes if kind == "patience" else ():
        each["patience"] = 8
    tables = {
        "model": model,
        "search": {"minimize": "delay.b", "vary": {"buffers": {"total": total}, "jump": form}},
    }
    if generator.random() < 0.5:
        tables["scenarios"] = [{"name": "calm", "load": 0.7, "weight": 3}, {"name": "busy"}]
        tables["search"]["aggregate"] = str(generator.choice(["mean", "worst"]))
    known = (
        load_model(model | {"buffers": [total - 2, 2], "jump": {"high_at_most": 1, "low_at_least": 1}})
        .scaled(1.05)
        .evaluate()
        .metrics
    )
    limits = 1.02 * known["delay"]["a"], 1.02 * max(known["loss"].values())
    tables["search"]["subject_to"] = [f"delay.a <= {limits[0]}", f"loss <= {limits[1]}"]
    return tables, limits


def schemes_of(form, high, low):
    if form == "simple":
        return [{"high_at_most": t, "low_at_least": n} for t in range(-1, high) for n in range(low + 1)]
    lists = itertools.product(range(-1, high), repeat=low + 1)
    return [{"thresholds": each} for each in lists if form == "thresholds" or list(each) == sorted(each)]


def enumerated(tables, limits, form):
    search, best = tables["search"], math.inf
    share, total = search.get("rate_tolerance", 0), search["vary"]["buffers"]["total"]
    loads, weights = ((0.7, 1), (0.75, 0.25)) if "scenarios" in tables else ((1,), (1,))
    corners = [(1, 1), *itertools.product((1 - share, 1 + share), repeat=2)][: 5 if share else 1]
    for high in range(1, total):
        base = load_model(tables["model"] | {"buffers": [high, total - high]})
        models = [base.scaled({"a": a * load, "b": b * load}) for a, b in corners for load in loads]
        for scheme in schemes_of(form, high, total - high):
            found = [each.replace(jump=scheme).evaluate().metrics for each in models]
            if all(x["delay"]["a"] <= limits[0] and max(x["loss"].values()) <= limits[1] for x in found):
                delays = [each["delay"]["b"] for each in found[: len(loads)]]
                best = min(
                    best, np.dot(weights, delays) if search.get("aggregate") == "mean" else max(delays)
                )
    return best


def assert_optimal(result, best, accuracy=1e-9):
    if best == math.inf:
        assert result.status == "infeasible"
    else:
        assert (result.status, result.best.objectives) == ("optimal", [pytest.approx(best, rel=accuracy)])
        assert result.bound <= best * (1 + 1e-12)


@pytest.mark.parametrize("kind", ["plain", "phases", "no preemption", "patience"])
@pytest.mark.parametrize(
    ("seed", "share", "form"),
    [(1, 0, "simple"), (2, 0.03, "simple"), (3, 0, "thresholds"), (4, 0.03, "thresholds")],
)
def test_small_rules_and_thresholds_match_enumeration(seed, share, form, kind):
    tables, limits = random_study(seed, form, 5 if form == "simple" else 4, [kind])
    tables["search"]["rate_tolerance"] = share
    assert_optimal(studies.optimize(tables, jobs=1), enumerated(tables, limits, form))


@pytest.mark.thorough
@settings(max_examples=24, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.03]), st.sampled_from(["simple", "simple", "thresholds"]))
def test_rules_and_thresholds_match_enumeration_with_and_without_a_tolerance(seed, share, form):
    tables, limits = random_study(seed, form, 7 if form == "simple" else 5)
    tables["search"]["rate_tolerance"] = share
    assert_optimal(studies.optimize(tables, jobs=1), enumerated(tables, limits, form))


# The usual seeds have phases, patience, no preemption, both forms and a tolerance among them.
@pytest.mark.parametrize("seed", seeds(12, usual=(2, 3, 4, 5, 9)))
def test_branch_and_bound_alone_finds_and_proves_what_enumeration_does(seed, monkeypatch):
    monkeypatch.setattr(schemes.SchemeSearch, "count", lambda *_: math.inf)
    monkeypatch.setattr(schemes, "LONG_RUN", 1)
    form = ("thresholds", "monotone-thresholds")[seed % 2]
    tables, limits = random_study(seed, form, 6 + seed % 2)
    tables.setdefault("scenarios", [{"name": "calm", "load": 0.7, "weight": 3}, {"name": "busy"}])
    tables["search"] |= {"trials": 1, "rate_tolerance": 0.01 * (seed % 3 == 0)}
    assert_optimal(studies.optimize(tables, jobs=1), enumerated(tables, limits, form), 1e-6)


def bursty_fair_delay(form, durations, limits, preemptive=True):
    tables = tomllib.loads(studies.example("fair-delay"))
    tables["model"] |= {"phase_durations": durations, "preemptive": preemptive}
    for each in tables["model"]["classes"]:
        each["arrival_rates"] = np.multiply(each.pop("arrival_rate"), [0.875, 1.5]).tolist()
    names = ("delay.voice", "max(loss)", "spread(loss)")
    tables["search"]["subject_to"] = [f"{name} <= {limit}" for name, limit in zip(names, limits, strict=True)]
    tables["search"]["vary"]["jump"] = form
    return tables


@pytest.mark.parametrize(
    ("traffic", "bound"),
    [
        (([8, 2], (1.7, 0.012, 0.001)), 10.26433),
        pytest.param(([40, 10], (2.0, 0.032, 0.0025), False), 9.71863, marks=pytest.mark.thorough),
    ],
)
def test_with_hidden_phases_matrices_and_thresholds_come_close_to_the_bound(traffic, bound):
    matrix, thresholds = (
        studies.optimize(bursty_fair_delay(form, *traffic)) for form in ("matrix", "thresholds")
    )
    assert matrix.bound == pytest.approx(bound, rel=2e-6) and matrix.gap < 0.006 and matrix.shadow_prices
    assert matrix.bound <= thresholds.bound < thresholds.best.objectives[0] < 1.01 * bound


def test_busy_hour_is_proved(shipped):
    result = shipped("busy-hour").result
    assert (result.status, result.best.objectives) == ("optimal", [pytest.approx(3.314975, abs=1e-6)])


@pytest.mark.thorough
def test_free_thresholds_for_the_busy_hour_are_nearly_proved():
    free = studies.optimize(studies.example("busy-hour").replace("monotone-", ""))
    assert free.status == "feasible" and 1e-6 < free.gap < 0.03


def test_the_price_of_simplicity_stands_beside_the_thresholds(shipped):
    simple = studies.optimize(studies.example("fair-delay").replace('"thresholds"', '"simple"'))
    assert (simple.status, simple.best.model.buffers, simple.bound) == (
        "optimal",
        (17, 23),
        pytest.approx(9.952306),
    )
    assert (
        "jumps if the high queue holds at most 14 jobs and the low queue holds at least 12"
        in simple.best.model.describe()[2]
    )
    folder, result, _ = shipped("fair-delay")
    rivals = {each.label: each.design for each in result.comparisons}
    assert rivals[SIMPLE_RULE].model == simple.best.model and rivals[PLAIN_PRIORITY].model.jump is None
    page = (folder / "report.html").read_text()
    assert "+0.786%" in page and "rate_tolerance = &#34;2%&#34;" in page and (folder / "limits.png").exists()


def test_rows_that_are_never_reached_follow_their_neighbours():
    tables = tomllib.loads(studies.example("fair-delay"))
    tables["model"]["classes"][1]["arrival_rate"] = 0.05
    tables["model"]["buffers"] = [12, 40]
    tables["search"] |= {"subject_to": "delay.voice <= 1", "vary": {"jump": "thresholds"}}
    assert len(set(studies.optimize(tables).best.model.jump.thresholds[20:])) == 1


def test_the_demo_has_a_whole_front_of_rules_that_hold_at_every_corner():
    text = studies.example("bursty-link").replace("total = 32", "total = 12").replace("0.1%", "4%")
    result, base = studies.optimize(text), tomllib.loads(text)["model"]
    found = []
    for high in range(1, 12):
        for scheme in schemes_of("simple", high, 12 - high):
            model = load_model(base | {"buffers": [high, 12 - high], "jump": scheme})
            corners = (model.scaled({"voice": a, "data": b}) for a in (0.98, 1.02) for b in (0.98, 1.02))
            if all(
                each["loss"]["voice"] <= 0.04 and each["delay"]["data"] <= 6
                for each in (c.evaluate().metrics for c in corners)
            ):
                metrics = model.evaluate().metrics
                found.append((metrics["delay"]["voice"], metrics["loss"]["data"]))
    front = sorted({x for x in found if not any(y != x and y[0] <= x[0] and y[1] <= x[1] for y in found)})
    assert result.status == "optimal" and np.array(
        [each.objectives for each in result.designs]
    ) == pytest.approx(np.array(front))
    assert (
        len(front) > 5
        and result.bounding_curve
        and NO_TOLERANCE in [each.label for each in result.comparisons]
    )


def test_fixed_packets_are_searched_on_the_embedded_chain():
    tables, limits = random_study(3, "thresholds", 4, ["no preemption"])
    for each in tables["model"]["classes"]:
        each["service"] = {"dist": "deterministic", "mean": 1}
    assert_optimal(studies.optimize(tables), enumerated(tables, limits, "thresholds"))
    tables["search"]["vary"]["buffers"]["total"] = 7
    result = studies.optimize(tables)
    assert result.best.exact and result.best.objectives[0] <= 1.01 * enumerated(tables, limits, "simple")


@pytest.mark.thorough
def test_two_packet_sizes_get_a_design_that_holds_in_a_new_simulation():
    result = studies.optimize(
        studies.example("two-packet-sizes") + "[simulation]\nlength = 20000\nmax_jobs = 10_000_000\n"
    )
    assert (result.status, result.best.method, result.bound) == (
        "feasible",
        "simulation",
        None,
    ) and "one service law" in result.how
    fresh = result.best.model.evaluate(simulation=Simulation(seed=99, replications=32)).metrics
    assert fresh["delay"]["voice"] <= 1.5 * 1.01 and max(fresh["loss"].values()) <= 0.005 * 1.1
    assert {PLAIN_PRIORITY, SIMPLE_RULE} < {each.label for each in result.comparisons}


def test_a_loss_limit_that_a_named_simulation_cannot_see_is_called_so():
    study = studies.load_study(studies.example("two-packet-sizes").replace("0.5%", "1e-9")).to_dict()
    study["model"]["jump"] = {"probability": 0.1}
    study["search"] |= {"method": "simulation", "vary": {"buffers": {"total": 200}}}
    result = studies.optimize(study | {"simulation": {"length": 2000, "replications": 2}})
    assert not result.designs and any("too small for a simulation" in each for each in result.warnings)


def test_a_log_is_searched_for_rules_by_replay():
    frame = bursty(2000, 0.7)
    search = {
        "minimize": "delay.basic",
        "subject_to": ["delay.gold <= 1.5", "loss <= 12%"],
        "vary": {"buffers": {"total": 8}, "jump": "simple"},
    }
    result = studies.optimize(study_of(frame, {"kind": "jump"}, NO_MARGIN, search=search))
    base = result.best.model
    found = [
        base.replace(buffers=[k, 8 - k], jump=x).evaluate().metrics
        for k in range(1, 8)
        for x in schemes_of("simple", k, 8 - k)
    ]
    best = min(
        x["delay"]["basic"] for x in found if x["delay"]["gold"] <= 1.5 and max(x["loss"].values()) <= 0.12
    )
    assert (result.status, result.best.objectives) == ("optimal", [pytest.approx(best)])
    search["subject_to"][1], search["vary"]["jump"] = "loss <= 20%", "monotone-thresholds"
    margined = studies.optimize(study_of(frame, {"kind": "jump"}, {"resamples": 10}, search=search))
    assert margined.margin.held == 10 and SIMPLE_RULE in [each.label for each in margined.comparisons]

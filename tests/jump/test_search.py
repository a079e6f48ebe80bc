import itertools
import signal

import numpy as np
import pytest
from jump_oracle import jump_model, jump_table, least_low_delay
from seeds import seeds

from queuewright import studies
from queuewright.models import Simulation, load_model

pytestmark = pytest.mark.slow


def example(name, vary=None, **search):
    study = studies.load_study(studies.example(name)).to_dict()
    study["search"] |= search
    study["search"]["vary"] |= vary or {}
    return study


def fair_limits(high_delay, worst_loss, loss_spread):
    return [f"delay.voice <= {high_delay}", f"max(loss) <= {worst_loss}", f"spread(loss) <= {loss_spread}"]


def meets(metrics, high_delay, worst_loss, loss_spread):
    losses = list(metrics["loss"].values())
    return (
        metrics["delay"]["voice"] <= high_delay
        and max(losses) <= worst_loss
        and np.ptp(losses) <= loss_spread
    )


def reevaluated(design):
    return load_model(design.model.to_table()).evaluate().metrics


def every_threshold_design(table, total=None, monotone=False):
    """Models for all thresholds: of the table's common buffer, or of every split of `total`."""
    for high in range(1, total) if total else [table["common_buffer"]]:
        keys = {"buffers": [high, total - high]} if total else {}
        for thresholds in itertools.product(range(-1, high), repeat=total - high + 1 if total else high):
            if not monotone or list(thresholds) == sorted(thresholds):
                yield load_model(table | keys | {"jump": {"thresholds": thresholds}})


def random_problem(seed, total):
    """Traffic, and limits that a random matrix on a random layout nearly meets."""
    generator = np.random.default_rng(seed)
    servers = int(generator.choice([1, 1, 2, 3]))
    load, share = generator.uniform(0.4, 1.5), generator.uniform(0.3, 0.8)
    table = jump_table(load * share, load * (1 - share), 1 / servers, servers=servers)
    high = int(generator.integers(total // 3, 2 * total // 3 + 1))
    layout = {"common_buffer": total // 2 + 1} if seed % 4 == 3 else {"buffers": [high, total - high]}
    metrics = load_model(table | layout | {"jump": {"probability": generator.random()}}).evaluate().metrics
    losses, ease = list(metrics["loss"].values()), generator.uniform(0.9, 1.3, 3)
    limits = [metrics["delay"]["voice"], max(losses), np.ptp(losses) + 0.05 * max(losses)] * ease
    if "common_buffer" in layout:
        return table | layout, {}, limits.tolist()
    return table, {"buffers": {"total": total}}, limits.tolist()


def search(table, vary, limits, form, objective="delay.data", **settings):
    goals = {"minimize": objective, "subject_to": limits, "vary": vary | {"jump": form}}
    return studies.optimize({"model": table, "search": goals | settings}, jobs=1)


def test_fair_delay_is_within_a_fifth_of_a_percent_of_its_bound(shipped):
    result = shipped("fair-delay").result
    assert result.bound == pytest.approx(9.952306, rel=1e-7)
    assert result.status == "feasible"
    assert meets(metrics := reevaluated(result.best), 1.5, 6e-3, 5e-4)
    assert result.gap == pytest.approx(metrics["delay"]["data"] / result.bound - 1)
    assert 0 < result.gap < 0.002


def test_the_optimal_matrix_is_random_in_few_states_and_its_prices_are_slopes():
    result = studies.optimize(example("fair-delay", {"jump": "matrix"}))
    assert result.status == "optimal"
    assert meets(metrics := reevaluated(result.best), 1.5, 6e-3, 5e-4)
    assert metrics["delay"]["data"] == pytest.approx(9.952306, rel=1e-6)
    matrix = result.best.model.jump_matrix()
    assert 1 <= np.count_nonzero((matrix > 0) & (matrix < 1)) <= 5
    model = jump_model(buffers=[20, 20])
    here = least_low_delay(model, 1.5, 6e-3, 5e-4)
    slopes = [
        here - least_low_delay(model, 1.501, 6e-3, 5e-4),
        (here - least_low_delay(model, 1.5, 6.002e-3, 5e-4)) * 5e2,
    ]
    assert [each.goal for each in result.shadow_prices] == ["delay.voice <= 1.5", "max(loss) <= 6e-3"]
    assert [each.price for each in result.shadow_prices] == pytest.approx(np.array(slopes) * 1e3, rel=0.01)


@pytest.mark.parametrize(("form", "total"), [("thresholds", 110), ("matrix", 150)])
def test_the_least_loss_is_that_of_one_shared_queue(form, total):
    result = studies.optimize(example("paper-loss", {"jump": form, "buffers": {"total": total}}))
    load = 5 / 6
    shared = (1 - load) * load**total / (1 - load ** (total + 1))
    assert (
        shared * (1 - 1e-6)
        <= result.bound
        <= max(reevaluated(result.best)["loss"].values())
        <= shared * (1 + 1e-5)
    )


def test_limits_on_tiny_losses_are_met_exactly():
    limits = ["loss.voice <= 1e-13", "loss.data <= 5e-12", "delay.voice <= 1.1"]
    result = search(jump_table(2, 0.5), {"buffers": {"total": 150}}, limits, "matrix")
    metrics = reevaluated(result.best)
    assert result.status == "optimal"
    assert metrics["loss"]["voice"] <= 1e-13 and metrics["loss"]["data"] <= 5e-12
    # Nearly nothing is lost, so the two delays share the 5 jobs of M/M/1 at load 5/6.
    assert metrics["delay"]["data"] == pytest.approx((5 - 2 * 1.1) / 0.5, rel=1e-6)


def test_small_fair_is_proved_optimal(shipped):
    result = shipped("small-fair").result
    assert result.status == "optimal"
    assert result.best.objectives[0] == pytest.approx(2.737241, rel=1e-6)


@pytest.mark.parametrize("seed", seeds(24, usual=range(12)))
def test_the_matrix_agrees_with_the_plain_linear_programme(seed):
    table, vary, limits = random_problem(seed, 14)
    layouts = [{"buffers": [high, 14 - high]} for high in range(1, 14)] if vary else [{}]
    expected = np.min([least_low_delay(load_model(table | layout), *limits) for layout in layouts])
    result = search(table, vary, fair_limits(*limits), "matrix")
    if expected == np.inf:
        assert result.status == "infeasible"
    else:
        assert result.status == "optimal"
        assert expected * (1 - 1e-6) <= result.bound <= expected * (1 + 1e-8)
        assert meets(metrics := reevaluated(result.best), *limits)
        assert metrics["delay"]["data"] == pytest.approx(expected, rel=1e-6)


GOALS = {
    "delay.data": lambda m: m["delay"]["data"],
    "max(loss)": lambda m: max(m["loss"].values()),
    "3*loss.voice + number.data": lambda m: 3 * m["loss"]["voice"] + m["number"]["data"],
    "delay.voice + 2*wait.data": lambda m: m["delay"]["voice"] + 2 * m["wait"]["data"],
    "spread(delay)": lambda m: np.ptp(list(m["delay"].values())),
    "delay.voice * delay.data": lambda m: m["delay"]["voice"] * m["delay"]["data"],
    "mean(delay) - min(throughput)": lambda m: (
        sum(m["number"].values()) / sum(m["throughput"].values()) - min(m["throughput"].values())
    ),
}


@pytest.mark.parametrize("seed", range(21))
def test_thresholds_agree_with_enumeration_and_no_bound_is_false(seed):
    table, vary, limits = random_problem(100 + seed, 7)
    goal, monotone = list(GOALS)[seed % 7], seed % 3 == 0
    everything = [
        each.evaluate().metrics for each in every_threshold_design(table, 7 if vary else None, monotone)
    ]
    values = [GOALS[goal](metrics) for metrics in everything if meets(metrics, *limits)]
    result = search(
        table, vary, fair_limits(*limits), "monotone-thresholds" if monotone else "thresholds", goal, trials=8
    )
    assert result.status == ("optimal" if values else "infeasible")
    if values:
        assert GOALS[goal](reevaluated(result.best)) == pytest.approx(min(values), rel=1e-6)
        assert result.bound <= min(values) + 1e-12
        matrix = search(table, vary, fair_limits(*limits), "matrix", goal, trials=8)
        assert meets(reevaluated(matrix.best), *limits)
        assert matrix.best.objectives[0] <= min(values) + 1e-6 * abs(min(values))
        assert matrix.bound is None or matrix.bound <= matrix.best.objectives[0]


def test_monotone_thresholds_never_fall_and_their_cost_is_shown():
    result = studies.optimize(example("small-fair", {"jump": "monotone-thresholds"}))
    thresholds = result.best.model.jump.thresholds
    assert list(thresholds) == sorted(thresholds)
    assert result.comparisons[0].design.objectives[0] == pytest.approx(2.737241, rel=1e-6)
    assert result.comparisons[0].gain[0] == pytest.approx(1 - result.best.objectives[0] / 2.737241, abs=1e-6)


def test_an_impossible_study_says_how_far_to_relax():
    study = example("small-fair", subject_to=["delay.voice <= 1.0", "max(loss) <= 0.01"])
    result = studies.optimize(study)
    assert (result.status, result.designs) == ("infeasible", [])
    assert [check.goal for check in result.nearest.broken if check.slack < 0][-1] == "max(loss) <= 0.01"
    [relaxation] = result.relaxations
    for factor, status in ((1.001, "optimal"), (0.999, "infeasible")):
        limits = ["delay.voice <= 1.0", f"max(loss) <= {relaxation.limit * factor}"]
        assert studies.optimize(example("small-fair", {"jump": "matrix"}, subject_to=limits)).status == status


def test_the_front_is_dense_and_within_three_percent_of_the_bound(shipped):
    result = shipped("delay-front").result
    front = np.array([design.objectives for design in result.designs])
    assert np.all(np.diff(front[:, 0]) > 0) and np.all(np.diff(front[:, 1]) < 0)
    assert np.hypot(*(np.diff(front, axis=0) / np.ptp(front, axis=0)).T).max() < 0.05
    assert all(max(reevaluated(design)["loss"].values()) <= 0.01 for design in result.designs)
    for voice in (1.1, 1.17, 1.5, 2.2, 3.0):
        limits = [f"delay.voice <= {voice}", "max(loss) <= 0.01"]
        bound = search(jump_table(), {"buffers": {"total": 40}}, limits, "matrix").bound
        assert bound <= front[front[:, 0] <= voice, 1].min() <= 1.03 * bound
    assert all(
        data <= front[front[:, 0] <= voice, 1].min(initial=np.inf) for voice, data in result.bounding_curve
    )
    assert len(result.bounding_curve) > 20


def test_a_small_front_is_complete():
    goals = ["delay.voice", "loss.data"]
    points = [
        (m["delay"]["voice"], m["loss"]["data"])
        for m in (each.evaluate().metrics for each in every_threshold_design(jump_table(), 5))
    ]
    expected = {
        p for p in points if not any(q != p and q[0] <= p[0] + 1e-13 and q[1] < p[1] - 1e-13 for q in points)
    }
    result = search(jump_table(), {"buffers": {"total": 5}}, [], "thresholds", goals)
    assert result.status == "optimal"
    assert {round(d.objectives[1], 9) for d in result.designs} == {round(p[1], 9) for p in expected}


def test_servers_order_split_and_thresholds_together():
    limits = ["delay.voice <= 1.6", "delay.data <= 1.1", "max(loss) <= 0.12"]
    vary = {"servers": {"min": 1, "max": 3}, "buffers": {"total": {"min": 2, "max": 6}}, "order": True}
    costs = []
    for servers, total, step in itertools.product((1, 2, 3), range(2, 7), (1, -1)):
        table = jump_table(0.9, 0.5, 1, servers=servers)
        for model in every_threshold_design(table | {"classes": table["classes"][::step]}, total):
            m = model.evaluate().metrics
            if m["delay"]["voice"] <= 1.6 and m["delay"]["data"] <= 1.1 and max(m["loss"].values()) <= 0.12:
                costs.append(10 * servers + total)
    result = search(jump_table(0.9, 0.5, 1), vary, limits, "thresholds", "10*servers + total_buffer")
    assert (result.status, result.best.objectives) == ("optimal", [min(costs)])


@pytest.mark.parametrize("aggregate", ["worst", "mean"])
def test_one_design_serves_all_scenarios(aggregate):
    scenarios = [
        {"name": "calm", "load": 0.6, "weight": 3},
        {"name": "data rush", "arrival_rates": {"data": 1.2}},
    ]
    best = np.inf
    for model in every_threshold_design(jump_table(), 7):
        both = [model.scaled(0.6).evaluate().metrics, model.scaled({"data": 1.5}).evaluate().metrics]
        if all(meets(metrics, 0.8, 0.25, 1) for metrics in both):
            calm, rush = (metrics["delay"]["data"] for metrics in both)
            best = min(best, max(calm, rush) if aggregate == "worst" else (3 * calm + rush) / 4)
    goals = {"minimize": "delay.data", "subject_to": fair_limits(0.8, 0.25, 1), "aggregate": aggregate}
    vary = {"vary": {"buffers": {"total": 7}, "jump": "thresholds"}}
    result = studies.optimize({"model": jump_table(), "scenarios": scenarios, "search": goals | vary})
    assert result.best.objectives[0] == pytest.approx(best, rel=1e-9)
    assert result.bound <= best
    assert result.best.metrics == reevaluated(result.best)
    assert result.best.limits[1].scenario == "data rush"


def test_a_winner_by_merging_is_replaced_by_the_true_one():
    goals = {"minimize": "max(loss)", "method": "merging", "vary": {"buffers": {"total": 110}}}
    result = studies.optimize({"model": jump_table(2, 0.5, jump={"scheme": "ratio"}), "search": goals})
    assert result.best.model.buffers == (51, 59)
    assert (result.best.method, result.status) == ("exact", "feasible")
    assert result.best.compared["merging"] == result.best.model.evaluate("merging").metrics
    assert "buffers = 88 + 22" in result.warnings[0]


def test_the_slowest_server_that_meets_the_limits():
    limits = ["delay.voice <= 1.0", "max(loss) <= 0.05"]
    vary = {"buffers": {"total": 10}, "service_rate": {"min": 1, "max": 9}}
    rate = search(jump_table(), vary, limits, "matrix", "service_rate").best.objectives[0]
    slower = search(jump_table(service_rate=rate * 0.995), {"buffers": {"total": 10}}, limits, "matrix")
    assert slower.status == "infeasible"


def test_a_constant_probability_beats_a_fine_grid():
    grid = [
        jump_model(buffers=[high, 12 - high], jump={"probability": chance}).evaluate().metrics
        for high in range(1, 12)
        for chance in np.linspace(0, 1, 201)
    ]
    best = min(metrics["delay"]["data"] for metrics in grid if meets(metrics, 1.0, 0.1, 0.05))
    result = search(jump_table(), {"buffers": {"total": 12}}, fair_limits(1.0, 0.1, 0.05), "probability")
    assert meets(reevaluated(result.best), 1.0, 0.1, 0.05)
    assert result.best.objectives[0] <= best


@pytest.mark.parametrize(
    ("limits", "warned"), [([], True), (["spread(loss) <= 0.5"], True), (["loss <= 0.5"], False)]
)
def test_minimising_delay_with_free_buffers_warns(limits, warned):
    goals = {"minimize": "delay.data", "subject_to": limits, "vary": {"buffers": {"total": 6}}}
    result = studies.optimize({"model": jump_table(), "search": goals})
    assert any("dropping jobs" in warning for warning in result.warnings) == warned


def test_a_percentile_limit_on_thresholds_is_checked_by_simulation():
    limits = ["delay_p95.voice <= 2.3", "max(loss) <= 0.2"]
    result = search(jump_table(), {"buffers": {"total": 8}}, limits, "thresholds", trials=8)
    again = result.best.model.evaluate("simulation", simulation=Simulation(seed=9, replications=16))
    assert (result.status, result.bound, result.best.method) == ("feasible", None, "simulation")
    assert 2 < again.metrics["delay_p95"]["voice"] <= 2.3 + 2 * again.half_widths["delay_p95"]["voice"]


@pytest.mark.parametrize("voice_delay", [1.2, 0.57])
def test_a_huge_range_of_totals_gives_what_a_small_one_proves(voice_delay):
    limits = [f"delay.voice <= {voice_delay}", "max(loss) <= 1e-3"]
    few, many = (
        search(
            jump_table(1.2, 0.8),
            {"buffers": {"total": {"min": 2, "max": most}}},
            limits,
            "matrix",
            "total_buffer",
        )
        for most in (30, 1500)
    )
    assert few.status == many.status == "optimal"
    assert few.best.objectives == many.best.objectives
    smaller = [
        jump_model(1.2, 0.8, buffers=[k, int(few.bound) - 1 - k]) for k in range(1, int(few.bound) - 1)
    ]
    delays = [least_low_delay(model, voice_delay, 1e-3, 1) for model in smaller]
    assert np.nanmin(delays) == np.inf  # the plain programme gives up on a few of these


def test_a_percentile_goal_leaves_tiny_losses_to_the_exact_solver():
    table, vary = jump_table(1, 0.5), {"buffers": {"total": {"min": 2, "max": 50}}}
    plain, mixed = (
        studies.optimize(
            {"model": table, "search": {"minimize": "total_buffer", "subject_to": limits, "vary": vary}}
        )
        for limits in (["max(loss) <= 1e-9"], ["max(loss) <= 1e-9", "delay_p95.voice <= 1000"])
    )
    assert mixed.best.objectives == plain.best.objectives
    assert mixed.best.metrics["loss"] == reevaluated(mixed.best)["loss"]


def test_a_loss_limit_that_a_simulation_cannot_see_gets_a_warning():
    goals = {"minimize": "total_buffer", "subject_to": "max(loss) <= 1e-9", "method": "simulation"}
    study = {"model": jump_table(0.5, 0.2), "search": goals | {"vary": {"common_buffer": [2, 12]}}}
    result = studies.optimize(study | {"simulation": {"replications": 6, "length": 2000}})
    assert result.status == "not-found" and "straddles the limit max(loss) <= 1e-9" in result.warnings[0]


def test_a_percentile_that_is_often_zero_still_sets_the_service_rate():
    goals = {"minimize": "service_rate", "subject_to": "wait_p50.voice <= 0.001", "trials": 16}
    vary = {"vary": {"service_rate": {"min": 1, "max": 50}}}
    study = {"model": jump_table(buffers=[30, 5]), "search": goals | vary, "simulation": {"replications": 4}}
    # Half of the voice jobs find no other voice job at a rate of 4.
    assert studies.optimize(study).best.objectives[0] == pytest.approx(4, rel=0.02)


@pytest.mark.slow
def test_a_front_is_the_same_on_any_cores_and_after_a_stop(tmp_path):
    study = example("delay-front")
    study["search"] |= {"subject_to": ["max(loss) <= 5%"]}
    study["search"]["vary"]["buffers"] = {"total": 16}
    alone, stops = studies.optimize(study, jobs=1), []

    def stop_once(stage, done, known):
        if stage == "Filling the front" and done == 5 and not stops:
            stops.append(signal.raise_signal(signal.SIGINT))

    stopped = studies.optimize(study, tmp_path, jobs=2, progress=stop_once)
    assert (
        not stopped.complete
        and 2 < len(stopped.designs)
        and len(stopped.bounding_curve) < len(alone.bounding_curve)
    )
    assert studies.optimize(study, tmp_path, jobs=3) == alone

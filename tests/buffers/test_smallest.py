"""The smallest buffers for a limit on the losses."""

import itertools
import math

import numpy as np
import pytest
from packet_links import as_jump, as_multiserver, fixed, packets, two_classes

from queuewright import studies
from queuewright.models.evaluation import cells
from queuewright.optimize.buffers.proving import FALLING, RISING, has_trend, is_monotone
from queuewright.optimize.result import PLAIN_PRIORITY

JUMP = {"kind": "jump", "preemptive": False}
MULTISERVER = {"kind": "multiserver", "discipline": "non-preemptive"}
LAWS = [fixed(0.3), fixed(4), 1.0, {"dist": "lognormal", "mean": 2, "scv": 3}]
LAWS.append({"dist": "discrete", "values": [0.1, 5], "probs": [0.9, 0.1]})


def study(model, classes, limits, totals, objective=None, vary=(), **search):
    key, total = ("buffers", "total_buffer") if model["kind"] == "jump" else ("waiting_rooms", "total_room")
    vary = {key: {"total": {"min": totals[0], "max": totals[1]}}} | dict(vary)
    search |= {"minimize": [objective or total], "subject_to": limits, "vary": vary}
    return {"model": model | {"classes": classes}, "search": search}


def rooms(design):
    return list(getattr(design.model, "buffers", None) or [c.waiting_room for c in design.model.classes])


@pytest.mark.parametrize(
    ("model", "data_rate", "most", "smallest"),
    [
        # The buffers of a jump model are those of a Markov chain that was written apart from this project.
        (JUMP, 5, 200, [11, 24]),
        pytest.param(JUMP, 6.4, 300, [11, 136], marks=pytest.mark.slow),
        (JUMP, 5, 3000, [11, 24]),
    ],
)
def test_the_smallest_buffers_for_packets_of_two_sizes_are_proved(model, data_rate, most, smallest):
    result = studies.optimize(study(model, packets(data_rate), ["max(loss) <= 1e-6"], (10, most)), jobs=1)
    assert (result.status, rooms(result.best), result.warnings) == ("optimal", smallest, [])
    within, beyond = (result.best.model.scaled(result.headroom.factor * each) for each in (1, 1.001))
    assert max(within.evaluate().metrics["loss"].values()) <= 1e-6
    assert max(beyond.evaluate().metrics["loss"].values()) > 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_the_trend_along_the_low_buffer_holds(seed):
    generator = np.random.default_rng(seed)
    laws = [LAWS[k] for k in generator.integers(len(LAWS), size=2)]
    classes = two_classes(np.exp(generator.uniform(-3, 0.3, 2)).tolist(), laws)
    high = int(generator.integers(1, 6))
    row = [
        as_jump(classes, [high, n + 1]) if seed % 2 else as_multiserver(classes, [high - 1, n])
        for n in range(9)
    ]
    assert has_trend(row[0])
    by_size = [list(cells(each.evaluate("exact").metrics)) for each in row]
    for along in zip(*by_size, strict=True):
        metric, name, _ = along[0]
        values = np.array([value for _, _, value in along], float)
        if not is_monotone(row[0], metric, name) or np.isnan(values).any():
            continue
        steps, rounding = np.diff(values), 1e-11 * values.max()
        rises, falls = np.all(steps >= -rounding), np.all(steps <= rounding)
        if name == "data":
            assert rises if metric in RISING else falls and metric in FALLING, metric
        assert rises or falls, (metric, name)


@pytest.mark.parametrize(
    "seed", [*range(7), *(pytest.param(k, marks=pytest.mark.thorough) for k in range(7, 40))]
)
def test_claims_agree_with_enumeration(seed):
    generator = np.random.default_rng(seed)
    model, phased, ordered = (JUMP, MULTISERVER)[seed % 2], seed % 4 >= 2, seed % 8 >= 4
    rates = generator.uniform(0.03, 0.15, 2).tolist()
    classes = two_classes(
        [[rate, 2 * rate] for rate in rates] if phased else rates, [LAWS[seed % 3], LAWS[4]]
    )
    model = model | ({"phase_durations": [30, 10]} if phased else {})
    eps = [f"{each:.2g}" for each in 10 ** generator.uniform(-4.5, -1.5, 2)]
    limits = [[f"loss.voice <= {eps[0]}", f"loss.data <= {eps[1]}"], [f"mean(loss) <= {eps[0]}"]][
        seed % 3 > 1
    ]
    limits += ["delay.data <= 3"] if seed % 5 == 0 else []
    price = "high_buffer + 3 * low_buffer" if seed % 6 == 0 else None
    question = study(model, classes, limits, (2, 13), price, {"order": ordered})
    ours = studies.optimize(question, jobs=1)
    question["search"]["trials"] = 1000  # which leaves the question to the generic search
    listed = studies.optimize(question, jobs=1)
    assert "were evaluated" in listed.how and "ruled out" in ours.how
    assert ours.status == listed.status
    assert [each.objectives for each in ours.designs] == [each.objectives for each in listed.designs]


def test_rooms_in_bytes_are_the_least_that_hold_the_packets_needed():
    classes = [
        {"name": "voice", "arrival_rate": "20 Mbit/s", "size": "200 B"},
        {"name": "data", "arrival_rate": "60 Mbit/s", "size": "1500 B"},
    ]
    link, limits = MULTISERVER | {"link_rate": "100 Mbit/s"}, ["max(loss) <= 1e-6"]
    voice, data = rooms(studies.optimize(study(link, classes, limits, (2, 100)), jobs=1).best)
    result = studies.optimize(study(link, classes, limits, ("4 kB", "90 kB")), jobs=1)
    in_kilobytes = [(math.ceil(0.2 * voice), "kB"), (math.ceil(1.5 * data), "kB")]
    assert result.status == "optimal"
    assert [(each.chosen, each.unit) for each in result.loss_curves] == in_kilobytes


def test_a_proof_that_would_take_too_long_is_not_claimed(monkeypatch):
    monkeypatch.setattr("queuewright.optimize.buffers.proving.MOST_OPERATIONS", 1e6)
    result = studies.optimize(study(JUMP, packets(), ["max(loss) <= 1e-6"], (10, 200)), jobs=1)
    assert (result.status, rooms(result.best)) == ("feasible", [11, 24])


def test_loss_curves_are_each_class_s_own_losses():
    limits = ["loss.voice <= 1e-9", "loss.data <= 1e-4"]
    result = studies.optimize(study(MULTISERVER, packets(), limits, (0, 100)), jobs=1)
    chosen = rooms(result.best)
    for k, (curve, limit) in enumerate(zip(result.loss_curves, (1e-9, 1e-4), strict=True)):
        assert (curve.chosen, curve.limit, curve.varied) == (chosen[k], limit, "alone")
        assert min(curve.sizes) < curve.chosen < max(curve.sizes)
        for size, loss in zip(curve.sizes, curve.losses, strict=True):
            other = as_multiserver(packets(), [*chosen[:k], size, *chosen[k + 1 :]])
            assert loss == pytest.approx(other.evaluate().metrics["loss"][curve.name], rel=1e-9, abs=0)
    figures = studies.figures(result)
    assert {axes.get_yscale() for name in ("losses", "limits") for axes in figures[name].axes} == {"log"}


@pytest.mark.slow
def test_splitting_finds_buffers_that_the_exact_chain_confirms():
    question = study(MULTISERVER, packets(), ["max(loss) <= 1e-9"], (2, 300))
    exact = studies.optimize(question, jobs=1)
    question["search"]["method"] = "splitting"
    result = studies.optimize(question, jobs=1)
    assert (exact.status, result.status, result.best.method) == ("optimal", "feasible", "splitting")
    assert max(result.best.model.evaluate("exact").metrics["loss"].values()) <= 1e-9
    assert result.best.objectives[0] <= exact.best.objectives[0] + 1
    at_headroom = result.best.model.scaled(result.headroom.factor).evaluate("exact")
    assert 0.6e-9 < max(at_headroom.metrics["loss"].values()) < 1.5e-9
    assert [each.varied for each in result.loss_curves] == ["together"] * 2


@pytest.mark.thorough
@pytest.mark.parametrize(("seed", "servers"), list(itertools.product(range(1, 4), (1, 3))))
def test_splitting_sizes_three_classes_as_the_chain_of_lengths_does(seed, servers):
    classes = [
        {"name": name, "arrival_rate": rate * servers, "service": 1}
        for name, rate in zip("abc", (0.1, 0.2, 0.15), strict=True)
    ]
    question = study(MULTISERVER | {"servers": servers}, classes, ["max(loss) <= 1e-9"], (3, 300), seed=seed)
    exact = studies.optimize(question, jobs=1)
    question["search"]["method"] = "splitting"
    result = studies.optimize(question, jobs=1)
    assert exact.best.exact and result.status == "feasible"
    assert max(result.best.model.evaluate("exact").metrics["loss"].values()) <= 1e-9
    assert result.best.objectives[0] <= exact.best.objectives[0] + 2


@pytest.mark.slow
def test_a_search_over_jump_rules_keeps_the_exact_design_with_no_jumps():
    question = study(JUMP, packets(4), ["max(loss) <= 1e-7"], (10, 200))
    plain = studies.optimize(question, jobs=1).best
    question["search"]["vary"]["jump"] = "simple"
    result = studies.optimize(question, jobs=1)
    [rival] = [each.design for each in result.comparisons if each.label == PLAIN_PRIORITY]
    assert rival.exact and rooms(rival) == rooms(plain)
    assert result.status == "feasible" and result.best.objectives <= plain.objectives


@pytest.mark.slow
@pytest.mark.parametrize("model", [JUMP, MULTISERVER])
def test_a_tiny_loss_beside_a_percentile(model):
    limits = ["max(loss) <= 1e-7"]
    alone = studies.optimize(study(model, packets(4), limits, (10, 200)), jobs=1)
    both = studies.optimize(study(model, packets(4), [*limits, "delay_p99.voice <= 0.2"], (10, 200)), jobs=1)
    assert both.status == "feasible" and rooms(both.best) == rooms(alone.best)
    assert both.best.metrics["loss"] == alone.best.metrics["loss"]
    never = studies.optimize(study(model, packets(4), [*limits, "delay.voice <= 0.02"], (10, 40)), jobs=1)
    assert never.status == "infeasible"

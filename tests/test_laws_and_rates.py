"""Discrete laws, laws given by percentiles, and rates that name what they count."""

import numpy as np
import pytest
from scipy import stats

from queuewright import studies
from queuewright.models import InputError, Simulation, load_distribution, load_model

MIX = {"dist": "discrete", "values": [3, 0.5, 1, 0.5], "probs": [0.1, 0.25, 0.4, 0.25]}
VALUES, PROBS = np.array([0.5, 1, 3]), np.array([0.5, 0.4, 0.1])


def one_class(kind="multiserver", rate=0.6, service=MIX, **keys):
    return load_model(
        {"kind": kind, "classes": [{"name": "a", "arrival_rate": rate, "service": service}], **keys}
    )


def test_a_discrete_law_against_its_sums():
    law = load_distribution(MIX)
    assert (law.first_moment, law.second_moment) == pytest.approx((PROBS @ VALUES, PROBS @ VALUES**2))
    assert law.survival([0, 0.5, 0.9, 1, 3]) == pytest.approx([1, 0.5, 0.5, 0.1, 0])
    for s in (0.0, 0.7, 2 - 9j):
        terms = PROBS * np.exp(-s * VALUES)
        assert law.transforms(s) == pytest.approx((terms.sum(), 1 - terms.sum(), -terms @ VALUES))
    sample = law.sample(np.random.default_rng(1), 100_000)
    assert [(sample == value).mean() for value in VALUES] == pytest.approx(PROBS, abs=0.005)
    assert law.with_mean(1.9).atoms.values == pytest.approx(2 * VALUES)
    assert load_distribution(law.to_table()) == law
    assert load_distribution({"values": [2, 2, 5], "probs": [0.5, 0.5, 0]}).dist == "deterministic"
    many = load_distribution({"values": list(range(1, 101))})
    assert many.transform([0.1]) == pytest.approx(np.exp(-0.1 * np.arange(1, 101)).mean())


@pytest.mark.parametrize("kind", ["multiserver", "switchover"])
def test_a_discrete_service_gives_the_wait_of_pollaczek_and_khinchine(kind):
    wait = 0.6 * PROBS @ VALUES**2 / 2 / (1 - 0.6 * PROBS @ VALUES)
    found = one_class(kind).evaluate()
    assert found.exact and found.metrics["wait"]["a"] == pytest.approx(wait)


def test_discrete_sizes_under_fbps_give_the_classical_delay():
    cut = np.minimum(VALUES[:, None], VALUES)
    load, square = 0.6 * cut @ PROBS, 0.6 * cut**2 @ PROBS
    delay = PROBS @ (square / (2 * (1 - load) ** 2) + VALUES / (1 - load))
    assert one_class("fbps").evaluate().metrics["delay"]["a"] == pytest.approx(delay, rel=1e-9)


def two_classes(kind, high=(), **keys):
    other = {"name": "b", "arrival_rate": 0.1, "service": 0.8, **dict(high)}
    own = {"name": "a", "arrival_rate": keys.pop("rate", 0.4), "service": MIX}
    return load_model({"kind": kind, "classes": [other, own], **keys})


@pytest.mark.parametrize(
    ("model", "tails"),
    [
        (one_class(capacity=4), ["wait_p90"]),
        (two_classes("fbps", {"weight": 2}, rate=[0.1, 1.0], phase_durations=[8, 3]), ["delay_p90"]),
        (two_classes("switchover", {"switch": {"values": [0, 0.4]}}, interrupted="repeat"), ["delay_p90"]),
    ],
    ids=["room", "fbps", "switchover"],
)
def test_exact_methods_agree_with_simulation_for_discrete_laws(model, tails):
    exact = model.evaluate("exact", metrics=tails)
    simulated = model.evaluate("simulation", metrics=tails, simulation=Simulation(replications=12))
    for metric in ("delay", "loss", *tails):
        slack = 2 * simulated.half_widths[metric]["a"] + 0.01 * exact.metrics[metric]["a"] * (metric in tails)
        assert exact.metrics[metric]["a"] == pytest.approx(simulated.metrics[metric]["a"], abs=slack)


def peer(law):
    if law.dist == "gamma":
        return stats.gamma(law.stages, scale=law.mean / law.stages)
    return stats.lognorm(np.sqrt(np.log1p(law.scv)), scale=law.mean / np.sqrt(1 + law.scv))


@pytest.mark.parametrize("dist", ["gamma", "lognormal"])
@pytest.mark.parametrize("scv", [0.001, 0.4, 2.5])
@pytest.mark.parametrize(
    "keys", ["mean p99", "mean median", "median p90", "p10 p99_9", "p95 cv", "rate p99", "mean p25"]
)
def test_any_two_statistics_give_the_law_back(dist, scv, keys):
    true = peer(load_distribution({"dist": dist, "mean": 0.3, "scv": scv}))
    known = {"mean": 0.3, "rate": 1 / 0.3, "cv": scv**0.5, "median": true.median()}
    known |= {f"p{at:g}".replace(".", "_"): true.ppf(at / 100) for at in (10, 25, 90, 95, 99, 99.9)}
    law = load_distribution({"dist": dist} | {key: known[key] for key in keys.split()})
    assert (law.mean, law.scv) == pytest.approx((0.3, scv), rel=1e-7)


def test_percentiles_take_units():
    service = {"dist": "lognormal", "mean": "100 ms", "P99": "0.5 s"}
    law = one_class(rate="2 req/s", service=service, time_unit="ms").classes[0].service
    assert (peer(law).mean(), peer(law).ppf(0.99)) == pytest.approx((100, 500))


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({"dist": "lognormal", "mean": 1, "p99": 20}, r"p99: is 20 times the mean.*above 14\.9"),
        ({"dist": "gamma", "median": 2, "p90": 1}, "p90: must be above the median"),
        ({"dist": "lognormal", "mean": 100, "p99": 0.5}, "p99: must be above the mean"),
        ({"dist": "gamma", "mean": 1, "median": 2}, "median: must be below the mean"),
        ({"dist": "gamma", "mean": 1, "median": 1}, "use deterministic"),
        ({"dist": "gamma", "median": 1, "p50": 2}, "same percentile"),
        ({"dist": "gamma", "p99": 1}, "exactly two"),
        ({"dist": "gamma", "mean": 1, "median": 0.8, "p99": 4}, "exactly two"),
        ({"dist": "gamma", "mean": 1, "p99": {"9": 4}}, "p99_9"),
        ({"dist": "exponential", "p99": 4}, "Only lognormal and gamma"),
        ({"dist": "discrete", "values": [1, 2], "probs": [7, 4]}, "must be a probability"),
        ({"dist": "discrete", "values": [1, 2], "probs": [0.5, 0.4]}, "probs: must sum to 1"),
        ({"dist": "discrete", "values": [1, 2], "probs": [1]}, "one for each of probs"),
        ({"dist": "discrete", "values": []}, "empty"),
        ({"dist": "discrete", "values": [0, 1]}, "values: must all be greater than 0"),
    ],
)
def test_a_law_that_cannot_be_is_refused(law, message):
    with pytest.raises(InputError, match=message):
        one_class(service=law)


@pytest.mark.parametrize(
    ("rate", "per_second"),
    [
        ("200 req/s", 200),
        ("200 Requests per second", 200),
        ("200rps", 200),
        ("9 kpps", 9000),
        ("1.5 Mpps", 1.5e6),
        ("120 rpm", 2),
        ("90 calls/15 min", 0.1),
        ("36 pizzas an hour", 0.01),
        ("36 an hour", 0.01),
        ("7 orders a week", 1 / 86400),
        ("30.4375/month", 1 / 86400),
        ("365.25 claims per year", 1 / 86400),
    ],
)
def test_rates_name_what_they_count(rate, per_second):
    assert one_class(rate=rate, service="1 ns").arrival_rates() == {"a": pytest.approx(per_second)}


@pytest.mark.parametrize(
    "rate", ["5 k/s", "2 million/day", "3 kreq/s", "5 ms/s", "3 min/call", "20 Mbit/s", "4 kB/s", "200 calls"]
)
def test_a_word_that_would_change_the_number_is_refused(rate):
    with pytest.raises(InputError, match="arrival_rate"):
        one_class(rate=rate, service="1 ns")


def test_goals_and_sweeps_take_the_new_rates_and_laws():
    model = one_class(rate="0.6 rps", time_unit="s").to_table()
    sweep = {"vary": {"arrival_rate": ["12 jobs/min", "0.7 rps"]}, "subject_to": ["throughput >= 30 req/min"]}
    result = studies.sweep({"model": model, "sweep": sweep})
    assert [(each.values[0], each.limits_hold) for each in result.points] == [(0.2, False), (0.7, True)]

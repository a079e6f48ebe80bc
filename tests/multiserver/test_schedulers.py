"""Weights, deadlines and room by class: the keys, the exact methods, stability and simulation."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from queuewright import studies
from queuewright.models import InputError, Simulation, load_model
from queuewright.models.multiserver.exact import room_chain
from queuewright.optimize.families.multiserver.trends import trend

CASES = json.loads(Path(__file__).with_name("schedulers.json").read_text())
QUICK = Simulation(replications=12, length=40_000, percentiles=[])


def table_of(discipline, *classes, **keys):
    tables = [
        {"name": name, "arrival_rate": 0.3, "service": 1} | each
        for name, each in zip("abcdef", classes, strict=False)
    ]
    return {"kind": "multiserver", "discipline": discipline, "classes": tables} | keys


def model_of(discipline, *classes, **keys):
    return load_model(table_of(discipline, *classes, **keys))


def assert_covers(simulated, expected, metrics=("wait", "loss"), widths=2):
    for metric in metrics:
        for name, value in expected[metric].items():
            margin = widths * simulated.half_widths[metric][name] + 1e-12
            assert simulated.metrics[metric][name] == pytest.approx(value, abs=margin), (metric, name)


def brute_force(model):
    """Waits and losses from a chain whose states list the class of every job, solved without subtracting."""
    classes, servers = model.classes, model.servers
    places = model.design_values().get("capacity", math.inf)

    def admits(serving, line, k):
        room, own = classes[k].room, line.count(k)
        if len(serving + line) >= places or own + serving.count(k) >= room.capacity:
            return False
        return len(serving) < servers or (own < room.waiting_room and len(line) < room.admit_below)

    def picks(line):
        strict = [k for k in line if classes[k].strict or model.discipline == "non-preemptive"]
        if strict or model.discipline == "fifo":
            return {min(strict, default=line[0]): 1}
        weights = {k: classes[k].weight or 1 for k in line}
        return {k: weight / sum(weights.values()) for k, weight in weights.items()}

    def without(jobs, k):
        return jobs[: jobs.index(k)] + jobs[jobs.index(k) + 1 :]

    def moves(serving, line):
        for k, each in enumerate(classes):
            if admits(serving, line, k):
                yield (
                    each.arrival_rate,
                    *((serving + (k,), line) if len(serving) < servers else (serving, line + (k,))),
                )
        for done in serving:
            rate = 1 / classes[done].service.first_moment
            if not line:
                yield rate, without(serving, done), line
            for k, chance in picks(line).items() if line else ():
                yield rate * chance, without(serving, done) + (k,), without(line, k)

    states, index, entries = [((), ())], {((), ()): 0}, []
    for state in states:
        for rate, serving, line in moves(*state):
            target = tuple(sorted(serving)), line if model.discipline == "fifo" else tuple(sorted(line))
            if target not in index:
                index[target] = len(states)
                states.append(target)
            entries.append((index[state], index[target], rate))
    rates = np.zeros((len(states), len(states)))
    for source, target, rate in entries:
        rates[source, target] += rate
    for last in range(len(states) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    shares = np.ones(len(states))
    for k in range(1, len(states)):
        shares[k] = shares[:k] @ rates[:k, k]
    shares /= shares.sum()
    found = {"wait": {}, "loss": {}, "p_wait": {}}
    for k, each in enumerate(classes):
        admitted = np.array([admits(*state, k) for state in states])
        accepted, busy = shares @ admitted, [len(serving) == servers for serving, _ in states]
        found["loss"][each.name] = shares @ ~admitted
        found["p_wait"][each.name] = shares @ (admitted & busy) / accepted
        found["wait"][each.name] = (
            shares @ [line.count(k) for _, line in states] / (each.arrival_rate * accepted)
        )
    return found, max(len(line) for _, line in states)


def drawn_chain(seed):
    generator = np.random.default_rng(seed)
    discipline = ("weighted", "non-preemptive", "fifo")[seed % 3]
    kinds = ["waiting_room", "capacity", "admit_below"]
    load, classes = generator.choice([0.002, 0.4, 0.4, 3]), []
    for _ in range(generator.integers(2, 4)):
        each = {"arrival_rate": load * generator.uniform(0.5, 2)}
        chosen = [kinds[seed // 3 % 3]] if discipline == "fifo" else generator.choice(kinds, 2).tolist()
        for key in chosen:
            each[key] = int(generator.integers(2, 4) if key == "capacity" else generator.integers(0, 3))
        if discipline != "fifo" and seed % 2:
            each["service"] = generator.choice([0.5, 1, 2]).item()
        if discipline == "weighted":
            each |= {"strict": True} if generator.random() < 0.2 else {"weight": generator.uniform(0.2, 5)}
        classes.append(each)
    shared = [{}, {}, {"waiting_room": 2}, {"capacity": 4}][generator.integers(4)]
    return model_of(discipline, *classes, servers=int(generator.integers(1, 4)), **shared)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_values_are_met_exactly_and_by_simulation(case):
    model = load_model(case["model"])
    found = model.evaluate()
    assert found.method == "exact" and found.exact
    for metric, expected in case["expect"].items():
        assert found.metrics[metric] == pytest.approx(expected, rel=1e-9)
    assert_covers(model.evaluate("simulation", simulation=QUICK), case["expect"], case["expect"])


@pytest.mark.parametrize("seed", range(72))
def test_the_chain_of_lengths_agrees_with_a_chain_that_lists_every_job(seed):
    model = drawn_chain(seed)
    expected, longest = brute_force(model)
    found = model.evaluate("exact").metrics
    for metric, values in expected.items():
        assert found[metric] == pytest.approx(values, rel=1e-9, abs=0), metric
    assert model.design_values()["total_room"] == longest


@pytest.mark.parametrize("wide_level", [0, 10**6])
def test_tiny_losses_keep_their_digits_with_either_solver(wide_level, monkeypatch):
    monkeypatch.setattr(room_chain, "WIDE_LEVEL", wide_level)
    model = model_of("weighted", *({"arrival_rate": 0.01, "waiting_room": 5, "weight": w} for w in (9, 3, 1)))
    expected = brute_force(model)[0]["loss"]
    assert max(expected.values()) < 1e-9
    assert model.evaluate("exact").metrics["loss"] == pytest.approx(expected, rel=1e-8, abs=0)


def test_a_chain_that_is_too_large_is_simulated_unless_it_was_asked_for():
    model = model_of("weighted", *[{"waiting_room": 50, "arrival_rate": 0.1}] * 6)
    found = model.evaluate(simulation=QUICK)
    assert found.method == "simulation" and "would need a chain" in found.warnings[-1]
    with pytest.raises(InputError, match="Use simulation"):
        model.evaluate("exact")


@pytest.mark.parametrize(
    "model",
    [
        model_of("weighted", {"waiting_room": 2}, {}),
        model_of("weighted", {"waiting_room": 2, "patience": 3}, {"waiting_room": 2}),
        model_of("round-robin", {"waiting_room": 2}, {"waiting_room": 2}),
        model_of("deadline", {}, {"offset": 1}),
        model_of("preemptive-fifo", {"waiting_room": 2}, {"waiting_room": 2}),
        model_of("fifo", {"waiting_room": 2}, {"admit_below": 2}),
        model_of("fifo", {"waiting_room": 2}, {"waiting_room": 2, "service": 2}),
        model_of("accumulating", {"weight": 2}, {"service": 2}, servers=2),
        model_of("accumulating", {"weight": 2}, {}, waiting_room=3),
    ],
)
def test_what_no_exact_method_covers_is_simulated(model):
    assert model.methods == ("simulation", "splitting")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_tails_are_simulated_and_have_no_stand_in_or_trend(case):
    model = load_model(case["model"])
    assert model.evaluate(metrics=["wait_p95"], simulation=QUICK).method == "simulation"
    assert not model.has_stand_ins() and not model.rising_metrics()
    assert trend(model.queue(), "wait", "servers", by_capacity=False, presumed=True) is None
    assert model.charts()


@pytest.mark.parametrize("servers", [1, 3])
def test_the_recursion_agrees_with_simulation_for_weights_in_any_order(servers):
    laws = [{"dist": "deterministic", "mean": 1.5}, 0.5, {"dist": "erlang", "mean": 1, "k": 2}]
    classes = [
        {"arrival_rate": 0.25 * servers, "weight": weight, "service": law if servers == 1 else 1}
        for weight, law in zip((2, 7, 1), laws, strict=True)
    ]
    model = model_of("accumulating", *classes, servers=servers)
    simulated = model.evaluate("simulation", simulation=QUICK)
    assert_covers(simulated, model.evaluate("exact").metrics, ("wait", "p_wait", "first_start", "number"))


def test_extreme_settings_give_priority_and_equal_ones_order_of_arrival():
    def waits(*arguments):
        return model_of(*arguments).evaluate("simulation", simulation=QUICK).metrics["wait"]

    assert (
        waits("deadline", {"offset": 2}, {"offset": 2})
        == waits("accumulating", {}, {})
        == waits("fifo", {}, {})
    )
    priority = waits("non-preemptive", {}, {})
    assert waits("deadline", {}, {"offset": 1e25}) == waits("accumulating", {"weight": 1e25}, {}) == priority
    for name in ("weighted", "round-robin"):
        assert waits(name, {"strict": True}, {}) == pytest.approx(priority, rel=0.02)


@pytest.mark.parametrize("discipline", ["preemptive-lifo", "preemptive-fifo", "fifo", "deadline"])
def test_the_room_of_a_single_class_is_the_room_of_the_model(discipline):
    expected = model_of("fifo", {"arrival_rate": 3}, servers=2, waiting_room=3).evaluate("exact").metrics
    for limit in ({"waiting_room": 3}, {"capacity": 5}, {"admit_below": 3}):
        model = model_of(discipline, {"arrival_rate": 3} | limit, servers=2)
        assert model.can_lose() and not model.surely_unstable()
        assert_covers(model.evaluate("simulation", simulation=QUICK), expected)


def test_designs_share_their_random_picks():
    def samples(weight):
        found = model_of("weighted", {"weight": weight}, {}, {}).evaluate(simulation=QUICK)
        return np.array([sample["wait"]["a"] for sample in found.samples])

    first, second = samples(2), samples(2.001)
    assert np.std(first - second) < np.std(first) / 30


@pytest.mark.parametrize("discipline", ["weighted", "round-robin"])
def test_an_overload_spares_the_classes_whose_weights_give_them_enough(discipline):
    classes = (
        {"arrival_rate": 50},
        {"arrival_rate": 0.2},
        {"arrival_rate": 0.1, "strict": True},
        {"arrival_rate": 0.4},
    )
    model = model_of(discipline, *classes)
    found = model.evaluate(simulation=QUICK)
    # b takes 0.2 and c 0.1. That leaves 0.35 each for a and d.
    assert found.unstable == ("a", "d") and model.surely_unstable()
    assert model.loads().served_shares == pytest.approx([0.35 / 50, 1, 1, 0.35 / 0.4])
    assert found.metrics["wait"]["a"] is None and found.metrics["wait"]["b"] > 0 and len(found.warnings) <= 3
    # The strict class always finds the server busy, so it waits 1 / (1 - its load).
    assert_covers(found, {"wait": {"c": 1 / 0.9}, "throughput": {"b": 0.2}}, ("wait", "throughput"))


def test_a_class_beside_a_backlog_is_served_as_by_a_slower_server():
    """Each service that ends starts a job of b with the chance 3/4, so its line is M/M/1."""
    found = model_of("weighted", {"arrival_rate": 2}, {"arrival_rate": 0.5, "weight": 3}).evaluate(
        simulation=QUICK
    )
    assert found.unstable == ("a",)
    assert_covers(found, {"wait": {"b": 1 / (0.75 - 0.5)}}, ("wait",))


@pytest.mark.parametrize(("rate", "unstable"), [(0.62, ()), (0.72, ("a",))])
def test_a_backlog_decides_what_a_class_with_limited_room_leaves_the_others(rate, unstable):
    """Beside a backlog, the one place of b is taken 2/3 of the time. So b starts 1/3 and leaves 2/3."""
    model = model_of("weighted", {"arrival_rate": rate}, {"arrival_rate": 1, "waiting_room": 1})
    assert not model.surely_unstable()
    assert model.evaluate(simulation=QUICK).unstable == unstable


@pytest.mark.parametrize("discipline", ["fifo", "deadline", "accumulating"])
def test_by_age_only_the_classes_without_limits_can_overload_the_queue(discipline):
    assert model_of(discipline, {}, {"arrival_rate": 0.8}).evaluate().unstable == ("a", "b")
    limited = model_of(discipline, {}, {"arrival_rate": 5, "waiting_room": 2})
    assert not limited.evaluate(simulation=QUICK).unstable


def test_the_backlog_of_a_preempted_class_still_counts_for_admission():
    """With the total always over its limit, a is admitted only if it displaces b: Erlang's loss formula."""
    found = model_of("preemptive-fifo", {"admit_below": 3}, {"arrival_rate": 2}).evaluate(simulation=QUICK)
    assert found.unstable == ("b",)
    assert_covers(found, {"loss": {"a": 0.3 / 1.3}}, ("loss",))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            table_of("weighted", {}, {"weight": 0}),
            r"classes\[1\].weight: must be greater than 0.*strict = true",
        ),
        (table_of("fifo", {"weight": 2}, {}), r'classes\[0\].weight: is not used.*discipline = "weighted"'),
        (table_of("weighted", {}, {"offset": 2}), r'offset: is not used.*discipline = "deadline"'),
        (table_of("deadline", {"strict": True}, {}), "strict: is not used by the discipline deadline"),
        (table_of("wrr", {"strict": True, "weight": 2}, {}), "weight: is not used by a strict class"),
        (table_of("deadline", {"offset": -1}, {}), "offset: must be 0 or more.*add the same time"),
        (table_of("deadline", {"offset": "3/s"}, {}), "offset: must be a time"),
        (
            table_of("fifo", {"waiting_room": 5, "capacity": 2}),
            "waiting_room: is 5, but the class's capacity",
        ),
        (table_of("fifo", {"admit_below": 9}, waiting_room=4), "admit_below: is 9.*Lower it to 4"),
        (
            table_of("fifo", {"capacity": 9}, capacity=4),
            r"classes\[0\].capacity: is 9, but the model's capacity",
        ),
        (table_of("fifo", {"capacity": 0}), "capacity: must be a whole number, 1 or more"),
        (table_of("fifo", {"waiting_room": 10**7}), "waiting_room: .*past the limit"),
    ],
)
def test_bad_input_names_the_key_and_the_fix(table, message):
    with pytest.raises(InputError, match=message):
        load_model(table)


def test_other_spellings_and_units_are_read():
    spellings = {
        "weighted": ["Weighted_Random"],
        "round-robin": ["wrr", "DRR"],
        "deadline": ["ageing", "aging", "edf"],
    }
    for name, others in spellings.items():
        assert {model_of(other, {}, {}).discipline for other in others} == {name}
    model = model_of("edf", {}, {"offset": "90 s"}, time_unit="min")
    assert model.classes[1].offset == 1.5
    assert "Use the offsets 0 min for a, 1.5 min for b." in model.describe()


def test_a_class_dumps_only_the_keys_that_it_was_given():
    assert set(model_of("weighted", {}, {}).to_table()["classes"][0]) == {"name", "arrival_rate", "service"}
    model = model_of("weighted", {"strict": True, "capacity": 2}, {"weight": 2, "admit_below": 0})
    assert load_model(model.to_table()) == model


def test_another_discipline_keeps_the_room_and_the_keys_that_it_reads():
    model = model_of("weighted", {"strict": True, "capacity": 2}, {"weight": 2})
    assert model.with_discipline("wrr").classes == model.classes
    assert model.with_discipline("accumulating") == model_of("accumulating", {"capacity": 2}, {"weight": 2})
    assert model.without_priorities() == model_of("fifo", {"capacity": 2}, {})


def test_a_description_says_what_each_room_counts():
    model = model_of(
        "weighted", {"strict": True, "capacity": 2}, {"weight": 3, "waiting_room": 4}, {"admit_below": 5}
    )
    assert model.describe()[1:6] == [
        "Hold at most 2 jobs of a, counting those in service.",
        "Keep room for 4 jobs of b to wait, not counting those in service.",
        "Refuse a job of c that finds 5 jobs or more waiting, counting all classes but not the jobs in "
        "service.",
        "Serve a first, by strict priority.",
        "Use the weights 3 for b, 1 for c.",
    ]
    assert model.summary()["weights"] == "strict : 3 : 1"
    assert "total_room" not in model_of("fifo", {"waiting_room": 3}, {}).design_values()


def test_a_replay_with_random_picks_is_not_called_exact():
    frame = pd.DataFrame({"at": [0, 0, 0], "kind": ["a", "b", "a"], "work": [1, 1, 1]})
    log = {"file": frame, "time": "at", "class": "kind", "service": "work"}
    for discipline, exact in (("weighted", False), ("round-robin", True)):
        model = {
            "kind": "multiserver",
            "discipline": discipline,
            "classes": [{"name": "a", "weight": 2}, {"name": "b"}],
        }
        assert studies.evaluate({"model": model, "log": log}).exact == exact


def test_a_sweep_varies_one_weight():
    model = table_of("accumulating", {}, {})
    result = studies.sweep({"model": model, "sweep": {"vary": {"weight.a": [1, 4]}, "metrics": ["wait"]}})
    waits = [point.metrics["wait"]["a"] for point in result.points]
    assert waits[0] == pytest.approx(1.5) and waits[1] < 1.5


def test_a_search_with_a_percentile_goal_simulates():
    search = {"minimize": "servers", "subject_to": "wait_p95 <= 1", "vary": {"servers": [1, 2, 3]}}
    result = studies.optimize({"model": table_of("accumulating", {"weight": 3}, {}), "search": search})
    assert result.best.method == "simulation" and result.best.model.servers == 2


def test_a_study_that_varies_jumps_is_told_how_to_ask():
    search = {"minimize": "wait.c", "vary": {"jump": "simple"}}
    with pytest.raises(
        InputError, match="search.vary.jump: .*weights = true.*offsets = true.*compare = true"
    ):
        studies.optimize({"model": table_of("non-preemptive", {}, {}, {}), "search": search})


def test_the_assumptions_name_only_the_room_that_is_unlimited():
    assert (
        "The room for waiting jobs of b is unlimited." in model_of("fifo", {"capacity": 2}, {}).assumptions()
    )
    assert "unlimited" not in " ".join(model_of("fifo", {"capacity": 2}, {"admit_below": 1}).assumptions())


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        ("abc", {"buffers": [3, 3, 3]}),
        ("ab", {}),
        ("ab", {"buffers": [5, math.inf]}),
        ("ab", {"common_buffer": "inf"}),
    ],
)
def test_a_queue_that_cannot_have_jumps_is_told_how_to_ask(names, keys):
    classes = [{"name": name, "arrival_rate": 0.2} for name in names]
    with pytest.raises(InputError, match='kind = "multiserver".*weights = true.*compare = true'):
        load_model({"kind": "jump", "service_rate": 1, "classes": classes} | keys)

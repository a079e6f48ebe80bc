import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from queuewright.models import InputError

REAL = np.array([0, 1e-7, 0.1, 3, 200])
COMPLEX = np.array([0.02 + 0.1j, 1 - 40j, 0.3, 2j, 500 + 1j])


def test_reference_cases(case):
    model = case["model"]
    z = dict(zip(model.names, case["z"], strict=True))
    states = model.state_transform(0.1)
    assert model.busy_period_transform([0.1, 1]) == approx(case["busy_period_transform"], rel=1e-9)
    assert [model.generating_function(z), model.generating_function(z, 0.1)] == approx(
        case["generating_function"], rel=1e-9
    )
    assert [states.idle, *states.serving.values(), *states.switching.values()] == approx(
        case["state_transform"], rel=1e-9
    )


@pytest.mark.parametrize("s", [REAL, COMPLEX])
def test_zero_switching_gives_the_kendall_equation(random_model, s):
    model = random_model(4, 4, "resume", load=0.8)
    none = {"dist": "deterministic", "mean": 0}
    model = model.replace(classes=[each.replace(switch=none) for each in model.classes])
    total, pi = sum(model.arrival_rates().values()), model.busy_period_transform(s)
    mixed = sum(each.arrival_rate * each.service.transform(s + total * (1 - pi)) for each in model.classes)
    assert pi == approx(mixed / total, abs=1e-11)
    assert pi.dtype == s.dtype and np.all(abs(pi) <= 1)


@pytest.mark.parametrize(
    ("algorithm", "s"),
    [
        ("binary-tree", REAL),
        ("binary-tree", COMPLEX),
        ("successive-approximation", COMPLEX[:3]),
        ("bracketing", REAL[2:]),
    ],
)
def test_algorithms_agree(random_model, scheme, algorithm, s):
    model = random_model(1, 3, scheme)
    for name in ("busy_period", "switching_cycle", "service_cycle", "delay"):
        transform = getattr(model, f"{name}_transform")
        assert transform(s, "c3", algorithm=algorithm) == approx(transform(s, "c3"), abs=1e-10)


def test_tables_agree_with_the_tree_on_many_classes(build):
    model = build(*[(0.02 + 0.005 * k, 1, 0.1) for k in range(12)])
    s = [0.003 + 0.02j, 0.01]
    assert model.busy_period_transform(s) == approx(
        model.busy_period_transform(s, algorithm="binary-tree"), abs=1e-11
    )


def test_an_overloaded_busy_period_may_never_end(build):
    model = build((2, {"dist": "deterministic", "mean": 1}, 0))
    ends = brentq(lambda p: np.exp(2 * (p - 1)) - p, 0, 0.9, xtol=1e-14)
    for algorithm in ("exact", "binary-tree"):
        assert model.busy_period_transform(0, algorithm=algorithm) == approx(ends, rel=1e-10)


def test_each_queue_length_obeys_the_distributional_law_of_little(random_model, scheme):
    model, z = random_model(2, 4, scheme), np.array([0, 0.5j, -1, 1 - 1e-9, 1, np.exp(0.3j)])
    for each in model.classes:
        expected = model.delay_transform(each.arrival_rate * (1 - z), each.name)
        assert model.generating_function({each.name: z}) == approx(expected, abs=1e-10)


def test_the_generating_function_is_smooth_at_its_removable_singularity(build):
    model, s = build((0.5, 1, 0.4)), 0.2
    root = brentq(lambda z: z - 1 / (1 + s + 0.5 * (1 - z)), 0, 1, xtol=1e-16)
    values = model.generating_function({"c1": root + 1e-3 * np.arange(-2, 3)}, s)
    assert values[2] == approx(values @ [-1, 4, 0, 4, -1] / 6, rel=1e-10)


def test_shapes_are_kept(build):
    model = build((0.3, 1, 0.2), (0.2, 1, 0.1))
    for s in (0.5, 1j, np.ones((2, 3)), []):
        for algorithm in ("exact", "binary-tree"):
            assert model.busy_period_transform(s, algorithm=algorithm).shape == np.shape(s)
    assert model.generating_function({"c1": [[0], [1]], "c2": [0, 0.5, 1]}, 2.0)[1, 2] == approx(0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.busy_period_transform(-0.1), "s: must have a real part of 0 or more"),
        (lambda m: m.busy_period_transform("one"), "s: must be a finite number"),
        (lambda m: m.busy_period_transform([1, np.nan]), "s: must be a finite number"),
        (lambda m: m.busy_period_transform(1, "c9"), "level: there is no class"),
        (lambda m: m.busy_period_transform(1, algorithm="simulation"), "algorithm: "),
        (lambda m: m.busy_period_transform(1j, algorithm="bracketing"), "needs real s"),
        (lambda m: m.service_cycle_transform(1, 2), "name: must be text"),
        (lambda m: m.delay_transform(1, "c2"), "c2 is unstable"),
        (lambda m: m.state_transform(0), "s: must have a real part greater than 0"),
        (lambda m: m.state_probabilities(-1), "t: must be 0 or more"),
        (lambda m: m.generating_function([0.5, 0.5]), "z: must be a dict by class name"),
        (lambda m: m.generating_function({"c1": 1.5}), "z.c1: must have an absolute value"),
        (lambda m: m.generating_function({"c2": 0.5}), "c2 is unstable"),
        (lambda m: m.generating_function({"c1": [0, 1]}, [1, 2, 3]), "shapes"),
        (lambda m: m.queue_length_probabilities({}), "up_to: must name from 1 to 3"),
        (lambda m: m.queue_length_probabilities({"c1": -1}), "up_to.c1: must be a whole number"),
        (lambda m: m.queue_length_probabilities({"c1": 10**9}), "up_to.*: .* limit"),
        (lambda m: m.busy_period_distribution(), "level: c2 is unstable"),
        (lambda m: m.delay_distribution("c1").percentile(100), "percent: must lie strictly between"),
        (lambda m: m.delay_distribution("c1", simulation=3), "simulation: must be a Simulation"),
        (lambda m: m.evaluate("exact", metrics=["wait_p95"]), "does not give wait_p95"),
        (lambda m: m.evaluate("binary-tree", metrics=["delay_p95"]), "does not give delay_p95"),
    ],
)
def test_bad_arguments(build, call, message):
    with pytest.raises(InputError, match=message):
        call(build((0.3, 1, 0.2), (0.9, 1, 0.1)))

"""The analysis against results derived another way."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from queuewright.models import InputError, SolveError, load_distribution
from queuewright.models.fbps import FbpsModel
from queuewright.models.fbps.analysis import lengths, matrices, means, newton, roots

LAWS = [
    {"dist": "exponential", "mean": 1},
    {"dist": "deterministic", "mean": 1},
    {"dist": "erlang", "mean": 1, "k": 5000},
    {"dist": "gamma", "mean": 1, "shape": 0.05},
    {"dist": "gamma", "mean": 1, "shape": 2.5},
    {"dist": "hyperexponential", "mean": 1, "scv": 50},
    {"dist": "lognormal", "mean": 1, "scv": 20},
    {"dist": "pareto", "mean": 1, "alpha": 1.05},
    {"dist": "pareto", "mean": 1, "alpha": 2},
]


def label(law):
    return "-".join(map(str, law.values()))


def single(law, rate=0.7):
    return FbpsModel(classes=[{"name": "a", "arrival_rate": rate, "service": law}])


def classical(x, rate, mean, square):
    return x / (1 - rate * mean) + rate * square / (2 * (1 - rate * mean) ** 2)


@pytest.mark.parametrize("shape", [0.05, 0.5, 1, 2.5, 400])
def test_poisson_gamma_is_classical(shape):
    def delay(x):
        above = special.gammaincc(shape, shape * x)
        mean = special.gammainc(shape + 1, shape * x) + x * above
        square = (1 + 1 / shape) * special.gammainc(shape + 2, shape * x) + x * x * above
        return classical(x, 0.7, mean, square)

    law = stats.gamma(shape, scale=1 / shape)
    known = integrate.quad(lambda x: delay(x) * law.pdf(x), 0, law.isf(1e-16), points=[1], limit=200)[0]
    model = single({"dist": "gamma", "mean": 1, "shape": shape})
    assert model.evaluate().metrics["delay"]["a"] == pytest.approx(known, rel=1e-7)
    assert model.slowdown_by_size([2, 0.5], "a") == pytest.approx([delay(2) / 2, delay(0.5) / 0.5], rel=1e-9)


@pytest.mark.parametrize("alpha", [1.0001, 1.01, 1.5, 1.99])
def test_poisson_pareto_is_classical(alpha):
    least = (alpha - 1) / alpha

    def integrand(t):
        """With t = (x / least)^(1 - alpha), and the classical delay divided by x."""
        square_by_size = least * (2 * t - alpha * t ** (1 / (alpha - 1))) / (2 - alpha)
        return classical(1, 0.7, 1 - t / alpha, square_by_size)

    known = integrate.quad(integrand, 0, 1, points=[1 - 10 * (alpha - 1)] if alpha < 1.1 else None)[0]
    found = single({"dist": "pareto", "mean": 1, "alpha": alpha}).evaluate().metrics["delay"]["a"]
    assert found == pytest.approx(known, rel=1e-7)


@pytest.mark.parametrize("law", LAWS, ids=label)
def test_poisson_in_disguise(law):
    """Two phases with one arrival rate. The last digits hide that from the shortcut for Poisson input."""
    hidden = FbpsModel(
        phase_changes=[[-2, 1], [0, -1]],
        classes=[{"name": "a", "arrival_matrix": [[1, 0], [1 + 1e-13, 0]], "service": law}],
    ).scaled(0.7)
    assert hidden._queue().arrivals.phases == 2
    plain = single(law)
    assert hidden.evaluate().metrics["delay"] == pytest.approx(plain.evaluate().metrics["delay"], rel=1e-8)
    assert hidden.delay_transform(0.3 + 2j, "a") == pytest.approx(
        plain.delay_transform(0.3 + 2j, "a"), abs=1e-8
    )


@pytest.mark.parametrize("law", LAWS, ids=label)
def test_terms_match_the_transform_of_the_law(law):
    queue = single(law, 0.3)._queue()
    found = roots.Equation(queue.at(np.array([200.0])))
    for s in (1e-3, 0.5 + 3j, 2 + 200j):
        theta = found.solve(s).theta[0, 0]
        assert theta == pytest.approx(-s - 0.3 * (1 - load_distribution(law).transform(-theta)), rel=1e-9)


def test_exponential_sizes_give_the_birth_death_queue(bursty):
    """With one exponential law, the total number does not depend on who is served."""
    model = bursty()
    rates = np.array([[1.2, 0.1], [0.5, 0.2]])
    up, moves = np.diag(rates.sum(0)), np.array([[-0.1, 0.1], [0.025, -0.025]])
    ratio = np.zeros((2, 2))
    for _ in range(3000):
        ratio = up @ np.linalg.inv(up + np.eye(2) - moves - ratio)
    first = np.array([0.2, 0.8]) @ (np.eye(2) - ratio)
    known = np.array([first @ np.linalg.matrix_power(ratio, n) for n in range(5)])

    total = np.array([0.2, 0.8]) @ ratio @ np.linalg.solve(np.eye(2) - ratio, np.ones(2))
    assert sum(model.evaluate().metrics["number"].values()) == pytest.approx(total, rel=1e-8)
    for viewer, weights in ((None, np.ones(2)), ("b", rates[1] / 0.26)):
        joint = model.queue_length_probabilities({"a": 4, "b": 4}, seen_by=viewer).value
        totals = [sum(joint[i, n - i] for i in range(n + 1)) for n in range(5)]
        assert totals == pytest.approx(known @ weights, abs=1e-8)


def test_marginal_queue_length_is_geometric():
    found = single(LAWS[0]).queue_length_probabilities({"a": 60}).value
    assert found == pytest.approx(0.3 * 0.7 ** np.arange(61), abs=1e-9)


@pytest.mark.parametrize("alpha", [1.03, 1.2])
def test_queue_lengths_with_heavy_tails(alpha):
    model = single({"dist": "pareto", "mean": 1, "alpha": alpha})
    found = model.queue_length_probabilities({"a": 60}).value
    assert found[0] == pytest.approx(0.3, abs=2e-6)
    assert found @ np.arange(61) == pytest.approx(model.evaluate().metrics["number"]["a"], rel=1e-5)


def test_queue_lengths_out_of_reach():
    with pytest.raises(SolveError, match="Pareto tail"):
        single({"dist": "pareto", "mean": 1, "alpha": 1.001}).queue_length_probabilities({"a": 2})


def test_light_traffic_delay_is_the_size():
    model = single({"dist": "gamma", "mean": 1, "shape": 0.3}, 1e-9)
    law = stats.gamma(0.3, scale=1 / 0.3)
    times = np.array([0, 1e-6, 0.5, 8])
    assert model.delay_distribution("a").cdf(times).value == pytest.approx(law.cdf(times), abs=1e-6)
    for percent in (5, 99.9):
        assert model.delay_distribution("a").percentile(percent).value == pytest.approx(
            law.ppf(percent / 100), rel=1e-4
        )


def test_atoms_of_a_fixed_size():
    model = single(LAWS[1], 0.3)
    alone = 0.7 * math.exp(-0.3)
    delay = model.delay_distribution("a")
    estimate = delay.cdf([0.99, 1, 1.5])
    found = estimate.value
    assert delay.has_atoms and "atoms" in estimate.warnings[0]
    assert found[:2] == pytest.approx([0, alone], abs=1e-12)
    assert alone < found[2] < alone + 0.3 * 0.5
    quantiles = delay.percentile([50, 75])
    assert quantiles.value.tolist() == [1, pytest.approx(2, rel=0.01)]
    assert ["Percentile 75 of a is approximate" in each for each in quantiles.warnings] == [True]


@pytest.mark.parametrize("stages", [3, 8])
def test_erlang_arrivals_make_a_defective_root(stages):
    """Arrivals are so far apart that nearly no job waits, and the root is nearly a Jordan block."""
    changes = np.eye(stages, k=1) - np.eye(stages)
    jobs = {"name": "a", "arrival_matrix": np.eye(stages, k=1 - stages), "service": {**LAWS[1], "mean": 0.01}}
    model = FbpsModel(phase_changes=changes, classes=[jobs])
    s = np.array([100, 1500 + 300j, 2500])
    assert model.delay_transform(s, "a") == pytest.approx(np.exp(-0.01 * s), abs=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_random_designs(seed):
    """Extreme inputs solve, larger jobs take longer, and more weight helps a class."""
    random = np.random.default_rng(seed)
    phases = random.integers(2, 7)
    classes = [
        {
            "name": name,
            "arrival_rates": random.random(phases) ** 3,
            "service": {**LAWS[random.integers(len(LAWS))], "mean": 10 ** random.uniform(-1, 1)},
            "weight": 10 ** random.uniform(-3, 3),
            "exponent": random.uniform(1, 1.1) if seed % 2 else 1,
        }
        for name in "abc"
    ]
    model = FbpsModel(phase_durations=10 ** random.uniform(-1, 4, phases), classes=classes)
    model = model.scaled(random.choice([0.1, 0.7, 0.99]) / model._queue().load)
    delay = model.evaluate().metrics["delay"]
    assert np.all(np.diff(model.delay_by_size(np.geomspace(0.01, 100, 9), "a")) > 0)

    def with_weights(*factors):
        changed = [
            each.replace(weight=each.weight * f) for each, f in zip(model.classes, factors, strict=True)
        ]
        return model.replace(classes=changed).evaluate().metrics["delay"]

    assert with_weights(5, 1, 1)["a"] <= delay["a"] * (1 + 1e-7)
    if seed % 2 == 0:
        assert with_weights(7, 7, 7) == pytest.approx(delay, rel=1e-7)


def test_means_are_smooth_in_the_weights(bursty):
    delays = [bursty({"weight": math.exp(x)}).evaluate().metrics["delay"]["b"] for x in np.arange(40) * 0.01]
    assert np.abs(np.diff(delays, 4)).max() < 1e-7 * delays[0]


def test_overload_spares_small_fixed_sizes():
    classes = [
        {"name": "small", "arrival_rate": 0.5, "service": {"dist": "deterministic", "mean": 0.5}},
        {"name": "large", "arrival_rate": 0.5, "service": {"dist": "deterministic", "mean": 2}},
    ]
    model = FbpsModel(classes=classes)
    result = model.evaluate(metrics=["delay_p50"])
    assert result.unstable == ("large",)
    assert result.metrics["delay"] == {"small": pytest.approx(classical(0.5, 1, 0.5, 0.25)), "large": None}
    assert result.metrics["delay_p50"]["large"] is None and result.metrics["idle"] == 0
    assert model.delay_by_size([1, 2], "large").tolist() == [pytest.approx(9), math.inf]
    found = model.queue_length_probabilities({"small": 40}).value
    assert found @ np.arange(41) == pytest.approx(result.metrics["number"]["small"], rel=1e-6)
    with pytest.raises(InputError, match="large is unstable"):
        model.delay_distribution("large").percentile(95)


@pytest.mark.parametrize("load", [1, 1.5])
def test_overload_of_unbounded_sizes(bursty, load):
    result = bursty().scaled(load / 0.58).evaluate()
    assert result.unstable == ("a", "b")
    assert result.metrics["delay"] == result.metrics["number"] == {"a": None, "b": None}


def test_infinite_mean_in_a_stable_queue(bursty):
    heavy = {"service": {"dist": "pareto", "mean": 1, "alpha": 1.5}}
    result = bursty(heavy, {**heavy, "exponent": 3}).evaluate()
    assert result.metrics["delay"]["a"] is None and result.metrics["delay"]["b"] > 1
    assert not result.unstable and "infinite" in result.warnings[0]
    near, nearer = (bursty(heavy, {**heavy, "exponent": 3 - gap}).evaluate() for gap in (1e-5, 1e-6))
    assert nearer.metrics["delay"]["a"] / near.metrics["delay"]["a"] == pytest.approx(10, rel=0.1)


def test_conservation_of_work_catches_a_wrong_term(bursty, monkeypatch):
    found = roots.Equation.found
    monkeypatch.setattr(roots.Equation, "found", lambda *given: 1.001 * found(*given))
    with pytest.raises(SolveError, match="conservation of work"):
        bursty().evaluate()


def test_littles_law_catches_a_wrong_mean(bursty):
    queue = bursty()._queue()
    numbers = queue.arrivals.rates * (means.mean_waits(queue) + 1)
    with pytest.raises(SolveError, match="Little's law"):
        lengths.Lengths(queue, [0], 1.001 * numbers[:1])


def test_no_convergence_is_an_error(bursty, monkeypatch):
    monkeypatch.setattr(newton, "solve_levels", newton.solve_levels.py_func)
    monkeypatch.setattr(newton, "WARM_STEPS", 1)
    monkeypatch.setattr(newton, "COLD_STEPS", 1)
    with pytest.raises(SolveError, match="did not converge"):
        bursty().evaluate()


@pytest.mark.parametrize("n", [1, 2, 3, 8, 32])
def test_eigenvectors(n):
    random = np.random.default_rng(n)
    for source in (np.roll(np.eye(n), 1, axis=1) + 0j, random.normal(size=(n, n, 2)) @ [1, 1j]):
        work, vectors, inverse = np.empty((3, n, n), dtype=complex)
        values = np.empty(n, dtype=complex)
        matrices.eigenvectors(work, vectors, matrices.schur(source, work, vectors), values, inverse)
        matrices.solve(work, inverse)
        assert vectors * values @ inverse == pytest.approx(source, abs=1e-11)

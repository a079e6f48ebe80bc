import math

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad

from queuewright.models import InputError, load_distribution

LAWS = [
    {"dist": "exponential", "mean": 2},
    {"dist": "deterministic", "mean": 0.7},
    {"dist": "erlang", "mean": 1.5, "k": 3},
    {"dist": "gamma", "mean": 1, "shape": 0.5},
    {"dist": "gamma", "mean": 1, "scv": 0.3},
    {"dist": "lognormal", "mean": 2, "scv": 4},
    {"dist": "lognormal", "mean": 1, "scv": 0.01},
    {"dist": "pareto", "mean": 1.25, "alpha": 4.5},
    {"dist": "hyperexponential", "probs": [0.8, 0.2], "means": [0.5, 3]},
    {"dist": "hyperexponential", "mean": 1, "scv": 5},
]


def integral(function, law, top):
    edges = sorted({0, law.first_moment, getattr(law, "minimum", 0), 10, 100, top})
    edges = [edge for edge in edges if edge <= top]
    return sum(
        quad(function, a, b, complex_func=True, limit=2000, epsabs=1e-13, epsrel=1e-12)[0]
        for a, b in zip(edges, edges[1:], strict=False)
    )


@pytest.mark.parametrize("table", LAWS, ids=str)
def test_moments_and_samples_follow_the_survival_function(table):
    law = load_distribution(table)
    assert integral(law.survival, law, math.inf).real == pytest.approx(law.first_moment, rel=1e-8)
    second = integral(lambda t: 2 * t * law.survival(t), law, math.inf).real
    assert second == pytest.approx(law.second_moment, rel=1e-7)
    sample = law.sample(np.random.default_rng(1), 200_000)
    for t in np.array([0.5, 0.9, 2]) * law.first_moment:
        assert (sample > t).mean() == pytest.approx(law.survival(t), abs=0.005)
    assert load_distribution(law.to_table()) == law


@pytest.mark.parametrize("table", LAWS, ids=str)
@pytest.mark.parametrize("s", [0.4, 9.0, 0.5 + 1j, 0.6 - 12j])
def test_transform_follows_the_survival_function(table, s):
    law = load_distribution(table)
    value, complement, slope = law.transforms(s)
    expected = s * integral(lambda t: np.exp(-s * t) * law.survival(t), law, 100)
    assert complement == pytest.approx(expected, abs=1e-10)
    assert value + complement == pytest.approx(1, abs=1e-12)
    assert slope == pytest.approx((law.transform(s + 1e-5) - law.transform(s - 1e-5)) / 2e-5, abs=1e-7)


@pytest.mark.parametrize("table", LAWS, ids=str)
@pytest.mark.parametrize("s", [1e-14, 1e-14 + 1e-14j])
def test_small_arguments_keep_their_digits(table, s):
    law = load_distribution(table)
    assert law.transforms(s)[1] / s == pytest.approx(law.first_moment, rel=1e-10)


@pytest.mark.parametrize("alpha", [1.1, 2.5, 40])
@pytest.mark.parametrize("s", [1e-6, 3.0, 0.01 + 80j])
def test_pareto_transform_is_an_exponential_integral(alpha, s):
    law = load_distribution({"dist": "pareto", "mean": 1, "alpha": alpha})
    assert law.transform(s) == pytest.approx(
        complex(alpha * mpmath.expint(alpha + 1, s * law.minimum)), 1e-11
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"dist": "exponental", "mean": 1}, "Did you mean 'exponential'"),
        ({"dist": "erlang", "mean": 1}, "k: is required"),
        ({"dist": "gamma", "mean": 1}, "shape or scv"),
        ({"dist": "pareto", "mean": 1, "alpha": 1}, "alpha: must be greater than 1"),
        ({"dist": "hyperexponential", "probs": [0.5, 0.4], "means": [1, 2]}, "probs: must sum to 1"),
        ({"dist": "exponential", "mean": True}, "mean: must be a number"),
    ],
)
def test_bad_distributions_name_the_key(table, words):
    with pytest.raises(InputError, match=words):
        load_distribution(table)

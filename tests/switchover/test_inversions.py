import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, sparse, special, stats
from scipy.sparse.linalg import expm_multiply

from queuewright.models import Simulation, SolveError
from queuewright.models.numerics import inversion

ROWS = [(0.3, 0.7, 0.2), (0.2, 1.0, 0.4)]


def fixed(mean):
    return {"dist": "deterministic", "mean": mean}


@pytest.fixture(scope="module")
def chain():
    """The truncated Markov chain of ROWS: states (n1, n2, set up), and their probabilities at a time."""
    states = [(i, j, ready) for i in range(22) for j in range(40) for ready in (0, 1)]
    index = {state: k for k, state in enumerate(states)}
    rates = sparse.lil_array((len(states), len(states)))
    for (i, j, ready), k in index.items():
        moves = [((i + 1, j, ready * (i > 0)), ROWS[0][0]), ((i, j + 1, ready), ROWS[1][0])]
        _, service, switch = ROWS[0 if i else 1]
        if (i or j) and ready:
            moves.append(((i - 1, j, int(i > 1)) if i else (0, j - 1, int(j > 1)), 1 / service))
        elif i or j:
            moves.append(((i, j, 1), 1 / switch))
        for target, rate in moves:
            if target in index:
                rates[index[target], k] += rate
                rates[k, k] -= rate
    return lambda t: expm_multiply(rates.tocsr() * t, np.eye(1, len(states))[0]).reshape(22, 40, 2)


def test_state_probabilities_match_the_chain(build, chain):
    times = [0, 0.05, 2, 30]
    found = build(*ROWS).state_probabilities(times)
    assert (found.method, found.warnings) == ("inversion", ())
    states = found.value
    for k, p in enumerate(map(chain, times)):
        expected = [p[0, 0, 0], p[1:, :, 1].sum(), p[0, 1:, 1].sum(), p[1:, :, 0].sum(), p[0, 1:, 0].sum()]
        values = [each[k] for each in (states.idle, *states.serving.values(), *states.switching.values())]
        assert values == approx(expected, abs=5e-8)


def test_queue_lengths_match_the_chain(build, chain):
    model, settled = build(*ROWS), chain(400).sum(2)
    joint = model.queue_length_probabilities({"c2": 6, "c1": 4})
    assert joint.value == approx(settled[:5, :7].T, abs=1e-10) and joint.error.max() < 1e-9
    assert model.queue_length_probabilities({"c2": 20}).value == approx(settled.sum(0)[:21], abs=1e-10)
    early = model.queue_length_probabilities({"c1": 2, "c2": 3}, t=[0, 3])
    assert early.value[0, 0, 0] == 1 == early.value[..., 0].sum()
    assert np.all(abs(early.value[..., 1] - chain(3).sum(2)[:3, :4]) <= early.error[..., 1])
    assert early.error.max() < 1e-6


def test_kinks_are_reported_within_their_error(build):
    # Until the first switch can have ended, the server is idle or switching.
    found = build((0.5, fixed(1), fixed(1))).state_probabilities([0.5, 0.99, 1])
    missed = abs(found.value.switching["c1"] + np.expm1(-0.5 * np.array([0.5, 0.99, 1])))
    assert np.all(missed <= found.error.switching["c1"]) and missed.max() < 1e-3
    assert "deterministic" in found.warnings[0]


def test_mm1_closed_forms(build):
    model = build((0.6, 1, 0))

    def density(t):
        x = 2 * math.sqrt(0.6) * t
        return special.ive(1, x) * math.exp(x - 1.6 * t) / (t * math.sqrt(0.6))

    times, busy = [0, 0.1, 2, 50], model.busy_period_distribution()
    expected = [integrate.quad(density, 0, t)[0] if t else 0 for t in times]
    assert busy.cdf(times).value == approx(expected, abs=3e-8)
    assert integrate.quad(density, 0, busy.percentile(99).value)[0] == approx(0.99, abs=1e-7)
    result = model.evaluate(metrics=["delay_p50", "delay_p99_9"])
    assert result.exact and not result.warnings
    assert result.metrics["delay_p99_9"]["c1"] == approx(math.log(1000) / 0.4, rel=1e-6)


def test_atoms_are_simulated_and_say_so(build):
    model = build((0.6, fixed(1), 0))
    found = model.busy_period_distribution().cdf([0.5, 1, 2.5, 7])
    borel = np.cumsum([0] + [stats.poisson.pmf(n - 1, 0.6 * n) / n for n in range(1, 8)])[[0, 1, 2, 7]]
    assert found.method == "simulation" and "atoms" in found.warnings[0]
    assert np.all(abs(found.value - borel) <= 2 * found.error) and found.error.max() < 2e-3
    result = model.evaluate(metrics=["delay_p30"])
    assert not result.exact and "atoms" in result.warnings[0]
    assert result.metrics["delay_p30"]["c1"] == approx(1)


def test_inverted_percentiles_match_the_simulator(build, scheme):
    lognormal = {"dist": "lognormal", "mean": 0.5, "scv": 2}
    model = build((0.3, lognormal, fixed(0.2)), (0.15, fixed(1), 0.3), interrupted=scheme)
    exact = model.evaluate(metrics=["delay_p50", "delay_p95"])
    simulated = model.evaluate("simulation", simulation=Simulation(replications=12))
    assert exact.exact
    for metric in ("delay_p50", "delay_p95"):
        for name, value in exact.metrics[metric].items():
            assert abs(simulated.metrics[metric][name] - value) <= 2 * simulated.half_widths[metric][name]


def test_an_unstable_class_has_no_percentile(build):
    percentiles = build((0.5, 1, 0), (0.9, 1, 0)).evaluate(metrics=["delay_p50"]).metrics["delay_p50"]
    assert percentiles == {"c1": approx(2 * math.log(2)), "c2": None}


def test_shared_percentile_search():
    def gamma(s):
        return (1 + s / 500) ** -500

    assert inversion.percentile(gamma, 95, 30.0) == approx(stats.gamma.ppf(0.95, 500) / 500, rel=1e-6)
    assert inversion.percentile(lambda s: 0.5 + 0.5 / (1 + s), 75, 1.0, atom=0.5) == approx(math.log(2))
    with pytest.raises(SolveError, match="jump"):
        inversion.percentile(lambda s: np.exp(-s), 95, 2.0)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (ROWS, "inverting"),
        ([(0.3, fixed(1), fixed(0.2)), (0.2, 1, 0)], "simulated"),
        ([(0.3, 1, 0.2), (0.9, 1, 0)], "down to c1"),
    ],
)
def test_charts(build, rows, words):
    shares, busy = build(*rows).charts()
    assert sum(shares.bars.values()) == approx(1)
    curve = busy.lines["busy period"][1]
    assert words in busy.caption and curve[0] < 0.1 and curve[-1] > 0.99 and np.diff(curve).min() > -1e-6


def test_a_model_with_no_stable_class_has_one_chart(build):
    assert [chart.bars for chart in build((2, 1, 0)).charts()] == [{"the unstable classes": 1}]

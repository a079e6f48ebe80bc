import math
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from pytest import approx

from queuewright.models import InputError, SolveError, load_distribution, load_model
from queuewright.models.evaluation import cells
from queuewright.models.switchover import SwitchoverModel
from queuewright.models.switchover.levels import classical, tables
from queuewright.models.switchover.means.repeats import used_time

CLASSICAL = ["successive-approximation", "bracketing", "binary-tree"]


def fixed(mean):
    return {"dist": "deterministic", "mean": mean}


def flat(result):
    return [value for _, _, value in cells(result.metrics)]


@pytest.mark.parametrize("method", ["exact", *CLASSICAL])
def test_reference_cases(case, method):
    result = case["model"].evaluate(method)
    assert (result.method, result.exact, result.unstable, result.warnings) == (method, True, (), ())
    assert set(result.metrics) == set(SwitchoverModel.metrics)
    for metric, expected in case["metrics"].items():
        value = result.metrics[metric]
        assert (list(value.values()) if isinstance(value, dict) else value) == approx(expected, rel=1e-9)


@pytest.mark.parametrize("method", CLASSICAL)
@pytest.mark.parametrize("seed", range(3))
def test_classical_algorithms_agree_with_the_tables(random_model, scheme, method, seed):
    model = random_model(seed, 4, scheme)
    assert flat(model.evaluate(method)) == approx(flat(model.evaluate()), rel=1e-9)


def test_zero_switching_gives_the_preemptive_resume_formulas(random_model):
    model = random_model(1, 20, "resume", load=0.97)
    model = model.replace(classes=[each.replace(switch=fixed(0)) for each in model.classes])
    metrics, load, residual = model.evaluate().metrics, 0.0, 0.0
    for each in model.classes:
        above, mean = load, each.service.first_moment
        load += each.arrival_rate * mean
        residual += each.arrival_rate * each.service.second_moment / 2
        assert metrics["delay"][each.name] == approx((mean + residual / (1 - load)) / (1 - above), rel=1e-11)
        assert metrics["wait"][each.name] == approx(metrics["delay"][each.name] - mean, rel=1e-9)
        assert metrics["traffic"][each.name] == approx(load)
    assert metrics["utilization"] == approx(0.97)


@pytest.mark.parametrize("seed", range(8))
def test_time_is_all_accounted_for_and_lower_classes_go_unnoticed(random_model, scheme, seed):
    model = random_model(seed, 3 + 2 * seed, scheme, load=0.3)
    metrics = model.evaluate().metrics
    assert sum(metrics["serving"].values()) + sum(metrics["switching"].values()) == approx(
        metrics["utilization"], rel=1e-11
    )
    for name, delay in model.replace(classes=model.classes[:-1]).evaluate().metrics["delay"].items():
        assert metrics["delay"][name] == approx(delay, rel=1e-11)


def test_schemes_agree_for_exponential_service_at_any_rates(build):
    rows = [(1e-9, 1, fixed(0.3)), (0.3, 1, 0.2), (1e4, 1e-5, 1e-6), (1e-3, 20, fixed(2e-5))]
    assert flat(build(*rows, interrupted="repeat").evaluate()) == approx(
        flat(build(*rows).evaluate()), rel=1e-9
    )


@pytest.mark.parametrize("rate", [1e-12, 1e-8, 1e-4, 3e-3, 2.0])
def test_rare_interruptions_lose_no_digits(rate):
    with mpmath.workdps(60):
        laws = [
            (fixed(2), lambda s: mpmath.exp(-2 * s)),
            ({"dist": "erlang", "mean": 1, "k": 400}, lambda s: (1 + s / 400) ** -400),
            ({"dist": "gamma", "mean": 1, "shape": 0.25}, lambda s: (1 + 4 * s) ** -0.25),
            ({"dist": "pareto", "mean": 3, "alpha": 1.5}, lambda s: 1.5 * mpmath.expint(2.5, s)),
        ]
        for table, beta in laws:

            def mean(s, beta=beta):
                return (1 / beta(s) - 1) / s

            s = mpmath.mpf(rate)
            slope = (mean(s * (1 + mpmath.mpf(1e-18))) - mean(s)) / (s * 1e-18)
            expected = [float(mean(s)), float(2 * (mean(s) ** 2 - slope))]
            assert np.ravel(used_time(load_distribution(table), np.array([rate]))) == approx(
                expected, rel=1e-10
            )


@pytest.mark.parametrize("method", ["exact", *CLASSICAL])
def test_higher_classes_keep_their_values_above_an_unstable_one(build, method):
    result = build((0.3, 1, 0.2), (0.6, 1, 0.5), (0.01, 1, 0)).evaluate(method)
    assert result.unstable == ("c2", "c3") and "traffic coefficient" in result.warnings[0]
    assert result.metrics["delay"] == {"c1": approx(1 / 0.7 + 0.2), "c2": None, "c3": None}
    assert [result.metrics[key] for key in ("idle", "utilization", "busy_period")] == [0, 1, None]


def test_a_load_of_one_is_unstable_despite_rounding(build):
    assert build((0.7, 1, 0), (0.2, 1, 0), (0.1, 1, 0)).evaluate().unstable == ("c3",)


def test_a_job_that_can_never_finish_is_unstable(build):
    rows = [(1000, 1e-4, 0), (1e-3, fixed(5), 0.1), (0.1, 1, 0)]
    assert build(*rows, interrupted="repeat").evaluate().unstable == ("c2", "c3")
    assert not build(*rows).evaluate().unstable


def test_infinite_variance_is_explained(build):
    heavy = {"dist": "pareto", "mean": 1, "alpha": 1.5}
    rows = [(0.2, 1, 0.1), (0.1, heavy, 0), (0.1, 1, 0)]
    result = build(*rows).evaluate()
    assert [value is None for value in result.metrics["delay"].values()] == [False, True, True]
    assert result.metrics["busy_period"] > 0 and result.metrics["busy_period_second_moment"] is None
    assert not result.unstable and "service time of c2 has infinite variance" in result.warnings[0]
    assert None not in flat(build(*rows, interrupted="repeat").evaluate())
    assert "switch time of c1" in build((0.2, 1, heavy), (0.1, 1, 0)).evaluate().warnings[0]


def test_repeats_can_beat_the_mean_service_time(build):
    erratic = {"dist": "hyperexponential", "mean": 1, "scv": 50}
    result = build((2, 0.01, 0), (0.01, erratic, 0), interrupted="repeat").evaluate()
    assert result.metrics["delay"]["c2"] < 1 and result.metrics["wait"]["c2"] == 0
    assert "below the mean service time" in result.warnings[0]


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_unit_of_time_does_not_matter(build, scheme, unit):
    def delays(x):
        rows = [(0.3 / x, fixed(x), 0.2 * x), (0.1 / x, fixed(x), 0.5 * x), (0.05 / x, x, x)]
        return [value / x for value in build(*rows, interrupted=scheme).evaluate().metrics["delay"].values()]

    assert delays(unit) == approx(delays(1), rel=1e-10)


def test_coarse_tables_are_refused(random_model, monkeypatch):
    monkeypatch.setattr(tables.Tabulator, "size", lambda *_: 6)
    with pytest.raises(SolveError, match="did not converge"):
        random_model(0, 5, "resume").evaluate()


@pytest.mark.parametrize("method", CLASSICAL)
def test_classical_algorithms_refuse_what_they_cannot_finish(random_model, method, monkeypatch):
    with pytest.raises(InputError, match=rf"method: {method} has a limit of \d+ classes"):
        random_model(0, 25, "resume").evaluate(method)
    monkeypatch.setitem(classical.MOST_WORK, method, 100)
    with pytest.raises(InputError, match="limit of 100 transform values"):
        random_model(0, 4, "resume").evaluate(method)


@pytest.mark.parametrize(
    ("model", "own", "message"),
    [
        ({"interrupted": "restart"}, {}, "interrupted: 'restart' is not known"),
        ({}, {"switch": [0.3]}, r"classes\[0\].switch: must be one time or one law"),
        ({}, {"switch": fixed(-1)}, r"classes\[0\].switch.mean: must be 0 or more"),
        ({}, {"service": fixed(0)}, r"classes\[0\].service.mean: must be greater than 0"),
        ({}, {"arrival_rate": math.nan}, r"classes\[0\].arrival_rate"),
        ({}, {"swich": fixed(1)}, "Did you mean 'switch'"),
    ],
)
def test_bad_keys(model, own, message):
    classes = [{"name": "a", "arrival_rate": 0.5, "service": fixed(1)} | own]
    with pytest.raises(InputError, match=message):
        load_model({"kind": "switchover", "classes": classes} | model)


def test_a_model_survives_its_table(random_model):
    model = random_model(0, 6, "repeat")
    assert load_model(model.to_table()) == model
    assert "starts again" in " ".join(model.describe())


def test_building_a_model_loads_neither_numba_nor_scipy():
    code = (
        "import sys; from queuewright.models.switchover import SwitchoverModel as M; "
        "M(classes=[dict(name='a', arrival_rate=1, service=dict(dist='exponential', mean=1))]).describe(); "
        "assert not {'numba', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

"""Keys, bad input, and what the model offers to searches and reports."""

import json
import subprocess
import sys
import tomllib
from importlib.resources import files

import numpy as np
import pytest

from queuewright.models import InputError, load_model
from queuewright.models.charts import Curves
from queuewright.models.fbps import FbpsModel

SIZES = {"dist": "exponential", "mean": 1}


def by_matrix(changes=((-1, 0.2), (0.1, -0.4)), matrix=((0.7, 0.1), (0, 0.3))):
    return FbpsModel(
        phase_changes=changes, classes=[{"name": "a", "arrival_matrix": matrix, "service": SIZES}]
    )


def delays(model):
    return model.evaluate().metrics["delay"]


def test_every_way_to_write_bursts_agrees(bursty):
    known = pytest.approx(delays(bursty(b={"arrival_rates": [0.2, 0.2]})), rel=1e-12)
    plain = {"arrival_rates": None, "arrival_rate": 0.2}
    matrix = {"arrival_rates": None, "arrival_matrix": [[1.2, 0], [0, 0.1]]}
    for model in (
        bursty({"arrival_rates": None, "arrival_rate": [1.2, 0.1]}, plain),
        bursty(matrix, plain, phase_durations=None, phase_changes=[[-1.5, 0.1], [0.025, -0.325]]),
        bursty(matrix, plain, phase_durations=None, phase_changes=[[-1.3, 0.1], [0.025, -0.125]]),
        bursty((), plain, phase_durations=None, phase_changes=[[-0.1, 0.1], [0.025, -0.025]]),
    ):
        assert delays(model) == known
        assert load_model(json.loads(json.dumps(model.to_table()))) == model
        assert model.scaled({"a": 1.5}).arrival_rates() == pytest.approx({"a": 0.48, "b": 0.2})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"changes": [[-1, 0.2], [0.1, -0.5]]},
            r"phase_changes\[1\]: row 2 .* sum to 0, not -0.1\..* be -0.4",
        ),
        ({"changes": [[-0.6, -0.2], [0.1, -0.4]]}, "row 1, column 2 must be 0 or more"),
        ({"changes": [[1, 0.2], [0.1, -0.4]]}, "row 1, column 1 must be minus the total rate"),
        ({"changes": [[-1, 0.2], [0, -0.3]]}, "row 2 never leads to phase 1"),
        ({"changes": [[-1, 0.2], [0.1]]}, "row 2 must be a list of 2 rates"),
        ({"changes": [[0] * 33] * 33}, "limit of 32 phases"),
        ({"changes": 3}, "phase_changes: must be a list"),
        ({"changes": None}, "needs the model key phase_changes"),
        ({"matrix": [[0.9, -0.1], [0, 0.3]]}, r"arrival_matrix\[0\]\[1\]: the rate in row 1, column 2"),
        ({"matrix": [[0.7, 0.1], [float("nan"), 0.3]]}, "row 2, column 1 must be a finite number"),
        ({"matrix": [[0.8]]}, "needs 2 rows"),
        ({"matrix": [[0, 0], [0, 0]]}, "must sum to 0"),
    ],
)
def test_bad_matrices(keys, message):
    with pytest.raises(InputError, match=message):
        by_matrix(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"phase_durations": None}, r"classes\[0\].arrival_rates: needs the model key phase_durations"),
        ({"phase_durations": [1, 0]}, r"phase_durations\[1\]: must be greater than 0"),
        ({"phase_durations": [1] * 33}, "limit of 32 phases"),
        ({"phase_durations": [1, 2, 3]}, "needs 3 rates"),
        ({"phase_changes": [[-1, 1], [1, -1]]}, "cannot stand beside phase_changes"),
        ({"a": {"arrival_rate": 1}}, "cannot stand beside arrival_rate"),
        ({"a": {"arrival_rates": None}}, r"classes\[0\].arrival_rate: is required"),
        ({"b": {"weight": 0}}, r"classes\[1\].weight: must be greater than 0"),
        ({"b": {"exponent": 101}}, r"classes\[1\].exponent: is past the limit"),
    ],
)
def test_bad_keys(bursty, keys, message):
    with pytest.raises(InputError, match=message):
        bursty(**keys)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.delay_by_size(1, "c"), "name: there is no class 'c'"),
        (lambda m: m.delay_by_size(1, 0), "name: must be text"),
        (lambda m: m.slowdown_by_size([1, 0], "a"), "sizes: must be greater than 0"),
        (lambda m: m.delay_by_size([1, [2]], "a"), "sizes: must be a finite real number"),
        (lambda m: m.delay_transform(-1 + 1j, "a"), "s: must have a real part"),
        (lambda m: m.delay_distribution("a").cdf(np.nan).value, "t: must be a finite real number"),
        (lambda m: m.delay_distribution("a").cdf(np.arange(50_000)).value, "t: would take"),
        (lambda m: m.delay_distribution("a").percentile(0.95).value, "Write 95 for 95%"),
        (lambda m: m.queue_length_probabilities({"a": 2, "A": 2}), "names a class twice"),
        (lambda m: m.queue_length_probabilities({"a": -1}).value, "up_to.a: must be a whole number"),
        (lambda m: m.queue_length_probabilities({"a": 5000, "b": 5000}).value, "up_to: would take"),
        (lambda m: m.queue_length_probabilities({"a": 2}, seen_by="c").value, "seen_by: there is no class"),
        (lambda m: m.evaluate("exact", metrics=["wait_p95"]), "Use simulation"),
    ],
)
def test_bad_arguments(bursty, call, message):
    with pytest.raises(InputError, match=message):
        call(bursty())


def test_joint_probabilities_that_rounding_would_ruin():
    model = FbpsModel(classes=[{"name": name, "arrival_rate": 0.1, "service": SIZES} for name in "abcde"])
    with pytest.raises(InputError, match="lost in rounding"):
        model.queue_length_probabilities(dict.fromkeys(model.names, 3))


def test_results_take_the_shape_of_the_arguments(bursty):
    model = bursty()
    assert model.delay_by_size([[1, 2], [2, 1]], "a").shape == (2, 2)
    assert isinstance(model.delay_by_size(1, "a"), float)
    assert model.delay_by_size([], "a").shape == (0,)
    assert model.delay_transform([0, 1], "a").dtype == float and model.delay_transform(0, "a") == 1
    assert model.delay_distribution("a").cdf(
        model.delay_distribution("a").percentile(90).value
    ).value == pytest.approx(0.9, abs=1e-5)


def test_scaling_arrivals_that_change_the_phase():
    model = by_matrix()
    assert model.scaled(1.5).arrival_rates()["a"] == pytest.approx(1.5 * model.arrival_rates()["a"])
    classes = [*model.classes, {"name": "b", "arrival_rate": 0.1, "service": SIZES}]
    mixed = model.replace(classes=classes)
    assert mixed.scaled({"b": 2}).arrival_rates() == pytest.approx({**model.arrival_rates(), "b": 0.2})
    with pytest.raises(InputError, match="one factor for all classes"):
        mixed.scaled({"a": 2})


def test_baseline_and_description(bursty):
    model = bursty()
    label, plain = model.baseline(model.names)
    assert label == "equal weights" and [each.weight for each in plain.classes] == [1, 1]
    assert plain.baseline(model.names) is None
    text = " ".join(model.describe())
    assert "a 3, b 1" in text and "0.58 on average and 1.7 in the busiest phase" in text


@pytest.mark.slow
def test_charts(bursty):
    model = bursty({"service": {"dist": "deterministic", "mean": 1}})
    charts = {chart.name: chart for chart in model.charts()}
    assert len(charts) == 6
    for chart in charts.values():
        if isinstance(chart, Curves):
            assert list(chart.lines) == ["a", "b"]
            assert all(np.all(np.isfinite(line)) and min(line[1]) > 0 for line in chart.lines.values())
    percentile = model.delay_distribution("b").percentile(95).value
    assert np.interp(percentile, *charts["delay-distribution"].lines["b"]) == pytest.approx(0.05, rel=0.02)
    assert f"p95 = {float(f'{percentile:.2g}'):g}" in charts["delay-distribution"].caption
    assert charts["joint-queue-length"].rows[0][0] == pytest.approx(0.42, abs=1e-6)


def test_charts_in_overload(bursty):
    assert [chart.name for chart in bursty().scaled(3).charts()] == ["delay-by-size", "slowdown-by-size"]


def test_the_example_needs_unequal_weights():
    study = tomllib.loads((files("queuewright.studies") / "examples" / "bursty-requests.toml").read_text())
    model = load_model(study["model"])
    limits = {
        text.split()[0].removeprefix("delay."): float(text.split()[2])
        for text in study["search"]["subject_to"]
    }

    def feasible(*weights):
        found = delays(
            model.replace(classes=[c.replace(weight=w) for c, w in zip(model.classes, weights, strict=True)])
        )
        return all(found[name] <= limit for name, limit in limits.items())

    assert feasible(1, 1, 3)
    assert not feasible(1, 1, 1) and not feasible(100, 1, 3)


def test_poisson_means_import_no_compiler():
    script = """
import sys
from queuewright.models.fbps import FbpsModel
jobs = {"name": "a", "service": {"dist": "gamma", "mean": 1, "shape": 2}}
FbpsModel(phase_durations=[1, 2], classes=[{**jobs, "arrival_rates": [1, 0]}])
model = FbpsModel(classes=[{**jobs, "arrival_rate": 0.5}])
assert not {"numba", "scipy"} & set(sys.modules)
model.evaluate()
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)

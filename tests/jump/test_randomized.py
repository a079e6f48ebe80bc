"""The paper's general scheme: a threshold and two probabilities for each row."""

import itertools

import numpy as np
import pytest
from jump_oracle import jump_model, jump_table, stationary

from queuewright import studies
from queuewright.models import InputError, load_model
from queuewright.optimize.result import PLAIN_THRESHOLDS

SCHEME = {"thresholds": [1, -1, 0], "below": [0.8, 0.9, 1.0], "above": [0.1, 0.2, 0.3]}
MATRIX = [[0.8, 0.8, 0.1], [0.2, 0.2, 0.2], [1.0, 0.3, 0.3]]


def fairness(form, eps=0.002, model=None, **search):
    goals = {"minimize": "delay.data", "subject_to": ["delay.voice <= 0.9", f"spread(loss) <= {eps}"]}
    vary = {"jump": form} if model else {"jump": form, "buffers": {"total": 8}}
    return {"model": model or jump_table(), "search": goals | {"vary": vary} | search}


@pytest.mark.parametrize("method", ["exact", "merging", "simulation"])
def test_probabilities_by_row_are_the_matrix_that_they_spell(method):
    by_row, written_out = (jump_model(buffers=[3, 2], jump=each) for each in (SCHEME, {"matrix": MATRIX}))
    study = {"simulation": {"replications": 2, "length": 2000}}
    ours, theirs = (studies.evaluate(study | {"model": each}, method) for each in (by_row, written_out))
    assert ours.metrics == theirs.metrics
    assert by_row.state_probabilities() == pytest.approx(stationary(written_out))
    assert load_model(by_row.to_table()) == by_row


def test_each_row_is_described():
    assert (
        "With low 0: with probability 0.8 if high <= 1, else with probability 0.1; "
        "low 1: with probability 0.2; low 2: if high <= 0, else with probability 0.3."
    ) in jump_model(buffers=[3, 2], jump=SCHEME).describe()[2]


@pytest.mark.parametrize(
    ("change", "words"),
    [({"below": [1, 1]}, "jump.below: has 2 entries but needs 3"), ({"above": [0, 2, 0]}, r"jump.above\[")],
)
def test_bad_lists_are_refused(change, words):
    with pytest.raises(InputError, match=words):
        jump_model(buffers=[3, 2], jump=SCHEME | change)
    with pytest.raises(InputError, match=f"model.{words}"):
        studies.optimize(fairness("thresholds", model=jump_table(buffers=[3, 2], jump=SCHEME | change)))


def test_lists_are_kept_while_the_thresholds_vary():
    model = jump_table(buffers=[3, 2], jump=SCHEME)
    delays = []
    for thresholds in itertools.product(range(-1, 3), repeat=3):
        found = load_model(model | {"jump": SCHEME | {"thresholds": thresholds}}).evaluate().metrics
        if found["delay"]["voice"] <= 0.9 and np.ptp([*found["loss"].values()]) <= 0.03:
            delays.append(found["delay"]["data"])
    result = studies.optimize(fairness("thresholds", 0.03, model))
    assert result.status == "optimal" and result.best.objectives == pytest.approx([min(delays)])
    assert list(result.best.model.jump.below) == SCHEME["below"]
    with pytest.raises(
        InputError, match="model.jump.above: has one entry for each row, but the search varies"
    ):
        studies.optimize(fairness("thresholds") | {"model": model})


@pytest.mark.slow
@pytest.mark.parametrize("eps", [1e-6, 0.002, 0.05])
def test_the_search_lies_between_thresholds_and_the_best_matrix(eps):
    plain, ours, free = (
        studies.optimize(fairness(each, eps)) for each in ("thresholds", "randomized-thresholds", "matrix")
    )
    [value], [optimum] = ours.best.objectives, free.best.objectives
    assert ours.bound == pytest.approx(optimum, rel=1e-5) and ours.bound <= value < 1.005 * optimum
    assert (
        len(ours.best.model.jump.below) == len(ours.best.model.jump.above) == ours.best.model.buffers[1] + 1
    )
    assert (ours.status == "optimal") == (ours.gap <= 1e-6)
    rival = next(each.design for each in ours.comparisons if each.label == PLAIN_THRESHOLDS)
    assert rival.feasible == bool(plain.best)
    if plain.best:
        assert value <= plain.best.objectives[0] == pytest.approx(rival.objectives[0])
    metrics = load_model(ours.to_dict()["designs"][0]["model"]).evaluate().metrics
    assert np.ptp([*metrics["loss"].values()]) <= eps and metrics["delay"]["data"] == value


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [{"preemptive": False}, {"preemptive": False, "service": {"dist": "deterministic", "mean": 1 / 3}}],
    ids=["hidden states", "embedded chain"],
)
def test_probabilities_help_on_other_chains_too(keys):
    model = jump_table(buffers=[3, 2], preemptive=keys["preemptive"])
    if "service" in keys:
        model["classes"] = [each | {"service": keys["service"]} for each in model["classes"]]
    plain, ours = (
        studies.optimize(fairness(each, 0.02, model)) for each in ("thresholds", "randomized-thresholds")
    )
    assert ours.best.feasible and ours.best.objectives[0] < plain.best.objectives[0]


@pytest.mark.slow
def test_a_front_is_nowhere_worse_than_that_of_thresholds():
    goals = {"minimize": ["delay.voice", "delay.data"], "subject_to": "max(loss) <= 20%"}
    model = jump_table(buffers=[4, 3])
    plain, ours = (
        studies.optimize(fairness(each, model=model, **goals))
        for each in ("thresholds", "randomized-thresholds")
    )
    front = np.array([each.objectives for each in ours.designs])
    assert ours.status == "feasible" and ours.bounding_curve
    assert all((front <= np.array(each.objectives) * (1 + 1e-5)).all(1).any() for each in plain.designs)
    assert any(0 < chance < 1 for each in ours.designs for chance in each.model.jump_matrix().flat)


@pytest.mark.slow
def test_probabilities_make_the_losses_equal_within_a_limit_on_delay():
    goals = {"minimize": "spread(loss)", "subject_to": ["delay.voice <= 1", "delay.data <= 2.5"]}
    study = fairness("randomized-thresholds", model=jump_table(buffers=[6, 6]), **goals)
    assert studies.optimize(study).best.objectives[0] < 1e-6

"""What a jump search says beside its design: bounds, relaxations, gains and shadow prices."""

import subprocess
import sys

import numpy as np
import pytest
from jump_oracle import jump_model, jump_table
from scipy.optimize import differential_evolution

from queuewright import studies
from queuewright.optimize.algorithms import columns
from queuewright.studies.reporting import wording

pytestmark = pytest.mark.slow

MATRIX = studies.example("fair-delay").replace('"thresholds"', '"matrix"')


def test_the_bound_survives_another_users_highs_threads():
    code = (
        "import highspy; other = highspy.Highs(); other.setOptionValue('threads', 3)\n"
        "other.addVar(0, 1); other.run()\n"
        f"from queuewright import studies; print(studies.optimize({MATRIX!r}, jobs=1).bound)"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code]).split()[-1]) == pytest.approx(9.952306)


def test_a_bound_that_highs_did_not_finish_is_not_called_the_optimum(monkeypatch):
    monkeypatch.setattr(columns, "linear_programme", lambda *_: None)
    result = studies.optimize(studies.example("small-fair"))
    assert result.bound < 2.6 and "may lie below their optimum" in result.bound_meaning


def test_an_easing_that_cannot_help_is_not_offered():
    """The other limits need a delay.voice of 1.195 or more, and these buffers cap it at 0.833."""
    limits = [
        "delay.data / delay.voice <= 1.02",
        "delay.voice <= 0.3167",
        "0.02391 <= delay.data - delay.voice <= 0.02539",
    ]
    for form in ("thresholds", "matrix"):
        search = {
            "maximize": "promoted",
            "subject_to": limits,
            "vary": {"buffers": {"total": {"min": 2, "max": 6}}, "jump": form},
        }
        result = studies.optimize({"model": jump_table(0.3263, 1.441, 3, servers=2), "search": search})
        assert result.status == "infeasible" and [each.enough for each in result.relaxations] == [None] * (
            form == "matrix"
        )
        assert ("may not be enough" in wording.standing(result)[-1]) == (form == "matrix")


def test_what_is_called_enough_is_enough():
    study = studies.load_study(studies.example("small-fair")).to_dict()
    study["search"]["subject_to"] = ["delay.voice <= 1.0", "max(loss) <= 0.01"]
    result = studies.optimize(study)
    [relaxation] = result.relaxations
    shown = wording.standing(result)[-1].split()[-3]
    assert relaxation.limit <= relaxation.enough <= float(shown) < 1.1 * relaxation.limit
    study["search"]["subject_to"][1] = f"max(loss) <= {shown}"
    assert studies.optimize(study).designs


@pytest.mark.parametrize("seed", range(4))
def test_a_ratio_over_small_matrices_is_as_good_as_a_global_search(seed):
    rates = np.random.default_rng(seed).uniform(0.2, 2.5, 2).round(2)
    search = {"minimize": "delay.data / delay.voice", "vary": {"buffers": {"total": 5}, "jump": "matrix"}}
    result = studies.optimize({"model": jump_table(*rates), "search": search})

    def ratio(x, high):
        model = jump_model(*rates, buffers=[high, 5 - high], jump={"matrix": x.reshape(-1, high).tolist()})
        delay = model.evaluate().metrics["delay"]
        return delay["data"] / delay["voice"]

    best = min(
        differential_evolution(
            ratio, [(0, 1)] * (high * (6 - high)), (high,), seed=1, maxiter=15, popsize=4
        ).fun
        for high in range(1, 5)
    )
    assert result.best.objectives[0] <= best * (1 + 1e-5)


@pytest.mark.parametrize("goal", ["spread(loss)", "loss.voice - loss.data", "sum(number)"])
def test_rounding_is_no_gain_and_no_price(goal):
    """With a common buffer and one service rate, no matrix changes any of these."""
    search = {"minimize": goal, "subject_to": "delay.data <= 3", "vary": {"jump": "matrix"}}
    result = studies.optimize({"model": jump_table(2, 0.9, common_buffer=9), "search": search})
    assert (result.comparisons[0].gain, result.shadow_prices) == ([0], [])


@pytest.mark.parametrize("goal", ["wait.voice", "promoted", "ctd2"])
def test_a_limit_that_binds_by_chance_has_no_price(goal):
    """With more servers than places nobody waits, so every delay is on its limit whatever the matrix."""
    search = {"minimize": goal, "subject_to": "delay <= 1/3 + 1e-15", "vary": {"jump": "matrix"}}
    result = studies.optimize({"model": jump_table(servers=9, buffers=[3, 3]), "search": search})
    assert result.designs and result.shadow_prices == []

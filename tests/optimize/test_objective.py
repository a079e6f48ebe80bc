"""`studies.objective` in a study of the user's own, against evaluating the designs directly."""

import itertools
import math
import pickle

import logged
import optuna
import pytest
from designs import erlang_table, table_of
from jump_oracle import jump_table

from queuewright import studies
from queuewright.models import InputError, Simulation, SolveError
from queuewright.models.jump import JumpModel
from queuewright.optimize.space.coding import Coding

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
QUICK = {"replications": 3, "length": 2000}


def study_of(model, vary, minimize="max(delay)", **search):
    return {"model": model, "search": {"minimize": minimize, "vary": vary} | search}


def run(study, trials=6, sampler=None, **options):
    objective = studies.objective(study)
    sampler = sampler or optuna.samplers.RandomSampler(1)
    own = optuna.create_study(directions=objective.directions, sampler=sampler, **options)
    own.optimize(objective, n_trials=trials)
    return objective, own


def feasible(trial):
    return max(trial.constraints.values()) <= 0


@pytest.mark.parametrize(
    ("design", "method", "vary", "names"),
    [
        (
            "jump",
            "exact",
            {"buffers": {"total": 3}, "jump": "simple"},
            "high_buffer high_at_most low_at_least",
        ),
        ("jump", "merging", {"jump": "probability", "service_rate": [1, 1.5]}, "probability service_rate"),
        (
            "jump",
            "simulation",
            {"buffers": {"total": [4, 7]}, "order": True},
            "high_buffer total_buffer order",
        ),
        ("multiserver-mixed", "formula", {"servers": {"min": 2, "max": 5}}, "servers"),
        (
            "multiserver-room",
            None,
            {"waiting_room": [0, 1, 5], "discipline": True},
            "waiting_room discipline",
        ),
        (
            "switchover-resume",
            None,
            {"order": True, "interrupted": ["resume", "repeat"]},
            "order interrupted",
        ),
        ("fbps", None, {"weights": {"min": 0.1, "max": 10}}, "weight.a"),
    ],
)
def test_a_trial_has_the_values_of_its_design(design, method, vary, names):
    study = study_of(table_of(design, "poisson"), vary, "delay.a", maximize="idle", method=method)
    study["search"]["subject_to"] = "delay.b <= 1.3"
    objective, own = run(study | {"simulation": QUICK}, 4)
    assert objective.directions == ["minimize", "maximize"]
    for trial in own.trials:
        found = objective.model(trial).evaluate(method, simulation=Simulation(**QUICK))
        assert set(trial.params) == set(names.split())
        assert trial.values == [found.metrics["delay"]["a"], found.metrics["idle"]]
        assert list(trial.constraints) == ["stable and defined", "delay.b <= 1.3"]
        if not found.samples:
            assert feasible(trial) == (found.metrics["delay"]["b"] <= 1.3)


@pytest.mark.parametrize("form", ["simple", "thresholds", "monotone-thresholds"])
@pytest.mark.parametrize(
    "room", [{"buffers": {"total": 4}}, {"buffers": {"total": [2, 4]}}, {"common_buffer": [2, 3]}], ids=str
)
def test_the_params_spell_every_scheme_and_no_other(form, room):
    space = studies.load_study(study_of(jump_table(), room | {"jump": form}))._problem().space
    coding, spelled, expected = Coding(space), set(), set()

    def signature(model):
        return model.buffers, model.common_buffer, model.jump_matrix().tobytes()

    for values in itertools.product(
        *(range(each.low, each.high + 1, each.step) for each in coding.params.values())
    ):
        point = coding.decode(dict(zip(coding.params, values, strict=True)))
        model = space.build(point)
        assert coding.decode(coding.encode(point, model)) == point
        spelled.add(signature(model))
    for layout in space.without("jump").points():
        model = space.build(layout | {"jump": None})
        rows, columns = model.jump_matrix().shape
        if form == "simple":
            pairs = itertools.product(range(-1, columns), range(rows))
            schemes = [{"high_at_most": high, "low_at_least": low} for high, low in pairs]
        else:
            lists = map(list, itertools.product(range(-1, columns), repeat=rows))
            schemes = [{"thresholds": each} for each in lists if form == "thresholds" or each == sorted(each)]
        expected |= {signature(model.replace(jump=each)) for each in schemes}
    assert spelled == expected


@pytest.mark.parametrize("room", [{"buffers": {"total": {"min": 2, "max": 5}}}, {"common_buffer": [2, 4]}])
def test_a_matrix_has_the_entries_of_its_params(room):
    objective, own = run(study_of(jump_table(), room | {"jump": "matrix"}), 20)
    for trial in own.trials:
        model = objective.model(trial)
        for row, entries in enumerate(model.jump_matrix()):
            used = entries[: model.common_buffer - row] if model.common_buffer else entries
            assert used.tolist() == [trial.params[f"matrix[{row}][{k}]"] for k in range(len(used))]


@pytest.mark.parametrize("count", [3, 5])
def test_every_order_has_params(count):
    space = studies.load_study(study_of(erlang_table(1, *[0.1] * count), {"order": True}))._problem().space
    coding = Coding(space)
    assert all(coding.decode(coding.encode(each, space.build(each))) == each for each in space.points())


def staffing(**search):
    vary = {"servers": {"min": 1, "max": 12}}
    return study_of(erlang_table(1, 2, 1.5), vary, "servers", **{"subject_to": "wait <= 0.05"} | search)


@pytest.mark.parametrize(
    "study",
    [
        staffing(),
        staffing(subject_to=[]),
        staffing(subject_to="wait_p95 <= 0.1"),
        staffing(rate_tolerance="30%"),
        staffing() | {"scenarios": [{"name": "now"}, {"name": "peak", "load": 1.6}]},
    ],
)
def test_brute_force_agrees_with_the_search_and_unstable_designs_are_infeasible(study):
    objective, own = run(study, 99, optuna.samplers.BruteForceSampler())
    assert len(own.trials) == 12 and objective.model(own.best_trial) == studies.optimize(study).best.model
    for trial in own.trials:
        if trial.params["servers"] <= 3:
            assert trial.value == math.inf and trial.constraints["stable and defined"] > 0
            assert trial.constraints.keys() == own.best_trial.constraints.keys()


def test_a_tolerance_is_checked_at_the_corner_that_breaks():
    study = staffing(subject_to="utilization >= 0.45", rate_tolerance="20%")
    _, own = run(study, 99, optuna.samplers.BruteForceSampler())
    assert sorted(each.params["servers"] for each in own.trials if feasible(each)) == [5, 6]


def test_a_replay_gives_the_logs_waits_and_its_margin_asks_for_more():
    frame = logged.bursty(1500, 3)
    search = {
        "minimize": "wait.basic",
        "subject_to": "wait.basic <= 1",
        "vary": {"servers": [4, 5, 6, 7, 8, 9]},
    }
    fewest = []
    for margin in (logged.NO_MARGIN, {"growth": "30%", "resamples": 5}):
        _, own = run(
            logged.study_of(frame, log=margin, search=search), 99, optuna.samplers.BruteForceSampler()
        )
        for trial in own.trials:
            waits = logged.plain_waits(frame, trial.params["servers"])
            assert trial.value == pytest.approx(waits[frame["tier"] == "basic"].mean())
        fewest.append(min(each.params["servers"] for each in own.trials if feasible(each)))
    assert fewest[0] < fewest[1]


def test_a_design_that_cannot_be_solved_is_infeasible(monkeypatch):
    def solve(self, method, tails):
        raise SolveError("it did not converge.")

    monkeypatch.setattr(JumpModel, "solve", solve)
    study = study_of(jump_table(), {"common_buffer": [3, 4]}, (), maximize="idle", subject_to="loss <= 1%")
    [trial] = run(study, 1)[1].trials
    assert trial.value == -math.inf and min(trial.constraints.values()) > 0
    assert trial.user_attrs["failure"] == "it did not converge."


def test_a_named_method_must_give_the_percentiles():
    with pytest.raises(InputError, match="does not give delay_p95. Use simulation"):
        studies.objective(study_of(jump_table(), {"common_buffer": [3, 4]}, "max(delay_p95)", method="exact"))


@pytest.mark.parametrize("kind", ["sqlite", "journal"])
def test_threads_share_it_in_a_storage(kind, tmp_path):
    storage = f"sqlite:///{tmp_path / 'own.db'}"
    if kind == "journal":
        storage = optuna.storages.JournalStorage(
            optuna.storages.journal.JournalFileBackend(str(tmp_path / "j"))
        )
    study = study_of(jump_table(), {"buffers": {"total": 4}, "jump": "thresholds"}, subject_to="loss <= 20%")
    objective = pickle.loads(pickle.dumps(studies.objective(study)))
    optuna.create_study(storage=storage, study_name="own").optimize(objective, n_trials=6, n_jobs=2)
    trials = optuna.load_study(storage=storage, study_name="own").trials
    assert len(trials) == 6
    for trial in trials:
        metrics = objective.model(trial).evaluate().metrics
        assert trial.value == pytest.approx(max(metrics["delay"].values()))
        assert feasible(trial) == (max(metrics["loss"].values()) <= 0.2)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"server": 3}, "params.servers: is required.*'servers'"),
        ({"servers": 13}, "from 1 to 12"),
        ({"servers": 2.5}, "in steps of 1"),
        ([3], "a dict of params"),
    ],
)
def test_wrong_params_are_refused(params, message):
    with pytest.raises(InputError, match=message):
        studies.objective(staffing()).model(params)

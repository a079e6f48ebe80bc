"""A user's sampler in our search, and our runs as optuna studies."""

import logging

import optuna
import pytest
from designs import erlang_table
from jump_oracle import jump_table

from queuewright import studies
from queuewright.models import InputError
from queuewright.optimize.algorithms import sampling
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import Workers
from queuewright.optimize.search import Search

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
samplers = optuna.samplers


def splitting(**search):
    vary = {"buffers": {"total": 12}, "servers": [1, 2]}
    goals = {"minimize": "delay.data + servers", "subject_to": "max(loss) <= 9%", "vary": vary}
    return {"model": jump_table(), "search": goals | search}


def thresholds(**search):
    vary = {"buffers": {"total": 7}, "jump": "thresholds"}
    goals = {"minimize": "delay.data", "subject_to": ["delay.voice <= 1", "max(loss) <= 15%"], "vary": vary}
    return {"model": jump_table(), "search": goals | search}


def sampled(result):
    return [each.design for each in result.trials if each.stage.startswith("Sampling with")]


def test_a_grid_is_sampled_to_its_end_and_the_search_goes_on():
    grid = samplers.GridSampler({"high_buffer": [2, 3, 9], "servers": [1]}, seed=1)
    result = studies.optimize(splitting(), sampler=grid)
    assert sorted(each["buffers"] for each in sampled(result)) == ["2 + 10", "3 + 9", "9 + 3"]
    assert (result.status, result.best) == ("optimal", studies.optimize(splitting()).best)


def test_brute_force_ends_with_the_space():
    result = studies.optimize(splitting(), sampler=samplers.BruteForceSampler(seed=1))
    assert len(sampled(result)) == 21  # the first design was judged before


@pytest.mark.parametrize(
    "kind", ["TPESampler", "NSGAIISampler", "NSGAIIISampler", "QMCSampler", "CmaEsSampler"]
)
def test_a_sampler_that_has_served_another_study_is_reused_unchanged(kind):
    if kind == "CmaEsSampler":
        pytest.importorskip("cmaes")
    sampler = getattr(samplers, kind)(seed=1, **({"population_size": 4} if "NSGA" in kind else {}))
    earlier = optuna.create_study(sampler=sampler)
    earlier.optimize(lambda trial: trial.suggest_float("servers", 50, 60) + trial.suggest_int("x", 0, 5), 14)
    first, again = (studies.optimize(splitting(trials=24), sampler=sampler) for _ in range(2))
    assert len(sampled(first)) > 5 and first == again


def test_a_sampler_draws_thresholds_and_its_run_resumes(tmp_path):
    result = studies.optimize(thresholds(trials=16), tmp_path, sampler=samplers.RandomSampler(1))
    assert 12 < len(sampled(result)) <= 16 and result.status == "optimal"
    journal = (tmp_path / "journal.log").read_text().count('"evaluations')
    assert studies.optimize(thresholds(trials=16), tmp_path, sampler=samplers.RandomSampler(1)) == result
    assert (tmp_path / "journal.log").read_text().count('"evaluations') == journal


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (samplers.TPESampler, "sampler: must be one of tpe.*an object"),
        (samplers.GridSampler({"x": [1]}), "GridSampler cannot sample this study.*high_buffer"),
        (samplers.GridSampler({"high_buffer": [40], "servers": [1]}), "high_buffer: must be from 1 to 11"),
    ],
)
@pytest.mark.filterwarnings("ignore:The value")
def test_a_sampler_that_does_not_fit_is_refused(sampler, message):
    with pytest.raises(InputError, match=message):
        studies.optimize(splitting(), sampler=sampler)


def test_the_elite_of_one_epoch_are_the_parents_in_the_next(monkeypatch):
    runs = []
    create = sampling.create_study
    monkeypatch.setattr(sampling, "create_study", lambda *a, **k: runs.append(create(*a, **k)) or runs[-1])
    monkeypatch.setitem(sampling.EPOCHS, "nsga2", 48)
    study = splitting(sampler="nsga2", trials=96)
    study["search"]["vary"] = {"buffers": {"total": 12}, "service_rate": {"min": 3, "max": 9}}
    problem = studies.load_study(study)._problem()
    sampling.sample_space(Search(problem, Budget(Executor(Workers(), Ledger()))))
    second = runs[1]
    assert sorted(each.number for each in second.sampler.get_parent_population(second, 1)) == list(range(24))


@pytest.mark.parametrize("level", [logging.DEBUG, logging.INFO, logging.ERROR])
def test_the_callers_verbosity_is_kept(level, tmp_path):
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(level)
    try:
        studies.optimize(splitting(trials=8), tmp_path, sampler=samplers.RandomSampler(1)).to_optuna()
        assert optuna.logging.get_verbosity() == level
    finally:
        optuna.logging.set_verbosity(before)


def staffing(limit, **search):
    goals = {
        "minimize": "servers",
        "subject_to": limit,
        "vary": {"servers": {"min": 1, "max": 12}, "order": True},
    }
    return {"model": erlang_table(1, 2, 1.5), "search": goals | search}


@pytest.mark.parametrize(
    "study",
    [
        thresholds(),
        thresholds(
            minimize=["delay.data"],
            maximize=["throughput.data"],
            vary={"common_buffer": [5, 6], "jump": "simple"},
        ),
        thresholds(vary={"buffers": {"total": 7}, "jump": "matrix"}),
        thresholds(vary={"buffers": {"total": 5}, "jump": "randomized-thresholds"}, subject_to="loss <= 22%"),
        thresholds(subject_to="spread(loss) <= 8%", rate_tolerance="5%"),
        splitting(method="merging", vary={"buffers": {"total": 30}}),
        splitting(subject_to="delay_p95.data <= 4") | {"simulation": {"replications": 4, "length": 3000}},
        staffing("wait <= 0.05"),
        staffing("utilization >= 0.45", minimize=[], maximize="servers", rate_tolerance="20%"),
    ],
    ids=[
        "thresholds",
        "front",
        "matrix",
        "randomized",
        "tolerance",
        "merging",
        "stand-ins",
        "ties",
        "rounds",
    ],
)
def test_the_best_trials_are_the_results_designs(study):
    result, objective = studies.optimize(study), studies.objective(study)
    exported = result.to_optuna()
    assert exported.metric_names == [each.goal for each in result.objectives]
    best = exported.best_trials if len(result.objectives) > 1 else [exported.best_trial]
    assert {tuple(each.values) for each in best} == {tuple(each.objectives) for each in result.designs}
    assert all(each.model in map(objective.model, best) for each in result.designs)
    for trial in exported.trials:
        assert trial.distributions == objective.distributions
        assert list(trial.constraints) == ["stable and defined", *(each.goal for each in result.best.limits)]
        if result.best.exact and trial.constraints["stable and defined"] <= 0:
            goal = result.objectives[0].goal
            assert trial.values[0] == studies.evaluate(objective.model(trial), metrics=goal).metrics[goal]


def test_a_stored_run_gives_the_same_study_and_its_journal_has_params(tmp_path):
    study = splitting(minimize="delay.data")
    result = studies.optimize(study, tmp_path)
    fresh, loaded = result.to_optuna(), studies.load_result(tmp_path).to_optuna()
    storage = optuna.storages.JournalStorage(
        optuna.storages.journal.JournalFileBackend(str(tmp_path / "journal.log"))
    )
    journal = optuna.load_study(storage=storage, study_name="queuewright")

    def content(each):
        return [(t.params, t.distributions, t.values, t.constraints) for t in each.trials], each.metric_names

    assert content(fresh) == content(loaded) == content(journal) and len(fresh.trials) == 22
    importances = optuna.importance.get_param_importances(loaded)
    assert importances.keys() == {"servers", "high_buffer"} and sum(importances.values()) == pytest.approx(1)
    url = f"sqlite:///{tmp_path / 'shown.db'}"
    result.to_optuna(storage=url, study_name="shown", feasible_only=True)
    shown = optuna.load_study(storage=url, study_name="shown").trials
    assert len(shown) == sum(each.feasible for each in result.trials) < 22


def test_an_infeasible_run_has_no_best_trial():
    exported = studies.optimize(splitting(subject_to="max(loss) <= 1e-9")).to_optuna()
    assert len(exported.trials) == 22 and exported.best_trials == []

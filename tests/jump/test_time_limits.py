"""A search over jump schemes can be stopped at any stage. Time is a count of the solves, and not a clock."""

import math
import threading
import time

import numpy as np
import pytest
from jump_oracle import jump_table

from queuewright import studies
from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.level_chain import LevelChain
from queuewright.optimize.execution import budget, executor
from queuewright.optimize.execution.executor import Executor, Stopped
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import Workers
from queuewright.optimize.families.jump import checkpoints, schemes, simplicity
from queuewright.optimize.families.jump.bound import branching
from queuewright.optimize.families.jump.instructions import assemble, rank_means
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds import runs, walks
from queuewright.optimize.families.jump.thresholds.annealing import explore
from queuewright.optimize.families.jump.thresholds.shapes import all_lists

pytestmark = pytest.mark.slow


class SolveClock:
    """It stands in for the module `time`, and advances by a second with each solve of a chain."""

    def __init__(self):
        self.now = 0

    def monotonic(self):
        return self.now

    def __getattr__(self, name):
        return getattr(time, name)


@pytest.fixture
def clock(monkeypatch):
    """Every solve is now slow, so a piece of compiled work is one step. Runs are short, to save real time."""
    clock = SolveClock()

    def counted(function, solves):
        def call(*arguments):
            clock.now += solves(arguments)
            return function(*arguments)

        return call

    steps_at = getattr(explore, "py_func", explore).__code__.co_varnames.index("steps")
    monkeypatch.setattr(Chain, "solve", counted(Chain.solve, lambda _: 1))
    monkeypatch.setattr(LevelChain, "solved", counted(LevelChain.solved, lambda _: 1))
    monkeypatch.setattr(walks, "explore", counted(explore, lambda arguments: arguments[steps_at]))
    monkeypatch.setattr(executor, "time", clock)
    monkeypatch.setattr(budget, "time", clock)
    monkeypatch.setattr(walks, "PIECE", 1)
    monkeypatch.setattr(simplicity, "TASK_WORK", 10_000)
    monkeypatch.setattr(schemes, "LONG_RUN", 1e5)
    monkeypatch.setattr(branching, "WORK", 2e7)
    return clock


def study_of(form, kind, buffers=(9, 9), **search):
    model = jump_table(2, 0.8, 3, buffers=list(buffers), preemptive=kind != "hidden")
    goals = {"minimize": "delay.data", "subject_to": "delay.voice <= 1.2", "vary": {"jump": form}}
    study = {"model": model, "search": goals | search}
    if kind == "scenarios":
        study["scenarios"] = [{"name": "calm", "load": 0.8}, {"name": "busy"}]
        study["search"] |= {"trials": 1}
    return study


CASES = [
    ("simple", "hidden"),
    ("thresholds", "plain"),
    ("thresholds", "hidden"),
    ("monotone-thresholds", "scenarios"),
    ("matrix", "hidden"),
]


@pytest.mark.parametrize(("form", "kind"), CASES)
def test_a_search_stops_within_a_fifth_of_its_limit_wherever_that_falls(form, kind, clock):
    whole = studies.optimize(study_of(form, kind), jobs=1)
    needed, scores = clock.now, []
    # Under 50 solves, the few that come before and after a search are more than a fifth of it.
    for limit in (max(50, share * needed) for share in (0.03, 0.1, 0.2, 0.4, 0.6)):
        clock.now = 0
        result = studies.optimize(study_of(form, kind, time_limit=limit), jobs=1)
        assert clock.now <= 1.2 * limit
        scores.append(result.best.objectives[0])
    assert scores == sorted(scores, reverse=True) and scores[-1] <= 1.05 * whole.best.objectives[0]


def test_a_limit_that_is_not_reached_changes_nothing():
    study = study_of("matrix", "scenarios", (3, 3))
    limited = study | {"search": study["search"] | {"time_limit": 1e6}}
    assert studies.optimize(limited).best == studies.optimize(study).best


def question(kind, buffers=(9, 9)):
    problem = studies.load_study(study_of("thresholds", kind, buffers))._problem()
    return Layout.at(problem, problem.space.start), Target.of(problem)


@pytest.mark.parametrize("kind", ["plain", "hidden"])
def test_annealing_does_not_depend_on_where_it_is_cut(kind, monkeypatch):
    run = runs.ThresholdRun(*question(kind), False, [[0]], 500, seed=(1,))
    whole = runs.run_thresholds(run)
    monkeypatch.setattr(walks, "PIECE", 7 * (run.layout.cost + walks.STEP_OVERHEAD))
    assert runs.run_thresholds(run) == whole


@pytest.mark.parametrize("monotone", [False, True])
def test_counting_in_pieces_reaches_the_last_list(monotone, monkeypatch):

    layout, target = question("plain", (3, 3))
    chain, program = layout.chains[0], assemble(layout, target)
    judged = []
    monkeypatch.setattr(walks, "PIECE", 1)
    monkeypatch.setattr(
        walks, "explore", lambda *given: (explore(*given), judged.append(given[-2].t.tolist()))[0]
    )
    found = runs.run_thresholds(runs.ThresholdRun(layout, target, monotone, (), 0))
    assert judged == list(all_lists(chain, monotone))
    ranks = [rank_means(program, [chain.means(chain.threshold_matrix(np.array(each)))]) for each in judged]
    assert found.rank.score == pytest.approx(min(ranks).score, rel=1e-9)


def test_a_stopped_run_shows_progress_and_hands_over_its_best_but_stores_nothing(clock, monkeypatch):
    monkeypatch.setattr(checkpoints, "PROGRESS_STEP", 2000)
    shown, handed_over = [], {}
    running = Executor(Workers(), Ledger(), lambda *counts: shown.append(counts), threading.Event())
    running.deadline = 200
    run = runs.ThresholdRun(*question("plain"), False, [[-1]], 10_000)
    with pytest.raises(Stopped):
        checkpoints.run_steps(running, runs.run_thresholds, [(run,)], if_stopped=handed_over.update)
    never = runs.run_thresholds(runs.ThresholdRun(run.layout, run.target, False, [[-1]], 1))
    assert handed_over[0].rank < never.rank and math.isfinite(never.rank.score)
    assert len(set(shown)) > 10 and not running.ledger.steps


def test_a_step_that_is_too_long_for_the_limit_is_announced_beforehand(clock, monkeypatch, caplog):
    solves_when_told = []
    monkeypatch.setattr(
        caplog.handler, "emit", lambda record: solves_when_told.append((record.msg, clock.now))
    )
    monkeypatch.setattr("queuewright.optimize.families.jump.SECONDS_PER_STATE", 1 / 100)
    assert not any(
        "One step" in each for each in studies.optimize(study_of("simple", "plain", time_limit=60)).warnings
    )
    clock.now = 0
    result = studies.optimize(study_of("simple", "plain", time_limit=5))
    [(warning, solves)] = [each for each in solves_when_told if "One step" in each[0]]
    assert solves == 0 and warning in result.warnings and "about 3 s" in warning

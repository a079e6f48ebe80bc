"""Staff each period of a log, and try the roster on the next: `python rosters.py [STUDY] [DAYS]`.

STUDY is a study file that varies a daily roster. Without one, the example staff-a-day is run on sixteen weeks
of the project's synthetic log. A period has DAYS days with jobs, 20 by default.

It also times one search on the first period, against as many replays with one count of servers.
"""

import itertools
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from timing import print_table

from queuewright import studies
from queuewright.optimize.candidates import interval_checks
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import open_workers
from queuewright.optimize.families.multiserver.rosters import erlang_c_counts
from queuewright.optimize.logged.other_jobs import best_point, on_other_jobs
from queuewright.optimize.pipeline.assessing import assess
from queuewright.optimize.pipeline.stresses import find
from queuewright.optimize.problem import Problem, SafetyMargin
from queuewright.optimize.space.rosters import RosterCounts
from queuewright.studies.synthetic import call_log

GROWTH = SafetyMargin(0.1)


def periods(problem: Problem, days: int) -> list:
    recording = problem.space.base.log.recording
    starts = [*recording.day_starts, len(recording)]
    return [recording.part(first, stop) for first, stop in itertools.pairwise(starts[::days])]


def backtest(problem: Problem, days: int, budget: Budget) -> None:
    dimension, parts = problem.space.find(RosterCounts), periods(problem, days)
    plain = [on_other_jobs(problem, part, f"period {k}") for k, part in enumerate(parts)]
    as_it_is = [best_point(each, budget)["roster"] for each in plain]
    met, hours = defaultdict(list), defaultdict(list)
    for k in range(len(parts) - 1):
        rosters = {
            "Erlang C for each interval": erlang_c_counts(plain[k], dimension),
            "Replay of the log as it is": as_it_is[k],
            "Replay with 10% growth": best_point(
                on_other_jobs(problem, parts[k], f"grown {k}", GROWTH), budget
            )["roster"],
            "The largest count of the replay, all day": [max(as_it_is[k])] * len(as_it_is[k]),
        }
        for rule, counts in rosters.items():
            future = plain[k + 1]
            tried = assess(future, future.space.build({"roster": counts}), budget.executor)
            met[rule] += [all(check.met for check in row) for row in interval_checks(tried)]
            hours[rule].append(sum(counts) / sum(as_it_is[k + 1]))
    print_table(
        ["Roster", "Intervals met in the next period", "Median hours over hindsight"],
        [
            [rule, f"{sum(met[rule])} of {len(met[rule])}", f"{statistics.median(hours[rule]):.2f}"]
            for rule in met
        ],
    )


def speed(problem: Problem, days: int, budget: Budget) -> None:
    part = periods(problem, days)[0]
    timed = on_other_jobs(problem, part, "timed", GROWTH)
    started = time.process_time()
    answer = find(timed, budget)
    seconds, replays = time.process_time() - started, len(answer.attempt.judge.trials.asked)
    one_count, evaluator = answer.best.model.replace(roster=None), answer.attempt.judge.problem.evaluator
    evaluator.evaluate(one_count)
    started = time.process_time()
    for _ in range(replays):
        evaluator.evaluate(one_count)
    plain = time.process_time() - started
    print_table(
        ["Jobs", "Intervals", "Rosters tried", "CPU seconds", "Over as many plain replays"],
        [[len(part), len(answer.best.point["roster"]), replays, seconds, seconds / plain]],
    )


def main(study: Path, days: int) -> None:
    problem = studies.load_study(study)._problem()
    with open_workers() as workers:
        backtest(problem, days, Budget(Executor(workers, Ledger())))
        speed(problem, days, Budget(Executor(workers, Ledger())))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "calls.csv").write_text(call_log(weeks=16))
        Path(folder, "study.toml").write_text(studies.example("staff-a-day"))
        given = sys.argv[1:]
        main(Path(given[0]) if given else Path(folder, "study.toml"), int(given[1]) if given[1:] else 20)

"""Design on each period of some logs, and try the design on the next: `python backtest.py FOLDER`.

Every log in the folder is read as `queuewright fit` guesses it. If the folder holds study files, their
`[model]` and `[log]` are used instead. With no folder, the project's synthetic log is.

A case is the fewest servers for one limit on one period. It holds if they meet the limit on the next period.
Its extra capacity is measured against the fewest that would have.
"""

import statistics
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from timing import print_table

from queuewright import studies
from queuewright.models import InputError, Model, Simulation
from queuewright.models.traffic.recordings import Recording
from queuewright.optimize.execution.budget import Budget
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import Workers, open_workers
from queuewright.optimize.logged.context import POISSON_JOBS
from queuewright.optimize.logged.other_jobs import best_point, on_other_jobs
from queuewright.optimize.problem import Problem, SafetyMargin, SearchSettings, read_problem
from queuewright.studies.synthetic import call_log

# A log is cut into periods of about a week, but into at least and at most this many.
FEWEST_PERIODS, MOST_PERIODS = 4, 8
RULES = {
    "Poisson": SafetyMargin(),
    "Replay": SafetyMargin(),
    "Replay with growth": SafetyMargin(0.1),
    "Replay with the margin": SafetyMargin(0.1, 50),
}


def models(folder: Path) -> Iterator[tuple[str, Model]]:
    for path in sorted(folder.glob("*.toml")) or sorted(each for each in folder.iterdir() if each.is_file()):
        try:
            yield (
                path.name,
                (studies.load_study(path) if path.suffix == ".toml" else studies.fit(path).study).model,
            )
        except InputError as error:
            print(f"Skipped {path.name}: {error}", file=sys.stderr)


def problems(model: Model) -> Iterator[Problem]:
    """A loose and a tight limit on each of the mean wait, the 95th percentile and the loss."""
    size = model.load() * model.servers / sum(model.arrival_rates().values())
    goals = [(f"mean(wait) <= {share * size}", None) for share in (0.2, 0.05)]
    goals += [(f"mean(wait_p95) <= {share * size}", None) for share in (1, 0.25)]
    goals += [(f"mean(loss) <= {share}", 10) for share in (0.02, 0.005)]
    for goal, room in goals:
        search = SearchSettings(
            minimize="servers", subject_to=goal, vary={"servers": {"min": 1, "max": 5000}}
        )
        yield read_problem(model.replace(waiting_room=room), search, (), Simulation())


def periods(recording: Recording) -> list[Recording]:
    weeks = round(recording.arrival[-1] / recording.day / 7)
    return recording.periods(max(FEWEST_PERIODS, weeks))[:MOST_PERIODS]


def cases(model: Model, workers: Workers) -> Iterator[tuple[str, bool, float]]:
    """The rule, whether its design held, and its extra capacity."""
    parts = periods(model.log.recording)
    for problem in problems(model):
        budget = Budget(Executor(workers, Ledger()))
        for k in range(len(parts) - 1):
            future = on_other_jobs(problem, parts[k + 1], f"period {k + 1}")
            if not (least := best_point(future, budget)):
                continue
            for rule, margin in RULES.items():
                jobs = parts[k].as_poisson(POISSON_JOBS) if rule == "Poisson" else parts[k]
                past = replace(on_other_jobs(problem, jobs, f"period {k}, {rule}"), margin=margin)
                servers = (best_point(past, budget) or {"servers": 0})["servers"]
                yield rule, servers >= least["servers"], servers / least["servers"] - 1


def row(name: str, results: list[tuple[bool, float]]) -> list[str]:
    held, extra = zip(*results, strict=True)
    return [
        name,
        f"{sum(held)} of {len(held)} ({sum(held) / len(held):.0%})",
        f"{statistics.median(extra):+.0%}",
    ]


def main(folder: Path) -> None:
    by_rule, by_log = {rule: [] for rule in RULES}, {}
    with open_workers() as workers:
        for name, model in models(folder):
            for rule, held, extra in cases(model, workers):
                by_rule[rule].append((held, extra))
                if RULES[rule].resamples:
                    by_log.setdefault(name, []).append((held, extra))
    header = ["Held", "Median extra capacity"]
    print_table(["Rule", *header], [row(*pair) for pair in by_rule.items() if pair[1]])
    print_table(["Log, with the margin", *header], [row(*pair) for pair in by_log.items()])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        Path(empty, "calls.csv").write_text(call_log(weeks=8))
        main(Path(sys.argv[1] if len(sys.argv) > 1 else empty))

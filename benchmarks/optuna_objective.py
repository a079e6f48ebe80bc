"""What `studies.objective` adds to a trial, beside the evaluation and optuna's own work.

Run with `python benchmarks/optuna_objective.py`. Each part is timed alone, in CPU time, on the same designs.
"""

import time
import tomllib

import optuna
from timing import print_table

from queuewright import studies

TRIALS, REPEATS = 300, 5


class Answered:
    """A trial that knows its params and stores nothing, so that none of its time is optuna's."""

    def __init__(self, params):
        self._params = params

    def suggest_int(self, name, *_, **__):
        return self._params[name]

    suggest_float = suggest_categorical = suggest_int

    def set_constraint(self, name, value):
        pass

    set_user_attr = set_constraint


def milliseconds(function, arguments):
    """The least of several means."""
    times = []
    for _ in range(REPEATS):
        started = time.process_time()
        for each in arguments:
            function(each)
        times.append(time.process_time() - started)
    return 1000 * min(times) / len(arguments)


def fair_delay(**vary):
    study = tomllib.loads(studies.example("fair-delay"))
    study["search"]["vary"] = vary
    return study


def staffing(classes):
    listed = [{"name": f"c{k}", "arrival_rate": 1, "service": 1} for k in range(classes)]
    vary = {"servers": {"min": classes + 1, "max": 3 * classes}, "order": True}
    return {
        "model": {"kind": "multiserver", "discipline": "non-preemptive", "classes": listed},
        "search": {"minimize": "servers", "subject_to": "max(wait) <= 0.1", "vary": vary},
    }


def row(label, study):
    objective = studies.objective(study)
    own = optuna.create_study(directions=objective.directions, sampler=optuna.samplers.RandomSampler(1))
    started = time.process_time()
    own.optimize(objective, n_trials=TRIALS)
    whole = 1000 * (time.process_time() - started) / TRIALS
    ours = milliseconds(objective, [Answered(each.params) for each in own.trials])
    evaluation = milliseconds(lambda model: model.evaluate(), [objective.model(each) for each in own.trials])
    added = ours - evaluation
    return label, len(objective.distributions), evaluation, added, whole - ours, added / (whole - ours)


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    cases = {
        "Split and probability": fair_delay(buffers={"total": 40}, jump="probability"),
        "Split and thresholds, 40 places": fair_delay(buffers={"total": 40}, jump="thresholds"),
        "Split and matrix, 20 places": fair_delay(buffers={"total": 20}, jump="matrix"),
        "Servers and order, 10 classes": staffing(10),
    }
    for study in cases.values():  # loads the kernels
        optuna.create_study().optimize(studies.objective(study), n_trials=1)
    header = ["Varied", "Params", "Evaluation, ms", "Added, ms", "optuna, ms", "Added / optuna"]
    print_table(header, [row(label, study) for label, study in cases.items()])

"""The threshold search against optuna and pymoo, and the bound against one plain HiGHS programme a split.

Each peer gets the same compiled solver, one parameter for each threshold, and ten times the wall time
that Queuewright took on one core. Every table entry is the best feasible objective, so less is better.
"""

import sys
import time
from pathlib import Path

import moocore
import numpy as np
import optuna
from joblib import Parallel, delayed
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import ElementwiseProblem
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling.rnd import IntegerRandomSampling
from pymoo.optimize import minimize
from pymoo.termination.max_time import TimeBasedTermination
from timing import print_table

from queuewright import studies
from queuewright.optimize.families.jump.instructions import assemble, rank_means
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from jump_oracle import jump_model, least_low_delay

FRONT_CORNER = (4.5, 12.0)


def example(name, model=None, total=None, **search):
    study = studies.load_study(studies.example(name)).to_dict()
    study["model"] |= model or {}
    study["search"] |= search
    study["search"]["vary"] |= {"buffers": {"total": total}} if total else {}
    return study


PROBLEMS = {
    "fair-delay": example("fair-delay"),
    "paper-loss": example("paper-loss"),
    "20 places, tight fairness": example(
        "small-fair",
        total=20,
        subject_to=["delay.voice <= 1.2", "max(loss) <= 0.03", "spread(loss) <= 0.002"],
    ),
    "80 places, least loss under a delay limit": example(
        "fair-delay", total=80, minimize=["max(loss)"], subject_to=["delay.voice <= 1.3"]
    ),
    "3 servers": example(
        "fair-delay", {"servers": 3, "service_rate": 1}, subject_to=["delay.voice <= 2", "max(loss) <= 0.01"]
    ),
    "delay-front (area left under the front)": example("delay-front"),
}


class Evaluator:
    """Scores and worst excess of (split, thresholds), by the kernels that the search itself uses."""

    def __init__(self, study):
        problem = studies.load_study(study)._problem()
        self.total = study["search"]["vary"]["buffers"]["total"]
        self.layouts = [Layout.at(problem, point) for point in problem.space.without("jump").points()]
        self.goals = [
            assemble(self.layouts[0], Target.of(problem, k)) for k in range(len(problem.objectives))
        ]
        self.logarithmic = problem.is_logarithmic(problem.objectives[0])
        self.feasible = []

    def __call__(self, high, thresholds):
        chain = self.layouts[high - 1].chains[0]
        means = [chain.means(chain.threshold_matrix(np.asarray(thresholds[: self.total - high + 1])))]
        ranks = [rank_means(goal, means) for goal in self.goals]
        scores = [rank[1] for rank in ranks]
        if ranks[0][0] == 0:
            self.feasible.append(scores)
        return np.log(scores).tolist() if self.logarithmic else scores, max(ranks[0][2], -1.0)


def run_optuna(evaluate, seconds, sampler):
    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def objective(trial):
        high = trial.suggest_int("high", 1, evaluate.total - 1)
        shares = [trial.suggest_float(f"t{j}", 0, 0.999) for j in range(evaluate.total)]
        scores, excess = evaluate(high, (np.array(shares) * (high + 1)).astype(int) - 1)
        trial.set_constraint("limits", excess)
        return scores

    study = optuna.create_study(directions=["minimize"] * len(evaluate.goals), sampler=sampler(seed=1))
    study.optimize(objective, timeout=seconds)


def run_pymoo(evaluate, seconds):
    class Thresholds(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"], out["G"] = evaluate(int(x[0]), x[1:] * (x[0] + 1) // (evaluate.total + 1) - 1)

    total, objectives = evaluate.total, len(evaluate.goals)
    problem = Thresholds(
        n_var=total + 1,
        n_obj=objectives,
        n_ieq_constr=1,
        xl=[1] + [0] * total,
        xu=[total - 1] + [total] * total,
    )
    whole = {"eta": 3.0, "vtype": float, "repair": RoundingRepair()}
    algorithm = (GA if objectives == 1 else NSGA2)(
        sampling=IntegerRandomSampling(), crossover=SBX(**whole), mutation=PM(**whole)
    )
    minimize(problem, algorithm, TimeBasedTermination(seconds), seed=1)


def quality(scores):
    if not len(scores):
        return "none feasible"
    if len(scores[0]) == 1:
        return f"{min(scores)[0]:.9g}"
    return f"{np.prod(FRONT_CORNER) - moocore.hypervolume(scores, ref=FRONT_CORNER):.9g}"


def run_peer(study, seconds, peer):
    evaluate = Evaluator(study)
    evaluate(1, [0] * evaluate.total)
    evaluate.feasible.clear()
    if peer == "pymoo":
        run_pymoo(evaluate, seconds)
    else:
        run_optuna(evaluate, seconds, getattr(optuna.samplers, peer))
    return quality(evaluate.feasible)


def compare_searches():
    rows, tasks = [], []
    for name, study in PROBLEMS.items():
        studies.optimize(study, jobs=1)  # whole, so that every kernel is compiled before the timing
        started = time.perf_counter()
        result = studies.optimize(study, jobs=1)
        seconds = time.perf_counter() - started
        bound = "" if result.bound is None else f"{result.bound:.9g}"
        rows.append([name, f"{seconds:.1f}", bound, quality([each.objectives for each in result.designs])])
        tasks += [
            delayed(run_peer)(study, 10 * seconds, peer) for peer in ("TPESampler", "NSGAIISampler", "pymoo")
        ]
    found = Parallel(2)(tasks)
    rows = [row + found[3 * k : 3 * k + 3] for k, row in enumerate(rows)]
    print_table(["Problem", "Seconds", "Bound", "Queuewright", "optuna TPE", "optuna NSGA-II", "pymoo"], rows)


def compare_bounds():
    rows = []
    for total, limits in ((40, (1.5, 6e-3, 5e-4)), (80, (1.5, 4e-4, 5e-5))):
        goals = [f"delay.voice <= {limits[0]}", f"max(loss) <= {limits[1]}", f"spread(loss) <= {limits[2]}"]
        study = example("fair-delay", total=total, subject_to=goals)
        study["search"]["vary"]["jump"] = "matrix"
        studies.optimize(study, jobs=1)
        started = time.perf_counter()
        bound = studies.optimize(study, jobs=1).bound
        ours = time.perf_counter() - started
        models = (jump_model(buffers=[k, total - k]) for k in range(1, total))
        plain = [least_low_delay(model, *limits, tolerance=1e-7, seconds=3) for model in models]
        theirs = time.perf_counter() - started - ours
        rows.append(
            [
                total,
                f"{bound:.8g}",
                f"{np.nanmin(plain):.8g}",
                np.isnan(plain).sum(),
                ours,
                theirs,
                theirs / ours,
            ]
        )
    print_table(["Places", "Bound", "Plain LP", "LP failures", "Seconds", "LP seconds", "Ratio"], rows)


if __name__ == "__main__":
    compare_bounds()
    compare_searches()

"""Tiny problems that between them call every kernel. Run as a script, it prints their answers as JSON."""

import json

import numpy as np
from designs import DESIGNS, table_of
from tiny_losses import CRAMPED

from queuewright import studies
from queuewright.models import Simulation, load_model
from queuewright.models.evaluation import cells
from queuewright.models.simulation.splitting.budget import Budget
from queuewright.models.simulation.splitting.chances import tabulate
from queuewright.models.simulation.splitting.learning import learn
from queuewright.models.simulation.splitting.views import Loss, views_for
from queuewright.optimize.families.jump.bound.matrices import best_matrix
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.runs import ThresholdRun, run_thresholds
from queuewright.optimize.fronts import Axes


def evaluations():
    settings = Simulation(replications=2, length=300, warmup=30, start_within=1)
    for design in DESIGNS:
        for traffic in ("poisson", "bursts"):
            model = load_model(table_of(design, traffic))
            for method in (each for each in model.methods if each != "splitting"):
                yield [value or 0 for *_, value in cells(model.evaluate(method, simulation=settings).metrics)]


def splitting_tables():
    """Learning calls every kernel of splitting. A whole run would take minutes in plain Python."""
    for table in CRAMPED:
        system = load_model(table).simulator().system()
        chances = tabulate(system.traffic, system.patiences, system.sized)
        (view,) = views_for(system, [Loss(1, blocked=True, abandoned=True)])
        guide = learn(system.station, chances, view, 0, 100, np.random.default_rng(1), Budget(2400, np.inf))
        yield [guide.start_chance, *np.sort(guide.table.seen["target"])[:10]]


def transforms():
    for design in ("fbps", "switchover-repeat"):
        value = load_model(table_of(design, "poisson")).delay_transform(0.5 + 1j, "a")
        yield [value.real, value.imag]


def schemes():
    for design in ("jump", "jump-common"):
        search = {
            "minimize": ["delay.a", "delay.b"],
            "subject_to": "max(loss) <= 0.2",
            "vary": {"jump": "thresholds"},
        }
        problem = studies.load_study({"model": table_of(design, "poisson"), "search": search})._problem()
        layout, target = Layout.at(problem, {}), Target.of(problem)
        front = tuple(each.score for each in problem.objectives), Axes((False, True), (1, 0), (5, 2))
        yield [best_matrix(layout, target, 0, []).rank.score]
        for steps in (200, 0) if design == "jump" else (200,):
            yield [run_thresholds(ThresholdRun(layout, target, True, [[0]], steps, front=front)).rank.score]


def answers():
    parts = (evaluations, splitting_tables, transforms, schemes)
    return [float(value) for part in parts for row in part() for value in row]


if __name__ == "__main__":
    with np.errstate(all="ignore"):  # as in compiled code
        print(json.dumps(answers()))

"""Every claim in a result, checked against enumeration on small studies that are drawn at random.

The designs are listed here, and the goals are plain functions, so nothing of the search is used to check it.
"""

import functools
import itertools
import json
import math
from dataclasses import dataclass, field

import numpy as np
import pytest
from logged import bursty, study_of

from queuewright import studies
from queuewright.models import load_model
from queuewright.optimize.result import PLAIN_PRIORITY, SIMPLE_RULE

# Rounding between two solves of one design. Between the points of a search's lattice, a limit may also
# bulge by a little more than it does on them.
ROUNDING, BULGE = 1e-7, 1e-4


def per_class(metric):
    return lambda metrics: [math.inf if value is None else value for value in metrics[metric].values()]


def of_class(metric, name):
    return lambda model, metrics: math.inf if metrics[metric][name] is None else metrics[metric][name]


GOALS = {
    **{f"{metric}.{name}": of_class(metric, name) for metric in ("delay", "wait", "loss") for name in "abc"},
    "throughput.b": of_class("throughput", "b"),
    "max(loss)": lambda model, metrics: max(per_class("loss")(metrics)),
    "max(delay)": lambda model, metrics: max(per_class("delay")(metrics)),
    "sum(delay)": lambda model, metrics: sum(per_class("delay")(metrics)),
    "spread(loss)": lambda model, metrics: np.ptp(per_class("loss")(metrics)),
    "utilization": lambda model, metrics: metrics["utilization"],
    "3 * servers + waiting_room": lambda model, metrics: 3 * model.servers + model.waiting_room,
}
AT_LEAST = ("throughput.b", "utilization")


@functools.cache
def metrics_of(model):
    found = model.evaluate()
    return None if found.unstable else found.metrics


def value_of(goal, model):
    metrics = metrics_of(model)
    return math.nan if metrics is None else GOALS[goal](model, metrics)


@dataclass
class Drawn:
    """A study, with all of its designs. `limits` gives each limited goal its bound."""

    tables: dict
    designs: list
    objectives: list
    limits: dict = field(default_factory=dict)
    loads: tuple = (1.0,)
    mean: bool = False
    tolerance: float = 0.0
    growth: float = 0.0
    simple_rules: list = field(default_factory=list)

    def study(self):
        search = self.tables["search"] | {
            "minimize": self.objectives,
            "subject_to": [self.text(goal) for goal in self.limits],
            "aggregate": "mean" if self.mean else "worst",
            "rate_tolerance": self.tolerance,
        }
        scenarios = [{"name": f"load {load}", "load": load} for load in self.loads if len(self.loads) > 1]
        return self.tables | {"search": search, "scenarios": scenarios}

    def text(self, goal):
        return f"{goal} {'>=' if goal in AT_LEAST else '<='} {self.limits[goal]!r}"

    def scores(self, model):
        rows = [[value_of(goal, scaled(model, load)) for goal in self.objectives] for load in self.loads]
        return np.mean(rows, axis=0) if self.mean else np.max(rows, axis=0)

    def traffic(self, model, steps):
        """The design under all the traffic at which the limits must hold, the corners first."""
        places = np.linspace(-1, 1, steps) if self.tolerance else [0.0]
        positions = itertools.product(places, repeat=len(model.names))
        for position in sorted(positions, key=lambda each: -np.abs(each).sum()):
            factors = {
                name: 1 + self.tolerance * x for name, x in zip(sorted(model.names), position, strict=True)
            }
            for load, growth in itertools.product(self.loads, {0.0, self.growth}):
                yield scaled(model, load * (1 + growth)).scaled(factors)

    def holds(self, model, slack, steps=5, limits=None):
        """A positive `slack` is lenient, and a negative one strict."""
        return all(meets(each, limits or self.limits, slack) for each in self.traffic(model, steps))

    def surely_holds(self, model, limits=None):
        strict = -BULGE if self.tolerance else -ROUNDING
        return self.holds(model, strict, 2, limits) and self.holds(model, strict, 17, limits)

    def a_design_beats(self, scores, designs=None):
        """Whether some design within the limits is better than each of these rows in some objective."""
        for model in self.designs if designs is None else designs:
            own = self.scores(model)
            unbeaten = all(np.any(own < row - 2e-6 * np.abs(row) - 1e-12) for row in np.atleast_2d(scores))
            if unbeaten and self.surely_holds(model):
                return True
        return False


def scaled(model, load):
    return model if load == 1 else model.scaled(load)


def meets(model, limits, slack):
    if metrics_of(model) is None:
        return False
    excesses = [
        (-1 if goal in AT_LEAST else 1) * (value_of(goal, model) - bound) / abs(bound)
        for goal, bound in limits.items()
    ]
    return all(each <= slack for each in excesses)


def draw_jump(generator):
    rates = generator.uniform(0.2, 0.6, 2).round(3).tolist()
    classes = [{"name": name, "arrival_rate": rate} for name, rate in zip("ab", rates, strict=True)]
    table = {"kind": "jump", "service_rate": 1, "classes": classes}
    form = str(generator.choice(["simple", "thresholds", "monotone-thresholds", "fixed"]))
    total = 5 if "thresholds" in form else int(generator.integers(6, 9))
    splits = [[high, total - high] for high in range(1, total)]
    vary = {"buffers": {"total": total}, "jump": form}
    rules = [
        load_model(table | {"buffers": split, "jump": {"high_at_most": high, "low_at_least": low}})
        for split in splits
        for high, low in [(-1, 0), *itertools.product(range(split[0]), range(split[1] + 1))]
    ]
    if form == "fixed":
        table["jump"] = {"high_at_most": 2, "low_at_least": 2}
        del vary["jump"]
        designs = [load_model(table | {"buffers": split}) for split in splits]
    elif form == "simple":
        designs = rules
    else:
        designs = [
            load_model(table | {"buffers": split, "jump": {"thresholds": each}})
            for split in splits
            for each in itertools.product(range(-1, split[0]), repeat=split[1] + 1)
            if form == "thresholds" or list(each) == sorted(each)
        ]
    drawn = Drawn(
        {"model": table, "search": {"vary": vary}}, designs, ["delay.b", "max(loss)"], simple_rules=rules
    )
    return drawn, ["delay.a", "max(loss)", "spread(loss)", "throughput.b", "delay.b"]


def sized(base):
    return [
        base.replace(servers=servers, waiting_room=room, classes=base.classes[::step])
        for servers, room, step in itertools.product(range(1, 6), range(1, 5), (1, -1))
    ]


SIZES = {"servers": {"min": 1, "max": 5}, "waiting_room": {"min": 1, "max": 4}, "order": True}
SIZING_GOALS = ["3 * servers + waiting_room", "wait.b"], ["wait.a", "wait.b", "max(loss)", "utilization"]


def draw_servers(generator):
    rates = generator.uniform(0.5, 1.5, 2).round(3).tolist()
    classes = [
        {"name": name, "arrival_rate": rate, "service": 1} for name, rate in zip("ab", rates, strict=True)
    ]
    table = {"kind": "multiserver", "discipline": "non-preemptive", "classes": classes}
    designs = sized(load_model(table | {"servers": 1, "waiting_room": 1}))
    return Drawn({"model": table, "search": {"vary": SIZES}}, designs, SIZING_GOALS[0]), SIZING_GOALS[1]


def draw_log(generator):
    frame = bursty(300, 2, int(generator.integers(100))).replace({"gold": "a", "basic": "b"})
    growth = float(generator.choice([0, 0, 0.1]))
    table = {"discipline": "non-preemptive", "classes": [{"name": "a"}, {"name": "b"}], "waiting_room": 1}
    tables = study_of(frame, table, {"growth": growth, "resamples": 0})
    designs = sized(studies.load_study(tables).model)
    return Drawn(tables | {"search": {"vary": SIZES}}, designs, SIZING_GOALS[0], growth=growth), SIZING_GOALS[
        1
    ]


def draw_order(generator):
    classes = [
        {"name": name, "arrival_rate": 0.15, "service": size, "switch": size / 5}
        for name, size in zip("abc", generator.uniform(0.4, 1.5, 3).round(3).tolist(), strict=True)
    ]
    table = {"kind": "switchover", "classes": classes}
    designs = [load_model(table | {"classes": order}) for order in itertools.permutations(classes)]
    drawn = Drawn({"model": table, "search": {"vary": {"order": True}}}, designs, ["sum(delay)", "delay.c"])
    return drawn, ["delay.a", "delay.b", "max(delay)"]


def draw(family, seed):
    generator = np.random.default_rng([seed, len(family.__name__)])
    drawn, limited = family(generator)
    if generator.random() < 0.75:
        drawn.objectives = drawn.objectives[:1]
    if generator.random() < 0.4:
        drawn.loads, drawn.mean = (1.0, 1.1), bool(generator.random() < 0.5)
    # A replay moves in steps, so no search could vouch for every rate between the corners.
    if generator.random() < 0.5 and family is not draw_log:
        drawn.tolerance = float(generator.choice([0.03, 0.1]))
    # The bounds lie near one design's values, so that some studies can just be met and others just not.
    anchor = drawn.designs[generator.integers(len(drawn.designs))]
    for goal in generator.choice(limited, 2, replace=False).tolist():
        values = [value_of(goal, each) for each in drawn.traffic(anchor, 2)]
        worst = min(values) if goal in AT_LEAST else max(values)
        if math.isfinite(worst) and worst > 0:
            drawn.limits[goal] = float(f"{worst * generator.uniform(0.85, 1.15):.5g}")
    return drawn


def check_designs(drawn, result):
    for design in result.designs:
        assert design.objectives == pytest.approx(drawn.scores(design.model), rel=ROUNDING)
        assert all(check.met for check in design.limits)
        assert drawn.holds(design.model, BULGE if drawn.tolerance else ROUNDING, steps=9)
    if result.nearest:
        assert result.nearest.broken or result.nearest.unstable
        assert not drawn.surely_holds(result.nearest.model)


def check_status_and_bounds(drawn, result):
    if result.status == "optimal":
        assert not drawn.a_design_beats([each.objectives for each in result.designs])
    if result.status in ("infeasible", "not-found"):
        # A search may miss a design, but not in a space as small as these.
        assert not any(map(drawn.surely_holds, drawn.designs))
    if result.bound is not None:
        assert not drawn.a_design_beats([result.bound])
        assert result.gap == pytest.approx(result.best.objectives[0] / result.bound - 1, abs=1e-9)
    for first, second in result.bounding_curve:
        under_cap = [each for each in drawn.designs if drawn.scores(each)[0] < first - ROUNDING * abs(first)]
        assert not drawn.a_design_beats([-math.inf, second], under_cap)


def check_relaxations(drawn, result):
    for relaxation in result.relaxations:
        [goal] = [each for each in drawn.limits if drawn.text(each) == relaxation.goal]
        least = drawn.limits | {goal: relaxation.limit}
        assert not any(drawn.surely_holds(each, least) for each in drawn.designs)
        if relaxation.enough is not None:
            enough = drawn.limits | {goal: relaxation.enough}
            slack = BULGE if drawn.tolerance else ROUNDING
            assert any(drawn.holds(each, slack, 9, enough) for each in drawn.designs)


def check_headroom(drawn, result):
    def holds_at(factor, slack):
        return all(
            meets(scaled(result.best.model, load * factor), drawn.limits, slack) for load in drawn.loads
        )

    room = result.headroom
    if any("too small for a log" in each for each in result.warnings):
        assert room is None
        return
    assert holds_at(room.factor, ROUNDING)
    if room.breaks and not result.log:  # a replay may meet a limit again at a load a little higher
        assert not holds_at(room.factor * 1.003, -ROUNDING)


def check_comparisons(drawn, result):
    for comparison in result.comparisons:
        rival = comparison.design
        if rival.unstable:
            assert not drawn.holds(rival.model, ROUNDING)
            continue
        ours, theirs = drawn.scores(result.best.model), drawn.scores(rival.model)
        assert rival.objectives == pytest.approx(theirs, rel=ROUNDING)
        for verdict, gain, lead, size in zip(
            comparison.verdicts, comparison.gain, theirs - ours, theirs, strict=True
        ):
            expected = "equal" if abs(lead) <= 1e-9 * size else "better" if lead > 0 else "worse"
            assert verdict == expected and gain == pytest.approx(lead / size, abs=ROUNDING)
        if not drawn.growth:  # with a margin, rivals are shown on the log as it is
            assert (
                drawn.holds(rival.model, BULGE, 9) if rival.feasible else not drawn.surely_holds(rival.model)
            )
        if comparison.label in (PLAIN_PRIORITY, SIMPLE_RULE):
            plain = [each for each in drawn.simple_rules if each.jump.high_at_most == -1]
            kind = plain if comparison.label == PLAIN_PRIORITY else drawn.simple_rules
            if not rival.feasible:
                assert not any(map(drawn.surely_holds, kind))
            elif len(drawn.objectives) == 1:
                assert not drawn.a_design_beats(theirs, kind) and ours[0] <= theirs[0] * (1 + ROUNDING)


def cases():
    for family, quick, thorough in (
        (draw_jump, 10, 150),
        (draw_servers, 3, 50),
        (draw_log, 3, 30),
        (draw_order, 3, 30),
    ):
        for seed in range(thorough):
            marks = pytest.mark.slow if seed < quick else pytest.mark.thorough
            yield pytest.param(family, seed, marks=marks, id=f"{family.__name__}-{seed}")


@pytest.mark.parametrize(("family", "seed"), list(cases()))
def test_every_claim_in_a_stored_result_is_true(family, seed, tmp_path, monkeypatch):
    monkeypatch.setattr("queuewright.optimize.logged.context.POISSON_JOBS", 2000)
    metrics_of.cache_clear()
    drawn = draw(family, seed)
    result = studies.optimize(drawn.study(), jobs=1)
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
    assert studies.load_result(tmp_path).to_dict() == result.to_dict()
    check_designs(drawn, result)
    check_status_and_bounds(drawn, result)
    check_relaxations(drawn, result)
    if result.best:
        check_comparisons(drawn, result)
    if result.best and drawn.limits:
        check_headroom(drawn, result)

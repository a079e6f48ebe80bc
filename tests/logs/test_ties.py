"""Events that coincide in a log coincide in its replay.

A log in whole seconds is replayed without any rounding, so it is the reference for the same log in decimals.
"""

from decimal import Decimal

import numpy as np
import pytest

from queuewright import studies
from queuewright.models.evaluation import cells, lookup

SECONDS_IN = {"ms": 0.001, "s": 1, "min": 60, "h": 3600}
MODELS = {
    "loss": {"kind": "multiserver", "discipline": "fifo", "servers": 2, "waiting_room": 0},
    "priority": {"kind": "multiserver", "discipline": "non-preemptive", "servers": 2},
    "preemption": {"kind": "multiserver", "discipline": "preemptive-lifo", "servers": 3, "waiting_room": 4},
    "jump": {"kind": "jump", "buffers": [2, 3], "jump": {"high_at_most": 0}},
    "switchover": {"kind": "switchover"},
    "fbps": {"kind": "fbps"},
}
# By form: what is added to the times, and the keys of [log].
FORMS = {
    "plain": (0, {"time": "t", "service": "size"}),
    "offset": (250_000_000, {"time": "t", "service": "size"}),
    "epoch": (1_700_000_000, {"time": "t", "service": "size"}),
    "start and end": (1_700_000_000, {"time": "t", "start": "t", "end": "done"}),
    "difference": (1_700_000_000, {"time": "t", "service": "done - t"}),
    "gaps": (0, {"gaps": "gap", "service": "size"}),
}


def replayed(path, name, tick, form="plain", unit="s", load=1):
    """One random log in ticks, written with ticks of `tick` seconds, and in the file slower by `load`."""
    generator, model, tick = np.random.default_rng(5), MODELS[name], Decimal(tick)
    gaps = generator.integers(0, 9 // model.get("servers", 1) + 1, 3000).tolist()
    sizes, kinds = generator.integers(1, 6, 3000).tolist(), generator.choice(["a", "b"], 3000)
    time, keys = FORMS[form]
    lines = ["t,gap,size,done,kind"]
    for gap, size, kind in zip(gaps, sizes, kinds, strict=True):
        gap *= tick * Decimal(str(load))
        time += gap
        lines.append(f"{time},{gap},{size * tick},{time + size * tick},{kind}")
    path.write_text("\n".join(lines))
    fixed = {"dist": "deterministic", "mean": f"{tick * 3} s"}
    extra = {"switchover": {"switch": fixed | {"mean": f"{tick} s"}}, "fbps": {}}.get(
        name, {"patience": fixed}
    )
    model = model | {"time_unit": unit, "classes": [{"name": "a"}, {"name": "b"} | extra]}
    study = studies.load_study({"model": model, "log": keys | {"file": path, "class": "kind", "tick": 0}})
    found = study.model.scaled(load).evaluate(metrics=[f"started_within({tick * 2} s)"])
    ticks = SECONDS_IN[unit] / float(tick)
    return {
        (metric.partition("(")[0], job): value * ticks ** study.model.metric_named(metric).power.time
        for metric, job, value in cells(found.metrics)
        if value is not None
    }


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("tick", "form", "unit", "load"),
    [
        *(("0.1", form, "s", 1) for form in FORMS),
        ("20", "plain", "min", 1),
        ("0.007", "epoch", "h", 1.1),
        ("0.000003", "epoch", "ms", 1),
        ("0.3", "plain", "ms", 0.7),
    ],
)
def test_the_unit_and_the_form_of_the_times_change_no_metric(tmp_path, name, tick, form, unit, load):
    expected = replayed(tmp_path / "whole.csv", name, "1")
    assert replayed(tmp_path / "other.csv", name, tick, form, unit, load) == pytest.approx(expected, rel=1e-8)


def back_to_back(path, jobs, step, model):
    path.write_text("t,size\n" + "\n".join(f"{k * Decimal(step)},{step}" for k in range(jobs)))
    log = {"file": path, "time": "t", "service": "size", "unit": "s", "growth": 0, "resamples": 0}
    return {"model": {"kind": "multiserver"} | model, "log": log}


@pytest.mark.parametrize(("step", "unit"), [("0.1", "s"), ("20", "min")])
def test_one_server_is_enough_where_each_job_ends_as_the_next_arrives(tmp_path, step, unit):
    study = back_to_back(tmp_path / "log.csv", 100, step, {"time_unit": unit})
    found = studies.evaluate(study).metrics
    assert found["p_wait"] == found["wait"] == {"jobs": 0}
    study["model"]["waiting_room"] = 0
    search = {"minimize": "servers", "subject_to": "max(loss) <= 0.01", "vary": {"servers": [1, 2, 3]}}
    result = studies.optimize(study | {"search": search}, jobs=1)
    assert (result.status, result.best.model.servers) == ("optimal", 1)


@pytest.mark.parametrize("kind", ["multiserver", "switchover"])
def test_rounding_does_not_add_up_over_a_long_busy_period(tmp_path, kind):
    """The first job is longer, so every other waits exactly 0.05 and no end ever meets an arrival."""
    study = back_to_back(path := tmp_path / "log.csv", 200_000, "0.1", {"kind": kind})
    path.write_text(path.read_text().replace("0.0,0.1", "0.0,0.15", 1))
    found = studies.evaluate(study, metrics=["started_within(0.05)", "started_within(0.049999)"]).metrics
    assert lookup(found, "started_within(0.05)", "jobs") == 1
    assert lookup(found, "started_within(0.049999)", "jobs") == 1 / 200_000
    assert found["wait_p99"] == {"jobs": 0.05}

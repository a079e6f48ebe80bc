import itertools
import json
import statistics

import numpy as np
import pytest
from command import run, run_json, snapshot
from logged import NO_MARGIN, bursty, plain_waits, study_of

from queuewright import studies
from queuewright.models import InputError
from queuewright.optimize.logged import context

FRAME = bursty(3000, 5)
FEWEST = {"minimize": "servers", "subject_to": "wait <= 1 s", "vary": {"servers": {"min": 1, "max": 100}}}


@pytest.fixture(autouse=True)
def short_poisson_run(monkeypatch):
    monkeypatch.setattr(context, "POISSON_JOBS", 10_000)


def need(frame, growth=0.0):
    faster = frame.assign(arrived=frame["arrived"] / (1 + growth))
    return next(
        c for c in itertools.count(6) if plain_waits(faster, c).groupby(frame["tier"]).mean().max() <= 1
    )


def resamples(model, count=50):
    return [model.replace(log=model.log.resampled(k + 1)).scaled(1.1) for k in range(count)]


def test_without_a_margin_the_fewest_servers_are_proved_for_the_log():
    result = studies.optimize(study_of(FRAME, log=NO_MARGIN, search=FEWEST))
    assert (result.status, result.best.model.servers, result.margin) == ("optimal", need(FRAME), None)
    poisson, as_it_is = result.alternatives
    assert poisson.design.model.servers < as_it_is.design.model.servers == need(FRAME)
    assert poisson.promised[0].met and not poisson.design.limits[0].met
    assert need(FRAME, result.headroom.factor - 1) == need(FRAME) < need(FRAME, result.headroom.factor - 0.99)


def test_growth_alone_designs_for_the_faster_log():
    result = studies.optimize(study_of(FRAME, log={"growth": "30%", "resamples": 0}, search=FEWEST))
    assert (result.status, result.best.model.servers, result.bound) == ("feasible", need(FRAME, 0.3), None)


def test_the_margin_adds_the_spread_of_the_need_and_reports_the_plain_replay():
    study = study_of(FRAME, log={"resamples": 20}, search=FEWEST)
    result = studies.optimize(study, jobs=2)
    best, margin = result.best.model, result.margin
    needs = [
        next(
            c
            for c in itertools.count(6)
            if max(each.replace(servers=c).evaluate().metrics["wait"].values()) <= 1
        )
        for each in resamples(best, 20)
    ]
    assert (margin.need, margin.spread) == (need(FRAME, 0.1), pytest.approx(statistics.stdev(needs)))
    assert (
        best.servers == margin.need + round(2.33 * margin.spread) > margin.need
        and result.status == "feasible"
    )
    assert result.best.metrics == studies.evaluate(study_of(FRAME, {"servers": best.servers})).metrics
    assert result == studies.optimize(study, jobs=1)
    test = result.backtest
    later = FRAME[test.jobs[0] :]
    assert sum(test.jobs) == len(FRAME) and test.hindsight.model.servers == need(later)
    assert test.held == (test.design.model.servers >= need(later))


@pytest.mark.thorough
def test_designs_with_the_margin_hold_on_other_logs_of_the_same_traffic_and_those_without_often_fail():
    held = np.zeros(2)
    for seed in range(10):
        result = studies.optimize(
            study_of(bursty(2000, 20, seed), search=FEWEST | {"subject_to": "wait <= 2 s"})
        )
        for k, design in enumerate((result.alternatives[1].design, result.best)):
            future = studies.evaluate(
                study_of(bursty(2000, 21, 100 + seed), {"servers": design.model.servers})
            )
            held[k] += max(future.metrics["wait"].values()) <= 2
    assert held[0] <= 6 and held[1] >= 9


def test_resamples_keep_rows_whole_and_take_whole_days_of_a_long_log():
    frame = FRAME.assign(arrived=FRAME["arrived"] + 86400 * (np.arange(len(FRAME)) // 500))
    for source, by_days in ((frame, True), (FRAME, False)):
        recording = studies.load_study(study_of(source)).model.log.recording
        gap_after = dict(zip(recording.size, np.diff(recording.arrival), strict=False))
        other = recording.resampled(1)
        kept = [
            gap_after.get(size) == pytest.approx(gap)
            for size, gap in zip(other.size, np.diff(other.arrival), strict=False)
        ]
        assert recording.by_days == by_days and 0 < kept.count(False) <= 20
        assert len(other) == (3000 if by_days else pytest.approx(3000, rel=0.2))
        assert other.open_time == pytest.approx(recording.open_time, rel=0.3)


def test_servers_room_order_and_discipline_match_enumeration():
    frame = bursty(600, 3)
    vary = {
        "servers": {"min": 2, "max": 9},
        "waiting_room": {"min": 0, "max": 8},
        "order": True,
        "discipline": True,
    }
    search = {
        "minimize": "servers + 0.1 * waiting_room",
        "subject_to": ["loss <= 2%", "wait.basic <= 0.2"],
        "vary": vary,
    }
    result = studies.optimize(study_of(frame, log=NO_MARGIN, search=search))
    base, costs = studies.load_study(study_of(frame)).model, []
    for servers, room, step, rule in itertools.product(
        range(2, 10), range(9), (1, -1), base.variables["discipline"].usual
    ):
        found = (
            base.replace(servers=servers, waiting_room=room, discipline=rule, classes=base.classes[::step])
            .evaluate()
            .metrics
        )
        costs += [servers + 0.1 * room] * (
            max(found["loss"].values()) <= 0.02 and found["wait"]["basic"] <= 0.2
        )
    assert (result.status, result.best.objectives) == ("optimal", [pytest.approx(min(costs))])


@pytest.mark.slow
def test_buffers_hold_in_nearly_all_grown_resamples_and_are_not_wasteful():
    search = {
        "minimize": "total_buffer",
        "subject_to": "loss <= 1%",
        "vary": {"buffers": {"total": {"min": 2, "max": 200}}},
    }
    result = studies.optimize(study_of(bursty(4000, 0.55), {"kind": "jump"}, search=search))
    best = result.best.model

    def held(buffers):
        return sum(
            max(each.replace(buffers=buffers).evaluate().metrics["loss"].values()) <= 0.01
            for each in resamples(best)
        )

    assert (
        held(best.buffers) == result.margin.held >= 48 > held([best.buffers[0], int(0.8 * best.buffers[1])])
    )
    assert (
        sum(best.buffers)
        > sum(result.alternatives[1].design.model.buffers)
        > sum(result.alternatives[0].design.model.buffers)
    )


@pytest.mark.slow
def test_weights_come_close_to_the_best_of_a_fine_grid():
    study = study_of(bursty(3000, 0.6), {"kind": "fbps"}, NO_MARGIN)
    base = studies.load_study(study).model
    grid = [
        base.replace(classes=[base.classes[0], base.classes[1].replace(weight=w)]).evaluate().metrics["delay"]
        for w in np.geomspace(0.01, 100, 200)
    ]
    limit = grid[60]["gold"]
    search = {
        "minimize": "delay.basic",
        "subject_to": f"delay.gold <= {limit}",
        "vary": {"weights": {"min": 0.01, "max": 100}},
    }
    result = studies.optimize(study | {"search": search})
    assert result.best.objectives[0] <= 1.002 * min(each["basic"] for each in grid if each["gold"] <= limit)


def test_a_front_keeps_only_designs_with_the_margin_in_every_scenario():
    search = FEWEST | {"minimize": ["servers", "wait.basic"], "vary": {"servers": {"min": 1, "max": 20}}}
    tables = {"search": search, "scenarios": [{"name": "now"}, {"name": "busy", "load": 1.2}]}
    result = studies.optimize(study_of(FRAME, log={"resamples": 10}, **tables))
    first = result.designs[0]
    assert first.model.servers == need(FRAME, 0.32) + round(2.33 * result.margin.spread)
    assert len(result.designs) > 2 and list(first.scenarios) == ["now", "busy"]


def test_a_margin_that_the_study_does_not_allow_is_never_dropped_in_silence():
    def capped(most):
        return studies.optimize(
            study_of(FRAME, search=FEWEST | {"vary": {"servers": {"min": 1, "max": most}}})
        )

    result = capped(need(FRAME))
    assert (result.status, result.designs) == (
        "not-found",
        [],
    ) and "none was found that does so with the margin" in " ".join(result.warnings)
    assert "growth" in result.nearest.broken[0].scenario and result.alternatives[1].design.feasible
    assert capped(3).alternatives[1].design is None


def test_a_search_that_is_stopped_says_that_it_has_no_margin():
    result = studies.optimize(study_of(FRAME, search=FEWEST | {"time_limit": 1e-6}))
    assert not result.complete and "No margin has been added" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_run_keeps_a_digest_resumes_and_reports_without_the_log(tmp_path):
    log, path, out = tmp_path / "log.csv", tmp_path / "study.json", tmp_path / "run"
    frame = FRAME.replace({"gold": "<b>$x$</b>"})
    frame.to_csv(log, index=False)
    path.write_text(json.dumps(study_of("log.csv", {"classes": None}, {"resamples": 5}, search=FEWEST)))
    first = run_json("optimize", path, "--out", out)
    journal = (out / "journal.log").read_bytes()
    frame.to_csv(log, index=False, sep=";")
    assert run_json("optimize", path, "--out", out) == first
    assert (out / "journal.log").read_bytes().count(b"\n") <= journal.count(b"\n") + 1
    before = snapshot(out)
    assert not any(
        f"{frame['handle_time'][1500]:.9f}"[:-2].encode() in content for content in before.values()
    )
    frame[:-1].to_csv(log, index=False)
    with pytest.raises(InputError, match="its log was different"):
        studies.optimize(path, out)
    log.unlink()
    assert "Backtest" in run("report", out).stdout and snapshot(out) == before
    page = before["report.html"].decode()
    assert "<b>" not in page and all(
        x in page for x in ("Poisson", "Log as it is", "Recommended", "Read 3,000 jobs")
    )

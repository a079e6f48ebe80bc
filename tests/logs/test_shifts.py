"""With `hours` or `days`, a shift is measured as it would be inside a replay of the whole day."""

import numpy as np
import pandas as pd
import pytest
from logged import NO_MARGIN, plain_waits, study_of

from queuewright import studies
from queuewright.models.traffic.recordings import Log
from queuewright.models.traffic.shifts import is_inside

MONDAY = pd.Timestamp("2024-03-04")
HOURS = {"hours": "10:00-10:30"}


def steady(days, erlangs, service=300, seed=1):
    """Poisson arrivals from 07:00 to 12:00 of these days, with times in seconds."""
    generator, count = np.random.default_rng(seed), round(18_000 * erlangs / service)
    arrived = np.concatenate(
        [86_400 * day + np.sort(generator.uniform(25_200, 43_200, count)) for day in days]
    )
    tier = generator.choice(["gold", "basic"], len(arrived))
    return pd.DataFrame(
        {"arrived": arrived, "tier": tier, "handle_time": generator.exponential(service, len(arrived))}
    )


def dated(frame):
    return frame.assign(arrived=MONDAY + pd.to_timedelta(frame["arrived"], unit="s"))


def test_waits_and_utilization_are_those_of_the_window_in_a_replay_of_everything():
    """Two Mondays are missing, and the other days of the week are not asked for."""
    frame = steady([0, 1, 7, 28, 29], 20)
    found = studies.evaluate(study_of(dated(frame), {"servers": 23}, HOURS | {"days": "Mon"}))
    waits = plain_waits(frame, 23)
    start = frame["arrived"] + waits
    windows = [(86_400 * day + 36_000, 86_400 * day + 37_800) for day in (0, 7, 28)]
    inside = sum(frame["arrived"].between(*window) for window in windows) > 0
    busy = sum(
        ((start + frame["handle_time"]).clip(*window) - start.clip(*window)).sum() for window in windows
    )
    assert found.log["open_time"] == pytest.approx(5400) and sum(found.log["jobs"].values()) == inside.sum()
    assert sum(found.log["rates"].values()) == pytest.approx(inside.sum() / 5400)
    assert found.metrics["wait"] == pytest.approx(waits[inside].groupby(frame["tier"]).mean().to_dict())
    assert found.metrics["utilization"] == pytest.approx(busy / (23 * 5400))
    assert found.exact and not found.warnings


@pytest.mark.parametrize(
    "model",
    [
        {"kind": "multiserver", "discipline": "fifo"},
        {"kind": "jump", "buffers": [5, 5], "preemptive": False},
        {"kind": "switchover"},
        {"kind": "fbps"},
    ],
)
def test_every_family_counts_the_time_inside_the_windows_alone(model):
    """Each day a job runs from 09:00 to 10:10, one from 10:12 to 10:17, and one from 10:25 to 11:25."""
    day = pd.DataFrame(
        {"arrived": [32_400, 36_720, 37_500], "tier": "gold", "handle_time": [4200, 300, 3600]}
    )
    frame = pd.concat([day, day.assign(arrived=day["arrived"] + 3 * 86_400)])
    found = studies.evaluate(study_of(dated(frame), model, HOURS)).metrics
    assert (found["utilization"], found["idle"]) == pytest.approx((20 / 30, 10 / 30))
    assert (found["delay"]["gold"], found["throughput"]["gold"]) == pytest.approx((1950, 4 / 3600))
    assert found.get("high_buffer_length", 2 / 3) == pytest.approx(2 / 3)


def counts_study(servers, minutes=5, log=HOURS, **tables):
    """100 erlangs of calls of 5 min, counted by interval from 07:00 to 12:00 on eight days."""
    times = [
        MONDAY + pd.Timedelta(days=day, minutes=at) for day in range(8) for at in range(420, 720, minutes)
    ]
    log = {"file": pd.DataFrame({"at": times, "calls": 20 * minutes}), "time": "at", "count": "calls"} | log
    model = {"kind": "multiserver", "servers": servers, "classes": [{"name": "calls", "service": "5 min"}]}
    return {"model": model, "log": log | NO_MARGIN} | tables


def test_a_short_shift_is_not_understaffed():
    search = {
        "minimize": "servers",
        "subject_to": "utilization <= 90%",
        "vary": {"servers": {"min": 1, "max": 300}},
    }
    assert studies.optimize(counts_study(1, search=search), jobs=1).best.model.servers == pytest.approx(
        111, abs=3
    )
    found = studies.evaluate(counts_study(95))
    assert found.metrics["utilization"] > 0.99 and "bring 105% of the work" in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("minutes", "hours"), [(30, "10:00-10:30"), (60, "10:00-10:30"), (30, "10:15-10:45")]
)
def test_counted_intervals_need_not_line_up_with_the_hours(minutes, hours):
    found = studies.evaluate(counts_study(125, minutes, {"hours": hours}))
    assert found.log["rates"]["calls"] == pytest.approx(1 / 3, rel=0.04)
    assert found.metrics["utilization"] == pytest.approx(0.8, abs=0.04)


def test_a_quiet_shift_does_not_inherit_the_backlog_of_a_whole_busy_morning():
    busy, quiet = steady([0, 1], 40, seed=2), steady([0, 1], 10)
    frame = pd.concat([busy[busy["arrived"] % 86_400 < 34_200], quiet]).sort_values("arrived")
    found = studies.evaluate(study_of(dated(frame), {"servers": 16}, {"hours": "10:00-12:00"}))
    assert found.metrics["wait"]["basic"] < 60 and not found.warnings
    found = studies.evaluate(study_of(dated(frame), {"servers": 16}, {"hours": "09:30-12:00"}))
    assert "15 min before the hours that are counted are busier" in found.warnings[0]


def test_windows_follow_the_local_clock_over_midnight_and_a_change_of_the_clocks():
    times = pd.date_range("2024-03-29", "2024-04-02", freq="5min", tz="UTC", inclusive="left")
    frame = pd.DataFrame({"arrived": times, "tier": "gold", "handle_time": 120})
    log = {"hours": "22:00-06:00", "days": "Sat-Sun", "timezone": "Europe/Berlin"}
    found = studies.evaluate(study_of(frame, {"servers": 1}, log))
    assert found.log["open_time"] == pytest.approx(15 * 3600)
    assert found.metrics["utilization"] == pytest.approx(0.4)


@pytest.mark.parametrize("days", [3, 12])
def test_resamples_halves_and_scaled_logs_keep_their_windows_and_their_earlier_jobs(days):
    model = studies.load_study(study_of(dated(steady(range(days), 100)), {"servers": 200}, HOURS)).model
    recording = model.log.recording
    others = [(model.replace(log=model.log.resampled(k)), 1) for k in (1, 2, 3)]
    others += [(model.replace(log=Log.of(half)), 1) for half in recording.periods(2)]
    others += [(model.scaled(1.5), 1.5), (model.scaled({"gold": 2}), 1.5), (model.scaled({"gold": 0.4}), 0.7)]
    for other, factor in others:
        assert other.evaluate().metrics["utilization"] == pytest.approx(0.5 * factor, rel=0.1)
        jobs = other.start_replay().recording.replayed
        assert np.all(np.diff(jobs.arrival) >= 0) and np.all(np.diff(jobs.windows.ravel()) >= 0)
        assert is_inside(jobs.windows, jobs.arrival[jobs.counted]).mean() > 0.99


def test_a_search_with_a_margin_and_a_backtest_runs_to_its_report(tmp_path):
    search = {"minimize": "servers", "subject_to": "wait <= 20", "vary": {"servers": {"min": 1, "max": 60}}}
    study = study_of(dated(steady(range(10), 20)), log=HOURS | {"resamples": 5}, search=search)
    assert 24 <= studies.optimize(study, tmp_path, jobs=1).best.model.servers <= 34
    assert "replayed too" in (tmp_path / "report.html").read_text("utf-8")

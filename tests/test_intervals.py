"""Simulated percentiles and limits against closed forms. `benchmarks/intervals.py` has the long runs."""

import math

import numpy as np
import pytest
from designs import erlang_table

from queuewright import studies
from queuewright.models import Simulation, load_model
from queuewright.models.simulation import runner
from queuewright.models.simulation.percentiles import PooledTimes, sketch
from queuewright.models.traffic.kept_traces import common_trace, keeping_traces
from queuewright.models.traffic.traces import Streams, draw_trace


def simulate(table, metrics=(), jobs=1, **settings):
    return load_model(table).evaluate(
        "simulation", metrics=metrics, simulation=Simulation(**settings), jobs=jobs
    )


@pytest.mark.parametrize("seed", range(5))
def test_pooled_sketches_give_the_percentile_of_all_the_times(seed):
    generator = np.random.default_rng(seed)
    sizes = generator.integers(0, 10 ** (seed + 1), 3000 // 4**seed + 4)
    parts = [
        generator.lognormal(generator.normal(), 1, size) * (generator.random(size) < 0.6) for size in sizes
    ]
    times, everything = PooledTimes([sketch(part.copy()) for part in parts]), np.concatenate(parts)
    for percent in (10, 45, 50, 90, 99, 99.9):
        found = times.percentile(percent)
        slack = 0.01 * min(percent, 100 - percent) + 100 / len(everything)
        assert (
            100 * np.mean(everything < found.value) - slack
            <= percent
            <= 100 * np.mean(everything <= found.value) + slack
        )
        assert found.samples.mean() == pytest.approx(found.value)
    assert times.percentile(10)[:2] == (0, 0)


@pytest.mark.parametrize(
    ("table", "metric", "truth", "settings"),
    [
        # P(wait > t) = C exp(-(c - the class's rate) t), with Erlang C values of 0.8 and 0.668732.
        (erlang_table(1, 0.8), "wait_p99", math.log(80) / 0.2, {"length": 4000}),
        (erlang_table(10, 0.02, 8.98), "wait_p95", math.log(0.668732 / 0.05) / 9.98, {"length": 8000}),
    ],
    ids=["clustered", "rare"],
)
@pytest.mark.slow
def test_intervals_cover_percentiles_that_one_replication_is_too_short_for(table, metric, truth, settings):
    runs = [
        simulate(table, [metric], seed=seed, replications=24, percentiles=[], **settings)
        for seed in range(60)
    ]
    values, widths = np.array(
        [[run.metrics[metric]["c0"], run.half_widths[metric]["c0"]] for run in runs], float
    ).T
    assert np.count_nonzero(np.abs(values - truth) <= widths) >= 53
    assert np.nanmean(values) == pytest.approx(truth, rel=0.04) and np.nanmedian(widths) < 0.3 * truth


@pytest.mark.slow
def test_a_far_tail_at_high_load():
    found = simulate(erlang_table(2, 1.94), ["wait_p99_9"], jobs=2, replications=30, percentiles=[])
    assert abs(found.metrics["wait_p99_9"]["c0"] - 114.4) <= found.half_widths["wait_p99_9"]["c0"] < 30


def test_a_run_too_short_says_so_and_gives_no_percentile():
    found = simulate(erlang_table(1, 0.2, 0.6), length=104, warmup=56, replications=60)
    assert "too short for this load" in found.warnings[0] and "delay_p99 of c1" in found.warnings[-1]
    assert found.metrics["delay_p99"]["c1"] is found.half_widths["delay_p99"]["c1"] is None
    assert found.metrics["delay_p50"]["c1"] > 0


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ({"dist": "pareto", "alpha": 2.2}, "heavy Pareto tail (alpha 2.2)"),
        ({"dist": "lognormal", "scv": 40}, "heavy lognormal tail"),
        ({"dist": "hyperexponential", "scv": 900}, "heavy hyperexponential tail"),
    ],
)
@pytest.mark.parametrize(
    "keys", [{"kind": "multiserver", "discipline": "non-preemptive"}, {"kind": "switchover"}]
)
def test_a_heavy_tail_is_named_and_precision_does_not_stop_the_run(keys, law, words):
    table = keys | {"classes": [{"name": "a", "arrival_rate": 0.3, "service": law | {"mean": 1}}]}
    found = simulate(table, precision=0.9, length=5000, max_jobs=200_000, percentiles=[])
    assert len(found.samples) == 40 and words in found.warnings[0]
    table["classes"][0]["service"] = {"dist": "lognormal", "mean": 1, "scv": 1}
    light = simulate(table, precision=0.9, length=5000, max_jobs=200_000, percentiles=[])
    assert (len(light.samples), light.warnings) == (16, ())


def staffing(table, limit, simulation, **search):
    goals = {"minimize": "servers", "subject_to": limit, "vary": {"servers": {"min": 1, "max": 30}}}
    return studies.optimize({"model": table, "search": goals | search, "simulation": simulation})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "limit", "servers"),
    [
        # By the same formula: 0.6516 with 10 servers and 0.5524 with 11; 75.99 with 2 servers.
        pytest.param(erlang_table(1, 0.01, 9), "wait_p99_9.c0 <= 0.6", 11, marks=pytest.mark.thorough),
        (erlang_table(1, 1.94), "wait_p99.c0 <= 73", 3),
    ],
)
def test_percentile_limits_do_not_understaff(table, limit, servers):
    assert (
        staffing(
            table, limit, {}, method="simulation", vary={"servers": [servers - 1, servers, servers + 1]}
        ).best.model.servers
        == servers
    )


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.slow
def test_a_limit_that_the_simulation_cannot_tell_is_not_met(seed):
    """M/M/3 at load 2 waits exactly 4/9. One interval in 40 lies wholly below that, as seed 2's does."""
    settings = {"replications": 8, "length": 10_000, "seed": seed}
    result = staffing(erlang_table(1, 2), "wait <= 4/9", settings, method="simulation")
    [check] = result.best.limits
    assert (result.best.model.servers, check.met) == (4, True) and check.slack > check.half_width > 0
    assert any("A close call: servers = 3" in warning for warning in result.warnings)
    alone = staffing(
        erlang_table(1, 2), "wait <= 4/9", settings, method="simulation", vary={"servers": [2, 3]}
    )
    assert (
        alone.status == "not-found" and alone.nearest.broken[0].close and "cannot tell" in alone.warnings[0]
    )
    sweep = {"vary": {"servers": [3, 4]}, "methods": "simulation", "subject_to": "wait <= 4/9"}
    swept = studies.sweep({"model": erlang_table(1, 2), "sweep": sweep, "simulation": settings})
    assert [point.limits_hold for point in swept.points] == [False, True] and "cannot tell" in swept.warnings[
        -1
    ]


def test_no_more_replications_run_at_once_than_memory_holds(monkeypatch):
    threads, real = [], runner.thread_pool
    monkeypatch.setattr(runner, "thread_pool", lambda jobs: threads.append(jobs) or real(jobs))
    for free in (1e9, 4e6, 1):
        monkeypatch.setattr(runner, "free_memory", lambda free=free: free)
        simulate(erlang_table(1, 0.5), jobs=8, replications=2, length=10_000)
    assert threads == [8, 2, 1]


@pytest.mark.parametrize("seed", range(12))
def test_a_sketch_holds_the_order_statistics_that_a_sort_gives(seed):
    generator = np.random.default_rng(seed)
    size = int(generator.choice([1, 2, 50, 30_000]))
    times = generator.pareto(generator.uniform(0.2, 3), size).round(seed) * (
        generator.random(size) > seed % 3 / 2
    )
    times[0] = np.inf if seed == 7 else times[0]
    values, counts = sketch(times)
    assert values.tolist() == np.sort(times)[counts - 1].tolist() and counts[-1] == size


def test_kept_traces_are_those_that_would_be_drawn():
    table = erlang_table(3, 0.5, 1, 0.2)
    first = load_model(table)
    slower = table["classes"][0] | {"service": {"dist": "erlang", "mean": 1, "k": 2}}
    others = [
        table["classes"][::-1],
        table["classes"][1:] + table["classes"][:1],
        [slower, *table["classes"][1:]],
    ]
    with keeping_traces():
        for model in (
            first,
            *(load_model(table | {"classes": each}) for each in others),
            first.scaled(1.1),
            first,
        ):
            for streams in (Streams(0, 0), Streams(0, 1), Streams(1, 0)):
                kept = common_trace(model.traffic(), streams, 500)
                assert np.array_equal(kept, draw_trace(model.traffic(), streams, 500))
                kept.size[:] = 0

import io

import numpy as np
import pandas as pd
import pytest
from command import run, run_json
from logged import bursty
from scipy import stats

from queuewright import studies
from queuewright.models import InputError, load_distribution, load_model
from queuewright.models.traffic import bursts, laws
from queuewright.models.traffic.traces import Streams, draw_trace


@pytest.mark.parametrize(
    "table",
    [
        {"dist": "exponential"},
        {"dist": "deterministic"},
        {"dist": "gamma", "scv": 0.3},
        {"dist": "lognormal", "scv": 2},
        {"dist": "hyperexponential", "scv": 6},
        {"dist": "pareto", "alpha": 5},
    ],
    ids=lambda table: table["dist"],
)
def test_the_law_of_a_sample_is_found(table):
    law = load_distribution(table | {"mean": 3})
    fitted = laws.fit_service(law.sample(np.random.default_rng(1), 50_000))
    assert fitted.dist == law.dist and fitted.second_moment == pytest.approx(law.second_moment, rel=0.1)


def test_patience_is_recovered_from_censored_waits():
    generator = np.random.default_rng(1)
    patience, offered = generator.gamma(2, 100, 20_000), generator.exponential(80, 20_000).round()
    waited, gave_up = np.minimum(patience, offered), patience < offered
    times, shares = laws.kaplan_meier(waited, gave_up)
    assert shares == pytest.approx(
        stats.ecdf(stats.CensoredData.right_censored(waited, ~gave_up)).sf.evaluate(times)
    )
    drawn = laws.draw_patience(waited, gave_up, waited, generator)
    assert np.all(drawn > waited) and np.median(waited[gave_up]) < 0.5 * np.median(patience)
    assert np.quantile(np.where(gave_up, waited, drawn), [0.2, 0.5, 0.8]) == pytest.approx(
        np.quantile(patience, [0.2, 0.5, 0.8]), rel=0.05
    )
    fitted = laws.fit_patience(waited, gave_up)
    assert (fitted.dist, fitted.mean, fitted.scv) == (
        "gamma",
        pytest.approx(200, rel=0.1),
        pytest.approx(0.5, rel=0.15),
    )


def test_the_forward_backward_pass_agrees_with_a_sum_over_all_paths():
    generator = np.random.default_rng(1)
    emissions, step = generator.random((5, 3)), generator.dirichlet(np.ones(3), 3)
    paths = np.indices((3,) * 5).reshape(5, -1)
    chances = emissions[np.arange(5)[:, None], paths].prod(0) * step[paths[:-1], paths[1:]].prod(0) / 3
    weights, moves = np.empty((5, 3)), np.zeros((3, 3))
    assert bursts._smooth(emissions, step, weights, moves) == pytest.approx(np.log(chances.sum()))
    assert weights == pytest.approx(np.array([np.bincount(row, chances) for row in paths]) / chances.sum())
    assert moves[0, 1] == pytest.approx(
        ((paths[:-1] == 0) & (paths[1:] == 1)).sum(0) @ chances / chances.sum()
    )


@pytest.mark.slow
@pytest.mark.parametrize("rates", [[0.5, 3], [1, 1]])
def test_known_phases_are_recovered_and_predict_the_replay(rates):
    classes = [
        {"name": "a", "arrival_rates": rates, "service": 4},
        {"name": "b", "arrival_rate": 0.5, "service": 2},
    ]
    source = load_model(
        {"kind": "multiserver", "discipline": "fifo", "phase_durations": [400, 100], "classes": classes}
    )
    trace = draw_trace(source.traffic(), Streams(1, 0), 150_000)
    fit = studies.fit(
        pd.DataFrame(
            {"time": trace.arrival, "class": np.array(["a", "b"])[trace.rank], "service": trace.size}
        )
    )
    arrivals = fit.model.arrivals()
    assert fit.model.log is None and fit.model.arrival_rates() == pytest.approx(fit.log.rates, rel=1e-3)
    assert arrivals.phase_rates[0] == pytest.approx(sorted(set(rates)), rel=0.05)
    if rates[0] != rates[1]:
        assert 1 / arrivals.changes.sum(1) == pytest.approx([400, 100], rel=0.2)
        assert fit.waits[1].poisson < 0.1 * fit.waits[1].replay
    assert [each.fitted for each in fit.waits] == pytest.approx([each.replay for each in fit.waits], rel=0.25)
    lines = next(each for each in fit.charts if each.name == "burstiness").lines
    assert lines["log"][1][:22] == pytest.approx(lines["fitted model"][1][:22], rel=0.2)
    assert (
        studies.evaluate(fit.study).method == "replay"
        and studies.load_study(fit.model_text).model == fit.model
    )


@pytest.mark.slow
def test_two_commands_lead_from_the_synthetic_log_to_a_design(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "calls.csv").write_text(run("example", "calls.csv").stdout)
    (tmp_path / "elsewhere").mkdir()
    text = run("fit", "calls.csv", "--out", "about").stdout
    (tmp_path / "elsewhere/study.toml").write_text(text)
    assert (tmp_path / "about/study.toml").read_text() == text
    assert {each.stem for each in (tmp_path / "about").glob("*.png")} == {
        "rate",
        "hours",
        "burstiness",
        "service",
        "patience",
    }
    result = run_json("optimize", "elsewhere/study.toml")
    assert result["backtest"]["held"] and set(result["log"]["columns"]) == {
        "time",
        "class",
        "service",
        "waited",
        "gave_up",
    }
    # The log's own waits came from 15 agents, so a replay on as many must give about the same.
    logged = pd.read_csv("calls.csv", comment="#").groupby("tier")
    replayed = studies.load_study("elsewhere/study.toml").model.replace(servers=15).evaluate().metrics
    assert replayed["wait"] == pytest.approx(logged["wait"].mean().to_dict(), rel=0.1)
    assert replayed["abandoned"] == pytest.approx(
        logged["outcome"].agg(lambda x: (x == "abandoned").mean()).to_dict(), rel=0.2
    )
    (tmp_path / "about/study.toml").write_text(text + "# mine\n")
    assert "Move it" in run("fit", "calls.csv", "--out", "about").stderr


JOBS = bursty(300, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "guessed", "remark"),
    [
        (
            JOBS.set_axis(["time", "type", "tokens"], axis=1).to_csv(),
            {"time": "time", "class": "type"},
            'service = "0.001 * tokens"',
        ),
        (
            "; Version: 2.2\n" + "".join(f"{k} {7 * k} 0 {k % 9 + 1}" + " -1" * 14 + "\n" for k in range(99)),
            {"time": "2", "service": "4"},
            "Guessed",
        ),
        (JOBS["handle_time"].to_csv(index=False, header=False), {"gaps": "1"}, "made up"),
        (
            JOBS.set_axis(["ts", "host", "latency_ms"], axis=1).to_csv(),
            {"time": "ts", "service": "latency_ms"},
            "CHECK: A response time",
        ),
        (
            'ts,type,duration\n1,"a""\n#x",2\n2,b,3\n4,b,1\n',
            {"time": "ts", "class": "type", "service": "duration"},
            "3 jobs",
        ),
    ],
    ids=["tokens", "swf", "gaps", "latency", "tiny"],
)
def test_usual_formats_are_guessed_and_their_studies_run(content, guessed, remark, tmp_path):
    (tmp_path / "log").write_text(content)
    fit = studies.fit(tmp_path / "log")
    assert fit.log.columns == guessed and remark in fit.text
    assert studies.evaluate(fit.text).metrics == studies.evaluate(fit.study).metrics
    assert studies.optimize(fit.text.replace("resamples = 50", "resamples = 5")).designs


@pytest.mark.slow
def test_keys_take_the_place_of_guesses_and_files_name_classes(tmp_path):
    paths = [tmp_path / f"trace_{name}.csv" for name in ("web", "batch")]
    for path, (_, rows) in zip(paths, JOBS.groupby("tier"), strict=True):
        rows.to_csv(path)
    found = run_json("fit", *paths, "--set", "service=handle_time * 2", "--set", "unit=ms")
    assert (
        list(found["log"]["jobs"]) == ["web", "batch"]
        and found["study"]["log"]["service"] == "handle_time * 2"
    )
    with pytest.raises(InputError, match="log.time: cannot be guessed"):
        studies.fit(pd.read_csv(io.StringIO("a,b\nx,3\ny,1\nz,2")))

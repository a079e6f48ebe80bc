import pandas as pd
import pytest
from command import run, run_json
from jump_oracle import jump_model, jump_table

from queuewright import studies
from queuewright.models import InputError


def values(frame, **where):
    for column, wanted in where.items():
        frame = frame[frame[column] == wanted]
    return frame["value"].tolist()


@pytest.mark.slow
def test_the_papers_tables_exact_and_merged(shipped):
    frame = shipped("paper-tables").result.to_frame()
    data_loss = {"variant": "schema 1", "buffers": 57, "metric": "loss", "class": "data"}
    assert values(frame, **data_loss) == pytest.approx(
        [1.1434422429652884e-07, 1.4142584685865798e-47], rel=1e-9, abs=0
    )
    printed = {22: 4.46e-05, 50: 5.23e-10, 106: 7.24e-20}
    for high, expected in printed.items():
        found = values(
            frame, variant="no jumps", method="merging", buffers=high, metric="loss", **{"class": "voice"}
        )
        assert found == pytest.approx([expected], rel=0.01, abs=0)


@pytest.mark.slow
def test_separate_and_common_buffers_with_the_limits_marked(tmp_path):
    (path := tmp_path / "study.toml").write_text(studies.example("separate-or-common"))
    outcome = run("sweep", path, "--out", tmp_path / "out")
    frame = pd.read_csv(tmp_path / "out" / "sweep.csv")
    holds = frame[frame["limits_hold"]].groupby("variant")["total_buffer"].min()
    load = 5 / 6
    least = next(n for n in range(10, 140, 2) if (1 - load) * load**n / (1 - load ** (n + 1)) <= 1e-6)
    assert holds["common"] == least < holds["separate, even split"]
    assert f"total_buffer {least} to 140" in outcome.stdout
    assert run_json("report", tmp_path / "out")["parameters"] == ["total_buffer"]


@pytest.mark.slow
def test_a_map_of_two_parameters_leaves_unstable_points_blank(shipped):
    result = shipped("staffing-map").result
    for point in result.points:
        servers, load = point.values
        assert (point.metrics["wait.routine"] is None) == (8 * load >= servers - 1e-9)
        assert point.limits_hold == (
            point.metrics["wait.routine"] is not None
            and point.metrics["wait"]["urgent"] <= 0.01
            and point.metrics["wait.routine"] <= 0.25
        )
    [mesh] = studies.figures(result)["1-wait-routine"].axes[0].collections
    assert mesh.get_array().shape == (16, 17)


@pytest.mark.parametrize(
    ("vary", "expected"),
    [
        ({"arrival_rate": {"DATA": [0.4]}, "load": [2]}, jump_model(4, 0.8, buffers=[6, 3])),
        ({"service_rate": {"min": 2, "max": 2}}, jump_model(service_rate=2, buffers=[6, 3])),
        ({"common_buffer": [7]}, jump_model(common_buffer=7)),
        ({"total_buffer": [30]}, jump_model(buffers=[20, 10])),
        ({"low_buffer": [9], "jump": ["30%"]}, jump_model(buffers=[6, 9], jump={"probability": 0.3})),
    ],
)
def test_each_kind_of_parameter(vary, expected):
    [point] = studies.sweep({"model": jump_table(buffers=[6, 3]), "sweep": {"vary": vary}}).points
    assert point.metrics["delay"] == pytest.approx(expected.evaluate().metrics["delay"])


def test_an_unknown_parameter_gets_a_suggestion():
    with pytest.raises(InputError, match="sweep.vary.laod: cannot be swept. Did you mean 'load'"):
        studies.sweep({"model": jump_table(buffers=[6, 3]), "sweep": {"vary": {"laod": [1]}}})


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({"vary": {"buffers": {"total": 6}, "high_buffer": [1]}}, "set the same places"),
        (
            {"vary": {"servers": [1, 2]}, "methods": "merging"},
            "for model at servers = 2: merging is for one server",
        ),
    ],
)
def test_a_sweep_that_cannot_work_says_where(sweep, words):
    with pytest.raises(InputError, match=words):
        studies.sweep({"model": jump_table(buffers=[6, 3]), "sweep": sweep})


def test_every_scenario_can_be_shown(tmp_path):
    scenarios = [{"name": "calm"}, {"name": "rush", "arrival_rates": {"data": 1}, "load": 1.5}]
    study = {"model": jump_table(buffers=[6, 3]), "scenarios": scenarios, "sweep": {"vary": {"load": [1, 2]}}}
    assert [point.scenario for point in studies.sweep(study).points] == [None, None]
    study["sweep"]["scenarios"] = True
    result = studies.sweep(study, tmp_path)
    found = values(pd.read_csv(tmp_path / "sweep.csv"), scenario="rush", load=2, metric="loss")
    assert found == pytest.approx(list(jump_model(6, 3, buffers=[6, 3]).evaluate().metrics["loss"].values()))
    assert [text.get_text() for text in studies.figures(result)["2-loss"].legends[0].get_texts()] == [
        "calm",
        "rush",
    ]
    with pytest.raises(InputError, match="holds a different study"):
        studies.sweep(study | {"scenarios": scenarios[:1]}, tmp_path)
    with pytest.raises(InputError, match="has no"):
        studies.sweep(study | {"scenarios": []})

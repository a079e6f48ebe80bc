"""How results show themselves: digits, folded rows, axes, single designs and notebooks."""

import json
import os
import subprocess

import numpy as np
import pytest
from command import COMMAND, run
from designs import erlang_table, table_of

from queuewright import studies
from queuewright.studies.reporting.phrases import estimate

FRONT = {"minimize": ["servers", "wait.c0"], "vary": {"servers": {"min": 3, "max": 6}}}


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (1.23456, 0.04, "1.23"),
        (1.23456, 0.012, "1.235"),
        (1234.5, 80, "1230"),
        (0.5, 0.004, "0.500"),
        (9.996, 0.05, "10.0"),
        (3.21e-7, 9e-8, "3.2e-07"),
        (1.23456, 0, "1.23456"),
    ],
)
def test_a_simulated_value_has_the_digits_of_its_interval(value, width, text):
    assert estimate(value, width) == text


@pytest.mark.slow
def test_a_design_of_a_front_prints_as_a_study_and_zeros_are_folded(tmp_path):
    result = studies.optimize({"model": erlang_table(1, 2), "search": FRONT}, tmp_path)
    assert studies.load_study(run("report", tmp_path, "--design", 3).stdout).model == result.designs[2].model
    assert "from 1 to 4" in run("report", tmp_path, "--design", 0).stderr
    shown, folded = (tmp_path / "report.html").read_text().split("<details>")[:2]
    assert "mean wait" in shown and "share blocked" in folded and "share blocked" not in shown


@pytest.mark.slow
def test_log_axes_keep_to_the_range_that_matters():
    model = table_of("jump", "poisson") | {"buffers": [60, 60]}
    figure = studies.figures(
        studies.sweep({"model": model, "sweep": {"vary": {"load": [0.01, 0.1, 2]}, "metrics": "loss"}})
    )["1-loss"]
    assert all(each.get_ylim()[1] / each.get_ylim()[0] < 1e13 for each in figure.axes)


@pytest.mark.slow
def test_results_show_themselves_in_a_notebook_with_names_as_text():
    model = erlang_table(3, 2)
    model["classes"][0]["name"] = "<i>"
    study = {
        "model": model,
        "search": FRONT | {"minimize": ["servers", "wait"], "subject_to": 'wait["<i>"] <= 9'},
        "sweep": {"vary": {"load": [1]}},
    }
    for call in (studies.evaluate, studies.optimize, studies.sweep):
        page = call(study)._repr_html_()
        assert "&lt;i&gt;" in page and "<i>" not in page and "<script" not in page


@pytest.mark.slow
def test_a_python_that_prints_at_start_up_still_writes_the_report(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome to the cluster')")
    (tmp_path / "study.json").write_text(json.dumps({"model": erlang_table(1, 2), "search": FRONT}))
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    outcome = subprocess.run(
        [*COMMAND, "optimize", "study.json", "--out", "out", "--jobs", "2"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert outcome.returncode == 0 and outcome.stdout.startswith("Welcome to the cluster"), outcome.stderr
    assert "a front of 4 designs" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_no_design_is_drawn_under_the_bound():
    search = {"minimize": ["delay.b", "max(loss)"], "vary": {"buffers": {"total": 9}, "jump": "simple"}}
    result = studies.optimize({"model": table_of("jump", "bursts"), "search": search})
    line = studies.figures(result)["front"].axes[0].lines[0].get_xydata()
    inside = [x for x in result.designs if line[0, 0] < x.objectives[0] < line[-1, 0]]
    assert len(inside) > 5
    assert all(np.interp(x.objectives[0], *line.T) <= x.objectives[1] for x in inside)


@pytest.mark.slow
def test_a_front_of_long_studies_keeps_its_page_small(tmp_path):
    model = erlang_table(1, *[0.5] * 12)
    model["classes"] = [each | {"name": "é" * 150 + each["name"]} for each in model["classes"]]
    limits = [f'wait["{each["name"]}"] <= 90' for each in model["classes"]]
    search = {
        "minimize": ["servers", "mean(wait)"],
        "subject_to": limits,
        "vary": {"servers": {"min": 7, "max": 106}},
    }
    assert len(studies.optimize({"model": model, "search": search}, tmp_path).designs) == 100
    page = (tmp_path / "report.html").read_bytes()
    assert len(page) < 3e6 and b"--design 100" in page

import csv
import html.parser
import json
import xml.dom.minidom
from statistics import fmean

import pytest
from command import run, run_json, snapshot
from jump_oracle import jump_table

from queuewright import studies

NAMES = ["=1+1 <script>alert(1)</script> $\\bad{$", '_[bold]"x"[/] --> 語']


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.pre = set(), [], "", ""
        self.programs = 0
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.programs += tag == "script" and ("type", "application/json") not in attributes
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
        if self.lasttag == "pre":
            self.pre += data


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_run_leaves_its_answer_and_the_report_can_be_rewritten(tmp_path):
    (path := tmp_path / "small.toml").write_text(run("example", "small-fair").stdout)
    document = run_json("optimize", path, "--out", out := tmp_path / "out")
    assert {"status", "bound", "gap", "warnings", "designs"} <= set(document) and "nearest" not in document
    page = Page(out / "report.html")
    order = [
        "high queue 6 places",
        "2.73724",
        "Slack",
        "plain priority with an even split",
        "shadow price",
        "[model]",
    ]
    assert [page.text.index(words) for words in order] == sorted(page.text.index(words) for words in order)
    assert len(page.links) == 3 and all(link.startswith("data:image/svg") for link in page.links)
    assert studies.evaluate(page.pre).metrics == document["designs"][0]["metrics"]
    assert float(rows_of(out / "designs.csv")[0]["delay.data"]) == document["designs"][0]["objectives"][0]
    before = snapshot(out)
    assert before["jump-matrix.png"].startswith(b"\x89PNG")
    for name in ("report.html", "trials.csv", "progress.svg"):
        (out / name).unlink()
    assert "The optimal design" in run("report", out).stdout
    assert snapshot(out) == before


def test_with_nothing_feasible_the_nearest_design_is_shown(tmp_path):
    (path := tmp_path / "study.toml").write_text(studies.example("small-fair").replace("0.08", "0.001"))
    document = run_json("optimize", path, "--out", tmp_path / "out", status=1)
    assert (document["status"], document["designs"]) == ("infeasible", [])
    broken = {each["goal"]: each for each in document["nearest"]["broken"]}["max(loss) <= 0.001"]
    assert broken["slack"] == pytest.approx(0.001 - max(document["nearest"]["metrics"]["loss"].values()))
    assert "must be eased to" in Page(tmp_path / "out" / "report.html").text


def test_losses_get_log_axes():
    search = {"minimize": ["total_buffer", "max(loss)"], "vary": {"common_buffer": {"min": 1, "max": 12}}}
    result = studies.optimize({"model": jump_table(), "search": search})
    [axes] = studies.figures(result)["front"].axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "log")
    assert result.to_frame()["common_buffer"].tolist() == list(range(1, 13))


@pytest.mark.parametrize("command", ["optimize", "sweep"])
def test_names_stay_text_everywhere(command, tmp_path):
    service = {"dist": "exponential", "mean": 1}
    goals = [f"delay[{json.dumps(name, ensure_ascii=False)}]" for name in NAMES]
    study = {
        "title": NAMES[0],
        "model": {
            "kind": "multiserver",
            "servers": 2,
            "discipline": "preemptive-fifo",
            "classes": [{"name": name, "arrival_rate": 0.5, "service": service} for name in NAMES],
        },
        "search": {"minimize": goals, "subject_to": f"{goals[0]} <= 9", "vary": {"order": True}},
        "scenarios": [{"name": NAMES[0]}],
        "sweep": {
            "vary": {f"arrival_rate.{NAMES[0]}": [0.1, 0.2]},
            "variants": [{"name": name} for name in NAMES],
        },
    }
    (path := tmp_path / "study.json").write_text(json.dumps(study))
    outcome = run(command, path, "--out", out := tmp_path / "out")
    page = Page(out / "report.html")
    assert page.programs == 1  # the report's own
    for name in NAMES:
        assert name in page.text and name in outcome.stdout and name in run("evaluate", path).stdout
    cells = [
        cell for table in out.glob("*.csv") for row in rows_of(table) for pair in row.items() for cell in pair
    ]
    assert any(NAMES[0] in cell for cell in cells) and not any(cell.startswith("=") for cell in cells)
    for figure in out.glob("*.svg"):
        assert not xml.dom.minidom.parse(str(figure)).getElementsByTagName("script")
    if command == "optimize":
        assert set(studies.load_study(page.pre).model.names) == set(NAMES)


@pytest.mark.parametrize(
    ("aggregate", "word", "combine"), [("worst", "worst", max), ("mean", "weighted mean", fmean)]
)
@pytest.mark.slow
def test_the_report_says_how_scenarios_make_the_objective(aggregate, word, combine, tmp_path):
    search = {"minimize": "loss.data", "aggregate": aggregate, "vary": {"common_buffer": [4, 5]}}
    scenarios = [{"name": "calm"}, {"name": "rush", "load": 1.5}]
    result = studies.optimize({"model": jump_table(), "search": search, "scenarios": scenarios}, out=tmp_path)
    value = combine(metrics["loss"]["data"] for metrics in result.best.scenarios.values())
    assert f"loss.data = {value:.6g} as the {word} of the scenarios" in Page(tmp_path / "report.html").text

"""Every shipped study runs as it stands, from the command to its report.

Most are also checked against known answers in their families' tests, which share these runs.
"""

import re
import tomllib
from pathlib import Path

import pytest

from queuewright import studies
from queuewright.models import load_model

pytestmark = pytest.mark.slow

# The families' tests run these in a smaller form.
LONG = ("link-four-classes", "two-packet-sizes", "bursty-requests", "starving")


def examples_with(table):
    """An example with both tables is a sweep that optimizes."""
    tables = {name: tomllib.loads(studies.example(name)) for name in studies.list_examples()}
    return [
        pytest.param(name, marks=[pytest.mark.thorough] if name in LONG else [])
        for name, found in tables.items()
        if table in found and (table == "sweep" or "sweep" not in found)
    ]


@pytest.mark.parametrize("name", examples_with("search"))
def test_a_shipped_search_reports_designs_within_their_limits(name, shipped):
    folder, result, printed = shipped(name)
    assert result.complete and result.designs and all(design.feasible for design in result.designs)
    assert load_model(result.to_dict()["designs"][0]["model"]) == result.designs[0].model
    assert result.best.model.describe()[0] in printed and str(folder / "report.html") in printed
    assert (folder / "report.html").read_text("utf-8").count("<img") == len(list(folder.glob("*.png"))) > 0


@pytest.mark.parametrize("name", examples_with("sweep"))
def test_a_shipped_sweep_reports_every_plotted_metric(name, shipped):
    folder, result, _ = shipped(name)
    assert (folder / "report.html").read_text("utf-8").count("<img") >= len(result.plotted) > 0
    assert len((folder / "sweep.csv").read_text("utf-8").splitlines()) > len(result.points)


@pytest.mark.parametrize("name", ["paper-figures-4-6", "paper-figures-7-9"])
def test_the_papers_figures_have_exact_and_merged_curves(name, shipped):
    figures = studies.figures(shipped(name).result)
    assert len(figures) == 6
    for figure in figures.values():
        labels = [text.get_text() for text in figure.legends[0].get_texts()]
        assert labels == [f"schema {k}, {method}" for k in (1, 2) for method in ("exact", "merging")]


@pytest.mark.thorough
def test_the_readme_shows_the_ranking_of_the_starving_example(shipped):
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    for each in shipped("starving").result.schedulers:
        if each.rank:
            assert re.search(rf"\| {each.rank}[^|]*\| {each.name} \| {each.objectives[0]:.1f} s", readme)
        else:
            assert re.search(rf"\| – \| [^|]*{each.name}", readme)


def test_the_demo_gives_a_proved_front_that_holds_at_every_corner(shipped):
    folder, result, _ = shipped("bursty-link")
    assert (result.status, len(result.designs)) == ("optimal", 24)
    for design in result.designs:
        for voice, data in [(0.98, 0.98), (0.98, 1.02), (1.02, 0.98), (1.02, 1.02)]:
            metrics = design.model.scaled({"voice": voice, "data": data}).evaluate().metrics
            assert metrics["loss"]["voice"] <= 0.001 and metrics["delay"]["data"] <= 6
    assert {"front.png", "limits.png", "jump-matrix.png"} <= {path.name for path in folder.iterdir()}

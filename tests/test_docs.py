"""Every example in the manual runs as it stands."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import quoted

from queuewright import studies

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(toml|sh|python)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_and_give_the_numbers_that_it_quotes(page, tmp_path, monkeypatch, capsys):
    """A TOML block that opens with a file name is saved under it for the blocks that follow."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, namespace)
        elif language == "sh":
            outcome = subprocess.run(["sh", "-ec", code], capture_output=True, text=True)
            assert outcome.returncode == 0, outcome.stderr
        else:
            assert tomllib.loads(code)
            if named := re.match(r"# (\S+\.toml)\n", code):
                Path(named[1]).write_text(code, "utf-8")
    if phrases := quoted.BY_PAGE.get(page.relative_to(ROOT).as_posix()):
        text = " ".join(page.read_text("utf-8").split())
        assert [each for each in phrases(capsys.readouterr().out) if each not in text] == []


def test_every_page_with_quoted_numbers_is_run():
    assert all(blocks(ROOT / name) for name in quoted.BY_PAGE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_example_names_exist(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
    assert set(re.findall(r"queuewright example ([a-z0-9-]+(?:\.csv)?)", text)) <= {
        *studies.list_examples(),
        "calls.csv",
        "jobs.csv",
    }

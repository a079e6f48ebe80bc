import ast
import subprocess
import sys
import types
from pathlib import Path

import pytest

from queuewright import studies
from queuewright.models import Evaluation, families
from queuewright.models.base import Model, PoissonClass, Variable
from queuewright.models.evaluation import by_class
from queuewright.models.inputs.tables import Positive

ROOT = Path(__file__).parents[1]
FORBIDDEN = {
    "models": ("queuewright.optimize", "queuewright.studies", "optuna", "matplotlib"),
    "optimize": ("queuewright.studies", "matplotlib"),
    "studies": (),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: relative import"
            yield from (f"{node.module}.{each.name}" for each in node.names)


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_run_from_studies_to_optimize_to_models(layer):
    paths = list((ROOT / layer).rglob("*.py"))
    assert paths
    for path in paths:
        foreign = [
            f"queuewright.models.{kind}."
            for kind in families.FAMILIES
            if kind not in path.relative_to(ROOT).parts
        ]
        assert not [name for name in imports(path) if name.startswith((*FORBIDDEN[layer], *foreign))], path


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        (["--help"], {"numpy", "pydantic"}),
        (
            ["evaluate", str(ROOT / "studies/examples/one-design.toml")],
            {"optuna", "pandas", "matplotlib", "queuewright.models.fbps"},
        ),
    ],
)
def test_commands_import_only_what_they_need(arguments, unused, tmp_path):
    code = "import sys; from queuewright.studies.cli import app; "
    code += f"app({arguments}, standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=tmp_path
    ).stdout
    assert "typer" in loaded.split() and not unused & set(loaded.split())


class SharedServer(Model):
    """Processor sharing, as a family that the rest of the code has never heard of."""

    kind: str = "sharing"
    speed: Positive
    classes: tuple[PoissonClass, ...]
    methods = ("exact",)
    referee = "exact"
    variables = {"speed": Variable("real")}

    def solve(self, method, tails):
        spare = self.speed - sum(self.arrival_rates().values())
        delays = [1 / spare] * len(self.classes) if spare > 0 else []
        return Evaluation(method, True, {"delay": by_class(self.names, delays)}, self.names[len(delays) :])

    def design_values(self):
        return {"speed": self.speed}

    def describe(self):
        return [f"Run at speed {self.speed:.3f}."]


def test_a_new_family_takes_one_package_and_one_registration(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "sharing", types.SimpleNamespace(SharedServer=SharedServer))
    monkeypatch.setitem(families.FAMILIES, "sharing", "sharing:SharedServer")
    study = {
        "model": {"kind": "sharing", "classes": [{"name": "jobs", "arrival_rate": 3}]},
        "search": {
            "minimize": "speed + 4*delay.jobs",
            "trials": 16,
            "vary": {"speed": {"min": 1, "max": 20}},
        },
        "sweep": {"vary": {"speed": [4, 5]}},
    }
    assert studies.optimize(study, tmp_path, jobs=1).best.model.speed == pytest.approx(5, rel=1e-3)
    assert "Run at speed 5.00" in (tmp_path / "report.html").read_text("utf-8")
    assert studies.sweep(study).to_frame()["value"].tolist() == [1, 0.5]

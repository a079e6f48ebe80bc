import ast
import graphlib
import importlib.metadata
import subprocess
import sys
import types
from pathlib import Path

import pytest
from command import run

from queuewright import studies
from queuewright.models import Evaluation, families
from queuewright.models.base import Model
from queuewright.models.evaluation import by_class
from queuewright.models.inputs.tables import Positive
from queuewright.models.methods import Method
from queuewright.models.metrics import COMMON_METRICS
from queuewright.models.variables import Variable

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


SOURCES = {
    ".".join(["queuewright", *path.relative_to(ROOT).with_suffix("").parts]).removesuffix(".__init__"): path
    for layer in FORBIDDEN
    for path in (ROOT / layer).rglob("*.py")
}


def test_no_import_circles_even_inside_functions_or_for_types():
    def module_of(name):
        return name if name in SOURCES else name.rpartition(".")[0]

    graph = {
        name: {module_of(each) for each in imports(path)} & set(SOURCES) for name, path in SOURCES.items()
    }
    assert graph["queuewright.models.jump.model"] > {"queuewright.models.jump.simulation"}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCES)


RELEASED = {
    "models": "Estimate Evaluation InputError Model QueuewrightError Simulation SolveError "
    "load_distribution load_model",
    "models.jump": "JumpModel",
    "models.multiserver": "MultiserverModel",
    "models.switchover": "ServerStates SwitchoverClass SwitchoverModel",
    "models.fbps": "FbpsClass FbpsModel",
    "optimize": "Design Result",
    "studies": "Study SweepResult evaluate example figures list_examples load_result load_study "
    "optimize report sweep",
}


@pytest.mark.parametrize("package", RELEASED)
def test_released_names_stay_where_they_were_and_are_documented(package):
    module = importlib.import_module(f"queuewright.{package}")
    assert set(RELEASED[package].split()) <= set(module.__all__)
    for value in (getattr(module, name) for name in module.__all__):
        written = " ".join(each.__doc__ or "" for each in getattr(value, "__mro__", [value]))
        fields = getattr(value, "model_fields", getattr(value, "__dataclass_fields__", ()))
        assert value.__doc__ and [key for key in fields if key[0] != "_" and key not in written] == [], value


def test_the_version_is_the_installed_one():
    assert run("--version").stdout == f"queuewright {importlib.metadata.version('queuewright')}\n"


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
    known_methods = (Method("exact"),)
    metrics = {"delay": COMMON_METRICS["delay"]}
    variables = {"speed": Variable("real")}

    def solve(self, method, tails):
        spare = self.speed - sum(self.arrival_rates().values())
        delays = [1 / spare] * len(self.classes) if spare > 0 else []
        return Evaluation(method, True, {"delay": by_class(self.names, delays)}, self.names[len(delays) :])

    def load(self):
        return sum(self.arrival_rates().values()) / self.speed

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

"""Kernels are ordinary Python too. Interpreting them checks their indexes, and shows them to coverage."""

import importlib
import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import small_answers

from queuewright.models.jump.exact import elimination

ROOT = Path(__file__).parents[1]


def test_every_kernel_can_be_called_from_python_and_takes_few_arguments():
    assert elimination.top_of((1.0, 1.0, 1, True), np.zeros((5, 5)), 1) == 3
    paths = [
        p
        for top in ("models", "optimize")
        for p in (ROOT / top).rglob("*.py")
        if re.search("^@(kernel|in_place)", p.read_text("utf-8"), re.MULTILINE)
    ]
    modules = [
        importlib.import_module(".".join(["queuewright", *p.relative_to(ROOT).with_suffix("").parts]))
        for p in paths
    ]
    kernels = [
        each
        for m in modules
        for each in vars(m).values()
        if isinstance(each, numba.core.dispatcher.Dispatcher)
    ]
    assert len(kernels) > 30
    for each in kernels:
        assert not each.targetoptions.get("no_cpython_wrapper")
        assert len(inspect.signature(each.py_func).parameters) <= 8, each


@pytest.mark.slow
def test_a_kernel_may_make_arrays_though_its_first_caller_does_not(tmp_path):
    (tmp_path / "nested.py").write_text(
        "import numpy as np\n"
        "from queuewright.models.numerics.compiling import allocating, in_place, kernel\n"
        "@allocating\ndef ones(n):\n    return np.ones(n)\n"
        "@allocating\ndef count(n):\n    return len(np.ones(n, np.int8))\n"
        "@kernel\ndef total(n):\n    return ones(n).sum()\n"
        "@in_place\ndef fill(x):\n    x[0] = total(3) + count(4)\n"
        "fill(x := np.zeros(1))\nprint(x[0])\n"
    )
    assert subprocess.check_output([sys.executable, "nested.py"], cwd=tmp_path).split() == [b"7.0"]


@pytest.mark.slow
def test_interpreted_kernels_give_the_compiled_answers():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(
        [sys.executable, small_answers.__file__], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(small_answers.answers(), rel=1e-7, abs=1e-10)


@pytest.mark.slow
def test_the_cache_follows_imported_constants_and_survives_damage(tmp_path):
    (package := tmp_path / "package").mkdir()
    (package / "middle.py").write_text("from package.constants import (\n    BASE,\n)\nFACTOR = 2 * BASE\n")
    (package / "kernels.py").write_text(
        "from package import middle\nfrom queuewright.models.numerics.compiling import kernel\n"
        "@kernel\ndef scale(x):\n    return middle.FACTOR * x\n"
    )

    def answer_and_hits(base):
        (package / "constants.py").write_text(f"BASE = {base}\n")
        code = "from package.kernels import scale; print(scale(5), sum(scale.stats.cache_hits.values()))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, env=environment
        ).split()

    assert [answer_and_hits(base) for base in (1, 1, 3)] == [[b"10", b"0"], [b"10", b"1"], [b"30", b"0"]]
    for ending in ("nbi", "nbc"):
        for damage in (lambda data: data[:40], lambda data: data[:-300] + bytes(20) + data[-280:]):
            for file in tmp_path.glob(f"cache/*/*.{ending}"):
                file.write_bytes(damage(file.read_bytes()))
            assert answer_and_hits(3) == [b"30", b"0"]
    assert answer_and_hits(3) == [b"30", b"1"]


@pytest.mark.slow
def test_a_second_process_fills_the_cache_only_while_this_one_compiles(tmp_path):
    (tmp_path / "pair.py").write_text(
        "from queuewright.models.numerics.compiling import kernel\n"
        "@kernel\ndef here(x):\n    return x + 1\n@kernel\ndef aside(x):\n    return 2 * x\n"
        "def work():\n    aside(1)\n    open('ran', 'a').write('x')\n"
    )
    code = (
        "import pair; from queuewright.models.numerics.compiling_aside import compiling_aside\n"
        "with compiling_aside(pair.work): pair.here(1)\n"
        "print(pair.aside(4), sum(pair.aside.stats.cache_hits.values()))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    for _ in range(2):
        assert subprocess.check_output(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment
        ).split() == [b"8", b"1"]
    assert (tmp_path / "ran").read_text() == "x"


@pytest.mark.slow
@pytest.mark.parametrize("keys, count", [("", 7), ("servers=2", 7), ("preemptive=False", 5)])
def test_the_kernels_compiled_aside_are_the_versions_that_a_search_calls(keys, count):
    code = f"""
from queuewright import studies
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.thresholds import annealing, first_use
from queuewright.models.jump.exact import policy_iteration

compiled, compile_for = set(), annealing.compile_for
annealing.compile_for = policy_iteration.compile_for = lambda f, *x: (compiled.add(f), compile_for(f, *x))
study = studies.load_study(studies.example("small-fair")).to_dict()
study["model"] |= dict({keys})
problem = studies.load_study(study)._problem()
first_use._compile_rest(Layout.at(problem, problem.space.start).chains[0])
annealing.explore._cache.disable()  # so that it is compiled here, and asks for its parts
studies.optimize(study, jobs=1)
print(*(len(each.overloads) for each in compiled))
"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"1"] * count


@pytest.mark.slow
def test_cached_kernels_of_every_family_run_without_the_compiler():
    expected = small_answers.answers()
    run = subprocess.run([sys.executable, small_answers.__file__], capture_output=True, text=True)
    assert run.returncode == 0 and json.loads(run.stdout) == pytest.approx(expected, rel=1e-12)

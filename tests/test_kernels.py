"""Kernels are ordinary Python too. Interpreting them checks their indexes, and shows them to coverage."""

import importlib
import inspect
import json
import os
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
        if "\n@kernel" in p.read_text("utf-8")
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
def test_interpreted_kernels_give_the_compiled_answers():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(
        [sys.executable, small_answers.__file__], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(small_answers.answers(), rel=1e-7, abs=1e-10)

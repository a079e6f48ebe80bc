"""Kernels are ordinary Python too. Interpreting them checks their indexes, and shows them to coverage."""

import json
import os
import subprocess
import sys
import types

import numba
import pytest
import small_answers

from queuewright.models.numerics.compiling import kernel
from queuewright.models.numerics.kernel_cache import attach_cache


@pytest.mark.slow
def test_interpreted_kernels_give_the_compiled_answers():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(
        [sys.executable, small_answers.__file__], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(small_answers.answers(), rel=1e-7, abs=1e-10)


@pytest.fixture
def answer_and_hits(tmp_path):
    """Runs a kernel in a new process. It gives 10 * base, through a constant that is two imports away."""
    package = tmp_path / "package"
    package.mkdir()
    (package / "middle.py").write_text("from package.constants import (\n    BASE,\n)\nFACTOR = 2 * BASE\n")
    (package / "kernels.py").write_text(
        "from package import middle\nfrom queuewright.models.numerics.compiling import kernel\n"
        "@kernel\ndef scale(x):\n    return middle.FACTOR * x\n"
    )

    def run(base):
        (package / "constants.py").write_text(f"BASE = {base}\n")
        code = "from package.kernels import scale; print(scale(5), sum(scale.stats.cache_hits.values()))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        printed = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, env=environment)
        return tuple(map(int, printed.split()))

    return run


@pytest.mark.slow
def test_the_cache_follows_imported_constants_and_survives_damage(answer_and_hits, tmp_path):
    assert [answer_and_hits(base) for base in (1, 1, 3)] == [(10, 0), (10, 1), (30, 0)]
    [file] = tmp_path.glob("cache/*/*.nbc")
    for damage in (lambda data: data[:40], lambda data: data[:-300] + bytes(20) + data[-280:]):
        file.write_bytes(damage(file.read_bytes()))
        assert answer_and_hits(3) == (30, 0)
    assert answer_and_hits(3) == (30, 1)


def double(x):
    return 2 * x


def call_with_another_argument(dispatcher):
    load, save = dispatcher._cache.load_overload, dispatcher._cache.save_overload
    dispatcher._cache.load_overload = lambda *arguments: load(*arguments, "new")
    dispatcher._cache.save_overload = lambda *arguments: save(*arguments, flags="new")


CONVERTER = "numba.core.caching.CompileResultCacheImpl"
MOVES = {
    "nothing": lambda patch: None,
    "a module": lambda patch: patch.setitem(sys.modules, "numba.core.caching", None),
    "a class": lambda patch: patch.delattr(CONVERTER),
    "a method": lambda patch: patch.delattr(f"{CONVERTER}.rebuild"),
    "an attribute": lambda patch: patch.delattr("numba.core.caching.CacheImpl.locator"),
    "a constructor": lambda patch: patch.setattr(f"{CONVERTER}.__init__", lambda self, function, new: None),
    "a signature": lambda patch: patch.setattr(f"{CONVERTER}.reduce", lambda self, compiled, new: None),
    "the calls": lambda patch: None,
}


@pytest.mark.parametrize("moved", MOVES)
def test_kernels_go_without_a_cache_if_numbas_interface_moves(moved, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    MOVES[moved](monkeypatch)
    for _ in range(2):
        compiled = kernel(double)
        if moved == "the calls":
            call_with_another_argument(compiled)
        assert compiled(4) == 8
    assert sum(compiled.stats.cache_hits.values()) == (1 if moved == "nothing" else 0)


def test_a_dispatcher_that_keeps_its_cache_elsewhere_is_left_alone():
    dispatcher = types.SimpleNamespace()
    attach_cache(dispatcher, double)
    assert vars(dispatcher) == {}


def test_kernels_that_enclose_different_values_do_not_share_a_file(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def times(factor):
        return kernel(lambda x: factor * x)

    assert [times(factor)(5) for factor in (2, 3, 2)] == [10, 15, 10]
    assert len(list(tmp_path.glob("*/*.nbc"))) == 2


@pytest.mark.slow
def test_cached_kernels_of_every_family_give_the_same_answers_in_a_new_process():
    expected = small_answers.answers()
    run = subprocess.run([sys.executable, small_answers.__file__], capture_output=True, text=True)
    assert run.returncode == 0 and json.loads(run.stdout) == pytest.approx(expected, rel=1e-12)

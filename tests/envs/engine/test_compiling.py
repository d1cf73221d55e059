import importlib
import sys
from pathlib import Path

import pytest

from support import python


@pytest.fixture
def import_kernel(monkeypatch, tmp_path):
    """Gives a function that imports `kernel.py` anew, so that only the disk cache is left."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in "kernel", "factors":
            sys.modules.pop(name, None)

    def import_anew():
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("kernel")

    yield import_anew
    forget()


KERNEL = """
from typing import NamedTuple
from maintgym.envs.engine.compiling import jit
class {name}(NamedTuple):
    size: int
@jit
def double(given):
    return 2 * given.size
answer = double({name}(21)), len(double.stats.cache_hits)
"""


def test_code_that_an_older_release_cached_is_compiled_again(import_kernel):
    answers = []
    for name in "Former", "Present", None:
        if name:
            Path("kernel.py").write_text(KERNEL.format(name=name))
        answers.append(import_kernel().answer)
    assert answers == [(42, 0), (42, 0), (42, 1)]


IMPORTING = """
import factors
from factors import FIRST
from maintgym.envs.engine.compiling import jit
@jit
def product(given):
    return FIRST * factors.SECOND * given
"""
RUN = "import kernel; print(kernel.product(1), len(kernel.product.stats.cache_hits))"


def result_and_hits(kernel):
    return kernel.product(1), len(kernel.product.stats.cache_hits)


def test_a_constant_from_another_file_is_part_of_the_key(import_kernel):
    Path("kernel.py").write_text(IMPORTING)
    Path("factors.py").write_text("FIRST, SECOND = 2, 3")
    assert result_and_hits(import_kernel()) == (6, 0)
    assert python(RUN) == "6 1\n"  # another process finds the same key
    for first, second in (20, 3), (20, 300):
        Path("factors.py").write_text(f"FIRST, SECOND = {first}, {second}")
        assert result_and_hits(import_kernel()) == (first * second, 0)


def test_a_truncated_cache_on_a_full_disk_costs_only_time(import_kernel):
    Path("kernel.py").write_text(IMPORTING)
    Path("factors.py").write_text("FIRST, SECOND = 2, 3")
    kernel = import_kernel()
    kernel.product(1)
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
    for pattern in "*.nbc", "*.nbi":
        (file,) = Path(kernel.product.stats.cache_path).glob(pattern)
        file.write_bytes(file.read_bytes()[:50])
        assert python(full + RUN) == "6 0\n"
    assert [result_and_hits(import_kernel()) for _ in range(2)] == [(6, 0), (6, 1)]

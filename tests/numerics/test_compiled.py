"""The cache of compiled code: cold, shared, damaged and unwritable."""

import numpy as np
import pytest

from pda.numerics.compiled import njit
from pda.numerics.lanes import FEW, load_unfused, store
from tests.support import launch

MODULE = """
from pda.numerics.compiled import njit

@njit(cache=True)
def doubled(x):
    return x + x
"""
# Ranks compile different signatures at the same time, and then each needs all of them.
USE = """
from mpi4py import MPI
from numba import complex128, float64, int64
from kernel import doubled

values = [3, 0.25, 1j]
doubled(values[MPI.COMM_WORLD.rank % 3])
MPI.COMM_WORLD.Barrier()
assert [doubled.compile((kind,))(x) for kind, x in zip((int64, float64, complex128), values)] == [6, 0.5, 2j]
print(sum(doubled.stats.cache_misses.values()))
"""


def compilations(folder, ranks=None, **env):
    (folder / "kernel.py").write_text(MODULE)
    output = launch("-c", USE, cwd=folder, ranks=ranks, env={"NUMBA_CACHE_DIR": "", **env}).stdout
    return [int(count) for count in "".join(output.split())]


def test_ranks_share_a_cold_cache_and_a_damaged_file_is_replaced(tmp_path):
    assert sum(compilations(tmp_path, ranks=4)) == 3
    files = sorted(tmp_path.glob("__pycache__/*.nbc"))
    assert len(files) == 3
    files[0].write_bytes(files[0].read_bytes()[:500])
    assert compilations(tmp_path) == [1]
    assert compilations(tmp_path) == [0]


def test_a_run_needs_no_writable_folder(tmp_path):
    (blocked := tmp_path / "__pycache__").touch()  # a file in a folder's place stops root too
    assert compilations(tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == [3]


@pytest.mark.parametrize(
    ("lack", "files"),
    [
        ("import numba.core.caching as caching; del caching.InTreeCacheLocator", 0),
        ("import sys; sys.modules['fcntl'] = None", 1),
    ],
    ids=["another numba", "no fcntl"],
)
def test_kernels_run_without_what_the_cache_builds_on(tmp_path, lack, files):
    (tmp_path / "kernel.py").write_text(MODULE)
    program = f"{lack}; from kernel import doubled; print(doubled(4))"
    assert launch("-c", program, cwd=tmp_path, env={"NUMBA_CACHE_DIR": ""}, cold=True).stdout == "8\n"
    assert len(list(tmp_path.glob("__pycache__/*.nbc"))) == files


def test_unfused_lanes_round_each_product_as_numpy_does():
    @njit
    def product_less(values):
        store(values, 0, load_unfused(values, 0) * load_unfused(values, FEW) - load_unfused(values, 2 * FEW))

    a, b = np.random.default_rng(0).random((2, FEW))
    product_less(values := np.concatenate([a, b, a * b]))
    assert not values[:FEW].any()  # a fused one would leave the product's rounding error


def test_a_part_serves_kernels_and_python_and_is_compiled_once_for_all_constants():
    @njit
    def shifted(values, by):
        return min(values[0], 5.0) + by

    @njit
    def twice(values):
        return shifted(values, 1) + shifted(values, 2)

    assert twice(np.array([7.0])) == 13
    assert not shifted.signatures  # the kernel took a twin with no wrapper
    assert shifted(np.array([3.0]), 1) == 4


def test_a_kernel_that_is_compiled_may_call_one_from_the_cache(tmp_path):
    (tmp_path / "kernel.py").write_text(MODULE + "@njit(cache=True)\ndef caller(x): return doubled(x) + 1")
    for name, expected in (("doubled", "8\n"), ("caller", "9\n")):
        program = f"import kernel; print(kernel.{name}(4))"
        assert launch("-c", program, cwd=tmp_path, env={"NUMBA_CACHE_DIR": ""}).stdout == expected

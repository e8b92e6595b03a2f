"""The cache of compiled kernels."""

import os

from helpers import python

SMALL_KERNEL = """
import numpy
from risbf_torch.kernels.jit.compiler import Kernel

@Kernel
def double(values):
    values[0] *= 2

values = numpy.ones(1)
double("a test", values)
assert values[0] == 2
"""


def test_a_cut_cache_file_is_a_miss(tmp_path):
    (tmp_path / "small.py").write_text(SMALL_KERNEL)

    def compiles():
        done = python(tmp_path / "small.py", env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
        return "compiling" in done.stderr

    assert compiles()
    for suffix in ("nbc", "nbi"):
        (file,) = tmp_path.rglob(f"*.{suffix}")
        os.truncate(file, file.stat().st_size // 2)
        assert compiles()
    assert not compiles()


def test_a_cache_entry_that_holds_another_kernel_is_a_miss(tmp_path):
    singles = (
        SMALL_KERNEL + "values = numpy.ones(1, 'f4')\ndouble('singles', values)\nassert values[0] == 2\n"
    )
    (tmp_path / "small.py").write_text(singles)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    python(tmp_path / "small.py", env=environment)
    first, second = tmp_path.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])
    assert python(tmp_path / "small.py", env=environment).stderr.count("compiling") == 2

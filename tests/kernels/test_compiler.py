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

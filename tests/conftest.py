import os
import runpy
import sys
from pathlib import Path

import pytest
import torch

from risbf_torch.cli import main

STARTUP = Path(__file__).parent / "startup"
runpy.run_path(str(STARTUP / "sitecustomize.py"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(STARTUP), os.environ.get("PYTHONPATH")]))
if os.environ.get("PYTEST_XDIST_WORKER"):
    # The workers already fill the cores.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
for library in Path("/usr/lib").glob("*/libLLVM.so.19*"):
    os.environ.setdefault("DRJIT_LIBLLVM_PATH", str(library))


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Command:
    """`risbf`, in this process and in an empty folder."""

    def __init__(self, capsys):
        self.capsys = capsys

    def run(self, args):
        try:
            code = main([str(arg) for arg in args])
        except SystemExit as stop:
            code = stop.code
        return code, *self.capsys.readouterr()

    def __call__(self, *args):
        code, out, err = self.run(args)
        assert code == 0, err
        return out

    def refuses(self, *args):
        """The one line with which it fails."""
        code, _, err = self.run(args)
        assert code != 0
        assert len(err.strip().splitlines()) == 1, err
        return err


@pytest.fixture
def risbf(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield Command(capsys)
    # joblib keeps its workers, and they would stay in this test's folder.
    if loky := sys.modules.get("joblib.externals.loky"):
        loky.get_reusable_executor().shutdown()


@pytest.fixture
def ray_tracer():
    pytest.importorskip("sionna")
    if "DRJIT_LIBLLVM_PATH" not in os.environ:
        pytest.skip("Sionna RT needs LLVM 19: install libllvm19, or set DRJIT_LIBLLVM_PATH")

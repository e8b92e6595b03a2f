"""The wheel, used from another folder."""

import os
import zipfile

from helpers import ROOT, python


def test_a_read_only_wheel_solves_trains_and_compiles_once(tmp_path):
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert (site / "risbf_torch" / "py.typed").exists()
    # Permissions do not bind root, but nobody can make a folder where a file is.
    (site / "risbf_torch" / "kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    env = {
        key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    env |= {"PYTHONPATH": str(site), "HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}

    def run(*args):
        return python(*args, cwd=tmp_path, env=env)

    assert run("-c", "import risbf_torch; print(risbf_torch.__file__)").stdout.startswith(str(site))
    first = run("-m", "risbf_torch", "solve", "--method", "unfolded", "--count", 4)
    assert "compiling" in first.stderr
    assert "unfolded took" in first.stdout
    second = run(
        "-m", "risbf_torch", "train", "trainer.max_steps=2", "data.test_batches=1", "data.val_batches=1"
    )
    assert "compiling" not in second.stderr
    assert "untrained" in second.stdout

"""The wheel, used from another folder."""

import os
import zipfile

from helpers import ROOT, python

from tests.project.test_docs import blocks, commands, run_command


def test_a_read_only_wheel_compiles_once_trains_and_runs_the_readme(tmp_path, monkeypatch):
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
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    env["PYTHONPATH"] = os.pathsep.join([str(site), env["PYTHONPATH"]])
    monkeypatch.chdir(tmp_path)

    def run(*args):
        return python(*args, cwd=tmp_path, env=env)

    def risbf(*args):
        return run("-m", "risbf_torch", *args)

    assert run("-c", "import risbf_torch; print(risbf_torch.__file__)").stdout.startswith(str(site))
    first = risbf("solve", "--method", "unfolded", "--count", 4)
    assert "compiling" in first.stderr
    assert "unfolded took" in first.stdout
    second = risbf("train", "trainer.max_steps=2", "data.test_batches=1", "data.val_batches=1")
    assert "compiling" not in second.stderr
    assert "untrained" in second.stdout

    readme = blocks(ROOT / "README.md")
    for words in (words for language, text in readme if language == "bash" for words in commands(text)):
        if words[:1] == ["risbf"]:  # the others need the clone
            run_command(words, risbf)
    program = "\n".join(text for language, text in readme if language == "python")
    assert "n_users" in program or "multiuser" in program, "the README must show several users"
    run("-c", program)

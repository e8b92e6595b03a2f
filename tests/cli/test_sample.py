"""`risbf sample`."""

import shlex
from pathlib import Path

import pytest

import risbf_torch as rb
from tests.cli.runs import printed


@pytest.mark.parametrize("name", ["my channels.mat", "c.npz"])
@pytest.mark.parametrize(
    "extra", ["", "--count 1", "--count 8", "--users 4", "--users 1 --count 1", "--users 8"]
)
def test_a_sample_opens_by_the_command_that_it_prints(risbf, name, extra):
    out = risbf("sample", name, *extra.split())
    flags = dict(zip(extra.split()[::2], map(int, extra.split()[1::2]), strict=True))
    count, n_users = flags.get("--count", 20), flags.get("--users")
    assert (
        f"h_rd  {count} realisations x {f'{n_users} users x ' * bool(n_users)}8 receive antennas x 256" in out
    )
    solved = risbf(*shlex.split(out.splitlines()[-1])[2:], "--method", "static")
    truth = rb.scenarios.preset("fig3", n_rx=8, n_users=n_users).draw(count)
    expected = rb.solve(truth, 115.0, 1 if n_users else 2, method="static").rate.mean()
    assert printed(solved, "static") == pytest.approx(float(expected), abs=1e-3)


def test_a_sample_never_replaces_a_file_unasked(risbf):
    Path("c.mat").write_text("mine")
    assert "--force" in risbf.refuses("sample", "c.mat")
    assert Path("c.mat").read_text() == "mine"
    risbf("sample", "c.mat", "--force")
    assert rb.read_channels("c.mat").batch_shape == (20,)

"""The baselines that choose a RIS setting without optimising it, and give it the best precoder."""

from __future__ import annotations

from torch import Tensor

from risbf_torch.descent.closing import water_filled
from risbf_torch.multistart import backends
from risbf_torch.multistart.codebook import best_codeword
from risbf_torch.multistart.restarts import best_held, is_crowded, keep_better
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.problem import Outcome
from risbf_torch.solvers.options import Options


def hold(batch: Batch, setting: Tensor, backend: str = "auto") -> Outcome:
    """`setting` [1 or batch, n_controls] with its best precoder."""
    if batch.n_users == 1 and backend != "numba":  # not worth waiting for the compiler
        each = setting.to(batch.device).expand(batch.size, -1)
        return batch.map(lambda problem, chunk: water_filled(problem, each[chunk]))
    return best_held(backends.choose(backend, batch, backends.gradient_or_device(batch)), batch, setting)


def static(batch: Batch, options: Options) -> Outcome:
    return hold(batch, batch.wiring.static, options.backend)


def random(batch: Batch, options: Options) -> Outcome:
    return hold(batch, batch.wiring.random(options.seed), options.backend)


def hadamard(batch: Batch, options: Options) -> Outcome:
    setting = best_codeword(batch, lambda: backends.choose(options.backend, batch))
    return hold_winner(batch, setting, options)


def hold_winner(batch: Batch, setting: Tensor, options: Options) -> Outcome:
    """`hold`, for the best of a list. Its entries had one start each, so the static one may yet beat it."""
    out = hold(batch, setting, options.backend)
    return keep_better(batch, out, static(batch, options)) if is_crowded(batch) else out

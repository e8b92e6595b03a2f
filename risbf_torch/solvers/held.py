"""The baselines that choose a RIS setting without optimising it, and give it the best precoder."""

from __future__ import annotations

from torch import Tensor

from risbf_torch.batch import Batch
from risbf_torch.core.problem import Outcome
from risbf_torch.core.settings import HELD, Start
from risbf_torch.models import backends
from risbf_torch.models.closing import water_filled
from risbf_torch.models.codebook import best_codeword
from risbf_torch.solvers.options import Options


def hold(batch: Batch, setting: Tensor, backend: str = "auto") -> Outcome:
    """`setting` [1 or batch, n_controls] with its best precoder."""
    if batch.n_users == 1 and backend != "numba":  # not worth waiting for the compiler
        each = setting.to(batch.device).expand(batch.size, -1)
        return batch.map(lambda problem, chunk: water_filled(problem, each[chunk]))
    return backends.choose(backend, batch, backends.gradient_or_device(batch))(batch, HELD, Start(setting))


def static(batch: Batch, options: Options) -> Outcome:
    return hold(batch, batch.wiring.static, options.backend)


def random(batch: Batch, options: Options) -> Outcome:
    return hold(batch, batch.wiring.random(options.seed), options.backend)


def hadamard(batch: Batch, options: Options) -> Outcome:
    return hold(batch, best_codeword(batch, lambda: backends.choose(options.backend, batch)), options.backend)

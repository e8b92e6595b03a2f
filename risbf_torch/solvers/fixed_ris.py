"""The baselines that choose a RIS setting without optimising it, and give it the best precoder."""

from __future__ import annotations

from torch import Tensor

from risbf_torch.multistart import backends
from risbf_torch.multistart.codebook import best_codeword
from risbf_torch.multistart.restarts import best_precoded, is_overloaded, keep_better
from risbf_torch.problem.batch import Batch
from risbf_torch.problem.outcome import Outcome
from risbf_torch.solvers.options import Options


def precode_setting(batch: Batch, setting: Tensor, backend: str = "auto") -> Outcome:
    """`setting` [1 or batch, n_controls] with its best precoder."""
    if batch.n_users == 1 and backend != "numba":  # not worth waiting for the compiler
        each = setting.to(batch.device).expand(batch.size, -1)
        return batch.map(lambda problem, chunk: problem.water_filled(each[chunk]))
    return best_precoded(backends.choose(backend, batch, backends.gradient_or_device(batch)), batch, setting)


def static(batch: Batch, options: Options) -> Outcome:
    """Every element in its reflecting state nearest to 1."""
    return precode_setting(batch, batch.relaxation.static, options.backend)


def random(batch: Batch, options: Options) -> Outcome:
    """One uniformly random setting, the same for every channel."""
    return precode_setting(batch, batch.relaxation.random(options.seed), options.backend)


def hadamard(batch: Batch, options: Options) -> Outcome:
    """The best column of a Hadamard matrix."""
    setting = best_codeword(batch, lambda: backends.choose(options.backend, batch))
    return precode_winner(batch, setting, options)


def precode_winner(batch: Batch, setting: Tensor, options: Options) -> Outcome:
    """`precode_setting`, for the best setting of a list.

    The list's settings each had one precoder start, so with more starts a static RIS may still beat it.
    """
    out = precode_setting(batch, setting, options.backend)
    return keep_better(batch, out, static(batch, options)) if is_overloaded(batch) else out

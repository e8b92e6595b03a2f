"""The Hadamard codebook, both a baseline and a start."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.batch import Batch
from risbf_torch.core.alphabet import Alphabet
from risbf_torch.core.precoding import capacity, mode_gains
from risbf_torch.core.problem import Problem
from risbf_torch.core.solution import Solution


def solve_codebook(batch: Batch, alphabet: Alphabet) -> Solution:
    """Each channel's best codeword, with its water-filling precoder."""
    channels = batch.channels
    return batch.map(
        lambda problem, _: problem.solution(*alphabet.nearest(_best_codeword(problem, alphabet))),
        extra_bytes=32 * channels.n_ris * channels.n_rx * channels.n_tx,
    )


@torch.no_grad()
def _best_codeword(problem: Problem, alphabet: Alphabet) -> Tensor:
    """The column [batch, n_ris] with the highest water-filled rate.

    The codebook is Sylvester's matrix of the next power of two, cut to n_ris rows. Its +1 is the
    static state and its -1 the state farthest from that.
    """
    link, n_ris = problem.link, problem.link.n_ris
    order = 1 << (n_ris - 1).bit_length()
    mean, swing = (alphabet.static + alphabet.opposite) / 2, (alphabet.static - alphabet.opposite) / 2
    constant = link.matrix(link.transmit.new_full((n_ris,), mean))
    nats = constant.real.new_zeros(len(constant), order, dtype=problem.objective.root_gain.dtype)
    for k in range(constant.shape[1]):
        elements = (swing * link.receive[:, k].mT[:, :n_ris, :, None]) * link.transmit[:, k, :n_ris, None, :]
        h = _transform(pad(elements, (0, 0, 0, 0, 0, order - n_ris))) + constant[:, k, None]
        nats += capacity(mode_gains(h, problem.n_streams) * problem.objective.root_gain[:, None, None] ** 2)
    shared = nats.argmax(1, keepdim=True) & torch.arange(n_ris, device=nats.device)
    parity = sum(((shared >> bit) & 1 for bit in range(order.bit_length())), torch.zeros_like(shared)) % 2
    return constant.new_tensor([alphabet.static, alphabet.opposite])[parity]


def _transform(x: Tensor) -> Tensor:
    """The fast Walsh-Hadamard transform along dimension 1, in place: every codeword's channel at once."""
    half = 1
    while half < x.shape[1]:
        low, high = x.unflatten(1, (-1, 2, half)).unbind(2)
        low += high
        torch.sub(low, high, alpha=2, out=high)
        half *= 2
    return x

"""Fitting a mixture of Gaussians to example channels."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbf_torch import checks
from risbf_torch.core.channels import Channels, flat_rows
from risbf_torch.core.numerics import energy, power
from risbf_torch.priors.mixture import GaussianMixture, Sizes
from risbf_torch.priors.posterior import to_modes
from risbf_torch.scenarios import Scenario

_LEAST_EXAMPLES = 4
_MAX_EXAMPLES = 60_000
_STREAMED_ENTRIES = 2**27  # a scenario is drawn from until its examples have this many entries in all
_STORED_ENTRIES = 2**24  # the examples that the subspace is fitted to stay in memory
_BASIS_ENTRIES = 2**22
_CHUNK_ENTRIES = 2**20
_MAX_BANDS = 12
_FLOOR = 1e-6  # no variance is taken to be smaller than this share of the mean
_EM_ROUNDS = 20
_PURPOSE = 18  # with it in the seed, the examples differ from those of scenario.draw(count, seed)


def learn(
    source: Scenario | Channels,
    seed: int = 0,
    *,
    n_components: int | None = None,
    rank: int = 8,
    n_draws: int | None = None,
) -> GaussianMixture:
    """Learn a prior for `estimate_channels`: a mixture of Gaussians over one user's channel.

    Every user of every realisation is one example. The prior then serves any patterns, pilot SNR, panel
    and number of users, on channels with the same elements, antennas and subcarriers.

    Args:
        source: A scenario to draw from, or `Channels` of example links, such as `read_channels` gives.
        seed: Of the draws and of the fit. The draws differ from those of `source.draw(count, seed)`.
        n_components: By default one for every 200 examples, and at most 128.
        rank: That of each component's covariance, beside its diffuse part.
        n_draws: The number of realisations to use. By default enough for 60,000 examples, or fewer if the
            channels are large.
    """
    n_components = None if n_components is None else checks.whole("n_components", n_components, 1, 4096)
    return _fit(source, seed, n_components, checks.whole("rank", rank), n_draws, max_latent=64)


def linear_mmse(source: Scenario | Channels, seed: int = 0, *, n_draws: int | None = None) -> GaussianMixture:
    """Learn linear MMSE, the usual baseline: one Gaussian with the examples' mean and covariance.

    The arguments are those of `learn`. Eigenvalues that the examples cannot tell from the rest are pooled.
    """
    return _fit(source, seed, 1, 256, n_draws, max_latent=256)


class _Examples:
    """A source's users, one at a time, as [n_ris + 1, K, n_rx, n_tx] with the direct link last."""

    def __init__(self, source: Scenario | Channels, seed: int, n_draws: int | None) -> None:
        if not isinstance(source, Scenario | Channels):
            raise ValueError(
                "source must be a scenario or Channels, such as rb.scenarios.preset(name) or "
                f"rb.read_channels(path), got {type(source).__name__}"
            )
        self._source, self._seed = source, seed
        available = math.prod(source.batch_shape) if isinstance(source, Channels) else math.inf
        one = source if isinstance(source, Channels) else source.draw(1)
        if one.coupling is not None:
            raise ValueError(
                "source has mutual coupling, under which the channel is no sum over the elements; "
                "learn from channels.with_coupling(None)"
            )
        self.sizes, self.direct = (
            Sizes(one.n_ris, one.n_subcarriers, one.n_rx, one.n_tx),
            one.h_sd is not None,
        )
        self.entries, self._n_users = (one.n_ris + 1) * math.prod(self.sizes[1:]), one.n_users
        wanted = min(_MAX_EXAMPLES, max(64, _STREAMED_ENTRIES // self.entries))
        default = min(available, math.ceil(wanted / one.n_users))
        self._n_draws = int(default) if n_draws is None else checks.whole("n_draws", n_draws, 1, available)
        self.count = self._n_draws * one.n_users
        self.n_stored = min(self.count, 12_000, max(32, _STORED_ENTRIES // self.entries))
        checks.check_memory("learning a prior for channels this large", 40 * self.n_stored * self.entries)
        if isinstance(source, Channels):  # a file's neighbours are often alike
            self._rows = np.random.default_rng(seed).permutation(int(available))

    def chunks(self) -> Iterator[Tensor]:
        """All examples but those that are zero, in double precision."""
        step = max(1, _CHUNK_ENTRIES // (self.entries * self._n_users))
        for first in range(0, self._n_draws, step):
            count = min(step, self._n_draws - first)
            if isinstance(self._source, Channels):
                drawn = flat_rows(self._source, self._rows[first : first + count])
            else:
                drawn = self._source.draw(count, (self._seed, _PURPOSE), first=first)
            parts = {
                name: part.detach().to("cpu", torch.complex128) for name, part in drawn.canonical().items()
            }
            x = torch.zeros(
                count, self._n_users, self.sizes.n_ris + 1, *self.sizes[1:], dtype=torch.complex128
            )
            view = x.permute(0, 3, 1, 2, 4, 5)  # [count, K, U, n_ris + 1, n_rx, n_tx]
            if "cascaded" in parts:
                view[:, :, :, :-1] = parts["cascaded"]
            else:
                view[:, :, :, :-1] = parts["h_rd"].mT[..., None] * parts["h_sr"][..., None, :, None, :]
            view[:, :, :, -1] = parts.get("h_sd", 0)
            x = x.flatten(0, 1)
            yield x[energy(x[:, :-1], 4) > 0]

    def stored(self) -> tuple[Tensor, float]:
        """The first examples in single precision, and their unit: an element's typical amplitude."""
        kept, scale = [], None
        for chunk in filter(len, self.chunks()):
            scale = scale or float(power(chunk[:, :-1]).flatten(1).mean(1).median().sqrt())
            kept.append((chunk / scale).to(torch.complex64))
            if sum(map(len, kept)) >= self.n_stored:
                break
        if scale is None or sum(map(len, kept)) < _LEAST_EXAMPLES:
            raise ValueError(
                f"source must hold at least {_LEAST_EXAMPLES} links with a path through the RIS, "
                f"got {sum(map(len, kept))}; thousands make a good prior"
            )
        return torch.cat(kept), scale


class _Subspace(NamedTuple):
    """The directions in which the examples are much stronger than their diffuse part.

    Attributes:
        deviation: [N + 1, E], that of the diffuse part. The examples are divided by it before projecting.
        directions: [(N + 1) E, L], orthonormal.
        profile: [N], each element's share of the diffuse variance, with a mean of 1.
        optimism: [G, 2], how much larger the residual is on examples that the fit did not see.
        n_fitted: The number of examples that it saw.
    """

    deviation: Tensor
    directions: Tensor
    profile: Tensor
    optimism: Tensor
    n_fitted: int


@torch.no_grad()
def _fit(
    source: Scenario | Channels,
    seed: int,
    n_components: int | None,
    rank: int,
    n_draws: int | None,
    max_latent: int,
) -> GaussianMixture:
    examples = _Examples(source, checks.whole("seed", seed, 0), n_draws)
    generator = torch.Generator().manual_seed(seed % 2**63)
    x, scale = examples.stored()
    x /= power(x[:, :-1]).flatten(1).mean(1).sqrt().view(-1, 1, 1, 1, 1)  # so that weak links count too
    n_fitted = len(x) - max(1, len(x) // 4)
    rotations = [_eigenvectors(x[:n_fitted], axis) for axis in (2, 3, 4)]
    x = to_modes(x, rotations)
    order, bands = _bands(x)
    x = x[..., order]
    max_latent = max(1, min(max_latent, n_fitted // 2, examples.entries, _BASIS_ENTRIES // examples.entries))
    subspace = _subspace(x, n_fitted, bands, max_latent, generator)
    del x

    latents, residuals = [], []
    for chunk in filter(len, examples.chunks()):
        white = to_modes((chunk / scale).to(torch.complex64), rotations)[..., order] / subspace.deviation
        latents.append(white.flatten(1) @ subspace.directions.conj())
        residuals.append(
            _band_sums(power(white - (latents[-1] @ subspace.directions.T).view_as(white)), bands)
        )
    latent, residual = torch.cat(latents), torch.cat(residuals)
    residual[:n_fitted] *= subspace.optimism
    if n_components is None:
        n_components = min(max(len(latent) // 200, 1), 128)
        n_components -= n_components % 8 * (n_components > 8)
    if n_components > len(latent):
        raise ValueError(f"n_components must be at most the {len(latent)} examples, got {n_components}")
    n_latent = latent.shape[1]
    rank = n_latent if n_components == 1 else min(rank, n_latent)
    counts = _band_sums(torch.ones_like(subspace.deviation), bands)
    inside = _band_sums(energy(subspace.directions).view_as(subspace.deviation), bands)
    parts = _expectation_maximisation(latent, residual, counts, inside, n_components, rank, generator)

    # Components with a like diffuse part share it, which is what makes the posterior cheap.
    n_levels = next(n for n in range(min(n_components, 8), 0, -1) if n_components % n == 0)
    n_levels = n_components if n_components <= 16 else n_levels
    by_level = (parts.diffuse.log() * counts).sum((1, 2)).argsort()
    shares = parts.shares[by_level].view(n_levels, -1, 1, 1)
    diffuse = (parts.diffuse[by_level].unflatten(0, (n_levels, -1)) * shares).sum(1) / shares.sum(1)
    diffuse = diffuse * _band_sums(subspace.deviation.square(), bands) / counts
    # The latent vector is scaled to a mean power of 1 in each entry, which suits an optimiser.
    size = power(latent).mean(0).sqrt().clamp_min(1e-12)
    basis = subspace.directions.view(*subspace.deviation.shape, -1) * subspace.deviation[..., None] * size
    values = {
        "logits": parts.shares[by_level].log(),
        "basis": basis,
        "means": parts.means[by_level] / size,
        "factors": parts.factors[by_level] / size[:, None],
        "log_diffuse": diffuse.log(),
        "profile": subspace.profile,
        "order": order,
        **dict(zip(("delays", "rx", "tx"), rotations, strict=True)),
    }
    with torch.inference_mode(False):
        prior = GaussianMixture(
            examples.sizes, bands, n_levels, n_components, n_latent, rank, scale, examples.direct
        )
        prior.load_state_dict(
            {k: torch.view_as_real(v.resolve_conj()) if v.is_complex() else v for k, v in values.items()}
        )
    return prior.eval()


def _eigenvectors(x: Tensor, axis: int) -> Tensor:
    """Those of the covariance along one axis of the examples, with the direct link counted as a tenth."""
    if x.shape[axis] == 1:
        return x.new_ones(1, 1)
    covariance = torch.zeros(x.shape[axis], x.shape[axis], dtype=torch.complex128)
    for part, weight in ((x[:, :-1], 1.0), (x[:, -1:], 0.1)):
        rows = part.movedim(axis, -1).flatten(0, -2)
        own = (rows.T @ rows.conj()).to(covariance.dtype)
        covariance += weight * own / own.trace().real.clamp_min(1e-300)
    return torch.linalg.eigh(covariance)[1].to(x.dtype)


def _bands(x: Tensor) -> tuple[Tensor, list[int]]:
    """Sort the modes of x [n, N + 1, E] into bands of like power: their new order, and each band's size."""
    powers = power(x).mean(0)
    powers = torch.stack([powers[:-1].mean(0), powers[-1]], 1)
    decibels = 10 * (powers + 1e-3 * powers.mean(0) + 1e-30).log10()
    bands = [torch.arange(len(decibels))]
    while len(bands) < _MAX_BANDS:
        ranges = torch.stack([decibels[band].amax(0) - decibels[band].amin(0) for band in bands])
        if ranges.max() < 3:
            break
        widest, column = divmod(int(ranges.argmax()), 2)
        band = bands.pop(widest)
        values = decibels[band, column]
        upper = values > (values.max() + values.min()) / 2
        bands += [band[upper], band[~upper]]
    return torch.cat(bands), [len(band) for band in bands]


def _band_sums(values: Tensor, bands: list[int]) -> Tensor:
    """[..., G, 2]: values [..., N + 1, E] summed over each band, for the elements and the direct link."""
    both = torch.stack([values[..., :-1, :].sum(-2), values[..., -1, :]], -1)
    return torch.stack([band.sum(-2) for band in both.split(bands, -2)], -2)


def _subspace(
    x: Tensor, n_fitted: int, bands: list[int], max_latent: int, generator: torch.Generator
) -> _Subspace:
    """Factor analysis of x [n, N + 1, E] by subspace iteration, checked on the examples after `n_fitted`."""
    sizes, total = torch.tensor(bands), power(x).mean(0)
    counts = _band_sums(torch.ones_like(total), bands)

    def smoothed(powers: Tensor) -> tuple[Tensor, Tensor]:
        """The deviation [N + 1, E] and the profile [N] of the diffuse model nearest to `powers`."""
        powers = powers + _FLOOR * total + _FLOOR**2
        by_mode = (_band_sums(powers, bands) / counts).repeat_interleave(sizes, 0)
        profile = (powers[:-1] / by_mode[:, 0]).mean(1)
        profile = 1 + (profile - 1) * len(x) / (len(x) + 20)
        return torch.cat([profile[:, None] * by_mode[:, 0], by_mode[None, :, 1]]).sqrt(), profile

    deviation, profile = smoothed(total)
    basis = torch.randn(total.numel(), max_latent, dtype=x.dtype, generator=generator)
    for round_ in range(5):
        white = (x / deviation).flatten(1)
        fitted = white[:n_fitted]
        directions = basis / deviation.view(-1, 1)
        for _ in range(2):
            directions = torch.linalg.qr(fitted.T @ (fitted @ directions.conj()).conj())[0]
        latent = fitted @ directions.conj()
        directions = directions @ torch.linalg.eigh((latent.T @ latent.conj()).to(torch.complex128))[1].flip(
            1
        ).to(x.dtype)
        basis, latent = directions * deviation.view(-1, 1), white @ directions.conj()
        # A direction is kept if it is stronger than the diffuse part on examples that did not choose it.
        strength = power(latent[n_fitted:]).mean(0)
        kept = strength > 1.15 + 3 / math.sqrt(len(x) - n_fitted)
        kept[strength.argmax()] = True
        directions = directions[:, kept]
        left = power(white.addmm_(latent[:, kept], directions.T, alpha=-1)).view_as(x)
        seen, unseen = left[:n_fitted].mean(0), left[n_fitted:].mean(0)
        if round_ < 4:
            # The diffuse part goes on inside the subspace, where the projection has removed it.
            inside = energy(directions).view_as(total)
            deviation, profile = smoothed((unseen + inside) * deviation.square())
    optimism = (_band_sums(unseen, bands) / _band_sums(seen, bands).clamp_min(1e-20)).clamp(1, 1e6)
    return _Subspace(deviation, directions, profile, optimism, n_fitted)


class _Components(NamedTuple):
    """Shares [C], means [C, L], factors [C, L, r] and diffuse variances [C, G, 2], in whitened units."""

    shares: Tensor
    means: Tensor
    factors: Tensor
    diffuse: Tensor


def _expectation_maximisation(
    latent: Tensor,
    residual: Tensor,
    counts: Tensor,
    inside: Tensor,
    n_components: int,
    rank: int,
    generator: torch.Generator,
) -> _Components:
    """Fit a mixture of probabilistic PCA models by stochastic EM.

    Args:
        latent: [n, L], the examples in the subspace.
        residual: [n, G, 2], their energy outside it, by band.
        counts, inside: [G, 2], the dimensions of each band, and how many of them the subspace takes.
    """
    n_latent, outside = latent.shape[1], (counts - inside).clamp_min(0)
    # The first grouping is by direction, whatever the phase, since most channels have a random one.
    unit = latent / energy(latent).sqrt().clamp_min(1e-20)[:, None]
    starts = unit[torch.randperm(len(unit), generator=generator)[:n_components]]
    member = torch.cat([power(chunk @ starts.mH).argmax(1) for chunk in unit.split(4096)])
    for round_ in range(_EM_ROUNDS if n_components > 1 else 1):
        groups = _filled(
            list(member.argsort().split(torch.bincount(member, minlength=n_components).tolist())), latent
        )
        sizes = residual.new_tensor([len(group) for group in groups])
        means = torch.stack([latent[group].mean(0) for group in groups])
        moments = torch.stack([latent[group].T @ latent[group].conj() / len(group) for group in groups]).to(
            torch.complex128
        )
        # James-Stein: a mean that is no larger than its own sampling error is dropped.
        scatter = moments.diagonal(0, 1, 2).real.sum(1).float() - energy(means)
        means = (
            means
            * (1 - scatter / ((sizes - 1) * energy(means) + 1e-30)).clamp_min(0)[:, None]
            * (sizes > 1)[:, None]
        )
        values, vectors = torch.linalg.eigh(
            moments - means[..., None].to(torch.complex128) * means[:, None].conj()
        )
        values, vectors = values.flip(1).float().clamp_min(0), vectors.flip(2)[..., :rank].to(latent.dtype)
        left = torch.stack([residual[group].mean(0) for group in groups])
        overall = left.sum((1, 2)) + values[:, rank:].sum(1) + _FLOOR * values.sum(1) / n_latent + _FLOOR
        overall = overall / (counts.sum() - rank).clamp_min(1)
        # Within the subspace, what the factors leave is level; its share of each band is the subspace's.
        level = (values[:, rank:].sum(1) + overall) / (n_latent - rank + 1)
        diffuse = (left + level[:, None, None] * inside) / counts + _FLOOR * overall[:, None, None]
        strong = torch.maximum(values[:, :rank], level[:, None])
        parts = _Components(
            sizes / sizes.sum(), means, vectors * (strong - level[:, None]).sqrt()[:, None], diffuse
        )
        if round_ == _EM_ROUNDS - 1 or n_components == 1:
            break
        constant = (
            sizes.log()
            - strong.log().sum(1)
            - (n_latent - rank) * level.log()
            - (outside * diffuse.log()).sum((1, 2))
        )
        filters = (vectors * (1 / level[:, None] - 1 / strong).sqrt()[:, None]).conj()
        offsets, filters = (means[:, None] @ filters).flatten(), filters.transpose(0, 1).flatten(1)
        members = []
        for z, rest in zip(latent.split(1024), residual.split(1024), strict=True):
            squares = energy(z)[:, None] - 2 * (z @ means.mH).real + energy(means)
            explained = energy(torch.addmm(offsets, z, filters, beta=-1).view(len(z), n_components, rank))
            scores = constant - squares / level + explained - rest.flatten(1) @ (1 / diffuse.flatten(1)).T
            members.append(
                (scores - torch.empty_like(scores).exponential_(generator=generator).log()).argmax(1)
            )
        member = torch.cat(members)
    return parts


def _filled(groups: list[Tensor], latent: Tensor) -> list[Tensor]:
    """The groups of examples, with each that is nearly empty replaced by half of the largest."""
    least = max(1, len(latent) // (8 * len(groups)))
    for index in range(len(groups)):
        if len(groups[index]) < least:
            largest = max(range(len(groups)), key=lambda i: len(groups[i]))
            members = groups[largest]
            halves = members[power(latent[members] @ latent[members[0]].conj()).argsort()].tensor_split(2)
            groups[largest], groups[index] = halves
    return groups

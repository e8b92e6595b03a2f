"""The algebra of a mixture of Gaussians that is observed through RIS patterns.

There are N elements, E modes in G bands, P patterns and L latent dimensions. The mixture has J levels, each
of M components of rank r.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.core.numerics import energy, power


class Gaussians(NamedTuple):
    """The model that `GaussianMixture` describes.

    Attributes:
        log_weights, means, factors: [J M], [J M, L] and [J M, L, r].
        basis: [N + 1, E, L]; the last row is the direct link.
        diffuse: [J, G, 2], the variance of an element's entries and of the direct link's.
        profile: [N], each element's factor on that variance.
        bands: The number of modes in each band.
    """

    log_weights: Tensor
    basis: Tensor
    means: Tensor
    factors: Tensor
    diffuse: Tensor
    profile: Tensor
    bands: list[int]

    def variances(self) -> Tensor:
        """[J, N + 1, E], those of the diffuse part."""
        by_mode = self.diffuse.repeat_interleave(self.profile.new_tensor(self.bands).long(), 1)
        return torch.cat([self.profile[:, None] * by_mode[:, None, :, 0], by_mode[:, None, :, 1]], 1)

    def latent_root(self) -> Tensor:
        """[L, L], whose product with its conjugate transpose is the latent vector's second moment."""
        columns = (
            torch.cat([self.means[..., None], self.factors], -1) * (self.log_weights / 2).exp()[:, None, None]
        )
        values, vectors = torch.linalg.eigh(torch.einsum("clr,cmr->lm", columns, columns.conj()))
        return vectors * values.clamp_min(0).sqrt()

    @torch.no_grad()
    def powers(self) -> Tensor:
        """[N + 1], the mean power of an entry of each element's channel, and of the direct link."""
        shares = self.log_weights.exp().view(len(self.diffuse), -1).sum(1)
        return energy(self.basis @ self.latent_root()).mean(1) + shares @ self.variances().mean(2)

    def mean_power(self) -> float:
        """The mean power of an entry of the end-to-end channel, under random phases."""
        return float(self.powers().sum())


class Fit(NamedTuple):
    """The posterior for n observed users.

    Attributes:
        shares: [n, J, M], the probability of each component.
        coordinates: [n, J, M, 1 + r], the posterior mean in each component's `Posterior.columns`.
        latent: [n, J, L], the sum over each level's components of their share times their latent mean.
        whitened: For each band, the observations times each level's inverse covariance, [J, P, n, modes].
        distance: [n], the squared Mahalanobis distance from the components, as a mean by their shares.
        log_likelihood: [n], but for a constant.
    """

    shares: Tensor
    coordinates: Tensor
    latent: Tensor
    whitened: list[Tensor]
    distance: Tensor
    log_likelihood: Tensor


class Posterior:
    """All that the posterior needs of the patterns A [P, N] and the noise variance, for any observations.

    The diffuse part and the noise have a covariance S [P, P] in each level and band. Given S, Woodbury's
    identity leaves one r x r system for each component.
    """

    def __init__(self, model: Gaussians, patterns: Tensor, noise: float) -> None:
        self.model, self.patterns = model, patterns
        n_levels, n_patterns = len(model.diffuse), len(patterns)
        elements, direct = model.diffuse[..., None, None].unbind(2)
        eye = torch.eye(n_patterns, dtype=patterns.dtype, device=patterns.device)
        root = torch.linalg.cholesky(
            elements * ((patterns * model.profile) @ patterns.mH) + direct + noise * eye
        )
        self.root, self.inverse = root, torch.cholesky_inverse(root)  # [J, G, P, P]
        log_det = _log_det(root) @ root.real.new_tensor(model.bands)

        self.seen_basis = torch.tensordot(patterns, model.basis[:-1], 1) + model.basis[-1]  # [P, E, L]
        bands = self.seen_basis.split(model.bands, 1)
        weighted = [
            (self.inverse[:, g] @ band.flatten(1)).unflatten(2, band.shape[1:])
            for g, band in enumerate(bands)
        ]
        self.weighted_basis = torch.cat(weighted, 2).flatten(1, 2)  # [J, P E, L]
        gram = self.seen_basis.flatten(0, 1).mH @ self.weighted_basis

        means, factors = model.means.unflatten(0, (n_levels, -1)), model.factors.unflatten(0, (n_levels, -1))
        eye = torch.eye(factors.shape[-1], dtype=patterns.dtype, device=patterns.device)
        root = torch.linalg.cholesky(eye + factors.mH @ gram[:, None] @ factors)
        # The posterior covariance of a component's latent vector is spread @ spread^H.
        spread = torch.linalg.solve_triangular(root.mH, factors, upper=True, left=False)
        self.columns = torch.cat([means[..., None], spread], -1)  # [J, M, L, 1 + r]
        self.offsets = torch.einsum("jmlr,jml->jmr", self.columns.conj(), means @ gram.mT)
        self.log_priors = model.log_weights.view(n_levels, -1) - log_det[:, None] - _log_det(root)

    def fit(self, y: Tensor) -> Fit:
        """The posterior for observations y [n, P, E]."""
        bands = [band.contiguous() for band in y.transpose(0, 1).split(self.model.bands, 2)]
        whitened = [
            (self.inverse[:, g] @ band.flatten(1)).unflatten(2, band.shape[1:])
            for g, band in enumerate(bands)
        ]
        pairs = zip(whitened, bands, strict=True)
        squares = torch.stack(
            [(torch.view_as_real(w) * torch.view_as_real(b)).sum(1).sum((2, 3)) for w, b in pairs]
        ).sum(0)
        matched = y.flatten(1) @ self.weighted_basis.conj()  # [J, n, L]
        along = torch.einsum("jnl,jmlr->njmr", matched, self.columns.conj())
        innovation = along[..., 1:] - self.offsets[..., 1:]
        distances = (
            squares.T[..., None] - 2 * along[..., 0].real + self.offsets[..., 0].real - energy(innovation)
        )
        scores = (self.log_priors - distances).flatten(1)
        shares = scores.softmax(1).view_as(distances)
        coordinates = torch.cat([torch.ones_like(along[..., :1]), innovation], -1)
        latent = torch.einsum("njmr,jmlr->njl", coordinates * shares[..., None], self.columns)
        return Fit(
            shares, coordinates, latent, whitened, (shares * distances).sum((1, 2)), scores.logsumexp(1)
        )

    def mean(self, fit: Fit) -> Tensor:
        """The posterior mean [n, N + 1, E] of the channels."""
        model, n_patterns = self.model, len(self.patterns)
        explained = (fit.latent.transpose(0, 1) @ self.weighted_basis.mT).unflatten(2, (n_patterns, -1))
        by_level = fit.shares.sum(2).T[..., None, None]
        residual = by_level * torch.cat(fit.whitened, 3).transpose(1, 2) - explained  # [J, n, P, E]
        variances = model.diffuse.repeat_interleave(model.profile.new_tensor(model.bands).long(), 1)
        elements = (self.patterns * model.profile).mH @ (residual * variances[:, None, None, :, 0]).sum(0)
        direct = (residual.sum(2) * variances[:, None, :, 1]).sum(0)
        low_rank = (fit.latent.sum(1) @ model.basis.flatten(0, 1).T).unflatten(1, model.basis.shape[:2])
        return low_rank + torch.cat([elements, direct[:, None]], 1)

    def error_function(self, lines: Tensor) -> Callable[[Fit], Tensor]:
        """What gives the posterior variance [n] of an end-to-end entry, when the `lines` have random phases.

        How much of a latent error the diffuse part's estimate takes up is worked out for the middle level.
        """
        model, patterns = self.model, self.patterns
        # The end-to-end channel is a sum of rows with independent phases: the lines, then all that is fixed.
        row = torch.where(lines < 0, lines.max() + 1, lines)
        gain = torch.where(
            lines < 0, patterns[0], (power(patterns).mean(0) + 1e-30).sqrt().to(patterns.dtype)
        )

        def rows(elements: Tensor, direct: Tensor) -> Tensor:
            fixed = torch.cat([direct.new_zeros(int(lines.max()) + 1, *direct.shape), direct[None]])
            return fixed.index_add(0, row, elements * gain.view(-1, *(1,) * direct.ndim))

        ones = torch.ones_like(patterns[:, 0])
        of_elements = rows((patterns * model.profile).mH, 0 * ones)  # [rows, P]
        of_direct = rows(torch.zeros_like(patterns.T), ones)
        elements, direct = model.diffuse.unbind(2)
        cross = elements[..., None, None] * of_elements + direct[..., None, None] * of_direct
        # Through the factor, since a strong direct link would leave few digits after the inverse.
        explained = energy(torch.linalg.solve_triangular(self.root, cross.mH, upper=False), 2)
        filters = cross[len(cross) // 2] @ self.inverse[len(cross) // 2]  # [G, rows, P]
        before = elements * (power(gain) @ model.profile) + direct
        diffuse = (before - explained) @ before.new_tensor(model.bands)

        bands = self.seen_basis.split(model.bands, 1)
        taken = torch.cat([torch.tensordot(filters[g], b, 1) for g, b in enumerate(bands)], 1)
        left = (rows(model.basis[:-1], model.basis[-1]) - taken).flatten(0, 1)
        metric = left.mH @ left
        grams = self.columns.mH @ metric @ self.columns
        within = grams.diagonal(0, -2, -1)[..., 1:].real.sum(-1) + diffuse[:, None]

        def error(fit: Fit) -> Tensor:
            latent, coordinates = fit.latent.sum(1), fit.coordinates.permute(1, 2, 0, 3)
            squares = ((coordinates.conj() @ grams) * coordinates).real.sum(-1).permute(2, 0, 1)
            total = (fit.shares * (within + squares)).sum((1, 2)) - (
                (latent.conj() @ metric) * latent
            ).real.sum(1)
            return total.clamp_min(0) / model.basis.shape[1]

        return error


def _log_det(root: Tensor) -> Tensor:
    return 2 * root.diagonal(0, -2, -1).real.log().sum(-1)


def to_modes(x: Tensor, rotations: Sequence[Tensor]) -> Tensor:
    """[..., E] from [..., K, n_rx, n_tx], by the eigenvectors in the columns of each axis's rotation."""
    for axis, rotation in zip((-3, -2, -1), rotations, strict=True):
        if len(rotation) > 1:
            x = (x.movedim(axis, -1) @ rotation.conj()).movedim(-1, axis)
    return x.flatten(-3)


def from_modes(x: Tensor, rotations: Sequence[Tensor]) -> Tensor:
    """The inverse of `to_modes`."""
    shape = [len(rotation) for rotation in rotations]
    return to_modes(x.unflatten(-1, shape), [rotation.mH for rotation in rotations]).unflatten(-1, shape)

"""A panel as the solvers see it: paths, each driven by one control."""

from __future__ import annotations

import functools
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from risbf_torch.core.factors import plain_paths
from risbf_torch.core.numerics import peak
from risbf_torch.core.panel import Panel
from risbf_torch.problem.schedule import SOFTNESS


class Wiring:
    """Which control drives each path, and with which states.

    Stuck elements join the direct link. A group whose elements have the same states is one matrix,
    and so needs no more paths than that has rank.

    Args:
        panel: The hardware, or None for no RIS at all.
        n_ris, rank: The elements, and the paths that the channels have for each.
        side: The smaller side of the end-to-end matrix.

    Attributes:
        owner: [n_paths], each path's control, in rising order.
        basis: [1 or K, n_basis, 1 or n_paths]. A path's coefficient is its control's weights times this.
        plain: Whether each control has one path, and all have the same states.
        same_elements: Whether the controls are the elements themselves.
    """

    def __init__(self, panel: Panel | None, n_ris: int, rank: int, side: int) -> None:
        self.absent, panel = panel is None, panel or Panel()
        labels = panel.labels(n_ris).numpy()  # first, since it checks the panel against the channels
        self.alphabet, self.continuous, self._rank = panel._alphabet, panel.continuous, rank
        table = np.array([[self.alphabet.basis]]) if self.continuous else panel.states.numpy()
        self._table = np.broadcast_to(table, (len(table), n_ris, table.shape[2]))
        self._stuck = np.arange(n_ris) if self.absent else np.array(list(panel.stuck), int)
        self._stuck_states = np.array([0 if self.continuous else s for s in panel.stuck.values()], int)
        if self.absent or self.continuous:
            self._stuck_phi = np.array([list(panel.stuck.values()) or [0] * len(self._stuck)], complex)
        else:
            self._stuck_phi = self._table[:, self._stuck, self._stuck_states]

        live = np.setdiff1d(np.arange(n_ris), self._stuck)
        self._control = np.zeros(n_ris, int)
        self._control[live] = np.unique(labels[live], return_inverse=True)[1]
        live = live[np.argsort(self._control[live], kind="stable")]
        counts = np.bincount(self._control[live], minlength=1)
        firsts = np.cumsum(counts) - counts
        # With every element stuck, one control drives a path of zero.
        self._leaders = live[firsts] if len(live) else firsts
        by_element = bool((table != table[:, :1]).any())
        merged = (counts * rank > side) & (not by_element)
        self.n_controls = len(counts)
        self.owner = np.repeat(np.arange(len(counts)), np.where(merged, side, np.maximum(counts * rank, 1)))
        self.first_paths = np.searchsorted(self.owner, np.arange(len(counts)))

        # The paths that are kept, those to be summed (by the size of their group), and the order of all.
        kept = live[~merged[self._control[live]]]
        self._kept, self._sums = self._paths(kept), []
        owners = [np.repeat(self._control[kept], rank)]
        for count in np.unique(counts[merged]):
            controls = np.flatnonzero(merged & (counts == count))
            self._sums.append(self._paths(live[firsts[controls, None] + np.arange(count)]))
            owners.append(np.repeat(controls, side))
        self._order = np.argsort(np.concatenate(owners), kind="stable")
        self._path = self.first_paths[self._control]
        if by_element and len(live):
            self._path[live] = np.arange(len(live)) * rank
        elements = np.repeat(live, rank) if by_element and len(live) else [0]
        self.basis = np.ascontiguousarray(table[:, elements].swapaxes(1, 2))
        self.plain = len(self.owner) == self.n_controls and self.basis.size == table.shape[2]
        self._same_paths = np.array_equal(self._kept, np.arange(n_ris * rank))
        self.same_elements = self._same_paths and len(self.owner) == n_ris == self.n_controls

    def _paths(self, elements: ndarray) -> ndarray:
        """The channels' paths [..., n * rank] of `elements` [..., n]."""
        paths = elements[..., None] * self._rank + np.arange(self._rank)
        return paths.reshape(*elements.shape[:-1], -1)

    @cached_property
    def directions(self) -> ndarray:
        """The basis about its mean. The simplex projection ignores that shift; step rules should too."""
        return self.basis if self.continuous else self.basis - self.basis.mean(1, keepdims=True)

    @cached_property
    def reach(self) -> float:
        """The largest modulus of a coefficient, or 1, that of the direct link."""
        return max(float(abs(self.basis).max()), 1.0)

    @property
    def planar(self) -> bool:
        """Whether a coefficient can move in two directions, and not only along a line."""
        return self.continuous or self.basis.shape[1] > 2

    def _typical(self, table: ndarray) -> ndarray:
        """What stands for each control [n_basis, 1 or n_controls]: its first path, in mid-band."""
        middle = table[len(table) // 2]
        return middle if middle.shape[1] == 1 else middle[:, self.first_paths]

    @cached_property
    def leaning(self) -> ndarray:
        """[n_basis, 1 or n_controls]: a soft start for phase z has the weights centre + Re(conj(this) z)."""
        own = self._typical(self.directions)
        reach = np.maximum(abs(own).max(0), 1e-300) * (1 if self.continuous else len(own))
        return own * (SOFTNESS / reach)

    @cached_property
    def static(self) -> Tensor:
        """The setting [1, n_controls] of a static RIS: each control in its reflecting state nearest to 1."""
        if self.continuous:
            return torch.from_numpy(np.ones((1, self.n_controls), complex))
        own = self._typical(self.basis)
        return self._each(np.where(own != 0, abs(own - 1), np.inf).argmin(0))

    @cached_property
    def opposite(self) -> Tensor:
        """The setting farthest from the static one: the -1 of a binary codebook."""
        if self.continuous:
            return -self.static
        own = self._typical(self.basis)
        return self._each(abs(own - np.take_along_axis(own, self.static.numpy(), 0)).argmax(0))

    def _each(self, states: ndarray) -> Tensor:
        return torch.from_numpy(np.broadcast_to(states, (1, self.n_controls)).copy())

    def random(self, seed: int) -> Tensor:
        """A uniformly random setting [1, n_controls]."""
        rng, shape = np.random.default_rng(seed), (1, self.n_controls)
        if self.continuous:
            return torch.from_numpy(np.exp(2j * np.pi * rng.random(shape)))
        return torch.from_numpy(rng.integers(len(self.alphabet.basis), size=shape))

    def phases(self, setting: Tensor) -> Tensor:
        """The unit phases [batch, n_controls] that lean towards `setting`."""
        if self.continuous:
            return setting
        leaning = torch.from_numpy(np.exp(1j * np.angle(self.leaning))).to(setting.device)
        return leaning.expand(-1, self.n_controls).gather(0, setting)

    def setting(self, given: Tensor) -> Tensor:
        """The setting [..., n_controls] nearest to elements' states or coefficients [..., 1 or K, n_ris]."""
        given = given[..., self._leaders]
        if not given.is_complex():
            return given[..., 0, :]
        if self.continuous:
            return torch.where(given == 0, 1, given.sgn())[..., 0, :]
        table = torch.from_numpy(self._table[:, self._leaders]).to(given.device, given.dtype)
        return (given[..., None] - table).abs().square().sum(-3).argmin(-1)

    def lower(self, h_sr: Tensor, h_rd: Tensor, h_sd: Tensor | None = None) -> list[Tensor]:
        """Hops [..., 1 or K, rows, columns] over the controls' paths, from those over the elements'."""
        if len(self._stuck) and not self.absent:
            paths = self._paths(self._stuck)
            phi = torch.from_numpy(self._stuck_phi.repeat(self._rank, 1)).to(h_sr.device, h_sr.dtype)
            fixed = (h_rd[..., paths] * phi[:, None]) @ h_sr[..., paths, :]
            h_sd = fixed if h_sd is None else h_sd + fixed
        if not len(self._order):
            h_sr, h_rd = 0 * h_sr.sum(-2, keepdim=True), 0 * h_rd.sum(-1, keepdim=True)
        elif not self._same_paths:
            h_sr, h_rd = self._regroup(h_sr, h_rd)
        return [h_sr, h_rd] if h_sd is None else [h_sr, h_rd, h_sd]

    def _regroup(self, h_sr: Tensor, h_rd: Tensor) -> tuple[Tensor, Tensor]:
        n_rx, n_tx = h_rd.shape[-2], h_sr.shape[-1]
        parts = [(h_sr[..., self._kept, :], h_rd[..., self._kept])]
        # The identity that stands in for one hop gets that hop's size, so that all paths scale alike.
        scale = peak(h_sr if n_rx > n_tx else h_rd, 3)[..., None] if self._sums else None
        for paths in self._sums:
            if min(n_rx, n_tx) == 1:
                sums = (h_rd.mT * h_sr).mT.index_select(-1, torch.from_numpy(paths.ravel()).to(h_sr.device))
                sums = sums.unflatten(-1, paths.shape).sum(-1).mT.unflatten(-1, (n_rx, n_tx))
            else:
                sums = h_rd[..., paths].transpose(-3, -2) @ h_sr[..., paths, :]
            assert scale is not None
            parts.append(plain_paths(sums, scale))

        def joined(hops: list[Tensor]) -> Tensor:
            lead = torch.broadcast_shapes(*(hop.shape[:-2] for hop in hops))
            return torch.cat([hop.expand(*lead, -1, -1) for hop in hops], -2)[..., self._order, :]

        return joined([first for first, _ in parts]), joined([second.mT for _, second in parts]).mT

    def element_states(self, states: Tensor) -> Tensor | None:
        """[batch, n_ris] from the controls' setting [batch, n_controls]; None if there are no states."""
        if self.continuous or self.absent:
            return None
        return self._spread(states, self._control, self._stuck_states)

    def element_phi(self, phi: Tensor) -> Tensor:
        """[batch, 1 or K, n_ris] from the paths' coefficients [batch, 1 or K, n_paths]."""
        return self._spread(phi, self._path, self._stuck_phi)

    def _spread(self, values: Tensor, sources: ndarray, stuck: ndarray) -> Tensor:
        if self.same_elements:
            return values
        values = values[..., sources]
        values[..., self._stuck] = torch.from_numpy(stuck).to(values.device, values.dtype)
        return values


wiring_of = functools.lru_cache(maxsize=16)(Wiring)

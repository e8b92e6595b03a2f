"""A panel as the solvers see it: paths, each driven by one control."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch import checks
from risbf_torch.core.coupling import absorb_fixed
from risbf_torch.core.factors import plain_paths
from risbf_torch.core.numerics import peak, plus
from risbf_torch.core.panel import Panel


class Wiring:
    """Which control drives each path, and with which states.

    A control is a line of the panel that sets one element or a group of them. A path is a column of the
    hop from the RIS times a row of the hop to it. Stuck elements join the direct link. A group whose
    elements have the same states is one matrix, and so needs no more paths than that has rank.

    Args:
        panel: The hardware, or None for no RIS at all.
        n_ris, rank: The elements, and the paths that the channels have for each.
        side: The smaller side of the end-to-end matrix.
        cascaded: Whether the channels are a matrix for each element. Their rank is then the highest in the
            batch, so it must not decide which groups become one matrix.
        coupled: Whether the elements are coupled. A group is then no single matrix, and keeps all its paths.
        two_sided: Whether this is a STAR panel with users on its sides. Each element then counts as two on
            one control: the n_ris fronts, whose states are the reflections, and then the n_ris backs.

    Attributes:
        owner: [n_paths], each path's control, in rising order.
        first_paths: [n_controls], where each control's paths begin.
        static_paths: [n_controls], the path whose coefficient a static RIS puts nearest to 1. On a STAR
            panel that is a front and a back in turn, so that the users on both sides have a signal.
        leaders: [n_controls], the first element of each control.
        path_states: [1 or K, n_states, 1 or n_paths], the coefficient that each state gives to each path.
        same_elements: Whether the controls are the elements themselves.
    """

    def __init__(
        self,
        panel: Panel | None,
        n_ris: int,
        rank: int,
        side: int,
        cascaded: bool = False,
        coupled: bool = False,
        two_sided: bool = False,
    ) -> None:
        self.absent, panel = panel is None, panel or Panel()
        labels = panel.labels(n_ris).numpy()  # first, since it checks the panel against the channels
        self.n_states, self.amplitude, self._rank = panel.n_states, panel.amplitude, rank
        self._n_elements = n_ris
        table, stuck = panel.states.numpy(), dict(panel.stuck)
        if two_sided:
            assert panel.transmission is not None
            table = torch.cat(
                [t.expand(-1, n_ris, -1) for t in (panel.states, panel.transmission)], 1
            ).numpy()
            stuck |= {element + n_ris: state for element, state in stuck.items()}
            labels, n_ris = np.tile(labels, 2), 2 * n_ris
        self._table = np.broadcast_to(table, (len(table), n_ris, self.n_states))
        self._stuck = np.arange(n_ris) if self.absent else np.array(list(stuck), int)
        if self.absent or panel.continuous:
            self._stuck_phi = np.array([list(stuck.values()) or [0] * len(self._stuck)], complex)
        else:
            self._stuck_states = np.array(list(stuck.values()), int)
            self._stuck_phi = self._table[:, self._stuck, self._stuck_states]

        live = np.setdiff1d(np.arange(n_ris), self._stuck)
        self._control = np.zeros(n_ris, int)
        self._control[live] = np.unique(labels[live], return_inverse=True)[1]
        live = live[np.argsort(self._control[live], kind="stable")]
        counts = np.bincount(self._control[live], minlength=1)
        firsts = np.cumsum(counts) - counts
        # With every element stuck, one control drives a path of zero.
        self.leaders = live[firsts] if len(live) else firsts
        by_element = two_sided or bool((table != table[:, :1]).any())
        # For cascaded channels, this guess costs at most sqrt(side) times the fewest paths possible.
        merged = (counts * (side**0.5 if cascaded else rank) > side) & (not (by_element or coupled))
        self.n_controls = len(counts)
        self.owner = np.repeat(np.arange(len(counts)), np.where(merged, side, np.maximum(counts * rank, 1)))
        self.n_paths = len(self.owner)
        self.first_paths = np.searchsorted(self.owner, np.arange(len(counts)))
        self.static_paths = self.first_paths.copy()
        if two_sided:
            self.static_paths[1::2] += counts[1::2] * rank // 2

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
        self._path_elements = np.repeat(live, rank) if by_element and len(live) else self.leaders[self.owner]
        self.path_states = np.ascontiguousarray(table[:, elements].swapaxes(1, 2))
        self._same_paths = np.array_equal(self._kept, np.arange(n_ris * rank))
        self.same_elements = self._same_paths and len(self.owner) == n_ris == self.n_controls

    def _paths(self, elements: ndarray) -> ndarray:
        """The channels' paths [..., n * rank] of `elements` [..., n]."""
        paths = elements[..., None] * self._rank + np.arange(self._rank)
        return paths.reshape(*elements.shape[:-1], -1)

    @property
    def leader_states(self) -> ndarray:
        """[1 or K, n_controls, n_states], the states of each control's first element."""
        return self._table[:, self.leaders]

    def control_paths(self) -> list[slice]:
        """The paths of each control."""
        return list(map(slice, self.first_paths.tolist(), [*self.first_paths[1:].tolist(), self.n_paths]))

    def lower(self, h_sr: Tensor, h_rd: Tensor, h_sd: Tensor | None = None) -> list[Tensor]:
        """Hops [..., 1 or K, rows, columns] over the controls' paths, from those over the elements'."""
        if len(self._stuck) and not self.absent:
            paths = self._paths(self._stuck)
            phi = torch.from_numpy(self._stuck_phi.repeat(self._rank, 1)).to(h_sr.device, h_sr.dtype)
            fixed = (h_rd[..., paths] * phi[:, None]) @ h_sr[..., paths, :]
            h_sd = fixed if h_sd is None else plus(h_sd, fixed)
        if not len(self._order):
            h_sr, h_rd = 0 * h_sr.sum(-2, keepdim=True), 0 * h_rd.sum(-1, keepdim=True)
        elif not self._same_paths:
            h_sr, h_rd = self._regroup(h_sr, h_rd)
        return [h_sr, h_rd] if h_sd is None else [h_sr, h_rd, h_sd]

    def lower_coupled(self, paths: list[Tensor], coupling: Tensor) -> list[Tensor]:
        """`lower` for coupled elements. `coupling` [..., 1 or K, n_ris, n_ris] comes last in the result."""
        if self._same_paths:
            return [*paths, coupling]
        h_sr, h_rd, *direct = paths
        h_sd = direct[0] if direct else h_sr.new_zeros(1, h_rd.shape[-2], h_sr.shape[-1])
        phi = torch.from_numpy(self._stuck_phi).to(h_sr.device, h_sr.dtype)
        hops = absorb_fixed([h_sr, h_rd, h_sd, coupling], self._kept, self._stuck, phi)
        if len(self._kept):
            return hops
        return [pad(hops[0], (0, 0, 0, 1)), pad(hops[1], (0, 1)), hops[2], pad(hops[3], (0, 1, 0, 1))]

    def _regroup(self, h_sr: Tensor, h_rd: Tensor) -> tuple[Tensor, Tensor]:
        """Drop the stuck elements' paths, replace large groups by their sums, and sort by control."""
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
        """[batch, n_ris] from the controls' setting [batch, n_controls]; None if there is no RIS."""
        if self.absent:
            return None
        return self._spread(states, self._control, self._stuck_states)[..., : self._n_elements]

    def element_phi(self, phi: Tensor) -> Tensor:
        """[batch, 1 or K, n_ris or 2 * n_ris] from the paths' coefficients [batch, 1 or K, n_paths]."""
        return self._spread(phi, self._path, self._stuck_phi)

    def path_phi(self, phi: Tensor) -> Tensor:
        """The inverse of `element_phi`."""
        return phi[..., self._path_elements]

    def _spread(self, values: Tensor, sources: ndarray, stuck: ndarray) -> Tensor:
        if self.same_elements:
            return values
        values = values[..., sources]
        values[..., self._stuck] = torch.from_numpy(stuck).to(values.device, values.dtype)
        return values


@functools.lru_cache(maxsize=16)
def wiring_of(*arguments: Any) -> Wiring:
    """The `Wiring` of these arguments, which is worked out once."""
    with checks.outside_transforms():
        return Wiring(*arguments)

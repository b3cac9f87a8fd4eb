# SPDX-License-Identifier: GPL-3.0-or-later
"""What a sweep's beams make of a path from each direction."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import hermitian, inverse_root
from ..checks import ComplexArray, FloatArray, numeric_array
from ..correction.whitening import whitening_matrix
from .array import Array, as_array

_FINE_CELLS, _MOST_CELLS = 2**19, 2**25  # pairs of directions
_DARKEST = 1e-4  # of the mean; it keeps a direction that no beam covers from scoring
_PLAINLY_REGULAR = 1e-6  # the determinant of a combiner's normalised Gram matrix


def _beams(name: str, value: ArrayLike, axes: str, *shape: int) -> ComplexArray:
    beams = numeric_array(name, value).astype(complex)
    if beams.shape == shape[:-1] and shape[-1] == 1:
        beams = beams[..., None]
    if beams.shape != shape:
        hint = "; are its axes in another order?" if sorted(beams.shape) == sorted(shape) else ""
        raise ValueError(
            f"{name} must be ({axes}), here {shape}, but the shape is {beams.shape}{hint}"
        )
    if not np.isfinite(beams).all():
        raise ValueError(f"{name} hold NaN or infinite values")
    return beams


def _whitening(combiners: ComplexArray) -> ComplexArray:
    gram = hermitian(combiners) @ combiners
    scale = np.prod(np.einsum("mii->mi", gram).real, axis=1)
    if (np.linalg.det(gram).real > _PLAINLY_REGULAR * scale).all():
        return inverse_root(gram)
    matrices = []
    for frame, combiner in enumerate(combiners):
        try:
            matrices.append(whitening_matrix(combiner, combiner.shape[1]))
        except ValueError as error:
            raise ValueError(f"frame {frame}: {error}") from None
    return np.array(matrices)


class Sweep:
    """The beams of a sweep. Whitened, a path gives frame m
    rx_response[m, :, arrival] * tx_response[m, departure]."""

    def __init__(
        self, frames: int, chains: int, rx: Any, tx: Any, combiners: Any, precoders: Any
    ) -> None:
        if (tx is None) != (precoders is None):
            raise ValueError(
                "the transmit array and the precoders go together: give both or neither"
            )
        self.frames, self.chains, self.has_tx = frames, chains, tx is not None
        self.rx, self.tx = as_array(rx), as_array(tx) if self.has_tx else Array("ula:1")
        if combiners is None and chains != self.rx.size:
            raise ValueError(
                f"without combiners the chains are the antennas, but there are {chains} chain(s) "
                f"and {self.rx.size} antennas"
            )
        if combiners is None:
            combiners = np.broadcast_to(np.eye(chains), (frames, chains, chains))
        w = _beams(
            "the combiners", combiners, "frames, antennas, chains", frames, self.rx.size, chains
        )
        f = precoders if self.has_tx else np.ones((frames, 1))
        self._precoders = _beams("the precoders", f, "frames, antennas", frames, self.tx.size)
        if not self._precoders.any():
            raise ValueError("the precoders are all zero")
        self.whitening = _whitening(w)
        self._combining = (self.whitening @ hermitian(w)).reshape(frames * chains, -1)

        self.distinct = len(
            {row.tobytes() for row in np.hstack([w.reshape(frames, -1), self._precoders])}
        )

        self.manifolds = self.rx._manifold, self.tx._manifold
        self.grids = [manifold.grid(4) for manifold in self.manifolds]
        if self.cells > _FINE_CELLS:
            self.grids = [manifold.grid(2) for manifold in self.manifolds]
        if max(self.cells, frames * chains * len(self.grids[0])) > _MOST_CELLS:
            raise ValueError(
                "these arrays have too many directions to search; are they in wavelengths?"
            )
        self.rx_response = self.combine(self.manifolds[0].response(self.grids[0]))
        self.tx_response = self.launch(self.manifolds[1].response(self.grids[1]))
        # (arrivals, departures): the energy that the sweep takes in from a path of unit gain.
        self.atom_energy = (np.abs(self.rx_response) ** 2).sum(axis=1).T @ np.abs(
            self.tx_response
        ) ** 2
        self.atom_energy += _DARKEST * self.atom_energy.mean()
        # The coordinates that can vary, among the receiver's and then the transmitter's.
        self.free = np.concatenate([manifold.high > manifold.low for manifold in self.manifolds])

    @property
    def cells(self) -> int:
        return len(self.grids[0]) * len(self.grids[1])

    def combine(self, responses: ComplexArray) -> ComplexArray:
        """(antennas, ...) to (frames, chains, ...)."""
        flat = self._combining @ responses.reshape(len(responses), -1)
        return flat.reshape(self.frames, self.chains, *responses.shape[1:])

    def launch(self, responses: ComplexArray) -> ComplexArray:
        """(antennas, ...) to (frames, ...)."""
        flat = self._precoders @ responses.reshape(len(responses), -1).conj()
        return flat.reshape(self.frames, *responses.shape[1:])

    def sides(self, points: FloatArray) -> list[FloatArray]:
        """A path's coordinates are its arrival's and then its departure's."""
        return [points[..., : self.manifolds[0].dims], points[..., self.manifolds[0].dims :]]

    def confine(self, points: FloatArray) -> FloatArray:
        return np.hstack(
            [c.confine(p) for c, p in zip(self.manifolds, self.sides(points), strict=True)]
        )

    def at_cell(self, cell: int) -> FloatArray:
        arrival, departure = divmod(cell, len(self.grids[1]))
        return np.r_[self.grids[0][arrival], self.grids[1][departure]]

    def atoms(self, points: FloatArray) -> ComplexArray:
        """(frames, chains, 1 + coordinates, paths): each path's gains, and their derivatives."""
        arrivals, departures = self.sides(points)
        rx_response = self.combine(self.manifolds[0].with_slopes(arrivals))
        tx_response = self.launch(self.manifolds[1].with_slopes(departures))[:, None]
        return np.concatenate(
            [rx_response * tx_response[:, :, :1], rx_response[:, :, :1] * tx_response[:, :, 1:]],
            axis=2,
        )

    def match(self, gains: ComplexArray, coherent: bool) -> ComplexArray:
        """Whitened (frames, chains) against every cell; (arrivals, departures)."""
        received = (gains.conj()[:, None] @ self.rx_response)[:, 0]
        if coherent:
            return (received.T @ self.tx_response).conj()
        return np.abs(received).T @ np.abs(self.tx_response)

# SPDX-License-Identifier: GPL-3.0-or-later
"""What a sweep's beams make of a path from each direction."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...algebra import hermitian, inverse_root, power_of
from ...checks import BoolArray, ComplexArray, FloatArray, numeric_array
from ...correction.whitening import whitening_matrix
from ..arrays.array import Array, as_array

_FINE_CELLS, _MOST_CELLS = 2**19, 2**25  # pairs of directions
_DARKEST = 1e-4  # of the mean; it keeps a direction that no beam covers from scoring
_CELLS_PER_WEIGHT = 6  # at most, that are independent, for each antenna and coordinate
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


def rows_of(precoders: Any) -> int:
    """Of the training that goes with these."""
    shape = numeric_array("the precoders", precoders).shape
    return shape[2] if len(shape) == 3 else 1


def _whitening(combiners: ComplexArray, rows: int) -> ComplexArray:
    gram = hermitian(combiners) @ combiners
    scale = np.prod(np.einsum("mii->mi", gram).real, axis=1)
    if (np.linalg.det(gram).real > _PLAINLY_REGULAR * scale).all():
        return inverse_root(gram)
    matrices = []
    for frame, combiner in enumerate(combiners):
        try:
            matrices.append(whitening_matrix(combiner, combiner.shape[1]))
        except ValueError as error:
            raise ValueError(f"frame {frame // rows}: {error}") from None
    return np.array(matrices)


class Sweep:
    """The beams of a sweep. Whitened, a path gives frame m
    rx_response[m, :, arrival] * tx_response[m, departure].

    With a training of several `rows`, each counts as a frame; `periods` frames are then sent.
    """

    def __init__(
        self, frames: int, chains: int, rx: Any, tx: Any, combiners: Any, precoders: Any
    ) -> None:
        if (tx is None) != (precoders is None):
            raise ValueError(
                "the transmit array and the precoders go together: give both or neither"
            )
        self.has_tx = tx is not None
        self.rx, self.tx = as_array(rx), as_array(tx) if self.has_tx else Array("ula:1")
        self.arrays, self.manifolds = (self.rx, self.tx), (self.rx._manifold, self.tx._manifold)
        self.antennas = slice(self.rx.size), slice(self.rx.size, None)  # among those of both
        self.grids = [manifold.grid(4) for manifold in self.manifolds]
        if self.cells > _FINE_CELLS:
            self.grids = [manifold.grid(2) for manifold in self.manifolds]
        # The coordinates that can vary, among the receiver's and then the transmitter's.
        self.free = np.concatenate([manifold.high > manifold.low for manifold in self.manifolds])
        self._take(frames, chains, combiners, precoders)
        if max(self.cells, self.frames * chains * len(self.grids[0])) > _MOST_CELLS:
            raise ValueError(
                "these arrays have too many directions to search; are they in wavelengths?"
            )

    def _take(self, frames: int, chains: int, combiners: Any, precoders: Any) -> None:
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
        self.periods, self.chains, self.rows = frames, chains, (rows := rows_of(f))
        axes = "frames, antennas" + ", rows of the training" * (rows > 1)
        f = _beams("the precoders", f, axes, frames, self.tx.size, rows)
        if not f.any():
            raise ValueError("the precoders are all zero")
        self.order = (np.arange(frames) - (frames - 1) / 2).repeat(rows)  # each one's time
        self._aim(w.repeat(rows, axis=0), f.swapaxes(1, 2).reshape(frames * rows, -1))

    def _aim(self, combiners: ComplexArray, precoders: ComplexArray) -> None:
        self.frames, self.combiners, self.precoders = len(combiners), combiners, precoders
        self.whitening = _whitening(combiners, self.rows)
        self._combining = (self.whitening @ hermitian(combiners)).reshape(-1, self.rx.size)
        for name in ("rx_response", "tx_response", "atom_energy"):
            vars(self).pop(name, None)

    @cached_property
    def rx_response(self) -> ComplexArray:
        return self.combine(self.manifolds[0].response(self.grids[0]))

    @cached_property
    def tx_response(self) -> ComplexArray:
        return self.launch(self.manifolds[1].response(self.grids[1]))

    @cached_property
    def atom_energy(self) -> FloatArray:
        """(arrivals, departures): the energy that the sweep takes in from a path of unit gain."""
        energy = power_of(self.rx_response).sum(axis=1).T @ power_of(self.tx_response)
        return energy + _DARKEST * energy.mean()

    @property
    def beamwidths(self) -> FloatArray:
        return np.concatenate([manifold.beamwidth for manifold in self.manifolds])

    def through(self, frames: int, chains: int, combiners: Any, precoders: Any) -> "Sweep":
        """The same arrays with other beams, as a user gives them."""
        sweep = copy.copy(self)
        sweep._take(frames, chains, combiners, precoders)
        return sweep

    def whitened(self, frames: ComplexArray) -> ComplexArray:
        """Of (periods, chains, samples)."""
        return self.whitening[:: self.rows] @ frames

    @property
    def cells(self) -> int:
        return len(self.grids[0]) * len(self.grids[1])

    def cells_of(self, side: int) -> int:
        """The independent directions of arrival (0) or departure (1)."""
        grid = self.grids[side]
        return min(len(grid), self.arrays[side].size * _CELLS_PER_WEIGHT ** grid.shape[1])

    def with_beams(self, combiners: ComplexArray, precoders: ComplexArray) -> "Sweep":
        sweep = copy.copy(self)
        sweep._aim(combiners, precoders)
        return sweep

    def only(self, kept: BoolArray) -> "Sweep":
        sweep = self.with_beams(self.combiners[kept], self.precoders[kept])
        sweep.order = self.order[kept]
        return sweep

    def combine(self, responses: ComplexArray) -> ComplexArray:
        """(antennas, ...) to (frames, chains, ...)."""
        flat = self._combining @ responses.reshape(len(responses), -1)
        return flat.reshape(self.frames, self.chains, *responses.shape[1:])

    def launch(self, responses: ComplexArray) -> ComplexArray:
        """(antennas, ...) to (frames, ...)."""
        flat = self.precoders @ responses.reshape(len(responses), -1).conj()
        return flat.reshape(self.frames, *responses.shape[1:])

    def sides(self, points: FloatArray) -> list[FloatArray]:
        """A path's coordinates are its arrival's and then its departure's."""
        return [points[..., : self.manifolds[0].dims], points[..., self.manifolds[0].dims :]]

    def confine(self, points: FloatArray) -> FloatArray:
        return np.hstack(
            [c.confine(p) for c, p in zip(self.manifolds, self.sides(points), strict=True)]
        )

    def beamwidths_apart(self, points: FloatArray, point: FloatArray) -> FloatArray:
        """In the coordinate in which each differs most."""
        each = zip(self.manifolds, self.sides(points), self.sides(point), strict=True)
        return np.concatenate([m.beamwidths_apart(a, b) for m, a, b in each], axis=-1).max(axis=-1)

    def at_cell(self, cell: int) -> FloatArray:
        arrival, departure = divmod(cell, len(self.grids[1]))
        return np.r_[self.grids[0][arrival], self.grids[1][departure]]

    def _antenna_gains(self, errors: FloatArray | None) -> list[Any]:
        if errors is None:
            return [1.0, 1.0]
        gains = np.exp(errors[0] + 1j * errors[1])[:, None]
        return [gains[self.antennas[0]], gains[self.antennas[1]].conj()]

    def responses(self, points: FloatArray, errors: FloatArray | None = None) -> list[ComplexArray]:
        """Each array's, (antennas, paths). See `Fit.errors`."""
        each = zip(self.manifolds, self.sides(points), self._antenna_gains(errors), strict=True)
        return [manifold.response(side) * gains for manifold, side, gains in each]

    def _turns(self, doppler: FloatArray | None) -> Any:
        """(frames, 1, paths)."""
        return 1.0 if doppler is None else np.exp(1j * self.order[:, None, None] * doppler)

    def error_slopes(
        self,
        points: FloatArray,
        gains: ComplexArray,
        errors: FloatArray | None,
        doppler: FloatArray | None,
    ) -> ComplexArray:
        """(frames, chains, taps, antennas): the part of the signal that each antenna carries."""
        arriving, leaving = self.responses(points, errors)
        turns = self._turns(doppler)
        at_rx = (self.launch(leaving)[:, None] * turns * gains.T) @ arriving.T
        at_tx = ((self.combine(arriving) * turns)[:, :, None] * gains.T) @ hermitian(leaving)
        combining = self._combining.reshape(self.frames, self.chains, 1, -1)
        return np.concatenate(
            [combining * at_rx[:, None], self.precoders[:, None, None] * at_tx], axis=-1
        )

    def atoms(
        self,
        points: FloatArray,
        errors: FloatArray | None = None,
        doppler: FloatArray | None = None,
    ) -> ComplexArray:
        """(frames, chains, 1 + coordinates, paths): each path's gains, and their derivatives. A
        Doppler is one more coordinate."""
        each = zip(self.manifolds, self.sides(points), self._antenna_gains(errors), strict=True)
        arriving, leaving = (
            manifold.with_slopes(side) * np.reshape(gains, (-1, 1, 1))
            for manifold, side, gains in each
        )
        rx_response, tx_response = self.combine(arriving), self.launch(leaving)[:, None]
        parts = [rx_response * tx_response[:, :, :1], rx_response[:, :, :1] * tx_response[:, :, 1:]]
        if doppler is None:
            return np.concatenate(parts, axis=2)
        parts.append(1j * self.order[:, None, None, None] * parts[0][:, :, :1])
        return np.concatenate(parts, axis=2) * self._turns(doppler)[:, None]

    def match(self, gains: ComplexArray, coherent: bool) -> ComplexArray:
        """Whitened (frames, chains) against every cell; (arrivals, departures)."""
        received = (gains.conj()[:, None] @ self.rx_response)[:, 0]
        if coherent:
            return (received.T @ self.tx_response).conj()
        return np.abs(received).T @ np.abs(self.tx_response)

# SPDX-License-Identifier: GPL-3.0-or-later
"""Undoing the colour that a combiner gives to the antennas' noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ... import _kernels
from ..algebra import invert_lower
from ..checks import ComplexArray, chain_count, chains_by_samples, numeric_array
from .calibration import Alignment, Calibration

# Past this, whitening would turn the rounding error of 32-bit samples into noise.
_MAX_CONDITION = 1e6


def colouring_matrix(combiner: ArrayLike, chains: int | None = None) -> ComplexArray:
    """D^H, the lower Cholesky factor of W^H W. `combiner` is W, (antennas, chains)."""
    w = numeric_array("the combiner", combiner)
    if w.ndim == 1 and chains in (None, 1):
        w = w[:, None]
    if w.ndim != 2 or w.size == 0:
        raise ValueError(f"the combiner must be antennas by chains, but its shape is {w.shape}")
    if w.shape[0] < w.shape[1] or chains not in (None, w.shape[1]):
        wanted = "no fewer antennas than chains" if chains is None else f"{chains} chains"
        hint = "; is it transposed?" if chains in (None, w.shape[0]) else ""
        raise ValueError(
            f"the combiner must be antennas by chains, with {wanted}, but its shape is "
            f"{w.shape}{hint}"
        )
    chain_count(w.shape[1])
    if not np.isfinite(w).all():
        raise ValueError("the combiner holds NaN or infinite values")
    # QR gives the same factor without squaring the condition number.
    upper = np.asarray(np.linalg.qr(w.astype(np.complex128), mode="r"))
    norms = np.linalg.norm(upper, axis=0)
    if not norms.all() or np.linalg.cond(upper / norms) > _MAX_CONDITION:
        raise ValueError("the combiner is singular: a column is zero or a mix of the others")
    return upper.conj().T * np.exp(1j * np.angle(np.diag(upper)))


def whitening_matrix(combiner: ArrayLike, chains: int | None = None) -> ComplexArray:
    """D^-H, (chains, chains)."""
    return invert_lower(colouring_matrix(combiner, chains))


def whiten(r: ArrayLike, combiner: ArrayLike | None) -> ComplexArray:
    """y = D^-H r, for r of shape (..., chains, samples). With no combiner, r itself."""
    samples = chains_by_samples("r", r)
    if combiner is None:
        return samples
    return whitening_matrix(combiner, samples.shape[-2]) @ samples


def mix_stream(matrix: ComplexArray, samples: ComplexArray) -> ComplexArray:
    """matrix @ samples in complex64. Unlike BLAS, it rounds alike however a stream is cut."""
    mixed = np.empty((len(matrix), samples.shape[1]), np.complex64)
    for row, out in zip(matrix, mixed, strict=True):
        _kernels.correct(samples, [0, len(out)], [0], [0.0], [row[:, None]], out)
    return mixed


def _swapped(chain: ComplexArray) -> ComplexArray:
    swapped = np.empty(len(chain), np.complex64)
    swapped.real, swapped.imag = chain.imag, chain.real
    return swapped


class Whitening:
    """A stream's calibration, and then its whitening. Without them, samples pass as they are."""

    def __init__(
        self,
        chains: int,
        combiner: ArrayLike | None,
        swap_iq: bool = False,
        calibration: Calibration | None = None,
    ) -> None:
        self._chains, self._swap_iq, self._calibration = chains, swap_iq, calibration
        self._alignment = calibration and Alignment(calibration, chains)
        self._said: set[str] = set()
        self.set_combiner(combiner)

    def restart(self) -> None:
        if self._alignment:
            self._alignment.restart()

    def new_notices(self, carrier: float | None, rate: float | None) -> list[str]:
        notices = self._calibration.notices(carrier, rate) if self._calibration else []
        new = [notice for notice in notices if notice not in self._said]
        self._said.update(new)
        return new

    def set_combiner(self, combiner: ArrayLike | None) -> None:
        """Takes effect on the samples that arrive next. A bad combiner changes nothing."""
        self._matrix = None if combiner is None else whitening_matrix(combiner, self._chains)

    def inverse(self) -> ComplexArray | None:
        """Leads back to the levels of the radio's own chains; None if they are unchanged."""
        matrix = self._matrix
        if matrix is None and not self._calibration:
            return None
        inverse = np.eye(self._chains, dtype=complex) if matrix is None else invert_lower(matrix)
        return inverse * np.c_[self._calibration.gain] if self._calibration else inverse

    def __call__(self, chains: Sequence[ComplexArray], ended: bool = False) -> list[ComplexArray]:
        """Under a calibration, the last samples come only once the stream has `ended`."""
        matrix = self._matrix  # another thread may set a new one meanwhile
        if self._swap_iq:
            chains = [_swapped(chain) for chain in chains]
        if self._alignment:
            chains = self._alignment(chains, ended)
        if matrix is None or len(chains[0]) == 0:
            return list(chains)
        return list(mix_stream(matrix, np.ascontiguousarray(chains, np.complex64)))

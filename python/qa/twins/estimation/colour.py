# SPDX-License-Identifier: GPL-3.0-or-later
"""Noise that is coloured in time: one prediction-error filter, for the data and the taps alike."""

from dataclasses import replace

import numpy as np
from gnuradio.mmsync.dsp.algebra import energy_of, hermitian, inverse_root
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray, FloatArray
from scipy import special

from .residual import Residual, unit
from .taps import TapBasis

_LEVEL = 1e-6  # chance of taking white noise for coloured
_MOST_LAGS = 16
_MOSTLY_BESIDE, _CHEAP_LENGTH = 0.5, 512


def filter_order(length: int) -> int:
    """The filter costs as many rows; 0 for a training too short to show any colour."""
    return min(length // 16, _MOST_LAGS) if length >= 32 else 0


def _correlations(white: ComplexArray, order: int) -> FloatArray:
    """(frames, lags): squared magnitudes, pooled over the chains."""
    lags = (
        np.einsum("fin,fin->f", white[..., k:], white[..., :-k].conj()) for k in range(1, order + 1)
    )
    return np.abs(np.stack(list(lags), axis=1) / white.shape[1]) ** 2


def is_coloured(residual: Residual, order: int) -> BoolArray:
    samples = residual.chains * residual.basis.freedom
    statistic = samples * _correlations(residual.white, order).sum(axis=1)
    return statistic > special.gammainccinv(order, _LEVEL)


def redundancy(values: ComplexArray, order: int) -> FloatArray:
    """How many samples of this noise are worth one independent sample, to a test of variance."""
    return 1 + 2 * _correlations(unit(values), order).sum(axis=1)


def level_in(values: ComplexArray, weights: FloatArray) -> FloatArray:
    """The spectrum's mean under `weights`, which are on a grid of bins, over its plain mean."""
    taper = np.hanning(values.shape[-1] + 2)[1:-1]
    spectrum = (np.abs(np.fft.fft(unit(values) * taper, len(weights))) ** 2).sum(axis=1)
    return spectrum @ weights / (weights.sum() * spectrum.mean(axis=1) + 1e-300)


def worth_filtering(level: FloatArray, length: int) -> BoolArray:
    """Each frame then needs a basis of its own. A long training's is costly, and gains little
    unless the noise is mostly beside the signal."""
    return (level < _MOSTLY_BESIDE) | (length <= _CHEAP_LENGTH)


def fit_predictor(values: ComplexArray, level: FloatArray, order: int) -> ComplexArray:
    """(frames, order + 1), the newest sample's weight last.

    `level` is the noise where the signal is, over its mean. So much white noise is added, so the
    filter lowers what is stronger, and does not chase a stop band that nothing real would have.
    """
    windows = np.lib.stride_tricks.sliding_window_view(unit(values), order + 1, axis=-1)
    scatter = np.einsum("finp,finq->fpq", windows.conj(), windows) / values.shape[1]
    root = inverse_root(scatter + (level[:, None, None] + 1e-9) * np.eye(order + 1))
    return root[:, -1].conj() / root[:, -1, -1:]


def filtered(rows: ComplexArray, predictor: ComplexArray) -> ComplexArray:
    """(frames, any, samples - order), from the same or from (any, samples)."""
    count = rows.shape[-1] - predictor.shape[1] + 1
    return sum(tap[:, None, None] * rows[..., k : k + count] for k, tap in enumerate(predictor.T))


def filtered_basis(
    left: ComplexArray, predictor: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """Each frame's filtered columns, orthonormal in their order; and the map back to `left`'s."""
    columns = filtered(left.T, predictor)
    root = inverse_root(columns @ hermitian(columns) + 1e-12 * np.eye(left.shape[1]))
    return (root @ columns).swapaxes(-1, -2), root


class Prewhitened:
    """Derotated (frames, chains, N) and their basis, filtered if there is a predictor."""

    def __init__(
        self, still: ComplexArray, basis: TapBasis, predictor: ComplexArray | None
    ) -> None:
        self.frames, self.basis, self._to_plain = still, basis, None
        if predictor is None:
            return
        order = predictor.shape[1] - 1
        left, self._to_plain = filtered_basis(basis.left, predictor)
        self.basis = replace(
            basis, rows=slice(basis.rows.start + order, basis.rows.stop), left=left
        )
        self.frames = np.pad(filtered(still, predictor), [(0, 0), (0, 0), (order, 0)])

    @property
    def rows(self) -> ComplexArray:
        return self.frames[..., self.basis.rows]

    def coordinates(self) -> ComplexArray:
        """Of the generalised least-squares fit, in the basis that was not filtered."""
        fitted = self.basis.project(self.rows)
        return fitted if self._to_plain is None else fitted @ self._to_plain


def leftover_colour(sensitivity: ComplexArray, values: ComplexArray) -> FloatArray:
    """The variance of sum(conj(sensitivity) * noise), over what it would be for white noise."""
    size = 2 * values.shape[-1]
    wanted, noise = np.fft.fft(sensitivity, size), np.fft.fft(values, size)
    actual = energy_of(np.einsum("fik,fik->fk", wanted.conj(), noise))
    white = np.einsum("fij,fji->f", values @ hermitian(values), wanted @ hermitian(wanted)).real
    return actual / (white + 1e-300)

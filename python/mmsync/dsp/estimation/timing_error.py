# SPDX-License-Identifier: GPL-3.0-or-later
"""The error bar of a frame's arrival time."""

import numpy as np

from ..algebra import clipped, energy_of
from ..checks import ComplexArray, FloatArray
from ..training.spectrum import autocorrelation, delayed
from .priors.span import derivative
from .result import Estimate, centred

# These three are measured on simulated rays. The first is the share of the information that is left
# once the search for the first ray has trimmed the ends, and undone the overlap of its copies.
_KEPT_IF_WHITE, _KEPT_IF_OVERSAMPLED = 0.75, 0.45
_LEAKAGE = 0.7  # samples over the length, as the sinc's tails carry the neighbours in
_PULL = 0.1  # symbols by which echoes as strong as the first ray move it
_TAILS = 0.03  # of a lone ray, that the taps may not show as such
_STEPS = 16  # in a sample, of the autocorrelation


class TimingError:
    """The bound for the first ray alone, and what its neighbours and echoes add at any SNR."""

    def __init__(self, training: ComplexArray, band_share: float, most_taps: int) -> None:
        self._length, self._stride = len(training), round(1 / band_share)
        self._information = 2 * float(energy_of(derivative(training, self._stride)))
        self._most_taps, reach = most_taps, 2 * most_taps + 32
        whole = np.arange(-reach, reach + 1)
        lags = np.where(
            abs(whole) < len(training), autocorrelation(training).take(whole, mode="wrap"), 0
        )
        self._lags = np.arange(len(whole) * _STEPS) / _STEPS - reach
        self._overlap = delayed(lags, -np.arange(_STEPS) / _STEPS).T.ravel()

    def __call__(self, estimate: Estimate, timing: FloatArray) -> FloatArray:
        first, oversampled = self._first_rays_share(estimate, timing), self._stride > 1
        kept = _KEPT_IF_OVERSAMPLED if oversampled else _KEPT_IF_WHITE
        snr = estimate.chain_snr.sum(axis=-1) * (estimate._near_snr / (estimate.snr + 1e-300))
        snr *= first * np.where(estimate.taps > 1, kept, 1)
        leakage = (_LEAKAGE / self._length) ** 2 * np.abs(np.sin(np.pi * timing)) ** 1.5
        echoes = np.maximum(1 - first - _TAILS, 0)
        variance = 1 / (self._information * snr + 1e-300) + (_PULL * self._stride) ** 2 * echoes
        variance += 0 if oversampled else leakage
        # Rounded, or the last bits would depend on the widest response in the batch.
        return np.sqrt(np.minimum(variance, self._length**2)).astype(np.float32).astype(float)

    def _first_rays_share(self, estimate: Estimate, timing: FloatArray) -> FloatArray:
        """Of the fitted signal's energy."""
        taps = centred(estimate.response, min(estimate.response.shape[-1], self._most_taps))
        taps = taps.reshape(len(taps), -1, taps.shape[-1])
        if taps.shape[-1] == 1:
            return np.ones(len(timing))
        delays = np.arange(taps.shape[-1]) - (taps.shape[-1] - 1) // 2
        along = np.interp(timing[:, None] - delays, self._lags, self._overlap)
        gram = np.interp(delays - delays[:, None], self._lags, self._overlap)
        whole = np.einsum("fcd,fcd->f", taps @ gram, taps.conj()).real
        share = energy_of(np.einsum("fcd,fd->fc", taps, along)) / (whole + 1e-300)
        return np.where(estimate.taps > 1, clipped(share, 0.01, 1), 1)

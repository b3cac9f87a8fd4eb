# SPDX-License-Identifier: GPL-3.0-or-later
"""The training behind thousands of delays, as an operator by FFT instead of a table."""

import numpy as np
from scipy import fft

from ...algebra import power_of
from ...checks import ComplexArray, FloatArray
from ...interruption import checkpoint
from ...training.rows import orthogonal

_MOST_STEPS = 60  # sparse rays need about 5; a band-limited training and a high SNR, dozens


def _real_inner(a: ComplexArray, b: ComplexArray) -> FloatArray:
    """Of (any, tx, taps) in single precision."""
    return np.einsum("ctd,ctd->c", a.view(np.float32), b.view(np.float32))[:, None, None]


class Copies:
    """Of (tx, N), from the delay `first` to `last`. Around it is silence, or if `looped` itself.

    Taps are (..., tx, delays), and are those of orthogonal rows that `mixing` makes of the given.
    """

    def __init__(self, trainings: ComplexArray, first: int, last: int, looped: bool) -> None:
        self.length, self.delays = trainings.shape[1], np.arange(first, last + 1)
        self.size = self.length if looped else fft.next_fast_len(self.length + max(last, -first))
        rows, self.mixing = orthogonal(trainings)
        rows = np.roll(np.pad(rows, [(0, 0), (0, self.size - self.length)]), first, axis=1)
        self._spectra = fft.fft(rows).astype(np.complex64)
        self._matched, self._powers = self._spectra.conj(), fft.rfft(power_of(rows)).conj()

    def heard(self, taps: ComplexArray) -> ComplexArray:
        """(..., N)."""
        spectra = fft.fft(taps.astype(np.complex64, copy=False), self.size)
        spectra *= self._spectra
        return fft.ifft(spectra.sum(axis=-2), overwrite_x=True)[..., : self.length]

    def matched(self, samples: ComplexArray) -> ComplexArray:
        """The adjoint of `heard`."""
        spectra = fft.fft(samples.astype(np.complex64, copy=False), self.size)[..., None, :]
        return fft.ifft(spectra * self._matched, overwrite_x=True)[..., : len(self.delays)]

    def energies(self, used: FloatArray) -> FloatArray:
        """(..., tx, delays): of each copy, with the samples weighted by `used`, (..., 1, N)."""
        whole = fft.irfft(fft.rfft(used, self.size) * self._powers, self.size)
        return np.maximum(whole[..., : len(self.delays)], 1e-9)

    def posterior_mean(
        self,
        samples: ComplexArray,
        used: FloatArray,
        energies: FloatArray,
        ratios: FloatArray,
        tolerance: FloatArray,
        start: ComplexArray | None = None,
    ) -> ComplexArray:
        """For taps whose variances are `ratios` times the noise's, by conjugate gradients.

        Each of the samples' rows (any, N) stops once its signal's error has about the energy
        `tolerance`, so that none depends on another.
        """
        scale = np.sqrt(power_of(samples).mean(axis=1) + 1e-300)[:, None, None]
        used, is_free = used.astype(np.float32), ratios > 0
        precision = (is_free / (ratios + ~is_free)).astype(np.float32)
        preconditioner = (ratios / (1 + ratios * energies)).astype(np.float32)
        left = samples / scale[:, 0]
        taps = np.zeros((len(samples), *energies.shape), np.complex64)
        if start is not None:
            taps += start * is_free / scale
            left -= self.heard(taps)
        gradient = self.matched(left * used) - precision * taps
        direction = preconditioner * gradient
        error, tolerance = _real_inner(gradient, direction), tolerance[:, None, None] / scale**2
        for _ in range(_MOST_STEPS):
            if not (is_open := error > tolerance).any():
                break
            checkpoint()
            change = self.matched(self.heard(direction) * used) + precision * direction
            step = is_open * error / (_real_inner(direction, change) + 1e-30)
            taps += step * direction
            gradient -= step * change
            steepest, before = preconditioner * gradient, error
            error = _real_inner(gradient, steepest)
            direction = steepest + is_open * error / (before + 1e-30) * direction
        return taps * scale

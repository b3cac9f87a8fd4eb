# SPDX-License-Identifier: GPL-3.0-or-later
"""Each chain against chain 0: its phase and its delay."""

import numpy as np
from gnuradio.mmsync.dsp.algebra import diagonal, energy_of, parabola_peak
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray, FloatArray

from .taps import TapBasis

_STEPS = 8  # of the delay, in a sample
_LEAST_SNR = 10.0  # for each tap, of a whole frame; a weaker chain tells no delay
# A chain is another's delayed copy if it is this coherent with it once aligned, and hardly before.
_ALIGNED, _UNALIGNED = 0.97, 0.5


def against_the_first(
    response: ComplexArray,
    inverse: FloatArray,
    basis: TapBasis,
    lags: ComplexArray,
    noise: ComplexArray,
) -> tuple[FloatArray, FloatArray, FloatArray, BoolArray]:
    """Phase, its variance, the delay in samples, and whether the chain is merely out of step.

    The phase is that of the inner product of two chains' signals over the whole training, so it
    changes with neither the taps nor the start. For a chain out of step, it is taken once aligned.

    response: (frames, chains, taps). inverse: 1 / singular value where the taps are determined.
    lags: the training's autocorrelation. noise: the covariance, (frames, chains, chains).
    """
    taps = basis.taps
    gram = lags[np.subtract.outer(np.arange(taps), np.arange(taps))]
    shaped = response @ gram.T
    energy = np.einsum("fik,fik->fi", shaped, response.conj()).real
    inner = np.einsum("fik,fk->fi", shaped, response[:, 0].conj())
    norms = np.sqrt(np.maximum(energy * energy[:, :1], 0)) + 1e-150

    # Each chain's noise reaches the product through the other's signal.
    paths = shaped @ basis.right.T
    by_own, by_first = inverse * paths[:, :1], inverse[:, :1] * paths
    variances = diagonal(noise)
    spread = variances * energy_of(by_own) + variances[:, :1] * energy_of(by_first)
    # Noise that two chains share would add to their product.
    overlap = np.einsum("kd,de,ke->k", basis.right, gram, basis.right.conj()).real
    inner -= noise[:, :, 0] * ((inverse * inverse[:, :1]) @ overlap)
    shared = noise[:, :, 0] * np.einsum("fik,fik->fi", by_own.conj(), by_first)
    spread -= 2 * (shared * np.exp(-2j * np.angle(inner))).real

    delay, aligned = _best_alignment(response, lags) if taps > 1 else (0 * energy, inner)
    heard = energy * len(basis.left) > _LEAST_SNR * taps * variances
    delay *= heard & heard[:, :1]
    late = (
        (np.abs(aligned) > _ALIGNED * norms) & (np.abs(inner) < _UNALIGNED * norms) & (delay != 0)
    )
    inner = np.where(late, aligned, inner)
    variance = np.maximum(spread, 0) / (2 * np.abs(inner) ** 2 + 1e-150)
    inner[:, 0], variance[:, 0], delay[:, 0] = 1, 0, 0
    return np.angle(inner), variance, delay, late


def _best_alignment(response: ComplexArray, lags: ComplexArray) -> tuple[FloatArray, ComplexArray]:
    """The delay at which each chain's signal best matches chain 0's, and their product there."""
    taps = response.shape[-1]
    size = 1 << (8 * taps - 1).bit_length()
    near = np.fft.fftfreq(size, 1 / size).astype(int)
    # Within the taps' reach the lags stay as they are; beyond it they fade out.
    window = np.clip(2 - np.abs(near) / (2 * taps), 0, 1) * (np.abs(near) < len(lags) // 2)
    spectra = np.fft.fft(response, size)
    cross = spectra * spectra[:, :1].conj() * np.fft.fft(lags[near % len(lags)] * window)
    fine = np.zeros((*cross.shape[:2], _STEPS * size), complex)
    fine[..., near] = cross
    steps = np.arange(-_STEPS * taps, _STEPS * taps + 1)
    products = _STEPS * np.fft.ifft(fine)[..., steps]
    power = np.abs(products) ** 2
    best = np.clip(power.argmax(axis=-1), 1, len(steps) - 2)[..., None]
    low, top, high = (np.take_along_axis(power, best + k, axis=-1)[..., 0] for k in (-1, 0, 1))
    between = np.clip(parabola_peak(low, top, high), -1, 1)
    return (steps[best[..., 0]] + between) / _STEPS, np.take_along_axis(products, best, axis=-1)[
        ..., 0
    ]

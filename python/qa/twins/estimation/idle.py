# SPDX-License-Identifier: GPL-3.0-or-later
"""The noise of the quiet samples before a frame, which no distortion of the signal reaches."""

import numpy as np
from gnuradio.mmsync.dsp.algebra import energy_of, hermitian, inverse_root
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray, FloatArray

from .lines import tones

_PIECE = 32  # samples
_GUARD = 8  # samples before the training, which its pulses and echoes may fill
_QUIET = 6.0  # standard deviations over the quietest piece, within which another counts as quiet
_LOUDEST = 2.0  # times the fit's noise; anything louder is another signal
# By how much the fit's noise must exceed the idle one. An SNR 3 dB low is then seldom missed.
_DISTORTED_DB, _DISTORTED_DEVIATIONS = 2.0, 3.5
_ALONE_DB, _ALONE_DEVIATIONS = 4.0, 4.5


def idle_noise(
    before: ComplexArray, lines: FloatArray, fit_noise: FloatArray, redundancy: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each chain's noise (frames, chains), and the independent samples behind their mean; 0 where
    nothing is quiet. The frames' `lines` are left out."""
    count, chains, _ = before.shape
    usable = (before.shape[-1] - _GUARD) // _PIECE * _PIECE
    pieces = before[..., -_GUARD - usable : -_GUARD].reshape(count, chains, -1, _PIECE)
    energy = energy_of(pieces)
    whole = (pieces != 0).any(axis=1).all(axis=-1)  # not before the stream's start, nor gated
    freedom = _PIECE - np.count_nonzero(~np.isnan(lines), axis=1)
    if (lined := freedom < _PIECE).any():
        columns = tones(lines[lined], np.arange(_PIECE))
        columns = (
            inverse_root(columns @ hermitian(columns) + 1e-9 * np.eye(lines.shape[1])) @ columns
        )
        energy[lined] -= energy_of(pieces[lined] @ hermitian(columns)[:, None])
    power = np.maximum(energy, 0) / freedom[:, None, None]

    level = np.where(whole, (power / fit_noise[..., None]).mean(axis=1), np.inf)
    samples = chains * freedom / redundancy
    tolerance = 1 + _QUIET / np.sqrt(samples) + _QUIET**2 / (2 * samples)
    quiet = (level <= (level.min(axis=1) * tolerance)[:, None]) & (level < _LOUDEST)
    taken = quiet.sum(axis=1)
    noise = (power * quiet[:, None]).sum(axis=-1) / np.maximum(taken, 1)[:, None]
    return noise, samples * taken


def is_distorted(
    fit_noise: FloatArray,
    fit_samples: FloatArray,
    idle: FloatArray,
    idle_samples: FloatArray,
    signal: FloatArray,
) -> BoolArray:
    """Whether the SNR of the fit falls clearly short of that over the idle noise."""
    heard = idle_samples > 0
    ratio = (signal / np.maximum(idle, 1e-12 * fit_noise)).sum(axis=1) / (
        (signal / fit_noise).sum(axis=1) + 1e-300
    )
    # One chain may carry nearly all of the mean SNR, and then the others average nothing out.
    snr = signal / fit_noise + 1e-100
    share = snr.sum(axis=1) ** 2 / (snr**2).sum(axis=1) / signal.shape[1]
    deviation = np.sqrt((1 / fit_samples + 1 / np.maximum(idle_samples, 1)) / share)
    least = np.maximum(10 ** (_DISTORTED_DB / 10), np.exp(_DISTORTED_DEVIATIONS * deviation))
    # A weak chain hardly counts in that mean, but its own values may be the ones that matter.
    alone = np.sqrt((1 / fit_samples + 1 / np.maximum(idle_samples, 1)) * signal.shape[1])
    least_alone = np.maximum(10 ** (_ALONE_DB / 10), np.exp(_ALONE_DEVIATIONS * alone))
    some_chain = ((fit_noise > least_alone[:, None] * idle) & (signal > 0)).any(axis=1)
    return heard & ((ratio > least) | some_chain)

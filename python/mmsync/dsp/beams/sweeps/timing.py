# SPDX-License-Identifier: GPL-3.0-or-later
"""How late each frame of a sweep is, against the paths that were fitted to all of them.

A clock that drifts by a tenth of a sample changes the frames' taps, which would pass for paths.
"""

import numpy as np
from scipy import fft, special

from ...algebra import energy_of, hermitian, wrap_cfo
from ...checks import ComplexArray, FloatArray
from ..paths.likelihood import Fit, Likelihood

_STEPS, _REACH = 64, 4  # in a sample; samples on each side
_TAILS = 32  # samples that an interpolation reads on each side
_JITTERS = np.array([1 / 128, 1 / 32, 1 / 8, 1 / 2])  # samples that frames stray from a line
_PROOF = 12.0  # nats


def advanced(frames: ComplexArray, samples: FloatArray, cfo: float) -> ComplexArray:
    """Each of (frames, chains, N) so much earlier, cyclically, for a band around that CFO."""
    frequencies = cfo + wrap_cfo(fft.fftfreq(frames.shape[-1]) - cfo)
    early = np.exp(2j * np.pi * np.outer(samples, frequencies))
    return fft.ifft(fft.fft(frames) * early[:, None])


def retimed(white: ComplexArray, late: FloatArray, cfo: float) -> ComplexArray:
    """Without their DC and that lateness. The carrier stays where it was."""
    wide = np.pad(white - white.mean(axis=2, keepdims=True), [(0, 0), (0, 0), (0, 2 * _TAILS)])
    back = np.exp(-2j * np.pi * cfo * late)[:, None, None]
    return advanced(wide, late, cfo)[..., : white.shape[2]] * back


def _agreement(white: ComplexArray, fit: Fit, cfo: float) -> FloatArray:
    """(frames, lateness in steps): the nats of each frame against what the others predict."""
    periods, _, length = white.shape
    y = (white - white.mean(axis=2, keepdims=True)) * np.exp(-2j * np.pi * cfo * np.arange(length))
    gains = fit.atoms[:, :, 0] * fit.phasors[:, None, None]
    # A waveform for each path and each row of the training.
    gains = np.concatenate(np.moveaxis(gains.reshape(periods, -1, *gains.shape[1:]), 1, 0), axis=2)
    inverse = np.linalg.pinv((hermitian(gains) @ gains).sum(axis=0), 1e-9, hermitian=True)
    shares = inverse @ (hermitian(gains) @ y)
    size = fft.next_fast_len(length + _REACH + _TAILS)
    expected = fft.fft(gains @ (shares.sum(axis=0) - shares), size)
    lags = np.arange(-_REACH - _TAILS, _REACH + _TAILS + 1)
    matches = fft.ifft(np.einsum("mif,mif->mf", fft.fft(y, size), expected.conj()))
    matches = matches.take(lags, axis=1, mode="wrap") * (np.abs(lags) < length)
    fine = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 1) / _STEPS
    return 2 * np.abs(matches @ np.sinc(lags[:, None] - fine)) / fit.variance


def lateness(white: ComplexArray, model: Likelihood, cfo: float, fit: Fit) -> FloatArray | None:
    """In samples, of whitened (frames, chains, N); or None if they are in time.

    It grows evenly under a drifting clock, unless the frames were cut at uneven steps."""
    if not len(fit.points) or model.leaves_only_noise(fit) or len(white) < 3:
        return None
    nats, middle = _agreement(white, fit, cfo), _REACH * _STEPS
    nats -= nats[:, middle, None]
    steps = np.arange(-middle, middle + 1)
    lines = np.outer(steps, np.linspace(-1, 1, len(white)))
    on_lines = nats[np.arange(len(white)), middle + np.rint(lines).astype(int)].sum(axis=1)
    line = lines[on_lines.argmax()]
    near = -0.5 * ((steps - line[:, None]) / (_STEPS * _JITTERS[:, None, None])) ** 2
    each = nats + special.log_softmax(near, axis=2)
    evidence = special.logsumexp(each, axis=2).sum(axis=1)
    if evidence.max() < _PROOF:
        return None
    late = special.softmax(each[evidence.argmax()], axis=1) @ steps / _STEPS
    # From their mean, at which the paths' delays then hold.
    return late - np.average(late, weights=energy_of(fit.signal.reshape(len(white), -1)) + 1e-300)

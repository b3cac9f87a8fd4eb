# SPDX-License-Identifier: GPL-3.0-or-later
"""Where a sweep begins, from the silence around it."""

import numpy as np
from scipy import special

from ...algebra import energy_of
from ...checks import ComplexArray, FloatArray, IntArray

_CERTAIN = 25.0  # nats; a louder frame is no more surely sent
_DECISIVE, _TIE = 6.0, 4.0  # nats


def _sent_or_silent(scores: FloatArray, chains: int, snrs: FloatArray) -> FloatArray:
    """Each frame's nats in favour of having been sent, at one of those SNRs."""
    nats = scores[:, None] * snrs / (1 + snrs) - chains * np.log1p(snrs)
    return np.minimum(special.logsumexp(nats, axis=1) - np.log(len(snrs)), _CERTAIN)


def silence_around(
    train: ComplexArray, template: ComplexArray, firsts: IntArray, frames: int
) -> tuple[FloatArray, IntArray]:
    """The nats of the silence around a sweep from each first frame; and the first frames that this
    leaves possible, or none if there is no pause. train: (frames, chains, N), without DC."""
    chains, length = train.shape[1] * len(template), train.shape[2]  # each row counts as a chain
    caught = energy_of(train @ np.linalg.qr(template.T)[0].conj())
    left = np.maximum(energy_of(train) - caught, 1e-9 * caught + 1e-300)
    scores = (caught * (length - 1 - len(template)) / left).sum(axis=1)  # Gamma(chains) in silence
    windows = firsts[:, None] + np.arange(frames)
    fullest = windows[np.minimum(scores, _CERTAIN * chains)[windows].sum(axis=1).argmax()]
    snrs = np.quantile(
        np.maximum(scores[fullest] / chains - 1, 0), np.linspace(0, 1, min(frames, 32))
    )
    silence = -_sent_or_silent(scores, chains, np.r_[0, snrs])

    before, after = np.zeros((2, len(train) + 1))  # the most silence that ends or begins there
    for k, nats in enumerate(silence):
        before[k + 1] = max(before[k] + nats, 0)
        after[-k - 2] = max(after[-k - 1] + silence[-k - 1], 0)
    around = before[firsts] + after[firsts + frames]
    best = around.argmax()
    # Between sweeps without a pause, their own weak frames look like one.
    if around[best] < np.maximum(silence[windows[best]], 0).sum() + _DECISIVE:
        return around, firsts[:0]
    return around, firsts[(around > around[best] - _TIE) & (np.abs(firsts - firsts[best]) < frames)]

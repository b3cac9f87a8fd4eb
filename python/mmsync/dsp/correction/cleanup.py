# SPDX-License-Identifier: GPL-3.0-or-later
"""Taking a frame's DC, tones and I/Q image out of the samples that follow it.

A cleanup is (..., chains, 1 + 2 tones) complex: the image's gain, each tone's amplitude at the
frame's first sample, and each tone's frequency + j the samples for which its phase can be trusted.
One without any column does nothing.
"""

import numpy as np

from ..checks import ComplexArray


def is_needed(cleanup: ComplexArray) -> bool:
    return bool(cleanup[..., : (cleanup.shape[-1] + 1) // 2].any())


def cleaned(y: ComplexArray, cleanup: ComplexArray, first: int = 0) -> ComplexArray:
    """y is (..., chains, samples), from so many samples after the frame's first."""
    if not is_needed(cleanup):
        return y
    n = first + np.arange(y.shape[-1])
    gains, tones = np.split(cleanup[..., 1:], 2, axis=-1)
    for k in np.flatnonzero(gains.reshape(-1, gains.shape[-1]).any(axis=0)):
        tone = tones[..., :1, k, None]
        y = y - gains[..., k, None] * (np.exp(2j * np.pi * tone.real * n) * (n < tone.imag))
    return y - cleanup[..., :1] * y.conj()

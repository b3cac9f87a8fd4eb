# SPDX-License-Identifier: GPL-3.0-or-later
"""Taking a frame's DC, tones and I/Q image out of the samples that follow it.

A cleanup is (..., chains, 1 + 2 tones) complex: the image's gain, each tone's amplitude at the
frame's first sample, and each tone's frequency + j the samples for which its phase can be trusted.
One without any column does nothing.
"""

import numpy as np

from ..algebra import phasors
from ..checks import ComplexArray


def is_needed(cleanup: ComplexArray) -> bool:
    return bool(cleanup[..., : (cleanup.shape[-1] + 1) // 2].any())


def cleaned(y: ComplexArray, cleanup: ComplexArray, first: int = 0) -> ComplexArray:
    """y is (..., chains, samples), from so many samples after the frame's first."""
    if not is_needed(cleanup):
        return y
    count, (gains, tones) = y.shape[-1], np.split(cleanup[..., 1:], 2, axis=-1)
    y = y.astype(np.result_type(y, np.complex64))
    for k in np.flatnonzero(gains.reshape(-1, gains.shape[-1]).any(axis=0)):
        tone, gain = tones[..., :1, k], gains[..., k, None].astype(y.dtype)
        lasting = np.clip(np.ceil(tone.imag) - first, 0, count)[..., None]
        most = int(lasting.max())
        wave = phasors(tone.real, most, first).astype(y.dtype) if tone.real.any() and most else 1
        y[..., :most] -= gain * (
            wave if lasting.min() == most else wave * (np.arange(most) < lasting)
        )
    image = y.conj()
    image *= cleanup[..., :1].astype(y.dtype)
    return np.subtract(y, image, out=y)

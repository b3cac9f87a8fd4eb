# SPDX-License-Identifier: GPL-3.0-or-later
"""Where in a wide band NR's PSS lies. A search over every CFO would take minutes."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..algebra import power_of, wrap_cfo
from ..checks import ComplexArray
from ..training.sequences import nr_pss

_TONES, _BY_CHANCE = 127, 24.0  # nats
_BATCH = 2**19  # samples


def find_pss(row: ComplexArray, size: int) -> tuple[int, float] | None:
    """Its sector and its CFO, to half a subcarrier. A delay turns all steps between neighbouring
    subcarriers alike, so their pattern is looked for in windows a quarter of a symbol apart."""
    if len(row) < size:
        return None
    tones = np.array([fft.fft(nr_pss(sector))[np.arange(_TONES) - 64] for sector in range(3)])
    patterns = np.zeros((3, 2 * size), np.complex64)
    patterns[:, : 2 * (_TONES - 1) : 2] = np.sign((tones[:, 1:] * tones[:, :-1].conj()).real)
    patterns, windows = fft.fft(patterns).conj(), sliding_window_view(row, size)[:: size // 4]
    best = _BY_CHANCE, -1, 0
    for batch in np.array_split(windows, -(-windows.size // _BATCH)):
        spectra = fft.fft(batch, 2 * size)
        steps = np.roll(spectra, -2, axis=1) * spectra.conj()
        steps = fft.fft(steps / (np.abs(steps) + np.float32(1e-30)))
        for sector, pattern in enumerate(patterns):
            nats = power_of(fft.ifft(steps * pattern)).max(axis=0) / (_TONES - 1)
            best = max(best, (float(nats.max()), sector, int(nats.argmax())))
    return None if best[1] < 0 else (best[1], float(wrap_cfo(np.array((best[2] / 2 + 64) / size))))

# SPDX-License-Identifier: GPL-3.0-or-later
"""The delay-Doppler map of a steady train of frames."""

import numpy as np
from scipy import fft

from ..algebra import power_of
from ..checks import ComplexArray, FloatArray

_FEWEST_FRAMES = 8
_OFF_THE_PERIOD = 0.1  # of it, by which a start may be
_FULLEST_GAPS = 0.25  # of the periods may lack their frame


def delay_doppler(starts: FloatArray, taps: ComplexArray) -> tuple[float, FloatArray] | None:
    """The period in samples, and the power (Dopplers, delays), at rising Dopplers from -0.5 cycles
    a period. None if the frames keep no period. `taps` is (frames, links, delays), centred on each
    frame's start.

    The oscillators' phase is not the channel's, so Dopplers count from the strongest path's.
    """
    if len(starts) < _FEWEST_FRAMES or (period := np.median(np.diff(starts))) <= 0:
        return None
    places = np.r_[0, np.cumsum(np.rint(np.diff(starts) / period))].astype(int)
    period, first = np.polyfit(places, starts, 1)
    late = starts - first - period * places
    is_steady = np.abs(late).max() < _OFF_THE_PERIOD * period and np.diff(places).min() > 0
    if not is_steady or len(places) < (1 - _FULLEST_GAPS) * (places[-1] + 1):
        return None
    # Each start is a whole sample, and may be another path's.
    size = fft.next_fast_len(2 * taps.shape[-1])
    back = np.exp(-2j * np.pi * np.outer(late - np.median(late), fft.fftfreq(size)))
    taps = fft.ifft(fft.fft(taps, size) * back[:, None])[..., : taps.shape[-1]]
    strongest = taps[..., power_of(taps).sum(axis=(0, 1)).argmax()]
    steps = (strongest[1:] * strongest[:-1].conj()).sum(axis=1)
    grid = np.zeros((places[-1] + 1, *taps.shape[1:]), np.complex64)
    grid[places] = taps * np.exp(-1j * np.r_[0, np.cumsum(np.angle(steps))])[:, None, None]
    grid *= np.blackman(len(grid) + 2)[1:-1, None, None]
    return float(period), fft.fftshift(power_of(fft.fft(grid, 2 * len(grid), 0)).sum(axis=1), 0)

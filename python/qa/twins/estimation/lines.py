# SPDX-License-Identifier: GPL-3.0-or-later
"""DC and steady tones: each a frequency that the chains share, and an amplitude on each."""

import numpy as np
from gnuradio.mmsync import _kernels
from gnuradio.mmsync.dsp.algebra import hermitian, inverse_root
from gnuradio.mmsync.dsp.checks import ComplexArray, FloatArray
from gnuradio.mmsync.dsp.training.spectrum import grid_size

from .residual import chance_share, whitener
from .taps import TapBasis

MOST_LINES = 4
_LEVEL = 1e-6  # chance of taking noise for DC, and again for a tone
_BESIDE = np.r_[-8:-1, 2:9]  # resolution cells around a peak, whose level it must stand above


def tones(frequencies: FloatArray, n: FloatArray) -> ComplexArray:
    """(frames, lines, samples); zero where the frequency is NaN."""
    present = ~np.isnan(frequencies)[..., None]
    return present * np.exp(2j * np.pi * np.nan_to_num(frequencies)[..., None] * n)


def _strongest(white: ComplexArray, freedom: float) -> FloatArray:
    """The grid frequency of each frame's most significant line, or NaN."""
    _, chains, rows = white.shape
    size = grid_size(rows)
    spectrum = np.fft.fft(white, size)
    score = (spectrum.real**2 + spectrum.imag**2).sum(axis=1) / rows
    thresholds = np.full(size, chance_share(1, chains, freedom, _LEVEL / size))
    thresholds[0] = chance_share(1, chains, freedom, _LEVEL)
    top = np.where(score > thresholds, score, 0).argmax(axis=1)[:, None]
    # Coloured noise has high peaks too, but among high neighbours.
    beside = np.take_along_axis(score, (top + np.rint(_BESIDE * size / rows).astype(int)) % size, 1)
    colour = np.maximum(np.median(beside, axis=1) / ((chains - 1 / 3) / rows), 1)
    stands_out = np.take_along_axis(score, top, 1)[:, 0] > thresholds[top[:, 0]] * colour
    return np.where(stands_out, top[:, 0] / size, np.nan)


def find_lines(values: ComplexArray, floor: FloatArray, freedom: float) -> FloatArray:
    """(frames, MOST_LINES) frequencies, padded with NaN, in (frames, chains, rows) as received."""
    rows = values.shape[-1]
    found = np.full((len(values), MOST_LINES), np.nan)
    lines = np.zeros((MOST_LINES, 0, *values.shape[1:]), complex)
    active, left, steady = np.arange(len(values)), values, np.ones(rows, complex)
    for count in range(1, MOST_LINES + 1):
        new = _strongest(whitener(left, floor[active], freedom) @ left, freedom)
        more = ~np.isnan(new)
        if not more.any():
            break
        active, left = active[more], left[more]
        lines = lines[:, more] if count > 1 else np.zeros((MOST_LINES, *left.shape), complex)
        found[active, count - 1] = new[more] - (new[more] > 0.5)
        # Each line leaks into the others, so all are refined again, the new one first.
        for k in [count - 1, *(2 * list(range(count)) if count > 1 else ())]:
            left = left + lines[k]
            white = whitener(left, floor[active], freedom) @ left
            found[active, k] = _kernels.fit(white, steady, 0.5, 2, True, found[active, k])[0]
            tone = tones(found[active, k : k + 1], np.arange(rows))
            lines[k] = (left @ hermitian(tone)) / rows * tone
            left = left - lines[k]
    return found


def line_amplitudes(still: ComplexArray, columns: ComplexArray, basis: TapBasis) -> ComplexArray:
    """(frames, chains, lines), fitted together with the taps, which therefore take none of them.

    `columns` are the lines, derotated like `still`.
    """
    beyond = basis.remainder(columns)
    # Only a line that the taps span, or an absent one, feels this load.
    load = 1e-9 * columns.shape[-1] * np.eye(columns.shape[1])
    root = inverse_root(beyond @ hermitian(beyond) + load)
    return still @ hermitian(root @ beyond) @ root

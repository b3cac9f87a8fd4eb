# SPDX-License-Identifier: GPL-3.0-or-later
"""Phase noise as a Wiener process, beside a CFO and seen through thermal noise."""

from typing import NamedTuple

import numpy as np

from .... import _kernels
from ...algebra import chain_mean, clipped, parabola_peak, places_of
from ...checks import ComplexArray, FloatArray

# The levels to try, in radians RMS a sample: none, and then from 2^-17 up.
_OCTAVES_A_STEP = 2 / 3
LEVELS = np.r_[0, 2 ** (-17 + _OCTAVES_A_STEP * np.arange(26))]
OWN_PROOF = 12.0  # nats, by which one frame shows phase noise without the others
LEAST_BLOCKS = 12  # degrees of freedom, to follow a frame's phase
_MOST_BLOCKS = 256


class WienerFits(NamedTuple):
    """See `WienerFit` in include/gnuradio/mmsync/wiener_phase.h. Each is (series, tries)."""

    slope: FloatArray
    slope_var: FloatArray
    first: FloatArray
    first_var: FloatArray
    misfit: FloatArray
    log_det: FloatArray


def fit_wiener_phase(
    phase: FloatArray, weight: FloatArray, step_vars: FloatArray
) -> tuple[WienerFits, FloatArray]:
    """For (series, length) and step variances (series, tries). Up to two tries give the first
    one's innovations too."""
    table, innovations = _kernels.wiener_phase(phase, weight, step_vars)
    return WienerFits(*table.transpose(2, 0, 1)), innovations


def added_variances(weight: FloatArray, step_var: FloatArray) -> tuple[FloatArray, FloatArray]:
    """What phase noise adds to the bounds of the CFO, in cycles, and of the first phase."""
    fits, _ = fit_wiener_phase(np.zeros_like(weight), weight, np.outer(step_var, [0, 1]))
    added = (np.maximum(var[:, 1] - var[:, 0], 0) for var in (fits.slope_var, fits.first_var))
    return next(added) / (2 * np.pi) ** 2, next(added)


def untracked_variances(level: FloatArray, length: int) -> tuple[FloatArray, FloatArray]:
    """What it adds to the variances of a straight line's CFO and first phase."""
    return 1.2 * (level / (2 * np.pi)) ** 2 / length, level**2 * length * 2 / 15


def block_length(length: int, band_share: float) -> int:
    """Samples that give one phase. Within a band, noise is correlated over several."""
    return max(round(2 / band_share) if band_share < 1 else 1, length // _MOST_BLOCKS)


def observe(
    signal: ComplexArray, residual: ComplexArray, track: FloatArray, freedom: FloatArray, block: int
) -> tuple[FloatArray, FloatArray]:
    """Each block's phase and its inverse variance, from whitened (frames, chains, rows) that are
    without `track`. The scale comes from the error along the signal, which has no phase noise."""
    rows = signal.shape[-1]
    count = rows // block

    def in_blocks(values: ComplexArray) -> ComplexArray:
        if block == 1:
            return values
        return np.einsum("fkn->fk", values[:, : count * block].reshape(-1, count, block))

    error = in_blocks(_kernels.column_sums(residual, signal)[:, 0])
    weight = in_blocks(_kernels.column_sums(signal, signal)[:, 0].real)
    typical = chain_mean(weight)[:, None] + 1e-150
    weight = weight + 1e-9 * typical
    # Taps beyond the first take up their share of a phase error, as they do of noise.
    gain = (rows - 1) / freedom[:, None]
    scale = gain / weight
    along = (gain * scale * error.real**2).sum(axis=1, keepdims=True) / (count - 1)
    return scale * error.imag + in_blocks(track) / block, weight / (along + 1e-13 * typical)


def level_nats(phase: FloatArray, weight: FloatArray, block: int) -> FloatArray:
    """(frames, LEVELS): the restricted log-likelihood, from its highest, with the thermal noise's
    level fitted anew for each."""
    count = phase.shape[1]
    fits, _ = fit_wiener_phase(phase, weight, (block * LEVELS**2)[None].repeat(len(phase), 0))
    nats = -0.5 * (fits.log_det + (2 * count - 3) * np.log(count - 1 + np.abs(fits.misfit)))
    return nats - nats.max(axis=1, keepdims=True)


def likeliest_level(nats: FloatArray, proof: float) -> FloatArray:
    """Or 0, unless it beats none at all by so many nats."""
    level = np.zeros(len(nats))
    if len(proven := places_of(nats.max(axis=1) - nats[:, 0] > proof)):
        best = clipped(nats[proven].argmax(axis=1), 2, len(LEVELS) - 2)
        low, top, high = (nats[proven, best + k] for k in (-1, 0, 1))
        between = parabola_peak(low, top, high, 1e-12)
        level[proven] = LEVELS[best] * 2 ** (_OCTAVES_A_STEP * clipped(between, -1, 1))
    return level


class Followed(NamedTuple):
    cfo_step: FloatArray
    track: FloatArray  # (frames, rows), radians
    cfo_var: FloatArray  # these two are what the phase noise adds
    phase_var: FloatArray


def follow(
    phase: FloatArray, weight: FloatArray, level: FloatArray, block: int, rows: slice
) -> Followed:
    """A frame without its track looks like one that never had phase noise: it has the first
    sample's phase, and white noise of the thermal level. So all else is estimated as usual."""
    count = phase.shape[1]
    fits, white = fit_wiener_phase(phase, weight, np.outer(block * level**2, [1, 0]))
    white -= ((white * weight).sum(axis=1) / weight.sum(axis=1))[:, None]
    track = phase - fits.first[:, :1] - fits.slope[:, :1] * np.arange(count) - white
    if block > 1:  # between the blocks' middles it is interpolated, and beyond them held
        place = clipped((np.arange(rows.stop - rows.start) - (block - 1) / 2) / block, 0, count - 1)
        k = np.minimum(place.astype(int), count - 2)
        track = track[:, k] + (place - k) * (track[:, k + 1] - track[:, k])
    slope_var, first_var = (
        np.maximum(each[:, 0] - each[:, 1], 0) for each in (fits.slope_var, fits.first_var)
    )
    return Followed(
        fits.slope[:, 0] / (2 * np.pi * block),
        track * (level > 0)[:, None],
        slope_var / (2 * np.pi * block) ** 2,
        first_var + level**2 * (rows.start + (block - 1) / 2),
    )

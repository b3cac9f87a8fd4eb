# SPDX-License-Identifier: GPL-3.0-or-later
"""Chains that would mislead the others: those that clip, and those that are out of step."""

import numpy as np
from gnuradio.mmsync import _kernels
from gnuradio.mmsync.dsp.algebra import energy_of
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray, FloatArray, IntArray

from .residual import unit

_SAME_VALUE = 1e-6  # relative; scaling a clipped chain rounds its rail
_LEAST_ON_RAIL = 4  # samples
_PILE_UP = 3  # times those on the next level, which quantised samples also share
_NOISELESS = 1e-10  # of a frame's energy
_ELSEWHERE_NATS = 14.0  # over the count of places tried: noise reaches it once in a million
_BETTER_ELSEWHERE = 3.0  # times the energy that a chain has where the others do


def _piles_up(values: FloatArray) -> BoolArray:
    """Whether the highest value along the last axis is a rail."""
    top = values.max(axis=-1, keepdims=True)
    on_rail = values >= top * (1 - _SAME_VALUE)
    piled = (on_rail.sum(axis=-1) >= _LEAST_ON_RAIL) & (top[..., 0] > 0)
    if piled.any():
        below = np.where(on_rail[piled], -np.inf, values[piled])
        second = below.max(axis=-1, keepdims=True)
        on_next = np.count_nonzero(
            (below >= second - _SAME_VALUE * top[piled]) & (second > 0), axis=-1
        )
        piled[piled] = on_rail[piled].sum(axis=-1) >= _PILE_UP * on_next
    return piled


def saturated(frames: ComplexArray, snr: FloatArray, noisy_around: BoolArray) -> BoolArray:
    """(frames, chains). A noiseless frame has equal values too; `snr` is that of a plain fit."""
    parts = frames.view(np.float64)
    rails = _piles_up(parts) | _piles_up(-parts) | _piles_up(np.abs(frames))
    return rails & (noisy_around | (snr < 1 / _NOISELESS))[:, None]


def elsewhere(
    chains: ComplexArray,
    around: ComplexArray,
    cfo: FloatArray,
    own: FloatArray,
    training: ComplexArray,
    colour: float,
) -> tuple[IntArray, BoolArray]:
    """For single chains that show little signal: the delay at which they have it instead, or 0;
    and whether they have it at another CFO.

    chains: (count, N). around: the same with equally many samples on each side. own: the share of
    their energy that the fit has found. colour: how far a narrow band raises chance matches.
    """
    length, reach = len(training), (around.shape[-1] - len(training)) // 2
    least = np.maximum(
        colour * (_ELSEWHERE_NATS + np.log(2 * length)) / length, _BETTER_ELSEWHERE * own
    )
    # Near 1, a score's logarithm is what noise makes exponential.
    least = np.minimum(least, np.maximum(-np.expm1(-least), _BETTER_ELSEWHERE * own))

    size = 1 << (around.shape[-1] - 1).bit_length()
    turned = training * np.exp(2j * np.pi * cfo[:, None] * np.arange(length))
    matched = np.fft.ifft(np.fft.fft(around, size) * np.fft.fft(turned, size).conj())
    running = np.cumsum(np.pad(np.abs(around) ** 2, [(0, 0), (1, 0)]), axis=1)
    energy = running[:, length:] - running[:, :-length] + 1e-9 * running[:, -1:] + 1e-300
    scores = np.abs(matched[:, : 2 * reach + 1]) ** 2 / (length * energy)
    delay = np.where(scores.max(axis=1) > least, scores.argmax(axis=1) - reach, 0)

    _, gain, _ = _kernels.fit(unit(chains)[:, None], training, 0.5, 2, True, None)
    return delay, (length * energy_of(gain) > least) & (delay == 0)

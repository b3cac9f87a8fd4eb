# SPDX-License-Identifier: GPL-3.0-or-later
"""What the estimator returns."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import BoolArray, ComplexArray, FloatArray, IntArray

_PADDED = ("response", "weights")


@dataclass(frozen=True)
class Estimate:
    """Arrays with the batch's shape, then chains where noted. docs/reports.md explains each."""

    cfo: FloatArray
    cfo_std: FloatArray
    cfo_clipped: BoolArray
    amplitude: FloatArray  # (..., chains)
    amplitude_unbiased: FloatArray  # (..., chains)
    amplitude_std: FloatArray  # (..., chains)
    phase: FloatArray  # (..., chains)
    phase_std: FloatArray  # (..., chains)
    noise_var: FloatArray
    noise_var_unbiased: FloatArray
    noise_var_std: FloatArray
    chain_noise_var: FloatArray  # (..., chains)
    chain_snr: FloatArray  # (..., chains)
    chain_snr_unbiased: FloatArray  # (..., chains)
    chain_snr_std: FloatArray  # (..., chains)
    snr: FloatArray
    snr_db: FloatArray
    snr_unbiased: FloatArray
    snr_std: FloatArray
    combined_snr: FloatArray
    taps: IntArray
    noise: NDArray[np.str_]
    noise_correlated: BoolArray
    response: ComplexArray  # (..., chains, most taps), centred and padded with zeros
    weights: ComplexArray  # (..., chains, filter taps), likewise

    def _map(self, change: Any) -> "Estimate":
        return Estimate(*(change(getattr(self, field.name)) for field in fields(self)))


def reshape_batch(estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
    return estimate._map(lambda column: column.reshape(shape + column.shape[1:])[()])


def centre_slice(width: int, taps: int) -> slice:
    """Where `taps` centred values sit among `width`."""
    first = (width - 1) // 2 - (taps - 1) // 2
    return slice(first, first + taps)


def trimmed(padded: FloatArray, lengths: IntArray) -> list[FloatArray]:
    """Each frame's own (chains, length) from a centred, padded batch."""
    width = padded.shape[-1]
    if (lengths == width).all():
        return list(padded)
    return [row[:, centre_slice(width, n)] for row, n in zip(padded, lengths.tolist(), strict=True)]


def merge(parts: list[tuple[IntArray | slice, Estimate]], count: int) -> Estimate:
    """One batch from parts, each given with its frames' places. Later parts overwrite earlier."""
    if len(parts) == 1:
        return parts[0][1]
    merged = {}
    for field in fields(Estimate):
        columns = [(places, getattr(part, field.name)) for places, part in parts]
        widest = max((column for _, column in columns), key=lambda column: column.shape[1:])
        whole = np.zeros((count, *widest.shape[1:]), widest.dtype)
        for places, column in columns:
            if field.name in _PADDED:
                whole[places, :, centre_slice(whole.shape[-1], column.shape[-1])] = column
            else:
                whole[places] = column
        merged[field.name] = whole
    return Estimate(**merged)


def decibels(ratio: FloatArray) -> FloatArray:
    """Finite even for no signal at all, which reads -300 dB."""
    return 10 * np.log10(np.maximum(ratio, 1e-30))

# SPDX-License-Identifier: GPL-3.0-or-later
"""What the estimator returns."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..flags import word_lists

NOTHING_DB = -300.0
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
    snr_unbiased_db: FloatArray = None
    band_snr_db: FloatArray = None
    relative_phase: FloatArray = None  # (..., chains)
    relative_phase_std: FloatArray = None  # (..., chains)
    chain_delay: FloatArray = None  # (..., chains)
    dc_db: FloatArray = None  # (..., chains)
    image_db: FloatArray = None  # (..., chains)
    phase_noise: FloatArray = None
    _flag_bits: IntArray = None
    _idle_snr: FloatArray = None  # 0 where no samples nearby are quiet
    _cleanup: ComplexArray = None  # see correction/cleanup.py

    @property
    def flags(self) -> NDArray[Any]:
        """A list of words for each frame."""
        return word_lists(np.asarray(self._flag_bits))[()]

    def _map(self, change: Any) -> "Estimate":
        return Estimate(*(change(getattr(self, field.name)) for field in fields(self)))


def reshape_batch(estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
    return estimate._map(lambda column: column.reshape(shape + column.shape[1:])[()])


def select(estimate: Estimate, which: BoolArray) -> Estimate:
    return estimate._map(lambda column: column[which])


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
            elif column.size:
                whole[places] = column
        merged[field.name] = whole
    return Estimate(**merged)


def decibels(ratio: FloatArray) -> FloatArray:
    """Finite even for no signal at all, which reads -300 dB."""
    return 10 * np.log10(np.maximum(ratio, 10 ** (NOTHING_DB / 10)))

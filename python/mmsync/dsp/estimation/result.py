# SPDX-License-Identifier: GPL-3.0-or-later
"""What the estimator returns."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..flags import word_lists

NOTHING_DB = -300.0

Fields = dict[str, Any]  # some of an `Estimate`'s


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
    outliers: IntArray = None
    _distortion: FloatArray = None  # over the signal, where there is an idle SNR

    @property
    def flags(self) -> NDArray[Any]:
        """A list of words for each frame."""
        return word_lists(np.asarray(self._flag_bits))[()]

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


def centred(taps: ComplexArray, width: int) -> ComplexArray:
    """Cut or padded with zeros on both sides."""
    if width <= taps.shape[-1]:
        return taps[..., centre_slice(taps.shape[-1], width)]
    padded = np.zeros((*taps.shape[:-1], width), taps.dtype)
    padded[..., centre_slice(width, taps.shape[-1])] = taps
    return padded


def joined(parts: list[Fields]) -> Fields:
    """One batch from several, in their order."""

    def whole(columns: list[Any]) -> Any:
        if columns[0].ndim == 3:
            width = max(column.shape[-1] for column in columns)
            columns = [centred(column, width) for column in columns]
        return np.concatenate(columns)

    if len(parts) == 1:
        return parts[0]
    return {name: whole([part[name] for part in parts]) for name in parts[0]}


def decibels(ratio: FloatArray) -> FloatArray:
    """Finite even for no signal at all, which reads -300 dB."""
    return 10 * np.log10(np.maximum(ratio, 10 ** (NOTHING_DB / 10)))

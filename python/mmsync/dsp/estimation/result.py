# SPDX-License-Identifier: GPL-3.0-or-later
"""What the estimator returns."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..flags import word_lists
from ..settings import CfoRange

NOTHING_DB = -300.0
# In the order of `FrameFields` and `ChainFields` in include/gnuradio/mmsync/model.h.
_OF_THE_FRAME = (
    *("cfo", "cfo_std", "noise_var", "noise_var_unbiased", "noise_var_std", "snr", "snr_db"),
    *("snr_unbiased", "snr_std", "combined_snr", "snr_unbiased_db", "band_snr_db", "phase_noise"),
    *("_idle_snr", "_distortion"),
)
_OF_EACH_CHAIN = (
    *("amplitude", "amplitude_unbiased", "amplitude_std", "phase", "phase_std", "chain_noise_var"),
    *("chain_snr", "chain_snr_unbiased", "chain_snr_std", "relative_phase", "relative_phase_std"),
    *("chain_delay", "dc_db", "image_db"),
)
_NOISE_NAMES = np.array(["common", "per-chain", "per-chain"])  # the last is correlated too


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


def joined(parts: list[Estimate]) -> Estimate:
    """One batch from several, in their order."""
    if len(parts) == 1:
        return parts[0]

    def whole(name: str) -> Any:
        columns = [getattr(part, name) for part in parts]
        if columns[0].ndim < 3:
            return np.concatenate(columns)
        width = max(column.shape[-1] for column in columns)
        places = (centre_slice(width, column.shape[-1]) for column in columns)
        paddings = ([(0, 0), (0, 0), (each.start, width - each.stop)] for each in places)
        return np.concatenate(list(map(np.pad, columns, paddings)))

    return Estimate(*(whole(field.name) for field in fields(Estimate)))


def from_tables(
    of_frames: FloatArray,
    of_chains: FloatArray,
    response: ComplexArray,
    weights: ComplexArray,
    cleanup: ComplexArray,
    cfos: CfoRange,
) -> tuple[Estimate, FloatArray]:
    """From what the kernel returns. Also gives the flag for which each chain was left out, or 0."""
    *plain, outliers, taps, noise, flags = of_frames
    *each_chain, excluded = of_chains
    at_the_edge = np.abs(cfos.offset(plain[0])) >= cfos.max_cfo * (1 - 1e-9)
    estimate = Estimate(
        **dict(zip(_OF_THE_FRAME, plain, strict=True)),
        **dict(zip(_OF_EACH_CHAIN, each_chain, strict=True)),
        cfo_clipped=at_the_edge & (0 < cfos.max_cfo < 0.5),
        outliers=outliers.astype(np.int64),
        taps=taps.astype(np.int64),
        noise=_NOISE_NAMES[noise.astype(np.int64)],
        noise_correlated=noise == 2,
        response=response,
        weights=weights,
        _flag_bits=flags.astype(np.int64),
        _cleanup=cleanup,
    )
    return estimate, excluded


def decibels(ratio: FloatArray) -> FloatArray:
    """Finite even for no signal at all, which reads -300 dB."""
    return 10 * np.log10(np.maximum(ratio, 10 ** (NOTHING_DB / 10)))

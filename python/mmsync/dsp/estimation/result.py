# SPDX-License-Identifier: GPL-3.0-or-later
"""What the estimator returns."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from ..checks import ComplexArray, FloatArray, IntArray
from ..fields import IN_SIGMF, EachChain, EachSubcarrier, Real, Text, Truth, Whole
from ..flags import word_lists

NOTHING_DB = -300.0

Fields = dict[str, Any]  # some of an `Estimate`'s


@dataclass(frozen=True)
class Estimate:
    """Arrays with the batch's shape, and then any chains. docs/reports.md explains each."""

    cfo: Annotated[Real, IN_SIGMF]
    cfo_std: Annotated[Real, IN_SIGMF]
    cfo_clipped: Truth
    amplitude: Annotated[EachChain, IN_SIGMF]
    amplitude_unbiased: EachChain
    amplitude_std: EachChain
    phase: Annotated[EachChain, IN_SIGMF]
    phase_std: Annotated[EachChain, IN_SIGMF]
    noise_var: Real
    noise_var_unbiased: Real
    noise_var_std: Real
    chain_noise_var: EachChain
    chain_snr: EachChain
    chain_snr_unbiased: EachChain
    chain_snr_std: EachChain
    snr: Real
    snr_db: Annotated[Real, IN_SIGMF]
    snr_unbiased: Annotated[Real, IN_SIGMF]
    snr_std: Real
    combined_snr: Real
    taps: Annotated[Whole, IN_SIGMF]
    noise: Annotated[Text, IN_SIGMF]
    noise_correlated: Truth
    response: ComplexArray  # (..., chains, [tx,] most taps), centred and padded with zeros
    weights: ComplexArray  # (..., chains, filter taps), likewise
    snr_unbiased_db: Annotated[Real, IN_SIGMF] = None
    band_snr_db: Real = None
    relative_phase: Annotated[EachChain, IN_SIGMF] = None
    relative_phase_std: Annotated[EachChain, IN_SIGMF] = None
    chain_delay: EachChain = None
    dc_db: EachChain = None
    image_db: EachChain = None
    phase_noise: Annotated[Real, IN_SIGMF] = None
    _flag_bits: IntArray = None
    _idle_snr: FloatArray = None  # 0 where no samples nearby are quiet
    _cleanup: ComplexArray = None  # see correction/cleanup.py
    outliers: Whole = None
    _distortion: FloatArray = None  # over the signal, where there is an idle SNR
    # Of the fit that leaves out long echoes, on which the combining and the timing rest.
    _near_taps: IntArray = None
    _near_snr: FloatArray = None
    # Without `subcarriers`, these have an axis of length 0.
    channel: Annotated[EachSubcarrier, IN_SIGMF] = None
    channel_std: Annotated[EachSubcarrier, IN_SIGMF] = None
    mean_delay: Annotated[Real, IN_SIGMF] = None
    delay_spread: Annotated[Real, IN_SIGMF] = None
    # Only for a payload: as `response`, but with all that the fit has found.
    _impulse: ComplexArray = None
    _colour: FloatArray = None  # the noise's density where the signal is, over its mean
    _correlation: ComplexArray = None  # of the chains' noise, less the identity; or of no columns

    @property
    def flags(self) -> NDArray[Any]:
        """A list of words for each frame."""
        return word_lists(np.asarray(self._flag_bits))[()]

    def _map(self, change: Any) -> "Estimate":
        return Estimate(*(change(each) for each in vars(self).values()))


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
    return [
        row[..., centre_slice(width, n)] for row, n in zip(padded, lengths.tolist(), strict=True)
    ]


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
        if columns[0].ndim >= 3:
            width = max(column.shape[-1] for column in columns)
            columns = [centred(column, width) for column in columns]
        return np.concatenate(columns)

    if len(parts) == 1:
        return parts[0]
    return {name: whole([part[name] for part in parts]) for name in parts[0]}


def with_frames(fields: Fields, places: IntArray, others: Fields) -> Fields:
    """With `others` for the frames at those places."""
    order = np.arange(count := len(fields["cfo"]))
    order[places] = count + np.arange(len(places))
    return {name: column[order] for name, column in joined([fields, others]).items()}


def decibels(ratio: FloatArray) -> FloatArray:
    """Finite even for no signal at all, which reads -300 dB."""
    return 10 * np.log10(np.maximum(ratio, 10 ** (NOTHING_DB / 10)))

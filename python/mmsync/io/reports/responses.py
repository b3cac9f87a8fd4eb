# SPDX-License-Identifier: GPL-3.0-or-later
"""What the pictures show of a record's channel."""

import numpy as np

from ...dsp.algebra import power_of
from ...dsp.checks import ComplexArray, FloatArray, IntArray
from .records import Record

_OVERSAMPLED_DB = 1.0
_FAR_WORSE = 20  # an error is shown unless it is both notable and so many times the least


def taps_of(record: Record) -> tuple[IntArray, ComplexArray]:
    """The delays, and the taps (chains, tx, delays)."""
    count, pairs = record["taps"], np.array(record["response"], float)
    taps = pairs.view(complex).reshape(len(pairs), -1, count)
    return np.arange(count) - (count - 1) // 2, taps


def tap_noise(record: Record) -> float:
    """The power that noise leaves in one tap, without any prior."""
    return float(record["noise_var_unbiased"] / record["length"])


def levels_by_frequency(record: Record, count: int) -> tuple[FloatArray, FloatArray]:
    """Rising frequencies in cycles per sample, and the gains in dB, (chains, tx, frequencies).

    They are from `channel`, with NaN where the training says little. Without it there are
    `count`, from the taps. Those do not show an oversampled training's band, so then all are NaN.
    """
    if "channel" in record:
        power = power_of(record["channel"])
        frequencies = np.fft.fftfreq(power.shape[-1])
        variance = record["channel_std"] ** 2
        usual = np.maximum(power.mean(axis=-1), _FAR_WORSE**2 * variance.min(axis=-1))
        is_known = variance < usual[..., None] / _FAR_WORSE
        power = np.where(is_known, power, np.nan)
    else:
        (delays, taps), frequencies = taps_of(record), np.fft.fftfreq(count)
        power = power_of(taps @ np.exp(-2j * np.pi * np.outer(delays, frequencies)))
        if record["band_snr_db"] > record["snr_unbiased_db"] + _OVERSAMPLED_DB:
            power *= np.nan
    return np.fft.fftshift(frequencies), 10 * np.log10(np.fft.fftshift(power, -1) + 1e-30)


def rate_of(record: Record) -> float | None:
    for name in ("cfo_std", "cfo"):
        if record.get(f"{name}_hz"):
            return float(f"{record[f'{name}_hz'] / record[name]:.12g}")  # without its rounding
    return record["spacing_hz"] * record["channel"].shape[-1] if "spacing_hz" in record else None

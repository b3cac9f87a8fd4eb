# SPDX-License-Identifier: GPL-3.0-or-later
"""What the pictures show of a record's channel."""

import numpy as np

from ...dsp.algebra import power_of
from ...dsp.checks import ComplexArray, FloatArray, IntArray
from .records import Record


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

    They are from `channel`, with NaN where that is mostly error; or else so many, from the taps.
    """
    if "channel" in record:
        power = power_of(record["channel"])
        frequencies = np.fft.fftfreq(power.shape[-1])
        is_known = record["channel_std"] ** 2 < power.mean(axis=-1, keepdims=True) / 2
        power = np.where(is_known, power, np.nan)
    else:
        (delays, taps), frequencies = taps_of(record), np.fft.fftfreq(count)
        power = power_of(taps @ np.exp(-2j * np.pi * np.outer(delays, frequencies)))
    return np.fft.fftshift(frequencies), 10 * np.log10(np.fft.fftshift(power, -1) + 1e-30)


def rate_of(record: Record) -> float | None:
    for name in ("cfo_std", "cfo"):
        if record.get(f"{name}_hz"):
            return float(record[f"{name}_hz"] / record[name])
    return record["spacing_hz"] * record["channel"].shape[-1] if "spacing_hz" in record else None

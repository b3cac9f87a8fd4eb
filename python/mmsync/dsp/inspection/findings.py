# SPDX-License-Identifier: GPL-3.0-or-later
"""All that a stretch of samples shows by itself."""

from dataclasses import dataclass

import numpy as np

from ..algebra import energy_of, power_of
from ..checks import ComplexArray, FloatArray, IntArray
from .bursts import find_bursts, period_of
from .cycles import ofdm_of, samples_per_symbol
from .spectra import occupied_band, spectrogram

SHORTEST = 64  # samples
_AT_THE_LIMIT, _NOTABLY_CLIPPED = 1 - 1e-7, 1e-3  # of the largest value; a share of the values
_FEW_LEVELS = 32  # a signal of no more, such as bare symbols, has many at its largest


@dataclass(frozen=True)
class Findings:
    samples: ComplexArray  # (chains, samples), without DC
    power: FloatArray  # of each chain
    dc: FloatArray  # likewise
    clipped: float  # the share of the values, if it is notable
    spectrogram: FloatArray  # (blocks, bins)
    band: tuple[float, float] | None
    bursts: IntArray  # (bursts, 2)
    period: float | None
    ofdm: tuple[int, int] | None  # the FFT's size and the prefix
    sps: float | None

    @property
    def strongest(self) -> ComplexArray:
        return self.samples[energy_of(self.samples).argmax()]

    @property
    def is_like_noise(self) -> bool:
        return not (len(self.bursts) or self.band or self.ofdm or self.sps)


def _clipped(x: ComplexArray) -> float:
    values = np.abs([x.real, x.imag]).ravel()
    # An integer's two limits differ by one step.
    step = np.diff(levels := np.unique(values[:: max(len(values) // 2**16, 1)])).min(initial=np.inf)
    share = np.mean(values >= values.max() * _AT_THE_LIMIT - step)
    return (
        float(share)
        if share > _NOTABLY_CLIPPED + 4 / len(values) and len(levels) > _FEW_LEVELS
        else 0.0
    )


def inspect_samples(given: ComplexArray) -> Findings:
    if given.shape[1] < SHORTEST:
        raise ValueError(f"{given.shape[1]} samples are too few to inspect; it takes {SHORTEST}")
    x = np.where(np.isfinite(given), given, 0)
    power, dc = power_of(x.astype(complex)).mean(axis=1), x.mean(axis=1, dtype=complex)
    if (x == x[:, :1]).all():
        raise ValueError("the samples never change: they are all zero, NaN or one value")
    steady = ((x - dc[:, None]) / np.sqrt(power.max())).astype(np.complex64)
    each, bursts = spectrogram(steady), find_bursts(steady)
    row = steady[energy_of(steady).argmax()]
    ofdm = ofdm_of(row)
    return Findings(
        steady,
        power,
        power_of(dc),
        _clipped(x),
        each * power.max(),
        occupied_band(each.mean(axis=0), len(each)),
        bursts,
        period_of(bursts),
        ofdm,
        None if ofdm else samples_per_symbol(row, each.mean(axis=0)),
    )

# SPDX-License-Identifier: GPL-3.0-or-later
"""Each chain's own gain, phase and delay, and taking them out of a stream."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..checks import ComplexArray, FloatArray

MOST_DELAY = 2**22  # samples
_REACH, _KAISER_BETA = 32, 6.0  # of the interpolator: errors under -60 dB on 93% of the band
_LEAST_FRACTION = 2e-3  # of a sample; less is not worth a filter
_SAME_CARRIER = 1e-6  # relative


@dataclass(frozen=True)
class Calibration:
    """Chain k hears gain[k] exp(j phase[k]) times what chain 0 does, delay[k] samples later."""

    gain: FloatArray
    gain_std: FloatArray
    phase: FloatArray
    phase_std: FloatArray
    delay: FloatArray
    delay_std: FloatArray
    carrier: float | None = None
    sample_rate: float | None = None

    def notices(self, carrier: float | None, rate: float | None) -> list[str]:
        """For a stream with this carrier and rate."""
        pairs = [("carrier", self.carrier, carrier)]
        if np.abs(self.delay).max() > _LEAST_FRACTION:
            pairs.append(("sample rate", self.sample_rate, rate))
        return [
            f"the calibration was made at a {name} of {then / 1e6:.9g} MHz, but this one is "
            f"{now / 1e6:.9g} MHz, where it may not hold; calibrate again"
            for name, then, now in pairs
            if then and now and abs(now / then - 1) > _SAME_CARRIER
        ]


class Alignment:
    """Brings every chain to chain 0's gain, phase and sample numbers.

    A late chain's samples have yet to arrive, so the output trails the input until the end.
    """

    def __init__(self, calibration: Calibration, chains: int) -> None:
        if len(calibration.gain) != chains:
            raise ValueError(
                f"the calibration is for {len(calibration.gain)} chain(s), not {chains}"
            )
        self._filters, firsts = [], []
        for gain, phase, delay in zip(
            calibration.gain, calibration.phase, calibration.delay, strict=True
        ):
            reach = _REACH * (abs(delay - round(delay)) > _LEAST_FRACTION)
            lags = np.arange(-reach, reach + 1) - (delay - round(delay)) * (reach > 0)
            window = np.i0(_KAISER_BETA * np.sqrt(1 - (lags / (reach + 1)) ** 2)) / np.i0(
                _KAISER_BETA
            )
            self._filters.append((np.sinc(lags) * window)[::-1] * np.exp(-1j * phase) / gain)
            firsts.append(round(delay) - reach)
        self._firsts = np.array(firsts)  # the first input that output 0 needs
        self._ahead = max(int((self._firsts + [len(f) - 1 for f in self._filters]).max()), 0)
        self._behind = max(-int(self._firsts.min()), 0)
        self.restart()

    def restart(self) -> None:
        self._ended = False
        self._held = np.zeros((len(self._filters), self._behind), np.complex64)

    def __call__(self, chains: Sequence[ComplexArray], ended: bool) -> list[ComplexArray]:
        after = np.zeros((len(self._filters), self._ahead * (ended > self._ended)), np.complex64)
        self._ended = ended
        held = np.concatenate([self._held, np.asarray(chains, np.complex64), after], axis=1)
        count = max(held.shape[1] - self._behind - self._ahead, 0)
        self._held = held[:, count:]
        if count == 0:
            return list(held[:, :0])
        return [
            np.convolve(row[first : first + count + len(taps) - 1], taps, "valid").astype(
                np.complex64
            )
            for row, taps, first in zip(
                held, self._filters, self._behind + self._firsts, strict=True
            )
        ]

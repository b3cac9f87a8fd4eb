# SPDX-License-Identifier: GPL-3.0-or-later
"""What a transmitter sends: the simulated link's, and the files of `mmsync waveform`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...dsp.checks import ComplexArray
from ...dsp.training.pulse import HALF_SPAN, Shaping, pulse_at, root_raised_cosine
from ...dsp.training.resampling import interpolate
from ...dsp.training.sequences import QPSK, text_qpsk


def draw_payload(
    rng: np.random.Generator, count: int, message: str = "", points: ComplexArray = QPSK
) -> ComplexArray:
    return (
        text_qpsk(message, count) if message else points.take(rng.integers(0, len(points), count))
    )


def lead_of(shaping: Shaping) -> int:
    """Samples by which a burst's pulses begin before its training's first sample."""
    return math.ceil(HALF_SPAN * shaping.sps) if shaping.sps > 1 and shaping.pulse == "rrc" else 0


def shape_burst(symbols: ComplexArray, shaping: Shaping) -> ComplexArray:
    """At the symbols' mean power, with the first and last pulses whole."""
    sps, lead = shaping.sps, lead_of(shaping)
    if sps == 1:
        return symbols
    if not lead:
        return symbols[(np.arange(math.ceil(len(symbols) * sps - 1e-6)) / sps + 1e-9).astype(int)]
    if sps == int(sps):
        from scipy.signal import upfirdn  # slow to import, and seldom needed

        return upfirdn(root_raised_cosine(int(sps), shaping.rolloff), symbols, up=int(sps))
    times = np.arange(-lead, math.floor((len(symbols) - 1) * sps) + lead + 1) / sps
    return interpolate(symbols, times, partial(pulse_at, rolloff=shaping.rolloff), HALF_SPAN)


@dataclass(frozen=True)
class Transmission:
    """Bursts at a steady period. Every pass over it gives the same samples."""

    training: ComplexArray  # its symbols; with several rows, one for each channel, and no precoders
    shaping: Shaping
    points: ComplexArray
    payload: int
    message: str
    seed: int
    frames: int
    period: int
    precoders: ComplexArray  # (some, antennas), taken in turn

    @property
    def channels(self) -> int:
        return len(np.atleast_2d(self.training)) * self.precoders.shape[1]

    def payloads(self) -> Iterator[ComplexArray]:
        rng = np.random.default_rng(self.seed)
        for _ in range(self.frames):
            yield draw_payload(rng, self.payload, self.message, self.points)

    def pieces(self) -> Iterator[ComplexArray]:
        """(antennas, samples): each period, and last whatever the final pulses need beyond it."""
        tails = np.zeros((self.channels, 0), complex)
        for frame, payload in enumerate(self.payloads()):
            rows = (np.concatenate([row, payload]) for row in np.atleast_2d(self.training))
            burst = np.array([shape_burst(row, self.shaping) for row in rows])
            piece = np.zeros((len(tails), max(self.period, burst.shape[1])), complex)
            piece[:, : burst.shape[1]] = (
                self.precoders[frame % len(self.precoders), :, None] * burst
            )
            piece[:, : tails.shape[1]] += tails
            yield piece[:, : self.period]
            tails = piece[:, self.period :]
        yield tails

# SPDX-License-Identifier: GPL-3.0-or-later
"""What a transmitter sends: the simulated link's, and the files of `mmsync waveform`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...dsp.checks import ComplexArray, whole_number
from ...dsp.payload.constellations import Constellation
from ...dsp.payload.layout import MOST_SYMBOLS, Layout
from ...dsp.payload.ofdm.grid import Grid
from ...dsp.payload.standards.standard import ReadableLayout, StandardLayout
from ...dsp.training.names import Form
from ...dsp.training.pulse import HALF_SPAN, Shaping, pulse_at, root_raised_cosine
from ...dsp.training.resampling import interpolate
from ...dsp.training.sequences import text_qpsk


class Drawn(NamedTuple):
    """Each has an axis of streams in front."""

    header: ComplexArray
    payload: ComplexArray
    symbols: ComplexArray  # all that follow the training; of OFDM, the samples


@dataclass(frozen=True)
class Content:
    """What follows each training. The header's symbols are random, unless a standard sets them."""

    layout: Layout
    points: Constellation
    blocks: int
    message: str
    training: Form  # as it is sent

    def __post_init__(self) -> None:
        self.layout._check_streams(self.streams)
        if self.layout.fft and self.training.shaping.sps != 1:
            raise ValueError("sps shapes a single carrier; give OFDM's fft and cp in samples")
        if self.message and self.points.name != "qpsk":
            raise ValueError("a message needs a payload of qpsk")
        whole_number("a payload's symbols", self.blocks * self.layout._length, 0, MOST_SYMBOLS)
        if isinstance(self.layout, ReadableLayout):
            self.layout._header(self.blocks, self.points)  # which checks them

    @cached_property
    def streams(self) -> int:
        return len(np.atleast_2d(self.training.samples))

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.layout, self.training.samples, self.training.duration)

    @property
    def _trailer(self) -> ComplexArray:
        return self.layout.trailer if isinstance(self.layout, StandardLayout) else np.empty(0)

    @property
    def length(self) -> int:
        blocks = self.layout.header + self.blocks
        if self.layout.fft:
            return self._grid.length(blocks)
        return blocks * self.layout._length + len(self._trailer)

    def _sent(self, data: ComplexArray, stream: int) -> ComplexArray:
        symbols = self.layout._sent(data, stream)
        if self.layout.fft:
            return self._grid.samples(symbols.reshape(-1, self.layout.fft))
        return np.concatenate([symbols, self._trailer])

    def draw(self, rng: np.random.Generator) -> Drawn:
        def filled(blocks: int, points: Constellation, text: str = "") -> ComplexArray:
            count = math.prod(shape := (self.streams, *self.layout._shape(blocks)))
            if not count:
                return np.zeros(shape, complex)
            if text:
                return text_qpsk(text, count).reshape(shape)
            return np.take(points.points, rng.integers(0, len(points.points), count)).reshape(shape)

        payload = filled(self.blocks, self.points, self.message)
        header = filled(self.layout.header, self.layout._header_points)
        if isinstance(self.layout, ReadableLayout):
            header[:] = self.layout._header(self.blocks, self.points)
        rows = [self._sent(row, k) for k, row in enumerate(np.concatenate([header, payload], 1))]
        return Drawn(header, payload, np.array(rows))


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
    content: Content
    seed: int
    frames: int
    period: int
    precoders: ComplexArray  # (some, antennas), taken in turn

    @property
    def channels(self) -> int:
        return len(np.atleast_2d(self.training)) * self.precoders.shape[1]

    def payloads(self) -> Iterator[Drawn]:
        rng = np.random.default_rng(self.seed)
        for _ in range(self.frames):
            yield self.content.draw(rng)

    def pieces(self) -> Iterator[ComplexArray]:
        """(antennas, samples): each period, and last whatever the final pulses need beyond it."""
        tails = np.zeros((self.channels, 0), complex)
        for frame, drawn in enumerate(self.payloads()):
            rows = np.hstack([np.atleast_2d(self.training), drawn.symbols])
            burst = np.array([shape_burst(row, self.shaping) for row in rows])
            piece = np.zeros((len(tails), max(self.period, burst.shape[1])), complex)
            piece[:, : burst.shape[1]] = (
                self.precoders[frame % len(self.precoders), :, None] * burst
            )
            piece[:, : tails.shape[1]] += tails
            yield piece[:, : self.period]
            tails = piece[:, self.period :]
        yield tails

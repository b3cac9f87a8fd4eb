# SPDX-License-Identifier: GPL-3.0-or-later
"""An OFDM layout at the recording's rate: from samples to cells, and back."""

import math
from functools import cached_property

import numpy as np
from scipy import fft

from ...algebra import phasors, power_of
from ...checks import ComplexArray, FloatArray, IntArray
from ...estimation.priors.prior import at_subcarriers
from ..layout import Layout
from ..standards.standard import StandardLayout

_LIKE_THE_STANDARD = 0.5  # of the energy of a training's last symbol
_OUTLINE_LAGS, _FAINTEST = 32, 0.02  # of a training's spectrum; of its mean density
_SEGMENT_CELLS, _SEGMENT_BLOCKS = 1250, (12, 96)  # a segment has so many, within these
_BLOCKS_A_STREAM = 2, 8  # at the least; and at first, since they tell the streams apart


def _stretch(layout: StandardLayout, training: ComplexArray, duration: float) -> float:
    """Samples for each of the standard's. Its training may be the preamble or its second half."""
    assert layout.fft
    tones, numbers = fft.fft(layout.preamble[-layout.fft :]), fft.fftfreq(layout.fft)
    for ratio in (duration / len(layout.preamble), 2 * duration / len(layout.preamble)):
        last = np.arange(max(math.ceil(duration - layout.fft * ratio), 0), len(training))
        symbol = np.exp(2j * np.pi * np.outer((last - duration) / ratio, numbers)) @ tones
        energy = power_of(symbol).sum() * power_of(training[last]).sum()
        if ratio >= 1 and abs(np.vdot(symbol, training[last])) ** 2 > _LIKE_THE_STANDARD * energy:
            return ratio
    return 1.0


class Grid:
    """A cell is one subcarrier of one block. They are in the order of the data, then the pilots.

    The blocks begin `duration` samples after the training does. A standard's take its rate, so
    their sizes may be fractions of a sample.
    """

    def __init__(self, layout: Layout, training: ComplexArray, duration: float) -> None:
        assert layout.fft
        ratio = (
            _stretch(layout, training.ravel(), duration)
            if isinstance(layout, StandardLayout)
            else 1
        )
        self.size, self.prefix = (round(n * ratio, 9) for n in (layout.fft, layout.cp))
        self.period, self.window, self.duration = (
            self.size + self.prefix,
            round(self.size),
            duration,
        )
        self.is_whole = self.size == self.window and self.prefix == round(self.prefix)
        self.subcarriers, self.data = np.r_[layout.data, layout.pilots], len(layout.data)
        self.radians = 2 * np.pi * self.subcarriers / self.size  # a sample
        self.places = self.subcarriers - self.subcarriers.min()
        self.order = np.argsort(self.places)
        # The cells' gain at which a stream has unit mean power.
        power = self.data + power_of(layout.pilot_values).mean(axis=-2).sum(axis=-1).mean()
        self.gain = math.sqrt(self.size / power)
        self.has_pilots, self._layout = bool(layout.pilot_values.any()), layout

    def unsounded(self, training: ComplexArray) -> int:
        """The data subcarriers on which some row of (tx, N) has almost no power."""
        half = min(_OUTLINE_LAGS, training.shape[1] - 1)
        lags = fft.ifft(power_of(fft.fft(training, 2 * training.shape[1])))
        outline = self.response(
            lags[:, np.arange(-half, half + 1)] * np.blackman(2 * half + 3)[1:-1]
        )
        return int((outline.real < _FAINTEST * lags[:, :1].real)[:, : self.data].any(axis=0).sum())

    def paces(self, streams: int) -> tuple[int, int]:
        """The blocks of the shortest segment, and of the longest."""
        fewest, most = _SEGMENT_BLOCKS
        usual = min(max(_SEGMENT_CELLS // len(self.places), fewest), most)
        return 1 + _BLOCKS_A_STREAM[0] * streams, max(usual, _BLOCKS_A_STREAM[1] * streams)

    def pilots(self, firsts: IntArray, blocks: int, streams: int) -> ComplexArray:
        """(frames, streams, blocks, pilots), from each one's first block on."""
        values = self._layout._pilots(firsts[:, None] + np.arange(blocks)).astype(np.complex64)
        return np.broadcast_to(values, (streams, *values.shape[1:])).swapaxes(0, 1)

    def samples(self, cells: ComplexArray) -> ComplexArray:
        """Those that follow the training, from (blocks, all subcarriers in the FFT's order)."""
        scale, blocks = self.gain / math.sqrt(self.size), len(cells)
        if self.is_whole and self.duration == round(self.duration):
            spectra = np.zeros((blocks, self.window), complex)
            spectra[:, self.subcarriers] = cells[:, self.subcarriers]
            places = np.arange(-round(self.prefix), self.window)
            return scale * fft.ifft(spectra, norm="forward")[:, places].ravel()
        time = np.arange(self.length(blocks)) + math.ceil(self.duration - 1e-6) - self.duration
        block, within = np.divmod(time + 1e-9, self.period)
        turns = np.exp(1j * np.outer(within - self.prefix, self.radians))
        return scale * np.einsum("nk,nk->n", turns, cells[:, self.subcarriers][block.astype(int)])

    def length(self, blocks: int) -> int:
        """Of their samples."""
        return math.ceil(self.duration + blocks * self.period - 1e-6) - math.ceil(
            self.duration - 1e-6
        )

    def span(self, blocks: int) -> int:
        """The samples that `cells` reads."""
        return math.ceil(blocks * self.period) + (not self.is_whole)

    @cached_property
    def _least_squares(self) -> ComplexArray:
        tones = np.exp(1j * np.outer(self.radians, np.arange(self.window))) / math.sqrt(self.size)
        return np.linalg.pinv(tones).astype(np.complex64)

    def cells(
        self,
        samples: ComplexArray,
        blocks: int,
        late: FloatArray,
        gain: ComplexArray,
        cfo: FloatArray,
    ) -> ComplexArray:
        """Of (frames, chains, samples), whose first window is `late` by a fraction of a sample.

        They are multiplied by `gain`, and lose their CFO from the first sample on."""
        first, fraction = np.divmod(late[:, None] + self.period * np.arange(blocks), 1)
        within = phasors(-cfo, self.window).astype(np.complex64)[:, None, None]
        each = (gain[:, None] * np.exp(-2j * np.pi * cfo[:, None] * first))[:, None, :, None]
        if self.is_whole:
            windows = samples.reshape(*samples.shape[:2], blocks, -1)[..., : self.window]
            spectra = fft.fft(windows * within, norm="ortho", overwrite_x=True)
            return spectra.take(self.subcarriers, axis=-1) * each.astype(np.complex64)
        places = (first.astype(int)[..., None] + np.arange(self.window))[:, None]
        windows = np.take_along_axis(samples[:, :, None], places, axis=-1)
        each = each * np.exp(1j * fraction[:, None, :, None] * self.radians)
        return (windows * within) @ self._least_squares * each.astype(np.complex64)

    def response(self, taps: ComplexArray) -> ComplexArray:
        """Of (..., taps), centred on a delay of 0."""
        first = -((taps.shape[-1] - 1) // 2)
        if self.is_whole:
            return at_subcarriers(taps, first, self.window)[..., self.subcarriers]
        return taps @ np.exp(-1j * np.outer(first + np.arange(taps.shape[-1]), self.radians))

    @cached_property
    def _spill(self) -> ComplexArray:
        """The spectrum of the samples that a ray takes from another block, by its delay in the
        window. The corners are rounded, so that of equal places the middle one wins."""
        middle = self.prefix / 2
        off = np.abs(
            (np.arange(self.window) - middle + self.window / 2) % self.window - self.window / 2
        )
        return fft.fft(np.hypot(off - middle, 0.5) + off - middle).conj()

    def best_window(self, response: ComplexArray) -> FloatArray:
        """For (frames, links, subcarriers): the samples from a block's start to the window that
        takes the least from the blocks around it."""
        spectra = np.zeros((*response.shape[:2], self.window), np.complex64)
        spectra[..., self.subcarriers] = response
        profile = power_of(fft.ifft(spectra, overwrite_x=True)).sum(axis=1, dtype=float)
        delay = fft.ifft(fft.fft(profile) * self._spill).real.argmin(axis=1)
        earliest = round((self.window + self.prefix) / 2)
        return self.prefix + (delay + earliest) % self.window - earliest

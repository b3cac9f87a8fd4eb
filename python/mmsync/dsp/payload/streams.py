# SPDX-License-Identifier: GPL-3.0-or-later
"""Several single-carrier streams at once.

At each frequency, the chains are combined into one for each stream, in which the other streams and
any jammer are nulled. That is followed as any single carrier is. The training's errors leave a
little of the other streams, which their decisions then take out.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..algebra import diagonal, hermitian, phasors, power_of
from ..checks import ComplexArray, FloatArray, IntArray, whole_number
from ..correction.cleanup import cleaned
from ..estimation.priors.prior import at_subcarriers
from ..history import History
from ..threads import single_threaded_blas
from ..training.pulse import Shaping
from .constellations import Constellation
from .demodulation import MOST_SAMPLES, Arrivals, Bursts, Demodulated
from .equaliser import mmse
from .layout import Layout
from .pulses import pulse_spectrum
from .single_carrier import Followed, SingleCarrier
from .slicer import slicer_of

_FILTER_SYMBOLS, _OVER_THE_RESPONSE = 128, 4  # the combining filter's least length, in both ways
_LONGEST_FILTER = 2**13  # samples
_FAINTEST = 1e-3, 1e-9  # of the pulse's mean density; of the noise, over the signal
_STRETCH, _MOST_LAGS = 1000, 24  # symbols: over which a leak holds, and reaches on each side


def _separated(samples: ComplexArray, burst: Arrivals, density: FloatArray) -> ComplexArray:
    """(streams, samples) from (chains, samples), each in white noise of unit variance and without
    delay. `density` is the sent power at the frequencies of the filter's FFT."""
    length, (chains, _, taps) = len(density), burst.response.shape
    response = at_subcarriers(burst.response, -((taps - 1) // 2), length) * np.sqrt(density)
    least = _FAINTEST[1] * (power_of(response).mean() + diagonal(burst.covariance).mean()) + 1e-80
    noise = np.broadcast_to(burst.covariance + least * np.eye(chains), (1, length, chains, chains))
    weights, variance = mmse(np.moveaxis(response, -1, 0)[None], noise)
    filters = fft.ifft(np.moveaxis(weights[0], 0, -1) / np.sqrt(variance[0])[:, None])
    size = fft.next_fast_len(samples.shape[1] + length)
    spectra = fft.fft(samples * phasors(-np.array(burst.cfo), samples.shape[1]), size)
    each = (at_subcarriers(fft.fftshift(rows, -1), -(length // 2), size) for rows in filters)
    combined = [(rows * spectra).sum(axis=0) for rows in each]
    return fft.ifft(combined)[:, : samples.shape[1]].astype(np.complex64)


def _leaks(
    errors: ComplexArray, sent: ComplexArray, weights: FloatArray, lags: int
) -> ComplexArray:
    """What the other streams' `sent` symbols explain of one stream's errors."""
    windows = sliding_window_view(np.pad(sent, [(0, 0), (lags, lags)]), 2 * lags + 1, axis=1)
    found = np.zeros(len(errors), complex)
    for some in np.array_split(np.arange(len(errors)), max(round(len(errors) / _STRETCH), 1)):
        root = np.sqrt(weights[some])
        others = np.hstack(windows[:, some]) * root[:, None]
        gram = hermitian(others) @ others + 1e-6 * np.eye(others.shape[1])
        match = hermitian(others) @ (errors[some] * root)
        # As a Wiener filter keeps it: each lag counts as far as it stands out of the noise.
        noise = np.mean(power_of(errors[some] * root)) + 1e-30
        power = power_of(match) / diagonal(gram)
        power = np.convolve(np.pad(power, 1, "edge"), [0.25, 0.5, 0.25], "valid")
        ridge = diagonal(gram) * noise / np.maximum(power - noise, 1e-6 * noise)
        found[some] = np.hstack(windows[:, some]) @ np.linalg.solve(gram + np.diag(ridge), match)
    return found


class Streams:
    """A `Demodulator` for a training of (streams, N)."""

    def __init__(
        self, training: ComplexArray, shaping: Shaping, layout: Layout, chains: int, threads: int
    ) -> None:
        self.streams, self._chains, self._shaping = len(training), chains, shaping
        self._layout, self._length = layout, training.shape[1]
        self._each = [
            SingleCarrier(row, shaping, layout, 1, threads, k) for k, row in enumerate(training)
        ]
        self._margin = math.ceil(_FILTER_SYMBOLS * shaping.sps / 2)
        self.look_back = self._each[0].look_back + self._margin

    def look_ahead(self, blocks: int) -> int:
        ahead = self._each[0].look_ahead(blocks) + self._margin
        whole_number("a burst's samples on all chains", ahead * self._chains, 1, MOST_SAMPLES)
        return ahead

    def __call__(self, history: History, arrivals: Arrivals) -> Bursts:
        def demodulate(
            some: IntArray, counts: IntArray, points: Constellation, until_silence: bool
        ) -> list[Demodulated]:
            with single_threaded_blas():
                return [
                    self._burst(history, arrivals[k : k + 1], count, points, until_silence)
                    for k, count in zip(some, counts, strict=True)
                ]

        return demodulate

    def _apart(self, history: History, arrival: Arrivals, blocks: int) -> list[History]:
        burst, first = arrival[0], arrival.start - self.look_back
        size = min(self.look_back + self._length + self.look_ahead(blocks), history.end - first[0])
        samples = cleaned(history.frames(first, size)[0], burst.cleanup, -self.look_back)
        length = min(max(2 * self._margin, _OVER_THE_RESPONSE * burst.taps), _LONGEST_FILTER)
        density = np.maximum(pulse_spectrum(self._shaping, fft.next_fast_len(length)), _FAINTEST[0])
        return [History.of(row[None]) for row in _separated(samples, burst, density)]

    def _burst(
        self,
        history: History,
        arrival: Arrivals,
        count: int,
        points: Constellation,
        until_silence: bool,
    ) -> Demodulated:
        layout, sps = self._layout, self._shaping.sps
        blocks = layout.header + np.array([count // len(layout.data)])
        apart = self._apart(history, arrival, blocks[0])
        none, taps = np.zeros(1), arrival.taps + 2 * math.ceil(sps)
        alone = replace(arrival, timing=none, cfo=none, noise_var=none + 1, taps=taps)
        alone.start, alone.cleanup = np.array([self.look_back]), np.zeros((1, 1, 0))

        def follow(
            stream: int, blocks: IntArray, until_silence: bool
        ) -> tuple[Followed, int, bool]:
            return self._each[stream].follow(apart[stream], alone, blocks, points, until_silence)[0]

        found = [follow(k, blocks, until_silence) for k in range(self.streams)]
        wanted = max(each[1] for each in found)
        for k in (k for k, each in enumerate(found) if each[1] < wanted):
            found[k] = follow(k, np.array([wanted // layout._length]), False)
        followed = self._without_leaks(
            [each[0] for each in found], points, math.ceil(taps[0] / 2 / sps)
        )
        is_cut = (
            any(each[2] for each in found)
            or not self._each[0].is_intact(history, arrival, wanted)[0]
        )
        parts = [
            carrier.demodulated(each, wanted, is_cut, points)
            for carrier, each in zip(self._each, followed, strict=True)
        ]
        header, doubts, symbols, variances = map(
            np.concatenate, zip(*(p[:4] for p in parts), strict=True)
        )
        return Demodulated(
            *(header, doubts, symbols, variances),
            float(np.mean([each.error for each in parts])),
            sum(each.evidence for each in parts),
            next((each.fault for each in parts if each.fault), None),
            is_cut,
        )

    def _without_leaks(
        self, followed: list[Followed], points: Constellation, lags: int
    ) -> list[Followed]:
        layout, count = self._layout, min(len(each.symbols) for each in followed)
        followed = [
            f._replace(symbols=f.symbols[:count], variances=f.variances[:count]) for f in followed
        ]
        blocks, lags = (
            -(-count // layout._length),
            min(lags, _MOST_LAGS, count // (8 * self.streams)),
        )
        is_data = np.isin(np.arange(count) % layout._length, layout.data)
        is_header = np.arange(count) < layout.header * layout._length
        if not (is_payload := is_data & ~is_header).any():
            return followed
        symbols, variances = (np.array([f[k] for f in followed]) for k in (0, 1))
        sent = np.array([layout._known(blocks, k).ravel()[:count] for k in range(self.streams)])
        for some, each in (is_data & is_header, layout._header_points), (is_payload, points):
            sent[:, some] = slicer_of(each.points).expected(symbols[:, some], variances[:, some])
        for k, (own, variance) in enumerate(zip(symbols, variances, strict=True)):
            errors, weights = own - sent[k], 1 / (variance.astype(float) + 1e-12)
            leaks = _leaks(errors, np.delete(sent, k, axis=0), weights, lags)
            share = min(power_of(leaks) @ weights / count, 0.9)
            own = (own - leaks).astype(np.complex64)
            error = float(slicer_of(points.points).errors(own[is_payload]).mean())
            followed[k] = followed[k]._replace(
                symbols=own, variances=variance * np.float32(1 - share), error=error
            )
        return followed

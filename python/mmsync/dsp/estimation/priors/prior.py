# SPDX-License-Identifier: GPL-3.0-or-later
"""What the fit asks of a prior on the channel."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from .... import _kernels
from ...algebra import hermitian, places_of, power_of, times
from ...checks import MAX_TRAINING, ComplexArray, FloatArray, IntArray
from ...correction.combining import filter_length, sent_correlation
from ...settings import MAX_TAPS
from ...training.names import time_moments
from ...training.rows import mean_autocorrelation, mix_of
from ...training.spectrum import grid_size, occupied_band
from ..result import centre_slice

_DEEPEST_HOLE = 0.75  # some of the coordinates are at the ends, and so outside the band
_READ_WITHIN = 1.15  # symbols; the pulse through which an oversampled channel's phase is read
_LARGEST_TABLES = 2**24  # entries that are kept for the subcarriers
_OUTLINE_LAGS = 32  # symbols, over which the outline's window falls to 0


def at_subcarriers(impulse: ComplexArray, first_lag: int, count: int) -> ComplexArray:
    """The response of (..., lags) at `numpy.fft.fftfreq(count)`."""
    before = first_lag % count
    padded = np.zeros(
        (*impulse.shape[:-1], -(-(before + impulse.shape[-1]) // count) * count), complex
    )
    padded[..., before : before + impulse.shape[-1]] = impulse
    return fft.fft(padded.reshape(*impulse.shape[:-1], -1, count).sum(axis=-2))


class Response(NamedTuple):
    """Each but `count` is (frames, chains, tx, taps), centred and padded with zeros."""

    count: IntArray  # of each frame's taps
    reported: ComplexArray
    in_band: ComplexArray  # what the phase is read from
    whole_band: ComplexArray  # with a guess at what the training cannot tell, for an equaliser


class Prior:
    """Under each of its profiles a chain's signal has independent Gaussian coordinates.

    The posterior mean keeps a share of each. The coordinates give the gains of some filters, which
    are the taps and perhaps a few more shapes.
    """

    rows: slice  # of the training's samples that are fitted
    size: int  # coordinates, padded with zeros
    most_taps: int  # that are reported
    reach: int  # samples by which a ray may be early or late
    filters: int  # for each transmit chain
    first_lag: int  # of `impulse`
    farthest_tap: int  # the first filters are single taps, from so many samples early
    gram: ComplexArray  # (filters, filters): the products of the training behind each, over N
    papers: int | None  # the profile that is the paper's model
    off_the_grid: int  # and the one for a single ray that is a little early or late
    is_flat = False  # it shrinks no coordinate
    most_outliers = MAX_TRAINING  # that are worth solving for
    is_for_one_frame = False  # it has no tables, and its taps are too many for an equaliser

    def __init__(self, trainings: ComplexArray) -> None:
        """trainings: (tx, N)."""
        self.trainings, self.training = trainings, mix_of(trainings)
        self.tx, self.length = trainings.shape
        self.centre, self.spread = time_moments(np.sqrt(power_of(trainings).mean(axis=0)))
        self.band = occupied_band(self.training)
        self.band_share = len(self.band) / grid_size(self.length) or 1.0
        self._lock = threading.Lock()  # tables are made on demand, by any thread
        self._correlations, self._correlated = _kernels.Tables(MAX_TAPS + 1), set[int]()
        self._by_subcarrier: dict[tuple[int, int], FloatArray] = {}

    def _make_room(self, profiles: int) -> None:
        tables = (_kernels.Tables(profiles) for _ in range(4))
        self._analysis, self._synthesis, self._to_gains, self._from_gains = tables

    @cached_property
    def symbol(self) -> float:
        """Samples over which the training can change; 1 unless it is oversampled. The outline of
        a short word's spectrum is too ragged to tell, so this is from all but 1% of its energy."""
        if self.band_share == 1:
            return 1.0
        tapered = (
            self.training * np.sin(np.pi * (np.arange(self.length) + 0.5) / self.length) ** 0.5
        )
        power = power_of(fft.fft(tapered, grid := grid_size(self.length)))
        middle = round(grid * np.angle(self.lags[1]) / (2 * np.pi))
        below = np.cumsum(np.roll(power, grid // 2 - middle)) / power.sum()
        width = np.count_nonzero((below > 0.005) & (below < 0.995)) / grid
        return 1 / min(max(width, self.band_share), 0.8)

    @cached_property
    def band_centre(self) -> float:
        """Radians a sample; 0 unless it is further off than a random training's would be."""
        centre = float(np.angle(self.lags[1]))
        return centre * (self.band_share < 1 and abs(centre) > np.pi / (4 * self.symbol))

    def hole(self, rank: FloatArray) -> FloatArray:
        """The share of the noise within the training's band that a fit of that rank absorbs."""
        return np.minimum(rank * self.symbol / self.length, _DEEPEST_HOLE)

    @cached_property
    def in_band(self) -> FloatArray:
        """1 on the grid's bins that the training fills, and 0 on the others."""
        filled = np.zeros(grid_size(self.length))
        filled[self.band if len(self.band) else slice(None)] = 1
        return filled

    @cached_property
    def lags(self) -> ComplexArray:
        return mean_autocorrelation(self.trainings, grid_size(self.length))

    def spectrum(self, size: int) -> FloatArray:
        """The rows' mean, of the lags that an FFT of that size holds."""
        lags = np.rint(fft.fftfreq(size) * size).astype(int)
        return fft.fft(self.lags.take(lags, mode="wrap") * (abs(lags) < self.length)).real

    def windowed_lags(self, half: int) -> ComplexArray:
        """(tx, 2 half + 1) of each row's autocorrelation."""
        lags = np.arange(-half, half + 1)
        # The taper keeps the training's ends from leaking out of its band.
        edge = np.minimum(np.arange(self.length) + 0.5, np.arange(self.length)[::-1] + 0.5)
        tapered = self.trainings * np.sin(np.pi / 2 * np.minimum(edge / half, 1)) ** 2
        own = fft.ifft(power_of(fft.fft(tapered, grid_size(self.length))))[:, lags]
        own *= (power_of(self.trainings).mean(axis=1) / (own[:, half].real + 1e-300))[:, None]
        return own * np.blackman(2 * half + 3)[1:-1]

    @cached_property
    def outline_lags(self) -> ComplexArray:
        return self.windowed_lags(max(min(round(_OUTLINE_LAGS * self.symbol), self.length // 2), 1))

    def outline(self, count: int) -> FloatArray:
        """(tx, count): each row's power by frequency, without its fine ripple."""
        half = self.outline_lags.shape[1] // 2
        return np.maximum(at_subcarriers(self.outline_lags, -half, count).real, 0)

    def heard_by_subcarrier(self, count: int) -> FloatArray:
        """Likewise, as far as it helps to tell the channel there."""
        return self.outline(count)

    @cached_property
    def stretch(self) -> float:
        """The density of the training's power where it has any, over its mean."""
        outline = self.outline(4 * self.outline_lags.shape[1]).mean(axis=0)
        fine_ripple = np.sum(np.blackman(self.outline_lags.shape[1]) ** 2) / self.length / self.tx
        return max(float(outline @ outline / outline.sum() - fine_ripple), 1.0)

    def reading_pulse(self, lags: FloatArray) -> ComplexArray:
        """Through which a tap's phase is read."""
        if self.band_share == 1:
            return 1.0 * (lags == 0)
        time = lags / (_READ_WITHIN * self.symbol)
        return np.sinc(time) * np.exp(1j * self.band_centre * lags - (time / 3) ** 2)

    @cached_property
    def _to_spectrum(self) -> ComplexArray:
        """(most taps, bins), with room for every lag between two responses."""
        return fft.fft(np.eye(self.most_taps), 2 * self.most_taps - 1)

    @cached_property
    def _to_half_samples(self) -> ComplexArray:
        """From two responses' cross-spectrum to the product of their signals, at each half sample
        of delay between them."""
        taps = self.most_taps
        size = 1 << (8 * taps + 32).bit_length()
        near = fft.fftfreq(size, 1 / size).astype(int)
        # Within the taps' reach the lags stay as they are; beyond it they fade out.
        window = np.clip(2 - np.abs(near) / (2 * taps), 0, 1) * (np.abs(near) < self.length)
        fine = np.zeros(2 * size, complex)
        fine[near] = fft.fft(self.lags.take(near, mode="wrap") * window)
        lags = np.rint(fft.fftfreq(2 * taps - 1) * (2 * taps - 1)).astype(int)
        places = np.arange(-2 * taps - 6, 2 * taps + 7) - 2 * lags[:, None]
        return fft.ifft(2 * fft.ifft(fine)[places], axis=0)

    def products_by_delay(self, response: ComplexArray) -> ComplexArray:
        """Of each later chain's signal with chain 0's, at each half sample of delay; centred."""
        spectra = times(
            response, self._to_spectrum[centre_slice(self.most_taps, response.shape[-1])]
        )
        return times(spectra[:, 1:] * spectra[:, :1].conj(), self._to_half_samples)

    def correlations(self, counts: list[int]) -> _kernels.Tables:
        """By count of taps: that of the sent samples that their equaliser reaches."""
        with self._lock:
            for taps in set(counts) - self._correlated:
                reached = filter_length(taps) + taps - 1
                self._correlations[taps] = sent_correlation(self.training, reached)
                self._correlated.add(taps)
        return self._correlations

    def prepare(self) -> None:
        """Makes the usual tables now, and not when a frame first needs them."""

    def choose(
        self,
        spanned: ComplexArray,
        combiner: ComplexArray,
        energy: FloatArray,
        redundancy: FloatArray,
        roughly: bool,
    ) -> tuple[IntArray, IntArray]:
        """Each frame's likeliest profile, and its levels (frames, 2): in the main beam, and beside.

        The chains are whitened, and `energy` is (2, frames), of those two parts. `redundancy` is
        the samples of noise that are worth one. `roughly` tries only a few widths.
        """
        return np.zeros(len(spanned), int), np.zeros((len(spanned), 2), int)

    def shares(self, profile: IntArray, levels: IntArray) -> FloatArray:
        """(frames, 2, size)."""
        raise NotImplementedError

    def in_rays(self, profile: IntArray) -> FloatArray:
        """(frames, size): the part of each coordinate that is not the neighbours'."""
        raise NotImplementedError

    def in_span(self, rows: ComplexArray) -> ComplexArray:
        """(frames, any, rows) in orthonormal coordinates that hold every profile."""
        return rows

    def singles_in_span(self, places: IntArray) -> ComplexArray:
        """Likewise for rows that are 1 in one place."""
        return 1.0 * (places[:, None] == np.arange(self.rows.stop - self.rows.start))

    def from_span(self, spanned: ComplexArray) -> ComplexArray:
        return spanned

    def _add_profile(self, profile: int, basis: ComplexArray, gains: ComplexArray) -> None:
        """Each of its coordinates, in the span and as gains."""
        self._synthesis[profile], self._analysis[profile] = basis, hermitian(basis)
        self._to_gains[profile], self._from_gains[profile] = gains, hermitian(gains)

    def analyse(self, spanned: ComplexArray, profile: IntArray) -> ComplexArray:
        """Their coordinates in each frame's profile."""
        return self._analysis.products(spanned, profile, self.size)

    def samples(self, coordinates: ComplexArray, profile: IntArray) -> ComplexArray:
        """The rows that have those coordinates."""
        return self.from_span(self._synthesis.products(coordinates, profile, self.size))

    def shrink(
        self,
        spanned: ComplexArray,
        profile: IntArray,
        shares: FloatArray,
        beam: tuple[ComplexArray, ComplexArray] | None = None,
    ) -> tuple[ComplexArray, ComplexArray]:
        """The posterior mean: its coordinates, and the same in the span.

        `beam` is the signature (frames, chains, 1) and the combiner (frames, 1, chains) that get
        the first of the shares. Without one, all rows get the second.
        """
        if beam is None:
            none = np.zeros((*spanned.shape[:2], 1), complex)
            beam = none, none.swapaxes(1, 2)
        return _kernels.shrink(self._analysis, self._synthesis, spanned, profile, shares, *beam)

    def overlap_factors(
        self, spanned: ComplexArray, profile: IntArray, shares: FloatArray
    ) -> tuple[Callable[[ComplexArray], ComplexArray], ComplexArray, ComplexArray]:
        """A map f, f(spanned) and rows g, such that inner(f(x), g) is the product of x with the
        posterior mean of `spanned`. The shares are (frames, size)."""
        rank = int(places_of(shares.any(axis=0))[-1]) + 1

        def coordinates(rows: ComplexArray) -> ComplexArray:
            return self._analysis.products(rows, profile, rank)

        own = coordinates(spanned)
        return coordinates, own, own * shares[:, None, :rank]

    def gains(self, coordinates: ComplexArray, profile: IntArray) -> ComplexArray:
        """(frames, any, tx * filters)."""
        return self._to_gains.products(coordinates, profile, self.tx * self.filters)

    def sensitivity(self, readings: ComplexArray, profile: IntArray) -> ComplexArray:
        """The adjoint of `gains`: how sum(gains conj(readings)) depends on each coordinate. The
        readings may be of the first transmit chain alone."""
        if missing := self.tx * self.filters - readings.shape[-1]:
            readings = np.pad(readings, [(0, 0), (0, 0), (0, missing)])
        return self._from_gains.products(readings, profile, self.size)

    def shaped(self, gains: ComplexArray) -> ComplexArray:
        """(..., filters) times `gram`."""
        return times(gains, self.gram)

    def impulse(self, gains: ComplexArray) -> ComplexArray:
        """(..., lags): the taps that those gains (..., filters) make, from `first_lag` on."""
        return gains

    def ray_power(self, gains: ComplexArray) -> FloatArray:
        """Of (..., tx, filters) together, with what they carry past the training's ends."""
        impulse = self.impulse(gains)
        size = fft.next_fast_len(self.length + impulse.shape[-1])
        heard = (fft.fft(impulse, size) * fft.fft(self.trainings, size)).sum(axis=-2)
        return power_of(heard).mean(axis=-1) / self.length

    def variance_by_subcarrier(self, profile: int, shares: FloatArray, count: int) -> FloatArray:
        """(any, tx, count), at unit noise, for coordinates of those variances (any, size)."""
        with self._lock:
            if (profile, count) not in self._by_subcarrier:
                if len(self._by_subcarrier) * self.size * self.tx * count > _LARGEST_TABLES:
                    self._by_subcarrier.clear()
                gains = self.gains(np.eye(self.size)[None], np.array([profile]))
                impulse = self.impulse(gains.reshape(self.size, self.tx, -1))
                table = power_of(at_subcarriers(impulse, self.first_lag, count))
                self._by_subcarrier[profile, count] = table.reshape(self.size, -1)
            table = self._by_subcarrier[profile, count]
        return (shares @ table).reshape(-1, self.tx, count)

    def determined(self, snr: FloatArray) -> FloatArray:
        """For chains of that SNR: 1 for each coordinate that is reported, or else 0."""
        return np.ones(1)

    def response(
        self, gains: ComplexArray, profile: IntArray, snr: FloatArray, noise: FloatArray
    ) -> Response:
        """`gains` is (frames, chains, tx, filters), and the others (frames, chains)."""
        raise NotImplementedError

    def reading(self, tap: IntArray) -> ComplexArray:
        """(..., filters): the mix of the gains that is that tap of `Response.in_band`."""
        raise NotImplementedError

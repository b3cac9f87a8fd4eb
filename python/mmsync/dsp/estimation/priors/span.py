# SPDX-License-Identifier: GPL-3.0-or-later
"""What a ray, and an unknown symbol beside the training, leave in a frame.

All of that lies in a span of a few hundred dimensions at most, however long the training is.
"""

import numpy as np
from scipy import fft, linalg

from ...algebra import hermitian, times
from ...checks import ComplexArray, FloatArray
from ...training.pulse import HALF_SPAN, pulse_at
from ...training.resampling import continued
from ...training.spectrum import delayed
from .profiles import Profile

_STEPS = 8  # delays in a sample
# Between the samples a ray is a sinc, whose tails a real filter fades over so many samples.
_FADING = np.array([np.inf, 9.0, 3.0])
# Filters in cascade also bend the band's edge: by so much of the power, in bumps at these lags.
_BAND_EDGE, _EDGE_PLACES, _EDGE_WIDTH = 1e-3, np.arange(-12, 13, 6), 6.0
_MARGIN, _TAILS, _FARTHEST = 12, 6, 2048  # taps past the last ray; shapes and lags of the rest
_NEIGHBOURS = 24  # symbols on each side
# An oversampled neighbour's pulse is not known: its roll-off, and its rate over the band's width.
_PULSES = (0.2, 0.83), (0.35, 0.83), (0.5, 0.83), (0.35, 0.75), (0.35, 1.0)
_ABRUPT = 1e-3  # of its power may be unfiltered, as at the joints of OFDM symbols
# A word of fewer symbols leaves too little to find a transmitter's leaking carrier as a tone. So
# that is always allowed for, at this share of the power.
_SHORT_WORD, _LEAK = 48, 3e-4
_LONGEST_WITH_NEIGHBOURS = 2**14  # samples; beyond it their share of a frame is negligible
_LONGEST_WITH_TAILS = 2**19  # beyond it they would take a third of the memory
_WORTH_A_BASIS = 0.6  # of a frame's dimensions
WEAKEST = 1e-8  # of a frame's energy, in a direction that is kept


def low_rank_root(covariance: FloatArray, least: float) -> FloatArray:
    """Rows R with R^T R = covariance, but for directions of less than that variance."""
    if not covariance.diagonal().max(initial=0) > least:
        return covariance[:0]
    upper, order, rank, _ = linalg.lapack.dpstrf(covariance, tol=least)
    return np.triu(upper)[:rank, np.argsort(order)]


def _row_space(rows: ComplexArray, least: float) -> tuple[ComplexArray, ComplexArray]:
    """Orthonormal rows for the directions in which `rows` have more than that energy, and the
    coordinates of `rows` in them."""
    if len(rows) > rows.shape[1]:
        values, vectors = np.linalg.eigh(rows.T @ rows.conj())
        return vectors[:, values > least].T, rows @ vectors[:, values > least].conj()
    update = linalg.get_blas_funcs("herk" if np.iscomplexobj(rows) else "syrk", [rows])
    values, vectors = np.linalg.eigh(update(1, rows.T, trans=2, lower=True).conj())
    vectors, lengths = vectors[:, values > least], np.sqrt(values[values > least])
    return hermitian(vectors / lengths) @ rows, vectors * lengths


def _sincs(lags: FloatArray, delays: FloatArray, fading: FloatArray) -> FloatArray:
    """(fadings, delays, lags). Delays are multiples of 1 / _STEPS, so one table serves all."""
    offsets = np.rint(np.abs(lags - delays[:, None]) * _STEPS).astype(np.int32)
    time = np.arange(offsets.max() + 1) / _STEPS
    return (np.sinc(time) * np.exp(-((time / fading[:, None]) ** 2)))[:, offsets]


def extended(training: ComplexArray, symbol: float) -> ComplexArray:
    """With equally many more samples on each side. An oversampled training is cut from a smooth
    waveform, which goes on for a few symbols."""
    if symbol == 1:
        return training
    count = round(8 * symbol)
    fading = np.hanning(2 * count + 1)[count + 1 :]
    before, after = (continued(each, count) * fading for each in (training[::-1], training))
    return np.r_[before[::-1], training, after]


class Span:
    """For trainings (tx, N), whose rays come up to `reach` samples early or late.
    `symbol` and `centre` are the prior's, of the band.

    Its `size` coordinates are orthonormal. Where it fills most of a frame, they are the samples.
    """

    def __init__(self, trainings: ComplexArray, reach: int, symbol: float, centre: float) -> None:
        self.reach, self.symbol, self._length = reach, symbol, trainings.shape[1]
        self._step = 2 ** np.floor(np.log2(max(symbol, 1))) / _STEPS
        count = int(reach / self._step)
        self.delays = np.arange(-count, count + 1) * self._step
        self.farthest_tap = reach + min(_MARGIN, reach)
        copies = self._plan_rays(trainings)
        lags = np.arange(self.filters.shape[1]) - self.filters.shape[1] // 2
        bumps = np.exp(-(((lags - _EDGE_PLACES[:, None]) / _EDGE_WIDTH) ** 2)) * (-1.0) ** lags
        self._band_edge = bumps @ self.filters.T * np.sqrt(_BAND_EDGE / np.sum(bumps**2))
        is_short = symbol > 1 and self._length < _SHORT_WORD * symbol
        carrier = np.full((int(is_short), self._length), np.sqrt(_LEAK))
        ends = [carrier, *self._plan_neighbours(centre)]
        rows = copies.reshape(-1, self._length)
        self.basis, self.size = None, self._length
        if len(rows) + sum(map(len, ends)) < _WORTH_A_BASIS * self._length or symbol > 1:
            every = np.vstack([rows, *ends]) if any(map(len, ends)) else rows
            self.basis, every = _row_space(every, WEAKEST * self.size)
            self.size = len(self.basis)
            rows, *ends = np.split(every, np.cumsum([len(each) for each in (rows, *ends[:-1])]))
        self._copies, (self._carrier, *self._ends) = rows.reshape(*copies.shape[:2], -1), ends

    def coordinates(self, rows: ComplexArray) -> ComplexArray:
        return rows if self.basis is None else times(rows.conj(), self.basis.T).conj()

    def samples(self, coordinates: ComplexArray) -> ComplexArray:
        return coordinates if self.basis is None else times(coordinates, self.basis)

    def _plan_rays(self, trainings: ComplexArray) -> ComplexArray:
        """A ray is a mix of `filters`: single taps, and a few shapes for the sinc's far tails.
        Returns the trainings behind each, (tx, filters, N)."""
        length, half = self._length, self.farthest_tap
        fading = _FADING if self.symbol == 1 else _FADING[1:2]
        self._rays = _sincs(np.arange(-half, half + 1), self.delays, fading)
        sent = np.array([extended(row, self.symbol) for row in trainings])
        padded = np.pad(sent, [(0, 0), (half, half)])
        first = (sent.shape[1] - length) // 2
        windows = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)
        copies = windows[:, first : first + 2 * half + 1][:, ::-1]
        farthest = min(length, _FARTHEST)
        self.filters = np.eye(2 * half + 1)
        if (
            self.symbol > 1
            or farthest <= half + _TAILS
            or not self.reach
            or length > _LONGEST_WITH_TAILS
        ):
            return np.array(copies)
        lags = np.arange(-farthest, farthest + 1)
        ideal = _sincs(lags, self.delays, fading[:1])[0] * (np.abs(lags) > half)
        some = ideal[_STEPS // 2 :: _STEPS * (self.reach // 8 + 1)]
        tails = np.linalg.svd(some, full_matrices=False)[2][:_TAILS]
        self._rays = np.pad(self._rays, [(0, 0), (0, 0), (0, len(tails))])
        self._rays[0, :, -len(tails) :] = ideal @ tails.T
        self.filters = np.vstack([np.eye(2 * half + 1, len(lags), farthest - half), tails])
        size = fft.next_fast_len(length + 2 * farthest)
        spectra = fft.fft(sent, size)
        heard = [fft.ifft(spectra * fft.fft(tail, size))[:, None, farthest:] for tail in tails]
        return np.concatenate([copies, *(each[..., :length] for each in heard)], axis=1)

    def _plan_neighbours(self, centre: float) -> list[ComplexArray]:
        """The shapes (some, N) that symbols before the training leave in it, and those after."""
        length, symbol = self._length, self.symbol
        if length > _LONGEST_WITH_NEIGHBOURS:
            return []
        # Where a neighbour's pulse may peak, in samples from the training's nearest one.
        earliest = int((_NEIGHBOURS if symbol == 1 else HALF_SPAN) * symbol / self._step)
        self._places = np.r_[self.delays[0] - np.arange(earliest, 0, -1) * self._step, self.delays]
        near = np.arange(min(length, self.reach + round((96 if symbol == 1 else 8) * symbol)))
        if symbol == 1:
            pulses = _sincs(near, self._places, _FADING) / np.sqrt(len(_FADING))
        else:
            time = (near - self._places[:, None]) / symbol
            shaped = [pulse_at(time * rate, rolloff) for rolloff, rate in _PULSES]
            abrupt = np.sqrt(_ABRUPT * symbol) * _sincs(near, self._places, _FADING[2:])
            pulses = np.vstack([shaped / np.sqrt(len(_PULSES)), abrupt])
        shapes = _row_space(pulses.reshape(-1, len(near)), WEAKEST * length * _STEPS * 10)[0]
        self._neighbours = pulses @ shapes.T
        shapes = np.pad(shapes, [(0, 0), (0, length - len(near))])
        turn = np.exp(1j * centre * np.arange(length))
        return [shapes * turn, shapes[:, ::-1] * turn]

    def _neighbour_powers(self, powers: FloatArray) -> FloatArray:
        """At each of the places, for rays of those powers."""
        steps = max(round(self.symbol / self._step), 1)
        sent = np.zeros(len(self._places) - len(self.delays) + 1)
        if self.symbol == 1:
            sent[-1 - steps :: -steps] = 1
        else:  # the symbols' own grid is not known
            sent[:-steps] = 1 / steps
        return np.convolve(sent, powers)

    def sources(self, profile: Profile) -> tuple[ComplexArray, FloatArray]:
        """Independent Gaussian sources of unit variance, which together make a frame of unit power.

        Returns each one's coordinates (sources, size), and its gains (sources, tx, filters).
        """
        powers = profile.powers(self.delays / self.symbol)
        powers *= (self.delays % 1 == 0) | (not profile.on_the_grid)
        powers[np.abs(self.delays - profile.first * self.symbol).argmin()] = 1
        powers /= powers.sum()
        tx = len(self._copies)

        def covariance(pulses: FloatArray, weights: FloatArray) -> FloatArray:
            used = weights > WEAKEST / 100
            rows = (pulses[:, used] * np.sqrt(weights[used, None])).reshape(-1, pulses.shape[-1])
            return rows.T @ rows

        of_filters = covariance(self._rays, powers / len(self._rays))
        if profile.width and self.symbol == 1:
            of_filters += self._band_edge.T @ self._band_edge
        filters = low_rank_root(of_filters / tx, WEAKEST)
        coordinates = [*filters @ self._copies, self._carrier]
        sides = (profile.before, powers), (profile.after, powers[::-1])
        for shapes, (is_sent, own) in zip(self._ends, sides, strict=False):
            of_shapes = covariance(self._neighbours, self._neighbour_powers(own) * is_sent)
            coordinates.append(low_rank_root(of_shapes, WEAKEST * self._length) @ shapes)
        taps = np.zeros((sum(map(len, coordinates)), tx, len(self.filters)))
        for chain in range(tx):
            taps[chain * len(filters) :][: len(filters), chain] = filters
        return np.vstack(coordinates), taps


def derivative(training: ComplexArray, symbol: float) -> ComplexArray:
    """The change with delay, per sample, without the part that a gain could follow."""
    whole = extended(training, symbol)
    first = (len(whole) - len(training)) // 2
    late, early = delayed(whole, [1e-3, -1e-3])[:, first : first + len(training)]
    change = (late - early) / 2e-3
    return change - training * np.vdot(training, change) / len(training)

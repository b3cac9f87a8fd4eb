# SPDX-License-Identifier: GPL-3.0-or-later
"""Gaussian taps, whose delay profile and level the marginal likelihood chooses.

Under a profile, a chain's frame has the covariance noise (I + level R), and R = U diag(λ) U^H
depends only on the training. With z = U^H x, the posterior mean keeps the share
level λ / (1 + level λ) of each z.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg, special

from .... import _kernels
from ...algebra import hermitian, places_of, power_of, times
from ...checks import ComplexArray, FloatArray, IntArray
from ..result import centre_slice
from . import profiles
from .band import Band
from .prior import Prior, Response
from .profiles import PAPERS, Profile
from .span import WEAKEST, Span

_TAP_COUNTS = np.array([1, 3, 5, 7, 9, 13, 17, 25, 33, 49, 65, 97, 129])  # that are reported
_LARGEST_TABLE = 2**23  # taps times samples
_PAPERS_LEAD = 5.0  # nats of prior odds; over 99% of the frames that fit the paper's model keep it
_NEEDLESS_TAPS = 2e-3  # the chance that noise alone widens the reported response
_OUT_OF_BAND = 1e-5  # weight of a response's error where the training has no energy
# Of the sampled band. In a narrower one, close taps can mimic a later echo but not equalise it.
_NARROW_BAND = 0.5
_MOST_OF_ALL_ROWS = 272  # taps; planning takes their cube
_USUAL_WIDTH = 1.0  # symbols


class DelayProfiles(Prior):
    def __init__(self, trainings: ComplexArray, reach: int | None = None, start: int = 0) -> None:
        """Rays come up to `reach` samples early or late; by default an eighth of N. The profiles
        begin at the delay `start`."""
        super().__init__(trainings)
        self._start = start / self.symbol
        longest = max(min(_LARGEST_TABLE // self.length, _MOST_OF_ALL_ROWS) // self.tx, 3)
        usual = self.length // max(4, 2 * self.tx) + 1
        widest = min(2 * reach + 1 if reach else usual, longest)
        self._counts = _TAP_COUNTS[widest >= _TAP_COUNTS]
        self.most_taps, self.rows = int(self._counts[-1]), slice(0, self.length)
        reach = (widest if reach else self.most_taps) // 2
        self._span = span = Span(trainings, reach, self.symbol, self.band_centre)
        self.size, self.farthest_tap = span.size, span.farthest_tap
        self.reach, self.filters = reach, len(span.filters)
        self.first_lag = -(span.filters.shape[1] // 2)
        # A frame's signal energy over a sample's noise: up to an SNR of 60 dB, and then noiseless.
        self._levels = np.r_[0.05, np.geomspace(1, 1e6 * self.length, 15)[1:], 1e9 * self.length]
        self._plan_tree()
        self._plan_response()

    def _plan_tree(self) -> None:
        symbol, known = self._span.symbol, dict[Profile, int]()

        def numbers(some: list[Profile]) -> list[int]:
            return [known.setdefault(each, len(known)) for each in some]

        def rivals(of: Callable[[Profile, float], list[Profile]]) -> list[list[int]]:
            return [numbers(of(each, symbol)) for each in list(known)]

        widths = profiles.widths(self._span.reach, symbol)
        self._widths = np.array(numbers(widths))
        self.off_the_grid = known[widths[2]]
        self._usual = known[min(widths[1:], key=lambda each: abs(each.width - _USUAL_WIDTH))]
        self._rough = np.unique([*self._widths[:2], self._usual, self._widths[-1]])
        branches = [rivals(profiles.shapes), rivals(profiles.surroundings)]
        self._branches = [np.full((len(known), max(map(len, each))), -1) for each in branches]
        for table, rows in zip(self._branches, branches, strict=True):
            for place, row in zip(table, rows, strict=False):
                place[: len(row)] = row
        self.profiles, self.papers = list(known), known[PAPERS]

        # The last place stands for no candidate.
        count = len(known) + 1
        self._solved = np.arange(count) == count - 1
        self._variances, self._in_rays = np.zeros((2, count, self.size))
        self._prior_nats = np.where(self._solved, np.inf, 0)
        self._prior_nats[self.papers] = -_PAPERS_LEAD * (symbol == 1)
        self._log_det = np.zeros((len(self._levels), count))
        self._level_shares = _kernels.Tables(count)
        self._make_room(count)
        self._solve(np.array([self.off_the_grid]))

    def _solve(self, wanted: IntArray) -> None:
        """Each profile is solved when a frame first needs it."""
        if self._solved[wanted].all():
            return
        with self._lock:
            for k in np.unique(wanted[~self._solved[wanted]]).tolist():
                sources, gains = self._span.sources(self.profiles[k].later(self._start))
                values, vectors = np.linalg.eigh(sources @ hermitian(sources))
                kept = places_of(values > WEAKEST * self.length)[::-1][: self.size]
                mixing = hermitian(vectors[:, kept] / np.sqrt(values[kept]))
                self._add_profile(k, mixing @ sources, mixing @ gains.reshape(len(gains), -1))
                self._variances[k, : len(kept)] = values[kept] / self.length
                self._in_rays[k, : len(kept)] = gains.any(axis=(1, 2)) @ power_of(vectors[:, kept])
                snr = np.outer(values[kept] / self.length, self._levels)
                self._level_shares[k], self._log_det[:, k] = snr / (1 + snr), np.log1p(snr).sum(0)
                self._solved[k] = True

    def prepare(self) -> None:
        usual = self._widths[self._widths <= self._usual]
        self._solve(self._widths)
        for branch in self._branches:
            self._solve(usual := np.union1d(usual, branch[usual]))

    def choose(
        self,
        spanned: ComplexArray,
        combiner: ComplexArray,
        energy: FloatArray,
        redundancy: FloatArray,
        roughly: bool,
    ) -> tuple[IntArray, IntArray]:
        frames, chains, _ = spanned.shape
        floor, worth = WEAKEST * (energy[0] + energy[1]) + 1e-300, self.length / redundancy
        tables, every = (self._analysis, self._level_shares), np.arange(frames)

        def likeliest(candidates: IntArray) -> tuple[FloatArray, IntArray, IntArray]:
            """Of (some, frames), by minus the log of the marginal likelihood. The noise's level is
            fitted anew for each."""
            self._solve(candidates)
            nats = _kernels.explained(*tables, spanned, combiner, candidates, len(self._levels))
            np.maximum(np.subtract(energy[: nats.shape[1], None], nats, out=nats), floor, out=nats)
            np.multiply(np.log(nats, out=nats), worth, out=nats)
            nats += self._log_det.take(candidates, axis=1)[:, None]
            least = nats.min(axis=0)  # in the beam, and beside it if there are other chains
            totals = least[0] + (chains - 1) * least[-1] + self._prior_nats[candidates]
            best = totals.argmin(axis=0)
            levels = nats[..., best, every].argmin(0)[[0, -1]].T
            return totals[best, every], candidates[best, every], levels

        first = self._rough if roughly else self._widths
        nats, profile, levels = likeliest(first[:, None].repeat(frames, axis=1))
        for branch in () if roughly else self._branches:
            if (rivals := branch[profile].T).max() >= 0:
                found = likeliest(rivals[rivals.max(axis=1) >= 0])
                better = found[0] < nats
                for kept, new in zip((nats, profile, levels), found, strict=True):
                    kept[better] = new[better]
        return profile, levels

    def shares(self, profile: IntArray, levels: IntArray) -> FloatArray:
        snr = self._levels[levels][..., None] * self._variances[profile, None]
        shares = snr / (1 + snr)
        shares[..., : self.tx] = 1  # as in the paper's model; a frame is known to be there
        return shares

    def in_rays(self, profile: IntArray) -> FloatArray:
        return self._in_rays[profile]

    def in_span(self, rows: ComplexArray) -> ComplexArray:
        return self._span.coordinates(rows)

    def singles_in_span(self, places: IntArray) -> ComplexArray:
        basis = self._span.basis
        return super().singles_in_span(places) if basis is None else hermitian(basis[:, places])

    def from_span(self, spanned: ComplexArray) -> ComplexArray:
        return self._span.samples(spanned)

    def _plan_response(self) -> None:
        """The reported taps are the fewest that imitate the gains, as the training hears them."""
        filters, half = self._span.filters, self.most_taps // 2
        size = fft.next_fast_len(2 * filters.shape[1])
        spectra = fft.fft(filters, size)
        self.gram = (spectra * self.spectrum(size) / size) @ hermitian(spectra)

        metric = self.gram + _OUT_OF_BAND * np.eye(len(filters))
        outwards = np.argsort(np.abs(np.arange(-half, half + 1)), kind="stable")
        taps = self.farthest_tap - half + outwards
        root = np.linalg.cholesky(metric[np.ix_(taps, taps)])
        inverse = linalg.solve_triangular(root, np.eye(len(taps)), lower=True)
        self._to_nested = metric[:, taps] @ hermitian(inverse)
        self._from_nested = inverse[:, np.argsort(outwards)]
        self._beyond = 1.0 * (np.arange(len(taps))[:, None] >= self._counts)

        self._readings = self.reading_pulse(np.arange(len(filters)) - np.sort(taps)[:, None])
        self._bands: dict[int, Band] = {}

    def response(
        self, gains: ComplexArray, profile: IntArray, snr: FloatArray, noise: FloatArray
    ) -> Response:
        nested = times(gains, self._to_nested)
        missed = np.einsum("fctk,fc->fk", power_of(nested), self.length / noise) @ self._beyond
        needless = special.gammainccinv(gains.shape[1] * self.tx, _NEEDLESS_TAPS)
        step = (missed <= needless).argmax(axis=1)
        if self.band_share == 1:  # so that one tap is the paper's model
            step = np.maximum(step, profile != self.papers)
        elif self.band_share < _NARROW_BAND:
            step += step > 1
        count = self._counts.take(step, mode="clip")
        nested *= (np.arange(self.most_taps) < count[:, None])[:, None, None]
        taps = times(nested, self._from_nested)
        if self.band_share == 1:
            return Response(count, taps, taps, taps)
        in_band, whole_band = times(gains, hermitian(self._readings)), np.zeros_like(taps)
        for each in set(count.tolist()):
            if each not in self._bands:
                self._bands[each] = Band.of(self.length * self.gram[:each, :each])
            own = count == each, ..., centre_slice(self.most_taps, each)
            whole_band[own] = self._bands[each].filled_in(taps[own], snr[own[0], :, None])
        return Response(count, taps, in_band, whole_band)

    def impulse(self, gains: ComplexArray) -> ComplexArray:
        return times(gains, self._span.filters)

    def reading(self, tap: IntArray) -> ComplexArray:
        return self._readings[tap]

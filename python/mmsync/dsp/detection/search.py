# SPDX-License-Identifier: GPL-3.0-or-later
"""The delay-CFO search: its grid, its cheapest engine, and its false-alarm law."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ... import _kernels
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..history import History
from ..interruption import checkpoint
from ..training.names import time_moments

_LEAST_PIECE_GAIN = 0.93  # summing pieces before the FFT may cost 0.3 dB at the range's edge
_BANK_MEMORY = 2**29  # bytes
_MAX_MEMORY = 2**33
# A cell is one delay at one CFO on one chain. Searching beyond the stream's ends, or for the
# training's look-alikes, may cost this many of them, which is some tenths of a second.
SPARE_CELLS = 2**27
LOOSEST_PFA = 0.1  # for a search whose threshold is not used
_HIGHEST_THRESHOLD = 1 - 1e-6  # single precision cannot tell a higher score from 1
_ROUNDING_MARGIN = 0.999  # the screen is in single precision, and must not miss by rounding
# The band of an oversampled training is read off its spectrum's outline. These shares were set
# on root-raised-cosine and OFDM trainings.
_LOBE_EDGE = 0.35  # of the autocorrelation's peak, where its main lobe ends
_BAND_EDGE = 0.4  # of the outline's typical level
_WIDEST_BAND = 0.75  # of the sampled band; a wider training counts as white
_SPARE_DIMENSIONS = 8  # beyond the chains, below which any signal would match


class Candidates(NamedTuple):
    """Windows whose best grid cell passed the screen, in order of start."""

    start: IntArray
    cfo: FloatArray
    score: FloatArray


class Inspections(NamedTuple):
    """See `Inspection` in include/gnuradio/mmsync/search.h."""

    grid_score: FloatArray
    score: FloatArray
    cfo: FloatArray
    timing: FloatArray
    colour: FloatArray
    anywhere: FloatArray
    band_score: FloatArray


def piece_gain(piece: int, cfo: float) -> float:
    """The share of a burst's power that survives summing `piece` samples at this CFO."""
    return float((np.sinc(piece * cfo) / np.sinc(cfo)) ** 2)


def grid_size(length: int) -> int:
    return 2 << (length - 1).bit_length()


def edge_bin(length: int, max_cfo: float) -> int:
    return math.ceil(max_cfo * grid_size(length) - 0.5)


def independent_cells(length: int, spread: float, chains: int, max_cfo: float) -> float:
    """How many independent tries at a false alarm the CFO grid amounts to, for each delay.

    `spread` is S of the training's time moments.
    """
    bins = min(2 * edge_bin(length, max_cfo) + 1, grid_size(length))
    # However fine the grid, Rice's formula caps the tries at the score's rate of upcrossings.
    # That rate grows only as the root of the threshold, so a typical threshold serves.
    threshold = 18 + 2 * chains
    upcrossings = (
        (bins - 1) / grid_size(length) * 2 * math.sqrt(math.pi * threshold * spread / length)
    )
    return 1 + ((bins - 1) ** -2 + upcrossings**-2) ** -0.5 if bins > 1 else 1.0


def occupied_band(training: ComplexArray, chains: int) -> IntArray:
    """The grid's bins that an oversampled training fills; none if it fills most of them.

    None too if the band has hardly more dimensions than there are chains, as any signal would
    then match within it.
    """
    length, grid = len(training), grid_size(len(training))
    lags = np.fft.ifft(np.abs(np.fft.fft(training, grid)) ** 2)
    # The main lobe of the autocorrelation gives the spectrum's outline without its fine ripple.
    lobe = int(np.argmax(np.abs(lags) < _LOBE_EDGE * length))
    window = np.maximum(1 - np.abs(np.fft.fftfreq(grid, 1 / grid)) / (3 * lobe), 0)
    outline = np.fft.fft(lags * window).real
    band = np.flatnonzero(outline > _BAND_EDGE * np.average(outline, weights=outline))
    usable = chains + _SPARE_DIMENSIONS <= len(band) * length / grid < _WIDEST_BAND * length
    return band if usable else band[:0]


def score_threshold(length: float, chains: int, cell_pfa: float) -> float:
    """The score that white noise passes with this probability: Beta(L, N - L)."""
    return float(1 - special.betaincinv(length - chains, chains, cell_pfa))


def inspect_frames(
    history: History, training: ComplexArray, starts: IntArray, cfos: FloatArray
) -> Inspections:
    """For frames that something else has found."""
    plan = _kernels.SearchPlan(training, grid_size(len(training)), 0, 1, 1, 0, [])
    return Inspections(
        *_kernels.inspect(plan, history.samples, starts - history.origin, cfos, 0.5).T
    )


class Search:
    """Scores windows on the grid, and decides whether a window holds the training."""

    def __init__(
        self, training: ComplexArray, chains: int, max_cfo: float, pfa: float, span: int = 0
    ) -> None:
        """`pfa` is per window. `span` is the windows in each scan, where they are few."""
        self.training = training
        self.length = len(training)
        self.chains = chains
        self.max_cfo = max_cfo
        self.min_score = 0.0
        spread = time_moments(training)[1]
        self.cell_pfa = pfa / independent_cells(self.length, spread, chains, max_cfo)
        spare = self.length - chains
        threshold = score_threshold(self.length, chains, self.cell_pfa) if spare > 1 else 1.0
        if threshold > _HIGHEST_THRESHOLD:
            raise ValueError(
                f"a training of {self.length} samples is too short to detect on {chains} "
                f"chain(s) at this false-alarm rate: use at least {chains + _SPARE_DIMENSIONS} "
                f"samples, and better {max(4 * chains, 32)}"
            )

        self.grid = grid_size(self.length)
        edge = edge_bin(self.length, max_cfo)
        self.first_bin, self.bins = -edge, min(2 * edge + 1, self.grid)
        self.piece, self.fft_size, nanoseconds = self._cheapest_engine(edge / self.grid, span)
        self.window_seconds = 1e-9 * nanoseconds * chains
        self.band = occupied_band(training, chains)
        self._band_threshold = 0.0
        if len(self.band):
            dimensions = len(self.band) * self.length / self.grid
            self._band_threshold = score_threshold(dimensions, chains, self.cell_pfa)
        self.plan = _kernels.SearchPlan(
            training,
            self.grid,
            self.first_bin,
            self.bins,
            self.piece,
            self.fft_size,
            self.band.tolist(),
        )

        gain = _ROUNDING_MARGIN * piece_gain(self.piece, edge / self.grid)
        half_bin_loss = (np.pi / self.grid) ** 2 * spread / self.length
        # The least share of a window's refined score that the screen shows.
        self.screen_share = gain * max(1 - half_bin_loss, 0.2)
        self._floor = threshold * gain

    def _cheapest_engine(self, edge_cfo: float, span: int) -> tuple[int, int, float]:
        """(piece, fft_size, cost). The cost is in nanoseconds for a window of one chain, by
        formulas fitted to `./run benchmark scaling`; memory is the engines' buffers, in bytes."""
        length, chains = self.length, self.chains
        piece = 1
        while 4 * piece <= self.grid and piece_gain(2 * piece, edge_cfo) >= _LEAST_PIECE_GAIN:
            piece *= 2
        points = self.grid // piece
        direct = 0.12 * length + points * (0.09 * math.log2(points) + 0.03 * chains)

        for size in (max(2 * self.grid, 512), self.grid):
            hop = size - length
            memory = 4 * chains * (chains + 1) * hop + 32 * chains * size
            transforms = (self.bins + 1) * size / min(hop, span or hop)
            bank = 0.025 * transforms * math.log2(size) ** 2 + self.bins * (0.06 * chains + 0.6)
            if memory <= _BANK_MEMORY and bank < direct and size >= 64:
                return 1, size, bank

        memory = 64 * points * (chains + 3) + 200 * chains**2 + 64 * chains * length
        if memory > _MAX_MEMORY:
            raise ValueError(
                f"searching {chains} chains for {length} training samples would take "
                f"{memory / 2**30:.0f} GiB, and the limit is {_MAX_MEMORY >> 30}: narrow max_cfo, "
                "or use part of the training"
            )
        return piece, 0, direct

    def scan(
        self, history: History, firsts: list[int], count: int, floor: float | None = None
    ) -> Candidates:
        """Screens the `count` windows from each of `firsts`."""
        start, bins, score = _kernels.search(
            self.plan,
            history.samples,
            [first - history.origin for first in firsts],
            count,
            max(self._floor, self.min_score * self.screen_share) if floor is None else floor,
            checkpoint,
        )
        return Candidates(start + history.origin, bins / self.grid, score)

    def inspect(self, history: History, starts: IntArray, cfos: FloatArray) -> FloatArray:
        """One row for each window, with the columns of `Inspections`."""
        checkpoint()
        offsets = starts - history.origin
        return _kernels.inspect(self.plan, history.samples, offsets, cfos, self.max_cfo)

    def is_significant(self, seen: Inspections) -> BoolArray:
        """Whether input of this colour would seldom enough score so high.

        A short window tells little of its own colour, so that counts one standard error higher;
        and an oversampled training must also stand out within its own band, where it makes no
        difference how much of the input's power that band holds.
        """
        colour = seen.colour + (seen.colour - 1) * np.sqrt(seen.colour / self.length)
        shortfall = np.maximum(1 - seen.grid_score, 0)
        chance = special.betainc((self.length - self.chains) / colour, self.chains, shortfall)
        in_band = seen.band_score >= self._band_threshold
        return (chance <= self.cell_pfa) & in_band & (seen.score >= self.min_score)

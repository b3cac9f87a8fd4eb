# SPDX-License-Identifier: GPL-3.0-or-later
"""What the estimator's kernel needs of one training: its bases, and each test's threshold.

The fit itself is in lib/estimation, and include/gnuradio/mmsync/model.h explains these fields.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ... import _kernels
from ..checks import ComplexArray, FloatArray, whole_number
from ..correction.combining import filter_length, sent_correlation
from ..detection.laws import score_threshold
from ..settings import MAX_TAPS, ModelSettings
from ..training.names import time_moments
from ..training.spectrum import autocorrelation, grid_size, occupied_band
from .bases import TapBasis, delayed_copies, nested_basis
from .dictionary import Dictionary, derivative

_LADDER = (1, 3, 5, 7, 9, 13, 17, 25, 33, 49, 65, 97, 129)  # the tap counts to choose from
_LARGEST_LADDER = 2**23  # entries of its basis
_LARGEST_TABLE = 2**26  # entries of an FFT or of the delayed copies: a gigabyte

# Chances that a test takes a plain frame for more. A tap count's tests share theirs.
_TAPS_LEVEL = 2e-3
_MODEL_LEVEL = 1e-3  # of each of the two noise tests, and each check that sets a flag
_TERM_LEVEL = 1e-6  # of DC, a tone, the image, colour and outliers
_LIKELY_LEVEL = 0.1  # of colour, behind the filters that a real oversampled signal has passed
_COLUMN_LEVEL = 5e-3  # that a frame with echoes takes a needless column; it then errs the least

_MODES = 6  # half cycles of change in gain over the training
_SEGMENTS = 8  # of the training, whose noise levels are compared
_MOST_LAGS = 16  # of the filter for coloured noise, which costs as many rows
_MOST_PHASE_BLOCKS = 256
_DELAY_STEPS = 8  # in a sample, at which a chain is aligned with chain 0


def _chance_share(columns: int, chains: int, freedom: int, level: float) -> float:
    """The energy that so many unit columns find in a whitened residual, with this chance."""
    if columns == 1 and chains > 1 and freedom >= 2 * chains + 2:  # whitened across the chains
        return score_threshold(freedom, chains, level)
    return chains * score_threshold(chains * freedom, chains * columns, level)


def _tone_thresholds(chains: int, rows: int, freedom: int) -> tuple[float, float]:
    dc, tone = (_chance_share(1, chains, freedom, _TERM_LEVEL / n) for n in (1, grid_size(rows)))
    return dc, tone


def _alignment(lags: ComplexArray, taps: int) -> ComplexArray:
    """The autocorrelation between the samples, as far as two responses can be apart."""
    size = 1 << (8 * taps - 1).bit_length()
    near = np.fft.fftfreq(size, 1 / size).astype(int)
    # Within the taps' reach the lags stay as they are; beyond it they fade out.
    window = np.clip(2 - np.abs(near) / (2 * taps), 0, 1) * (np.abs(near) < len(lags) // 2)
    fine = np.zeros(_DELAY_STEPS * size, complex)
    fine[near] = np.fft.fft(lags[near % len(lags)] * window)
    reach = _DELAY_STEPS * (2 * taps - 1)
    return _DELAY_STEPS * np.fft.ifft(fine)[np.arange(-reach, reach + 1)]


class _Basis:
    def __init__(self, training: ComplexArray, taps: int) -> None:
        basis, lags = TapBasis.of(training, taps), autocorrelation(training)
        self.taps, self.first, self.filter_taps = taps, basis.rows.start, filter_length(taps)
        self.left, self.singular, self.right = basis.left.T, basis.singular, basis.right
        self.gram = lags[np.subtract.outer(np.arange(taps), np.arange(taps))]
        self.alignment = _alignment(lags, taps)
        self.correlation = sent_correlation(training, self.filter_taps + taps - 1)


class _Thresholds:
    def __init__(self, chains: int, length: int, freedom: int) -> None:
        self.tones = _tone_thresholds(chains, length, freedom)
        self.image = _chance_share(1, chains, freedom, _TERM_LEVEL)
        self.drift = _chance_share(_MODES, chains, freedom, _MODEL_LEVEL)


@dataclass(frozen=True)
class _Ladder:
    taps: list[int]
    ranks: list[int]
    first: int
    basis: ComplexArray
    critical: FloatArray

    @classmethod
    def of(cls, training: ComplexArray, chains: int) -> "_Ladder":
        widest = min(len(training) // 4 + 1, max(_LARGEST_LADDER // len(training), 3))
        taps = [count for count in _LADDER if count <= widest]
        rows, copies = delayed_copies(training, taps[-1])
        basis, ranks = nested_basis(copies)
        ranks = ranks[np.subtract(taps, 1)]
        extra = np.maximum(ranks - ranks[:, None], 0)
        rivals = np.maximum(np.count_nonzero(extra, axis=1, keepdims=True), 1)
        critical = special.gammainccinv(np.maximum(extra, 1) * chains, _TAPS_LEVEL / rivals)
        return cls(taps, ranks.tolist(), rows.start, basis.T, np.where(extra > 0, critical, np.inf))


class Plan:
    """`taps` is the most that a frame can get. `noise` and `phase_noise` are None for auto."""

    def __init__(self, training: ComplexArray, chains: int, settings: ModelSettings) -> None:
        length, grid, band = len(training), grid_size(len(training)), occupied_band(training)
        self.training, self.chains = training, chains
        self.centre, self.spread = time_moments(training)
        self.spectrum = np.abs(np.fft.fft(training, grid)) ** 2
        self.band = np.isin(np.arange(grid), band) if len(band) else np.ones(grid)
        self.band_share = share = len(band) / grid or 1.0
        change = derivative(training, round(1 / share))
        self.derivative = change / (np.linalg.norm(change) + 1e-100)

        self.centre_cfo, self.max_cfo = settings.center_cfo, settings.max_cfo
        self.pad = whole_number("pad", settings.pad, 1, max(_LARGEST_TABLE // length, 2))
        self.refine = settings.method == "ml"
        self.ladder = _Ladder.of(training, chains) if settings.taps == "auto" else None
        most = max(min((length - 2) // 2, MAX_TAPS, _LARGEST_TABLE // length), 1)
        self.taps = (
            self.ladder.taps[-1]
            if self.ladder
            else whole_number('taps (or "auto")', settings.taps, 1, most)
        )
        self.noise = {"common": 0, "per-chain": 1, "auto": None}[settings.noise]
        level = settings.phase_noise
        self.phase_noise = (
            None if level == "auto" or (level is None and self.noise is None) else level or 0.0
        )
        common = self.noise == 0 or (chains == 1 and self.noise == 1)
        self.flat = self.taps == 1 and common and self.phase_noise == 0

        self.colour_order = min(length // 16, _MOST_LAGS) if length >= 32 else 0
        # Within a band, noise is correlated over several samples.
        self.phase_block = max(round(2 / share) if share < 1 else 1, length // _MOST_PHASE_BLOCKS)
        self.raw_tone_thresholds = _tone_thresholds(chains, length, length)
        self.unequal_threshold = special.gammainccinv((chains - 1) / 2, _MODEL_LEVEL)
        self.dependent_threshold = special.gammainccinv(chains * (chains - 1) / 2, _MODEL_LEVEL)
        self.colour_threshold, self.likely_colour_threshold = special.gammainccinv(
            self.colour_order, [_TERM_LEVEL, _LIKELY_LEVEL]
        )
        self.segments_threshold = special.gammainccinv((_SEGMENTS - 1) / 2, _MODEL_LEVEL)
        self.slopes_threshold = special.gammainccinv(chains / 2, _MODEL_LEVEL)
        self.column_threshold = special.gammainccinv(chains, _COLUMN_LEVEL)
        self.outlier_threshold = np.log(chains * length / _TERM_LEVEL)
        self.timing_threshold = special.gammainccinv(0.5, _MODEL_LEVEL)
        half_cycles = np.outer(np.arange(1, _MODES + 1), np.arange(length) + 0.5) / length
        self.modes = np.sqrt(2) * np.cos(np.pi * half_cycles)

    def compiled(self) -> _kernels.ModelPlan:
        return _kernels.ModelPlan(
            self,
            partial(_Basis, self.training),
            partial(Dictionary, self.training, band_share=self.band_share),
            partial(_Thresholds, self.chains, len(self.training)),
        )

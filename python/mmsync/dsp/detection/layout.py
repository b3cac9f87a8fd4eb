# SPDX-License-Identifier: GPL-3.0-or-later
"""Which delays and CFOs the coarse search scores, and by which engine."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..checks import ComplexArray, FloatArray
from ..training.names import time_moments
from ..training.spectrum import autocorrelation, delayed, grid_size
from .laws import edge_bin, score_threshold

VECTOR = 16  # windows that the kernel scores at once, even if fewer are asked for
MARGIN = 8  # windows that the sums need on each side of a block

_LEAST_PIECE_GAIN = 0.93  # summing pieces before the FFT may cost 0.3 dB at the range's edge
# A sparse search only lets windows through to the test. It lowers its floors by what lies between
# its cells. That is at worst 43% between CFOs that are so many cycles over the training apart, and
# 22% between delays.
_WIDEST_SPACING, _LEAST_STRIDE_GAIN = 0.8, 0.78
# A training that loses over half between two samples cannot afford that, and has closer CFOs.
_SPACING_IF_SHARP, _SHARP = 0.6, 0.5
_LEAST_KEPT = 0.95  # of the training's energy, in the bins that a stride keeps
_LEAST_STRIDES = 32  # in a training
_PASSBAND_LAGS = 16  # strides; the passband is the training's spectrum, smoothed by such a window
_WHITE = 0.9  # of the spectrum; a training that fills less gets a passband
# A passband leaves fewer samples, and few indeed if the training is short or nearly a tone.
_TYPICAL_CHANCE, _MOST_LOSS = 1e-9, 1.035
_OF_THE_BAND = 0.7  # of its samples, which an oversampled training's passband keeps at least
_SHARED_BAND = 1 / 16  # of the kept bins: the CFOs that share a covariance
_ROUNDING_MARGIN = 0.999  # the coarse search is in single precision, and must not miss by rounding
_LOBE_MARGIN = 0.97  # a main lobe falls a little faster than a Gaussian
_LEAST_GRID_SHARE = 0.2  # for a training whose energy is all at its two ends
_BANK_MEMORY, _MAX_MEMORY = 2**28, 2**33  # bytes


@dataclass(frozen=True)
class Layout:
    """See `SearchPlan` in include/gnuradio/mmsync/coarse_search.h."""

    grid: int
    spacing: float
    first_bin: int
    bins: int
    piece: int = 1
    fft_size: int = 0
    margin: int = MARGIN
    band: float = 1.0
    stride: int = 1
    first_kept: int = 0
    passband: FloatArray = field(default_factory=lambda: np.empty(0))
    bins_to_a_band: int = 1
    offset: float = 0.0  # of bin 0 from the range's centre
    nanoseconds: float = 0.0  # for a window of one chain, fitted to `./run benchmark scaling`
    freedom: float = 0.0  # the independent samples behind a score; 0 for all of the training's


def piece_gain(piece: int, cfo: float) -> float:
    """The share of a burst's power that survives summing `piece` samples at this CFO."""
    return float((np.sinc(piece * cfo) / np.sinc(cfo)) ** 2)


def _best_band(power: FloatArray, width: int) -> tuple[int, float]:
    """The first of so many neighbouring bins that hold the most, and their share."""
    sums = np.cumsum(np.r_[0, power, power[:width]])
    held = sums[width : width + len(power)] - sums[: len(power)]
    # Where many hold nearly all, the middle one leaves room on both sides.
    good = held >= held.max() - 1e-3 * sums[len(power)]
    first = round(
        np.angle(good @ np.exp(2j * np.pi * np.arange(len(good)) / len(good)))
        / (2 * np.pi)
        * len(good)
    )
    first = first % len(good) if good[first] else int(held.argmax())
    return first, float(held[first] / sums[len(power)])


def _longest_stride(training: ComplexArray) -> int:
    likeness, stride = np.abs(autocorrelation(training)) ** 2, 1
    power = np.abs(np.fft.fft(training, len(likeness))) ** 2
    while (
        2 * stride * _LEAST_STRIDES <= len(training)
        and likeness[: stride + 1].min() >= _LEAST_STRIDE_GAIN
        and _best_band(power, len(power) // (2 * stride))[1] >= _LEAST_KEPT
    ):
        stride *= 2
    return stride


def _with_passband(layout: Layout, training: ComplexArray) -> Layout:
    """Scaled so that a clean burst scores 1. A window's score then does not depend on the colour of
    what else it holds."""
    size, stride = layout.fft_size, layout.stride
    power = np.abs(np.fft.fft(training, size)) ** 2
    lags = np.minimum(np.abs(np.fft.fftfreq(size, 1 / size)) / (_PASSBAND_LAGS * stride), 1)
    window = (1 - lags) * np.cos(np.pi * lags) + np.sin(np.pi * lags) / np.pi  # Bohman's
    outline = np.fft.fft(np.fft.ifft(power) * window).real
    first = _best_band(power, size // stride)[0]
    power, outline = (np.roll(each, -first)[: size // stride] for each in (power, outline))
    weights = np.maximum(outline, 0) * power.sum() / (power @ outline)
    return replace(
        layout,
        first_kept=first,
        passband=np.sqrt(weights * stride) / size,
        bins_to_a_band=max(round(_SHARED_BAND / stride / layout.spacing), 1),
        band=1.0,
        freedom=len(training) * weights.sum() / size,
    )


def _snr_needed(freedom: float, chains: int) -> float:
    """Over a whole window, to stand out among so many independent samples."""
    score = score_threshold(freedom, chains, _TYPICAL_CHANCE) if freedom > chains + 1 else 1.0
    return freedom * score / (1 - score + 1e-12)


def _is_sharp(training: ComplexArray) -> bool:
    return abs(np.vdot(training, delayed(training, 0.5)) / len(training)) ** 2 < _SHARP


def _banks(
    full: Layout, training: ComplexArray, chains: int, max_cfo: float, span: int, stride: int | None
) -> Iterator[Layout]:
    """A stride, even of 1, also lets the CFO bins lie further apart."""
    sparse, stride, length = stride is not None, stride or 1, len(training)
    widest = _SPACING_IF_SHARP if sparse and _is_sharp(training) else _WIDEST_SPACING
    for size in {max(2 * full.grid, 512), full.grid, *[4 * full.grid] * (stride > 1)}:
        bank = replace(full, fft_size=size, stride=stride)
        if sparse:
            spacing = math.floor(widest * size / length) / size
            bins = max(math.ceil(2 * max_cfo / spacing), 1)
            if bins < full.bins and spacing > full.spacing:
                offset = spacing / 2 * (bins % 2 == 0)
                bank = replace(
                    bank, spacing=spacing, offset=offset, first_bin=-(bins // 2), bins=bins
                )
        hop, kept = (size - length) // stride, size // stride
        memory = (
            4 * chains * (chains + 1) * hop
            + 32 * chains * size
            + 4 * bank.bins * hop * (stride == 1)
        )
        bands = (stride > 1) * (1 + bank.bins * bank.spacing * stride / _SHARED_BAND)
        transforms = (bank.bins + bands) * kept * math.log2(kept) ** 2 + size * math.log2(size) ** 2
        scoring = (bank.bins * (0.06 * chains + 0.6) + bands * (1 + chains)) / stride
        if memory <= _BANK_MEMORY and hop >= 4 * VECTOR and kept >= VECTOR**2:
            cost = 0.016 * transforms / min(hop * stride, span or math.inf) + scoring
            yield replace(bank, nanoseconds=cost)


def cheapest_layout(
    training: ComplexArray, chains: int, max_cfo: float, band: float, span: int, sparse: bool
) -> Layout:
    """`span` is the windows in each scan, if they are few."""
    length, grid = len(training), grid_size(len(training))
    edge = edge_bin(length, max_cfo)
    full = Layout(grid, 1 / grid, -edge, min(2 * edge + 1, grid), band=band)
    piece = 1
    while 16 * piece <= grid and piece_gain(2 * piece, edge / grid) >= _LEAST_PIECE_GAIN:
        piece *= 2
    points = grid // piece
    cost = 0.12 * length + points * (0.09 * math.log2(points) + 0.03 * chains)
    strides = {1, _longest_stride(training) if band < 1 else 1} if sparse else {None}
    banks = (bank for s in strides for bank in _banks(full, training, chains, max_cfo, span, s))
    direct = replace(full, piece=piece, nanoseconds=cost)
    tested = length if band == 1 else _OF_THE_BAND * band * length
    most_snr = _MOST_LOSS * _snr_needed(tested, chains)
    for best in sorted([direct, *banks], key=lambda layout: layout.nanoseconds):
        if sparse and best.fft_size:
            in_band = _with_passband(best, training)
            wanted = best.stride > 1 or in_band.freedom < _WHITE * length
            if wanted and _snr_needed(in_band.freedom, chains) < most_snr:
                return in_band
        if best.stride == 1:
            break
    memory = 64 * points * (chains + 6) + 200 * chains**2 + 64 * chains * length
    if best is direct and memory > _MAX_MEMORY:
        raise ValueError(
            f"searching {chains} chains for {length} training samples would take "
            f"{memory / 2**30:.0f} GiB, and the limit is {_MAX_MEMORY >> 30}: narrow max_cfo, "
            "or use part of the training"
        )
    return best


def shares_shown(layout: Layout, training: ComplexArray) -> tuple[float, float]:
    """The least shares of a window's score that the layout shows: of that on the full grid, and of
    that at its best CFO."""
    length, spread = len(training), time_moments(training)[1]

    def between_bins(spacing: float) -> float:
        return max(math.exp(-((np.pi * spacing) ** 2) * spread / length), _LEAST_GRID_SHARE)

    share = _ROUNDING_MARGIN * piece_gain(layout.piece, layout.first_bin * layout.spacing)
    if layout.stride > 1:
        between_delays = abs(autocorrelation(training)[layout.stride // 2]) ** 2
        share *= between_delays * (1 - layout.stride / length)
    refined = share * between_bins(layout.spacing) * _LOBE_MARGIN
    if layout.spacing > 1 / layout.grid:
        # A burst on a bin of the full grid may lie midway between wider ones, but seldom between
        # two delays as well.
        share *= between_bins(layout.spacing) / between_bins((layout.stride > 1) / layout.grid)
    return share, refined

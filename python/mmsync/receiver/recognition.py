# SPDX-License-Identifier: GPL-3.0-or-later
"""Which named training a recording holds, if any."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from ..dsp.algebra import energy_of, power_of
from ..dsp.checks import ComplexArray
from ..dsp.inspection.findings import Findings
from ..dsp.inspection.ss_block import find_pss
from ..dsp.notices import collecting
from ..dsp.training.names import make_training
from .recordings import process

_SECONDS = 5.0  # of the processor's time, after which no further name is tried
_EXCERPT, _LONG_EXCERPT = 2**15, 2**20  # samples; a cell sends its PSS only every 5 or 20 ms
_LEAST_SCORE, _CERTAIN_SCORE = 0.25, 0.8
_CELLULAR_SIZES = 128, 256, 512, 1024, 1536, 2048
_WRONG = {"partial", "alias", "conjugate"}


class Match(NamedTuple):
    training: Any
    frames: int  # in the excerpt
    center_cfo: float
    max_cfo: float
    score: float


def try_training(x: ComplexArray, training: Any, center: float, reach: float) -> Match | None:
    with collecting(), suppress(ValueError):  # it does not fit this rate, or so few samples
        records = process(x, training, center_cfo=center, max_cfo=min(reach, 0.5))
        good = [r for r in records if r["score"] > _LEAST_SCORE and _WRONG.isdisjoint(r["flags"])]
        if good:
            cfos, length = np.array([r["cfo"] for r in good]), good[0]["length"]
            middle, score = float(np.median(cfos)), float(np.median([r["score"] for r in good]))
            spread = 1.5 * np.quantile(np.abs(cfos - middle), 0.9) + 0.5 / length
            return Match(training, len(good), middle, min(float(spread), 0.5), score)
    return None


def excerpt(found: Findings, count: int) -> ComplexArray:
    """Of the strongest chain, from a little before the first burst."""
    first = max(int(found.bursts[0, 0]) - count // 8, 0) if len(found.bursts) else 0
    return found.strongest[first : first + count]


def _may_hold(row: ComplexArray, beginning: ComplexArray) -> bool:
    """A quick look, where planning the search for the whole training would take seconds."""
    if len(row) < len(beginning):
        return False
    size = fft.next_fast_len(len(row))
    products = fft.ifft(fft.fft(row, size) * fft.fft(beginning, size).conj())[
        : len(row) - len(beginning) + 1
    ]
    sums = np.r_[0, power_of(row).cumsum(dtype=float)]
    energy = sums[len(beginning) :] - sums[: -len(beginning)] + 1e-6 * sums[-1]
    return bool((power_of(products) > _LEAST_SCORE * energy * energy_of(beginning)).any())


def _sizes(found: Findings, rate: float | None, spacings: tuple[float, ...]) -> list[int]:
    """Of a cell's FFT."""
    if found.ofdm and found.ofdm[0] % 128 == 0:
        return [found.ofdm[0]]
    sizes = [rate / each for each in spacings] if rate else _CELLULAR_SIZES
    return [round(each) for each in sizes if 128 <= each <= 4096 and abs(each - round(each)) < 1e-6]


def _matches(found: Findings, rate: float | None) -> Iterator[Match | None]:
    short, long = excerpt(found, _EXCERPT), excerpt(found, _LONG_EXCERPT)
    centre = float(np.mean(found.band)) if found.band else 0.0
    wifi: set[float] = {64, *([found.ofdm[0]] if found.ofdm and found.ofdm[0] < 512 else [])}
    wifi |= {rate / 312.5e3} if rate and 20e6 <= rate <= 160e6 else set()
    for names in (("80211a", "gnuradio-ofdm", "qpsk:64"), ("80211a-long",)):
        for name in names:
            for size in sorted(wifi) if name.startswith("80211a") else [64]:
                spec = name if size == 64 else f"{name},fft={size:.9g}"
                yield try_training(
                    short, spec, centre * (size != 64), 0.5 if size == 64 else 3 / size
                )
    for sps in sorted({1, 2, *([rate / 1.76e9] if rate and 1.76e9 < rate < 15e9 else [])}):
        spec = "80211ad" + f",sps={sps:.9g}" * (sps != 1)
        if _may_hold(long[: 4 * _EXCERPT], make_training(spec)[: round(256 * sps)]):
            yield try_training(long[: 4 * _EXCERPT], spec, 0, 1e-3 / sps)
    for size in _sizes(found, rate, (15e3,)):
        for sector in range(3):
            yield try_training(long[: 200 * size], f"lte-pss:{sector},fft={size}", 0, 1.5 / size)
    for size in _sizes(found, rate, (30e3, 15e3, 120e3, 240e3)):
        if pss := find_pss(long[: 700 * size], size):
            yield try_training(long, f"nr-pss:{pss[0]},fft={size}", pss[1], 1 / size)
        yield None


def recognise(found: Findings, rate: float | None, seconds: float = _SECONDS) -> Match | None:
    """The best match. A part of a preamble matches a little better than the whole, but is less."""
    matches, deadline = [], time.thread_time() + seconds
    for match in _matches(found, rate):
        matches += [match] if match else []
        if time.thread_time() > deadline or (match and match.score > _CERTAIN_SCORE):
            break
    return max(matches, key=lambda m: m.score * (0.8 if "-long" in m.training else 1), default=None)

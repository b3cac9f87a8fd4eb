# SPDX-License-Identifier: GPL-3.0-or-later
"""The options of detection and of estimation. `receiver.settings` joins them."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .algebra import wrap_cfo
from .checks import MAX_TRAINING, ComplexArray, FloatArray
from .options import CYCLES, SAMPLES, Options, option

MAX_TAPS = 257

Range = TypeVar("Range", bound="CfoRange")


@dataclass(frozen=True)
class CfoRange(Options):
    """The CFO range."""

    max_cfo: float = option(
        0.5, float, "the largest CFO to look for; less is faster and more sensitive", 0, 0.5, CYCLES
    )
    center_cfo: float = option(
        0.0, float, "the middle of the range that is searched", -0.5, 0.5, CYCLES
    )

    def offset(self, cfo: FloatArray) -> FloatArray:
        return wrap_cfo(cfo - self.center_cfo)

    def loops(self, length: int) -> bool:
        """Whether a training of that length is sent back to back."""
        return getattr(self, "period", None) == length

    def within_what_shows(self: Range, training: ComplexArray) -> Range:
        """If only every k-th sample is sent, CFOs 1 / k apart look the same. The one nearest to
        the centre then counts."""
        step = int(np.gcd.reduce(np.diff(np.flatnonzero(np.atleast_2d(training).any(axis=0)))))
        return replace(self, max_cfo=0.5 / step) if self.max_cfo * step > 0.5 else self

    def clip(self, cfo: FloatArray) -> FloatArray:
        within = np.minimum(np.maximum(self.offset(cfo), -self.max_cfo), self.max_cfo)
        return wrap_cfo(self.center_cfo + within)


@dataclass(frozen=True)
class SearchSettings(CfoRange):
    """The search."""

    pfa: float = option(1e-8, float, "the false alarms to allow, per sample", 1e-100, 0.1)
    min_score: float = option(0.0, float, "drop matches below this, 0 to 1", 0, 1)
    period: float | None = option(
        None,
        float,
        "from frame to frame, to lock on and search only where one is due",
        1,
        2**48,
        SAMPLES,
    )
    start: int | None = option(
        None, int, "the first frame's sample, if the timing is known", 0, 2**60
    )
    integrate: int = option(
        1, int, "with a period: sum so many, to find frames too weak alone", 1, 4096
    )
    threads: int = option(1, int, "the cores to search and fit on", 1, 1024)
    squelch: float = option(
        0.0,
        float,
        "search only where the power rises by so much; 0 searches everywhere",
        0,
        100,
        "dB",
    )


@dataclass(frozen=True)
class ModelSettings(CfoRange):
    """The model."""

    taps: int | str = option(
        "auto", int, "of the channel, on each chain", 1, MAX_TAPS, words=("auto",)
    )
    noise: str = option(
        "auto",
        ("common", "per-chain", "auto"),
        "one level for all chains, one for each, or fitted with the radios' faults",
    )
    method: str = option(
        "ml", ("ml", "parabolic"), "maximum likelihood, or the paper's FFT and parabola"
    )
    pad: int = option(2, int, "FFT points per training sample; the paper has 1", 1)
    phase_noise: float | str | None = option(
        None,
        float,
        "radians RMS a sample; by default measured, if the noise is auto",
        0,
        4,
        words=("auto",),
    )
    max_delay: float | None = option(
        None, float, "how late an echo may be; by default it is found", 0, MAX_TRAINING, SAMPLES
    )
    subcarriers: int | None = option(
        None, int, "at so many frequencies, report the channel and its delay spread", 1, 2**16
    )

    def needs_impulse(self, tx: int) -> bool:
        """Whether a later stage starts from the whole impulse response."""
        return False

# SPDX-License-Identifier: GPL-3.0-or-later
"""What every kind of payload's receiver takes, and gives."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from ..batches import PerFrame
from ..checks import ComplexArray, FloatArray, IntArray
from ..detection.detector import Detections
from ..estimation.result import Estimate, centred
from ..flags import Flag
from ..history import History
from .constellations import Constellation

MOST_SAMPLES = 2**27  # of a burst, on all chains


@dataclass
class Arrivals(PerFrame):
    """What the fit of each training has said of its channel."""

    start: IntArray
    score: FloatArray
    timing: FloatArray
    cfo: FloatArray
    cfo_std: FloatArray
    noise_var: FloatArray
    covariance: ComplexArray  # (frames, chains, chains) of the noise, where the signal is
    response: ComplexArray  # (frames, chains, tx, some), centred on the start
    taps: IntArray  # that the channel reaches over, likewise
    cleanup: ComplexArray  # see correction/cleanup.py

    @classmethod
    def of(cls, found: Detections, estimate: Estimate) -> "Arrivals":
        frames, chains = estimate.chain_noise_var.shape
        unbiased = estimate._colour * estimate.noise_var_unbiased / estimate.noise_var
        level = np.sqrt(estimate.chain_noise_var * unbiased[:, None])
        correlation = np.eye(chains) + centred(estimate._correlation, chains)
        response = estimate.response.reshape(frames, chains, -1, estimate.response.shape[-1])
        if width := estimate._impulse.shape[-1]:
            # The fit leaves out faulty chains. Of those, one that clips can still be used.
            is_clipped = ~estimate._impulse.any(axis=(2, 3)).T & (
                estimate._flag_bits & Flag.SATURATED > 0
            )
            response = estimate._impulse + centred(response, width) * is_clipped.T[..., None, None]
        return cls(
            found.start,
            found.score,
            found.timing,
            estimate.cfo,
            estimate.cfo_std,
            estimate.noise_var_unbiased,
            correlation * level[:, None] * level[..., None],
            response,
            np.maximum(estimate._near_taps, estimate.taps),
            estimate._cleanup,
        )


class Fault(Enum):
    """Why a payload's symbols are wrong."""

    ENDS_EARLY = 'their bursts end early; for bursts of any length, give payload="auto"'
    NOISE_LIKE = (
        "they look like Gaussian noise at full power, as OFDM does; for that, give a layout such "
        "as 80211a or fft=64,cp=16"
    )
    OTHER_POINTS = (
        'they do not lie on the given points; try constellation="auto", and check sps and the pulse'
    )
    TOO_NOISY = "the SNR is too low for that constellation"
    INTERRUPTED = "interference or a jump in phase breaks into them"
    OTHER_OFDM_POINTS = (
        'their pilots fit, but their data do not lie on the given points; try constellation="auto"'
    )
    OTHER_LAYOUT = (
        "they do not fit the layout; check fft, cp, the subcarriers and pilot_values, and that the "
        "first block follows the training at once"
    )
    OTHER_STANDARD = "their header holds, but the rest is of another format, such as 802.11n's"


class Demodulated(NamedTuple):
    """Arrays are (streams, blocks, data) at unit gain, as far as the symbols exist."""

    header: ComplexArray
    header_variances: FloatArray  # of their errors
    symbols: ComplexArray
    variances: FloatArray
    error: float  # the payload's mean squared distance from the nearest points
    evidence: float  # nats for those points
    fault: Fault | None
    is_cut: bool  # by the stream's end, or by lost samples


class Bursts(Protocol):
    """A batch of them, which can be demodulated again with other lengths and points."""

    def __call__(
        self, some: IntArray, counts: IntArray, points: Constellation, until_silence: bool
    ) -> list[Demodulated]:
        """`counts` is of a stream's data symbols after the header. With `until_silence`, a burst
        may have fewer."""


class Demodulator(Protocol):
    streams: int
    look_back: int  # samples before a training's start that it reads

    def look_ahead(self, blocks: int) -> int:
        """Samples after a training's end that it reads."""

    def __call__(self, history: History, arrivals: Arrivals) -> Bursts: ...

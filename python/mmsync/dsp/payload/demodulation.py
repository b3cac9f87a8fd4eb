# SPDX-License-Identifier: GPL-3.0-or-later
"""What every kind of payload's receiver takes, and gives."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from ..batches import PerFrame
from ..checks import ComplexArray, FloatArray, IntArray
from ..detection.detector import Detections
from ..estimation.result import Estimate
from ..history import History
from .constellations import Constellation


@dataclass
class Arrivals(PerFrame):
    """What the fit of each training has said of its channel."""

    start: IntArray
    timing: FloatArray
    cfo: FloatArray
    noise_var: FloatArray
    taps: IntArray  # that the channel reaches over, centred on the start
    cleanup: ComplexArray  # see correction/cleanup.py

    @classmethod
    def of(cls, found: Detections, estimate: Estimate) -> "Arrivals":
        taps = np.maximum(estimate._near_taps, estimate.taps)
        return cls(
            found.start,
            found.timing,
            estimate.cfo,
            estimate.noise_var_unbiased,
            taps,
            estimate._cleanup,
        )


class Fault(Enum):
    """Why a payload's symbols are wrong."""

    ENDS_EARLY = 'their bursts end early; for bursts of any length, give payload="auto"'
    NOISE_LIKE = (
        "they look like Gaussian noise at full power, as OFDM does; only single-carrier symbols "
        "can be followed"
    )
    OTHER_POINTS = (
        'they do not lie on the given points; try constellation="auto", and check sps and the pulse'
    )
    TOO_NOISY = "the SNR is too low for that constellation"
    INTERRUPTED = "interference or a jump in phase breaks into them"


class Demodulated(NamedTuple):
    symbols: ComplexArray  # (blocks, data) at unit gain, from the header on, as far as they exist
    variances: FloatArray  # of their errors
    error: float  # the mean squared distance from the nearest points
    evidence: float  # nats for those points
    fault: Fault | None
    is_cut: bool  # by the stream's end, or by lost samples


class Demodulator(Protocol):
    look_back: int  # samples before a training's start that it reads

    def look_ahead(self, blocks: int) -> int:
        """Samples after a training's end that it reads."""

    def __call__(
        self,
        history: History,
        arrivals: Arrivals,
        blocks: IntArray,
        points: Constellation,
        until_silence: bool,
    ) -> list[Demodulated]:
        """`blocks` counts the header's too. With `until_silence`, a burst may have fewer."""

# SPDX-License-Identifier: GPL-3.0-or-later
"""Following each frame's carrier, clock and channel through its payload; lib/payload does it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ... import _kernels
from ..algebra import wrap_cfo
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray, real_number, whole_number
from ..correction.cleanup import cleaned
from ..detection.detector import Detections
from ..estimation.result import Estimate, decibels
from ..flags import Flag
from ..history import History
from ..interruption import checkpoint
from ..training.pulse import MAX_SPS, Shaping
from .constellations import Constellation
from .pulses import MatchedFilter, symbols_of

_AROUND = 24, 128  # read on each side of a burst: so many symbols, and at least so many samples
_ON_THE_GRID = 0.03  # samples
_MOST_CLOCK_OFFSET = 0.01
_BATCH_SAMPLES, _MOST_SAMPLES = 2**19, 2**27  # of all chains: copied at once, and in one burst

_Followed = tuple[ComplexArray, FloatArray, BoolArray]  # symbols, their errors, and which are lost


class Payloads(NamedTuple):
    symbols: ComplexArray  # (frames, payload), at unit gain
    evm_db: FloatArray
    flag_bits: IntArray


class PayloadFollower:
    """For one training, after whose last symbol come `payload` more."""

    def __init__(
        self,
        training: ComplexArray,
        shaping: Shaping,
        points: ComplexArray,
        payload: int,
        chains: int,
        threads: int = 1,
    ) -> None:
        real_number("the payload's sps", shaping.sps, 1, MAX_SPS)
        known, sps = symbols_of(training, shaping)[0], shaping.sps
        self._known, self._payload, self._sps, self._threads = len(known), payload, sps, threads
        self._middle = (sps - 1) / 2 * (shaping.pulse == "rect")  # of the first symbol
        self._length = math.floor(self._middle + (len(known) + payload - 1) * sps) + 1
        self.look_back = max(math.ceil(_AROUND[0] * sps), _AROUND[1])
        self._size = math.ceil(self._length * (1 + _MOST_CLOCK_OFFSET)) + 2 * self.look_back
        self.look_ahead = self._size - self.look_back - len(training)
        whole_number("a burst's samples on all chains", self._size * chains, 1, _MOST_SAMPLES)
        self._plan = _kernels.PayloadPlan(
            Constellation(points), MatchedFilter(shaping), known, payload
        )

    def __call__(self, history: History, found: Detections, estimate: Estimate) -> Payloads:
        # At one sample a symbol the signal may be aliased, so the equaliser takes the delay.
        first = self._middle + found.timing * (self._sps > 1)
        heard = np.floor((history.end - 0.5 - found.start - first) / self._sps) + 1 - self._known
        counts = np.clip(heard, 0, self._payload).astype(np.int64)
        echoes = np.ceil(estimate._near_taps // 2 / self._sps).astype(np.int64)
        step, parts = _BATCH_SAMPLES // (self._size * len(history.samples)) + 1, []
        for batch in (slice(k, k + step) for k in range(0, len(found), step)):
            samples = history.frames(found.start[batch] - self.look_back, self._size)
            for burst, cleanup in zip(samples, estimate._cleanup[batch], strict=True):
                if cleanup.any():
                    burst[:] = cleaned(burst, cleanup, -self.look_back)
            each = self.look_back + first[batch], estimate.cfo[batch], echoes[batch], counts[batch]
            parts.append(self._follow(samples, *each))
            if self._sps == 1:
                self._try_on_the_grid(samples, found.timing[batch], each, parts[-1])
        symbols, error, lost = map(np.concatenate, zip(*parts, strict=True))
        cut = (counts < self._payload) | ~history.intact(found.start, self._length)
        flags = np.where(cut, Flag.PAYLOAD_CUT, lost * Flag.PAYLOAD_LOST)
        # Even noise lies near some point of a dense constellation.
        return Payloads(symbols, np.where(flags, 0.0, decibels(error)), flags)

    def _follow(self, samples: ComplexArray, *each: FloatArray) -> _Followed:
        first, cfo, echoes, counts = each
        return _kernels.follow_payloads(
            self._plan, samples, first, cfo, echoes, counts, self._threads, checkpoint
        )

    def _try_on_the_grid(
        self, samples: ComplexArray, timing: FloatArray, each: Sequence[FloatArray], best: _Followed
    ) -> None:
        """A signal that fills the band without aliasing has endless tails between the samples.

        No equaliser is long enough for those, but a shift removes them. The better result stays.
        """
        late = np.flatnonzero(np.abs(timing) > _ON_THE_GRID)
        size, cfo = fft.next_fast_len(self._size), each[1]
        turns = wrap_cfo(fft.fftfreq(size) - cfo[late, None]) * timing[late, None]
        spectra = fft.fft(samples[late], size) * np.exp(2j * np.pi * turns)[:, None].astype("c8")
        other = self._follow(fft.ifft(spectra), *(column[late] for column in each))
        better = other[1] + other[2] < best[1][late] + best[2][late]  # a loss outweighs any error
        for kept, found in zip(best, other, strict=True):
            kept[late[better]] = found[better]

# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver of single-carrier payloads; lib/payload has its loops."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from ... import _kernels
from ..algebra import wrap_cfo
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray, real_number, whole_number
from ..correction.cleanup import cleaned
from ..history import History
from ..interruption import checkpoint
from ..training.pulse import MAX_SPS, Shaping
from .constellations import Constellation
from .demodulation import MOST_SAMPLES, Arrivals, Bursts, Demodulated, Fault
from .layout import Layout
from .motion import level_motions, phase_motions
from .pulses import matched_filter, symbols_of
from .slicer import Slicer, slicer_of
from .standards.standard import StandardLayout

_AROUND = 24, 128  # read on each side of a burst: so many symbols, and at least so many samples
_MOST_ECHOES = 64  # symbols on each side
_ON_THE_GRID = 0.03  # samples
_MOST_CLOCK_OFFSET = 0.01
_BATCH_SAMPLES = 2**19  # of all chains, that are copied at once
_SPARED = 2, 0.01  # a right payload may miss so many symbols, or that share of them
_MOST_SLIPS = 0.2  # that are expected in one
_FEW_POINTS, _MOVED = 0.55, 0.05  # see `variety` and `moved`
_RISEN_NOISE, _BLURRED = 3.5, 0.1  # times the training's noise; times the spacing's square
_HARD_TO_DECIDE = 0.2  # noise over the spacing's square: 4 dB for QPSK
_GAUSSIAN_KURTOSIS = 1.8  # OFDM has 2, and no QAM more than 1.4
_FALSE_TRAINING_NATS = 8.0
_SILENT = 0.01  # of a training's largest symbol


class Followed(NamedTuple):
    """See `Followed` in include/gnuradio/mmsync/payload.h."""

    symbols: ComplexArray
    variances: FloatArray
    evidence: float
    error: float
    noise: float
    training_noise: float
    unfaded_noise: float
    variety: float
    moved: float
    silent: float
    unfollowed: float
    unsure: float
    slips: float


def _fault(f: Followed, slicer: Slicer) -> Fault | None:
    count = len(f.symbols)
    spared = max(_SPARED[0], _SPARED[1] * count)
    has_risen = f.unfaded_noise > max(_RISEN_NOISE * f.training_noise, _BLURRED * slicer.spacing**2)
    # The gain can settle where some of the points fit well, as QPSK does on 16-QAM's corners.
    is_misscaled = f.variety < _FEW_POINTS and f.moved > _MOVED
    is_sure = f.unsure <= spared and f.slips <= _MOST_SLIPS and f.noise <= slicer.most_noise
    if is_sure and f.silent + f.unfollowed <= spared and not (has_risen or is_misscaled):
        return None
    if f.silent > max(spared, f.unfollowed):
        return Fault.ENDS_EARLY
    if f.training_noise > min(slicer.most_noise / 2, _HARD_TO_DECIDE * slicer.spacing**2):
        return Fault.TOO_NOISY
    if not (has_risen or is_misscaled or f.unfollowed > count / 2):
        return Fault.INTERRUPTED
    powers = np.abs(f.symbols[: count - int(f.silent)].astype(complex)) ** 2
    is_gaussian = np.mean(powers**2) > _GAUSSIAN_KURTOSIS * np.mean(powers) ** 2
    return Fault.NOISE_LIKE if is_gaussian else Fault.OTHER_POINTS


class SingleCarrier:
    """A `Demodulator` for one training, after whose last symbol the blocks begin."""

    streams = 1

    def __init__(
        self,
        training: ComplexArray,
        shaping: Shaping,
        layout: Layout,
        chains: int,
        threads: int,
        stream: int | None = None,
    ) -> None:
        """`stream` is its number, if it is one of several."""
        self._stream = stream or 0
        self._sps = sps = real_number("the payload's sps", shaping.sps, 1, MAX_SPS)
        if isinstance(layout, StandardLayout):
            self._training = layout.preamble
        else:
            self._training = symbols_of(training, shaping)[0]
        self._layout, self._chains, self._threads = layout, chains, threads
        self._filter, self._training_samples = matched_filter(shaping), len(training)
        self._middle = (sps - 1) / 2 * (shaping.pulse == "rect")  # of the first symbol
        if stream is not None:  # it may be silent while the others train
            quiet = int(np.argmax(np.abs(self._training) > _SILENT * np.abs(self._training).max()))
            self._training, self._middle = self._training[quiet:], self._middle + quiet * sps
        self.look_back = max(math.ceil(_AROUND[0] * sps), _AROUND[1])

    def _samples_of(self, symbols: Any) -> Any:
        """From a training's start to the last of so many further symbols."""
        last = self._middle + (len(self._training) + symbols - 1) * self._sps
        return np.floor(last).astype(np.int64) + 1

    def _size(self, symbols: int) -> int:
        return math.ceil(self._samples_of(symbols) * (1 + _MOST_CLOCK_OFFSET)) + 2 * self.look_back

    def look_ahead(self, blocks: int) -> int:
        size = self._size(blocks * self._layout._length)
        whole_number("a burst's samples on all chains", size * self._chains, 1, MOST_SAMPLES)
        return size - self.look_back - self._training_samples

    def __call__(self, history: History, arrivals: Arrivals) -> Bursts:
        def demodulate(
            some: IntArray, counts: IntArray, points: Constellation, until_silence: bool
        ) -> list[Demodulated]:
            blocks = self._layout.header + counts // len(self._layout.data)
            found = self.follow(history, arrivals[some], blocks, points, until_silence)
            return [self.demodulated(*each, points) for each in found]

        return demodulate

    def follow(
        self,
        history: History,
        arrivals: Arrivals,
        blocks: IntArray,
        points: Constellation,
        until_silence: bool,
    ) -> list[tuple[Followed, int, bool]]:
        """Also gives the symbols that each burst should have, and whether it is cut."""
        length, slicer = self._layout._length, slicer_of(points.points)
        # At one sample a symbol the signal may be aliased, so the equaliser takes the delay.
        first = self._middle + arrivals.timing * (self._sps > 1)
        heard = np.floor((history.end - 0.5 - arrivals.start - first) / self._sps) + 1
        counts = np.clip(heard - len(self._training), 0, blocks * length).astype(np.int64)
        followed = self._follow(history, arrivals, first, counts, slicer, until_silence)
        wanted = blocks * length
        if until_silence:
            found = np.array([len(each.symbols) for each in followed])
            ends = np.array([self._before_a_training(each.symbols) for each in followed])
            wanted = np.where(ends < counts, (ends + length // 2) // length * length, wanted)
            if len(again := np.flatnonzero(ends < found)):
                own = arrivals[again], first[again], np.minimum(wanted, counts)[again]
                for k, each in zip(again, self._follow(history, *own, slicer, False), strict=True):
                    followed[k] = each
        is_cut = (counts < wanted) | ~self.is_intact(history, arrivals, wanted)
        return list(zip(followed, wanted.tolist(), is_cut.tolist(), strict=True))

    def is_intact(self, history: History, arrivals: Arrivals, symbols: Any) -> BoolArray:
        return history.intact(arrivals.start, self._samples_of(symbols))

    def demodulated(
        self, f: Followed, count: int, is_cut: bool, points: Constellation
    ) -> Demodulated:
        data = self._data(f.symbols[:count]), self._data(f.variances[:count], np.inf)
        header = self._layout.header
        own, rest = ((data[0][:, k], data[1][:, k]) for k in (slice(header), slice(header, None)))
        return Demodulated(
            *own, *rest, f.error, f.evidence, _fault(f, slicer_of(points.points)), is_cut
        )

    def _data(self, values: Any, missing: float = 0) -> Any:
        if (length := self._layout._length) == 1:
            return values[None, :, None]
        whole = np.pad(values, (0, -len(values) % length), constant_values=missing)
        return whole.reshape(1, -1, length)[..., self._layout.data]

    def _before_a_training(self, symbols: ComplexArray) -> int:
        """The symbols up to where the next burst begins, if it follows without a gap."""
        word, count = self._training - self._training.mean(), len(symbols)
        least = max(0.5, 2 * (math.log(count + 1) + _FALSE_TRAINING_NATS) / len(word))
        if count < len(word) or least > 0.9:  # so short a word turns up in any payload
            return count
        size = fft.next_fast_len(count)
        heard = symbols * self._layout._turns(count) if self._layout.rotation else symbols
        match = fft.ifft(fft.fft(heard, size) * fft.fft(word, size).conj())[: count - len(word) + 1]
        energy = np.r_[0, np.cumsum(np.abs(heard) ** 2, dtype=float)]
        energy = (energy[len(word) :] - energy[: -len(word)]) * np.vdot(word, word).real
        score = np.abs(match) ** 2 / (energy + 1e-9)
        if score.max() < least:
            return count
        first = int(np.argmax(score >= least))
        return first + int(score[first : first + len(word)].argmax())

    def _plan(self, symbols: int, slicer: Slicer) -> tuple[Any, ...]:
        layout, known = self._layout, len(self._training)
        blocks = -(-symbols // layout._length)
        which = np.full((blocks, layout._length), -1, np.int8)
        which[:, layout.data] = np.arange(blocks)[:, None] < layout.header
        header = slicer_of(layout._header_points.points) if layout.header else slicer
        turns = np.r_[np.ones(known), layout._turns(which.size)] if layout.rotation else ()
        return (
            *(self._filter, phase_motions(known), level_motions(), [slicer.kernel, header.kernel]),
            np.concatenate([np.full(known, -1, np.int8), which.ravel()]),
            np.concatenate(
                [self._training, layout._known(blocks, self._stream).ravel()], dtype=np.complex64
            ),
            np.asarray(turns, np.complex64),
            known,
        )

    def _follow(
        self,
        history: History,
        arrivals: Arrivals,
        first: FloatArray,
        counts: IntArray,
        slicer: Slicer,
        until_silence: bool,
    ) -> list[Followed]:
        plan, size = self._plan(most := int(counts.max()), slicer), self._size(most)
        echoes = np.minimum(np.ceil(arrivals.taps // 2 / self._sps), _MOST_ECHOES)
        each = (
            self.look_back + first,
            arrivals.cfo,
            arrivals.noise_var,
            echoes.astype(np.int64),
            counts,
        )

        def follow(samples: ComplexArray, some: IntArray) -> list[Followed]:
            bursts = samples, *(column[some] for column in each)
            found = _kernels.follow_payloads(
                *plan, until_silence, *bursts, self._threads, checkpoint
            )
            return list(map(Followed, *(found[name] for name in Followed._fields)))

        step, followed = _BATCH_SAMPLES // (size * self._chains) + 1, []
        for some in np.split(np.arange(len(counts)), range(step, len(counts), step)):
            samples = history.frames(arrivals.start[some] - self.look_back, size)
            for burst, cleanup in zip(samples, arrivals.cleanup[some], strict=True):
                if cleanup.any():
                    burst[:] = cleaned(burst, cleanup, -self.look_back)
            followed += follow(samples, some)
            # At one sample a symbol, the pulse is not known. If it fills the band without aliasing,
            # its tails between the samples are too long to equalise, but a shift removes them.
            late = np.flatnonzero((self._sps == 1) & (np.abs(arrivals.timing[some]) > _ON_THE_GRID))
            for k in late:
                own = samples[k, :, : self._size(counts[some[k]])]
                shifted = _shifted(own, arrivals.timing[some[k]], arrivals.cfo[some[k]])
                (other,) = follow(shifted[None], some[k : k + 1])
                followed[some[k]] = max(followed[some[k]], other, key=lambda f: f.evidence)
        return followed


def _shifted(samples: ComplexArray, timing: float, cfo: float) -> ComplexArray:
    size = fft.next_fast_len(samples.shape[-1])
    turns = wrap_cfo(fft.fftfreq(size) - cfo) * timing
    return fft.ifft(fft.fft(samples, size) * np.exp(2j * np.pi * turns).astype(np.complex64))

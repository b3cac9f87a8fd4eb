# SPDX-License-Identifier: GPL-3.0-or-later
"""What belongs to the radios, and so is pooled over a stream's frames."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..algebra import places_of, wrap_cfo
from ..batches import PerFrame
from ..checks import BoolArray, FloatArray
from .terms.phase_noise import LEVELS, OWN_PROOF, likeliest_level, untracked_variances

_RECENT, _LONG_MEMORY = 64, 512  # frames; the second is for phase noise, of which each tells little
_SETTLING_SAMPLES = 512  # of training, before phase noise can be told from a passing fault
_SIGNIFICANT = 12.0  # squared deviations of a mean: a chance of 1 in 2,000
# A transmitter's own error repeats too, and may be all of the residual. So a repeating fault must
# be larger than that would make it: this many of one frame's error bars.
_BEYOND_THE_FLOOR = 3.0

_MOST_SAY = 25.0  # nats of one frame against any level, so that a collision cannot set it
_POOLED_PROOF = 4.0  # nats, that there is any phase noise; 1 clean frame in 400 has so many
_JITTER = np.log(0.01)  # prior odds of each amount by which the CFO itself may vary
_STRAY = 1e-3  # the chance that a frame's CFO is unrelated to the last ones
# The taps may hide phase noise from a frame: so many steps of the levels, for so many nats.
_HIDDEN_STEPS, _HIDDEN_NATS = 2, 2.0
# A Wiener phase gives a frame's bend 3.6 times the variance that it gives its CFO. The taps can
# hide three quarters of the bend's.
_BEND_OVER_CFO = 3.6 / 4

_FAR_WORSE = 4.0  # in noise and in SNR
_BEST_PARTIAL_SNR = 10.0  # a chance likeness leaves more than a tenth of the power


@dataclass
class Evidence(PerFrame):
    """What each frame tells. Frequencies are in cycles per sample."""

    nats: FloatArray  # (frames, LEVELS) of phase noise; zeros if the frame is too short to tell
    cfo: FloatArray
    cfo_var: FloatArray  # from the thermal noise alone
    bend: FloatArray  # half the change of the CFO along the training
    bend_var: FloatArray
    detuning: FloatArray  # (frames, chains): of each from the others, in its error bars
    lateness: FloatArray  # from the sample grid, in error bars; NaN unless it has one tap
    signal: FloatArray  # power, summed over the chains
    misfit: FloatArray  # likewise: the noise, and the symbols that differ from the training's
    rises: BoolArray  # the power goes up where the frame starts, or may


@dataclass
class Judgement(PerFrame):
    """What the frames so far make of each one."""

    phase_noise: FloatArray  # radians RMS a sample; 0 until it is proven
    possible_phase_noise: FloatArray  # the RMS of the levels that are not ruled out
    bend: FloatArray  # if it repeats in every frame
    lateness: FloatArray  # likewise, where one frame is too weak to show it
    settled: BoolArray  # enough has been heard to tell phase noise from a passing fault
    detuned: BoolArray
    partial: BoolArray


@lru_cache(8)
def _fading(count: int, memory: int) -> FloatArray:
    age = np.arange(1, count + 1)[:, None] - np.arange(count + 1)
    return (1 - 1 / memory) ** np.abs(age) * (age >= 0)


class _FadingSum:
    """In which older frames count for less."""

    def __init__(self, memory: int) -> None:
        self._memory, self._sum = memory, np.zeros(())

    def add(self, values: FloatArray, at_once: bool) -> FloatArray:
        """The sum after each of (frames, any); or, `at_once`, the last for all of them."""
        earlier = np.zeros((1, values.shape[1])) + self._sum
        weights = _fading(1 << (len(values) - 1).bit_length(), self._memory)
        sums = weights[: len(values), : len(values) + 1] @ np.concatenate([earlier, values])
        self._sum = sums[-1]
        return np.broadcast_to(self._sum, sums.shape) if at_once else sums


class Radios:
    def __init__(self, length: int) -> None:
        self._length, self._samples = length, 0
        self._cfo_vars = untracked_variances(LEVELS, length)[0]
        self._moments, self._nats = _FadingSum(_RECENT), _FadingSum(_LONG_MEMORY)
        self.after_a_break()

    def after_a_break(self) -> "Radios":
        """The oscillators are the same, but their frequency and the link's level may have moved."""
        self._levels = np.full((2, _RECENT), np.nan)  # the latest frames' signal and misfit
        self._cfos = np.full((2, 2), np.nan)  # the last two, and their variances
        return self

    def judge(self, seen: Evidence, at_once: bool, for_phase_noise: bool) -> Judgement:
        """Frames must come in order. Each is judged by those up to it, or `at_once` by all."""
        frames = len(seen.cfo)
        heard = self._samples + self._length * np.where(at_once, frames, np.arange(1, frames + 1))
        self._samples += frames * self._length
        settled, partial = heard >= _SETTLING_SAMPLES, self._partial(seen)
        level, possible, bend, lateness = np.zeros((4, frames))
        judged = Judgement(
            level, possible, bend, lateness, settled, np.zeros(frames, bool), partial
        )
        counted = places_of(~partial & (seen.signal > 0))
        if not len(counted):
            return judged
        seen = seen if len(counted) == frames else seen[counted]

        values = np.column_stack([seen.bend, seen.lateness, seen.detuning])
        known = ~np.isnan(values)
        values[~known] = 0
        moments = self._moments.add(np.hstack([known, values, values**2]), at_once)
        count, total, squares = moments.reshape(len(values), 3, -1).swapaxes(0, 1)
        # Student's test of each mean, by Wallace's approximation.
        mean = total / (count + 1e-100)
        ratio = total * mean / (np.abs(squares - total * mean) + 1e-300)
        mean *= known & ((count - 1.5) * np.log1p(ratio) > _SIGNIFICANT)
        judged.bend[counted] = mean[:, 0] * (mean[:, 0] ** 2 > _BEYOND_THE_FLOOR**2 * seen.bend_var)
        judged.lateness[counted] = mean[:, 1]
        # A transmitter's error floor reaches this on one link in fifty.
        judged.detuned[counted] = (mean[:, 2:] ** 2).sum(axis=1) > 2 * (seen.detuning.shape[1] + 1)
        if for_phase_noise:
            levels = self._phase_noise(seen, count[:, :1], squares[:, :1] / count[:, :1], at_once)
            judged.phase_noise[counted], judged.possible_phase_noise[counted] = levels
        return judged

    def _partial(self, seen: Evidence) -> BoolArray:
        """Where a frame's payload resembles the training, the rest of it is the misfit."""
        levels = np.hstack([self._levels, [seen.signal, seen.misfit]])
        self._levels = levels[:, -_RECENT:]
        partial = ~seen.rises & (seen.signal < _BEST_PARTIAL_SNR * seen.misfit)
        if len(k := places_of(partial)):
            signal, misfit = seen.signal[k, None], seen.misfit[k, None]
            others, their_misfit = levels[:, k[:, None] + np.arange(_RECENT)]
            worse = (misfit > _FAR_WORSE * their_misfit) & (
                others * misfit > _FAR_WORSE * signal * their_misfit
            )
            partial[k] = (worse & (misfit < _FAR_WORSE * (others + their_misfit))).any(axis=1)
        return partial

    def _scatter_nats(self, seen: Evidence) -> FloatArray:
        """(frames, LEVELS): of the CFOs' second differences, which leave a drift out, over what
        unrelated CFOs would give. The second frame has only a first difference."""
        cfo, variance = both = np.hstack([self._cfos, [seen.cfo, seen.cfo_var]])
        self._cfos = both[:, -2:]
        steps = wrap_cfo(np.diff(cfo))
        is_second = np.isnan(steps[:-1])
        change = np.where(is_second, steps[1:], np.diff(steps))[:, None]
        own = variance[2:] + np.where(is_second, variance[1:-1], 4 * variance[1:-1] + variance[:-2])
        expected = own[:, None] + np.where(is_second, 2, 6)[:, None] * self._cfo_vars
        density = np.exp(-0.5 * change**2 / expected) / np.sqrt(2 * np.pi * expected)
        # Neighbouring differences share their frames, and so are worth about half.
        density[np.isnan(density)] = 1 - _STRAY  # the first frame tells nothing
        return np.where(is_second, 1, 0.5)[:, None] * np.log(density + _STRAY)

    def _phase_noise(
        self, seen: Evidence, count: FloatArray, bend_square: FloatArray, at_once: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The proven level, and the posterior's RMS.

        A steady CFO shows phase noise long before the frames' own phases do. But the CFO itself may
        vary, and then its scatter is only an upper limit.
        """
        added = np.hstack([np.maximum(seen.nats, -_MOST_SAY), self._scatter_nats(seen)])
        within, scatter = self._nats.add(added, at_once).reshape(len(added), 2, -1).swapaxes(0, 1)
        excess = np.maximum(_BEND_OVER_CFO * self._cfo_vars / (bend_square + 1e-100), 1)
        within = within - 0.5 * count * (np.log(excess) + 1 / excess - 1)
        hidden = np.concatenate([within[:, :1].repeat(_HIDDEN_STEPS, 1), within], axis=1)
        steady = np.maximum(within, hidden[:, : len(LEVELS)] - _HIDDEN_NATS) + scatter
        limit = np.maximum(np.maximum.accumulate(scatter[:, ::-1], axis=1)[:, ::-1], 0)
        nats = np.maximum(steady, within + limit + _JITTER)

        posterior = np.exp(nats - nats.max(axis=1, keepdims=True))
        possible = np.sqrt(posterior @ LEVELS**2 / posterior.sum(axis=1))
        pooled, own = likeliest_level(nats, _POOLED_PROOF), likeliest_level(seen.nats, OWN_PROOF)
        places = np.minimum(LEVELS.searchsorted(pooled), len(LEVELS) - 1)
        far_more = (own > pooled) & (seen.nats[np.arange(len(own)), places] < -OWN_PROOF)
        return np.where(far_more, own, pooled), possible

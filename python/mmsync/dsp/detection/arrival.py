# SPDX-License-Identifier: GPL-3.0-or-later
"""Where a burst with echoes starts: at its first strong ray.

The strongest one would do as well, but noise picks another of several equal rays in each frame.
"""

import numpy as np
from scipy import special

from ... import _kernels
from ..algebra import parabola_peak
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..training.spectrum import delayed

_MOST_TAPS = 15  # strides; twice the widest test, so that its placing makes no difference
_STEPS = 4  # of the delay profile, in each stride
_RIDGE = 0.02  # of the copies' mean energy: what the training hardly determines is left out
# Equal rays a sample apart merge into a peak up to 2 dB higher than a lone one, and noise adds.
_STRONG = 0.4
_NOISE_PEAK = 1e-5  # chance that noise at one delay passes for a ray
_LATE_ROUNDING = 0.6  # so that a burst half a sample late does not hop between two starts
_NEARLY_EQUAL = 0.7


class Arrival:
    def __init__(self, training: ComplexArray, stride: int, least_taps: int) -> None:
        half = max(min(len(training) // stride // 4, _MOST_TAPS), least_taps) // 2
        self.reach, self._stride = half * stride, stride
        self._delays = np.arange(-half * _STEPS, half * _STEPS + 1) * (stride / _STEPS)
        copies = delayed(training, self._delays)[:, self.reach : len(training) - self.reach]
        _, singular, self._basis = np.linalg.svd(copies[::_STEPS], full_matrices=False)
        # Undoing the copies' overlap keeps one ray's side lobes off the others. With this scale a
        # lone ray's profile peaks exactly at its delay.
        coordinates = copies @ self._basis.conj().T
        undone = coordinates / (singular**2 + _RIDGE * np.mean(singular**2))
        scale = np.sqrt(np.sum(undone * coordinates.conj(), axis=1).real)
        self._to_profile = (undone / scale[:, None]).conj().T
        self._noise_gain = float((np.abs(self._to_profile) ** 2).sum(axis=0).mean())

    def __call__(
        self, frames: ComplexArray, cfo: FloatArray, flat: BoolArray
    ) -> tuple[IntArray, FloatArray]:
        """The first strong ray's sample, and its delay from that.

        `frames` is (frames, chains, N) without `reach` samples at each end.
        A `flat` frame has one ray, within a sample of its window.
        """
        profile, left_over = _kernels.delay_profiles(frames, cfo, self._basis, self._to_profile)
        profile[np.ix_(flat, np.abs(self._delays) > 1)] = 0
        chains, highest = frames.shape[1], profile.max(axis=1)
        noise = left_over / (frames.shape[-1] - len(self._basis)) * self._noise_gain
        above_noise = noise * special.gammainccinv(chains, _NOISE_PEAK) / chains
        strong = np.clip(above_noise, _STRONG * highest, highest)

        around = np.hstack([profile[:, 1:2], profile, profile[:, -2:-1]])
        before, after = around[:, :-2], around[:, 2:]
        peaks = (profile >= before) & (profile >= after)
        first = np.argmax(peaks & (profile >= strong[:, None]), axis=1)
        low, top, high = (side[np.arange(len(first)), first] for side in (before, profile, after))
        between = parabola_peak(low, top, high)
        delay = self._delays[first] + between * (self._delays[1] - self._delays[0])
        start = np.floor(delay + 1 - _LATE_ROUNDING).astype(np.int64)
        if self._stride == 1:  # two rays a sample apart make one peak, anywhere between them
            places = np.clip(
                (start[:, None] + [-1, 0] + self.reach) * _STEPS, 0, len(self._delays) - 1
            )
            earlier, own = np.take_along_axis(profile, places, axis=1).T
            start -= (earlier > _NEARLY_EQUAL * own) & (start > -self.reach)
        return start, np.clip(delay - start, -1, 1)

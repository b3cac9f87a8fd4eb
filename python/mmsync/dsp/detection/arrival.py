# SPDX-License-Identifier: GPL-3.0-or-later
"""Where a burst with echoes starts: at its first strong ray.

The strongest one would do as well, but noise picks another of several equal rays in each frame.
"""

import numpy as np
from scipy import fft, special

from ... import _kernels
from ..algebra import clipped, parabola_peak, phasors, power_of
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..training.spectrum import autocorrelation, delayed

_MOST_TAPS = 15  # strides; twice the widest test, so that its placing makes no difference
_STEPS = 4  # of the delay profile, in each stride
_RIDGE = 0.02  # of the copies' mean energy: what the training hardly determines is left out
# Equal rays a sample apart merge into a peak up to 2 dB higher than a lone one, and noise adds.
_STRONG = 0.4
_NOISE_PEAK = 1e-5  # chance that noise at one delay passes for a ray
_LATE_ROUNDING = 0.6  # so that a burst half a sample late does not hop between two starts
_NEARLY_EQUAL = 0.7
_AROUND = np.arange(-6, 7)  # steps, through which a polynomial gives the peak
_TO_POLYNOMIAL = np.linalg.inv(np.vander(1.0 * _AROUND, increasing=True)).T
_FARTHEST = 64  # samples, and an eighth of the training, as far as the usual profiles reach
_OWN_SIDE_LOBE = 0.3  # where the training resembles itself by more, a path cannot be told from that


def _peak_between(profile: FloatArray, norms: FloatArray, top: IntArray) -> FloatArray:
    """In steps from `top`. The profile is a ratio over `norms`, and only its two parts are smooth
    enough to interpolate. A parabola through it would be off by a fiftieth of a step."""
    last = len(norms) - 1
    places = np.maximum(last - np.abs(last - np.abs(top[:, None] + _AROUND)), 0)
    values = np.take_along_axis(profile, places, 1) + 1e-300
    values /= values.max(axis=1, keepdims=True)
    before, own, after = values[:, np.abs(_AROUND) <= 1].T
    rough = clipped(parabola_peak(before, own, after, 1e-6), -1, 1)
    near = (rough[:, None] + [-0.05, 0, 0.05])[..., None] ** np.arange(len(_AROUND))
    above, below = (
        np.einsum("fpj,fj->pf", near, np.einsum("fk,kj->fj", each, _TO_POLYNOMIAL))
        for each in (values * norms[places], norms[places])
    )
    low, middle, high = above / below
    return rough + clipped(0.05 * parabola_peak(low, middle, high, 1e-9), -0.1, 0.1)


class Arrival:
    def __init__(self, rows: ComplexArray, stride: int, least_taps: int) -> None:
        """The rows are a training's, (tx, N), and their profiles are added."""
        tx, length = rows.shape
        half = max(min(length // stride // tx // 4, _MOST_TAPS), least_taps, 3 * (tx > 1)) // 2
        self.reach, self._stride, self._tx = half * stride, stride, tx
        self._delays = np.arange(-half * _STEPS, half * _STEPS + 1) * (stride / _STEPS)
        copies = np.array([delayed(row, self._delays) for row in rows])
        copies = copies[..., self.reach : length - self.reach]
        _, singular, self._basis = np.linalg.svd(np.vstack(copies[:, ::_STEPS]), False)
        # Undoing the copies' overlap keeps one ray's side lobes off the others. With this scale a
        # lone ray's profile peaks exactly at its delay.
        coordinates = copies @ self._basis.conj().T
        undone = coordinates / (singular**2 + _RIDGE * np.mean(singular**2))
        self._norms = np.sum(undone * coordinates.conj(), axis=(0, 2)).real
        self._to_profile = np.vstack(undone / np.sqrt(self._norms[:, None])).conj().T
        self._noise_gain = float((np.abs(self._to_profile) ** 2).sum(axis=0).mean()) * tx

    def __call__(
        self, frames: ComplexArray, cfo: FloatArray, flat: BoolArray
    ) -> tuple[IntArray, FloatArray]:
        """The first strong ray's sample, and its delay from that.

        `frames` is (frames, chains, N) without `reach` samples at each end.
        A `flat` frame has one ray, within a sample of its window.
        """
        whole, left_over = _kernels.delay_profiles(frames, cfo, self._basis, self._to_profile)
        whole = whole.reshape(len(frames), -1, len(self._delays)).sum(axis=1)
        profile = whole * ~(flat[:, None] & (np.abs(self._delays) > 1))
        chains, highest = frames.shape[1] * self._tx, profile.max(axis=1)
        noise = left_over / (frames.shape[-1] - len(self._basis)) * self._noise_gain
        above_noise = noise * special.gammainccinv(chains, _NOISE_PEAK) / chains
        strong = clipped(above_noise, _STRONG * highest, highest)

        around = np.hstack([profile[:, 1:2], profile, profile[:, -2:-1]])
        before, after = around[:, :-2], around[:, 2:]
        peaks = (profile >= before) & (profile >= after)
        first = np.argmax(peaks & (profile >= strong[:, None]), axis=1)
        between = _peak_between(whole, self._norms, first)
        delay = self._delays[first] + between * (self._delays[1] - self._delays[0])
        start = np.floor(delay + 1 - _LATE_ROUNDING).astype(np.int64)
        if self._stride == 1:  # two rays a sample apart make one peak, anywhere between them
            places = clipped(
                (start[:, None] + [-1, 0] + self.reach) * _STEPS, 0, len(self._delays) - 1
            )
            earlier, own = np.take_along_axis(profile, places, axis=1).T
            start -= (earlier > _NEARLY_EQUAL * own) & (start > -self.reach)
        return start, clipped(delay - start, -1, 1)


class FarPaths:
    """Strong paths that lie too far from the one that the search has found for `Arrival` to see."""

    def __init__(self, training: ComplexArray, stride: int, looped: bool) -> None:
        """In a loop an early path is also a late one, so the strongest stays near the start."""
        self._length, nearest = len(training), _MOST_TAPS // 2 * stride
        farthest = min(len(training) // 8, _FARTHEST)
        if len(training) >= 8 * _FARTHEST * stride and not looped:  # as sounders' are
            farthest = len(training) // 2
        self.reach = farthest * (farthest > nearest + 1)
        if not self.reach:
            return
        self._size = fft.next_fast_len(self._length + 2 * self.reach)
        later = np.exp(1j * np.pi * np.outer([0, 1], fft.fftfreq(self._size)))
        self._matched = (fft.fft(training, self._size).conj() * later).astype(np.complex64)
        self._lags = np.arange(-2 * self.reach, 2 * self.reach + 2) / 2
        self._is_near = np.abs(self._lags) <= nearest
        lags = autocorrelation(training).take(np.arange(-2 * self.reach, 2 * self.reach + 1))
        self._own = delayed(lags, [0, -0.5]).T.ravel()  # by half samples, with lag 0 in the middle
        self._colour = float(np.sum(power_of(lags)))

    def __call__(self, frames: ComplexArray, cfo: FloatArray) -> IntArray:
        """The first strong one's delay in samples, or 0 if that is the one that was found.

        `frames` have `reach` more samples on each side.
        """
        turned = frames * phasors(-cfo, frames.shape[-1]).astype(np.complex64)[:, None]
        # Its own paths are no louder beside the frame than within it; a neighbour may be.
        power, edge = power_of(turned).sum(axis=1), self.reach
        within = power[:, edge:-edge].mean(axis=1) + 1e-30
        for side in (slice(edge), slice(-edge, None)):
            louder = np.maximum(power[:, side].mean(axis=1) / within, 1)
            turned[..., side] /= np.sqrt(louder)[:, None, None]
        halves = fft.ifft(fft.fft(turned, self._size)[:, :, None] * self._matched)
        heard = halves[..., : 2 * self.reach + 1].swapaxes(2, 3).reshape(*frames.shape[:2], -1)
        heard = heard.astype(complex)
        found = (power_of(heard).sum(axis=1) * self._is_near).argmax(axis=1)
        main = np.take_along_axis(heard, found[:, None, None], axis=-1)
        own = self._own[len(self._own) // 2 - 1 + np.arange(len(self._lags)) - found[:, None]]
        others = power_of(heard - main * own[:, None]).sum(axis=1)

        noise = within * self._colour * self._length / frames.shape[1]
        chance = noise * special.gammainccinv(frames.shape[1], _NOISE_PEAK / self.reach)
        others *= (others > chance[:, None]) & (power_of(own) < _OWN_SIDE_LOBE) & ~self._is_near
        others[np.arange(len(found)), found] = power_of(main).sum(axis=(1, 2))
        first = (others >= _STRONG * others.max(axis=1, keepdims=True)).argmax(axis=1)
        return np.where(first == found, 0, np.ceil(self._lags[first])).astype(int)

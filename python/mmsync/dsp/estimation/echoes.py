# SPDX-License-Identifier: GPL-3.0-or-later
"""Echoes that are too far for the usual profiles: which frames have them, and their own profile."""

from functools import cached_property

import numpy as np
from scipy import fft, special

from ..algebra import energy_of, inner, places_of, power_of
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..training.rows import confusable_delay, main_lobe
from .channel import Channel
from .priors.copies import Copies
from .priors.learnt_profile import Learnt, LearntProfile, shares_of
from .priors.prior import Prior
from .terms.noise import COMMON, TERM_CHANCE

_FEWEST_SYMBOLS = 24  # a shorter word leaves too little to tell an echo from distortion
_EARLY_SHARE = 8  # where delays wrap around, one in so many is before the start
_LEAST_OVERLAP = 16  # one in so many of the frame's samples; a later echo cannot be seen
_WIDER = 3  # from one scale of clusters to the next
_NEEDLESS_TAP = 1e-2  # the chance that noise alone gets a variance anywhere, at most
_BESIDE_A_RAY = 2.0  # nats that a cluster needs where a ray's pulse is expected
_NEEDLESS_FIT = 1e-4  # the chance that noise alone has a frame fitted anew
_LEAST_ECHO = 1e-5  # of the signal's power; any radio's own distortion mimics weaker ones
_NOTABLE_ECHO = 3e-3  # likewise for one that is left out
_REPEATS = 0.2  # a training's likeness to itself, from which only notable echoes are fitted
_MOST_ROUNDS, _SETTLED = 8, 0.03  # share by which the noise may still fall
_ROUGHLY = 0.01  # of the noise that the taps fit, in the error of a round's solution
_NEIGHBOURS_NOISE = 1.2  # times the noise, from which a stretch of samples is left out
_NEIGHBOURS_PROOF = 12.0  # nats


def _nats(mean: FloatArray, count: FloatArray) -> FloatArray:
    """Against noise, for a mean of so many powers that would each be 1. It bounds the chance."""
    mean = np.maximum(mean, 1)
    return count * (mean - 1 - np.log(mean))


def _median_power(count: FloatArray) -> FloatArray:
    """Of a mean of so many."""
    return special.gammaincinv(count, 0.5) / count


def _moving_sum(values: FloatArray, width: int) -> FloatArray:
    half = width // 2
    running = np.zeros(len(values) + width)
    np.cumsum(values, out=running[half + 1 : half + 1 + len(values)])
    running[half + 1 + len(values) :] = running[half + len(values)]
    return running[width:] - running[:-width]


def _louder_start(powers: FloatArray, chains: int) -> int:
    """How many of the first powers are clearly above 1."""
    gains = np.r_[0, np.cumsum(powers - _NEIGHBOURS_NOISE)]
    nats = gains.max() * chains * 2 * (_NEIGHBOURS_NOISE - 1) / _NEIGHBOURS_NOISE
    return int(gains.argmax()) * bool(nats > _NEIGHBOURS_PROOF)


class Echoes:
    """Beyond the reach of `near`, and up to `max_delay` or as far as the training allows."""

    def __init__(self, near: Prior, max_delay: float | None, looped: bool) -> None:
        self._near, self._max_delay, self._looped = near, max_delay, looped
        self._narrowest = 1 if near.stretch < 1.5 else round(near.stretch) | 1

    @staticmethod
    def may_be_seen(near: Prior) -> bool:
        return not near.is_flat and near.length >= _FEWEST_SYMBOLS * near.stretch

    @cached_property
    def _reach(self) -> tuple[int, int]:
        """The first delay and the last."""
        length, asked = self._near.length, int(self._max_delay or 0)
        first, last = -(length // 2), length - 1 if self._looped else length // 2
        if wrap := confusable_delay(self._near.trainings, self._looped):
            last = min(max(wrap - 1 - wrap // _EARLY_SHARE, asked), wrap - 1, last)
            first = max(last + 1 - wrap, first)
        if self._max_delay is not None:  # with the tails of the pulse
            most = int(self._max_delay + 2 * self._near.stretch)
            first, last = max(first, -most), min(last, most)
        return first, last

    @cached_property
    def _copies(self) -> Copies:
        return Copies(self._near.trainings, *self._reach, self._looped)

    @cached_property
    def _near_copies(self) -> Copies:
        (first, last), most = self._reach, self._near.farthest_tap
        return Copies(self._near.trainings, max(first, -most), min(last, most), self._looped)

    @cached_property
    def _everywhere(self) -> Copies:
        length, first = self._near.length, self._reach[0]
        if self._looped:
            return Copies(self._near.trainings, first, first + length - 1, True)
        last = length - length // _LEAST_OVERLAP
        return Copies(self._near.trainings, -last, last, False)

    def _independent(self, width: int) -> float:
        """The share of so many neighbouring delays whose noise is their own."""
        alike = power_of(self._near.lags[1:width])
        return 1 / (1 + 2 * alike @ (1 - np.arange(1, width) / width))

    def _widths(self, count: int) -> list[int]:
        scales = max(int(np.log(max(count / self._narrowest, 1)) / np.log(_WIDER)), 0) + 1
        return [self._narrowest * _WIDER**k for k in range(scales)]

    @cached_property
    def _clusters(self) -> tuple[IntArray, IntArray, FloatArray, BoolArray]:
        """Runs of far delays, at every scale: their two edges among `_everywhere`'s, how many
        independent delays each has, and whether it is within reach."""
        delays, near, (first, last) = self._everywhere.delays, self._near.reach, self._reach
        low, high = min(first, -near), max(last, near)
        zones = [(near + 1, last), (-near - 1, first), (high + 1, delays[-1]), (low - 1, delays[0])]
        found = [np.zeros((4, 0))]
        for k, (nearest, farthest) in enumerate(zones):
            sign = 1 - 2 * (k % 2)
            if (count := sign * (farthest - nearest) + 1) > 0:
                for width in self._widths(count):
                    edges = nearest + sign * np.r_[0:count:width, count] + (sign < 0) - delays[0]
                    pairs = np.sort([edges[:-1], edges[1:]], axis=0)
                    own = np.maximum((pairs[1] - pairs[0]) * self._independent(width), 1)
                    found.append(np.vstack([pairs, own, np.full(len(own), k < 2)]))
        lows, highs, counts, within = np.hstack(found)
        return lows.astype(int), highs.astype(int), counts, within > 0

    @cached_property
    def _far_weights(self) -> tuple[FloatArray, BoolArray]:
        """For each of `_everywhere`'s delays: one over its energy, and whether it is far."""
        energies = self._everywhere.energies(np.ones(self._near.length)).sum(axis=0)
        is_far = np.abs(self._everywhere.delays) > self._near.reach
        return 1 / np.maximum(energies, self._near.length / _LEAST_OVERLAP), is_far

    @cached_property
    def _least_echo(self) -> float:
        """Where a training repeats itself its distortion does too, and so passes for echoes."""
        beside = power_of(self._near.lags[2 * main_lobe(self._near.trainings) : self._near.length])
        likeness = min(beside.max(initial=0) / _REPEATS, 1)
        return max(_NOTABLE_ECHO * likeness**2, _LEAST_ECHO)

    def seen(self, channel: Channel, rows: slice) -> tuple[BoolArray, BoolArray]:
        """Whether each residual holds echoes that are within reach, and whether any beyond it."""
        (lows, highs, counts, within), residual = self._clusters, channel.residual
        frames, length, tx = len(residual), self._near.length, self._near.tx
        samples = np.zeros((*residual.shape[:2], length), np.complex64)
        scale = (channel.energy > 0) / np.sqrt(channel.left)
        np.multiply(residual, scale[..., None], out=samples[..., rows], casting="same_kind")
        chains = np.count_nonzero(scale, axis=1) * 1.0
        if len(k := places_of(channel.terms.noise.kind != COMMON)):
            # Chains that share their residual count for fewer.
            shared = power_of(inner(samples[k], samples[k])).sum(axis=(1, 2))
            chains[k] = np.minimum(chains[k] ** 2 / (shared + 1e-30), chains[k])
        parts = self._everywhere.matched(samples).view(np.float32)
        powers = np.einsum("fctd,fctd->fd", parts, parts).astype(float)
        powers, (inverse, is_far) = powers[:, ::2] + powers[:, 1::2], self._far_weights
        colour = channel.terms.colour
        floor = (np.count_nonzero(scale, axis=1) * colour.at_signal / length + 1e-30)[:, None]

        def means_of(values: FloatArray) -> FloatArray:
            running = np.zeros((len(values), len(inverse) + 1))
            np.cumsum(values, axis=1, out=running[:, 1:])
            return (running[:, highs] - running[:, lows]) / (highs - lows)

        # The rows count as one, as their copies are alike where few samples overlap.
        means = means_of(powers * inverse)
        count = np.maximum(counts / colour.redundancy[:, None], 1) * chains[:, None]
        needed = np.log(max(len(lows), 1) / np.where(within, _NEEDLESS_FIT, TERM_CHANCE))
        is_within, is_beyond = np.zeros((2, frames), bool)
        if len(k := places_of((_nats(means / floor, count) > needed).any(axis=1))):
            # A louder part of the residual raises the delays whose copies overlap it.
            usual = self._everywhere.energies(power_of(samples[k]).sum(axis=1)[:, None]).sum(axis=1)
            level = np.median((powers[k] / usual)[:, is_far], axis=1) / _median_power(chains[k])
            floor = means_of(usual * inverse) * np.maximum(level, colour.at_signal[k])[:, None]
            is_echo = _nats(means[k] / floor, count[k]) > needed
            power = is_echo * (means[k] - floor) * means_of(inverse[None]) * (tx * counts)
            heard = (energy_of(channel.signal[k]) * scale[k] ** 2).sum(axis=1) / residual.shape[-1]
            is_within[k] = (power * within).max(axis=1) > self._least_echo * heard
            is_beyond[k] = (power * ~within).max(axis=1) > _NOTABLE_ECHO * heard
        return is_within, is_beyond

    def _excess(self, powers: FloatArray, count: int) -> FloatArray:
        """Each delay's power above the noise's 1, from a mean over `count` chains and rows.

        It is that of the narrowest cluster that stands out there, without the narrower ones in it.
        """
        excess, needed = np.zeros(len(powers)), np.log(len(powers) / _NEEDLESS_TAP)
        for width in self._widths(len(powers) // 2):
            is_free = 1.0 * (excess == 0)
            free = _moving_sum(is_free, width)
            mean = _moving_sum(powers * is_free, width) / np.maximum(free, 1)
            k = places_of(mean * is_free > 1)
            nats = _nats(mean[k], count * self._independent(width) * free[k])
            is_beside = _moving_sum(1 - is_free, width + 2 * (width // 2))[k] > 0
            k = k[nats > np.where(is_beside, _BESIDE_A_RAY, needed - np.log(width))]
            excess[k] = mean[k] - 1
        return excess

    def _clear_rows(self, residual: ComplexArray, rows: slice, delays: IntArray) -> slice:
        """Without the samples to which echoes at those delays carry what was sent before the
        training, or after it. Silence carries nothing, and then all are kept."""
        length, pulse = self._near.length, round(8 * self._near.stretch)
        late, early = (min(max(each, 0) + pulse, length // 2) for each in (delays[-1], -delays[0]))
        powers = power_of(residual)
        for _ in range(3):
            over = (powers / (powers[:, rows].mean(axis=1, keepdims=True) + 1e-300)).mean(axis=0)
            first = _louder_start(over[:late], len(powers))
            last = _louder_start(over[::-1][: min(early, length * 2 // 3 - first)], len(powers))
            rows = slice(first, length - last)
        return rows

    def learn(self, x: ComplexArray, is_long: bool) -> tuple[LearntProfile, float] | None:
        """From (chains, N) without CFO or interference. Also gives the mean noise that it leaves.
        None if no delay stands out."""
        copies = self._copies if is_long else self._near_copies
        length, stretch = self._near.length, self._near.stretch
        scale = np.sqrt(power_of(x).mean()) + 1e-150
        if not len(x := x[energy_of(x) > 0] / scale):
            return None
        residual, rows, rank, distinct, before = x, slice(0, length), 0.0, 1.0, np.inf
        taps = np.zeros((len(x), self._near.tx, len(copies.delays)), np.complex64)
        outline = self._near.outline(length).mean(axis=0)
        for _ in range(_MOST_ROUNDS):
            used = np.zeros(length)
            used[rows] = 1
            count, energies, left = used.sum(), copies.energies(used), residual * used
            heard = (
                power_of(fft.fft(left.astype(np.complex64))) @ outline / (length * count) + 1e-13
            )
            noise, level = (
                heard / distinct,
                (power_of(left) / (energy_of(left)[:, None] + 1e-30)).mean(axis=0),
            )
            # What each tap would be without its prior, given all the others; over its own noise.
            alone = taps * (stretch * energies) + copies.matched(left)
            floors = np.maximum(copies.energies(level * count), energies)
            powers = np.einsum("ctd,c,td->d", power_of(alone), 1 / noise, 1 / floors)
            excess = self._excess(powers / alone[..., 0].size, alone[..., 0].size)
            ratios = excess / np.maximum(energies.mean(axis=0), length / _LEAST_OVERLAP)
            ratios /= stretch
            if not len(delays := copies.delays[places_of(ratios)]):
                return None
            if noise.mean() > (1 - _SETTLED) * before:
                break
            shares, distinct = shares_of(ratios, energies, stretch, count)
            rank, before = shares.sum(), noise.mean()
            tolerance = _ROUGHLY * rank * noise
            taps = copies.posterior_mean(x, used, energies, ratios, tolerance, taps)
            residual = x - copies.heard(taps)
            rows = self._clear_rows(residual, rows, delays)
        learnt = Learnt(ratios, rows, float((power_of(x).mean(axis=1) / noise).max()))
        left_over = power_of(residual[:, rows]).sum() / max(rows.stop - rows.start - rank, 1)
        return LearntProfile(self._near, copies, learnt), float(left_over * scale**2)

# SPDX-License-Identifier: GPL-3.0-or-later
"""Which frames have long echoes: their residual correlates with the training at far delays."""

from functools import cached_property

import numpy as np
from scipy import special

from ...algebra import energy_of, inner, places_of, power_of
from ...checks import BoolArray, FloatArray, IntArray
from ...training.rows import main_lobe
from ..channel import Channel
from ..terms.noise import COMMON, TERM_CHANCE
from .reach import LEAST_OVERLAP, Reach, nats_over_noise

_NEEDLESS_FIT = 1e-4  # the chance that noise alone has a frame fitted anew
_LEAST_ECHO = 1e-5  # of the signal's power; any radio's own distortion mimics weaker ones
_NOTABLE_ECHO = 3e-3  # likewise for one that is left out
_REPEATS = 0.2  # a training's likeness to itself, from which only notable echoes are fitted


def _median_power(count: FloatArray) -> FloatArray:
    """Of a mean of so many."""
    return special.gammaincinv(count, 0.5) / count


class Sighting:
    def __init__(self, reach: Reach) -> None:
        self._reach, self._near = reach, reach.near

    @cached_property
    def _clusters(self) -> tuple[IntArray, IntArray, FloatArray, BoolArray]:
        """Runs of far delays, at every scale: their two edges among `everywhere`'s, how many
        independent delays each has, and whether it is within reach."""
        delays, near, (first, last) = (
            self._reach.everywhere.delays,
            self._near.reach,
            self._reach.ends,
        )
        low, high = min(first, -near), max(last, near)
        zones = [(near + 1, last), (-near - 1, first), (high + 1, delays[-1]), (low - 1, delays[0])]
        found = [np.zeros((4, 0))]
        for k, (nearest, farthest) in enumerate(zones):
            sign = 1 - 2 * (k % 2)
            if (count := sign * (farthest - nearest) + 1) > 0:
                for width in self._reach.widths(count):
                    edges = nearest + sign * np.r_[0:count:width, count] + (sign < 0) - delays[0]
                    pairs = np.sort([edges[:-1], edges[1:]], axis=0)
                    own = np.maximum((pairs[1] - pairs[0]) * self._reach.independent(width), 1)
                    found.append(np.vstack([pairs, own, np.full(len(own), k < 2)]))
        lows, highs, counts, within = np.hstack(found)
        return lows.astype(int), highs.astype(int), counts, within > 0

    @cached_property
    def _far_weights(self) -> tuple[FloatArray, BoolArray]:
        """For each of `everywhere`'s delays: one over its energy, and whether it is far."""
        energies = self._reach.everywhere.energies(np.ones(self._near.length)).sum(axis=0)
        is_far = np.abs(self._reach.everywhere.delays) > self._near.reach
        return 1 / np.maximum(energies, self._near.length / LEAST_OVERLAP), is_far

    @cached_property
    def _least_echo(self) -> float:
        """Where a training repeats itself its distortion does too, and so passes for echoes."""
        beside = power_of(self._near.lags[2 * main_lobe(self._near.trainings) : self._near.length])
        likeness = min(beside.max(initial=0) / _REPEATS, 1)
        return max(_NOTABLE_ECHO * likeness**2, _LEAST_ECHO)

    def __call__(self, channel: Channel, rows: slice) -> tuple[BoolArray, BoolArray]:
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
        parts = self._reach.everywhere.matched(samples).view(np.float32)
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
        if len(k := places_of((nats_over_noise(means / floor, count) > needed).any(axis=1))):
            # A louder part of the residual raises the delays whose copies overlap it.
            usual = self._reach.everywhere.energies(power_of(samples[k]).sum(axis=1)[:, None]).sum(
                axis=1
            )
            level = np.median((powers[k] / usual)[:, is_far], axis=1) / _median_power(chains[k])
            floor = means_of(usual * inverse) * np.maximum(level, colour.at_signal[k])[:, None]
            is_echo = nats_over_noise(means[k] / floor, count[k]) > needed
            power = is_echo * (means[k] - floor) * means_of(inverse[None]) * (tx * counts)
            heard = (energy_of(channel.signal[k]) * scale[k] ** 2).sum(axis=1) / residual.shape[-1]
            is_within[k] = (power * within).max(axis=1) > self._least_echo * heard
            is_beyond[k] = (power * ~within).max(axis=1) > _NOTABLE_ECHO * heard
        return is_within, is_beyond

# SPDX-License-Identifier: GPL-3.0-or-later
"""What a fit leaves that the model has no term for. It is a fault only if it is both significant
and large enough to make a number wrong."""

from functools import cached_property

import numpy as np

from .... import _kernels
from ...algebra import energy_of, places_of
from ...checks import BoolArray, ComplexArray, FloatArray, IntArray
from ...flags import Flag
from ..channel import Channel
from ..fit import Fit
from ..priors.choice import fixed_taps
from ..terms.noise import FAULT_CHANCE, by_chance

_COSTLY = 1.6  # the SNR without the fault, over that with it: 2 dB
_LEAST_FAULT = 3e-3  # of the signal; less is part of any radio's error floor
_MODES = 6  # half cycles of change in gain over the training
_SEGMENTS = 8  # of the training, whose noise levels are compared
_IMAGE_TAPS, _LARGEST_TABLE = 9, 2**21
_NOTABLE_DRIFT = 0.2  # radians between the chains over one training
_CERTAIN = 3.0  # deviations


def _is_costly(signal: FloatArray, left: FloatArray, fault: FloatArray) -> BoolArray:
    """Whether the SNR would be much higher without so much of each chain's residual energy."""
    without = (signal / np.maximum(left - fault, 0.01 * left)).sum(axis=1)
    return (without > _COSTLY * (signal / left).sum(axis=1)) & (
        fault.sum(axis=1) > _LEAST_FAULT * signal.sum(axis=1)
    )


class Faults:
    def __init__(self, fit: Fit, like: "Faults | None" = None) -> None:
        """`like` is for the same training and more of its rows, and lends its tables."""
        self._fit, self._like, prior = fit, like, fit.prior
        time = (np.arange(prior.length)[prior.rows] + 0.5) / prior.length
        self._modes = np.sqrt(2 + 0j) * np.cos(np.pi * np.outer(np.arange(1, _MODES + 1), time))

    @cached_property
    def _copies(self) -> tuple[slice, ComplexArray]:
        """Of the conjugate training, and the rows that they fill."""
        prior = self._fit.prior
        if self._like:
            rows, copies = self._like._copies
            first, stop = max(rows.start, prior.rows.start), min(rows.stop, prior.rows.stop)
            own = copies[:, first - rows.start : stop - rows.start]
            own = own / np.sqrt(energy_of(own) + 1e-30)[:, None]
            return slice(first - prior.rows.start, stop - prior.rows.start), own
        taps = max(min(prior.most_taps, _IMAGE_TAPS, _LARGEST_TABLE // prior.trainings.size), 3)
        taps = min(taps, (self._fit.rows - 2) // (prior.tx + 1))
        copies = fixed_taps(prior.trainings[:, prior.rows], taps)
        return copies.rows, copies.basis.conj()

    def __call__(self, channel: Channel, detuning: FloatArray, slopes: FloatArray) -> IntArray:
        """Each frame's flag, or 0. The others are as `Witness` gives them."""
        flags, room = np.zeros(len(detuning), np.int64), self._fit.has_room(channel)
        if not room.any():
            return flags
        signal, left = energy_of(channel.signal), energy_of(channel.residual) + 1e-150
        flags[self._is_unsteady(channel, signal, left)] = Flag.UNSTEADY
        flags[self._has_iq_skew(channel, signal, left)] = Flag.IQ_SKEW
        drift = (np.abs(detuning) - _CERTAIN) * self._fit.rows / np.sqrt(slopes)
        detuned = (detuning**2).sum(axis=1) > 2 * by_chance(detuning.shape[1] / 2, FAULT_CHANCE)
        flags[detuned & (drift > _NOTABLE_DRIFT).any(axis=1)] = Flag.CHAIN_CFO
        return flags * room

    def _segment_powers(self, rows: ComplexArray) -> FloatArray:
        piece = rows.shape[-1] // _SEGMENTS
        return _kernels.energies(rows[..., : piece * _SEGMENTS], piece) / piece

    def _gain_changes(self, residual: ComplexArray, signal: ComplexArray) -> ComplexArray:
        """(frames, chains, modes), each of the residual's variance."""
        norms = np.sqrt(energy_of(signal) + 1e-300)[..., None]
        return _kernels.moments(residual, signal, self._modes) * (1 / norms)

    def fades(self, channel: Channel, part: ComplexArray) -> BoolArray:
        """Whether that part of the signal changes its gain along the training, at some cost."""
        slow = energy_of(self._gain_changes(channel.residual, part))
        needed = by_chance(_MODES * slow.shape[1], FAULT_CHANCE) * channel.terms.colour.redundancy
        is_costly = _is_costly(energy_of(channel.signal), channel.left, 2 * slow)
        return is_costly & ((slow / channel.noise_var).sum(axis=1) > needed)

    def _is_unsteady(self, channel: Channel, signal: FloatArray, left: FloatArray) -> BoolArray:
        """A slow change of gain, or a change of the noise along the training."""
        chains, rows = channel.signal.shape[1:]
        changes = self._gain_changes(channel.residual, channel.signal)
        levels = np.sort(self._segment_powers(channel.residual))
        # So many taps spread a fault over more of the frame, and then its quieter part is the norm.
        middle = _SEGMENTS // (4 if self._fit.prior.is_for_one_frame else 2)
        median = (levels[..., middle - 1] + levels[..., middle]) / 2
        slow = energy_of(changes)
        costly = _is_costly(signal, left, np.maximum(slow, left - rows * median))
        # A change of phase moves the CFO too, which the error bar covers only if it is tracked.
        needed = by_chance(_MODES * chains, FAULT_CHANCE)
        may_turn = (slow / channel.noise_var).sum(axis=1) > needed / 2
        unsteady = costly | (may_turn & (self._fit.phase_noise == 0))
        if len(k := places_of(unsteady)):
            noise, colour, freedom = (
                channel.terms.noise[k],
                channel.terms.colour[k],
                channel.freedom,
            )
            white = noise.whitened(channel.residual[k])
            changes = self._gain_changes(white, noise.whitened(channel.signal[k]))
            share = energy_of(changes).sum(axis=1) / (energy_of(white).sum(axis=1) + 1e-300)
            nats = -chains * freedom[k] * np.log1p(-np.minimum(share, 0.99))
            drifts = nats > needed * np.maximum(colour.at_signal, 1)
            turns = np.square(changes.imag).sum(axis=(1, 2)) > energy_of(changes).sum(axis=1) / 2
            levels = self._segment_powers(white).sum(axis=1) + 1e-300
            inequality = np.log(levels.mean(axis=1)) - np.log(levels).mean(axis=1)  # Bartlett's
            uneven = inequality * chains * freedom[k] / colour.redundancy > by_chance(
                (_SEGMENTS - 1) / 2, FAULT_CHANCE
            )
            untracked = drifts & turns & (self._fit.phase_noise == 0)
            unsteady[k] = untracked | (costly[k] & (drifts | uneven))
        return unsteady

    def _has_iq_skew(self, channel: Channel, signal: FloatArray, left: FloatArray) -> BoolArray:
        """If I and Q pass through different delays or filters, the image is no copy of the signal,
        but comes through taps of its own."""
        rows, copies = self._copies
        back = np.square(channel.turn[:, None, rows].conj())
        image = energy_of(_kernels.moments(channel.residual[..., rows], back, copies))
        chance = (len(copies) + 4 * np.sqrt(len(copies)) + 6) * channel.terms.colour.redundancy
        image -= (left - image) * np.expm1(np.minimum(chance / channel.freedom, 9))[:, None]
        return _is_costly(signal, left, np.maximum(image, 0))

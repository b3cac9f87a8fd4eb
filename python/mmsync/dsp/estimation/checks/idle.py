# SPDX-License-Identifier: GPL-3.0-or-later
"""The samples before a frame, whose noise no distortion of the signal reaches."""

import numpy as np

from .... import _kernels
from ...algebra import chain_mean, clipped, energy_of, hermitian, places_of
from ...checks import BoolArray, ComplexArray, FloatArray
from ..channel import Channel
from ..result import Fields
from ..terms.interference import waves
from ..terms.noise import COMMON

_PIECE, _GUARD = 32, 8  # samples; the guard is left to pulses and echoes
LOOK_BACK = 8 * _PIECE + _GUARD
_QUIET_DEVIATIONS = 6.0  # over the quietest piece, within which another is quiet
# Over the fit's noise. Quiet samples must also be nearer to that than to the frame's whole power,
# or they are only more of the same signal.
_ALWAYS_IDLE, _LOUDEST_IDLE = 1.25, 2.0
# By how much the fit's noise must exceed the idle one, in dB and in deviations: on all chains, and
# on one alone. An SNR 3 dB low is then seldom missed.
_DISTORTED, _DISTORTED_ALONE = (2.0, 3.5), (4.0, 4.5)
_ERROR_FLOOR = 0.01  # of the signal; every transmitter has some
_RISE_DEVIATIONS = 4.0


def power_rises(
    before: ComplexArray, power: FloatArray, signal: FloatArray, redundancy: FloatArray, length: int
) -> BoolArray:
    """Whether a frame of that power, of which so much is signal, is louder than what precedes."""
    count = min(before.shape[-1] - _GUARD, max(length, 2 * _PIECE))
    earlier = energy_of(before[..., -_GUARD - count : -_GUARD]).sum(axis=1) / count
    chance = _RISE_DEVIATIONS * np.sqrt(2 * redundancy / min(count, length))
    return power - earlier > np.maximum(signal / 2, earlier * np.minimum(chance, 1))


def _idle_noise(
    before: ComplexArray, channel: Channel, fit_noise: FloatArray, snr: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each chain's, without the frame's tones; and the independent samples behind their mean, which
    are 0 where nothing is quiet."""
    before = before[..., (before.shape[-1] - _GUARD) % _PIECE : -_GUARD]
    pieces, tones = before.reshape(*before.shape[:2], -1, _PIECE), channel.terms.interference.tones
    energy, freedom = _kernels.energies(before, _PIECE), _PIECE - (~np.isnan(tones)).sum(axis=1)
    if len(k := places_of(freedom < _PIECE)):
        shapes = waves(tones[k], _PIECE)[:, None]
        inverse = np.linalg.inv(shapes @ hermitian(shapes) + 1e-9 * np.eye(tones.shape[1]))
        energy[k] = energy_of(pieces[k] - pieces[k] @ (hermitian(shapes) @ inverse) @ shapes)
    energy /= freedom[:, None, None]
    level = np.einsum("fcp,fc->fp", energy, 1 / fit_noise) / fit_noise.shape[1]
    if not pieces[:, 0].all():  # before the stream's start, or gated
        level[~pieces.any(axis=1).all(axis=-1)] = np.inf
    samples = fit_noise.shape[1] * freedom / channel.terms.colour.redundancy
    tolerance = 1 + _QUIET_DEVIATIONS / np.sqrt(samples) + _QUIET_DEVIATIONS**2 / (2 * samples)
    quiet = (level <= (level.min(axis=1) * tolerance)[:, None]) & np.isfinite(level)
    taken = quiet.sum(axis=1)
    noise = np.einsum("fcp,fp->fc", energy, quiet / np.maximum(taken, 1)[:, None])
    is_idle = chain_mean(noise / fit_noise) <= clipped(1 + snr / 2, _ALWAYS_IDLE, _LOUDEST_IDLE)
    return noise, samples * taken * is_idle


def compare_with_idle(
    before: ComplexArray, channel: Channel, fields: Fields, used: BoolArray
) -> BoolArray:
    """Adds `_idle_snr` and `_distortion` to the fields, and says which frames are distorted.
    `used` is (frames, chains), and false for the chains that the fit left out."""
    chains, common = used.shape[1], (channel.terms.noise.kind == COMMON)[:, None]
    to_unbiased = fields["noise_var_unbiased"] / fields["noise_var"]
    fit_noise = fields["chain_noise_var"] * to_unbiased[:, None]
    signal = fields["amplitude_unbiased"] ** 2 * used
    idle, samples = _idle_noise(before, channel, fit_noise, fields["snr_unbiased"])
    idle, signal = (np.where(common, chain_mean(x)[:, None], x) for x in (idle, signal))
    snr = signal / fit_noise + 1e-100
    total, over_idle = snr.sum(axis=1), (signal / np.maximum(idle, 1e-13 * fit_noise)).sum(axis=1)
    # Each chain counts as it does in the mean SNR.
    distortion = ((1 - idle / fit_noise) * used).sum(axis=1) / total
    fields["_idle_snr"] = over_idle / used.sum(axis=1) * (samples > 0)
    fields["_distortion"] = distortion * (samples > 0)

    variance = channel.terms.colour.redundancy / channel.freedom + chains / np.maximum(samples, 1)

    def least(limits: tuple[float, float], sharing: FloatArray | int) -> FloatArray:
        return np.maximum(10 ** (limits[0] / 10), np.exp(limits[1] * np.sqrt(variance / sharing)))

    # One chain may carry nearly all of the mean SNR, and then the others average nothing out.
    sharing = total**2 / np.square(snr).sum(axis=1)
    distorted = (distortion > _ERROR_FLOOR) & (over_idle > total * least(_DISTORTED, sharing))
    # A weak chain hardly counts in that mean, but its own values may be the ones that matter.
    alone = (fit_noise > least(_DISTORTED_ALONE, 1)[:, None] * idle) & (signal > 0)
    alone &= fit_noise - idle > _ERROR_FLOOR * signal
    return (distorted | alone.any(axis=1)) & (samples > 0)

# SPDX-License-Identifier: GPL-3.0-or-later
"""Chains that would mislead the others: those that clip, or have the training somewhere else."""

import numpy as np
from scipy import fft

from .... import _kernels
from ...algebra import energy_of, phasors, power_of
from ...checks import BoolArray, ComplexArray, FloatArray, IntArray
from ...fields import Trait, declared
from ...flags import Flag
from ..one_tap import OneTap
from ..priors.prior import Prior
from ..result import Estimate, Fields, centred, decibels
from ..terms.noise import TERM_CHANCE

_SAME_VALUE = 1e-6  # relative; scaling a clipped chain rounds its rail
_LEAST_ON_RAIL = 4  # samples
_PILE_UP = 3  # times those on the next level, which quantised samples also share
_NOISELESS_SNR = 1e10
_ELSEWHERE = 3.0  # times the energy that a chain has where the others do
_OF_A_CHAIN = [name for name, traits in declared(Estimate).items() if Trait.EACH_CHAIN in traits]
_MEANS = "noise_var", "noise_var_unbiased", "noise_var_std", "snr", "snr_unbiased", "snr_std"


def _piles_up(values: FloatArray, tolerance: float) -> BoolArray:
    """Whether the highest of (any, count) is a rail."""
    top = values.max(axis=1, keepdims=True)
    on_rail = values > top * (1 - tolerance)
    rest = np.where(on_rail, 0, values)
    second = rest.max(axis=1, keepdims=True)
    on_next = ((rest >= second - tolerance * top) & (second > 0)).sum(axis=1)
    return on_rail.sum(axis=1) >= np.maximum(_PILE_UP * on_next, _LEAST_ON_RAIL)


def clipped_chains(frames: ComplexArray, plain: OneTap, before: ComplexArray) -> BoolArray:
    """(frames, chains). A noiseless frame piles up too, so there must be noise in it or before."""
    counts = _kernels.extremes(frames, _SAME_VALUE)
    clipped = (
        np.maximum(np.maximum(counts[..., 0], counts[..., 1]), counts[..., 2]) >= _LEAST_ON_RAIL
    )
    if clipped.any():
        rows = frames[clipped]
        on_a_rail = _piles_up(rows.view(float), _SAME_VALUE) | _piles_up(
            -rows.view(float), _SAME_VALUE
        )
        clipped[clipped] = on_a_rail | _piles_up(power_of(rows), 2 * _SAME_VALUE)
        signal = frames.shape[-1] * energy_of(plain.gain)
        noisy = signal < _NOISELESS_SNR * (plain.energy.sum(axis=1) - signal)
        if before.size:
            noisy |= before[..., -before.shape[-1] // 8 :].all(axis=-1).any(axis=1)
        clipped &= noisy[:, None]
    return clipped


def elsewhere(
    prior: Prior, cleaned: ComplexArray, around: ComplexArray, cfo: FloatArray, own: FloatArray
) -> tuple[IntArray, IntArray]:
    """For chains (count, N) that show little signal: the flag for where each has it, and its delay.

    `around` has equally many more samples on each side, and `own` is the share that was fitted.
    """
    length, reach = prior.length, (around.shape[1] - prior.length) // 2
    colour = 1 if prior.band_share == 1 else 2 / prior.band_share
    # Near 1, a score's logarithm is what noise makes exponential.
    chance = -np.expm1(-colour * np.log(2 * length / TERM_CHANCE) / length)
    least, size = np.maximum(chance, _ELSEWHERE * own), fft.next_fast_len(around.shape[1])
    running = np.zeros((len(around), around.shape[1] + 1))
    power_of(around).cumsum(axis=1, out=running[:, 1:])
    energy = running[:, length:] - running[:, :-length] + 1e-9 * running[:, -1:] + 1e-290
    rows = np.zeros((3, len(around), size), np.complex64)
    rows[0, :, : around.shape[1]] = around / np.sqrt(running[:, -1:] + 1e-290)
    rows[1], rows[2, :, :length] = rows[0].conj(), prior.training * phasors(cfo, length)
    spectra = fft.fft(rows, overwrite_x=True)
    matched = fft.ifft(spectra[:2] * spectra[2].conj(), overwrite_x=True)[..., : 2 * reach + 1]
    scores = power_of(matched) * (running[:, -1:] / (length * energy))
    (best, swapped), delay = scores.max(axis=-1), scores[0].argmax(axis=1) - reach
    _, gain, energy = _kernels.fit(cleaned[:, None], prior.training, 0.5, 2, True, None)
    found = {
        Flag.SWAPPED_IQ: swapped > np.maximum(least, _ELSEWHERE * best),
        Flag.CHAIN_DELAY: (best > least) & (delay != 0),
        Flag.CHAIN_CFO: length * energy_of(gain) > least * energy[:, 0],
    }
    flags = np.zeros(len(delay), np.int64)
    for flag in reversed(found):
        flags[found[flag]] = flag
    return flags, delay * (flags == Flag.CHAIN_DELAY)


def restore_chains(
    fields: Fields, frames: IntArray, whole: Fields, excluded: BoolArray, delays: IntArray
) -> None:
    """Those frames were fitted with the `excluded` chains silent, and `whole` with all in step."""
    for name in _OF_A_CHAIN:
        fields[name][frames] = np.where(excluded, whole[name], fields[name][frames])
    response = centred(whole["response"], fields["response"].shape[-1])
    fields["response"][frames] += (response.T * excluded.T).T
    for name in ("channel", "channel_std") if whole["channel"].size else ():
        fields[name][frames] = np.where(excluded.T, whole[name].T, fields[name][frames].T).T
    for name in ("relative_phase", "relative_phase_std"):
        fields[name][frames] = whole[name]
    fields["chain_delay"][frames] = whole["chain_delay"] + delays - delays[:, :1]
    share = 1 - excluded.mean(axis=1)
    for name in _MEANS:
        fields[name][frames] /= share
    for name in ("snr_db", "snr_unbiased_db", "band_snr_db"):
        fields[name][frames] -= decibels(share)

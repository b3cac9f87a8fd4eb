# SPDX-License-Identifier: GPL-3.0-or-later
"""A frame's own profile: its taps and their variances are estimated in turn."""

import numpy as np
from scipy import fft

from ...algebra import energy_of, places_of, power_of
from ...checks import ComplexArray, FloatArray, IntArray
from ..priors.learnt_profile import Learnt, LearntProfile, shares_of
from .reach import LEAST_OVERLAP, Reach, nats_over_noise

_NEEDLESS_TAP = 1e-2  # the chance that noise alone gets a variance anywhere, at most
_BESIDE_A_RAY = 2.0  # nats that a cluster needs where a ray's pulse is expected
_MOST_ROUNDS, _SETTLED = 8, 0.03  # share by which the noise may still fall
_ROUGHLY = 0.01  # of the noise that the taps fit, in the error of a round's solution
_NEIGHBOURS_NOISE = 1.2  # times the noise, from which a stretch of samples is left out
_NEIGHBOURS_PROOF = 12.0  # nats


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


def _excess(reach: Reach, powers: FloatArray, count: int) -> FloatArray:
    """Each delay's power above the noise's 1, from a mean over `count` chains and rows.

    It is that of the narrowest cluster that stands out there, without the narrower ones in it.
    """
    excess, needed = np.zeros(len(powers)), np.log(len(powers) / _NEEDLESS_TAP)
    for width in reach.widths(len(powers) // 2):
        is_free = 1.0 * (excess == 0)
        free = _moving_sum(is_free, width)
        mean = _moving_sum(powers * is_free, width) / np.maximum(free, 1)
        k = places_of(mean * is_free > 1)
        nats = nats_over_noise(mean[k], count * reach.independent(width) * free[k])
        is_beside = _moving_sum(1 - is_free, width + 2 * (width // 2))[k] > 0
        k = k[nats > np.where(is_beside, _BESIDE_A_RAY, needed - np.log(width))]
        excess[k] = mean[k] - 1
    return excess


def _clear_rows(reach: Reach, residual: ComplexArray, rows: slice, delays: IntArray) -> slice:
    """Without the samples to which echoes at those delays carry what was sent before the
    training, or after it. Silence carries nothing, and then all are kept."""
    length, pulse = reach.near.length, round(8 * reach.near.stretch)
    late, early = (min(max(each, 0) + pulse, length // 2) for each in (delays[-1], -delays[0]))
    powers = power_of(residual)
    for _ in range(3):
        over = (powers / (powers[:, rows].mean(axis=1, keepdims=True) + 1e-300)).mean(axis=0)
        first = _louder_start(over[:late], len(powers))
        last = _louder_start(over[::-1][: min(early, length * 2 // 3 - first)], len(powers))
        rows = slice(first, length - last)
    return rows


def _is_refuted(x: ComplexArray, residual: ComplexArray, rows: slice) -> bool:
    """Whether the samples outside those rows are clearly likelier without the taps' signal.
    The neighbours only add to it there, but taps that imitate a payload get it wrong."""
    heard, left = (np.delete(each, rows, axis=1) for each in (x, residual))
    ratios = (energy_of(left) + 1e-30) / (energy_of(heard) + 1e-30)
    return bool(heard.shape[1] * np.log(ratios).sum() > _NEIGHBOURS_PROOF)


def learn_profile(
    reach: Reach, x: ComplexArray, is_long: bool
) -> tuple[LearntProfile, float] | None:
    """From (chains, N) without CFO or interference. Also gives the mean noise that it leaves.
    None if no delay stands out, or those that do are no channel."""
    copies = reach.copies if is_long else reach.near_copies
    length, stretch = reach.near.length, reach.near.stretch
    scale = np.sqrt(power_of(x).mean()) + 1e-150
    if not len(x := x[energy_of(x) > 0] / scale):
        return None
    residual, rows, rank, distinct, before = x, slice(0, length), 0.0, 1.0, np.inf
    taps = np.zeros((len(x), reach.near.tx, len(copies.delays)), np.complex64)
    outline = reach.near.outline(length).mean(axis=0)
    for _ in range(_MOST_ROUNDS):
        used = np.zeros(length)
        used[rows] = 1
        count, energies, left = used.sum(), copies.energies(used), residual * used
        in_band = power_of(fft.fft(left.astype(np.complex64))) @ outline / (length * count)
        noise = (in_band + 1e-13) / distinct
        level = (power_of(left) / (energy_of(left)[:, None] + 1e-30)).mean(axis=0)
        # What each tap would be without its prior, given all the others; over its own noise.
        alone = taps * (stretch * energies) + copies.matched(left)
        floors = np.maximum(copies.energies(level * count), energies)
        powers = np.einsum("ctd,c,td->d", power_of(alone), 1 / noise, 1 / floors)
        excess = _excess(reach, powers / alone[..., 0].size, alone[..., 0].size)
        ratios = excess / np.maximum(energies.mean(axis=0), length / LEAST_OVERLAP)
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
        rows = _clear_rows(reach, residual, rows, delays)
    if _is_refuted(x, residual, rows):
        return None
    learnt = Learnt(ratios, rows, float((power_of(x).mean(axis=1) / noise).max()))
    left_over = power_of(residual[:, rows]).sum() / max(rows.stop - rows.start - rank, 1)
    return LearntProfile(reach.near, copies, learnt), float(left_over * scale**2)

# SPDX-License-Identifier: GPL-3.0-or-later
"""Each chain's phase, and its phase and delay against chain 0."""

from typing import NamedTuple

import numpy as np

from ..algebra import clipped, inner, parabola_peak, picked, places_of, power_of, times
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..training.resampling import sinc_kernel
from .priors.prior import Prior, Response

_WIDEST_VAR = np.pi**2 / 3  # of a phase that could be anywhere on its circle
_LEAST_DELAY_SNR = 10.0  # for each tap, of a whole frame
_TILTED_OVER = 0.8  # symbols, in simulations
_LEAST_SLIP = 0.9  # samples; less is the cables and filters of any array
# A chain is another's delayed copy if it is this coherent with it once aligned, and hardly before.
_WHEN_ALIGNED, _WHEN_UNALIGNED = 0.97, 0.5
_AROUND = np.arange(-8, 9)  # half samples, from which a peak is interpolated ...
_FINE = np.arange(-3, 4) / 8  # ... at these delays from the highest
_TO_FINE = sinc_kernel(2 * _FINE - _AROUND[:, None], 9)


def phase_std(variance: FloatArray) -> FloatArray:
    return np.sqrt(np.minimum(variance, _WIDEST_VAR))


class Taps(NamedTuple):
    """One transmit chain's, with what their errors follow from."""

    gains: ComplexArray  # (frames, chains, filters)
    shaped: ComplexArray  # those times the prior's `gram`
    response: Response
    profile: IntArray
    variance: FloatArray  # (frames, 1 or chains, size): of each coordinate, over the noise's
    noise: FloatArray  # (frames, chains), where the signal is
    shared_noise: ComplexArray  # (frames, chains): its covariance with chain 0's

    @property
    def power(self) -> FloatArray:
        return np.einsum("fcn,fcn->fc", self.shaped.view(float), self.gains.view(float))


def _close_echoes(prior: Prior, in_band: ComplexArray, tap: IntArray) -> FloatArray:
    """Radians by which echoes within a symbol may have turned that tap.

    One ray has one phase all across its pulse. An echo that turns the peak also tilts that phase,
    by about as much over a symbol.
    """
    early, late = (picked(in_band, clipped(tap + k, 0, in_band.shape[-1] - 1)) for k in (-1, 1))
    tilt = np.angle(late * early.conj() * np.exp(-2j * prior.band_centre)) / 2
    return tilt * _TILTED_OVER * prior.symbol


def strongest_tap(
    prior: Prior, taps: Taps, drift: ComplexArray, cfo_var: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Its phase, and the variance of that. `drift` is the coordinates' change with the CFO.

    Outside the training's band a weak echo can make any tap the strongest, so it is read within.
    """
    strongest = power_of(taps.response.in_band).argmax(axis=-1)
    tap = picked(taps.response.in_band, strongest)
    power = power_of(tap) + 1e-150
    sensitivity = prior.sensitivity(prior.reading(strongest), taps.profile)
    noise = taps.noise * np.einsum("fck,fck->fc", power_of(sensitivity), taps.variance)
    moved = np.einsum("fck,fck->fc", drift, sensitivity.conj())
    lever = 2 * np.pi * prior.centre + (moved * tap.conj()).imag / power
    variance = noise / (2 * power)
    if prior.band_share < 1 and not prior.is_flat:
        variance = np.maximum(variance, _close_echoes(prior, taps.response.in_band, strongest) ** 2)
    variance += lever**2 * cfo_var[:, None]
    return np.angle(tap), np.where(tap == 0, _WIDEST_VAR, variance)


def _alignment(
    prior: Prior, response: ComplexArray, count: IntArray
) -> tuple[FloatArray, ComplexArray]:
    """The delay at which each later chain's signal best matches chain 0's, and their product."""
    products = prior.products_by_delay(response)
    middle = products.shape[-1] // 2
    within = np.abs(np.arange(products.shape[-1]) - middle) <= 2 * (count[:, None] - 1)
    best = (power_of(products) * within[:, None]).argmax(axis=-1)
    rows = np.arange(best.size).reshape(best.shape)
    around = (rows * products.shape[-1] + best)[..., None] + _AROUND
    fine = times(products.take(around, mode="clip"), _TO_FINE)
    level = power_of(fine)
    top = clipped(level.argmax(axis=-1), 1, len(_FINE) - 2)
    at = rows * len(_FINE) + top
    low, middle_level, high = (level.take(at + k) for k in (-1, 0, 1))
    between = clipped(parabola_peak(low, middle_level, high, 1e-12 * (low + high) + 1e-300), -1, 1)
    return (best - middle) / 2 + _FINE[top] + between / 8, fine.take(at)


def against_the_first(
    prior: Prior, taps: Taps, rows: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, BoolArray]:
    """Each chain's relative phase, its error bar and its delay; and whether any is out of step.

    The phase is that of the two signals' product over the whole training, so it changes with
    neither the taps nor the start. For a chain out of step, it is taken once aligned.
    """
    phase, deviation, delay = np.zeros((3, *taps.noise.shape))
    if phase.shape[1] == 1:
        return phase, deviation, delay, np.zeros(len(phase), bool)
    product = inner(taps.shaped[:, 1:], taps.gains[:, :1])[..., 0]
    # Each chain's noise reaches the product through the other's signal.
    paths = prior.sensitivity(taps.shaped, taps.profile)
    powers, own, first = power_of(paths), taps.variance[:, 1:], taps.variance[:, :1]
    own = own if own.size else first
    spread = taps.noise[:, 1:] * np.einsum("fck,fck->fc", powers[:, :1], own)
    spread += taps.noise[:, :1] * np.einsum("fck,fck->fc", powers[:, 1:], first)
    if len(k := places_of(taps.shared_noise[:, 1:].any(axis=1))):
        both, shared = np.minimum(own[k], first[k]), taps.shared_noise[k, 1:]
        product[k] -= shared * both.sum(axis=-1) / rows[k, None]  # which would add to it
        through = np.einsum("fck,fck->fc", paths[k, 1:] * paths[k, :1].conj(), both)
        spread[k] -= 2 * (shared * through * np.exp(-2j * np.angle(product[k]))).real

    count, power = taps.response.count, taps.power
    fitted = np.minimum(count, prior.size // prior.tx) if prior.is_for_one_frame else count
    heard = power * rows[:, None] > _LEAST_DELAY_SNR * fitted[:, None] * taps.noise
    heard = heard[:, 1:] & heard[:, :1] & (count > 1)[:, None]
    late = heard
    if heard.any():
        found, aligned = _alignment(prior, taps.response.reported, count)
        delay[:, 1:], norms = found * heard, power[:, 1:] * power[:, :1]
        late = heard & (power_of(aligned) > _WHEN_ALIGNED**2 * norms)
        late &= power_of(product) < _WHEN_UNALIGNED**2 * norms
        product = np.where(late, aligned, product)
    phase[:, 1:] = np.angle(product)
    deviation[:, 1:] = phase_std(np.maximum(spread, 0) / (2 * power_of(product) + 1e-150))
    return phase, deviation, delay, (late & (np.abs(delay[:, 1:]) > _LEAST_SLIP)).any(axis=1)

# SPDX-License-Identifier: GPL-3.0-or-later
"""From each frame's model to its fields, with what the other terms add to them."""

from dataclasses import replace

import numpy as np
from gnuradio.mmsync.dsp.algebra import chain_mean, energy_of, hermitian
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray, FloatArray, IntArray
from gnuradio.mmsync.dsp.estimation.result import Estimate, decibels

from . import colour
from .fields import Allowances, Sent, cfo_variance, general_parameters, noise_precision
from .model import Models
from .taps import Noise, TapBasis, derotate, informative_part, residual_scatter

_DC_WIDTH = 0.5  # cycles over the training, within which a line counts as DC
_STEADY_DEVIATIONS = 3.0  # of its frequency, within which a line is taken to be exactly DC
_TRUSTED_TURN = 0.5  # radians RMS of drift, beyond which removing a tone soon adds one
_OF_EACH_CHAIN = (
    *("amplitude", "amplitude_unbiased", "amplitude_std", "phase", "phase_std", "chain_noise_var"),
    *("chain_snr", "chain_snr_unbiased", "chain_snr_std", "response"),
)
FOREVER = 1e18


def pack(
    image: ComplexArray, gains: ComplexArray, frequencies: FloatArray, spans: FloatArray
) -> ComplexArray:
    lines = np.broadcast_to((np.nan_to_num(frequencies) + 1j * spans)[:, None], gains.shape)
    return np.concatenate([image[..., None], gains, lines], axis=-1)


def describe(m: Models, basis: TapBasis, noise: Noise, sent: Sent, band: FloatArray) -> Estimate:
    """For frames that share their basis, noise model and `coloured`. `band` is 1 on its bins."""
    still = derotate(m.cleaned, m.cfo, slice(None))
    rows, cfo_var = still[..., basis.rows], None
    spent = m.line_count * (1 + 0.5 / rows.shape[1]) + m.image.any(axis=1)
    if m.coloured[0]:
        white = colour.Prewhitened(still, basis, m.filter_of(slice(None)))
        cfo_var = (
            _coloured_cfo_variance(white, noise)
            * white.basis.freedom
            / (white.basis.freedom - spent)
        )
        rows = basis.expand(white.coordinates()) + basis.remainder(rows)
    estimate = general_parameters(
        rows, m.cfo, basis, noise, sent, Allowances(spent, m.walk_vars, cfo_var)
    )
    if m.coloured[0] or m.level.any():
        estimate = replace(estimate, band_snr_db=_band_snr_db(estimate, m, rows, basis, band))
    return _with_terms(estimate, m)


def _band_snr_db(
    estimate: Estimate, m: Models, rows: ComplexArray, basis: TapBasis, band: FloatArray
) -> FloatArray:
    """As a demodulator of that band sees it, which holds the phase for a whole symbol."""
    in_band = colour.level_in(basis.remainder(rows), band) if m.coloured[0] else 1
    noise = in_band * 10 ** (-estimate.band_snr_db / 10)
    # A walk's mean square about its own straight line.
    return -decibels(noise + m.track.any(axis=1) * m.level**2 * rows.shape[-1] / 15)


def _coloured_cfo_variance(white: colour.Prewhitened, noise: Noise) -> FloatArray:
    rows, basis = white.rows, white.basis
    fitted = basis.project(rows)
    precision = noise_precision(
        residual_scatter(rows @ hermitian(rows), fitted), noise, basis.freedom
    )
    informative, _ = informative_part(fitted, basis)
    still_coloured = colour.leftover_colour(precision @ informative, basis.remainder(rows))
    return cfo_variance(fitted, informative, precision, 0.5) * still_coloured + 1e-300


def _with_terms(estimate: Estimate, m: Models) -> Estimate:
    estimate = replace(estimate, phase_noise=m.level)
    if not (m.line_count.any() or m.image.any()):
        return estimate
    length = m.received.shape[-1]
    frequencies = np.nan_to_num(m.lines)
    middle = m.line_gains * np.exp(1j * np.pi * (length - 1) * frequencies)[:, None]
    is_dc = np.abs(frequencies) * length < _DC_WIDTH
    dc = np.abs((middle * is_dc[:, None]).sum(axis=-1)) ** 2

    # A line's frequency has the bound of a CFO; the mean noise stands in for each chain's.
    line_snr = (
        energy_of(m.line_gains.swapaxes(1, 2)) / chain_mean(estimate.chain_noise_var)[:, None]
    )
    deviation = np.sqrt(6 / (length**3 * line_snr + 1e-100)) / (2 * np.pi)
    steady = np.abs(frequencies) < _STEADY_DEVIATIONS * deviation
    spans = np.where(steady, FOREVER, length + _TRUSTED_TURN / (2 * np.pi * deviation))
    gains = np.where(steady[:, None], middle, m.line_gains)
    return replace(
        estimate,
        dc_db=decibels(dc / (estimate.amplitude**2 + 1e-150)),
        image_db=decibels(np.abs(m.image) ** 2),
        _cleanup=pack(m.image, gains, frequencies * ~steady, spans),
    )


def with_chains_set_aside(
    kept: Estimate, whole: Estimate, aside: BoolArray, delays: IntArray
) -> Estimate:
    """`kept` was fitted with those chains silent, and `whole` with them all in step."""
    each = {name: getattr(kept, name).copy() for name in _OF_EACH_CHAIN}
    for name, column in each.items():
        column[aside] = getattr(whole, name)[aside]
    share = 1 - aside.mean(axis=1)
    means = ("noise_var", "noise_var_unbiased", "noise_var_std", "snr", "snr_unbiased", "snr_std")
    decibel = ("snr_db", "snr_unbiased_db", "band_snr_db")
    return replace(
        kept,
        **each,
        **{name: getattr(kept, name) / share for name in means},
        **{name: getattr(kept, name) - decibels(share) for name in decibel},
        relative_phase=whole.relative_phase,
        relative_phase_std=whole.relative_phase_std,
        chain_delay=whole.chain_delay + delays - delays[:, :1],
    )

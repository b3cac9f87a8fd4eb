# SPDX-License-Identifier: GPL-3.0-or-later
"""Checks of a fit, for what the model has no term for."""

from functools import lru_cache

import numpy as np
from gnuradio.mmsync.dsp.algebra import hermitian, inverse_root
from gnuradio.mmsync.dsp.checks import BoolArray, FloatArray, IntArray
from gnuradio.mmsync.dsp.flags import Flag
from scipy import special

from .residual import Residual, unit
from .taps import can_correlate, loaded

_LEVEL = 1e-3  # chance that each check flags a clean frame
_MODES = 6  # half cycles of change over the training
_SEGMENTS = 8
# A long training makes the smallest change significant, so it must also be this much of the
# residual; and a stretch must be louder than the median by this much of one chain's noise.
_NOTABLE_SHARE, _NOTABLY_LOUDER = 0.1, 4.0
LEAST_FREEDOM = 2 * _MODES


@lru_cache(32)
def _modes(rows: int) -> FloatArray:
    return np.sqrt(2) * np.cos(
        np.pi * np.outer(np.arange(rows) + 0.5, np.arange(1, _MODES + 1)) / rows
    )


def check_fit(residual: Residual, in_band: FloatArray, redundancy: FloatArray) -> IntArray:
    """Flag bits. The other arguments allow for coloured noise, and are 1 if it is white."""
    demodulated = residual.white * unit(residual.white_signal).conj()
    changes = (np.abs(demodulated @ _modes(demodulated.shape[-1])) ** 2).sum(axis=1)
    changes /= np.maximum(in_band, 1)[:, None]
    drifts = changes.sum(axis=1) > max(residual.threshold(_MODES, _LEVEL), _NOTABLE_SHARE)
    flags = np.where(drifts | _noise_changes(residual, redundancy), Flag.UNSTEADY, 0)
    if residual.chains > 1:
        flags[_slopes_differ(residual, in_band)] = Flag.CHAIN_CFO
    return flags


def _noise_changes(residual: Residual, redundancy: FloatArray) -> BoolArray:
    """Bartlett's test of equal variances along the training."""
    power = (np.abs(residual.white) ** 2).sum(axis=1)
    edges = np.linspace(0, power.shape[1], _SEGMENTS + 1).astype(int)
    levels = np.add.reduceat(power, edges[:-1], axis=1) / np.diff(edges) + 1e-300
    inequality = np.log(levels.mean(axis=1)) - np.log(levels).mean(axis=1)
    statistic = inequality * residual.chains * residual.basis.freedom / redundancy
    louder = levels.max(axis=1) > np.median(levels, axis=1) * (
        1 + _NOTABLY_LOUDER / residual.chains
    )
    # A dead chain, or a noiseless frame, leaves nothing but rounding.
    real = power.sum(axis=1) > residual.chains - 0.5
    return (statistic > special.gammainccinv((_SEGMENTS - 1) / 2, _LEVEL)) & louder & real


def _slopes_differ(residual: Residual, in_band: FloatArray) -> BoolArray:
    """A score test of each chain's own CFO."""
    values, basis, chains = residual.values, residual.basis, residual.chains
    ramps = unit(basis.remainder(residual.signal * np.arange(values.shape[-1])))
    slopes = np.einsum("fin,fin->fi", values, ramps.conj()).imag
    scatter = loaded(values @ hermitian(values), residual.floor)
    overlap = ramps.conj() @ ramps.swapaxes(-1, -2) * can_correlate(basis.freedom, chains)
    overlap[:, np.arange(chains), np.arange(chains)] = 1
    scores = inverse_root((scatter * overlap).real) @ slopes[..., None]
    statistic = basis.freedom * (scores**2).sum(axis=(1, 2)) / np.maximum(in_band, 1)
    return statistic > special.gammainccinv(chains / 2, _LEVEL)

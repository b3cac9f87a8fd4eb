# SPDX-License-Identifier: GPL-3.0-or-later
"""A CFO to start from, where no detector has given one."""

import numpy as np
from gnuradio.mmsync import _kernels
from gnuradio.mmsync.dsp.algebra import energy_of, hermitian, inverse_root, wrap_cfo
from gnuradio.mmsync.dsp.checks import ComplexArray, FloatArray
from gnuradio.mmsync.dsp.settings import ModelSettings

from .lines import find_lines, tones
from .model import Fitter
from .taps import TapBasis, can_correlate, coarse_cfo, derotate, residual_floor, residual_scatter

_COARSE_TAPS = 9  # enough to hold most of a channel while its CFO is still unknown
# Log-likelihood by which another CFO must beat the plain periodogram's to replace it.
_DECISIVE = 12.0


def periodogram_fit(
    frames: ComplexArray,
    training: ComplexArray,
    settings: ModelSettings,
    near: FloatArray | None = None,
) -> tuple[FloatArray, ComplexArray, FloatArray]:
    """The paper's CFO and gains, and each chain's energy. `near` spares the search of the range."""
    if centre := settings.center_cfo:
        frames = derotate(frames, np.full(1, centre), slice(None))
        near = None if near is None else settings.offset(near)
    refine = settings.method == "ml"
    cfo, gain, energy = _kernels.fit(frames, training, settings.max_cfo, settings.pad, refine, near)
    return wrap_cfo(cfo + centre) if centre else cfo, gain, energy


def starting_cfo(
    y: ComplexArray, fitter: Fitter, settings: ModelSettings, most_taps: int
) -> FloatArray:
    """The plain periodogram's CFO, unless lines, noisy chains or echoes would mislead it."""
    _, chains, length = y.shape
    if fitter.fits_terms:
        y = _without_lines(y)
    cfo = periodogram_fit(y, fitter.training, settings)[0]
    y = _balanced(y, settings.noise)
    energy = energy_of(y)
    total = energy.sum(axis=1) + residual_floor(energy)[:, 0]

    def better(rival: FloatArray, basis: TapBasis, rival_energy: FloatArray) -> FloatArray:
        held = energy_of(basis.project(derotate(y, cfo, basis.rows))).sum(axis=1)
        left_over = np.maximum(total - rival_energy, 1e-12 * total) / (length * chains)
        decisive = rival_energy - held > _DECISIVE * left_over
        return np.where(decisive & (np.abs(rival - cfo) * length > 0.5), rival, cfo)

    if settings.noise != "common":
        rival, gain, _ = periodogram_fit(y, fitter.training, settings)
        cfo = better(rival, fitter.basis(1), length * energy_of(gain))
    if most_taps > 1:
        basis = fitter.basis(min(most_taps, _COARSE_TAPS) if fitter.chooser else most_taps)
        rival, rival_energy = coarse_cfo(y, basis, settings)
        if fitter.chooser:  # extra taps fit noise too, most of all at their own best CFO
            rival_energy -= np.sqrt(8 * basis.taps * chains) * total / y[0].size
        cfo = better(rival, basis, rival_energy)
    return cfo


def _without_lines(y: ComplexArray) -> ComplexArray:
    """Those that stand out even with the signal counted as noise."""
    length = y.shape[-1]
    lines = find_lines(y, residual_floor(energy_of(y)), length)
    if np.isnan(lines).all():
        return y
    columns = tones(lines, np.arange(length))
    columns = inverse_root(columns @ hermitian(columns) + 1e-9 * np.eye(lines.shape[1])) @ columns
    return y - y @ hermitian(columns) @ columns


def _balanced(y: ComplexArray, noise: str) -> ComplexArray:
    """Evens out the chains as far as the noise model allows."""
    if noise == "auto" and can_correlate(y.shape[-1] - 1, y.shape[1]):
        return inverse_root(residual_scatter(y @ hermitian(y), y[..., :0])) @ y
    if noise == "common":
        return y
    energy = energy_of(y)
    return y / np.sqrt(energy + residual_floor(energy))[..., None]

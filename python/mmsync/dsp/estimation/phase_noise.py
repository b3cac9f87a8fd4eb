# SPDX-License-Identifier: GPL-3.0-or-later
"""Phase noise as a Wiener process, beside a CFO and seen through thermal noise."""

from typing import NamedTuple

import numpy as np

from ... import _kernels
from ..checks import FloatArray


class WienerFits(NamedTuple):
    """See `WienerFit` in include/gnuradio/mmsync/wiener_phase.h. Each is (series, tries)."""

    slope: FloatArray
    slope_var: FloatArray
    first: FloatArray
    first_var: FloatArray
    misfit: FloatArray
    log_det: FloatArray


def fit_wiener_phase(
    phase: FloatArray, weight: FloatArray, step_vars: FloatArray
) -> tuple[WienerFits, FloatArray]:
    """For (series, length) and step variances (series, tries). One try gives innovations too."""
    table, innovations = _kernels.wiener_phase(phase, weight, step_vars)
    return WienerFits(*np.moveaxis(table, -1, 0)), innovations


def added_variances(weight: FloatArray, step_var: FloatArray) -> tuple[FloatArray, FloatArray]:
    """What phase noise adds to the bounds of the CFO, in cycles, and of the first phase."""
    fits, _ = fit_wiener_phase(np.zeros_like(weight), weight, np.outer(step_var, [0, 1]))
    added = (np.maximum(var[:, 1] - var[:, 0], 0) for var in (fits.slope_var, fits.first_var))
    return next(added) / (2 * np.pi) ** 2, next(added)

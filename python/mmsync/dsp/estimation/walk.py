# SPDX-License-Identifier: GPL-3.0-or-later
"""A phase that turns at a steady rate, walks at random, and is seen through noise."""

from typing import NamedTuple

import numpy as np

from ... import _kernels
from ..checks import FloatArray


class Walks(NamedTuple):
    """See `Walk` in include/gnuradio/mmsync/wiener_phase.h. Each is (series, tries)."""

    slope: FloatArray
    slope_var: FloatArray
    first: FloatArray
    first_var: FloatArray
    misfit: FloatArray
    log_det: FloatArray


def fit_walks(
    phase: FloatArray, weight: FloatArray, step_vars: FloatArray
) -> tuple[Walks, FloatArray]:
    """For (series, length) and step variances (series, tries). One try gives innovations too."""
    table, innovations = _kernels.walks(phase, weight, step_vars)
    return Walks(*np.moveaxis(table, -1, 0)), innovations


def added_variances(weight: FloatArray, step_var: FloatArray) -> tuple[FloatArray, FloatArray]:
    """What the walk adds to the least variances of the CFO, in cycles, and of the first phase."""
    walks, _ = fit_walks(np.zeros_like(weight), weight, np.outer(step_var, [0, 1]))
    added = (np.maximum(var[:, 1] - var[:, 0], 0) for var in (walks.slope_var, walks.first_var))
    return next(added) / (2 * np.pi) ** 2, next(added)

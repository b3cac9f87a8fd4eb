# SPDX-License-Identifier: GPL-3.0-or-later
"""Band-limited delays of rays."""

import numpy as np

from ...dsp.checks import ComplexArray, FloatArray
from ...dsp.training.resampling import REACH, sinc_kernel


def impulse_response(ray_gains: ComplexArray, delays: FloatArray) -> tuple[ComplexArray, int]:
    """(chains, taps), and the tap of zero delay."""
    if not delays.any():
        return ray_gains.sum(axis=1, keepdims=True), 0
    lags = np.arange(-REACH, np.ceil(delays.max()) + REACH + 1)
    return ray_gains @ sinc_kernel(lags - delays[:, None]), REACH

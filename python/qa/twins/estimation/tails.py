# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a frame needs the columns for what reaches it from beyond the taps."""

import numpy as np
from gnuradio.mmsync.dsp.algebra import energy_of
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray
from scipy import special

from .taps import TapBasis, residual_floor

_LEVEL = 1e-3  # chance of adding them for noise


def needs_tails(still: ComplexArray, plain: TapBasis, wider: TapBasis) -> BoolArray:
    """A likelihood-ratio test on derotated (frames, chains, rows)."""
    extra = wider.rank - plain.rank
    if extra == 0:
        return np.zeros(len(still), bool)
    floor = residual_floor(energy_of(still))
    before, after = (energy_of(basis.remainder(still)) + floor for basis in (plain, wider))
    statistic = (wider.freedom + (extra - 1) / 2) * np.log(before / after).sum(axis=1)
    return statistic > special.gammainccinv(extra * still.shape[1], _LEVEL)

# SPDX-License-Identifier: GPL-3.0-or-later
"""Root-raised-cosine pulse shaping."""

from typing import NamedTuple

import numpy as np

from ..checks import FloatArray, real_number, whole_number

HALF_SPAN = 12  # symbols kept on each side of the pulse's peak
MAX_SPS = 1024
PULSES = "rrc", "rect"


class Shaping(NamedTuple):
    """How symbols become samples."""

    sps: float = 1
    rolloff: float = 0.35
    pulse: str = "rrc"


def pulse_at(t: FloatArray, rolloff: float) -> FloatArray:
    """`t` is in symbols from the peak."""
    rolloff = real_number("rolloff", rolloff, 0, 1)
    # As three sincs, the pulse has none of the usual formula's removable singularities.
    pulse = (1 - rolloff) * np.sinc((1 - rolloff) * t) + rolloff * (
        np.sinc(rolloff * t + 0.25) * np.cos(np.pi * (t + 0.25))
        + np.sinc(rolloff * t - 0.25) * np.cos(np.pi * (t - 0.25))
    )
    return pulse * (np.abs(t) <= HALF_SPAN + 1e-9)


def root_raised_cosine(sps: int, rolloff: float) -> FloatArray:
    """The pulse, centred, with an energy of `sps` so that shaping keeps the mean power."""
    sps = whole_number("sps", sps, 2, MAX_SPS)
    pulse = pulse_at(np.arange(-HALF_SPAN * sps, HALF_SPAN * sps + 1) / sps, rolloff)
    return pulse * np.sqrt(sps / np.sum(pulse**2))

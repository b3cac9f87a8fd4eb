# SPDX-License-Identifier: GPL-3.0-or-later
"""The prior that the `taps` option asks for."""

from functools import lru_cache
from typing import cast

import numpy as np

from ...checks import ComplexArray, whole_number
from ...settings import MAX_TAPS
from ...threads import single_threaded_blas
from .delay_profiles import DelayProfiles
from .fixed_taps import LARGEST_TABLE, FixedTaps
from .prior import Prior

_LONGEST_KEPT = 2**12  # samples; a longer training's tables are too large to keep unasked


def _new(trainings: ComplexArray, taps: int | str, reach: int | None, start: int) -> Prior:
    tx, length = trainings.shape
    most = max(min((length - 2) // (tx + 1), MAX_TAPS, LARGEST_TABLE // trainings.size), 1)
    with single_threaded_blas():
        if taps == "auto":
            return DelayProfiles(trainings, reach, start)
        return FixedTaps(trainings, whole_number('taps (or "auto")', taps, 1, most))


@lru_cache(8)
def _kept(samples: bytes, tx: int, taps: int | str, reach: int | None, start: int) -> Prior:
    return _new(np.frombuffer(samples, complex).reshape(tx, -1), taps, reach, start)


def prior_for(
    trainings: ComplexArray, taps: int | str, reach: int | None = None, start: int = 0
) -> Prior:
    """For complex128 trainings (tx, N) of unit mean power. The last two are those of `auto`."""
    if trainings.size > _LONGEST_KEPT:
        return _new(trainings, taps, reach, start)
    return _kept(trainings.tobytes(), len(trainings), taps, reach, start)


def fixed_taps(trainings: ComplexArray, taps: int) -> FixedTaps:
    return cast(FixedTaps, prior_for(trainings, taps))

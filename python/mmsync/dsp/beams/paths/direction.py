# SPDX-License-Identifier: GPL-3.0-or-later
"""Each frame's direction of arrival on a fully digital array."""

import numpy as np

from ...checks import FloatArray, IntArray
from ...estimation.result import Estimate
from ...flags import Flag
from ..arrays.array import Array
from ..sweeps.sweep import Sweep
from .likelihood import Likelihood, Phases
from .pursuit import Pursuit
from .result import Taps, describe
from .solution import Solution

_FIELDS = ("arrival", "arrival_std", "arrival_elevation", "arrival_elevation_std")


class DirectionFinder:
    """Fits one plane wave to a frame, so echoes and the array's errors widen its error bars."""

    def __init__(self, array: Array, chains: int, length: int) -> None:
        if array.size != chains or chains < 2:
            raise ValueError(
                f"rx_array needs one chain for each of 2 or more antennas, but there are {chains} "
                f"chain(s) and {array.size} antenna(s)"
            )
        self._sweep, self._length = Sweep(1, chains, array, None, None, None), length

    def __call__(self, estimate: Estimate) -> tuple[dict[str, FloatArray], IntArray]:
        """Report columns in degrees, and flag bits."""
        names = _FIELDS[: 2 * self._sweep.manifolds[0].dims]
        values, flags = np.empty((len(names), len(estimate.cfo))), np.zeros(len(estimate.cfo), int)
        gains = estimate.amplitude * np.exp(1j * estimate.relative_phase)
        noise_vars = estimate.noise_var_unbiased / (self._length - estimate._near_taps + 1)
        for k, (gain, noise_var) in enumerate(zip(gains, noise_vars, strict=True)):
            taps = Taps(gain[None, :, None], np.zeros(1), np.ones((1, 1)), noise_var)
            model = Likelihood(self._sweep, taps.values, noise_var, Phases.KNOWN)
            path = describe(model, Solution(fit := Pursuit(model, 1).best(2), fit), taps)
            values[:, k] = [getattr(path, name)[0] for name in names]
            flags[k] = Flag.AMBIGUOUS_ANGLE * path.ambiguous[0]
        return {
            f"{name}_deg": np.degrees(row) for name, row in zip(names, values, strict=True)
        }, flags

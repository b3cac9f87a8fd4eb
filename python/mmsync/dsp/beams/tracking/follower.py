# SPDX-License-Identifier: GPL-3.0-or-later
"""Tracking through sweeps whose beams were chosen beforehand."""

from dataclasses import replace

from ..paths.result import Paths, Taps
from ..sweeps.sweep import Sweep
from .filter import PathFilter

_AGREEING = 1.5  # beamwidths


class Follower:
    """A sweep's own fit tells more than the filter: phases, Dopplers and the arrays' errors. So the
    filter only answers where that fit is doubtful, or finds a path that it does not know."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self._filter = sweep, PathFilter(sweep)

    def __call__(self, own: Paths, taps: Taps) -> Paths:
        taps = taps._replace(
            values=taps.values / taps.unit, noise_var=(taps.noise_var or 0) / taps.unit**2
        )
        followed = self._filter.update(self._sweep, taps)
        if not len(followed) or followed.flags:
            return own
        is_sound = len(own) and "distorted" not in own.flags
        if (
            is_sound
            and self._sweep.beamwidths_apart(followed._points, own._points[0]).min() < _AGREEING
        ):
            return own
        return replace(followed, cfo=own.cfo, cfo_std=own.cfo_std)

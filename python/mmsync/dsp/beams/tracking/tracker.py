# SPDX-License-Identifier: GPL-3.0-or-later
"""Following a link's paths with a few frames in each update."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...checks import ComplexArray, whole_number
from ...threads import single_threaded_blas
from ..arrays.array import as_array
from ..arrays.codebooks import MOST_FRAMES, make_codebooks
from ..paths.result import Paths
from ..sweeps.gains import checked_frames, taps_of
from ..sweeps.sweep import Sweep
from .filter import PathFilter
from .labels import Labels
from .probes import Prober


class BeamTracker:
    """Follows the paths of a moving link. Send `probes()`, and give `update` what they hear.

    frames: in each update. phase_bits: of the probes' phase shifters; by default they are exact.
    """

    def __init__(
        self,
        *,
        rx: Any,
        tx: Any = None,
        chains: int = 1,
        frames: int = 8,
        phase_bits: int | None = None,
        seed: int = 0,
    ) -> None:
        rx, tx = as_array(rx), None if tx is None else as_array(tx)
        whole_number("frames", frames, 2, MOST_FRAMES)
        bits = 8 if phase_bits is None else phase_bits
        beams = make_codebooks(rx, tx, chains=chains, frames=frames, phase_bits=bits, seed=seed)
        self._sweep = Sweep(frames, chains, rx, tx, *beams)
        self._filter, self._labels = PathFilter(self._sweep), Labels(self._sweep)
        self._prober = Prober(self._sweep, phase_bits, seed)
        self._probes: tuple[ComplexArray, ComplexArray] | None = None
        self._is_used = False
        # Real beams are as strong to the left as to the right.
        self._is_mirrored = phase_bits == 1 and (tx is not None or chains == 1)

    def probes(self) -> tuple[ComplexArray, ComplexArray | None]:
        """The next update's combiners (frames, antennas, chains), and its precoders or None.

        They stay the same until `update` is called.
        """
        if self._probes is None or self._is_used:
            likely = self._filter.discovery.best(sure=False)
            with single_threaded_blas():
                self._probes = self._prober(self._filter.tracks, likely and likely[0])
            self._is_used = False
        combiners, precoders = (each.copy() for each in self._probes)
        return combiners, precoders if self._sweep.has_tx else None

    def update(
        self,
        gains: ArrayLike,
        *,
        noise_var: float | None = None,
        combiners: ArrayLike | None = None,
        precoders: ArrayLike | None = None,
    ) -> Paths:
        """The paths now, from gains and a noise as `find_paths` takes them. They are of the last
        probes, unless other beams are given. Call it at even times; with NaN if nothing was heard.

        The phases between the paths are not followed, so each `gain` is real.
        """
        given, sweep = checked_frames("gains", gains, "frames, chains", 1, 2, 3, 4), self._sweep
        last = self._probes or (None, None)
        combiners = last[0] if combiners is None else combiners
        precoders = last[1] if precoders is None and sweep.has_tx else precoders
        if combiners is None or (sweep.has_tx and precoders is None):
            raise ValueError(
                "call probes() first, or give the combiners and precoders that were used"
            )
        if precoders is not None and not sweep.has_tx:
            raise ValueError("precoders need a tracker with a transmit array")
        with single_threaded_blas():
            sweep = sweep.through(len(given), (*given.shape, 1)[1], combiners, precoders)
            if np.isnan(given).all():
                paths = self._filter.coast(sweep)
            else:
                paths = self._filter.update(*taps_of(given, sweep, noise_var))
        self._is_used = True
        if self._is_mirrored and len(paths):
            flags = [*paths.flags, "ambiguous-angle"]
            paths = replace(paths, ambiguous=~paths.ambiguous, flags=flags)
        return replace(paths, track=self._labels(paths._points))

# SPDX-License-Identifier: GPL-3.0-or-later
"""The next update's beams: around the known paths, at a likely new one, and the rest random."""

import numpy as np

from ...checks import ComplexArray, FloatArray
from ..arrays.codebooks import quantise, random_beams
from ..sweeps.sweep import Sweep
from .track import Track

_ASIDE = 0.4  # beamwidths, where a beam's slope tells the most
_RANDOM_SHARE = 0.25  # of the frames, at least
_EXACT_BITS = 16
_WORST_CONDITION = 30.0


def _simplex(dims: int) -> FloatArray:
    """(dims + 1, dims): unit vectors, as far from each other as can be."""
    corners = np.linalg.svd(np.eye(dims + 1) - 1 / (dims + 1))[0][:, :dims]
    return corners * np.sqrt((dims + 1) / max(dims, 1))


class Prober:
    def __init__(self, sweep: Sweep, phase_bits: int | None, seed: int) -> None:
        self._sweep, self._bits = sweep, phase_bits or _EXACT_BITS
        self._rng, self._sign = np.random.default_rng(seed), 1
        # A frame's chains surround the arrival if they are enough, and frames do the rest.
        free, arriving = sweep.free, np.arange(len(sweep.free)) < sweep.manifolds[0].dims
        by_chains = free & arriving & (sweep.chains > np.sum(free & arriving))
        self._of_chains, self._of_frames = (
            _simplex(int(each.sum())) @ np.diag(_ASIDE * sweep.beamwidths)[each]
            for each in (by_chains, free & ~by_chains)
        )

    def _aims(self, tracks: list[Track], likely: FloatArray | None) -> list[FloatArray]:
        """Of the steered frames. The strongest path comes first, and the others take turns."""
        frames, around = self._sweep.frames, self._sign * self._of_frames
        aims = (
            list(tracks[0].point + tracks[0].speed + self._rng.permutation(around))
            if tracks
            else []
        )
        aims = [*aims, *[likely] * (likely is not None)][:frames]
        if not tracks:
            return aims[: frames // 2]
        tracks[0].unprobed = 0
        for track in sorted(tracks[1:], key=lambda each: -each.unprobed * np.sqrt(each.peak)):
            if len(aims) + len(around) > (1 - _RANDOM_SHARE) * frames + (likely is not None):
                break
            aims += list(track.point + track.speed + around)
            track.unprobed = 0
        return aims

    def __call__(
        self, tracks: list[Track], likely: FloatArray | None
    ) -> tuple[ComplexArray, ComplexArray]:
        """`tracks` are strongest first."""
        sweep, self._sign = self._sweep, -self._sign
        shape = sweep.frames, sweep.chains, sweep.rx.size
        combiners = random_beams(self._rng, self._bits, *shape)
        precoders = random_beams(self._rng, self._bits, sweep.frames, 1, sweep.tx.size)[:, 0]
        if aims := self._aims(tracks, likely):
            count, steered = len(aims), len(self._of_chains)
            points = np.array(aims)[:, None] + self._sign * self._of_chains
            arriving, leaving = sweep.responses(sweep.confine(points.reshape(count * steered, -1)))
            beams = combiners[:count].copy()
            beams[:, :steered] = self._loadable(arriving.T).reshape(count, steered, -1)
            # Coarse phases, or the end of an array's span, can make two beams the same.
            distinct = np.linalg.cond(beams) < _WORST_CONDITION
            combiners[:count][distinct] = beams[distinct]
            precoders[:count] = self._loadable(leaving.T[::steered])
        return combiners.swapaxes(1, 2), precoders

    def _loadable(self, beams: ComplexArray) -> ComplexArray:
        """A new common phase each time changes how the phases round."""
        return quantise(beams * np.exp(2j * np.pi * self._rng.random((len(beams), 1))), self._bits)

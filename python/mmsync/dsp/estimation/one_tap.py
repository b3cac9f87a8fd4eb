# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's model, and the CFO that every wider fit starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from ... import _kernels
from ..algebra import energy_of, inner, phasors, places_of, power_of, wrap_cfo
from ..batches import PerFrame
from ..checks import ComplexArray, FloatArray, whole_number
from ..settings import ModelSettings
from ..training.rows import orthogonal
from ..training.spectrum import grid_size
from .posterior import Posterior
from .priors.choice import fixed_taps
from .priors.fixed_taps import LARGEST_TABLE, FixedTaps
from .terms.interference import Interference, revise_tones
from .terms.noise import CORRELATED, PER_CHAIN, Noise, can_correlate, residual_floor

_COARSE_TAPS = 9  # enough to hold most of a channel while its CFO is still unknown
_DECISIVE = 12.0  # nats by which another CFO must beat the plain periodogram's
_PLAINLY_RIGHT = 0.5  # of a frame's energy in one tap; nothing else can then hold more


@dataclass
class OneTap(PerFrame):
    cfo: FloatArray
    gain: ComplexArray  # (frames, chains), at the first sample
    energy: FloatArray  # (frames, chains), of the samples


class OneTapFit:
    def __init__(self, trainings: ComplexArray, settings: ModelSettings, most_taps: int) -> None:
        """With several rows (tx, N), a chain's gain is only the magnitude of all theirs."""
        self._trainings, self._settings, self._length = trainings, settings, trainings.shape[1]
        self._rows = trainings if len(trainings) == 1 else orthogonal(trainings)[0]
        self._pad = whole_number("pad", settings.pad, 1, max(LARGEST_TABLE // self._length, 2))
        self._centred = self._rows * phasors(np.array(settings.center_cfo), self._length)
        self._taps = min(most_taps, _COARSE_TAPS) if settings.taps == "auto" else most_taps

    def __call__(self, frames: ComplexArray, near: FloatArray | None = None) -> OneTap:
        """Within the range; or within a cycle over the training of `near`."""
        centre, refine = self._settings.center_cfo, self._settings.method == "ml"
        near = None if near is None else wrap_cfo(near - centre)
        how = self._settings.max_cfo, self._pad, refine, near
        if len(self._rows) == 1:
            cfo, *rest = _kernels.fit(frames, self._centred[0], *how)
            return OneTap(wrap_cfo(cfo + centre), *rest)
        # The periodograms of all chains and rows add up.
        matched = (frames[:, :, None] * self._centred.conj()).reshape(len(frames), -1, self._length)
        cfo = _kernels.fit(matched, np.ones(self._length, complex), *how)[0]
        return self.at(frames, wrap_cfo(cfo + centre))

    def at(self, frames: ComplexArray, cfo: FloatArray) -> OneTap:
        gains = inner(frames, self._rows * phasors(cfo, self._length)[:, None]) / self._length
        gain = gains[..., 0] if len(self._rows) == 1 else np.sqrt(energy_of(gains)) + 0j
        return OneTap(cfo, gain, energy_of(frames))

    @cached_property
    def _copies(self) -> FixedTaps:
        return fixed_taps(self._trainings, self._taps)

    def starting_cfo(
        self, frames: ComplexArray, plain: OneTap, near: FloatArray | None
    ) -> FloatArray:
        """The plain fit's, unless tones, noisy chains or echoes have misled it."""
        caught = self._length * energy_of(plain.gain)
        doubtful = places_of(caught < _PLAINLY_RIGHT * plain.energy.sum(axis=1))
        cfo = plain.cfo.copy()
        if near is not None:
            cfo[doubtful] = near[doubtful]
        elif len(doubtful):
            cfo[doubtful] = self._search_again(frames[doubtful], cfo[doubtful])
        return cfo

    def _evened(self, y: ComplexArray) -> Noise:
        """The chains' noise, with the signal counted as more of it."""
        mixed = self._settings.noise == "auto" and bool(can_correlate(self._length - 1, y.shape[1]))
        kind = CORRELATED if mixed else PER_CHAIN * (self._settings.noise != "common")
        own = Posterior.scatter_of(y, mixed, residual_floor(energy_of(y)))
        return Noise.of_kind(np.full(len(y), kind), *own)

    def _search_again(self, y: ComplexArray, cfo: FloatArray) -> FloatArray:
        length = self._length
        if self._settings.noise == "auto":
            found = Interference.none(len(y), y.shape[1], 0)
            y = revise_tones(found, y, 0, self._evened(y), np.full(len(y), length))
            if (toned := found.has_columns).any():
                cfo[toned] = self(y[toned]).cfo
        y = self._evened(y).whitened(y)
        total = energy_of(y).sum(axis=1) + 1e-150

        def better(other: FloatArray, caught: FloatArray, own: FloatArray) -> FloatArray:
            noise = np.maximum(total - caught, 1e-12 * total) / y[0].size
            elsewhere = np.abs(other - cfo) * length > 0.5
            return np.where(elsewhere & (caught - own > _DECISIVE * noise), other, cfo)

        if self._settings.noise != "common":
            even, own = self(y), self.at(y, cfo)
            cfo = better(even.cfo, length * energy_of(even.gain), length * energy_of(own.gain))
        if self._taps > 1:
            copies, size = self._copies, 2 * grid_size(length)
            rows, grid = y[..., copies.rows], fft.fftfreq(size)
            fitted = sum(
                power_of(fft.fft(rows * each.conj(), size)).sum(axis=1) for each in copies.basis
            )
            fitted *= np.abs(self._settings.offset(grid)) <= self._settings.max_cfo + 0.5 / size
            own = copies.analyse(
                rows * phasors(-cfo, rows.shape[-1])[:, None], np.zeros(len(y), int)
            )
            # Extra taps fit noise too, most of all at their own best CFO.
            luck = np.sqrt(8 * self._taps * len(self._rows) * y.shape[1]) * total / y[0].size
            caught = fitted.max(axis=1) - luck * (self._settings.taps == "auto")
            best = self._settings.clip(grid[fitted.argmax(axis=1)])
            cfo = better(best, caught, energy_of(own).sum(axis=1))
        return cfo

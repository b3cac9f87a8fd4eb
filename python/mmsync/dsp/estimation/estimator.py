# SPDX-License-Identifier: GPL-3.0-or-later
"""Joint maximum-likelihood estimation for frames whose timing is known."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ... import _kernels
from ..algebra import energy_of, hermitian, inverse_root, wrap_cfo
from ..checks import (
    ComplexArray,
    FloatArray,
    IntArray,
    chain_count,
    chains_by_samples,
    whole_number,
)
from ..correction.combining import filter_length
from ..correction.whitening import whiten
from ..notices import warn
from ..settings import MAX_TAPS, ModelSettings
from ..training.names import Training, time_moments, unit_training
from .fields import general_parameters, paper_parameters
from .result import Estimate, merge, reshape_batch
from .selection import TapChooser, can_correlate, choose_noise
from .taps import (
    Noise,
    TapBasis,
    coarse_cfo,
    derotate,
    refine_cfo,
    residual_floor,
    residual_scatter,
)

_LARGEST_TABLE = 2**26  # entries of an FFT or of the delayed copies: a gigabyte
_BATCH_SAMPLES = 2**17  # keeps the NumPy temporaries in the cache
_COARSE_TAPS = 9  # enough to hold most of a channel while its CFO is still unknown
# Log-likelihood by which another CFO must beat the plain periodogram's to replace it.
_DECISIVE = 12.0


class Estimator:
    """The estimator for one training and chain count, with its tables made once."""

    def __init__(self, training: Training, chains: int, settings: ModelSettings) -> None:
        self.training = unit_training(training)
        self.length = len(self.training)
        self.chains = chains = chain_count(chains)
        self._max_cfo, self._noise, taps = settings.max_cfo, settings.noise, settings.taps
        self._centre = settings.center_cfo
        self._refine = settings.method == "ml"
        self._pad = whole_number("pad", settings.pad, 1, max(_LARGEST_TABLE // self.length, 2))
        self._moments = time_moments(self.training)
        self._bases: dict[int, TapBasis] = {}
        self._chooser = TapChooser(self.training, chains) if taps == "auto" else None
        if self._chooser:
            self._taps, self.most_taps = 1, int(self._chooser.ladder[-1])
        else:
            most = max(min((self.length - 2) // 2, MAX_TAPS, _LARGEST_TABLE // self.length), 1)
            self._taps = self.most_taps = whole_number('taps (or "auto")', taps, 1, most)
        self._papers_model = self.most_taps == 1 and (self._noise == "common" or chains == 1)

    def __call__(
        self, frames: ComplexArray, near: FloatArray | None = None, cfo: FloatArray | None = None
    ) -> Estimate:
        """Estimates for whitened (frames, chains, N).

        near: the detector's CFO for each frame, to refine instead of searching the range.
        cfo: CFOs to take as they are. The choice of model does not depend on them.
        """
        if not self._centre:
            return self._around_zero(frames, near, cfo)
        centred = derotate(frames, np.full(1, self._centre), slice(None))
        hints = (None if given is None else wrap_cfo(given - self._centre) for given in (near, cfo))
        estimate = self._around_zero(centred, *hints)
        return replace(estimate, cfo=wrap_cfo(estimate.cfo + self._centre))

    def _around_zero(
        self, frames: ComplexArray, near: FloatArray | None, cfo: FloatArray | None
    ) -> Estimate:
        if self._papers_model or len(frames) == 0:
            return self._paper(frames, near, cfo)
        width = filter_length(self.most_taps)
        size = max(_BATCH_SAMPLES // (self.chains * max(self.length, width**2 // 16)), 1)
        parts: list[tuple[IntArray | slice, Estimate]] = []
        for first in range(0, len(frames), size):
            batch = slice(first, first + size)
            hints = [None if given is None else given[batch] for given in (near, cfo)]
            parts.append((batch, self._general(frames[batch], *hints)))
        return merge(parts, len(frames))

    def _basis(self, taps: int) -> TapBasis:
        if taps not in self._bases:
            self._bases[taps] = TapBasis.of(self.training, taps)
        return self._bases[taps]

    def _fit(
        self, frames: ComplexArray, near: FloatArray | None
    ) -> tuple[FloatArray, ComplexArray, FloatArray]:
        return _kernels.fit(frames, self.training, self._max_cfo, self._pad, self._refine, near)

    def _paper(
        self, frames: ComplexArray, near: FloatArray | None, cfo: FloatArray | None
    ) -> Estimate:
        if cfo is None:
            cfo, gain, energy = self._fit(frames, near)
        else:
            gain = derotate(frames, cfo, slice(None)) @ self.training.conj() / self.length
            energy = energy_of(frames)
        return paper_parameters(cfo, gain, energy, self.length, self._moments, self._max_cfo)

    def _general(
        self, frames: ComplexArray, near: FloatArray | None, cfo: FloatArray | None
    ) -> Estimate:
        paper = self._paper(frames, near, cfo)
        finite = np.flatnonzero(np.isfinite(paper.snr))
        if len(finite) == 0:
            return paper
        y = frames[finite].astype(np.complex128)
        if near is None:
            plain = paper.cfo[finite] if cfo is None else self._fit(y, None)[0]
            start = self._starting_cfo(y, plain)
        else:
            start = near[finite]
        taps, noise, start = self._choose_model(y, start)

        parts: list[tuple[IntArray | slice, Estimate]] = [(slice(None), paper)]
        for basis, model, group in self._other_models(taps, noise):
            if cfo is not None:
                best = cfo[finite[group]]
            elif self._refine:
                best = refine_cfo(y[group], start[group], basis, model, self._max_cfo)
            else:
                best = paper.cfo[finite[group]]
            part = general_parameters(y[group], best, self.training, basis, model, self._max_cfo)
            parts.append((finite[group], part))
        return merge(parts, len(frames))

    def _other_models(
        self, taps: IntArray, noise: IntArray
    ) -> Iterator[tuple[TapBasis, Noise, IntArray]]:
        """Each model in use besides the paper's, with the frames that use it."""
        for count, model in sorted(set(zip(taps.tolist(), noise.tolist(), strict=True))):
            if (count, model) != (1, Noise.COMMON):
                group = np.flatnonzero((taps == count) & (noise == model))
                yield self._basis(count), Noise(model), group

    def _choose_model(
        self, y: ComplexArray, cfo: FloatArray
    ) -> tuple[IntArray, IntArray, FloatArray]:
        """Taps and noise model of each frame, and a CFO to refine from."""
        taps, noise = self._test_models(y, cfo, np.zeros(len(y), bool))
        if self._chooser is None and self._noise != "auto":
            return taps, noise, cfo
        # A wrong model biases the CFO, which blurs the tests; so those frames go round again.
        cfo = cfo.copy()
        for basis, model, group in self._other_models(taps, noise):
            cfo[group] = refine_cfo(y[group], cfo[group], basis, model, self._max_cfo)
        again = np.flatnonzero((taps > 1) | (noise != Noise.COMMON))
        if len(again):
            correlated = noise[again] == Noise.CORRELATED
            taps[again], noise[again] = self._test_models(y[again], cfo[again], correlated)
        return taps, noise, cfo

    def _test_models(
        self, y: ComplexArray, cfo: FloatArray, correlated: IntArray
    ) -> tuple[IntArray, IntArray]:
        if self._chooser:
            taps = self._chooser.choose(y, cfo, correlated)
        else:
            taps = np.full(len(y), self._taps)
        noise = np.full(len(y), Noise.PER_CHAIN if self._noise == "per-chain" else Noise.COMMON)
        if self._noise == "auto":
            for count in set(taps.tolist()):
                group = taps == count
                noise[group] = choose_noise(y[group], cfo[group], self._basis(count))
        return taps, noise

    def _starting_cfo(self, y: ComplexArray, plain: FloatArray) -> FloatArray:
        """The plain periodogram's CFO, unless noisy chains or echoes have misled it."""
        y = self._balance(y)
        energy = energy_of(y)
        total = energy.sum(axis=1) + residual_floor(energy)[:, 0]

        def improve(
            cfo: FloatArray, rival: FloatArray, basis: TapBasis, rival_energy: FloatArray
        ) -> FloatArray:
            held = energy_of(basis.project(derotate(y, cfo, basis.rows))).sum(axis=1)
            left_over = np.maximum(total - rival_energy, 1e-12 * total) / (
                self.length * self.chains
            )
            decisive = rival_energy - held > _DECISIVE * left_over
            return np.where(decisive & (np.abs(rival - cfo) * self.length > 0.5), rival, cfo)

        cfo = plain
        if self._noise != "common":
            rival, gain, _ = self._fit(y, None)
            cfo = improve(cfo, rival, self._basis(1), self.length * energy_of(gain))
        if self.most_taps > 1:
            basis = self._basis(min(self.most_taps, _COARSE_TAPS) if self._chooser else self._taps)
            rival, rival_energy = coarse_cfo(y, basis, self._max_cfo)
            if self._chooser:  # extra taps fit noise too, most of all at their own best CFO
                rival_energy -= np.sqrt(8 * basis.taps * self.chains) * total / y[0].size
            cfo = improve(cfo, rival, basis, rival_energy)
        return cfo

    def _balance(self, y: ComplexArray) -> ComplexArray:
        """Evens out the chains as far as the noise model allows."""
        if self._noise == "auto" and can_correlate(self.length - 1, self.chains):
            scatter = residual_scatter(y @ hermitian(y), y[..., :0])
            return inverse_root(scatter) @ y
        if self._noise == "common":
            return y
        energy = energy_of(y)
        return y / np.sqrt(energy + residual_floor(energy))[..., None]


def estimate(
    r: ArrayLike,
    training: Training,
    *,
    combiner: ArrayLike | None = None,
    max_cfo: float = 0.5,
    center_cfo: float = 0.0,
    method: str = "ml",
    pad: int = 2,
    taps: int | str = 1,
    noise: str = "common",
) -> Estimate:
    """CFO, per-chain amplitude and phase, noise and SNR of frames (..., chains, N).

    combiner: W, antennas by chains; the estimates are then those of the whitened chains.
    method: "ml", or "parabolic" for the paper's interpolation of a pad * N point FFT.
    taps: a count for each chain, or "auto". noise: "common", "per-chain" or "auto".
    """
    settings = ModelSettings.among(locals())
    frames = chains_by_samples("r", r)
    t = unit_training(training)
    if frames.shape[-1] != len(t):
        raise ValueError(
            f"r must be (..., chains, {len(t)}) to match the training, but its shape is "
            f"{frames.shape}"
        )
    estimator = Estimator(t, frames.shape[-2], settings)
    with np.errstate(invalid="ignore"):
        result = estimator(whiten(frames, combiner).reshape(-1, *frames.shape[-2:]))
    damaged = ~np.isfinite(result.snr)
    if damaged.any():
        warn(f"{damaged.sum()} frame(s) hold NaN or infinite samples; their estimates are NaN")
        for column in vars(result).values():
            if column.dtype.kind in "fc":
                column[damaged] = np.nan
    return reshape_batch(result, frames.shape[:-2])

# SPDX-License-Identifier: GPL-3.0-or-later
"""Joint maximum-likelihood estimation for frames whose timing is known."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from ... import _kernels
from ..checks import ComplexArray, FloatArray, IntArray, chain_count, chains_by_samples
from ..correction.whitening import whiten
from ..flags import Flag
from ..history import History
from ..interruption import checkpoint
from ..notices import warn
from ..settings import ModelSettings
from ..training.names import Training, unit_training
from ..units import prefixed
from .chain_skew import ChainSkew
from .plan import Plan
from .result import Estimate, from_tables, joined, reshape_batch
from .timing_error import TimingError

_BATCH_FRAMES = 2**14  # whose models the kernel holds at once
_BATCH_SAMPLES = 2**22  # that are copied out of a stream at once
_LOOK_BACK, _MOST_AROUND = 264, 4096  # samples, for the idle noise and for late chains
_USUAL_STEPS = 5  # of the ladder: up to nine taps
_CFOS_KEPT = 101  # of the frames whose chains differ in it, to name the medians


class Estimator:
    """The estimator for one training and chain count. It remembers the frames of earlier calls."""

    def __init__(
        self, training: Training, chains: int, settings: ModelSettings, threads: int = 1
    ) -> None:
        self.training = unit_training(training)
        self.length, self.chains = len(self.training), chain_count(chains)
        plan = Plan(self.training, self.chains, settings)
        self._plan, self._settings, self._threads = plan.compiled(), settings, threads
        self.most_taps, self.pools = plan.taps, plan.phase_noise is None
        self.timing_error = TimingError(self.training, plan.band_share, plan.taps)
        self._usual_taps = plan.ladder.taps[:_USUAL_STEPS] if plan.ladder else [plan.taps]
        self._flat, self._checks = plan.flat, plan.noise is None
        # Samples around a frame that `in_stream` reads.
        around = min(self.length, _MOST_AROUND)
        self.look_ahead = around * (self._checks and self.chains > 1)
        self.look_back = max(_LOOK_BACK, around) * self._checks
        self.restart()

    def prepare(self) -> None:
        """Makes the usual tables now, and not when a frame first needs them."""
        for taps in self._usual_taps:
            self._plan.prepare(taps)

    def restart(self) -> None:
        """Gets ready for a new stream."""
        self.memory, self._skew = _kernels.StreamMemory(), ChainSkew(self.length)
        # Of the latest frames whose chains differ in CFO: samples, CFO, and the chains set aside.
        self._detuned: deque[tuple[ComplexArray, float, FloatArray]] = deque(
            maxlen=min(_CFOS_KEPT, _BATCH_SAMPLES // (self.chains * self.length) + 1)
        )
        self._detuned_count, self._swapped = 0, np.zeros(self.chains, int)

    def closing_notices(self, rate: float | None = None) -> list[str]:
        notices = self._skew.notices()
        if min(self._detuned_count, _CFOS_KEPT) > min(self._skew.frames, _CFOS_KEPT) / 2:
            cfos = np.median(self._chain_cfos(), axis=0) * (rate or 1)
            scale, unit = prefixed(np.abs(cfos).max()) if rate else (1, "cycles per sample")
            each = ", ".join(f"{cfo / scale:+.3g}" for cfo in cfos)
            notices.append(f"the chains differ in CFO: they have {each} {unit}")
        if len(swapped := np.flatnonzero(self._swapped > self._skew.frames / 2)):
            notices.append(
                f"only chain(s) {', '.join(map(str, swapped))} have I and Q swapped, so they are "
                "left out of the CFO, the SNR and the combining; swap theirs back at the source"
            )
        return notices

    def _chain_cfos(self) -> FloatArray:
        """Only a chain that was set aside may be far from its frame's CFO."""
        frames, cfo, excluded = map(np.array, zip(*self._detuned, strict=True))
        singly = Estimator(
            self.training, 1, ModelSettings(taps=self._settings.taps, noise="common")
        )
        chains = frames.reshape(-1, 1, self.length)
        far, near = (singly(chains, hint).cfo for hint in (None, np.repeat(cfo, self.chains)))
        return np.where(excluded.ravel(), far, near).reshape(excluded.shape)

    def in_stream(
        self,
        history: History,
        starts: IntArray,
        near: FloatArray | None,
        cfo: FloatArray | None = None,
        frames: ComplexArray | None = None,
    ) -> Estimate:
        """Of the frames at `starts`, or of `frames` in their places, with the samples around."""
        before, after = self.look_back, self.look_ahead
        size = before + self.length + after
        parts = []
        for batch in _batches(len(starts), _BATCH_SAMPLES // (self.chains * size) + 1):
            samples = history.frames(starts[batch] - before, size)
            if frames is not None:
                samples[..., before : before + self.length] = frames[batch]
            part, excluded = self._run(samples, before, after, near, cfo, batch)
            if after:
                self._watch_the_chains(part, starts[batch], samples[..., before:-after], excluded)
            parts.append(part)
        return joined(parts)

    def __call__(
        self, frames: ComplexArray, near: FloatArray | None = None, cfo: FloatArray | None = None
    ) -> Estimate:
        """Estimates for whitened (frames, chains, N).

        near: the detector's CFO for each frame, to refine instead of searching the range.
        cfo: CFOs to take as they are. The choice of model does not depend on them.
        """
        batches = _batches(len(frames), len(frames) + 1 if self._flat else _BATCH_FRAMES)
        return joined([self._run(frames[each], 0, 0, near, cfo, each)[0] for each in batches])

    def _run(
        self,
        samples: ComplexArray,
        before: int,
        after: int,
        near: FloatArray | None,
        cfo: FloatArray | None,
        batch: slice,
    ) -> tuple[Estimate, FloatArray]:
        near, cfo = (None if given is None else given[batch] for given in (near, cfo))
        tables = _kernels.estimate(
            self._plan, self.memory, samples, before, after, near, cfo, self._threads, checkpoint
        )
        return from_tables(*tables, self._settings)

    def _watch_the_chains(
        self, found: Estimate, starts: IntArray, frames: ComplexArray, excluded: FloatArray
    ) -> None:
        """For the faults that only several frames show; it adds to the flags of `found`."""
        flags = found._flag_bits
        nats = found.chain_snr * ((self.length + 1) / found.taps - 1)[:, None]
        if (skewed := self._skew.check(starts, found.cfo, nats)).any():
            flags[skewed] = flags[skewed] & ~int(Flag.DISTORTED) | Flag.CHAIN_DELAY
        self._swapped += np.count_nonzero(excluded == Flag.SWAPPED_IQ, axis=0)
        detuned = np.flatnonzero(flags & int(Flag.CHAIN_CFO))
        self._detuned_count += len(detuned)
        self._detuned.extend((frames[k].copy(), found.cfo[k], excluded[k].copy()) for k in detuned)


def _batches(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, max(count, 1), size)]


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
    phase_noise: float | str | None = 0.0,
) -> Estimate:
    """CFO, per-chain amplitude and phase, noise and SNR of frames (..., chains, N).

    combiner: W, antennas by chains; the estimates are then those of the whitened chains.
    method: "ml", or "parabolic" for the paper's interpolation of a pad * N point FFT.
    taps: a count for each chain, or "auto". noise: "common", "per-chain", or "auto", which
    also fits DC, tones, coloured noise and the I/Q image, and sets `flags`.
    phase_noise: radians RMS a sample, or "auto" to find one level for the whole batch.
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
        white = whiten(frames, combiner).reshape(-1, *frames.shape[-2:])
        if estimator.pools:  # so that the first frames profit from the later ones too
            estimator(white)
            estimator.memory.frozen = True
        result = estimator(white)
    damaged = ~np.isfinite(result.snr)
    if damaged.any():
        warn(f"{damaged.sum()} frame(s) hold NaN or infinite samples; their estimates are NaN")
        for column in vars(result).values():
            if column.dtype.kind in "fc":
                column[damaged] = np.nan
    return reshape_batch(result, frames.shape[:-2])

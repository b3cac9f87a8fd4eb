# SPDX-License-Identifier: GPL-3.0-or-later
"""Joint maximum-likelihood estimation for frames whose timing is known."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import places_of
from ..checks import ComplexArray, FloatArray, IntArray, chain_count, chains_by_samples
from ..correction.whitening import whiten
from ..flags import Flag
from ..history import History
from ..interruption import checkpoint
from ..notices import warn
from ..settings import ModelSettings
from ..threads import side_by_side, single_threaded_blas
from ..training.names import Training, unit_rows
from ..training.rows import confusion_warning
from ..units import prefixed
from .checks.chain_skew import ChainSkew
from .checks.idle import LOOK_BACK
from .priors.choice import prior_for
from .priors.prior import Prior
from .radios import Radios
from .result import Estimate, Fields, joined, reshape_batch
from .stages import Frames, Hints, Stages
from .timing_error import TimingError

# Of a batch: enough that NumPy's calls cost little, and few enough to stay in the cache.
_BATCH_SAMPLES, _MOST_FRAMES, _PAPERS_BATCH_SAMPLES = 2**16, 512, 2**20
_KEPT_SAMPLES = 2**22
_MOST_AROUND = 4096  # samples, within which a late chain is looked for
_CFOS_KEPT = 101  # of the frames whose chains differ in it, to name the medians


def _prior(trainings: ComplexArray, settings: ModelSettings, looped: bool) -> Prior:
    prior, asked = prior_for(trainings, settings.taps), settings.max_delay
    if asked is None:
        return prior
    if prior.is_flat:
        raise ValueError('max_delay needs taps="auto"; a number of taps sets the delays itself')
    if asked > (most := prior.length - 1 if looped else prior.length // 2):
        raise ValueError(
            f"max_delay is {asked:g} samples, but this training reaches only {most}: half of it, "
            "or all if it is looped and period is its length"
        )
    reach = min(math.ceil(asked + prior.symbol), max(int(prior.length - 1 - asked), 1))
    return prior_for(trainings, "auto", reach) if reach < prior.reach else prior


class Estimator:
    """The estimator for one training and chain count. It remembers the frames of earlier calls."""

    def __init__(
        self, training: Training, chains: int, settings: ModelSettings, threads: int = 1
    ) -> None:
        self.training = unit_rows(training)
        self.length, self.chains = self.training.shape[-1], chain_count(chains)
        self._settings = settings = settings.within_what_shows(self.training)
        self._threads = threads
        looped = settings.loops(self.length)
        self._prior = _prior(np.atleast_2d(self.training), settings, looped)
        self._stages = Stages(self._prior, chains, settings, looped)
        self.most_taps, each = self._prior.most_taps, max(self.length, settings.subcarriers or 0)
        self.batch = min(_BATCH_SAMPLES // (self.chains * each) + 1, _MOST_FRAMES)
        if self._stages.is_papers:
            self.batch = _PAPERS_BATCH_SAMPLES // (self.chains * self.length) + 1
        # Samples around a frame that `in_stream` reads.
        around, checks = min(self.length, _MOST_AROUND), self._stages.fit.fits_terms
        self.look_ahead = around * (checks and self.chains > 1)
        self.look_back = max(LOOK_BACK, around) * checks
        self.radios = Radios(self.length)
        self.restart()

    @cached_property
    def timing_error(self) -> TimingError:
        return TimingError(self._prior.training, self._prior.band_share, self.most_taps)

    def prepare(self) -> None:
        """Makes the usual tables now, and not when a frame first needs them."""
        with single_threaded_blas():
            self._prior.prepare()

    def restart(self, same_radios: bool = False) -> None:
        """Gets ready for a new stream."""
        self.radios = self.radios.after_a_break() if same_radios else Radios(self.length)
        self._skew = ChainSkew(self.length)
        # Of the latest frames whose chains differ in CFO: samples, CFO, and the chains set aside.
        self._detuned: deque[tuple[ComplexArray, float, FloatArray]] = deque(
            maxlen=min(_CFOS_KEPT, _KEPT_SAMPLES // (self.chains * self.length) + 1)
        )
        self._detuned_count, self._swapped = 0, np.zeros(self.chains, int)

    def closing_notices(self, rate: float | None = None) -> list[str]:
        notices = self._skew.notices()
        if min(self._detuned_count, _CFOS_KEPT) > min(self._skew.frames, _CFOS_KEPT) / 2:
            cfos = np.median(self._chain_cfos(), axis=0) * (rate or 1)
            scale, unit = prefixed(np.abs(cfos).max()) if rate else (1, "cycles per sample")
            each = ", ".join(f"{cfo / scale:+.3g}" for cfo in cfos)
            notices.append(f"the chains differ in CFO: they have {each} {unit}")
        if len(swapped := places_of(self._swapped > self._skew.frames / 2)):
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
        hints: Hints,
        frames: ComplexArray | None = None,
    ) -> Estimate:
        """Of the frames at `starts`, or of `frames` in their places, with the samples around."""

        def take(batch: slice) -> ComplexArray:
            return self.cut(history, starts[batch], frames if frames is None else frames[batch])

        return self.of_cuts(take, starts, hints)

    def cut(self, history: History, starts: IntArray, frames: ComplexArray | None) -> ComplexArray:
        """All that is read of the stream."""
        before = self.look_back
        samples = history.frames(starts - before, before + self.length + self.look_ahead)
        if frames is not None:
            samples[..., before : before + self.length] = frames
        return samples

    def of_cuts(
        self,
        take: Callable[[slice], ComplexArray],
        starts: IntArray,
        hints: Hints,
    ) -> Estimate:
        """`take` gives the cuts of some of the frames."""
        parts = []
        for batch, own, fields in self._run(len(starts), take, hints, in_stream=True):
            if self.look_ahead:
                self._watch_the_chains(fields, starts[batch], own)
            parts.append(fields)
        return _estimate_of(parts)

    def __call__(
        self, frames: ComplexArray, near: FloatArray | None = None, cfo: FloatArray | None = None
    ) -> Estimate:
        """Estimates for whitened (frames, chains, N). The first frames profit from the later ones.
        The others are as in `Hints`."""
        if not len(frames):
            return self(np.zeros((1, *frames.shape[1:])))._map(lambda column: column[:0])
        batches = self._run(len(frames), frames.__getitem__, Hints(near, cfo), in_stream=False)
        return _estimate_of([fields for *_, fields in batches])

    def _run(
        self,
        count: int,
        take: Callable[[slice], ComplexArray],
        hints: Hints,
        in_stream: bool,
    ) -> Iterator[tuple[slice, ComplexArray, Fields]]:
        """Each batch's place, its frames and their fields."""
        stages, around = self._stages, (self.look_back * in_stream, self.look_ahead * in_stream)
        size = -(-count // -(-count // self.batch))  # a few left over would cost as much as many
        places = [slice(first, first + size) for first in range(0, count, size)]
        for first in range(0, len(places), self._threads):
            checkpoint()
            some = places[first : first + self._threads]
            batches = [Frames(take(each), *around, hints.some(each)) for each in some]
            with single_threaded_blas():
                if stages.is_papers:
                    described = side_by_side(stages.papers, batches)
                else:
                    fitted = side_by_side(stages.fitted, batches)
                    pools = stages.fit.phase_noise is None
                    judged = [self.radios.judge(f.evidence, not in_stream, pools) for f in fitted]
                    described = side_by_side(stages.described, fitted, judged)
            yield from zip(some, (each.own for each in batches), described, strict=True)

    def _watch_the_chains(self, fields: Fields, starts: IntArray, frames: ComplexArray) -> None:
        """For the faults that only several frames show; it adds to the flags."""
        flags, cfo, excluded = fields["_flag_bits"], fields["cfo"], fields["excluded"]
        nats = fields["chain_snr"] * ((self.length + 1) / fields["_near_taps"] - 1)[:, None]
        if (skewed := self._skew.check(starts, cfo, nats)).any():
            flags[skewed] = flags[skewed] & ~int(Flag.DISTORTED) | Flag.CHAIN_DELAY
        self._swapped += np.count_nonzero(excluded == Flag.SWAPPED_IQ, axis=0)
        detuned = places_of(flags & int(Flag.CHAIN_CFO))
        self._detuned_count += len(detuned)
        self._detuned.extend((frames[k].copy(), cfo[k], excluded[k].copy()) for k in detuned)


def _estimate_of(parts: list[Fields]) -> Estimate:
    return Estimate(**{name: each for name, each in joined(parts).items() if name != "excluded"})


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
    max_delay: float | None = None,
    subcarriers: int | None = None,
) -> Estimate:
    """CFO, per-chain amplitude and phase, noise and SNR of frames (..., chains, N).

    combiner: W, antennas by chains; the estimates are then those of the whitened chains.
    method: "ml", or "parabolic" for the paper's interpolation of a pad * N point FFT.
    taps: a count for each chain, or "auto". noise: "common", "per-chain", or "auto", which
    also fits DC, tones, coloured noise and the I/Q image, and sets `flags`.
    phase_noise: radians RMS a sample, or "auto" to find one level for the whole batch.
    max_delay: with taps="auto", the samples by which an echo may be late.
    subcarriers: adds `channel`, `channel_std` and the delays' moments.
    A training of shape (tx, N) has a row for each transmit chain.
    """
    settings = ModelSettings.among(locals())
    frames = chains_by_samples("r", r)
    t = unit_rows(training)
    if frames.shape[-1] != t.shape[-1]:
        raise ValueError(
            f"r must be (..., chains, {t.shape[-1]}) to match the training, but its shape is "
            f"{frames.shape}"
        )
    estimator = Estimator(t, frames.shape[-2], settings)
    warn(*filter(None, [confusion_warning(np.atleast_2d(t))]))
    with np.errstate(invalid="ignore"):
        white = whiten(frames, combiner).reshape(-1, *frames.shape[-2:])
        result = estimator(white)
    damaged = ~np.isfinite(result.snr)
    if damaged.any():
        warn(f"{damaged.sum()} frame(s) hold NaN or infinite samples; their estimates are NaN")
        for column in vars(result).values():
            if column.dtype.kind in "fc":
                column[damaged] = np.nan
    return reshape_batch(result, frames.shape[:-2])

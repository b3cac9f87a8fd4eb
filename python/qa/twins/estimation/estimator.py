# SPDX-License-Identifier: GPL-3.0-or-later
"""Joint maximum-likelihood estimation for frames whose timing is known."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
from gnuradio.mmsync.dsp.algebra import chain_mean, energy_of
from gnuradio.mmsync.dsp.checks import (
    BoolArray,
    ComplexArray,
    FloatArray,
    IntArray,
    chain_count,
    whole_number,
)
from gnuradio.mmsync.dsp.correction.combining import filter_length
from gnuradio.mmsync.dsp.estimation.result import Estimate, centre_slice
from gnuradio.mmsync.dsp.estimation.stagger import Stagger
from gnuradio.mmsync.dsp.flags import Flag
from gnuradio.mmsync.dsp.history import History
from gnuradio.mmsync.dsp.settings import MAX_TAPS, ModelSettings
from gnuradio.mmsync.dsp.training.names import Training, unit_training

from .chains import elsewhere, saturated
from .fields import Sent, paper_parameters
from .idle import idle_noise, is_distorted
from .model import Fitter, Models
from .phase_noise import Pool
from .start import periodogram_fit, starting_cfo
from .summary import describe, with_chains_set_aside
from .taps import Noise, derotate

_LARGEST_TABLE = 2**26  # entries of an FFT or of the delayed copies: a gigabyte
_BATCH_SAMPLES = 2**17  # keeps the NumPy temporaries in the cache
_LOOK_BACK, _MOST_AROUND = 264, 4096  # samples, for the idle noise and for late chains
_POOL_SETTLES = 512


def merge(parts: list[tuple[IntArray | slice, Estimate]], count: int) -> Estimate:
    """One batch from parts, each given with its frames' places. Later parts overwrite earlier."""
    if len(parts) == 1:
        return parts[0][1]
    merged = {}
    for field in fields(Estimate):
        columns = [(places, getattr(part, field.name)) for places, part in parts]
        widest = max((column for _, column in columns), key=lambda column: column.shape[1:])
        whole = np.zeros((count, *widest.shape[1:]), widest.dtype)
        for places, column in columns:
            if field.name in ("response", "weights"):
                whole[places, :, centre_slice(whole.shape[-1], column.shape[-1])] = column
            elif column.size:
                whole[places] = column
        merged[field.name] = whole
    return Estimate(**merged)


def select(estimate: Estimate, which: BoolArray) -> Estimate:
    return estimate._map(lambda column: column[which])


class Surroundings(NamedTuple):
    start: IntArray
    samples: ComplexArray  # (frames, chains, look_back + N + look_ahead)


class Estimator:
    """The estimator for one training and chain count. It pools phase noise over its calls."""

    def __init__(self, training: Training, chains: int, settings: ModelSettings) -> None:
        self.training = unit_training(training)
        self.length = length = len(self.training)
        self.chains = chains = chain_count(chains)
        self._settings, self._sent = settings, Sent(self.training, settings)
        whole_number("pad", settings.pad, 1, max(_LARGEST_TABLE // length, 2))
        most = max(min((length - 2) // 2, MAX_TAPS, _LARGEST_TABLE // length), 1)
        taps = (
            None
            if settings.taps == "auto"
            else whole_number('taps (or "auto")', settings.taps, 1, most)
        )
        self._fitter = fitter = Fitter(self.training, chains, settings, taps)
        self.most_taps = int(fitter.chooser.ladder[-1]) if fitter.chooser else taps or 1
        self._checks, self.pools = fitter.fits_terms, fitter.level == "auto"
        common = settings.noise == "common" or (chains == 1 and not self._checks)
        self._papers_model = self.most_taps == 1 and common and not fitter.level
        # Samples around a frame that `in_stream` reads.
        self.look_ahead = min(length, _MOST_AROUND) * (self._checks and chains > 1)
        self.look_back = max(_LOOK_BACK, min(length, _MOST_AROUND)) * self._checks
        self.restart()

    def restart(self) -> None:
        """Gets ready for a new stream."""
        self.pool, self._stagger = Pool(), Stagger(self.length)

    def in_stream(
        self,
        history: History,
        starts: IntArray,
        near: FloatArray | None,
        cfo: FloatArray | None = None,
    ) -> Estimate:
        """Of the frames at `starts`, with the samples around them."""
        if not self._checks:
            return self(history.frames(starts, self.length), near, cfo)
        size = self.look_back + self.length + self.look_ahead
        samples = history.padded_frames(starts - self.look_back, size)
        frames = samples[..., self.look_back : self.look_back + self.length]
        return self(frames, near, cfo, Surroundings(starts, samples))

    def __call__(
        self,
        frames: ComplexArray,
        near: FloatArray | None = None,
        cfo: FloatArray | None = None,
        around: Surroundings | None = None,
    ) -> Estimate:
        """Estimates for whitened (frames, chains, N).

        near: the detector's CFO for each frame, to refine instead of searching the range.
        cfo: CFOs to take as they are. The choice of model does not depend on them.
        """
        if self._papers_model or len(frames) == 0:
            return self._paper(frames, near, cfo)
        width = filter_length(self.most_taps)
        size = max(_BATCH_SAMPLES // (self.chains * max(self.length, width**2 // 16)), 1)
        parts: list[tuple[IntArray | slice, Estimate]] = []
        for first in range(0, len(frames), size):
            batch = slice(first, first + size)
            hints = [None if given is None else given[batch] for given in (near, cfo)]
            nearby = around and Surroundings(*(column[batch] for column in around))
            parts.append((batch, self._general(frames[batch], hints[0], hints[1], nearby)))
        return merge(parts, len(frames))

    def _paper(
        self, frames: ComplexArray, near: FloatArray | None, cfo: FloatArray | None
    ) -> Estimate:
        if cfo is None:
            cfo, gain, energy = periodogram_fit(frames, self.training, self._settings, near)
        else:
            gain = derotate(frames, cfo, slice(None)) @ self.training.conj() / self.length
            energy = energy_of(frames)
        return paper_parameters(cfo, gain, energy, self._sent)

    def _general(
        self,
        frames: ComplexArray,
        near: FloatArray | None,
        cfo: FloatArray | None,
        around: Surroundings | None,
    ) -> Estimate:
        paper = self._paper(frames, near, cfo)
        if not (finite := np.isfinite(paper.snr)).all():  # never in a stream, so nothing is given
            parts: list[tuple[IntArray | slice, Estimate]] = [(slice(None), paper)]
            if finite.any():
                parts.append(
                    (np.flatnonzero(finite), self._general(frames[finite], None, None, None))
                )
            return merge(parts, len(frames))

        y = np.ascontiguousarray(frames, np.complex128)
        m, aside, delays, flags = self._fit_the_sound_chains(y, near, paper.snr, around)
        if self.pools:
            levels, overrules, heard = self.pool.levels(m.nats)
            settled = heard * self.length >= _POOL_SETTLES
            self._fitter.set_phase_noise(m, levels, settled)
            flags |= np.where(overrules & settled & (m.flags == 0), Flag.UNSTEADY, 0)
        if cfo is not None or self._settings.method != "ml":
            m.cfo = paper.cfo
        estimate = self._describe(m, paper, y, aside, delays, around)
        if not self._checks:
            return replace(estimate, _flag_bits=0 * flags)
        flags |= m.flags | estimate._flag_bits
        if around:
            return self._with_surroundings(estimate, m, aside, flags, around)
        return replace(estimate, _flag_bits=flags)

    def _fit_the_sound_chains(
        self, y: ComplexArray, near: FloatArray | None, snr: FloatArray, around: Surroundings | None
    ) -> tuple[Models, BoolArray, IntArray, IntArray]:
        """The models; the chains that they leave out, and those chains' delays; and why."""

        def fit(which: IntArray) -> Models:
            sound = y[which] * ~aside[which, :, None]
            if near is not None:
                return self._fitter.fit(sound, near[which])
            return self._fitter.fit(
                sound, starting_cfo(sound, self._fitter, self._settings, self.most_taps)
            )

        aside, delays = np.zeros(y.shape[:2], bool), np.zeros(y.shape[:2], np.int64)
        flags = np.zeros(len(y), np.int64)
        if self._checks:
            before = around.samples[..., : self.look_back] if around else y[..., :0]
            clipped = saturated(
                y, snr, before[..., -self.look_back // 8 :].all(axis=-1).any(axis=-1) & bool(around)
            )
            flags[clipped.any(axis=1)] = Flag.SATURATED
            aside = clipped & ~clipped.all(axis=1, keepdims=True)
        m = fit(np.arange(len(y)))
        # Where the fit explains less than half of a chain, that may have the burst somewhere else.
        frame, chain = np.nonzero(
            (m.signal < m.left_over) & ~aside & (self._checks and self.chains > 1)
        )
        if len(frame):
            wide = (
                around.samples[frame, chain, self.look_back - self.look_ahead :]
                if around
                else y[frame, chain]
            )
            own = (m.signal / (m.signal + m.left_over))[frame, chain]
            colour = 1 if self._sent.band_share == 1 else 2 / self._sent.band_share
            late, detuned = elsewhere(
                m.cleaned[frame, chain], wide, m.cfo[frame], own, self.training, colour
            )
            delays[frame, chain], aside[frame, chain] = late, (late != 0) | detuned
            flags[frame[late != 0]] |= Flag.CHAIN_DELAY
            flags[frame[detuned]] |= Flag.CHAIN_CFO
            nothing_left = aside.all(axis=1)
            aside[nothing_left], delays[nothing_left] = False, 0
            if (again := np.unique(frame[aside[frame, chain]])).size:
                m.put(again, fit(again))
        return m, aside, delays, flags

    def _describe(
        self,
        m: Models,
        paper: Estimate,
        y: ComplexArray,
        aside: BoolArray,
        delays: IntArray,
        around: Surroundings | None,
    ) -> Estimate:
        parts: list[tuple[IntArray | slice, Estimate]] = [(slice(None), paper)]
        partial = aside.any(axis=1)
        others = (m.taps > 1) | (m.noise != Noise.COMMON) | m.has_terms | partial
        for group, basis, noise in self._fitter.groups(m, np.flatnonzero(others)):
            part = m.take(group)
            estimate = describe(part, basis, noise, self._sent, self._fitter.band)
            if partial[group].any():
                rows = y[group]
                for k, i in zip(*np.nonzero(delays[group]), strict=True):
                    assert around
                    first, turns = (
                        self.look_back + delays[group[k], i],
                        part.cfo[k] * delays[group[k], i],
                    )
                    rows[k, i] = around.samples[group[k], i, first : first + self.length] * np.exp(
                        -2j * np.pi * turns
                    )
                part.cleaned = np.where(
                    aside[group, :, None], rows * np.exp(-1j * part.track)[:, None], part.cleaned
                )
                whole = describe(part, basis, Noise.PER_CHAIN, self._sent, self._fitter.band)
                joined = with_chains_set_aside(estimate, whole, aside[group], delays[group])
                parts.append((group, estimate))
                group, estimate = group[partial[group]], select(joined, partial[group])
            parts.append((group, estimate))
        return merge(parts, len(y))

    def _with_surroundings(
        self, estimate: Estimate, m: Models, aside: BoolArray, flags: IntArray, around: Surroundings
    ) -> Estimate:
        rows = self.length - m.taps + 1
        to_unbiased = (estimate.noise_var_unbiased / estimate.noise_var)[:, None]
        fit_noise, signal = (
            estimate.chain_noise_var * to_unbiased,
            estimate.amplitude_unbiased**2 * ~aside,
        )
        idle, samples = idle_noise(
            around.samples[..., : self.look_back], m.lines, fit_noise, m.spread
        )
        common = (m.noise == Noise.COMMON)[:, None]
        idle = np.where(common, chain_mean(idle)[:, None], idle)
        fit_samples = self.chains * (rows - m.taps) / m.spread
        distorted = is_distorted(fit_noise, fit_samples, idle, samples, np.where(common, 1, signal))
        staggered = self._stagger.check(
            around.start, estimate.cfo, estimate.chain_snr * (rows / m.taps)[:, None]
        )
        flags[staggered] |= Flag.CHAIN_DELAY
        flags[distorted & (flags & ~int(Flag.UNSTEADY) == 0)] |= (
            Flag.DISTORTED
        )  # or the cause is known
        idle_snr = (signal / np.maximum(idle, 1e-13 * fit_noise)).sum(axis=1) / (~aside).sum(axis=1)
        return replace(estimate, _flag_bits=flags, _idle_snr=idle_snr * (samples > 0))

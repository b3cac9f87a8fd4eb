# SPDX-License-Identifier: GPL-3.0-or-later
"""A batch's way: it is fitted, the radios' memory judges it, and it is described."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..algebra import energy_of, places_of
from ..checks import ComplexArray, FloatArray, IntArray
from ..flags import Flag
from ..settings import ModelSettings
from .channel import Channel
from .checks.chains import clipped_chains, elsewhere, restore_chains
from .checks.evidence import Witness
from .checks.faults import Faults
from .checks.idle import compare_with_idle, power_rises
from .fields import add_phase_noise, channel_fields, papers_fields
from .fit import Fit
from .one_tap import OneTap, OneTapFit
from .priors.prior import Prior
from .radios import Evidence, Judgement
from .result import Fields, joined
from .terms import phase_noise
from .terms.noise import PER_CHAIN, Noise

_NOTABLE_BEND = 3.0  # error bars of the CFO


class Frames(NamedTuple):
    """Whitened, (frames, chains, before + N + after)."""

    samples: ComplexArray
    before: int
    after: int
    near: FloatArray | None  # CFOs to refine, instead of searching the range
    cfo: FloatArray | None  # CFOs to take as they are

    @property
    def own(self) -> ComplexArray:
        return self.samples[..., self.before : self.samples.shape[-1] - self.after]

    @property
    def earlier(self) -> ComplexArray:
        return self.samples[..., : self.before]


@dataclass
class Fitted:
    frames: Frames
    y: ComplexArray  # their trainings, with the excluded chains silent
    plain: OneTap
    channel: Channel
    faulty: IntArray  # (frames, chains): each one's flag, or 0
    excluded: IntArray  # likewise, but all 0 where no chain would be left
    delays: IntArray  # of those out of step
    evidence: Evidence
    slopes: FloatArray  # as `Witness` gives them


def _some_left(faulty: IntArray) -> IntArray:
    return faulty * ~faulty.all(axis=1, keepdims=True)


class Stages:
    def __init__(self, prior: Prior, chains: int, settings: ModelSettings) -> None:
        self.prior, self._settings, self._has_cfo = prior, settings, settings.max_cfo > 0
        self.one_tap = OneTapFit(prior.training, settings, prior.most_taps)
        self.fit = fit = Fit(prior, chains, settings)
        common = settings.noise == "common" or (chains == 1 and not fit.fits_terms)
        self.is_papers = settings.taps == 1 and common and fit.phase_noise == 0
        self._witness, self._faults = Witness(fit), Faults(fit)

    def _plain(self, frames: Frames, y: ComplexArray) -> OneTap:
        return (
            self.one_tap(y, frames.near) if frames.cfo is None else self.one_tap.at(y, frames.cfo)
        )

    def papers(self, frames: Frames) -> Fields:
        """All the way, for the paper's model."""
        fields = papers_fields(self.prior, self._plain(frames, frames.own), self._has_cfo)
        return self._finished(fields, np.zeros((len(frames.samples), 1), int))

    def channel(
        self, y: ComplexArray, near: FloatArray | None, plain: OneTap | None = None
    ) -> Channel:
        """`plain` is the one-tap fit of these samples, if that is at hand."""
        if near is not None and not self.prior.is_flat and self.prior.band_share == 1:
            return self.fit(y, near, is_close=True)
        return self.fit(y, self.one_tap.starting_cfo(y, plain or self.one_tap(y, near), near))

    def fitted(self, frames: Frames) -> Fitted:
        y, near = np.array(frames.own, complex, order="C"), frames.near
        plain = self._plain(frames, y)
        if (damaged := ~np.isfinite(plain.energy).all(axis=1)).any():
            y[damaged] = 0
            plain = self._plain(frames, y)
        faulty, delays = np.zeros((2, *y.shape[:2]), np.int64)
        if self.fit.fits_terms:
            faulty[clipped_chains(y, plain, frames.earlier)] = Flag.SATURATED
        excluded = _some_left(faulty)
        y[excluded > 0] = 0
        channel = self.channel(y, near, None if excluded.any() or frames.cfo is not None else plain)
        if self.fit.fits_terms and y.shape[1] > 1:
            found = self._elsewhere(frames, channel, excluded, delays)
            faulty |= found
            wider = np.where(found.any(axis=1)[:, None], _some_left(excluded | found), excluded)
            if len(k := places_of((wider != excluded).any(axis=1))):
                excluded = wider
                y[k] = frames.own[k] * (excluded[k, :, None] == 0)
                channel[k] = self.channel(y[k], None if near is None else near[k])
        seen, slopes = self._witness(channel)
        if frames.before:
            power = plain.energy.sum(axis=1) / self.prior.length
            redundancy = channel.terms.colour.redundancy
            seen.rises = power_rises(frames.earlier, power, seen.signal, redundancy, y.shape[-1])
        plain.energy[damaged] = np.nan
        return Fitted(frames, y, plain, channel, faulty, excluded, delays, seen, slopes)

    def _elsewhere(
        self, frames: Frames, channel: Channel, excluded: IntArray, delays: IntArray
    ) -> IntArray:
        """A chain of which the fit explains less than half may have the burst somewhere else."""
        flags = np.zeros_like(excluded)
        if (weak := (channel.energy < 2 * channel.left) & (excluded == 0)).any():
            k, rows = np.nonzero(weak)[0], self.prior.rows
            cleaned = np.zeros((len(k), self.prior.length), complex)
            cleaned[:, rows] = (channel.signal[weak] + channel.residual[weak]) * channel.turn[k]
            around = frames.samples[..., frames.before - frames.after :][weak].astype(complex)
            around[~np.isfinite(around)] = 0
            own = energy_of(channel.signal[weak]) / (channel.energy[weak] + 1e-150)
            flags[weak], delays[weak] = elsewhere(self.prior, cleaned, around, channel.cfo[k], own)
        return flags

    def _settle(self, fitted: Fitted, judged: Judgement) -> tuple[FloatArray, FloatArray]:
        """Solves again what the stream knows better than one frame. Until it has settled, phase
        noise counts as noise. Returns what that adds to the variances of the CFO and the phase."""
        fit, channel = self.fit, fitted.channel
        terms = channel.terms
        level = judged.phase_noise if fit.phase_noise is None else terms.cfo * 0 + fit.phase_noise
        widening = np.where(level > 0, level, judged.possible_phase_noise)
        added = np.array(phase_noise.untracked_variances(widening, self.prior.length))
        tracked = (level > 0) & (judged.settled | (fit.phase_noise is not None))
        late = judged.lateness != 0
        again = late | (terms.phase_noise > 0)
        cfo, track = terms.cfo.copy(), np.zeros_like(terms.track)
        if tracked.any():
            phase, weight, enough = fit.phases(channel, terms, channel.residual)
            k = places_of(tracked := tracked & enough)
            rows = self.prior.rows
            followed = phase_noise.follow(phase[k], weight[k], level[k], fit.phase_block, rows)
            cfo[k] = self._settings.clip(cfo[k] + followed.cfo_step)
            track[k], added[:, k] = followed.track, (followed.cfo_var, followed.phase_var)
        terms.phase_noise, terms.track, y = level, track, fitted.y[..., self.prior.rows]
        if len(k := places_of(again | tracked)):
            new = replace(terms, cfo=cfo)[k]
            if late.any():
                new.profile[late[k]] = self.prior.off_the_grid
            channel[k] = fit.solve_as_chosen(y[k], new, holding_cfo=tracked[k])
        is_given = fitted.frames.cfo is not None or self._settings.method != "ml"
        if is_given and len(k := places_of(fitted.plain.cfo != terms.cfo)):
            new = replace(terms, cfo=fitted.plain.cfo)[k]
            channel[k] = fit.solve_as_chosen(y[k], new, holding_cfo=True)
        return added[0] * self._has_cfo, added[1]

    def described(self, fitted: Fitted, judged: Judgement) -> Fields:
        added, channel, excluded = self._settle(fitted, judged), fitted.channel, fitted.excluded
        is_papers = channel.is_papers(self.prior) & ~excluded.any(axis=1)
        if is_papers.all():
            fields = papers_fields(self.prior, fitted.plain, self._has_cfo)
        else:
            fields = channel_fields(self.prior, channel, self._has_cfo)
            if is_papers.any():
                exact = papers_fields(self.prior, fitted.plain[is_papers], self._has_cfo)
                whole, places = joined([fields, exact]), np.arange(len(is_papers))
                places[is_papers] = len(places) + np.arange(np.count_nonzero(is_papers))
                fields = {name: column[places] for name, column in whole.items()}
        if len(k := places_of(excluded.any(axis=1))):
            restore_chains(fields, k, self._in_step(fitted, k), excluded[k] > 0, fitted.delays[k])
        add_phase_noise(fields, *added)
        fields["phase_noise"] = channel.terms.phase_noise
        fields = self._finished(fields, excluded)
        fields["_flag_bits"] = self._flags(fitted, judged, fields)
        fields["snr"][np.isnan(fitted.plain.energy[:, 0])] = np.nan
        return fields

    def _finished(self, fields: Fields, excluded: IntArray) -> Fields:
        cfos = self._settings
        at_the_edge = np.abs(cfos.offset(fields["cfo"])) >= cfos.max_cfo * (1 - 1e-9)
        return fields | {
            "cfo_clipped": at_the_edge & (0 < cfos.max_cfo < 0.5),
            "excluded": excluded,
        }

    def _in_step(self, fitted: Fitted, k: IntArray) -> Fields:
        """Those frames under the others' model, with every chain put right as far as it can be."""
        terms, delays, length = (
            fitted.channel.terms[k],
            fitted.delays[k, :, None],
            self.prior.length,
        )
        places = fitted.frames.before + delays + np.arange(length)[self.prior.rows]
        y = np.take_along_axis(fitted.frames.samples[k], places, axis=-1)
        y = y * np.exp(-2j * np.pi * terms.cfo[:, None, None] * delays)
        y = np.where(fitted.excluded[k, :, None] == Flag.SWAPPED_IQ, y.conj(), y)
        terms.noise = Noise.common(len(y), y.shape[1], terms.noise.decorrelator.size > 0)
        terms.levels[:] = terms.levels.max(axis=1, keepdims=True)
        channel = self.fit.solve_as_chosen(y, terms, holding_cfo=True)
        channel.terms.noise.kind[:], channel.cfo_var = PER_CHAIN, fitted.channel.cfo_var[k]
        return channel_fields(self.prior, channel, self._has_cfo)

    def _flags(self, fitted: Fitted, judged: Judgement, fields: Fields) -> IntArray:
        """Only the cause is named, and not what follows from it."""
        if not self.fit.fits_terms:
            return np.zeros(len(fitted.y), np.int64)
        of_chains = np.bitwise_or.reduce(fitted.faulty, axis=1) | fields["_flag_bits"]
        own = self._faults(fitted.channel, fitted.evidence.detuning, fitted.slopes)
        own[(own == 0) & (np.abs(judged.bend) > _NOTABLE_BEND * fields["cfo_std"])] = Flag.UNSTEADY
        own[judged.detuned & (own != Flag.IQ_SKEW)] = Flag.CHAIN_CFO
        flags = of_chains | own
        if fitted.frames.before:
            earlier, used = fitted.frames.earlier, fitted.excluded == 0
            distorted = compare_with_idle(earlier, fitted.channel, fields, used)
            flags[distorted & (flags & ~int(Flag.UNSTEADY) == 0)] |= Flag.DISTORTED
        flags = np.where(fields["cfo_clipped"], of_chains & int(Flag.SATURATED), flags)
        return np.where(judged.partial, int(Flag.PARTIAL), flags)

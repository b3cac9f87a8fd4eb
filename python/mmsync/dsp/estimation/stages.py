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
from .echoes.learning import learn_profile
from .echoes.reach import Reach
from .echoes.sighting import Sighting
from .fields import add_phase_noise, channel_fields, papers_fields
from .fit import Fit
from .one_tap import OneTap, OneTapFit
from .priors.prior import Prior
from .radios import Evidence, Judgement
from .result import Fields, joined, with_frames
from .terms import phase_noise
from .terms.noise import PER_CHAIN, Noise
from .wideband import no_wideband_fields, whole_impulse, wideband_fields

_NOTABLE_BEND = 3.0  # error bars of the CFO
_MOST_PROFILES, _FINER = 3, 0.85  # a fit that leaves less than that share of the noise is better
_OF_THE_NEAR_FIT = "weights", "combined_snr", "_near_taps", "_near_snr"


class Hints(NamedTuple):
    """What is known of each frame's CFO."""

    near: FloatArray | None = None  # to refine, instead of searching the range
    cfo: FloatArray | None = None  # to take as it is; the choice of model does not depend on it
    cfo_var: FloatArray | None = None  # that the frame itself cannot show

    def some(self, k: slice) -> "Hints":
        return Hints(*(each if each is None else each[k] for each in self))


class Frames(NamedTuple):
    """Whitened, (frames, chains, before + N + after)."""

    samples: ComplexArray
    before: int
    after: int
    hints: Hints

    @property
    def own(self) -> ComplexArray:
        return self.samples[..., self.before : self.samples.shape[-1] - self.after]

    @property
    def earlier(self) -> ComplexArray:
        return self.samples[..., : self.before]

    def some(self, k: slice) -> "Frames":
        return Frames(self.samples[k], self.before, self.after, self.hints.some(k))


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
    of_echoes: IntArray  # the flag that the search for long echoes has raised, or 0
    long: list[tuple[int, "Stages", "Fitted"]]  # the frames that have a profile of their own


def _some_left(faulty: IntArray) -> IntArray:
    return faulty * ~faulty.all(axis=1, keepdims=True)


class Stages:
    def __init__(
        self,
        prior: Prior,
        chains: int,
        settings: ModelSettings,
        looped: bool = False,
        like: Faults | None = None,
    ) -> None:
        self.prior, self._settings, self._has_cfo = prior, settings, settings.max_cfo > 0
        self.one_tap = OneTapFit(prior.trainings, settings, prior.most_taps)
        self.fit = fit = Fit(prior, chains, settings)
        common = settings.noise == "common" or (chains == 1 and not fit.fits_terms)
        self.is_papers = settings.taps == prior.tx == 1 and common and fit.phase_noise == 0
        self.is_papers &= not settings.subcarriers
        self._reach = Reach(prior, settings.max_delay, looped)
        self._sighting = Sighting(self._reach)
        self._witness, self._faults = Witness(fit), Faults(fit, like)

    def _plain(self, frames: Frames, y: ComplexArray) -> OneTap:
        near, cfo, _ = frames.hints
        return self.one_tap(y, near) if cfo is None else self.one_tap.at(y, cfo)

    def papers(self, frames: Frames) -> Fields:
        """All the way, for the paper's model."""
        fields = papers_fields(self.prior, self._plain(frames, frames.own), self._has_cfo)
        fields |= no_wideband_fields(len(frames.samples))
        add_phase_noise(fields, *self._hidden_variances(frames))
        return self._finished(fields, np.zeros((len(frames.samples), 1), int))

    def _hidden_variances(self, frames: Frames) -> FloatArray:
        """Of the CFO and of the phase."""
        hidden = np.zeros(1) if frames.hints.cfo_var is None else frames.hints.cfo_var
        return np.outer([1, (2 * np.pi * self.prior.centre) ** 2], hidden * self._has_cfo)

    def channel(
        self, y: ComplexArray, near: FloatArray | None, plain: OneTap | None = None
    ) -> Channel:
        """`plain` is the one-tap fit of these samples, if that is at hand."""
        is_plain = not self.prior.is_flat and self.prior.band_share == self.prior.tx == 1
        if near is not None and is_plain:
            return self.fit(y, near, is_close=True)
        return self.fit(y, self.one_tap.starting_cfo(y, plain or self.one_tap(y, near), near))

    def fitted(self, frames: Frames) -> Fitted:
        y, near = np.array(frames.own, complex, order="C"), frames.hints.near
        plain = self._plain(frames, y)
        if (damaged := ~np.isfinite(plain.energy).all(axis=1)).any():
            y[damaged] = 0
            plain = self._plain(frames, y)
        faulty, delays = np.zeros((2, *y.shape[:2]), np.int64)
        if self.fit.fits_terms:
            faulty[clipped_chains(y, plain, frames.earlier)] = Flag.SATURATED
        excluded = _some_left(faulty)
        y[excluded > 0] = 0
        is_stale = excluded.any() or frames.hints.cfo is not None
        channel = self.channel(y, near, None if is_stale else plain)
        if self.fit.fits_terms and y.shape[1] > 1:
            found = self._elsewhere(frames, channel, excluded, delays)
            faulty |= found
            wider = np.where(found.any(axis=1)[:, None], _some_left(excluded | found), excluded)
            if len(k := places_of((wider != excluded).any(axis=1))):
                excluded = wider
                y[k] = frames.own[k] * (excluded[k, :, None] == 0)
                channel[k] = self.channel(y[k], None if near is None else near[k])
        fitted = self._witnessed(frames, y, plain, channel, faulty, excluded, delays)
        if self._reach.is_of_use:
            is_long, is_beyond = self._sighting(channel, self.prior.rows)
            fitted.of_echoes[is_beyond] = Flag.FAR_ECHO
            # The many links of a matrix share a profile, and so show it tap by tap.
            for place in places_of((is_long | (self.prior.tx > 1)) & ~damaged).tolist():
                self._fit_own_profile(fitted, place, is_long[place])
        plain.energy[damaged] = np.nan
        return fitted

    def _witnessed(
        self, frames: Frames, y: ComplexArray, plain: OneTap, channel: Channel, *chains: IntArray
    ) -> Fitted:
        seen, slopes = self._witness(channel)
        if frames.hints.cfo_var is not None:
            seen.cfo_var = seen.cfo_var + frames.hints.cfo_var
        if frames.before:
            power = plain.energy.sum(axis=1) / self.prior.length
            redundancy = channel.terms.colour.redundancy
            seen.rises = power_rises(frames.earlier, power, seen.signal, redundancy, y.shape[-1])
        faulty, excluded, delays = chains
        none = np.zeros(len(y), np.int64)
        return Fitted(frames, y, plain, channel, faulty, excluded, delays, seen, slopes, none, [])

    def _fit_own_profile(self, fitted: Fitted, place: int, is_long: bool) -> None:
        """A better CFO, or a tone that only now shows, lowers the noise and so lets a finer profile
        be learnt. Without long echoes, the result must also beat the usual fit's."""
        k, prior = slice(place, place + 1), self.prior
        frames, channel = fitted.frames.some(k), fitted.channel[k]
        # A chain whose strongest path is elsewhere is not out of step, if the others have echoes.
        faulty = fitted.faulty[k] * ~(is_long & (fitted.faulty[k] == Flag.CHAIN_DELAY))
        excluded = _some_left(faulty)
        y = np.array(frames.own, complex, order="C") * (excluded == 0)[..., None]
        for _ in range(_MOST_PROFILES):
            if not (found := learn_profile(self._reach, channel.cleaned(prior, y)[0], is_long)):
                return
            prior, noise = found
            stages = Stages(prior, y.shape[1], self._settings, like=self._faults)
            channel = stages.fit(y, channel.cfo, is_close=True)
            if channel.noise_var.sum() > _FINER * noise:
                break
        both = places_of((fitted.excluded[place] | excluded[0]) == 0)
        worse = np.divide(
            *(each.prediction_error(prior.length, both) for each in (channel, fitted.channel[k]))
        )
        if worse > (1 / _FINER if is_long and prior.farthest_tap > self.prior.reach else 1):
            return
        chains = faulty, excluded, fitted.delays[k] * (faulty > 0)
        own = stages._witnessed(frames, y, fitted.plain[k], channel, *chains)
        own.of_echoes[self._sighting(channel, prior.rows)[1]] = Flag.FAR_ECHO
        # After lost samples the rest of a training passes for an echo, but neither path lasts.
        near = (fitted.channel.signal[k] * fitted.channel.turn[k, None])[..., prior.rows]
        own.of_echoes[stages._faults.fades(channel, near * channel.turn.conj())] = Flag.UNSTEADY
        fitted.evidence[k] = own.evidence
        fitted.long.append((place, stages, own))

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
        is_given = fitted.frames.hints.cfo is not None or self._settings.method != "ml"
        if is_given and len(k := places_of(fitted.plain.cfo != terms.cfo)):
            new = replace(terms, cfo=fitted.plain.cfo)[k]
            channel[k] = fit.solve_as_chosen(y[k], new, holding_cfo=True)
        added += self._hidden_variances(fitted.frames)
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
                fields = with_frames(fields, places_of(is_papers), exact)
        fields |= self._wideband(channel, added[1])
        if self._settings.needs_impulse(self.prior.tx):
            fields["_impulse"] = whole_impulse(self.prior, channel)
        if len(k := places_of(excluded.any(axis=1))):
            restore_chains(fields, k, self._in_step(fitted, k), excluded[k] > 0, fitted.delays[k])
        add_phase_noise(fields, *added)
        fields["phase_noise"] = channel.terms.phase_noise
        fields = self._finished(fields, excluded)
        fields["_flag_bits"] = self._flags(fitted, judged, fields)
        fields["snr"][np.isnan(fitted.plain.energy[:, 0])] = np.nan
        if not fitted.long:
            return fields
        parts = []
        for place, stages, own in fitted.long:
            k = slice(place, place + 1)
            near = {name: fields[name][k] for name in _OF_THE_NEAR_FIT}
            parts.append(stages.described(own, judged[k]) | near)
        return with_frames(fields, np.array([each[0] for each in fitted.long]), joined(parts))

    def _wideband(self, channel: Channel, phase_var: FloatArray | int) -> Fields:
        if not (count := self._settings.subcarriers):
            return no_wideband_fields(len(channel.cfo))
        cfo_var = channel.cfo_var * self._has_cfo
        return wideband_fields(self.prior, channel, count, cfo_var, phase_var + 0 * cfo_var)

    def _finished(self, fields: Fields, excluded: IntArray) -> Fields:
        cfos = self._settings
        at_the_edge = np.abs(cfos.offset(fields["cfo"])) >= cfos.max_cfo * (1 - 1e-9)
        return fields | {
            "cfo_clipped": at_the_edge & (0 < cfos.max_cfo < 0.5),
            "excluded": excluded,
            "_near_taps": fields["taps"],
            "_near_snr": fields["snr"],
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
        return channel_fields(self.prior, channel, self._has_cfo) | self._wideband(channel, 0)

    def _flags(self, fitted: Fitted, judged: Judgement, fields: Fields) -> IntArray:
        """Only the cause is named, and not what follows from it."""
        if not self.fit.fits_terms:
            return np.zeros(len(fitted.y), np.int64)
        of_chains = np.bitwise_or.reduce(fitted.faulty, axis=1) | fields["_flag_bits"]
        own = self._faults(fitted.channel, fitted.evidence.detuning, fitted.slopes)
        own[(own == 0) & (np.abs(judged.bend) > _NOTABLE_BEND * fields["cfo_std"])] = Flag.UNSTEADY
        own[judged.detuned & (own != Flag.IQ_SKEW)] = Flag.CHAIN_CFO
        explained = ((own == 0) | (own == Flag.UNSTEADY)) & (fitted.of_echoes > 0)
        own[explained] = fitted.of_echoes[explained]
        flags = of_chains | own
        if fitted.frames.before:
            earlier, used = fitted.frames.earlier, fitted.excluded == 0
            distorted = compare_with_idle(earlier, fitted.channel, fields, used)
            flags[distorted & (flags & ~int(Flag.UNSTEADY) == 0)] |= Flag.DISTORTED
        flags = np.where(fields["cfo_clipped"], of_chains & int(Flag.SATURATED), flags)
        return np.where(judged.partial, int(Flag.PARTIAL), flags)

# SPDX-License-Identifier: GPL-3.0-or-later
"""The one fit. On each chain a frame is

    y[n] = exp(j 2 pi f n + j theta[n]) (taps * training + neighbours)[n]
           + tones + outliers + image + noise

`solve` gives the taps' posterior under the other terms, and takes a Gauss-Newton step of the CFO.
`revise` then estimates those terms from what is left. The two take turns until nothing moves.
"""

from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..algebra import (
    chain_mean,
    energy_of,
    hermitian,
    inner,
    phasors,
    places_of,
    real_inner,
    wrap_cfo,
)
from ..checks import BoolArray, ComplexArray, FloatArray
from ..interruption import checkpoint
from ..settings import ModelSettings
from .channel import Channel, Terms
from .posterior import Posterior
from .priors.prior import Prior
from .terms import phase_noise
from .terms.colour import Colour, ColourModel
from .terms.interference import (
    Interference,
    image_gains,
    image_share,
    revise_outliers,
    revise_tones,
)
from .terms.noise import (
    CORRELATED,
    PER_CHAIN,
    TERM_CHANCE,
    Noise,
    by_chance,
    can_correlate,
    likeliest_kind,
    residual_floor,
)

WIDEST_CFO_VAR = 1 / 12  # of a value that could be anywhere on its circle
_MOST_ROUNDS = 10  # most frames need one or two
_SETTLED_SHARE = 0.03  # of the residual's energy, by which a revision may change the samples
_SETTLED_COLOUR = 0.25  # likewise for the noise where the signal is
_FAINT_COLOUR = 1.05  # redundancy; a long frame proves less, but that changes no number
# A receiver's filter is wider than the training's band: that is at most this share of it. Noise
# that seems narrower holds echoes.
_NARROWEST_NOISE = 0.6
_EXACT_NATS, _LINEAR_NATS = 1e-6, 0.1  # by which the last step of the CFO may fall short
_HARMLESS_NATS = 3.0
_LARGEST_STEP = 0.25  # cycles over the training
_LEAST_SIGNAL_SHARE = 0.25  # one chain in the noise at most doubles its CFO's error bar
_STRONG_TONE = 0.2  # of what one tap leaves; the echoes of a training with tones leave weaker ones
_GROSS_ERROR = 0.03  # of the signal, as the usual error; an outlier is then about as strong as that
_ROOM_FOR_TERMS = 12  # degrees of freedom, beyond those of the noise's colour


class _Choice(Enum):
    """Of the prior's profile."""

    KEPT, ROUGH, BEST = range(3)


class _Step(NamedTuple):
    """The posterior at the last CFO, and the terms at the next."""

    terms: Terms
    step: FloatArray
    information: FloatArray  # on the CFO, at unit noise
    whole_information: FloatArray  # if the taps were known
    coloured_var: FloatArray  # of the CFO, where the noise is coloured
    posterior: Posterior
    turn: ComplexArray
    energy: FloatArray
    coordinates: ComplexArray
    signal: ComplexArray
    residual: ComplexArray
    absorbed: ComplexArray  # the coordinates of the signal's change with the CFO
    unabsorbed: ComplexArray  # and the rest of that


class Fit:
    def __init__(self, prior: Prior, chains: int, settings: ModelSettings) -> None:
        self.prior, self._settings = prior, settings
        self.fits_terms = settings.noise == "auto"
        level = settings.phase_noise
        # None if it is to be found.
        self.phase_noise = (
            None if level == "auto" or (level is None and self.fits_terms) else float(level or 0)
        )
        self.phase_block = phase_noise.block_length(prior.length, prior.band_share)
        self._colours, self.rows = ColourModel(prior), prior.rows.stop - prior.rows.start
        self._may_correlate = self.fits_terms and bool(can_correlate(self.rows - 1, chains))
        self._on_time = np.linalg.qr(prior.trainings[:, prior.rows].T)[0].T.copy()  # orthonormal
        self._ramp = 2j * np.pi * (np.arange(prior.length)[prior.rows] - prior.centre)

    def __call__(
        self, frames: ComplexArray, cfo: FloatArray, is_close: bool = False, with_dc: bool = False
    ) -> Channel:
        """Of (frames, chains, N), from a CFO within the main lobe. One that `is_close` has already
        allowed for echoes. `with_dc` fits DC unproven."""
        y = np.ascontiguousarray(frames[..., self.prior.rows], complex)
        terms = self._first_terms(y, cfo)
        if with_dc:
            terms.interference.tones[:, 0] = 0
        if self.fits_terms:
            self._find_gross_interference(y, terms)
        whole = channel = self.solve(y, terms) if is_close else self._first_channel(y, terms)
        active = np.arange(len(y))
        for _ in range(_MOST_ROUNDS):
            checkpoint()
            terms, moved = self.revise(channel)
            whole.terms.phase_nats[active] = terms.phase_nats
            if not moved.any():
                break
            active, y = active[moved], y[moved]
            whole[active] = channel = self.solve(y, terms[moved])
        return whole

    def _first_channel(self, y: ComplexArray, terms: Terms) -> Channel:
        """Echoes pull one tap's CFO aside, which would blur the choice among their profiles."""
        rough = self._rough_step(y, terms)
        echoes = (rough.terms.profile != self.prior.papers) & (not self.prior.is_flat)
        channel = self.solve(y, rough.terms) if echoes.all() else self._channel(rough)
        if echoes.any() and not echoes.all():
            channel[echoes] = self.solve(y[echoes], rough.terms[echoes])
        return channel

    def _rough_step(self, y: ComplexArray, terms: Terms) -> _Step:
        """A wide profile could take filtered noise for echoes, and then leave none to show its
        colour. So an oversampled training's noise is at first taken to be all within its band."""
        prior = self.prior
        if prior.band_share == 1 or prior.is_flat or not self.fits_terms:
            return self._step(y, terms, _Choice.ROUGH)
        terms.colour.at_signal[:] = prior.symbol
        rough = self._step(y, terms, _Choice.ROUGH)
        left, rank = (
            rough.residual - rough.step[:, None, None] * rough.unabsorbed,
            rough.posterior.rank,
        )
        rough.terms.colour = self._colours.estimate(
            left, self.rows - rank, rank, terms.colour.found
        )
        return rough

    def _first_terms(self, y: ComplexArray, cfo: FloatArray) -> Terms:
        frames, chains, rows = y.shape
        return Terms(
            cfo=cfo,
            profile=np.zeros(frames, int),
            levels=np.zeros((frames, 2), int),
            reference=self.prior.training[None, self.prior.rows].repeat(frames, 0),
            noise=Noise.common(frames, chains, self._may_correlate),
            colour=Colour.white(frames, self._colours.order),
            interference=Interference.none(frames, chains, rows),
            phase_noise=np.zeros(frames),
            phase_nats=np.zeros((frames, len(phase_noise.LEVELS))),
            track=np.zeros((frames, rows)),
        )

    def _find_gross_interference(self, y: ComplexArray, terms: Terms) -> None:
        """In what one tap leaves, as a wide profile could take a tone, or other symbols near the
        training's ends, for echoes."""
        first, freedom = self.prior.rows.start, np.full(len(y), self.rows - self.prior.tx)
        sent = self._on_time * phasors(terms.cfo, self.rows, first)[:, None]
        gains = inner(y, sent)
        freedom *= self.rows > _ROOM_FOR_TERMS + self._colours.order
        left = gains * sent if self.prior.tx == 1 else gains @ sent
        np.subtract(y, left, out=left)
        floor = _GROSS_ERROR * energy_of(gains) / self.rows + 1e-150
        left = revise_outliers(terms.interference, left, freedom, floor, self.prior.most_outliers)
        revise_tones(terms.interference, left, first, terms.noise, freedom, _STRONG_TONE)

    def _step(
        self, y: ComplexArray, terms: Terms, choice: _Choice, holding_cfo: BoolArray | bool = False
    ) -> _Step:
        prior, noise = self.prior, terms.noise
        turn = phasors(terms.cfo, self.rows, prior.rows.start)
        if terms.track.any():
            turn *= np.exp(1j * terms.track)
        x = terms.interference.removed_from(y, prior.rows.start) * turn.conj()[:, None]
        spanned = prior.in_span(x)

        # Most of a channel is often in one beam, so that has a level of its own.
        signature = inner(x, terms.reference[:, None])
        signature += energy_of(signature.swapaxes(1, 2))[..., None] == 0
        signature /= np.sqrt(energy_of(noise.whitened(signature).swapaxes(1, 2)))[..., None]
        combiner = hermitian(noise.weighted(signature))
        main_beam = combiner @ x
        if choice is not _Choice.KEPT:
            along = energy_of(main_beam)[:, 0]
            white = noise.whitened(x)
            profile, levels = prior.choose(
                white if spanned is x else noise.whitened(spanned),
                hermitian(noise.whitened(signature)),
                np.array([along, real_inner(white, white) - along]),
                np.maximum(np.minimum(terms.colour.at_signal, _NARROWEST_NOISE * prior.symbol), 1),
                choice is _Choice.ROUGH,
            )
            terms = replace(terms, profile=profile, levels=levels)
        posterior = Posterior(prior, terms, turn, signature, combiner)
        coordinates, signal, interference = posterior.of_the_frames(x, spanned)
        energy, residual = energy_of(x), np.subtract(x, signal, out=x)

        # A CFO adds j 2 pi n times the signal. Only what the other terms leave of that tells of it.
        slope = signal * self._ramp
        absorbed, unabsorbed = posterior.of(slope)
        weighted = noise.weighted(slope)
        information = real_inner(weighted, unabsorbed) + 1e-150
        step, coloured_var = real_inner(weighted, residual) / information, np.zeros(len(y))
        if len(k := places_of(terms.colour.found)):
            white = noise.whitened(unabsorbed)[k], noise.whitened(residual)[k]
            rank = (posterior.rank + interference.spent)[k]
            step[k], coloured_var[k] = self._colours.weigh_slope(terms.colour[k], *white, rank)
        limit = np.where(holding_cfo, 0, _LARGEST_STEP / prior.length)
        cfo = self._settings.clip(terms.cfo + np.minimum(np.maximum(step, -limit), limit))
        reference = (combiner @ signal)[:, 0]
        return _Step(
            replace(terms, cfo=cfo, reference=reference, interference=interference),
            *(wrap_cfo(cfo - terms.cfo), information, real_inner(weighted, slope), coloured_var),
            *(posterior, turn, energy, coordinates, signal, residual, absorbed, unabsorbed),
        )

    def solve(self, y: ComplexArray, terms: Terms) -> Channel:
        """y has only the prior's rows."""
        return self._channel(self._step(y, terms, _Choice.BEST))

    def solve_as_chosen(
        self, y: ComplexArray, terms: Terms, holding_cfo: BoolArray | bool
    ) -> Channel:
        """Likewise, under the same profile."""
        channel = self._channel(self._step(y, terms, _Choice.KEPT, holding_cfo))
        channel.terms.noise = self._noise(channel, channel.left, channel.scatter)
        return channel

    def _channel(self, found: _Step) -> Channel:
        """The CFO's step is taken to first order."""
        terms, rank, step = found.terms, found.posterior.rank, found.step[:, None, None]
        residual, coordinates, to_start = found.residual, found.coordinates, self.prior.centre
        residual.view(float)[:] -= step * found.unabsorbed.view(float)
        coordinates.view(float)[:] -= step * found.absorbed.view(float)
        coordinates *= np.exp(-2j * np.pi * to_start * step)

        taken = np.minimum(rank * terms.colour.at_signal, (self.rows + rank) / 2)
        freedom = np.maximum(self.rows - taken - terms.interference.spent, 1)
        floor = residual_floor(found.energy)
        left, scatter, in_beam = found.posterior.evened_out(residual, self._may_correlate, floor)
        # A transmitter's own error is all in the main beam, and so is most of what tells the CFO.
        by_beam = (terms.noise.kind == CORRELATED) | (not self.prior.is_flat)
        level = np.where(by_beam, in_beam, chain_mean(left))
        level /= terms.noise.effective(freedom)
        # The taps also fit some noise, which tells nothing of the CFO.
        fitted = real_inner(terms.noise.weighted(found.signal), found.signal) + 1e-150
        share = 1 - left.shape[1] * level * (rank if self.prior.is_flat else 1) / fitted
        if self.prior.is_flat:
            share = np.maximum(share, _LEAST_SIGNAL_SHARE)
        else:  # and that noise beats with itself
            share = np.maximum(np.abs(share) * share, _LEAST_SIGNAL_SHARE / left.shape[1])
        cfo_var = level / (2 * found.information * share)
        cfo_var = np.where(terms.colour.found, found.coloured_var + 1e-300, cfo_var)
        # A step that gains G nats of a signal's E leaves about G² / 2E to the second order.
        most_nats = (
            _EXACT_NATS if self.prior.is_flat else np.sqrt(2 * _LINEAR_NATS * fitted / level)
        )
        # The chains' covariance was estimated from a residual that still held those nats.
        most_nats = np.minimum(most_nats, np.where(terms.noise.kind, _HARMLESS_NATS, np.inf))
        return Channel(
            terms=terms,
            cfo_var=np.minimum(cfo_var, WIDEST_CFO_VAR),
            is_settled=0.5 * found.step**2 <= most_nats * cfo_var,
            slope_kept=found.information / (found.whole_information + 1e-150),
            turn=found.turn,
            signal=found.signal,
            residual=residual,
            coordinates=coordinates,
            drift=found.absorbed,
            variance=found.posterior.widest,
            rank=rank,
            energy=found.energy,
            left=left,
            scatter=scatter,
            freedom=freedom,
        )

    def has_room(self, channel: Channel) -> BoolArray:
        """Whether the residual is long enough to tell a term or a fault from noise."""
        return self.rows - channel.rank >= _ROOM_FOR_TERMS + self._colours.order

    def revise(self, channel: Channel) -> tuple[Terms, BoolArray]:
        """The terms that the residual asks for, and the frames for which they differ enough."""
        old, residual = channel.terms, channel.residual
        new = replace(old, noise=self._noise(channel, channel.left, channel.scatter))
        change = np.zeros(len(residual))
        if self.fits_terms:
            new.interference, residual = self._interference(channel, new.noise)
            if residual is not channel.residual:
                change += energy_of(new.noise.whitened(residual - channel.residual)).sum(axis=1)
                changed = places_of(change)
                floor = residual_floor(channel.energy[changed])
                own = Posterior.scatter_of(residual[changed], self._may_correlate, floor)
                new.noise[changed] = self._noise(channel[changed], *own)
            white = new.noise.whitened(residual)
            freedom = channel.freedom * self.has_room(channel)
            new.colour = self._colours.estimate(white, freedom, channel.rank, old.colour.found)
        if self.phase_noise != 0:
            change += self._revise_phase(channel, new, residual)
        moved = ~channel.is_settled
        moved |= change > _SETTLED_SHARE * channel.left.sum(axis=1)
        moved |= new.noise.kind != old.noise.kind
        moved |= (new.colour.found != old.colour.found) & (new.colour.redundancy > _FAINT_COLOUR)
        moved |= np.abs(np.log(new.colour.at_signal / old.colour.at_signal)) > _SETTLED_COLOUR
        return new, moved

    def _noise(self, channel: Channel, left: FloatArray, scatter: ComplexArray) -> Noise:
        if self.fits_terms:
            kind = likeliest_kind(left, scatter, channel.freedom, channel.terms.colour.redundancy)
        else:
            kind = np.full(len(left), PER_CHAIN * (self._settings.noise == "per-chain"))
        return Noise.of_kind(kind * (left.shape[1] > 1), left, scatter)

    def _interference(self, channel: Channel, noise: Noise) -> tuple[Interference, ComplexArray]:
        """And the residual that it would leave."""
        old, turn = channel.terms.interference, channel.turn[:, None]
        found = Interference(*(each.copy() for each in vars(old).values()))
        freedom = (self.rows - channel.rank) * self.has_room(channel)
        left = channel.residual * turn
        floor = residual_floor(channel.energy)
        left = revise_outliers(found, left, freedom, floor, self.prior.most_outliers)
        in_band = self.prior.in_band
        dc_in_band = in_band.take(np.rint(-channel.cfo * len(in_band)).astype(int), mode="wrap")
        dc_visible = 1 - self.prior.hole(channel.rank) * dc_in_band
        left = revise_tones(found, left, self.prior.rows.start, noise, freedom, 0, dc_visible)

        share = image_share(noise.whitened(left), (channel.terms.reference * channel.turn).conj())
        seen = noise.nats(share, freedom) > by_chance(left.shape[1], TERM_CHANCE)
        if len(k := places_of(seen | old.image.any(axis=1))):
            mirrored, profile = (channel.signal[k] * turn[k]).conj(), channel.terms.profile[k]
            spanned = self.prior.in_span(mirrored * turn[k].conj())
            taken = self.prior.shrink(spanned, profile, channel.variance[k, None].repeat(2, 1))[1]
            distinct = mirrored - self.prior.from_span(taken) * turn[k]
            found.image[k] = image_gains(old.image[k], left[k], mirrored, distinct, freedom[k])
            left[k] -= (found.image[k] - old.image[k])[..., None] * distinct
        if not (touched := (found.spent + old.spent) > 0).any():
            return found, channel.residual
        return found, np.where(touched[:, None, None], left * turn.conj(), channel.residual)

    def phases(
        self, channel: Channel, terms: Terms, residual: ComplexArray
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Each block's phase with its weight, and whether a frame has enough of them."""
        freedom, block = self.rows - channel.rank, min(self.phase_block, self.rows // 2)
        signal, residual = (
            terms.colour.whitened(terms.noise.whitened(x)) for x in (channel.signal, residual)
        )
        enough = freedom >= phase_noise.LEAST_BLOCKS * self.phase_block
        seen = phase_noise.observe(
            signal, residual, channel.terms.track, np.maximum(freedom, 1), block
        )
        return *seen, enough

    def _revise_phase(self, channel: Channel, new: Terms, residual: ComplexArray) -> FloatArray:
        """Follows the phase noise that a frame shows by itself. Returns its misfit's change."""
        phase, weight, enough = self.phases(channel, new, residual)
        if self.phase_noise is None:
            nats = phase_noise.level_nats(phase, weight, self.phase_block) * enough[:, None]
            new.phase_nats = nats
            new.phase_noise = phase_noise.likeliest_level(nats, phase_noise.OWN_PROOF)
        else:
            new.phase_noise = self.phase_noise * enough
        change = np.zeros(len(phase))
        if len(k := places_of(new.phase_noise + channel.terms.phase_noise)):
            block, rows = self.phase_block, self.prior.rows
            followed = phase_noise.follow(phase[k], weight[k], new.phase_noise[k], block, rows)
            new.cfo, new.track = new.cfo.copy(), new.track.copy()
            new.cfo[k] = self._settings.clip(new.cfo[k] + followed.cfo_step)
            step = followed.track - new.track[k] + self._ramp.imag * followed.cfo_step[:, None]
            step -= step.mean(axis=1, keepdims=True)
            left = residual[k] - 1j * step[:, None] * channel.signal[k]
            change[k] = np.abs(real_inner(left, left) - real_inner(residual[k], residual[k]))
            new.track[k] = followed.track
        return change

# SPDX-License-Identifier: GPL-3.0-or-later
"""One model of each frame, in which every effect is a term that a test switches on.

    y_i[n] = exp(j 2 pi f n + j walk[n]) sum_d h_id t[n - d] + lines + image + noise

The taps are fitted to the frame without the other terms, and those to what the taps leave, in
turn. A term that acts on the samples is taken out of them, so the rest sees a plain frame.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from gnuradio.mmsync.dsp.algebra import energy_of, hermitian
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray, FloatArray, IntArray
from gnuradio.mmsync.dsp.estimation.bases import with_tails
from gnuradio.mmsync.dsp.settings import ModelSettings
from gnuradio.mmsync.dsp.training.spectrum import grid_size, occupied_band

from . import colour, phase_noise
from .faults import LEAST_FREEDOM, check_fit
from .image import has_image, image_gains
from .lines import MOST_LINES, find_lines, line_amplitudes, tones
from .residual import Residual
from .selection import TapChooser, choose_noise
from .tails import needs_tails
from .taps import Noise, TapBasis, derotate, loaded, noise_weights, refine_cfo, rotation

_MOST_ROUNDS = 6
_SETTLED = 0.01  # of the residual's energy, by which a round may still change a frame


@dataclass
class Models:
    """Each array has a row for each frame."""

    received: ComplexArray  # (frames, chains, N)
    cleaned: ComplexArray  # without the lines, the image and the track
    cfo: FloatArray
    taps: IntArray
    tails: BoolArray
    noise: IntArray
    lines: FloatArray  # (frames, MOST_LINES) frequencies, NaN where there is none
    line_gains: ComplexArray  # (frames, chains, MOST_LINES), at the first sample
    image: ComplexArray  # (frames, chains)
    coloured: BoolArray
    filtered: BoolArray  # by the predictor
    predictor: ComplexArray  # (frames, order + 1)
    redundancy: FloatArray  # of the noise behind that filter
    spread: FloatArray  # its redundancy without the filter
    in_band: FloatArray  # the noise where the signal is, over its mean
    track: FloatArray  # (frames, N) radians
    level: FloatArray  # of the phase noise
    walk_vars: FloatArray  # (frames, 2): what it adds for the CFO and for the phase
    nats: FloatArray  # (frames, levels)
    left_over: FloatArray  # (frames, chains): the residual's energy
    signal: FloatArray  # likewise
    flags: IntArray

    @classmethod
    def plain(cls, received: ComplexArray, cfo: FloatArray) -> "Models":
        count, chains, length = received.shape

        def each(value: Any, *shape: int) -> Any:
            return np.full((count, *shape), value)

        return cls(
            received=received,
            cleaned=received.copy(),
            cfo=cfo.copy(),
            taps=each(1),
            tails=each(False),
            noise=each(int(Noise.COMMON)),
            lines=each(np.nan, MOST_LINES),
            line_gains=each(0j, chains, MOST_LINES),
            image=each(0j, chains),
            coloured=each(False),
            filtered=each(False),
            predictor=each(0j, colour.filter_order(length) + 1),
            redundancy=each(1.0),
            spread=each(1.0),
            in_band=each(1.0),
            track=each(0.0, length),
            level=each(0.0),
            walk_vars=each(0.0, 2),
            nats=each(0.0, len(phase_noise.LEVELS)),
            left_over=each(0.0, chains),
            signal=each(0.0, chains),
            flags=each(0),
        )

    def take(self, which: IntArray) -> "Models":
        return Models(*(getattr(self, each.name)[which] for each in fields(self)))

    def put(self, which: IntArray, part: "Models") -> None:
        for each in fields(self):
            getattr(self, each.name)[which] = getattr(part, each.name)

    @property
    def line_count(self) -> IntArray:
        return np.count_nonzero(~np.isnan(self.lines), axis=1)

    @property
    def has_terms(self) -> BoolArray:
        in_samples = (self.line_count > 0) | self.image.any(axis=1) | (self.level > 0)
        return in_samples | self.coloured | self.tails

    def filter_of(self, group: IntArray | slice) -> ComplexArray | None:
        """The predictors of frames that are all filtered, or none of them."""
        return self.predictor[group] if self.filtered[group].all() else None

    def line_samples(self, n: IntArray) -> ComplexArray:
        return self.line_gains @ tones(self.lines, n)

    def clean(self) -> None:
        rest = self.received - self.line_samples(np.arange(self.received.shape[-1]))
        rest -= self.image[..., None] * rest.conj()
        self.cleaned = rest * np.exp(-1j * self.track)[:, None]


class Fitter:
    def __init__(
        self, training: ComplexArray, chains: int, settings: ModelSettings, taps: int | None
    ) -> None:
        """`taps` is None to choose them for each frame."""
        self.training, self._settings, self._taps = training, settings, taps
        self.chooser = None if taps else TapChooser(training, chains)
        self._bases: dict[tuple[int, bool], TapBasis] = {}
        self.fits_terms = settings.noise == "auto"
        self._order = colour.filter_order(len(training))
        grid, band = grid_size(len(training)), occupied_band(training)
        self._spectrum = np.abs(np.fft.fft(training, grid)) ** 2
        self.band = np.isin(np.arange(grid), band if len(band) else np.arange(grid)) * 1.0
        self._block = phase_noise.block_size(len(training), self.band.mean())
        level = settings.phase_noise
        self.level = ("auto" if self.fits_terms else 0) if level is None else level

    def basis(self, taps: int, tails: bool = False) -> TapBasis:
        if (taps, tails) not in self._bases:
            t, share = self.training, self.band.mean()
            self._bases[taps, tails] = (
                with_tails(self.basis(taps), t, share) if tails else TapBasis.of(t, taps)
            )
        return self._bases[taps, tails]

    def groups(self, m: Models, which: IntArray) -> Iterator[tuple[IntArray, TapBasis, Noise]]:
        """The frames that share a basis, and their noise model in space and time."""
        keys = (m.taps * len(Noise) + m.noise) * 8 + 4 * m.tails + 2 * m.coloured + m.filtered
        keys = keys[which]
        for key in np.unique(keys):
            group = which[keys == key]
            k = group[0]
            basis = self.basis(int(m.taps[k]), bool(m.tails[k]))
            yield group, basis, Noise(m.noise[k])

    def fit(self, received: ComplexArray, cfo: FloatArray) -> Models:
        """`cfo` must be within the main lobe."""
        m, active = Models.plain(received, cfo), np.arange(len(received))
        if not self.fits_terms and not self.level:
            self._choose(m, active)
            return m
        self._test_models(m, active)
        # The taps could take a tone for echoes, so lines come first where there are several.
        if self.fits_terms and (echoing := np.flatnonzero(m.taps > 1)).size:
            part = m.take(echoing)
            self._fit_lines(part, self._residual(part, self.basis(1)))
            m.put(echoing, part)
            self._test_models(m, echoing[part.line_count > 0])
        self._refine_and_retest(m, active)
        for round_number in range(_MOST_ROUNDS):
            before = m.cleaned[active], m.coloured[active]
            if round_number:
                self._choose(m, active)
            self._examine(m, active, update_terms=True)
            change = energy_of(m.cleaned[active] - before[0]).sum(axis=1)
            moving = change > _SETTLED * m.left_over[active].sum(axis=1)
            # A new predictor changes no sample, but the fit, and so needs two more rounds.
            filtering = (m.coloured[active] != before[1]) | (
                m.filtered[active] & (round_number < 2)
            )
            active = active[moving | filtering]
            if len(active) == 0:
                break
        self._refine(m, np.flatnonzero(m.has_terms & (m.level == 0)))
        return m

    def set_phase_noise(self, m: Models, levels: FloatArray, settled: BoolArray) -> None:
        """Tracks each frame again at its final level. Where that is not `settled`, it only widens
        the error bars, and the walk counts as noise."""
        which = np.flatnonzero(levels != m.level)
        for group, basis, noise in self.groups(m, which):
            part = m.take(group)
            self._track(part, self._residual(part, basis), noise, levels[group])
            m.put(group, part)
        if (early := np.flatnonzero((levels > 0) & ~settled)).size:
            part = m.take(early)
            part.track[:] = 0
            part.clean()
            m.put(early, part)
            self._refine(m, early)
        if len(which) or len(early):
            self._examine(m, np.union1d(which, early), update_terms=False)

    def _choose(self, m: Models, which: IntArray) -> None:
        self._test_models(m, which)
        self._refine_and_retest(m, which)

    def _refine_and_retest(self, m: Models, which: IntArray) -> None:
        """A wrong model biases the CFO, which blurs the tests; so those frames go round again."""
        which = which[((m.taps > 1) | (m.noise != Noise.COMMON) | m.has_terms)[which]]
        self._refine(m, which)
        if self.chooser or self.fits_terms:
            self._test_models(m, which)
            self._refine(m, which)

    def _test_models(self, m: Models, which: IntArray) -> None:
        for filtered in set(m.filtered[which].tolist()):
            group = which[m.filtered[which] == filtered]
            still = derotate(m.cleaned[group], m.cfo[group], slice(None))
            taps = np.full(len(group), self._taps or 1)
            if self.chooser:
                correlated = m.noise[group] == Noise.CORRELATED
                taps = self.chooser.choose(
                    still, correlated, m.filter_of(group), m.redundancy[group]
                )
            m.taps[group], m.tails[group] = taps, False
            m.noise[group] = (
                Noise.PER_CHAIN if self._settings.noise == "per-chain" else Noise.COMMON
            )
            for count in set(taps.tolist()) if self.fits_terms else ():
                self._test_tails_and_noise(m, group[taps == count], still[taps == count], count)

    def _test_tails_and_noise(
        self, m: Models, group: IntArray, still: ComplexArray, taps: int
    ) -> None:
        plain = colour.Prewhitened(still, self.basis(taps), m.filter_of(group))
        m.noise[group] = choose_noise(plain.rows, plain.basis, m.redundancy[group])
        # Behind a filter, which drops the first rows, the tails' columns would not be determined.
        if self.chooser and (taps > 1 or not self.band.all()) and not m.filtered[group[0]]:
            wider = self.basis(taps, True)
            m.tails[group] = tails = needs_tails(plain.rows, plain.basis, wider)
            if tails.any():
                tailed = group[tails]
                m.noise[tailed] = choose_noise(plain.rows[tails], wider, m.redundancy[tailed])

    def _refine(self, m: Models, which: IntArray) -> None:
        for group, basis, noise in self.groups(m, which):
            cfo = m.cfo[group]
            still = derotate(m.cleaned[group], cfo, slice(None))
            white = colour.Prewhitened(still, basis, m.filter_of(group))
            m.cfo[group] = self._settings.clip(cfo + refine_cfo(white.frames, white.basis, noise))

    def _residual(self, m: Models, basis: TapBasis) -> Residual:
        still = derotate(m.cleaned, m.cfo, slice(None))
        fitted = colour.Prewhitened(still, basis, m.filter_of(slice(None))).coordinates()
        return Residual(still[..., basis.rows], basis.expand(fitted), basis)

    def _examine(self, m: Models, which: IntArray, update_terms: bool) -> None:
        for group, basis, noise in list(self.groups(m, which)):
            part = m.take(group)
            residual = self._residual(part, basis)
            roomy = basis.freedom >= LEAST_FREEDOM + self._order
            if update_terms and roomy and self.fits_terms:
                for term in (self._fit_lines, self._fit_image):
                    if term(part, residual):
                        residual = self._residual(part, basis)
                if self._order:
                    self._fit_colour(part, residual)
            if update_terms and self.level and basis.freedom >= LEAST_FREEDOM * self._block:
                self._track(part, residual, noise, None)
            if roomy and self.fits_terms:
                part.flags = check_fit(residual, part.in_band, part.spread)
            part.left_over = energy_of(residual.values) + residual.floor
            part.signal = energy_of(residual.signal)
            m.put(group, part)

    def _turn(self, m: Models, rows: slice) -> ComplexArray:
        """What the frames have been derotated by, (frames, 1, rows)."""
        turn = rotation(m.cfo, rows.stop)[:, rows]
        return (turn * np.exp(1j * m.track[:, rows]) if m.track.any() else turn)[:, None]

    def _fit_lines(self, m: Models, residual: Residual) -> bool:
        """Returns whether any frame's samples changed; so does `_fit_image`."""
        basis, had_lines = residual.basis, m.line_count.any()
        n, turn = np.arange(basis.rows.start, basis.rows.stop), self._turn(m, basis.rows)
        values = residual.values * turn + (m.line_samples(n) if had_lines else 0)
        m.lines = find_lines(values, residual.floor, basis.freedom)
        if not had_lines and not m.line_count.any():
            return False
        m.line_gains = line_amplitudes(values * turn.conj(), tones(m.lines, n) * turn.conj(), basis)
        m.clean()
        return True

    def _fit_image(self, m: Models, residual: Residual) -> bool:
        basis, had_image = residual.basis, m.image.any()
        turn = self._turn(m, basis.rows)
        if had_image:
            image = basis.remainder(m.image[..., None] * (residual.signal * turn**2).conj())
            residual = Residual(residual.signal + residual.values + image, residual.signal, basis)
        found = has_image(residual, turn)
        if not had_image and not found.any():
            return False
        m.image = image_gains(residual, turn) * found[:, None]
        m.clean()
        return True

    def _fit_colour(self, m: Models, residual: Residual) -> None:
        m.coloured = colour.is_coloured(residual, self._order)
        m.in_band[:] = m.redundancy[:] = m.spread[:] = 1
        m.filtered = m.coloured.copy()
        if not m.coloured.any():
            return
        values = residual.values[m.coloured]
        m.spread[m.coloured] = m.redundancy[m.coloured] = colour.redundancy(values, self._order)
        m.in_band[m.coloured] = colour.level_in(values, self._spectrum)
        m.filtered &= colour.worth_filtering(m.in_band, len(self.training))
        m.tails &= ~m.filtered
        values = residual.values[m.filtered]
        predictor = colour.fit_predictor(values, m.in_band[m.filtered], self._order)
        m.predictor[m.filtered] = predictor
        m.redundancy[m.filtered] = colour.redundancy(
            colour.filtered(values, predictor), self._order
        )

    def _track(
        self, m: Models, residual: Residual, noise: Noise, levels: FloatArray | None
    ) -> None:
        """Without `levels`, at the level given in the settings, or else each frame's own."""
        rows, block = residual.basis.rows, self._block
        if residual.basis.freedom < LEAST_FREEDOM * block:
            return
        precision = noise_weights(
            loaded(residual.values @ hermitian(residual.values), residual.floor), noise
        )
        # Taps beyond the first take up their share of a phase error, as they do of noise.
        left = residual.basis.freedom / (residual.values.shape[-1] - 1)
        phase, weight = phase_noise.observe(
            residual.signal, residual.values / left, precision, block
        )
        phase += (
            m.track[:, rows][:, : phase.shape[1] * block].reshape(*phase.shape, block).mean(axis=-1)
        )
        if levels is None and self.level == "auto":
            m.nats = phase_noise.likelihoods(phase, weight, block)
            levels = phase_noise.likeliest(m.nats, phase_noise.OWN_PROOF)
        elif levels is None:
            levels = np.full(len(phase), self.level)
        if not levels.any() and not m.level.any():
            return
        step, track, *added = phase_noise.follow(
            phase, weight, levels, block, rows, m.track.shape[1]
        )
        tracked = levels > 0
        m.cfo = self._settings.clip(m.cfo + step * (tracked | (m.level > 0)))
        m.level, m.track, m.walk_vars = levels, track * tracked[:, None], np.stack(added, axis=1)
        m.clean()

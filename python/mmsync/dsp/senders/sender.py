# SPDX-License-Identifier: GPL-3.0-or-later
"""One training among several, and its matches."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..algebra import energy_of, phasors
from ..checks import ComplexArray
from ..detection.detector import Detections, Detector
from ..estimation.channel import Channel
from ..estimation.priors.choice import prior_for
from ..estimation.priors.span import extended
from ..estimation.stages import Stages
from ..settings import ModelSettings, SearchSettings


class Match(NamedTuple):
    """One of `Detections`."""

    start: int
    cfo: float
    score: float
    timing: float
    flag_bits: int
    cfo_var: float = 0.0

    @classmethod
    def each(cls, found: Detections | None, origin: int = 0) -> list["Match"]:
        if not found:
            return []
        columns = found.start + origin, found.cfo, found.score, found.timing, found._flag_bits
        return list(map(cls, *(column.tolist() for column in columns)))


class Sender:
    """One training's search of the stream, and its tools for the samples around a burst."""

    def __init__(self, name: object, detector: Detector, settings: SearchSettings) -> None:
        self.name, self.detector, self._settings = name, detector, settings
        self.training, self.length = detector.training, detector.length

    @cached_property
    def nearby(self) -> Detector:
        return self.with_training(self.training).detector

    @cached_property
    def _stages(self) -> Stages:
        settings = ModelSettings(self._settings.max_cfo, self._settings.center_cfo)
        return Stages(
            prior_for(np.atleast_2d(self.training), "auto"), self.detector.chains, settings
        )

    @cached_property
    def _extended(self) -> ComplexArray:
        prior = self._stages.prior
        return np.array([extended(row, prior.symbol) for row in prior.trainings])

    def with_training(self, training: ComplexArray) -> "Sender":
        """One that searches only nearby."""
        settings = replace(self._settings, period=None, integrate=1, threads=1)
        return Sender(None, Detector(training, self.detector.chains, settings), settings)

    def set_min_score(self, min_score: float) -> None:
        self._settings = replace(self._settings, min_score=min_score)
        self.detector.set_min_score(min_score)
        vars(self).pop("nearby", None)

    def evidence(self, match: Match) -> float:
        """Nats, by which the matches of different trainings compare."""
        return -self.length * self.detector.band_share * float(np.log1p(1e-9 - match.score))

    def energy(self, frame: ComplexArray, cfo: float) -> float:
        """What one tap takes from (chains, N)."""
        taps = self.training * np.exp(2j * np.pi * cfo * np.arange(self.length))
        return float(energy_of((frame @ taps.conj().T).ravel()))

    def unfitted(self, signals: ComplexArray, channel: Channel) -> ComplexArray:
        """What the taps of that fit would leave of each of (any, chains, N)."""
        prior, count = self._stages.prior, len(signals)
        profile, shares = (
            channel.terms.profile.repeat(count),
            np.tile(channel.variance, (count, 2, 1)),
        )
        return signals - prior.from_span(prior.shrink(prior.in_span(signals), profile, shares)[1])

    def fit_rows(self, frame: ComplexArray, cfo: float) -> tuple[ComplexArray, Channel]:
        """Each row's signal (tx, chains, samples), with equally many more samples on each side."""
        stages, prior = self._stages, self._stages.prior
        channel = stages.channel(frame[None], np.array([cfo]))
        taps = channel.taps(prior)[0, ..., : 2 * prior.farthest_tap + 1].swapaxes(0, 1)
        count = self._extended.shape[1] + taps.shape[-1] - 1
        size, more = fft.next_fast_len(count), (count - self.length) // 2
        spectra = fft.fft(taps, size) * fft.fft(self._extended, size)[:, None]
        signals = fft.ifft(spectra)[..., :count] * phasors(channel.cfo, count, -more)
        # The rows share what the neighbours, the pulses' far tails and the phase noise add.
        inside, power = signals[..., more : more + self.length], energy_of(signals) + 1e-300
        rest = channel.signal[0] * channel.turn - inside.sum(axis=0)
        inside += rest * (power / power.sum(axis=0))[..., None]
        return signals, channel

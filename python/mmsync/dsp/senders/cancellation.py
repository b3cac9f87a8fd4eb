# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts that overlap: each is fitted to what the others' fits leave."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra import energy_of, phasors
from ..checks import ComplexArray
from ..detection.detector import Detections, Detector
from ..detection.peaks import least_spacing
from ..estimation.priors.choice import prior_for
from ..estimation.priors.span import extended
from ..estimation.stages import Stages
from ..history import History
from ..settings import ModelSettings, SearchSettings

# A match may be only the other bursts' likeness to its training. Once they are cancelled, it must
# keep this many times the energy that they gave it: if it has been found without cancelling, and if
# it is significant afterwards. Real radios can be cancelled by more than those 13 dB.
_STANDS_ALONE, _OVER_THE_RESIDUE = 4.0, 0.05
_MOST_ROUNDS, _SETTLED = 8, 0.01  # of the residual's energy, by which a round may lower it
_MOST_HIDDEN = 16


class Match(NamedTuple):
    """One of `Detections`."""

    start: int
    cfo: float
    score: float
    timing: float
    flag_bits: int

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
        settings = replace(self._settings, period=None, integrate=1, threads=1)
        return Detector(self.training, self.detector.chains, settings)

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

    def fit(self, frame: ComplexArray, cfo: float) -> tuple[ComplexArray, float, float]:
        """The burst's signal, with as many more samples on each side; its CFO; and its columns."""
        stages, prior = self._stages, self._stages.prior
        channel = stages.channel(frame[None], np.array([cfo]))
        taps = channel.taps(prior)[0, ..., : 2 * prior.farthest_tap + 1]
        signal = np.array([sum(map(np.convolve, rows, self._extended)) for rows in taps])
        more = (signal.shape[1] - self.length) // 2
        signal *= phasors(channel.cfo, signal.shape[1], -more)
        signal[:, more : more + self.length] = channel.signal[0] * channel.turn
        return signal, float(channel.cfo[0]), float(channel.rank[0])


@dataclass(eq=False)
class Burst:
    sender: Sender
    match: Match
    signal: ComplexArray = None  # (chains, samples), centred on the training
    columns: float = 0  # that its fit has spent

    @property
    def start(self) -> int:
        return self.match.start

    @property
    def end(self) -> int:
        return self.start + self.sender.length

    def overlap(self, other: "Burst") -> int:
        return max(min(self.end, other.end) - max(self.start, other.start), 0)

    def repeats(self, other: "Burst") -> bool:
        """Two forms of one training cannot overlap, any more than one can itself."""
        shorter = min(self.sender.length, other.sender.length)
        allowed = shorter - least_spacing(shorter)
        return self.sender.name == other.sender.name and self.overlap(other) > allowed


class Scene:
    """The samples around some bursts, from which those that are accepted have been cancelled."""

    def __init__(self, samples: ComplexArray, origin: int, earlier: Iterable[Burst]) -> None:
        """`earlier` are fitted already, and stay as they are."""
        self._samples, self._origin, self._earlier = samples, origin, list(earlier)
        self._residual = samples.astype(complex)
        self.accepted: list[Burst] = []
        for burst in self._earlier:
            self._add(burst, -1)

    def _add(self, burst: Burst, sign: int) -> None:
        if burst.signal is not None:
            size = burst.signal.shape[1]
            first = burst.start - self._origin - (size - burst.sender.length) // 2
            low, high = np.clip([first, first + size], 0, self._residual.shape[1])
            self._residual[:, low:high] += sign * burst.signal[:, low - first : high - first]

    def _frame(self, samples: ComplexArray, burst: Burst) -> ComplexArray:
        return samples[:, burst.start - self._origin : burst.end - self._origin]

    def _neighbours(self, burst: Burst) -> list[Burst]:
        others = self._earlier + self.accepted
        return [other for other in others if other is not burst and other.overlap(burst)]

    def _search(self, sender: Sender, first: int, stop: int) -> list[Match]:
        history = History.of(self._residual.astype(np.complex64))
        found = sender.nearby.within(history, first - self._origin, stop - first)
        return Match.each(found, self._origin)

    def _is_its_own(self, burst: Burst, least: float) -> bool:
        if any(map(burst.repeats, self._neighbours(burst))):
            return False
        left, whole = (self._frame(each, burst) for each in (self._residual, self._samples))
        own, given = (burst.sender.energy(each, burst.match.cfo) for each in (left, whole - left))
        return own >= least * given

    def _refit(self, burst: Burst, moving: bool = False) -> None:
        self._add(burst, 1)
        if moving:  # its start, score and flags were those of the mixture
            reach = burst.sender.nearby.reach
            near = self._search(burst.sender, burst.start - reach, burst.start + reach + 1)
            burst.match = next(iter(near), burst.match)
        frame = self._frame(self._residual, burst)
        burst.signal, cfo, burst.columns = burst.sender.fit(frame, burst.match.cfo)
        burst.match = burst.match._replace(cfo=cfo)
        self._add(burst, -1)

    def _accept(self, burst: Burst) -> None:
        self.accepted.append(burst)
        self._refit(burst, moving=burst.sender.detector.timing_known)

    def _settle(self) -> None:
        crowded = [burst for burst in self.accepted if self._neighbours(burst)]

        def left_over() -> float:
            return sum(float(energy_of(self._frame(self._residual, b)).sum()) for b in crowded)

        for turn in range(_MOST_ROUNDS * bool(crowded)):
            before = left_over()
            for burst in crowded:
                self._refit(burst, moving=turn == 1)
            if turn and left_over() > (1 - _SETTLED) * before:
                break

    def sort_out(self, candidates: list[Burst]) -> None:
        """Accepts those that are more than the likeness of a stronger one."""
        for burst in sorted(candidates, key=lambda each: -each.sender.evidence(each.match)):
            if self._is_its_own(burst, _STANDS_ALONE * (not burst.sender.detector.timing_known)):
                self._accept(burst)
        self._settle()

    def uncover(self, senders: Sequence[Sender], span: tuple[int, int], bounds: range) -> None:
        """Accepts the bursts that the others have hidden: in `span`, and wholly within `bounds`."""
        for _ in range(_MOST_HIDDEN):
            hidden = [
                burst
                for sender in senders
                if any(other.sender.name != sender.name for other in self.accepted)
                for match in self._search(sender, span[0] - sender.length + 1, span[1])
                if (burst := Burst(sender, match)).start in bounds and burst.end - 1 in bounds
                if self._is_its_own(burst, _OVER_THE_RESIDUE)
            ]
            if not hidden:
                return
            self._accept(max(hidden, key=lambda each: each.sender.evidence(each.match)))
            self._settle()

    def alone(self, burst: Burst) -> ComplexArray | None:
        """Its frame (chains, N) as if the others had not been sent; None if none overlaps it."""
        if not (others := self._neighbours(burst)):
            return None
        length = burst.sender.length
        # The others' fits have taken some of the noise with them, which would flatter its SNR.
        taken = sum(other.columns * other.overlap(burst) / other.sender.length for other in others)
        freedom = length - burst.columns
        restored = np.sqrt(freedom / max(freedom - taken, freedom / 2))
        own = burst.signal[:, (burst.signal.shape[1] - length) // 2 :][:, :length]
        return own + restored * self._frame(self._residual, burst)

# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts that overlap: each is fitted to what the others' fits leave."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra import energy_of
from ..checks import ComplexArray
from ..detection.peaks import least_spacing
from ..history import History
from .groups import Group
from .sender import Match, Sender

# A match may be only the other bursts' likeness to its training. Once they are cancelled, it must
# keep this many times the energy that they gave it: if it has been found without cancelling, and if
# it is significant afterwards. Real radios can be cancelled by more than those 13 dB.
_STANDS_ALONE, _OVER_THE_RESIDUE = 4.0, 0.05
_MOST_ROUNDS, _SETTLED = 8, 0.01  # of the residual's energy, by which a round may lower it
_MOST_HIDDEN = 16
_AS_GOOD = 1.1  # ratio of two fits' errors, within which the joint one counts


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

    def _move(self, burst: Burst, reach: int) -> None:
        """To its best match within reach. Its own signal must not be cancelled."""
        near = self._search(burst.sender, burst.start - reach, burst.start + reach + 1)
        match = next(iter(near), burst.match)._replace(cfo_var=burst.match.cfo_var)
        if burst.signal is not None and (later := match.start - burst.start):
            burst.signal = np.pad(burst.signal, [(0, 0), (max(-2 * later, 0), max(2 * later, 0))])
        burst.match = match

    def _refit(self, burst: Burst, moving: bool = False) -> None:
        self._add(burst, 1)
        if moving:  # its start, score and flags were those of the mixture
            self._move(burst, burst.sender.nearby.reach)
        frame = self._frame(self._residual, burst)
        signals, channel = burst.sender.fit_rows(frame, burst.match.cfo)
        burst.signal, burst.columns = signals.sum(axis=0), float(channel.rank[0])
        burst.match = burst.match._replace(cfo=float(channel.cfo[0]))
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

    def _swap(self, old: list[Burst], new: list[Burst]) -> None:
        for burst, sign in [*((each, 1) for each in old), *((each, -1) for each in new)]:
            self._add(burst, sign)
        self.accepted = [burst for burst in self.accepted if burst not in old] + new

    def _error(self, over: Burst, fitted: list[Burst]) -> float:
        """Akaike's, within one's frame."""
        length = over.sender.length
        columns = sum(each.columns * each.overlap(over) / each.sender.length for each in fitted)
        share = min(columns / length, 0.5)
        return float(energy_of(self._frame(self._residual, over)).sum()) * (1 + share) / (1 - share)

    def solve_together(self, group: Group, bounds: range) -> None:
        """Fitted in turn, like trainings settle far from the truth, and one may hide another."""
        waiting = [burst for burst in self.accepted if burst.sender in group.members]
        while waiting:
            first = max(waiting, key=lambda each: each.sender.evidence(each.match))
            old = [burst for burst in waiting if 2 * burst.overlap(first) > first.sender.length]
            waiting = [burst for burst in waiting if burst not in old]
            self._swap(old, [])
            joint, new = self._as_one_frame(group, first, bounds)
            self._swap([], old)
            if not new or [each.sender for each in old] == [new[0].sender] * len(new):
                continue
            apart = self._error(joint, old)
            self._swap(old, new)
            if self._error(joint, new) > _AS_GOOD * apart:
                self._swap(new, old)
                continue
            for burst in new:  # each has a start and a score of its own
                self._add(burst, 1)
                self._move(burst, joint.sender.length // 8 * bool(joint.sender.detector.reach))
                self._add(burst, -1)

    def _as_one_frame(self, group: Group, near: Burst, bounds: range) -> tuple[Burst, list[Burst]]:
        """The group's frame, and a burst for each member that it holds."""
        together, reach = group.together, near.sender.length // 2 * bool(near.sender.nearby.reach)
        matches = self._search(together, near.start - reach, near.start + reach + 1)
        joint = Burst(together, max(matches, key=lambda each: each.score, default=near.match))
        if not matches or joint.start not in bounds or joint.end - 1 not in bounds:
            return joint, []
        return joint, [
            Burst(sender, joint.match._replace(cfo=cfo, cfo_var=cfo_var), signal, columns)
            for sender, signal, cfo, cfo_var, columns in group.fit(
                self._frame(self._residual, joint), joint.match.cfo
            )
        ]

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

# SPDX-License-Identifier: GPL-3.0-or-later
"""The search for all trainings in one pass over a stream."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Generic, TypeVar

import numpy as np

from ..checks import ComplexArray
from ..detection.detector import Detections
from ..history import History
from ..training.rows import confusion_warning
from .cancellation import Burst, Scene
from .groups import groups_of
from .sender import Match, Sender

AnySender = TypeVar("AnySender", bound=Sender)


@dataclass(frozen=True)
class Batch(Generic[AnySender]):
    """Frames of one sender that follow each other."""

    sender: AnySender
    found: Detections
    alone: ComplexArray | None = None  # (frames, chains, N), if other bursts overlap them


def _batches(bursts: list[tuple[Burst, ComplexArray | None]]) -> list[Batch[Any]]:
    batches = []
    for (sender, plain), run in groupby(bursts, lambda each: (each[0].sender, each[1] is None)):
        members, frames = zip(*run, strict=True)
        found = Detections(*map(np.array, zip(*(each.match for each in members), strict=True)))
        batches.append(Batch(sender, found, None if plain else np.array(frames, np.complex64)))
    return batches


class Finder(Generic[AnySender]):
    """Gives the frames of all senders in order of start, however the stream is cut.

    Senders of one name are forms of one training, and the first of its bursts shows which is sent.
    """

    def __init__(self, senders: list[AnySender], look_ahead: int) -> None:
        """`look_ahead` is the samples after a frame that its later stages read."""
        self._all, self._look_ahead = senders, look_ahead
        self._order: dict[Sender, int] = {sender: k for k, sender in enumerate(senders)}
        self._groups = groups_of(list(senders))
        self._longest = max(sender.length for sender in senders)
        self._margin = max(sender.detector.margin for sender in senders) + self._longest // 2
        self.look_back = max(sender.detector.look_back for sender in senders)
        self.look_back += (len(senders) > 1) * self._margin
        self.restart()

    def restart(self) -> None:
        self.senders = list(self._all)  # those that are still looked for
        self._frames: Counter[object] = Counter()
        self._waiting: list[Burst] = []
        self._recent: list[Burst] = []  # given already, but their signals reach further
        for sender in self.senders:
            sender.detector.restart()

    @property
    def _searched(self) -> int:
        return min(sender.detector.settled for sender in self.senders)

    @property
    def settled(self) -> int:
        """No frame still to come starts before this sample."""
        if len(self.senders) == 1:
            return self._searched
        return min([self._searched, *(each.start for each in self._waiting[:1])]) - self._longest

    def advance(self, history: History) -> list[Batch[AnySender]]:
        given: list[tuple[Burst, ComplexArray | None]] = []
        stale: Sequence[Sender] = self.senders
        while len(self.senders) > 1:
            for sender in stale:
                matches = Match.each(sender.detector.advance(history))
                self._waiting += (Burst(sender, match) for match in matches)
            self._waiting.sort(key=self._place)
            if not self._waiting or not (history.ended or self._is_ripe(history)):
                return _batches(given)
            stale = self._decide(history, given)
        (sender,) = self.senders
        given += ((burst, None) for burst in self._waiting)
        self._waiting = []
        found = sender.detector.advance(history)
        return _batches(given) + ([Batch(sender, found)] if found else [])

    def _place(self, burst: Burst) -> tuple[int, int]:
        return burst.start, self._order[burst.sender]

    def _is_ripe(self, history: History) -> bool:
        horizon = self._waiting[0].start + 2 * self._longest
        needed = horizon + 2 * self._longest + max(self._margin, self._look_ahead)
        return self._searched >= horizon and history.end >= needed

    def _decide(
        self, history: History, given: list[tuple[Burst, ComplexArray | None]]
    ) -> list[Sender]:
        """Settles the first waiting burst and those that overlap it. Returns the senders whose
        search has to go over some samples again."""
        first, group = self._waiting[0], self._waiting[:1]
        for burst in self._waiting[1:]:
            if burst.start >= min(max(b.end for b in group), first.start + 2 * self._longest):
                break
            group.append(burst)
        del self._waiting[: len(group)]
        span = first.start, max(burst.end for burst in group)
        origin, commit = span[0] - self._longest - self._margin, first.end
        size = span[1] + self._longest + self._margin - origin
        scene = Scene(history.frames(np.array([origin]), size)[0], origin, self._recent)
        doubts = {burst: burst.match for burst in group}
        scene.sort_out(group)
        self._retire_other_forms(scene.accepted)
        bounds = range(max((burst.start for burst in self._recent), default=0), history.end)
        if not first.sender.detector.timing_known:
            scene.uncover(self.senders, span, bounds)
            self._retire_other_forms(scene.accepted)
        for alike in self._groups:
            scene.solve_together(alike, bounds)

        self._recent = [burst for burst in self._recent if burst.end > origin]
        later = []
        for burst in sorted(scene.accepted, key=self._place):
            if burst.sender not in self.senders:
                continue
            if burst is not first and burst.start >= commit:
                later.append(Burst(burst.sender, burst.match))
            elif history.intact(np.array([burst.start]), burst.sender.length)[0]:
                given.append((burst, scene.alone(burst)))
                self._recent.append(burst)
                self._frames[burst.sender.name] += 1
        self._waiting = [b for b in later + self._waiting if b.sender in self.senders]
        ghosts = {b: match for b, match in doubts.items() if b not in scene.accepted}
        return self._drop_ghosts(ghosts, scene.accepted)

    def _retire_other_forms(self, accepted: list[Burst]) -> None:
        for sender in (burst.sender for burst in accepted):
            if sender in self.senders:
                self.senders = [s for s in self.senders if s is sender or s.name != sender.name]

    def _drop_ghosts(self, ghosts: dict[Burst, Match], accepted: list[Burst]) -> list[Sender]:
        """A search that has locked on another training's burst must begin anew after it."""
        stale: list[Sender] = []
        for ghost, match in ghosts.items():
            detector = ghost.sender.detector
            detector.forget_frame(match.flag_bits)
            if ghost.sender not in self.senders or any(map(ghost.repeats, accepted)):
                continue
            if detector.unlock(ghost.end):
                again = [b for b in self._waiting if b.sender is ghost.sender]
                for burst in again:
                    detector.forget_frame(burst.match.flag_bits)
                self._waiting = [burst for burst in self._waiting if burst not in again]
                stale.append(ghost.sender)
        return stale

    @property
    def each_training(self) -> list[AnySender]:
        """In the form that is sent, or else in its first."""
        first = {sender.name: sender for sender in reversed(self.senders)}
        return [sender for sender in self.senders if first[sender.name] is sender]

    @property
    def heard(self) -> list[AnySender]:
        """Or all, if none is. What a training that is not sent has seen is the others' bursts."""
        return [
            each for each in self.each_training if self._frames[each.name]
        ] or self.each_training

    @property
    def opening_notices(self) -> list[str]:
        said = {each.name: each.detector.opening_notices for each in self.each_training}
        for group in self._groups:
            names = ", ".join(str(each.name) for each in group.members)
            if text := confusion_warning(group.together.training):
                said[names] = [text]
        return named_notices(said)

    def closing_notices(self, history: History, rate: float | None) -> list[str]:
        # The conjugate of one training may be another, and so may an alias of one in a group.
        alike = {each for group in self._groups for each in group.members if self._frames}
        conjugates = len(self.senders) == 1 or not self._frames
        said = {
            sender.name: sender.detector.closing_notices(
                history, rate, conjugates, sender not in alike
            )
            for sender in self.heard
        }
        return named_notices(said)

    def near_miss(self, rate: float | None) -> str:
        sender = max(self.heard, key=lambda each: each.detector.closest_evidence)
        text = "" if self._frames else sender.detector.near_miss(rate)
        return f"{sender.name}: {text}" if text and sender.name is not None else text


def named_notices(said: dict[object, list[str]]) -> list[str]:
    """Each notice once, behind the names of the trainings that it holds for."""
    names: dict[str, list[str]] = defaultdict(list)
    for name, own in said.items():
        for text in own:
            names[text] += [] if name is None else [str(name)]
    return [f"{', '.join(each)}: {text}" if each else text for text, each in names.items()]

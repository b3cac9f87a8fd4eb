# SPDX-License-Identifier: GPL-3.0-or-later
"""Searching for two forms of a training, until the first burst shows which of them is sent."""

from dataclasses import fields

import numpy as np

from ..history import History
from .detector import Detections, Detector


def _joined(parts: list[Detections]) -> Detections:
    return Detections(
        *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Detections))
    )


class TrainingSelector:
    """Runs several detectors until one wins. `chosen` is its place, and None until then."""

    def __init__(self, detectors: list[Detector]) -> None:
        self.detectors = detectors
        self._longest = max(detector.length for detector in detectors)
        self.restart()

    def restart(self) -> None:
        self.chosen = 0 if len(self.detectors) == 1 else None
        self._held: list[list[Detections]] = [[] for _ in self.detectors]
        for detector in self.detectors:
            detector.restart()

    @property
    def settled(self) -> int:
        if self.chosen is not None:
            return self.detectors[self.chosen].settled
        held = [int(parts[0].start[0]) for parts in self._held if parts]
        return min(held + [detector.settled for detector in self.detectors])

    def advance(self, history: History) -> Detections | None:
        if self.chosen is not None:
            return self.detectors[self.chosen].advance(history)
        for detector, parts in zip(self.detectors, self._held, strict=True):
            parts += filter(None, [detector.advance(history)])
        if not any(self._held):
            return None
        # Both must have covered the first burst, so that the choice does not depend on the chunks.
        horizon = min(parts[0].start[0] for parts in self._held if parts) + 2 * self._longest
        if not history.ended and min(each.settled for each in self.detectors) <= horizon:
            return None
        found = [_joined(parts) if parts else None for parts in self._held]
        scores = [
            each.score[each.start <= horizon].max(initial=0) if each else -1 for each in found
        ]
        self.chosen = int(np.argmax(scores))
        return found[self.chosen]

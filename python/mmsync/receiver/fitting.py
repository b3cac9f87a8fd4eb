# SPDX-License-Identifier: GPL-3.0-or-later
"""The frames between the search and their records."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby
from typing import Any

import numpy as np

from ..dsp.checks import ComplexArray
from ..dsp.detection.detector import Detections
from ..dsp.estimation.result import Estimate
from ..dsp.estimation.stages import Hints
from ..dsp.history import History
from ..dsp.senders.finder import Batch

# Much of a batch's cost is the same for any size, so the frames of several chunks are fitted
# together: of two, and of more while they are few.
_CHUNKS, _MOST_CHUNKS, _FEW_FRAMES = 2, 6, 160

Fitted = tuple[Batch[Any], Estimate]


def _hints(batch: Batch[Any]) -> Hints:
    found = batch.found
    return Hints(None if batch.sender.detector.timing_known else found.cfo, None, found._cfo_var)


def _fit_together(gathered: list[tuple[Batch[Any], ComplexArray]]) -> list[Fitted]:
    fitted = []
    for sender, run in groupby(gathered, lambda each: each[0].sender):
        batches, samples = zip(*run, strict=True)
        columns = zip(*(vars(each.found).values() for each in batches), strict=True)
        batch = Batch(sender, Detections(*map(np.concatenate, columns)))
        cuts = np.concatenate(samples)
        fitted.append(
            (batch, sender.estimator.of_cuts(cuts.__getitem__, batch.found.start, _hints(batch)))
        )
    return fitted


class FitQueue:
    """Fits batches in their order: at once, or on a thread of its own while the search goes on."""

    def __init__(self) -> None:
        self.done: deque[Fitted] = deque()
        self._thread = ThreadPoolExecutor(1, "mmsync-fit")
        self._gathered: list[tuple[Batch[Any], ComplexArray]] = []
        self._running: Future[list[Fitted]] | None = None
        self._chunks, self._first_running = 0, 0

    @property
    def first_pending(self) -> int | None:
        """The start of the first frame that is not yet `done`."""
        if self._running:
            return self._first_running
        return int(self._gathered[0][0].found.start[0]) if self._gathered else None

    def fit_now(self, history: History, batches: list[Batch[Any]]) -> None:
        self.finish()
        for batch in batches:
            estimator, starts = batch.sender.estimator, batch.found.start
            self.done.append(
                (batch, estimator.in_stream(history, starts, _hints(batch), frames=batch.alone))
            )

    def fit_later(self, history: History, batches: list[Batch[Any]]) -> None:
        """Of one chunk. The history may change as soon as this returns."""
        for batch in batches:
            cuts = batch.sender.estimator.cut(history, batch.found.start, batch.alone)
            self._gathered.append((batch, cuts))
        self._chunks += 1
        is_few = 0 < sum(len(cuts) for _, cuts in self._gathered) < _FEW_FRAMES
        if self._chunks >= (_MOST_CHUNKS if is_few else _CHUNKS):
            self._pass_on()

    def finish(self) -> None:
        while self.first_pending is not None:
            self._pass_on()

    def _pass_on(self) -> None:
        """Queues the next fit, so that its thread never stands still, and waits for the last."""
        self._chunks, (running, self._running) = 0, (self._running, None)
        if self._gathered:
            self._first_running = int(self._gathered[0][0].found.start[0])
            self._running, self._gathered = self._thread.submit(_fit_together, self._gathered), []
        if running:
            self.done += running.result()

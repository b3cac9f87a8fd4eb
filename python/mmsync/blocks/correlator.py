# SPDX-License-Identifier: GPL-3.0-or-later
"""The training_correlator block."""

from functools import partial
from typing import TypeAlias

from numpy.typing import ArrayLike

from ..dsp.detection.detector import Detections, Detector
from ..io.clock import Clock
from ..io.files import PathLike
from ..io.matrices import read_training
from .stream import StreamBlock
from .tags import CFO_HINT, Tag, detection_tags, marks_of

TrainingSource: TypeAlias = PathLike | ArrayLike


class DetectingBlock(StreamBlock):
    """The detection stage of a block."""

    def __init__(
        self, name: str, chains: int, combined: bool, detector: "partial[Detector]", clock: Clock
    ) -> None:
        self._make_detector, self._clock = detector, clock
        super().__init__(name, chains, combined)

    def _reset(self) -> None:
        super()._reset()
        self._detector = self._make_detector()
        self._clock.restart()

    def set_min_score(self, min_score: float) -> None:
        self._detector.set_min_score(min_score)
        self._make_detector.keywords["min_score"] = min_score

    def _detect(self, tags: list[Tag]) -> Detections:
        self._clock.forget_before(self._history.origin)
        for mark in marks_of(tags):
            if self._clock.mark(mark):
                self._history.mark_break(mark.sample)
        return self._detector.advance(self._history)

    def _notes(self) -> list[str]:
        return self._detector.notes(self._history)


class training_correlator(DetectingBlock):
    """Tags each burst's first sample with `corr_start`, `corr_est` and `time_est`.

    training: an array, a file or a name. The keywords are those of `detect`.
    """

    def __init__(
        self,
        training: TrainingSource,
        chains: int,
        *,
        max_cfo: float = 0.5,
        pfa: float = 1e-8,
        min_score: float = 0.0,
        period: float | None = None,
        start: int | None = None,
    ) -> None:
        detector = partial(
            Detector,
            read_training(training),
            chains,
            max_cfo=max_cfo,
            pfa=pfa,
            min_score=min_score,
            period=period,
            start=start,
        )
        super().__init__("training_correlator", chains, False, detector, Clock())

    def _advance(self, tags: list[Tag]) -> int:
        if found := self._detect(tags):
            hint = {} if self._detector.timing_known else {CFO_HINT: found.cfo}
            self._tag(found.start.tolist(), detection_tags(found.score, found.timing) | hint)
        return self._detector.settled

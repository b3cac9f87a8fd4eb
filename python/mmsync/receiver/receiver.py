# SPDX-License-Identifier: GPL-3.0-or-later
"""One frame's way: whitening, detection, estimation, its record, and its correction."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..dsp.beams.array import Array
from ..dsp.beams.direction import DirectionFinder
from ..dsp.checks import ComplexArray, chain_count
from ..dsp.correction.calibration import Calibration
from ..dsp.correction.combining import filter_length
from ..dsp.correction.derotation import Corrections, frame_cleanups, frame_weights
from ..dsp.correction.whitening import Whitening
from ..dsp.detection.detector import Detections, Detector
from ..dsp.detection.selector import TrainingSelector
from ..dsp.estimation.estimator import Estimator
from ..dsp.estimation.result import Estimate
from ..io.clock import Mark
from ..io.reports.records import Columns, Record, record_columns, records_of
from .settings import Settings
from .stream import StreamReceiver


class Frames(NamedTuple):
    found: Detections
    estimate: Estimate
    columns: Callable[[], Columns]  # makes their records, for those who read them


class Receiver(StreamReceiver[Frames | None]):
    """With `correcting` set, `render` gives the corrected and combined samples up to `settled`.

    Given a list, of a training fitted to the sample rate and as it stands, it keeps the one that
    matches the first burst. `at_rate` makes that list, if only the stream's start tells the rate.
    """

    def __init__(
        self,
        training: ComplexArray | list[ComplexArray],
        chains: int,
        settings: Settings,
        combiner: ComplexArray | None = None,
        calibration: Calibration | None = None,
        rx_array: Array | None = None,
        at_rate: Callable[[float], list[ComplexArray]] | None = None,
    ) -> None:
        self.chains, self._settings = chain_count(chains), settings
        self._array, self._at_rate = rx_array, at_rate
        self._look_for(training if isinstance(training, list) else [training])
        self.correcting, self.threads = False, settings.threads
        super().__init__(
            self.chains, settings, Whitening(self.chains, combiner, settings.swap_iq, calibration)
        )

    def _stages(self, training: ComplexArray) -> tuple[Estimator, Detector]:
        estimator = Estimator(training, self.chains, self._settings, self._settings.threads)
        return estimator, Detector(
            estimator.training, self.chains, self._settings, estimator.look_ahead
        )

    def _look_for(self, trainings: list[ComplexArray]) -> None:
        """Settings that suit only one of the trainings, such as a short period, decide for it."""
        stages, errors = [], []
        for training in trainings:
            try:
                stages.append(self._stages(training))
            except ValueError as error:
                errors.append(error)
        if not stages:
            raise errors[0]
        self._estimators = [estimator for estimator, _ in stages]
        self.finder = TrainingSelector([detector for _, detector in stages])
        self.look_back = max(stage.look_back for pair in stages for stage in pair)
        self._direction_finders = [
            DirectionFinder(self._array, self.chains, each.length) if self._array else None
            for each in self._estimators
        ]
        # Samples that `render` reads on each side of those that it writes.
        self.context = max(filter_length(each.most_taps) for each in self._estimators) // 2

    def set_min_score(self, min_score: float) -> None:
        self._settings = replace(self._settings, min_score=min_score)
        for detector in self.finder.detectors:
            detector.set_min_score(min_score)

    def follow(self, marks: Sequence[Mark]) -> None:
        super().follow(marks)
        rate = next((mark.rate for mark in marks if mark.sample == 0 and mark.rate), None)
        if rate and self._at_rate and self.clock.takes_the_streams_rate:
            trainings = self._at_rate(rate)
            if max(len(trainings), len(self._estimators)) > 1:
                self._look_for(trainings)

    def restart(self) -> None:
        super().restart()
        self._corrections = Corrections(self.chains, combined=True)
        self.finder.restart()
        for estimator in self._estimators:
            estimator.restart()

    @property
    def detector(self) -> Detector:
        return self.finder.detectors[self.finder.chosen or 0]

    @property
    def estimator(self) -> Estimator:
        return self._estimators[self.finder.chosen or 0]

    @property
    def settled(self) -> int:
        return self.finder.settled

    @property
    def opening_notices(self) -> list[str]:
        return self.detector.opening_notices

    def closing_notices(self) -> list[str]:
        return (
            self.take_notices()
            + self.detector.closing_notices(self.history, self.clock.rate)
            + self.estimator.closing_notices(self.clock.rate)
        )

    def near_miss(self) -> str:
        if self.history.ended and self.history.end < (length := self.estimator.length):
            return (
                f"The training ({length} samples) is longer than the recording "
                f"({self.history.end}); are the two swapped?"
            )
        return self.detector.near_miss(self.clock.rate)

    def _search(self) -> Frames | None:
        found = self.finder.advance(self.history)
        return self.describe(found) if found else None

    def describe(self, found: Detections) -> Frames:
        """The stops after the detector's. They may run beside its next `advance`."""
        near = None if self.detector.timing_known else found.cfo
        estimate = self.estimator.in_stream(self.history, found.start, near)
        if self.correcting:
            filters = frame_weights(estimate), frame_cleanups(estimate)
            self._corrections.add(found.start.tolist(), estimate.cfo.tolist(), *filters)
        direction_finder = self._direction_finders[self.finder.chosen or 0]
        clock = self.clock.columns(found.start, estimate.cfo, estimate.cfo_std)
        frames = self.history.frames(found.start, self.estimator.length), self.whitening.inverse()
        parts = *frames, estimate, self.estimator.timing_error, clock, direction_finder
        return Frames(found, estimate, partial(record_columns, found, *parts))

    def render(self, first: int, out: ComplexArray) -> None:
        """Fills `out` from sample `first` on. Calls must come in order."""
        self._corrections.apply(self.history, first, [out])

    def _records(self, found: Frames | None) -> Iterable[Record]:
        return records_of(found.columns()) if found else ()

# SPDX-License-Identifier: GPL-3.0-or-later
"""One frame's way: whitening, detection, estimation, its record, and its correction."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from ..dsp.beams.array import Array
from ..dsp.beams.direction import Compass
from ..dsp.checks import ComplexArray
from ..dsp.correction.calibration import Calibration
from ..dsp.correction.combining import filter_length
from ..dsp.correction.derotation import Corrections, frame_cleanups, frame_weights
from ..dsp.correction.whitening import Whitening
from ..dsp.detection.detector import Detections, Detector
from ..dsp.detection.either import Either
from ..dsp.estimation.estimator import Estimator
from ..dsp.estimation.result import Estimate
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
    matches the first burst.
    """

    def __init__(
        self,
        training: ComplexArray | list[ComplexArray],
        chains: int,
        settings: Settings,
        combiner: ComplexArray | None = None,
        calibration: Calibration | None = None,
        rx_array: Array | None = None,
    ) -> None:
        trainings = training if isinstance(training, list) else [training]
        self._estimators = [Estimator(t, chains, settings, settings.threads) for t in trainings]
        chains = self._estimators[0].chains
        detectors = [
            Detector(each.training, chains, settings, each.look_ahead) for each in self._estimators
        ]
        self.finder = Either(detectors)
        self.look_back = max(
            max(a.look_back, b.look_back) for a, b in zip(detectors, self._estimators, strict=True)
        )
        self._compasses = [
            Compass(rx_array, chains, each.length) if rx_array else None for each in detectors
        ]
        self.correcting, self.threads = False, settings.threads
        # Samples that `render` reads on each side of those that it writes.
        self.context = max(filter_length(each.most_taps) for each in self._estimators) // 2
        super().__init__(
            chains, settings, Whitening(chains, combiner, settings.swap_iq, calibration)
        )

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
        return self.detector.near_miss(self.clock.rate)

    def _search(self) -> Frames | None:
        found = self.finder.advance(self.history)
        return self.describe(found) if found else None

    def describe(self, found: Detections) -> Frames:
        """The stops after the detector's. They may run beside its next `advance`."""
        length = self.estimator.length
        near = None if self.detector.timing_known else found.cfo
        estimate = self.estimator.in_stream(self.history, found.start, near)
        if self.correcting:
            filters = frame_weights(estimate), frame_cleanups(estimate)
            self._corrections.add(found.start.tolist(), estimate.cfo.tolist(), *filters)
        compass = self._compasses[self.finder.chosen or 0]
        clock = self.clock.columns(found.start, estimate.cfo, estimate.cfo_std)
        return Frames(
            found, estimate, partial(record_columns, found, length, estimate, clock, compass)
        )

    def render(self, first: int, out: ComplexArray) -> None:
        """Fills `out` from sample `first` on. Calls must come in order."""
        self._corrections.apply(self.history, first, [out])

    def _records(self, found: Frames | None) -> Iterable[Record]:
        return records_of(found.columns()) if found else ()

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
    """With `correcting` set, `render` gives the corrected and combined samples up to `settled`."""

    def __init__(
        self,
        training: ComplexArray,
        chains: int,
        settings: Settings,
        combiner: ComplexArray | None = None,
        calibration: Calibration | None = None,
        rx_array: Array | None = None,
    ) -> None:
        self.estimator = Estimator(training, chains, settings, settings.threads)
        chains = self.estimator.chains
        self.detector = Detector(training, chains, settings, self.estimator.look_ahead)
        self.look_back = max(self.detector.look_back, self.estimator.look_back)
        self.compass = Compass(rx_array, chains, self.estimator.length) if rx_array else None
        self.correcting = False
        # Samples that `render` reads on each side of those that it writes.
        self.context = filter_length(self.estimator.most_taps) // 2
        super().__init__(
            chains, settings, Whitening(chains, combiner, settings.swap_iq, calibration)
        )

    def restart(self) -> None:
        super().restart()
        self._corrections = Corrections(self.chains, combined=True)
        self.detector.restart()
        self.estimator.restart()

    @property
    def settled(self) -> int:
        return self.detector.settled

    @property
    def opening_notices(self) -> list[str]:
        return self.detector.opening_notices

    def closing_notices(self) -> list[str]:
        return (
            self.take_notices()
            + self.detector.closing_notices(self.history, self.clock.rate)
            + self.estimator.closing_notices()
        )

    def near_miss(self) -> str:
        return self.detector.near_miss(self.clock.rate)

    def _search(self) -> Frames | None:
        found = self.detector.advance(self.history)
        return self.describe(found) if found else None

    def describe(self, found: Detections) -> Frames:
        """The stops after the detector's. They may run beside its next `advance`."""
        length = self.estimator.length
        near = None if self.detector.timing_known else found.cfo
        estimate = self.estimator.in_stream(self.history, found.start, near)
        if self.correcting:
            filters = frame_weights(estimate), frame_cleanups(estimate)
            self._corrections.add(found.start.tolist(), estimate.cfo.tolist(), *filters)
        clock = self.clock.columns(found.start, estimate.cfo, estimate.cfo_std)
        return Frames(
            found, estimate, partial(record_columns, found, length, estimate, clock, self.compass)
        )

    def render(self, first: int, out: ComplexArray) -> None:
        """Fills `out` from sample `first` on. Calls must come in order."""
        self._corrections.apply(self.history, first, [out])

    def _records(self, found: Frames | None) -> Iterable[Record]:
        return records_of(found.columns()) if found else ()

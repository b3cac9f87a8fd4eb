# SPDX-License-Identifier: GPL-3.0-or-later
"""One frame's way: whitening, detection, estimation, its record, and its correction."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..dsp.checks import ComplexArray
from ..dsp.correction.combining import filter_length
from ..dsp.correction.derotation import Corrections, frame_cleanups, frame_weights
from ..dsp.correction.whitening import Whitening
from ..dsp.detection.detector import Detections, Detector
from ..dsp.estimation.estimator import Estimator
from ..dsp.estimation.result import Estimate
from ..dsp.history import History
from ..io.clock import Chunk, Clock, Mark
from ..io.reports.records import Columns, Record, record_columns, records_of
from .settings import Settings


class Frames(NamedTuple):
    found: Detections
    estimate: Estimate
    columns: Columns  # their records


class Receiver:
    """Gives the same frames however its stream is cut into chunks.

    With `correcting` set, `render` gives the corrected and combined samples up to `settled`.
    """

    def __init__(
        self,
        training: ComplexArray,
        chains: int,
        settings: Settings,
        combiner: ComplexArray | None = None,
    ) -> None:
        self.clock = Clock(settings.sample_rate, settings.carrier)
        self.estimator = Estimator(training, chains, settings)
        self.detector = Detector(training, chains, settings, self.estimator.look_ahead)
        self.look_back = max(self.detector.look_back, self.estimator.look_back)
        self.chains = self.estimator.chains
        self.whitening = Whitening(self.chains, combiner, settings.swap_iq)
        self.correcting = False
        # Samples that `render` reads on each side of those that it writes.
        self.context = filter_length(self.estimator.most_taps) // 2
        self.restart()

    def restart(self) -> None:
        """Gets ready for a new stream, whose samples count from 0."""
        self.history = History(self.chains)
        self._corrections = Corrections(self.chains, combined=True)
        self.detector.restart()
        self.estimator.restart()
        self.clock.restart()

    @property
    def settled(self) -> int:
        """No frame still to come starts before this sample."""
        return self.detector.settled

    @property
    def opening_notices(self) -> list[str]:
        return self.detector.opening_notices

    def closing_notices(self) -> list[str]:
        return (
            self.detector.closing_notices(self.history, self.clock.rate)
            + self.estimator.closing_notices()
        )

    def near_miss(self) -> str:
        return self.detector.near_miss(self.clock.rate)

    def feed(self, samples: Sequence[ComplexArray], marks: Sequence[Mark] = ()) -> Frames | None:
        self.history.append(self.whitening(samples))
        return self.advance(marks)

    def finish(self) -> Frames | None:
        """Ends the stream, and gives the frames that were waiting for more of it."""
        self.history.ended = True
        return self.advance(())

    def advance(self, marks: Sequence[Mark]) -> Frames | None:
        """The frames that the history's newest samples settle; `marks` came with those."""
        self.clock.follow(self.history, marks)
        found = self.detector.advance(self.history)
        if not found:
            return None
        length = self.estimator.length
        near = None if self.detector.timing_known else found.cfo
        estimate = self.estimator.in_stream(self.history, found.start, near)
        if self.correcting:
            filters = frame_weights(estimate), frame_cleanups(estimate)
            self._corrections.add(found.start.tolist(), estimate.cfo.tolist(), *filters)
        return Frames(found, estimate, record_columns(found, length, estimate, self.clock))

    def render(self, first: int, out: ComplexArray) -> None:
        """Fills `out` from sample `first` on. Calls must come in order."""
        self._corrections.apply(self.history, first, [out])

    def records(self, chunks: Iterable[Chunk]) -> Iterator[Record]:
        """Runs a whole stream, and keeps no more of it than the stages need."""
        for samples, marks in chunks:
            if frames := self.feed(samples, marks):
                yield from records_of(frames.columns)
            self.history.forget_before(self.settled - self.look_back)
        if frames := self.finish():
            yield from records_of(frames.columns)

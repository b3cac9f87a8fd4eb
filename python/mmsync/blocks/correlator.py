# SPDX-License-Identifier: GPL-3.0-or-later
"""The training_correlator block."""

from ..dsp.detection.detector import Detector
from ..dsp.notices import collecting, warn
from ..dsp.settings import SearchSettings
from ..io.clock import Clock
from ..io.matrices import MatrixSource
from ..io.trainings import TrainingInput
from ..receiver.pace import Pace
from .stream import StreamBlock
from .tags import CFO_HINT, FLAG_BITS, Tag, detection_tags
from .upstream import radio_marks


class training_correlator(StreamBlock):
    """Tags each burst's first sample with `corr_start`, `corr_est` and `time_est`.

    training: an array, a file or a name. The keywords are those of `detect`.
    """

    def __init__(
        self,
        training: MatrixSource,
        chains: int,
        *,
        max_cfo: float = 0.5,
        center_cfo: float = 0.0,
        pfa: float = 1e-8,
        min_score: float = 0.0,
        period: float | None = None,
        start: int | None = None,
        integrate: int = 1,
        squelch: float = 0.0,
        threads: int = 1,
        training_rate: float | None = None,
        sample_rate: float | None = None,
        buffer: int | None = None,
    ) -> None:
        settings = SearchSettings.among(locals())
        samples = TrainingInput.among(locals()).as_told(sample_rate)
        self._detector, self._clock = Detector(samples, chains, settings), Clock(sample_rate)
        warn(*self._detector.opening_notices)
        self._pace = Pace(settings, self._detector.seconds_at, self._detector.squelch_advice)
        super().__init__("training_correlator", chains, buffer=buffer)
        self._look_back = self._detector.look_back

    def set_min_score(self, min_score: float) -> None:
        self._detector.set_min_score(min_score)

    def _reset(self) -> None:
        super()._reset()
        self._detector.restart()
        self._clock.restart()

    def _advance(self, tags: list[Tag]) -> int:
        with collecting():  # it needs only the breaks, and reports neither Hz nor time
            self._clock.follow(self._history, radio_marks(self, tags, self._clock))
        if found := self._detector.advance(self._history):
            columns = detection_tags(found.score, found.timing)
            if not self._detector.timing_known:
                columns |= {CFO_HINT: found.cfo, FLAG_BITS: found._flag_bits}
            self._tag(found.start.tolist(), columns)
        return self._detector.settled

    def _worked(self, seconds: float, samples: int) -> None:
        warn(*self._pace.worked(seconds, samples, self._clock.rate))

    def _notes(self) -> list[str]:
        return self._detector.closing_notices(self._history)

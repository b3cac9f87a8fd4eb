# SPDX-License-Identifier: GPL-3.0-or-later
"""The synchronizer block."""

from functools import partial

from ..dsp.checks import ComplexArray
from ..dsp.correction.combining import filter_length
from ..dsp.correction.derotation import Corrections
from ..dsp.detection.detector import Detector
from ..dsp.estimation.estimator import Estimator
from ..io.clock import Clock
from ..io.matrices import read_training
from .correlator import DetectingBlock, TrainingSource
from .estimators import ESTIMATES, Reporting, frame_weights
from .tags import Tag, combined_tags, detection_tags
from .whitener import Combiner, Whitening


class synchronizer(Whitening, Reporting, DetectingBlock):
    """Whitens, detects, estimates, corrects and combines in one pass.

    The output is the sent signal at unit gain, and may be left unconnected; each frame's record
    goes out on `estimates`. The keywords are those of the five separate blocks.
    """

    def __init__(
        self,
        training: TrainingSource,
        chains: int,
        *,
        combiner: Combiner | None = None,
        max_cfo: float = 0.5,
        pfa: float = 1e-8,
        min_score: float = 0.0,
        period: float | None = None,
        start: int | None = None,
        method: str = "ml",
        pad: int = 2,
        taps: int | str = "auto",
        noise: str = "auto",
        sample_rate: float | None = None,
        carrier: float | None = None,
    ) -> None:
        t = read_training(training)
        where = {"pfa": pfa, "min_score": min_score, "period": period, "start": start}
        detector = partial(Detector, t, chains, max_cfo=max_cfo, **where)  # type: ignore[arg-type]
        super().__init__("synchronizer", chains, True, detector, Clock(sample_rate, carrier))
        self._estimator = Estimator(
            t, chains, max_cfo=max_cfo, method=method, pad=pad, taps=taps, noise=noise
        )
        self._context = filter_length(self._estimator.most_taps) // 2
        self.set_combiner(combiner)
        self._open_message_port(ESTIMATES)

    def _reset(self) -> None:
        super()._reset()
        self._corrections = Corrections(self.chains, combined=True)

    def _advance(self, tags: list[Tag]) -> int:
        if found := self._detect(tags):
            frames = self._history.frames(found.start, self._estimator.length)
            estimate = self._estimator(frames, None if self._detector.timing_known else found.cfo)
            self._report(found.start, found.timing, found.score, estimate)
            if self._ports:
                starts = found.start.tolist()
                self._corrections.add(starts, estimate.cfo.tolist(), frame_weights(estimate))
                after = combined_tags(estimate.combined_snr, found.timing, estimate.taps)
                self._tag(
                    starts,
                    detection_tags(found.score, found.timing) | {"cfo": estimate.cfo} | after,
                )
        return self._detector.settled

    def _render(self, first: int, outputs: list[ComplexArray]) -> None:
        self._corrections.apply(self._history, first, outputs)

# SPDX-License-Identifier: GPL-3.0-or-later
"""The cfo_estimator and parameter_tagger blocks."""

from functools import partial
from typing import Any

import numpy as np
import pmt

from ..dsp.beams.paths.direction import DirectionFinder
from ..dsp.checks import ComplexArray
from ..dsp.correction.cleanup import is_needed
from ..dsp.correction.derotation import frame_cleanups, frame_weights
from ..dsp.detection.detector import Detections
from ..dsp.detection.search import score_frames
from ..dsp.estimation.estimator import Estimator
from ..dsp.estimation.stages import Hints
from ..dsp.settings import ModelSettings
from ..io.beams import ArraySource, read_array
from ..io.clock import Clock
from ..io.matrices import MatrixSource
from ..io.reports.records import record_columns
from ..io.trainings import TrainingInput
from ..receiver.settings import Settings
from .messages import ESTIMATES
from .stream import StreamBlock
from .tagged_frames import FrameCollector, Frames, from_corr_est
from .tags import CFO_HINT, CLEANUP, COMBINED_SNR, FLAG_BITS, UNWHITENING, WEIGHTS, Tag, chain_tags
from .upstream import radio_marks


class _FrameBlock(StreamBlock):
    """Estimates the frames that carry one of the trigger tags."""

    def __init__(self, name: str, estimator: Estimator, buffer: int | None, *triggers: str) -> None:
        self._estimator, self._triggers = estimator, triggers
        super().__init__(name, estimator.chains, buffer=buffer)
        self._look_back = estimator.look_back

    def _reset(self) -> None:
        super()._reset()
        estimator = self._estimator
        self._collector = FrameCollector(self._triggers, estimator.length, estimator.look_ahead)
        estimator.restart()

    def _advance(self, tags: list[Tag]) -> int:
        if frames := self._collector.collect(tags, self._history):
            self._process(frames)
        return self._collector.settled(self._history)

    def _process(self, frames: Frames) -> None:
        raise NotImplementedError


class cfo_estimator(_FrameBlock):
    """Adds a `cfo` tag to each frame that has `corr_start`. Keywords as for `estimate`."""

    def __init__(
        self,
        training: MatrixSource,
        chains: int,
        *,
        max_cfo: float = 0.5,
        center_cfo: float = 0.0,
        method: str = "ml",
        pad: int = 2,
        taps: int | str = "auto",
        noise: str = "auto",
        phase_noise: float | str | None = None,
        max_delay: float | None = None,
        training_rate: float | None = None,
        sample_rate: float | None = None,
        buffer: int | None = None,
    ) -> None:
        settings = ModelSettings.among(locals())
        estimator = Estimator(TrainingInput.among(locals()).as_told(sample_rate), chains, settings)
        super().__init__("cfo_estimator", estimator, buffer, "corr_start")

    def _process(self, frames: Frames) -> None:
        estimate = self._estimator.in_stream(
            self._history, frames.start, Hints(frames.cfos(CFO_HINT))
        )
        self._tag(frames.start.tolist(), {"cfo": estimate.cfo})


class parameter_tagger(_FrameBlock):
    """Fits each frame at its `cfo` tag, tags `phase_est`, `amp_est` and `snr`, and sends the
    whole record on `estimates`.

    sample_rate, carrier: in Hz; they override the `rx_rate` and `rx_freq` tags.
    """

    def __init__(
        self,
        training: MatrixSource,
        chains: int,
        *,
        max_cfo: float = 0.5,
        center_cfo: float = 0.0,
        taps: int | str = "auto",
        noise: str = "auto",
        phase_noise: float | str | None = None,
        max_delay: float | None = None,
        subcarriers: int | None = None,
        sample_rate: float | None = None,
        carrier: float | None = None,
        rx_array: ArraySource | None = None,
        training_rate: float | None = None,
        buffer: int | None = None,
    ) -> None:
        settings = Settings.among(locals())
        self._clock = Clock(settings.sample_rate, settings.carrier)
        estimator = Estimator(TrainingInput.among(locals()).as_told(sample_rate), chains, settings)
        self._direction_finder = None
        if rx_array is not None:
            self._direction_finder = DirectionFinder(
                read_array(rx_array, carrier=settings.carrier), estimator.chains, estimator.length
            )
        super().__init__("parameter_tagger", estimator, buffer, "corr_start", "cfo")
        self._outbox.open(self, ESTIMATES)

    def latest(self, field: str) -> Any:
        """A field of the newest record, or NaN while there is none. For Function Probes."""
        return self._outbox.latest(field)

    def set_sample_rate(self, sample_rate: float | None) -> None:
        self._clock.set_rate(sample_rate)

    def set_carrier(self, carrier: float | None) -> None:
        self._clock.set_carrier(carrier)

    def _reset(self) -> None:
        super()._reset()
        self._clock.restart()
        self._unwhitening: ComplexArray | None = None

    def _advance(self, tags: list[Tag]) -> int:
        self._clock.follow(self._history, radio_marks(self, tags, self._clock))
        for tag in tags:
            if tag.key == UNWHITENING:
                entries = np.array(pmt.c64vector_elements(tag.value))
                fits = entries.size == self.chains**2
                self._unwhitening = entries.reshape(self.chains, -1) if fits else None
        return super()._advance(tags)

    def _notes(self) -> list[str]:
        return self._estimator.closing_notices(self._clock.rate)

    def _drops(self, tag: Tag) -> bool:
        # They sit on another sample than ours, where the corrector would take them for a frame.
        foreign = tag.key in ("phase_est", "amp_est") and from_corr_est(tag)
        return foreign or tag.key == UNWHITENING

    def _process(self, frames: Frames) -> None:
        estimate = self._estimator.in_stream(
            self._history, frames.start, Hints(frames.cfos(CFO_HINT), frames.cfos("cfo"))
        )
        weights, cleanups = frame_weights(estimate), estimate._cleanup
        unclean = [k for k, each in enumerate(frame_cleanups(estimate)) if is_needed(each)]
        for chain in range(self.chains):
            private = {WEIGHTS: [w[chain] for w in weights], COMBINED_SNR: estimate.combined_snr}
            self._tag(frames.start.tolist(), chain_tags(estimate, chain) | private, chain)
            if unclean:
                starts = frames.start[unclean]
                self._tag(starts.tolist(), {CLEANUP: list(cleanups[unclean, chain])}, chain)
        timing, score = frames.column("time_est", default=0), frames.column("corr_start")
        if (foreign := (score < 0) | (score > 1)).any():
            t, starts = self._estimator.training, frames.start[foreign]
            seen = score_frames(self._history, t, starts, estimate.cfo[foreign])
            score[foreign], timing[foreign] = seen.grid_score, seen.timing
        flags = frames.column(FLAG_BITS, default=0).astype(int)
        found = Detections(frames.start, estimate.cfo, score, timing, flags)
        clock = self._clock.columns(found.start, estimate.cfo, estimate.cfo_std, estimate)
        samples = self._history.frames(found.start, self._estimator.length)
        parts = estimate, self._estimator.timing_error, clock, self._direction_finder
        self._outbox.publish(partial(record_columns, found, samples, self._unwhitening, *parts))

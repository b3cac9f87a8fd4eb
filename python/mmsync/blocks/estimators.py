# SPDX-License-Identifier: GPL-3.0-or-later
"""The cfo_estimator and parameter_tagger blocks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..dsp.checks import FloatArray, IntArray
from ..dsp.correction.combining import filter_length
from ..dsp.estimation.estimator import Estimator
from ..dsp.estimation.result import Estimate
from ..io.clock import Clock
from ..io.matrices import read_training
from ..io.reports.records import Columns, record_columns, trimmed
from .correlator import TrainingSource
from .stream import StreamBlock
from .tagged_frames import FrameCollector, Frames
from .tags import CFO_HINT, COMBINED_SNR, WEIGHTS, Tag, chain_tags, marks_of

ESTIMATES = "estimates"


def frame_weights(estimate: Estimate) -> list[np.ndarray]:
    """Each frame's combining filter, (chains, its own length)."""
    lengths = {taps: filter_length(taps) for taps in set(estimate.taps.tolist())}
    return trimmed(estimate.weights, np.array([lengths[taps] for taps in estimate.taps.tolist()]))


class Reporting:
    """The reporting stage of a block."""

    _clock: Clock
    _estimator: Estimator
    _publish: Callable[[int, Columns], None]
    _latest: Columns | None = None

    def _report(
        self, start: IntArray, timing: FloatArray, score: FloatArray, estimate: Estimate
    ) -> None:
        self._latest = record_columns(
            start, self._estimator.length, timing, score, estimate, self._clock
        )
        self._publish(len(start), self._latest)

    def latest(self, field: str) -> Any:
        """A field of the newest record, or NaN while there is none. For Function Probes."""
        column = (self._latest or {}).get(field)
        return math.nan if column is None else np.asarray(column[-1]).tolist()

    def set_sample_rate(self, sample_rate: float | None) -> None:
        self._clock.set_rate(sample_rate)

    def set_carrier(self, carrier: float | None) -> None:
        self._clock.set_carrier(carrier)


class _FrameBlock(StreamBlock):
    """Estimates the frames that carry one of the trigger tags."""

    def __init__(self, name: str, estimator: Estimator, *triggers: str) -> None:
        self._estimator, self._triggers = estimator, triggers
        super().__init__(name, estimator.chains)

    def _reset(self) -> None:
        super()._reset()
        self._collector = FrameCollector(self._triggers, self._estimator.length)

    def _advance(self, tags: list[Tag]) -> int:
        if frames := self._collector.collect(tags, self._history):
            self._process(frames, self._history.frames(frames.start, self._estimator.length))
        return self._collector.settled(self._history)

    def _process(self, frames: Frames, samples: np.ndarray) -> None:
        raise NotImplementedError


class cfo_estimator(_FrameBlock):
    """Adds a `cfo` tag to each frame that has `corr_start`. Keywords as for `estimate`."""

    def __init__(
        self,
        training: TrainingSource,
        chains: int,
        *,
        max_cfo: float = 0.5,
        method: str = "ml",
        pad: int = 2,
        taps: int | str = "auto",
        noise: str = "auto",
    ) -> None:
        t = read_training(training)
        estimator = Estimator(
            t, chains, max_cfo=max_cfo, method=method, pad=pad, taps=taps, noise=noise
        )
        super().__init__("cfo_estimator", estimator, "corr_start")

    def _process(self, frames: Frames, samples: np.ndarray) -> None:
        estimate = self._estimator(samples, frames.cfos(CFO_HINT))
        self._tag(frames.start.tolist(), {"cfo": estimate.cfo})


class parameter_tagger(Reporting, _FrameBlock):
    """Fits each frame at its `cfo` tag, tags `phase_est`, `amp_est` and `snr`, and sends the
    whole record on `estimates`.

    sample_rate, carrier: in Hz; they override the `rx_rate` and `rx_freq` tags.
    """

    def __init__(
        self,
        training: TrainingSource,
        chains: int,
        *,
        max_cfo: float = 0.5,
        taps: int | str = "auto",
        noise: str = "auto",
        sample_rate: float | None = None,
        carrier: float | None = None,
    ) -> None:
        self._clock = Clock(sample_rate, carrier)
        estimator = Estimator(
            read_training(training), chains, max_cfo=max_cfo, taps=taps, noise=noise
        )
        super().__init__("parameter_tagger", estimator, "corr_start", "cfo")
        self._open_message_port(ESTIMATES)

    def _reset(self) -> None:
        super()._reset()
        self._clock.restart()

    def _advance(self, tags: list[Tag]) -> int:
        self._clock.forget_before(self._history.origin)
        for mark in marks_of(tags):
            self._clock.mark(mark)
        return super()._advance(tags)

    def _process(self, frames: Frames, samples: np.ndarray) -> None:
        estimate = self._estimator(samples, frames.cfos(CFO_HINT), frames.cfos("cfo"))
        weights = frame_weights(estimate)
        for chain in range(self.chains):
            private = {WEIGHTS: [w[chain] for w in weights], COMBINED_SNR: estimate.combined_snr}
            self._tag(frames.start.tolist(), chain_tags(estimate, chain) | private, chain)
        timing, score = frames.column("time_est", default=0), frames.column("corr_start")
        self._report(frames.start, timing, score, estimate)

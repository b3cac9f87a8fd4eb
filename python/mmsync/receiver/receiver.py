# SPDX-License-Identifier: GPL-3.0-or-later
"""One frame's way: whitening, detection, estimation, its payload, its record and its correction."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..dsp.beams.arrays.array import Array
from ..dsp.beams.paths.direction import DirectionFinder
from ..dsp.checks import ComplexArray, chain_count
from ..dsp.correction.calibration import Calibration
from ..dsp.correction.derotation import Corrections, context_of, frame_cleanups, frame_weights
from ..dsp.correction.whitening import Whitening
from ..dsp.detection.detector import Detections, Detector
from ..dsp.estimation.estimator import Estimator
from ..dsp.estimation.result import Estimate
from ..dsp.payload.demodulation import Arrivals, Demodulator
from ..dsp.payload.ofdm.demodulator import Ofdm
from ..dsp.payload.packets import Packet, PacketReceiver
from ..dsp.payload.pulses import shaped_like_the_payload
from ..dsp.payload.single_carrier import SingleCarrier
from ..dsp.payload.streams import Streams
from ..dsp.senders.finder import Finder, named_notices
from ..dsp.senders.sender import Sender
from ..dsp.training.names import Form
from ..dsp.training.pulse import Shaping
from ..io.clock import Mark
from ..io.reports.records import Columns, Record, packet_fields, record_columns, records_of
from .fitting import FitQueue
from .pace import Pace
from .settings import Settings
from .stream import StreamReceiver

# Samples. A shorter training's tables take no time, and a longer one's too much memory to guess at.
_SLOW_TO_PLAN = range(129, 4097)
# Of one step through a recording: so that Ctrl-C is soon heard, and its memory over all chains.
_STEP_SECONDS, _STEP_SAMPLES = 0.2, 2**22


class Frames(NamedTuple):
    """Some frames of one training."""

    found: Detections
    estimate: Estimate
    columns: Callable[[], Columns]  # makes their records, for those who read them
    packets: list[Packet] | None


def _demodulator(
    training: ComplexArray, duration: float, shaping: Shaping, chains: int, settings: Settings
) -> Demodulator:
    layout, streams = settings.layout, len(np.atleast_2d(training))
    layout._check_streams(streams)
    if streams > chains:
        raise ValueError(
            f"the training's {streams} rows send as many streams, but {chains} chain(s) can "
            f"separate at most {chains}; leave out payload to get only the channel"
        )
    if layout.fft:
        anywhere = replace(settings, period=None, start=None, integrate=1, threads=1)
        detector = Detector(training, chains, anywhere) if settings.payload == "auto" else None
        return Ofdm(
            training,
            duration,
            layout,
            chains,
            layout.header + settings.most_blocks,
            detector,
            settings.threads,
        )
    kind = Streams if streams > 1 else SingleCarrier
    return kind(training, shaping, layout, chains, settings.threads)


class _Stages(Sender):
    """All that one form of a training has for itself."""

    def __init__(self, form: Form, chains: int, settings: Settings, array: Array | None) -> None:
        training, shaping = shaped_like_the_payload(
            form.samples, form.shaping, settings.shaping, settings.layout
        )
        self.estimator = Estimator(training, chains, settings, settings.threads)
        training, self.packets = self.estimator.training, None
        if settings.payload:
            demodulator = _demodulator(training, form.duration, shaping, chains, settings)
            told = settings.layout, settings.payload, settings.max_payload, settings.points
            self.packets = PacketReceiver(demodulator, *told)
        self.direction_finder = (
            DirectionFinder(array, chains, training.shape[-1]) if array else None
        )
        readers = [each for each in (self.estimator, self.packets) if each]
        self.look_ahead = max(each.look_ahead for each in readers)
        self.look_back = max(each.look_back for each in readers)
        super().__init__(form.name, Detector(training, chains, settings, self.look_ahead), settings)


class Receiver(StreamReceiver[Iterator[Frames]]):
    """With `correcting` set, `render` gives the corrected and combined samples up to `settled`.

    With `is_behind` set, frames are fitted while the next samples are searched.
    The frames that a call gives must be taken before the next call.
    `at_rate` makes the list of trainings anew, if only the stream's start tells the sample rate.
    """

    def __init__(
        self,
        training: ComplexArray | list[Form],
        chains: int,
        settings: Settings,
        combiner: ComplexArray | None = None,
        calibration: Calibration | None = None,
        rx_array: Array | None = None,
        at_rate: Callable[[float], list[Form]] | None = None,
    ) -> None:
        self.chains, self._settings = chain_count(chains), settings
        self._array, self._at_rate = rx_array, at_rate
        self._look_for(training if isinstance(training, list) else [Form(training)])
        self.threads, self._fits = settings.threads, FitQueue()
        self.correcting = self.is_behind = False
        super().__init__(
            self.chains, settings, Whitening(self.chains, combiner, settings.swap_iq, calibration)
        )

    def _look_for(self, forms: list[Form]) -> None:
        """Settings that suit only one form of a training, such as a short period, decide for it."""
        stages, errors = [], {}
        for form in reversed(forms):
            try:
                stages.append(_Stages(form, self.chains, self._settings, self._array))
            except ValueError as error:
                errors[form.name] = error
        for name in errors.keys() - {each.name for each in stages}:
            raise errors[name] if name is None else ValueError(f"{name}: {errors[name]}")
        self._stages = stages[::-1]
        self.streams = max(len(np.atleast_2d(each.training)) for each in stages)
        self._finder = Finder(self._stages, max(each.look_ahead for each in stages))
        self.look_back = max(self._finder.look_back, *(each.look_back for each in stages))
        # Samples that `render` reads on each side of those that it writes.
        self.context = max(context_of(each.estimator.most_taps) for each in stages)

    def prepare(self) -> None:
        """For a live stream, which would overflow while its first frame waits for tables."""
        for each in self._stages:
            if each.length in _SLOW_TO_PLAN:
                each.detector.prepare()
                each.estimator.prepare()

    def set_min_score(self, min_score: float) -> None:
        self._settings = replace(self._settings, min_score=min_score)
        for each in self._stages:
            each.set_min_score(min_score)

    def follow(self, marks: Sequence[Mark]) -> None:
        super().follow(marks)
        rate = next((mark.rate for mark in marks if mark.sample == 0 and mark.rate), None)
        if rate and self._at_rate and self.clock.takes_the_streams_rate:
            forms = self._at_rate(rate)
            if max(len(forms), len(self._stages)) > len({form.name for form in forms}):
                self._look_for(forms)

    def restart(self, same_radios: bool = False) -> None:
        super().restart()
        self._corrections = Corrections(self.chains, combined=True)
        self._finder.restart()
        self._fits.finish()
        self._fits.done.clear()
        for each in self._stages:
            each.estimator.restart(same_radios)
            if each.packets:
                each.packets.restart()
        self.pace = Pace(self._settings, self.seconds_at, self._squelch_advice)

    def next_capture(self) -> None:
        self.restart(same_radios=True)

    @property
    def settled(self) -> int:
        pending = self._fits.first_pending
        return self._finder.settled if pending is None else min(pending, self._finder.settled)

    def worked(self, seconds: float, samples: int) -> list[str]:
        """Hears how long a live stream's samples took, and gives any advice on falling behind."""
        return self.pace.worked(seconds, samples, self.clock.rate)

    def seconds_at(self, max_cfo: float) -> float:
        """Roughly what a sample would take to search within that range."""
        return sum(each.detector.seconds_at(max_cfo) for each in self._finder.senders)

    def _samples_at_once(self, frames_per_sample: float) -> float:
        """Those that fill a batch of frames on each thread."""
        batch = min(
            min(each.estimator.batch, each.packets.frames_at_once if each.packets else math.inf)
            for each in self._stages
        )
        return min(
            self.threads * batch / (frames_per_sample + 1e-30),
            _STEP_SECONDS / (self.seconds_at(self._settings.max_cfo) + 1e-30),
            _STEP_SAMPLES / max(self.chains, 4),
        )

    def _squelch_advice(self, samples: int) -> tuple[int, float]:
        each = [sender.detector.squelch_advice(samples) for sender in self._finder.senders]
        return min(squelch for squelch, _ in each), max(share for _, share in each)

    def expected_seconds(self, samples: int) -> float:
        """Roughly how long a stream takes to search."""
        return sum(each.detector.expected_seconds(samples) for each in self._finder.each_training)

    @property
    def opening_notices(self) -> list[str]:
        return self._finder.opening_notices

    def closing_notices(self) -> list[str]:
        self._fits.finish()
        rate, heard = self.clock.rate, self._finder.heard
        return (
            self.take_notices()
            + self._finder.closing_notices(self.history, rate)
            + named_notices({each.name: each.estimator.closing_notices(rate) for each in heard})
            + named_notices(
                {each.name: each.packets.closing_notices() for each in heard if each.packets}
            )
        )

    def near_miss(self) -> str:
        length = min(each.length for each in self._finder.each_training)
        if self.history.ended and self.history.end < length:
            return (
                f"The training ({length} samples) is longer than the recording "
                f"({self.history.end}); are the two swapped?"
            )
        return self._finder.near_miss(self.clock.rate)

    def search(self, is_behind: bool) -> None:
        """After `follow`, the first half of `advance`. What it finds waits for `describe`.

        If more samples are waiting, the frames are fitted meanwhile, and settle a few calls later.
        """
        later = is_behind and not self.history.ended
        fit = self._fits.fit_later if later else self._fits.fit_now
        fit(self.history, self._finder.advance(self.history))
        self.history.set_aside_before(self._finder.settled - max(self.look_back, 2 * self.context))

    def finish_fits(self) -> None:
        self._fits.finish()

    @property
    def waiting(self) -> int:
        """Batches of frames."""
        return len(self._fits.done)

    def describe(self, batches: int) -> Iterator[Frames]:
        """The second half, for so many of those that wait. It may run beside the next `search`."""
        for _ in range(batches):
            batch, estimate = self._fits.done.popleft()
            stages, found = batch.sender, batch.found
            step = stages.packets.frames_at_once if stages.packets else len(found)
            if len(found) <= step:
                yield self._described(stages, found, estimate)
                continue
            for some in (itemgetter(slice(k, k + step)) for k in range(0, len(found), step)):
                part = Detections(*map(some, vars(found).values()))
                yield self._described(stages, part, estimate._map(some))

    def _search(self) -> Iterator[Frames]:
        self.search(self.is_behind)
        return self.describe(self.waiting)

    def _described(self, stages: _Stages, found: Detections, estimate: Estimate) -> Frames:
        estimator, history = stages.estimator, self.history
        if self.correcting:
            filters = frame_weights(estimate), frame_cleanups(estimate)
            self._corrections.add(found.start.tolist(), estimate.cfo.tolist(), *filters)
        packets = stages.packets(history, Arrivals.of(found, estimate)) if stages.packets else None
        clock = self.clock.columns(found.start, estimate.cfo, estimate.cfo_std, estimate)
        frames = history.frames(found.start, estimator.length), self.whitening.inverse()
        parts = *frames, estimate, estimator.timing_error, clock, stages.direction_finder
        columns = partial(record_columns, found, *parts, packets, stages.name)
        return Frames(found, estimate, columns, packets)

    def render(self, first: int, out: ComplexArray) -> None:
        """Fills `out` from sample `first` on. Calls must come in order."""
        for piece, begin, end in self.history.pieces(first, first + len(out), self.context):
            self._corrections.apply(piece, begin, [out[begin - first : end - first]])

    def _records(self, found: Iterator[Frames]) -> Iterable[Record]:
        for frames in found:
            for k, record in enumerate(records_of(frames.columns())):
                yield record | packet_fields(frames.packets[k]) if frames.packets else record

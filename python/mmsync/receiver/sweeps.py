# SPDX-License-Identifier: GPL-3.0-or-later
"""One sweep's way: its frames found together, then its first frame, its paths and its record."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..dsp.beams.alignment import Aligned, Aligner, frames_at
from ..dsp.beams.paths import path_count
from ..dsp.beams.pursuit import Pursuit
from ..dsp.beams.sweep import Sweep
from ..dsp.beams.training import leaves_much, report, sweep_training
from ..dsp.checks import ComplexArray, FloatArray, chain_count, real_number
from ..dsp.correction.calibration import Calibration
from ..dsp.correction.whitening import Whitening
from ..dsp.detection.detector import Detector
from ..dsp.options import Keywords
from ..dsp.settings import SearchSettings
from ..io.beams import ArraySource, read_array, read_codebook
from ..io.matrices import MatrixSource
from ..io.reports.records import Columns, Record, records_of
from ..io.reports.sweeps import sweep_columns
from .settings import SweepSettings
from .stream import StreamReceiver

_MOST_SUMMED = 32  # periods; frames too weak for that are too weak for their paths as well
_MARGIN = 64  # samples around a train


@dataclass(frozen=True)
class SweepInputs(Keywords):
    rx_array: ArraySource
    tx_array: ArraySource | None = None
    combiners: MatrixSource | None = None
    precoders: MatrixSource | None = None
    combiners_variable: str | None = None
    precoders_variable: str | None = None

    def sweep(self, chains: int, frames: int | None, carrier: float | None = None) -> Sweep:
        rx = read_array(self.rx_array, carrier=carrier)
        tx = None if self.tx_array is None else read_array(self.tx_array, carrier=carrier)
        combiners, precoders = None, self.precoders
        if self.combiners is not None:
            combiners = read_codebook(
                self.combiners, rx.size, chains, variable=self.combiners_variable
            )
            frames = frames or len(combiners)
        if precoders is not None and tx:
            precoders = read_codebook(precoders, tx.size, variable=self.precoders_variable)
            frames = frames or len(precoders)
        return Sweep(frames or 1, chain_count(chains), rx, tx, combiners, precoders)


class SweepReceiver(StreamReceiver[list[Columns]]):
    def __init__(
        self,
        training: ComplexArray,
        sweep: Sweep,
        settings: SweepSettings,
        calibration: Calibration | None,
    ) -> None:
        self.sweep, self._settings, t = sweep, settings, sweep_training(training)
        self._length = len(t)
        self._period = real_number("period (samples between frames)", settings.period, len(t))
        self._span = round((sweep.frames - 1) * self._period) + len(t)
        # Every sweep then covers a whole group, whatever comes before and after it.
        self._summed = min(max(sweep.frames // 2, 1), _MOST_SUMMED)
        self._detector: Detector | None = None
        if settings.sweep_period is None:
            search = SearchSettings(
                settings.max_cfo, settings.center_cfo, period=self._period, integrate=self._summed
            )
            self._detector = Detector(t, sweep.chains, search)
        elif settings.start is None:
            raise ValueError("sweep_period needs a start")
        else:
            real_number("sweep_period (samples)", settings.sweep_period, self._span)
        self._aligner = Aligner(sweep, t, settings, settings.coherent)
        self.look_back = self._span + _MARGIN + (self._detector.look_back if self._detector else 0)
        super().__init__(
            sweep.chains, settings, Whitening(sweep.chains, None, settings.swap_iq, calibration)
        )

    def restart(self) -> None:
        super().restart()
        if self._detector:
            self._detector.restart()
        self._heard: deque[tuple[int, float]] = deque()  # frames' starts and CFOs
        self._known: float | None = self._settings.start  # the next sweep's start
        self._free = float(self._known or 0)  # no sweep starts before this
        self._doubt: int | None = None  # frames from the last sweep's start to its alias, or 0
        self._frames = self._sweeps = self._broken = 0

    @property
    def settled(self) -> int:
        waiting = [round(self._known)] if self._known is not None else []
        if self._detector:
            waiting.append(self._heard[0][0] if self._heard else self._detector.settled)
        return min(waiting)

    def closing_notices(self) -> list[str]:
        broken = f"{self._broken} sweep(s) were left out, as samples in them are NaN or were lost"
        return self.take_notices() + [broken] * (self._broken > 0)

    def near_miss(self) -> str:
        """Why there was no sweep, or nothing if there was one."""
        if self._sweeps:
            return ""
        if self.history.end < self._span + (self._settings.start or 0):
            return f"A sweep takes {self._span} samples; the stream ends at {self.history.end}."
        if self._detector and not self._frames:
            return "No train of frames stands out at that period. " + self._detector.near_miss(
                self.clock.rate
            )
        return "No path fits the frames: check the arrays, and the beams and their order."

    def _records(self, found: list[Columns]) -> Iterable[Record]:
        return (record for columns in found for record in records_of(columns))

    def _search(self) -> list[Columns]:
        found = []
        if self._detector and (heard := self._detector.advance(self.history)):
            self._heard += zip(heard.start.tolist(), heard.cfo.tolist(), strict=True)
            self._frames += len(heard)
        while self._known is not None and self._has_arrived(self._known + self._span):
            if self._known + self._span > self.history.end:
                break
            found += self._at_a_known_start(self._known)
        # A summed group may have begun before the sweep, and the sweep long before the group.
        periods = np.arange(1 - self.sweep.frames, self._summed + self.sweep.frames)
        while self._heard and self._known is None:
            start, cfo = self._heard[0]
            starts = start + self._period * periods
            if start < self._free - self._period / 2:
                self._heard.popleft()
            elif self._has_arrived(starts[-1] + self._length):
                found += self._among(starts, cfo)
                while self._heard and self._heard[0][0] < start + self._summed * self._period:
                    self._heard.popleft()
            else:
                break
        return found

    def _has_arrived(self, sample: float) -> bool:
        return self.history.ended or sample + _MARGIN <= self.history.end

    def _at_a_known_start(self, start: float) -> list[Columns]:
        starts = start + self._period * np.arange(self.sweep.frames)
        again = self._settings.sweep_period
        self._known = again and start + again
        rounded = frames_at(self.history, np.rint(starts), self._length, 0)
        aligned = self._aligner.at(rounded, 0, None)
        if (starts % 1).any():
            cfo = aligned.seen.cfo
            aligned = self._aligner.at(frames_at(self.history, starts, self._length, cfo), 0, cfo)
        return self._report(start, aligned)

    def _among(self, starts: FloatArray, cfo: float) -> list[Columns]:
        """The sweeps in a train of frames."""
        starts = starts[starts >= max(self._free - self._period / 2, -1)]
        starts = starts[starts + self._length <= self.history.end + 1]
        firsts = np.arange(len(starts) - self.sweep.frames + 1)
        if len(firsts) == 0:
            return []
        follows = self._doubt is not None and abs(starts[0] - self._free) < self._length / 4
        doubt = self._doubt
        train = frames_at(self.history, starts, self._length, cfo)
        sweeps = self._aligner.sweeps(train, firsts, cfo, 0 if follows and not doubt else None)
        # The stream's end may hide a sweep's aliases.
        if follows and doubt and sweeps and sweeps[0].first == 0:
            sweeps[0] = sweeps[0]._replace(alias=doubt)
        return [row for each in sweeps for row in self._report(starts[each.first], each)]

    def _report(self, start: float, aligned: Aligned) -> list[Columns]:
        self._free, first = start + self.sweep.frames * self._period, max(round(start), 0)
        self._doubt = 0 if aligned.alias is None else aligned.alias - aligned.first
        if not self.history.intact(np.array([first]), self._span)[0]:
            self._broken += 1
            return []
        wanted = path_count(self._settings.paths)
        begun = None if wanted else aligned.pursuit
        fit = (begun or Pursuit(aligned.model, wanted)).best()
        paths = report(aligned.model, fit, aligned.seen, self._period)
        if not len(paths):
            return []
        faults = {
            "alias": aligned.alias is not None,
            "distorted": leaves_much(aligned.model, fit),
            "ambiguous-angle": paths.ambiguous.any(),
        }
        notices = list(paths._notices)
        if aligned.alias is not None:
            other = round(start + (aligned.alias - aligned.first) * self._period)
            notices.append(f"it could as well start at {other}, with other angles; give its start")
        self._notices += [f"the sweep at {first}: {notice}" for notice in notices]
        self._sweeps += 1
        flags, noise_var = [flag for flag in faults if faults[flag]], aligned.model.least_variance
        return [
            sweep_columns(
                paths, (first, self._span), noise_var, self._settings.phase_bits, flags, self.clock
            )
        ]

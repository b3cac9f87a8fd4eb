# SPDX-License-Identifier: GPL-3.0-or-later
"""One sweep's way: its frames found together, then its first frame, its paths and its record."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..dsp.beams.arrays.codebooks import MOST_FRAMES
from ..dsp.beams.paths.result import Paths, path_count
from ..dsp.beams.precoding.hybrid import check_chains
from ..dsp.beams.sweeps.alignment import Aligned, Aligner, frames_at
from ..dsp.beams.sweeps.schedule import Delays, Locator, Place, Schedule
from ..dsp.beams.sweeps.sweep import Sweep
from ..dsp.beams.sweeps.training import Listener, sweep_training
from ..dsp.beams.tracking.follower import Follower
from ..dsp.beams.tracking.labels import Labels
from ..dsp.checks import ComplexArray, FloatArray, chain_count, real_number, whole_number
from ..dsp.correction.calibration import Calibration
from ..dsp.correction.whitening import Whitening
from ..dsp.detection.detector import Detector
from ..dsp.notices import MOST_ALIKE, RepeatedNotices
from ..dsp.options import Keywords
from ..dsp.settings import SearchSettings
from ..io.beams import ArraySource, read_array, read_choices, read_codebook
from ..io.matrices import MatrixSource
from ..io.reports.records import Columns, Record, records_of
from ..io.reports.sweeps import Offer, sweep_columns
from .settings import SweepSettings
from .stream import StreamReceiver

_MOST_SUMMED = 32  # periods; frames too weak for that are too weak for their paths as well
_MARGIN = 64  # samples around a train
_LEAST_PAUSE = 8  # frames on each side of a sweep, in which silence is looked for


@dataclass(frozen=True)
class SweepInputs(Keywords):
    rx_array: ArraySource
    tx_array: ArraySource | None = None
    combiners: MatrixSource | None = None
    precoders: MatrixSource | None = None
    combiners_variable: str | None = None
    precoders_variable: str | None = None
    rx_choices: MatrixSource | None = None
    tx_choices: MatrixSource | None = None

    def offer(self, sweep: Sweep, settings: SweepSettings) -> Offer:
        streams = None
        if settings.streams:
            if not sweep.has_tx:
                raise ValueError("streams needs the transmit array, and the precoders of the sweep")
            streams = (
                settings.streams,
                sweep.chains,
                settings.tx_chains or max(settings.streams, sweep.rows),
            )
            check_chains((sweep.rx.size, sweep.tx.size), *streams)
        elif settings.tx_chains:
            raise ValueError("tx_chains needs streams")
        if self.tx_choices is not None and not sweep.has_tx:
            raise ValueError("tx_choices needs the transmit array, and the precoders of the sweep")
        combiners = read_choices(self.rx_choices, sweep.rx.size, "combiners")
        precoders = read_choices(self.tx_choices, sweep.tx.size, "precoders")
        return Offer(settings.phase_bits, combiners, precoders, streams)

    def of_readings(self, frames: int | None, carrier: float | None) -> Sweep:
        """On one chain. Without combiners, an array of measured sectors takes each in turn."""
        rx = read_array(self.rx_array, carrier=carrier)
        in_turn = self.combiners is None and rx.positions is None and self.precoders is None
        if self.combiners is None and rx.size > 1 and not in_turn:
            raise ValueError(
                "give --combiners, the beam behind each reading; or head the log with angles in °"
            )
        combiners = np.eye(rx.size) if in_turn else self.combiners
        return replace(self, rx_array=rx, combiners=combiners).sweep(1, frames, carrier)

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
        whole_number("a sweep's frames", frames or 1, 1, MOST_FRAMES)
        return Sweep(frames or 1, chain_count(chains), rx, tx, combiners, precoders)


class SweepReceiver(StreamReceiver[list[Columns]]):
    names_ambiguities = True  # in notices, besides the flag

    def __init__(
        self,
        training: ComplexArray,
        sweep: Sweep,
        settings: SweepSettings,
        calibration: Calibration | None,
        offer: Offer | None = None,
    ) -> None:
        self._offer = offer or SweepInputs(sweep.rx).offer(sweep, settings)
        self.sweep, self._settings, t = sweep, settings, sweep_training(training, sweep.rows)
        self._length = t.shape[1]
        self._period = real_number("period (samples between frames)", settings.period, t.shape[1])
        self._span = round((sweep.periods - 1) * self._period) + t.shape[1]
        # Every sweep then covers a whole group, whatever comes before and after it.
        self._summed = min(max(sweep.periods // 2, 1), _MOST_SUMMED)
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
        self._listener = Listener(sweep, t, settings, settings.coherent)
        self._aligner = Aligner(self._listener)
        self._locate = Locator(sweep, t, settings, self._period)
        self._pause = max(sweep.periods // 2, _LEAST_PAUSE)
        self._margin = _MARGIN + self._locate.margin
        self.look_back = self._span + self._margin
        if self._detector:
            self.look_back += self._detector.look_back + round(self._pause * self._period)
        super().__init__(
            sweep.chains, settings, Whitening(sweep.chains, None, settings.swap_iq, calibration)
        )

    def restart(self) -> None:
        super().restart()
        if self._detector:
            self._detector.restart()
        self._heard: deque[tuple[int, float]] = deque()  # frames' starts and CFOs
        start, again = self._settings.start, self._settings.sweep_period
        self._schedule = None if start is None else Schedule(self._locate, start, again)
        self._free = float(start or 0)  # no sweep starts before this
        self._doubt: int | None = None  # frames from the last sweep's start to its alias, or 0
        self._frames = self._sweeps = self._broken = self._unheard = 0
        self._repeats, self._labels, self._delays = RepeatedNotices(), Labels(self.sweep), Delays()
        self._follower = Follower(self.sweep) if self._settings.track else None

    @property
    def settled(self) -> int:
        waiting = [round(self._schedule.due)] if self._schedule else []
        if self._detector:
            waiting.append(self._heard[0][0] if self._heard else self._detector.settled)
        return min(waiting)

    def closing_notices(self) -> list[str]:
        broken = f"{self._broken} sweep(s) were left out, as samples in them are NaN or were lost"
        counts = {
            broken: self._broken,
            f"{self._unheard} sweep(s) in all were due and not heard": self._unheard > MOST_ALIKE,
        }
        return self.take_notices() + [notice for notice in counts if counts[notice]]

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
        if self._unheard:
            return "Nothing was heard at the start that was given."
        return "No path fits the frames: check the arrays, and the beams and their order."

    def _records(self, found: list[Columns]) -> Iterable[Record]:
        return (record for columns in found for record in records_of(columns))

    def _search(self) -> list[Columns]:
        found = []
        if self._detector and (heard := self._detector.advance(self.history)):
            self._heard += zip(heard.start.tolist(), heard.cfo.tolist(), strict=True)
            self._frames += len(heard)
        while self._schedule and self._has_arrived(end := self._schedule.due + self._span):
            if end > self.history.end + self._locate.echoes:
                break
            found += self._as_scheduled(self._schedule.find(self.history))
            self._schedule.advance()
            self._schedule = (self._settings.sweep_period and self._schedule) or None
        # A summed group may have begun before the sweep, and the sweep long before the group.
        around = self.sweep.periods + self._pause
        periods = np.arange(1 - around, self._summed + around)
        while self._heard and not self._schedule:
            start, cfo = self._heard[0]
            if start < self._free - self._period / 2:
                self._heard.popleft()
            elif self._has_arrived(start + self._period * periods[-1] + self._length):
                before = (self.sweep.periods - self._summed) // 2  # frames, to centre the group
                line = self._drifting(Place(start - before * self._period, self._period, cfo, True))
                found += self._among(line.start + line.period * (periods + before), line)
                while self._heard and self._heard[0][0] < start + self._summed * self._period:
                    self._heard.popleft()
            else:
                break
        return found

    def _has_arrived(self, sample: float) -> bool:
        return self.history.ended or sample + self._margin <= self.history.end

    def _at(self, place: Place) -> Aligned:
        starts = place.start + place.period * np.arange(self.sweep.periods)
        return self._aligner.at(
            frames_at(self.history, starts, self._length, place.cfo), 0, place.cfo
        )

    def _as_scheduled(self, place: Place) -> list[Columns]:
        if place.start + self._span > self.history.end + 1:
            return []
        return self._report(place, self._at(place))

    def _among(self, starts: FloatArray, line: Place) -> list[Columns]:
        """The sweeps in a train of frames, whose ends serve only to show silence."""
        low, high = (
            max(starts[self._pause], self._free - self._period / 2),
            starts[-1 - self._pause],
        )
        starts = starts[(starts >= -1) & (starts + self._length <= self.history.end + 1)]
        firsts = np.flatnonzero((starts >= low) & (starts <= high))[
            : 1 - self.sweep.periods or None
        ]
        if len(firsts) == 0:
            return []
        follows = self._doubt is not None and abs(starts[firsts[0]] - self._free) < self._length / 4
        doubt = self._doubt
        train = frames_at(self.history, starts, self._length, line.cfo)
        due = int(firsts[0]) if follows else None
        sweeps = self._aligner.sweeps(train, firsts, line.cfo, due, bool(follows and not doubt))
        # The stream's end may hide a sweep's aliases.
        if follows and doubt and sweeps and sweeps[0].first == due and sweeps[0].pursuit:
            sweeps[0] = sweeps[0]._replace(alias=due + doubt)
        found = []
        for each in sweeps:
            rough = line._replace(start=starts[each.first])
            if (place := self._drifting(rough)) is not rough:
                each = self._at(place)._replace(first=each.first, alias=each.alias)
            found += self._report(place, each)
        return found

    def _drifting(self, place: Place) -> Place:
        """The same place if it, and a sweep's worth of frames from there, keep the given period."""
        if not self._locate.may_drift:
            return place
        reach = min(round(self._locate.most_drift) + 1, self._locate.widest)
        found = self._locate(self.history, place.start, reach, self._period, place.cfo)
        return place if found.period == place.period == self._period else found

    def _in_step(self, window: float, paths: Paths) -> tuple[float, Paths]:
        """The start from which the paths keep their delays, for paths that were fitted there."""
        labels = self._labels(paths._points)
        arrivals = window + (np.zeros(len(paths)) if paths.delay is None else paths.delay)
        exact, is_known = self._delays.start_of(labels, arrivals)
        if self._schedule:
            start = self._schedule.in_whole_samples(exact := self._schedule.follow(exact, is_known))
        else:
            exact = exact if is_known and abs(exact - window) < self._length / 2 else window
            start = window + round(exact - window)
        self._delays.learn(labels, arrivals - exact)
        return start, replace(
            paths, delay=arrivals - start, track=labels if self._follower else None
        )

    def _report(self, place: Place, aligned: Aligned) -> list[Columns]:
        start = place.start
        self._free, first = start + self.sweep.periods * place.period, max(round(start), 0)
        self._doubt = 0 if aligned.alias is None else aligned.alias - aligned.first
        if not self.history.intact(np.array([first]), self._span)[0]:
            self._broken += 1
            return []
        wanted = path_count(self._settings.paths)
        begun = None if wanted else aligned.pursuit
        paths, heard = self._listener.paths(aligned.heard, wanted, place.period, begun)
        if self._follower:
            paths = self._follower(paths, heard.seen.taps)
        if not len(paths):
            self._unheard += not place.is_heard
            why = paths._notices[-1] if place.is_heard else "it was not heard"
            self._notices += self._repeats.few_of(f"the sweep that was due at {first}", [why])
            return []
        start, paths = self._in_step(start, paths)
        self._free, first = start + self.sweep.periods * place.period, max(round(start), 0)
        notices = [*paths._notices, *paths._ambiguities * self.names_ambiguities]
        if aligned.alias is not None:
            other = round(start + (aligned.alias - aligned.first) * self._period)
            notices.append(f"it could as well start at {other}, with other angles; give its start")
        self._notices += self._repeats.few_of(f"the sweep at {first}", notices)
        self._sweeps += 1
        flags, noise_var = (
            ["alias"] * (aligned.alias is not None) + paths.flags,
            heard.model.least_variance,
        )
        return [
            sweep_columns(paths, (first, self._span), noise_var, flags, self._offer, self.clock)
        ]

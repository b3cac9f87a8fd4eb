# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding a training in a stream."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import BoolArray, FloatArray, IntArray, chain_count, chains_by_samples, real_number
from ..flags import Flag, word_lists
from ..history import History
from ..notices import warn
from ..settings import SearchSettings
from ..training.ambiguity import ambiguity_warning, quiet_ends_warning
from ..training.names import Training, unit_rows
from ..training.rows import confusion_warning, mix_of
from ..units import si_text
from .conjugate import ConjugateSearch
from .glrt import ONSET_REACH, GlrtResults
from .integration import Integrating
from .lookalikes import Lookalikes, Verdicts
from .peaks import NO_PEAKS, group_peaks, join_peaks, least_spacing
from .rises import LONGEST_QUIET, Rises
from .search import LOOSEST_PFA, Peaks, Search
from .squelch import AtRises, span_of
from .squelch_check import SquelchAdvice, SquelchCheck
from .timing import Everywhere, Known, Locked, lock_reach

# Under lock a false frame also moves the schedule, so a window's share of `pfa` stops here.
_MOST_LOCKED_PFA = 1e-4
_MOST_INTEGRATED = 2**27  # samples of all chains in the periods that are summed: a gigabyte
_CLEARLY_COLOURED = 2.0  # which raises the threshold to nearly 1
_CFOS_KEPT = 101  # of the bursts outside the range, to name their median


@dataclass(frozen=True)
class Detections:
    """One entry for each frame, in order of start."""

    start: IntArray  # the first training sample, from 0
    cfo: FloatArray  # cycles per sample
    score: FloatArray  # 0 to 1
    timing: FloatArray  # samples after `start`, within [-1, 1]
    _flag_bits: IntArray = None
    _cfo_var: FloatArray = None  # that cancelling other senders has left in it

    def __post_init__(self) -> None:
        if self._cfo_var is None:
            object.__setattr__(self, "_cfo_var", np.zeros(len(self.start)))

    @property
    def flags(self) -> NDArray[Any]:
        """A list of words for each."""
        return word_lists(np.zeros(len(self), int) if self._flag_bits is None else self._flag_bits)

    def __len__(self) -> int:
        return len(self.start)


def _detections(peaks: Peaks, flags: IntArray, keep: BoolArray) -> Detections | None:
    seen = GlrtResults(*peaks[1][keep].T)
    found = Detections(peaks[0][keep], seen.cfo, seen.score, seen.timing, flags[keep])
    return found if keep.any() else None


class _BurstsBeyond:
    """Those whose CFO is outside the range. One that overlaps a frame was only its side lobe."""

    def __init__(self, spacing: int) -> None:
        self._spacing, self._count, self._last_frame = spacing, 0, -math.inf
        self._recent: deque[tuple[int, float]] = deque(maxlen=_CFOS_KEPT)

    def add(self, starts: IntArray, cfos: FloatArray) -> None:
        """A frame's CFO is NaN."""
        if not self._recent and np.isnan(cfos).all():
            self._last_frame = starts[-1]
            return
        for start, cfo in zip(starts.tolist(), cfos.tolist(), strict=True):
            if math.isnan(cfo):
                self._last_frame = start
                while self._recent and abs(start - self._recent[-1][0]) < self._spacing:
                    self._recent.pop()
                    self._count -= 1
            elif abs(start - self._last_frame) >= self._spacing:
                self._recent.append((start, cfo))
                self._count += 1

    def count_and_median(self) -> tuple[int, float]:
        cfos = sorted(cfo for _, cfo in self._recent) or [0.0]
        return self._count, cfos[len(cfos) // 2]


class Detector:
    """Finds the frames in a History as it grows, and counts the bursts it had to leave out."""

    def __init__(
        self, training: Training, chains: int, settings: SearchSettings, look_ahead: int = 0
    ) -> None:
        """`look_ahead` holds each frame back until so many samples after it have arrived."""
        t, chains = unit_rows(training), chain_count(chains)
        settings = settings.within_what_shows(t)
        self.training, self.length, self.chains, self._settings = t, t.shape[-1], chains, settings
        self.timing_known = settings.start is not None
        if settings.period is not None:
            real_number("period (samples)", settings.period, self.length)
        self._searches: list[Search] = []
        self._is_squelched = bool(settings.squelch) and not self.timing_known
        self._new_policy = self._choose_policy(partial(self._add_search, t, chains), chains)
        self.set_min_score(settings.min_score)

        search = self._searches[0]
        self._lookalikes = None if self.timing_known else Lookalikes(search, settings)
        self._conjugate = ConjugateSearch(search, settings, self._anywhere)
        self._alias_reach = self._lookalikes.reach if self._lookalikes else 0
        self._prefix_reach = self._lookalikes.rivals.prefix_reach if self._lookalikes else 0
        if not self.timing_known and search.far_paths.reach:
            self._alias_reach += search.far_paths.reach + search.reach
        self._look_ahead = max(self._alias_reach, look_ahead)
        self.band_share = search.glrt.band_share
        # Samples by which a burst's start is in doubt, and that are read around its window.
        self.reach = 0 if self.timing_known else search.reach
        self.margin = search.reach + self._alias_reach + ONSET_REACH
        # Samples before `settled` that may still be read.
        self.look_back = search.look_back + self._alias_reach + self._prefix_reach
        self.look_back += LONGEST_QUIET * search.glrt.stride
        if settings.integrate > 1 and not self.timing_known:
            self.look_back += math.ceil((settings.integrate + 1) * (settings.period or 0))
        rows = np.atleast_2d(t)
        ambiguity = None if self.timing_known else ambiguity_warning(rows[0], settings.max_cfo)
        notices = ambiguity, confusion_warning(rows), quiet_ends_warning(mix_of(t))
        self.opening_notices = list(filter(None, notices))
        self.restart()

    def _add_search(self, training: Any, chains: int, pfa: float, span: int = 0) -> Search:
        settings = self._settings
        sparse = not span and settings.integrate == 1  # a sum over periods is refined only a little
        self._searches.append(
            Search(training, chains, settings, pfa, span, settings.threads, sparse)
        )
        return self._searches[-1]

    def _choose_policy(
        self, search: Callable[..., Search], chains: int
    ) -> Callable[[], Everywhere | Locked | Known | Integrating]:
        settings = self._settings
        pfa, period = settings.pfa, settings.period
        if settings.start is not None:
            return partial(Known, search(LOOSEST_PFA, 1), settings.start, period)
        if period is None:
            if settings.integrate > 1:
                raise ValueError(
                    "integrate sums the evidence of several periods, so it needs period"
                )
            return self._anywhere(search(pfa))
        width = min(2 * lock_reach(period) + 1, int(period) - 1 | 1)
        # Fewer windows are tried, so each may take more of the false alarms.
        window_pfa = min(pfa * period / width, max(pfa, _MOST_LOCKED_PFA))
        if settings.integrate > 1:
            if settings.integrate * period * chains > _MOST_INTEGRATED:
                raise ValueError(
                    f"integrate times period times the chains must be at most {_MOST_INTEGRATED}, "
                    "as all those samples are held in memory"
                )
            if settings.squelch:
                raise ValueError(
                    "integrate is for frames too weak to see, which squelch would skip"
                )
            wide, narrow = search(pfa), search(pfa, width)
            return partial(Integrating, wide, narrow, width, period, settings.integrate)
        if period < least_spacing(self.length) + 2 * width:
            # Frames that follow each other so closely leave nothing to skip.
            return self._anywhere(search(pfa))
        return partial(Locked, self._anywhere(search(pfa)), search(window_pfa, width), period)

    def _anywhere(self, search: Search) -> Callable[..., Everywhere]:
        """Makes the policy that needs no timing."""
        if not (squelch := self._settings.squelch):
            return partial(Everywhere, search)
        rises = Rises(search.training, search.glrt.stride, squelch, self._settings.threads)
        return partial(AtRises, search, rises)

    def restart(self) -> None:
        """Gets ready for a new stream."""
        self._policy = self._new_policy()
        self._waiting = NO_PEAKS
        self._left_out = {"cut": 0, "damaged": 0}
        self._beyond = _BurstsBeyond(least_spacing(self.length))
        self._last_start = -math.inf
        self._peaks = self._swapped = 0
        self._conjugate.restart()
        first = self._searches[0]
        self._advice = SquelchAdvice(self.length, first.glrt.stride)
        self._check = SquelchCheck(first, self._settings.squelch) if self._is_squelched else None
        for search in self._searches:
            search.closest = None
        if self._lookalikes:
            self._lookalikes.rivals.restart()

    def prepare(self) -> None:
        conjugate = None if self.timing_known else self._conjugate.search
        for search in filter(None, [*self._searches, conjugate]):
            search.prepare()

    def set_min_score(self, min_score: float) -> None:
        for search in self._searches:
            search.set_min_score(
                SearchSettings(min_score=min_score).min_score, not self._is_squelched
            )

    def expected_seconds(self, samples: int) -> float:
        """Roughly how long a stream takes to search. A lock is taken to hold once it is made."""
        if isinstance(self._policy, Locked):
            samples = min(samples, round(self._settings.period or 0))
        return samples * self.seconds_at(self._settings.max_cfo)

    def seconds_at(self, max_cfo: float) -> float:
        """Roughly what a sample would take to search within that range, as things stand."""
        if isinstance(self._policy, Known) or (
            isinstance(self._policy, Locked) and self._policy.holds
        ):
            return 0.0
        share = self._policy.open_share if isinstance(self._policy, AtRises) else 1
        return share * self._searches[0].seconds_at(max_cfo) / self._settings.threads

    def squelch_advice(self, samples: int) -> tuple[int, float]:
        """A squelch in dB that the frames would pass, or 0; and the share of so many samples that
        it would still search."""
        is_wanted = not (self._is_squelched or self.timing_known or self._settings.integrate > 1)
        if not (squelch := is_wanted * self._advice.squelch):
            return 0, 1.0
        search = self._searches[0]
        span = span_of(search, Rises(search.training, search.glrt.stride, squelch))[1]
        return squelch, min(self._peaks * max(span, search.coarse.least_windows) / samples, 1.0)

    @property
    def settled(self) -> int:
        """No frame still to come starts before this sample."""
        waiting = [self._policy.settled, *self._waiting[0][:1].tolist()]
        if self.timing_known:
            return min(waiting)
        if (conjugate := self._conjugate.needs_from()) is not None:
            waiting.append(conjugate)
        return min(waiting) - self._searches[0].reach - self._alias_reach

    def advance(self, history: History) -> Detections | None:
        starts, rows = self._policy.advance(history)
        self._peaks += len(starts)
        if self._check:
            self._check.advance(history, self._peaks)
        if not self.timing_known:
            self._conjugate.advance(history, (starts, rows))
        if len(starts) or len(self._waiting[0]):
            starts, rows = join_peaks([self._waiting, (starts, rows)])
            ready = len(starts) if history.ended else self._ready(history, (starts, rows))
            self._waiting = (starts[ready:], rows[ready:])
            starts, rows = starts[:ready], rows[:ready]
        if len(starts) == 0:
            return None

        (starts, rows), flags, is_beyond = self._among_lookalikes(history, (starts, rows))
        keep = ~is_beyond
        if not self.timing_known:
            seen = GlrtResults(*rows.T)
            self._beyond.add(starts, np.where(is_beyond, seen.cfo, np.nan))
            # An alias that has replaced a frame may score lower.
            keep &= seen.score >= self._searches[0].min_score
            keep &= self._are_new(starts, keep, self._last_start)
            self._last_start = max([self._last_start, *starts[keep][-1:]])
        faults = {
            "cut": (starts < 0) | (starts + self.length > history.end),
            "damaged": ~history.intact(starts, self.length),
        }
        for name, faulty in faults.items():
            self._left_out[name] += np.count_nonzero(faulty & keep)
            keep &= ~faulty
        if not (self._is_squelched or self.timing_known):
            self._advice.add(history, starts[keep][-1:])
        self._swapped += np.count_nonzero(flags[keep] & Flag.SWAPPED_IQ)
        return _detections((starts, rows), flags, keep)

    def _ready(self, history: History, peaks: Peaks) -> int:
        """How many have all the samples after them that will be read."""
        ahead = np.full(len(peaks[0]), self._look_ahead)
        if self._lookalikes:
            doubtful = self._lookalikes.rivals.may_be_a_prefix(GlrtResults(*peaks[1].T))
            ahead[doubtful] = max(self._look_ahead, self._alias_reach + self._prefix_reach)
        last = self._searches[0].readable_end(history) - self.length
        return int(np.append((peaks[0] + ahead > last) & (ahead > 0), True).argmax())

    def _among_lookalikes(self, history: History, peaks: Peaks) -> Verdicts:
        if not (self._lookalikes and len(peaks[0])):
            return Verdicts(peaks, np.zeros(len(peaks[0]), np.int64), np.zeros(len(peaks[0]), bool))
        found = self._lookalikes(history, peaks)
        return found._replace(peaks=self._searches[0].at_the_first_path(history, found.peaks))

    def _are_new(self, starts: IntArray, kept: BoolArray, last: float) -> BoolArray:
        """A burst that has won against its look-alike may also be found by itself."""
        latest = np.maximum.accumulate(np.append(last, np.where(kept, starts, -np.inf)))
        return starts > latest[:-1] + least_spacing(self.length) // 2

    def within(self, history: History, first: int, count: int) -> Detections | None:
        """The frames among so many windows of some samples that are no part of the stream."""
        search = self._searches[0]
        if self._lookalikes:
            self._lookalikes.rivals.restart()
        if self.timing_known:
            peaks = Known(search, first, None).advance(history)
        else:
            found, spacing = search.scan(history, [first], count), least_spacing(self.length)
            edges = np.array([0, len(found.start)])
            peaks = search.place(history, group_peaks(search, history, found, edges, spacing))
        peaks, flags, is_beyond = self._among_lookalikes(history, peaks)
        inside = (peaks[0] >= 0) & (peaks[0] + self.length <= history.end)
        keep = ~is_beyond & inside
        return _detections(peaks, flags, keep & self._are_new(peaks[0], keep, -math.inf))

    def forget_frame(self, flags: int) -> None:
        """One with these flags has turned out to be another training's."""
        self._swapped -= bool(flags & Flag.SWAPPED_IQ)

    def unlock(self, begin: int) -> bool:
        """If it locks, it forgets all that it has found from `begin` on, and searches anew."""
        if not isinstance(self._policy, Locked):
            return False
        self._policy.unlock(begin)
        self._last_start = -math.inf
        self._waiting = NO_PEAKS
        return True

    def closing_notices(
        self,
        history: History,
        rate: float | None = None,
        conjugates: bool = True,
        aliases: bool = True,
    ) -> list[str]:
        """What the user should hear once the stream has ended. `rate` puts CFOs in Hz too."""
        count_beyond, beyond = self._beyond.count_and_median()
        swap = "I and Q may be swapped, which swap_iq (--swap-iq) mends"
        counted = [
            (history.bad_samples, "NaN or infinite sample(s) were read as zero"),
            (
                self._left_out["damaged"],
                "frame(s) were dropped: their training had NaN, infinite or lost samples",
            ),
            (self._left_out["cut"], "burst(s) were dropped: the stream's start or end cuts them"),
            (
                count_beyond * aliases,
                f"burst(s) were dropped: their CFO, {_cfo_text(beyond, rate)}, is beyond max_cfo, "
                "and only an alias lies within it; widen max_cfo (--max-cfo) or set center_cfo",
            ),
            (self._swapped, f"frame(s) are flagged swapped-iq: {swap}"),
            (
                0 if self._swapped or not conjugates else self._conjugate.found,
                f"or more burst(s) match only the conjugate of the training: {swap}",
            ),
        ]
        squelched = self._check.notices(self.within) if self._check else []
        return [f"{count} {text}" for count, text in counted if count] + squelched

    @property
    def closest_evidence(self) -> float:
        return max(
            (s.closest.seen.evidence for s in self._searches if s.closest), default=-math.inf
        )

    def near_miss(self, rate: float | None = None) -> str:
        """What came closest to a frame, if the search has found no burst at all."""
        misses = [search.closest for search in self._searches if search.closest]
        if self._peaks or not misses or (self._check and self._check.has_found_more):
            return ""
        start, seen = max(misses, key=lambda miss: miss.seen.evidence)
        if seen.margin >= 1:
            scores = f"{seen.score:.2f} against min_score (--min-score)"
        elif seen.colour > _CLEARLY_COLOURED:
            scores = f"{seen.tap_score:.2f}, but the rest of it is another signal, and not noise"
        else:
            score, threshold = (-math.expm1(-x * seen.threshold) for x in (seen.margin, 1))
            scores = f"{score:.2f} against a threshold of {threshold:.2f}"
        text = (
            f"The closest window was at sample {start}, with a CFO of {_cfo_text(seen.cfo, rate)} "
            f"and a score of {scores}. "
        )
        if self._conjugate.found:
            return text + "The conjugate of the training does match."
        if not (covered := self._conjugate.covered):
            return text + "The conjugate of the training was not tried."
        stretch = f"the first {covered} samples"
        return text + f"The conjugate of the training matches nothing in {stretch}."


def _cfo_text(cfo: float, rate: float | None) -> str:
    text = f"{cfo:+.4g} cycles per sample"
    return f"{si_text(cfo * rate, form='+.3g')} ({text})" if rate else text


def detect(
    samples: ArrayLike,
    training: Training,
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
) -> Detections:
    """Every burst of `training` in `samples`, (chains, samples), whitened or not.

    `pfa` is false alarms per input sample. With `period`, only the places where a frame is due
    are searched once one is found; with `integrate` too, so many periods' evidence is summed.
    With `start`, the timing is known and nothing is searched. With `squelch`, a burst is looked
    for only where the power rises by so many dB. The results are the same on any number of
    `threads`.
    """
    settings = SearchSettings.among(locals())
    stream = chains_by_samples("samples", samples)
    if stream.ndim != 2:
        raise ValueError(f"samples must be one stream, (chains, samples), not {stream.shape}")
    detector = Detector(training, len(stream), settings)
    warn(*detector.opening_notices)
    history = History.of(stream)
    found = detector.advance(history)
    warn(*detector.closing_notices(history))
    return found or Detections(*(np.empty(0, kind) for kind in (int, float, float, float, int)))

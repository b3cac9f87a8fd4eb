# SPDX-License-Identifier: GPL-3.0-or-later
"""With `squelch`: the search of one span of windows at each rise in power.

If the span holds the training, the rest of the burst is payload. If not, the search follows the
burst for as long as its power stays up. The spans use the full search's own grid and tests, and so
give its records.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algebra import energy_of
from ..checks import FloatArray, IntArray
from ..history import History
from .coarse_search import Candidates
from .glrt import GlrtResults
from .rises import NO_EDGES, Edges, Rises
from .search import Search
from .timing import Everywhere

# A burst is followed so far past its rise, or past its last frame: in trainings, and in samples.
_LEAD_TRAININGS, _LEAD_SAMPLES = 8, 4096
_HIT = 0.25  # one tap's score; a weaker match may be a lead-in's likeness to the training
# Some bursts are followed although they have their frame: the first few, for so many seconds of
# search; and 64 after a frame that had no rise of its own, or too short a gap to be sure of one.
_PROBE_SECONDS, _FIRST_PROBES, _PROBES = 0.02, (2, 16), 64
_SPAN_SECONDS = 3e-4  # up to which a span also covers a slow rise, and a frame that follows at once
_FRESH = 32  # spans; before any samples, one in so many is expected to be searched
_SLACK = 8  # pieces, by which a start may be after its rise


@dataclass
class _Burst:
    """The one that is being followed."""

    until: float = -math.inf
    least_power: FloatArray = np.inf  # (chains): it has ended once every chain is below this
    is_cut_short: bool = False  # not even the windows that overlap its frame are needed


class _Match(NamedTuple):
    start: float = -math.inf
    score: float = 0.0


def span_of(search: Search, rises: Rises) -> tuple[int, int]:
    """The windows before a rise that are searched, and all those of its span."""
    coarse, slack = search.coarse, _SLACK * rises.piece
    least = rises.delay + rises.after + 3 * slack
    affordable = max(int(_SPAN_SECONDS / coarse.window_seconds), coarse.least_windows)
    spare = min(max(affordable - least, 0), 5 * search.length // 4)
    back, span = rises.delay + slack + spare // 5, least + spare
    return back, -(-span // coarse.stride) * coarse.stride


class AtRises(Everywhere):
    """Which spans are searched depends on the samples alone, and not on how they arrive."""

    def __init__(self, search: Search, rises: Rises, begin: int | None = None) -> None:
        super().__init__(search, begin)
        self._rises, self._slack = rises, _SLACK * rises.piece
        self._back, self.span = span_of(search, rises)
        self._lead = max(_LEAD_TRAININGS * search.length, _LEAD_SAMPLES)
        self._block = rises.piece
        self._long_span = max(self.span, search.coarse.least_windows)  # costs no more
        self._look_ahead = self._long_span + self._back + rises.after + rises.before

        self._phase, self._is_at_the_start = self._next, begin is None
        self._next_edge = -(-max(self._next, 0) // rises.piece) * rises.piece
        self._edges = NO_EDGES
        self._firsts: list[int] = []  # of the spans at the known rises, until they are searched
        self._planned = self._covered = self._next  # the ends of the spans so far
        affordable = int(_PROBE_SECONDS / (self._lead * search.coarse.window_seconds))
        self._probes = int(np.clip(affordable, *_FIRST_PROBES))
        self._burst, self._spans = _Burst(), 0
        # The latest match that no other overlaps and outscores, and the latest such hit's start.
        self._leader, self._last_hit = _Match(), -math.inf

    @property
    def open_share(self) -> float:
        """Of the windows so far, by the cost of their spans."""
        cost = self._spans * self._long_span
        return min((cost + self.span) / (self._next - self._phase + _FRESH * self.span), 1.0)

    def _spans_from(self, history: History, firsts: list[int], span: int) -> Candidates:
        self._spans += len(firsts)
        return self._search.scan(history, firsts, span)

    def _scan(self, history: History, count: int) -> Candidates:
        """The spans that begin among the next windows."""
        stop = self._next + count
        self._plan(history, stop + self._long_span + self._back)
        due = bisect_left(self._firsts, stop)
        firsts, later = self._firsts[:due], self._firsts[due:]
        self._firsts, bounds = later, [*self._firsts, math.inf]
        found = self._spans_from(history, firsts, self.span)
        parts = [found, *self._follow(history, stop, bounds[0])]
        ends = np.array(firsts, int) + self.span
        cuts = self._edges.sample.searchsorted(ends - self._slack, "right").tolist()
        for k, matches in enumerate(self._matches(found, ends)):
            self._covered = firsts[k] + self.span
            self._burst = self._burst_at(slice(cuts[k - 1] if k else 0, cuts[k]), matches)
            parts += self._follow(history, stop, bounds[k + 1])
        self._edges = Edges(*(each[max(cuts, default=0) :] for each in self._edges))
        found = Candidates(*map(np.concatenate, zip(*parts, strict=True)))
        order = found.start.argsort(kind="stable")
        return found.take(order[found.start[order] < stop] if self.finished else order)

    def _plan(self, history: History, stop: int) -> None:
        """Finds the rises before `stop`, and gives each a span unless it has one."""
        new = [self._rises(history, self._next_edge, stop)]
        self._next_edge = max(-(-stop // self._block) * self._block, self._next_edge)
        if self._is_at_the_start:
            self._is_at_the_start, new = False, self._risen_already(history) + new
        edges = Edges(*map(np.concatenate, zip(self._edges, *new, strict=True)))
        self._edges = Edges(*(each[edges.sample.argsort(kind="stable")] for each in edges))
        samples, stride = self._edges.sample, self._search.coarse.stride
        while (k := samples.searchsorted(self._planned - self._slack, "right")) < len(samples):
            first = int(samples[k]) - self._back
            self._firsts.append(max(first - (first - self._phase) % stride, self._planned))
            self._planned = self._firsts[-1] + self.span

    def _risen_already(self, history: History) -> list[Edges]:
        """At the stream's start no rise can show. A frame there counts if it leaves no room for
        one, or if its own score proves it strong."""
        search, rises = self._search, self._rises
        found = search.scan(history, [self._next], self.span)
        if not len(found.start):
            return []
        start, cfo = found.take(found.score.argmax(keepdims=True))[:2]
        score = GlrtResults(*search.test_windows(history, start, cfo)[0]).score
        if start[0] > rises.sure_gap and score < (1 - score) * search.chains * (rises.ratio - 1):
            return []
        power = energy_of(history.frames(start.clip(0), search.length))[0] / search.length
        edge = max(start[0], 0), power.argmax(), power.max() / rises.ratio, rises.before
        return [Edges(*([each] for each in edge))]

    def _matches(self, found: Candidates, ends: IntArray) -> list[list[_Match]]:
        """For the span before each end: its best window, and then the best of those clear of it."""
        starts, scores = found.start.tolist(), found.score.tolist()
        cuts = found.start.searchsorted(ends).tolist()
        spans: list[list[_Match]] = [[] for _ in cuts]
        for matches, begin, end in zip(spans, [0, *cuts], cuts, strict=False):
            while begin < end:
                best = max(range(begin, end), key=scores.__getitem__)
                matches.append(_Match(starts[best], scores[best]))
                begin = bisect_left(starts, starts[best] + self._spacing, best + 1, end)
        return spans

    def _new_frames(self, matches: list[_Match]) -> int:
        """Moves the leader on, and counts how often it is likely to be a frame."""
        count = 0
        for each in matches:
            if each.start >= self._leader.start + self._spacing or each.score > self._leader.score:
                self._leader = each
                if each.score >= _HIT:
                    self._last_hit, count = each.start, count + 1
        return count

    def _burst_at(self, own: slice, matches: list[_Match]) -> _Burst:
        """From the edges and matches of the span that has just been searched."""
        frames, start = self._new_frames(matches), self._last_hit
        rise = int(self._edges.sample[own.stop - 1])
        is_in_doubt = max(self._edges.stretch[own].tolist()) < self._rises.sure_gap
        has_frame = start + max(self._search.length, self._rises.before) > rise
        if has_frame and (is_in_doubt or frames > 1):
            self._probes = _PROBES
        if not self._probes and (has_frame or is_in_doubt):
            return _Burst(is_cut_short=has_frame and start + self._slack <= self._covered)
        self._probes -= has_frame
        quiet = np.full(self._search.chains, np.inf)
        np.minimum.at(quiet, self._edges.chain[own], self._edges.quiet[own])
        return _Burst(rise + self._lead, quiet * math.sqrt(self._rises.ratio))

    def _follow(self, history: History, stop: int, bound: float) -> list[Candidates]:
        """Searches on, in spans that begin before `stop`, up to the next rise's span at `bound`."""
        parts, length, span = [], self._rises.after, self._long_span
        while not (burst := self._burst).is_cut_short:
            # So far on, a window may still outscore the leader, or be the frame after it.
            needed = self._leader.start + self._search.length + self._slack
            if self._covered >= (end := min(stop, bound, max(needed, burst.until))):
                break
            firsts = np.arange(self._covered, int(end), span)
            power = energy_of(history.frames(firsts, length)) / length
            is_open = (firsts < needed) | (power > burst.least_power).any(axis=1)
            if not len(firsts := firsts[np.logical_and.accumulate(is_open)]):
                self._burst = _Burst()
                break
            found = self._spans_from(history, firsts.tolist(), span)
            parts.append(found := found.take(found.start < bound))
            self._covered = int(firsts[-1]) + span
            for matches in self._matches(found, firsts + span):
                if self._new_frames(matches):
                    self._probes, burst.until = _PROBES, self._last_hit + self._lead
        return parts

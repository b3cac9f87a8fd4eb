# SPDX-License-Identifier: GPL-3.0-or-later
"""The other bursts that could have put a match where a frame was found.

Each kind is looked for in its own place. `lookalikes.py` weighs them all by one rule.
"""

from enum import IntEnum
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..algebra import energy_of, inner, phasors, places_of, real_inner, times, wrap_cfo
from ..checks import BoolArray, ComplexArray, FloatArray, IntArray
from ..history import History
from ..settings import CfoRange
from ..training.ambiguity import resemblance, strongest_lookalike
from ..training.rows import confusable_delay
from ..training.spectrum import autocorrelation, delayed
from .coarse_search import SPARE_CELLS
from .glrt import LONGEST_WITH_ECHOES, GlrtResults
from .layout import VECTOR
from .search import LOOSEST_PFA, Peaks, Search

ALIKE = 1.15  # ratio within which two scores are as good
LEAST_TIE = 4.0  # nats
# Of the evidence. Off the grid, what a test leaves over is more its own misfit than noise, and
# differs between equally good aliases by this much.
_MISFIT = 0.25
_SAME_LOBE = 0.75  # cycles over the training
_REPEATS, _MOST_REPEATS = 0.75, 16  # the score of a lone burst one repeat off; how many are tried
_LONGEST_PREFIX = 0.6  # of the training, and so the most that it scores
_EMPTY_HALF = 0.35  # of the gain in the window's other half
_HARMLESS = 0.7  # of the threshold: a weaker look-alike cannot become a frame
_INDISTINGUISHABLE = 0.98  # a real-valued training is its own conjugate
_NOISE_LIFT = 0.2  # of the rest of the way to 1: how far noise and payload lift an alias's score
_ECHO_LIFT = 1.5  # and how far gathering several taps does
_WORTH_A_LOOK = 0.6  # of the frame's score; the grid and a fractional delay can cost the rest
_EXPLAINS = 0.5  # of the frame's score, that an alias's look-alike must account for
_MOST_ALIASES = 8
_EDGES = 8  # samples, by whose energy two windows on one burst may differ anyway
_FAR_STRONGER = 10.0  # times the evidence, in a frame whose late echoes may pass for another
_ECHOES = 7  # strides on each side, within which a burst's energy is gathered
_SKIRT_RATIO = 2.0  # by which a burst beyond the range must outscore its skirt within it
_CLEARED = 4.0  # least ties, and twice the misfit, by which a frame leads all its aliases


class Kind(IntEnum):
    BURST, CONJUGATE, REPEAT = range(3)


class Rivals(NamedTuple):
    frame: IntArray  # the one that each contests
    start: IntArray
    rows: FloatArray  # see `GlrtResults`
    gain: FloatArray  # nats by which it fits better
    tie: FloatArray  # nats that settle nothing
    kind: Kind = Kind.BURST


def _tie(evidence: FloatArray, score: FloatArray, likeness: FloatArray) -> FloatArray:
    """Half of what a lone burst's look-alike falls short by. Behind a prefix, or where the payload
    carries on the pattern, it falls short by nothing."""
    score = np.clip(score, 1e-9, 1 - 1e-12)
    shortfall = evidence * (1 - np.log1p(-score * likeness) / np.log1p(-score))
    return np.maximum(shortfall / 2, LEAST_TIE)


def _misfit(seen: GlrtResults) -> FloatArray:
    return _MISFIT * np.maximum(seen.evidence, 0) * (seen.test > 0)


def repeat_length(training: ComplexArray) -> int:
    """The least delay beyond its main lobe at which the training resembles itself, or 0."""
    length = len(training)
    lags = np.abs(autocorrelation(training)[: length // 4 + 2]) ** 2
    score = lags / (1 - np.arange(len(lags)) / length)
    peaks = (score[1:-1] >= score[2:]) & (score[1:-1] > _REPEATS)
    peaks &= (score[1:-1] > score[:-2]) | (score[1:-1] > 1 - 1.5 / length)
    return int(peaks.argmax()) + 1 if peaks.any() else 0


class RivalSearch:
    def __init__(self, search: Search, cfos: CfoRange) -> None:
        self._search, self._cfos, t = search, cfos, search.training
        has_rows = len(search.rows) > 1
        self._step = confusable_delay(search.rows) if has_rows else repeat_length(t)
        self._most_repeats = min(_MOST_REPEATS, len(t) // max(self._step, 1))
        affordable = SPARE_CELLS // (8 * search.coarse.grid * search.chains)
        self._delays = max(min(3 * len(t) // 4, max(affordable, VECTOR)), 1)
        # By whether the training is conjugated: the score of its strongest look-alike.
        self._likeness: dict[bool, float] = {}
        for conjugate in (False, True) if len(t) <= LONGEST_WITH_ECHOES and not has_rows else ():
            likeness = strongest_lookalike(t, self._delays, conjugate)
            hopeless = conjugate and likeness > _INDISTINGUISHABLE
            if likeness > _HARMLESS * search.threshold and not hopeless:
                self._likeness[conjugate] = likeness
        # Samples around a frame that are read; and further, around one that may be a prefix.
        farthest = max(self._delays * bool(self._likeness), self._step * self._most_repeats)
        self.reach = farthest and farthest + search.reach
        may_pass = search.threshold < _LONGEST_PREFIX and len(t) <= LONGEST_WITH_ECHOES
        self.prefix_reach = (len(t) + search.reach) * may_pass
        self._everywhere = cache(self._search_everywhere)
        self.restart()

    def restart(self) -> None:
        self._cleared: GlrtResults | None = None
        self._best_score = 0.0
        self._last: Peaks = np.array([-(2**62)]), np.zeros((1, len(GlrtResults._fields)))

    def __call__(self, history: History, peaks: Peaks) -> list[Rivals]:
        seen = GlrtResults(*peaks[1].T)
        repeats = self._repeats if len(self._search.rows) == 1 else self._other_rows
        kinds = repeats, self._prefixed, self._beyond_the_range, self._aliases
        return [rivals for kind in kinds for rivals in kind(history, peaks, seen)]

    def in_range(self, cfo: FloatArray) -> BoolArray:
        return np.abs(self._cfos.offset(cfo)) <= self._cfos.max_cfo

    def _against(
        self, history: History, peaks: Peaks, k: IntArray, found: Peaks, likeness: FloatArray
    ) -> Rivals:
        """The rivals of the frames k. Only the samples that two do not share can tell them apart,
        so a tie is at most three deviations of those samples' noise."""
        own, other = peaks[1][k], found[1]
        # A quieter window scores higher for the same fit, as before the late echoes arrive.
        power, others = (
            energy_of(history.frames(starts, self._search.length)).sum(axis=1) + 1e-300
            for starts in (peaks[0][k], found[0])
        )
        seen = GlrtResults(*other.T)
        score = np.clip(seen.score, 1e-9, 1 - 1e-12)
        fair = np.log1p(
            -score * np.minimum(others / power + _EDGES / self._search.length, 1)
        ) / np.log1p(-score)
        gain = seen.evidence * fair - GlrtResults(*own.T).evidence
        better = GlrtResults(*np.where(gain > 0, other.T, own.T))
        unshared = 2 * np.abs(found[0] - peaks[0][k]) * self._search.glrt.band_share
        noise = 3 * np.sqrt(unshared * (1 - (1 - better.score) ** 2))
        tie = np.minimum(_tie(better.evidence, better.score, likeness), noise)
        return Rivals(k, *found, gain, np.maximum(tie, LEAST_TIE) + _misfit(better))

    def _repeats(self, history: History, peaks: Peaks, seen: GlrtResults) -> list[Rivals]:
        """A training such as 0101… fits as well where the payload goes on so. Several taps would
        reach from one repeat to the next, so these are compared by one."""
        if not self._step:
            return []
        (starts, rows), length, found = peaks, self._search.length, []
        evidence = -length * np.log1p(-np.minimum(seen.tap_score, 1 - 1e-12))
        tie = _tie(evidence, seen.tap_score, 1 - self._step / length)
        for repeats in ([1], range(-1, -self._most_repeats - 1, -1)):
            k = np.arange(len(starts))
            for there in (starts + count * self._step for count in repeats):
                windows = there[k] + seen.centre[k].astype(int)
                other = self._search.glrt.test_windows(history, windows, seen.tap_cfo[k], True)
                score = np.minimum(GlrtResults(*other.T).tap_score, 1 - 1e-12)
                gain = -length * np.log1p(-score) - evidence[k]
                k, gain = k[gain > -tie[k]], gain[gain > -tie[k]]
                if not len(k):
                    break
                found.append(Rivals(k, there[k], rows[k], gain, tie[k], Kind.REPEAT))
        return found

    @cached_property
    def _with_echoes(self) -> ComplexArray:
        """An orthonormal basis of the rows and their nearest copies."""
        rows, stride = self._search.rows, self._search.glrt.stride
        half = min(_ECHOES, rows.shape[1] // stride // len(rows) // 6, (self._step - 1) // 2)
        delays = stride * np.arange(-half, half + 1)
        return np.linalg.qr(np.vstack([delayed(row, delays) for row in rows]).T)[0].T

    def _other_rows(self, history: History, peaks: Peaks, seen: GlrtResults) -> list[Rivals]:
        """Cyclic shifts, or covers of one word, also fit a whole shift off, as other chains' rows.
        Silence in that window costs its score nothing, so these are compared by the energy that is
        fitted, less that which is not. The later of two equals wins, as behind a cyclic prefix."""
        if not self._step:
            return []
        search, length, basis = self._search, self._search.length, self._with_echoes
        back = phasors(-seen.cfo, length)[:, None]

        count = self._most_repeats
        shifts = self._step * np.arange(-count, count + 1)
        fitted, left = np.empty((2, len(shifts), len(back), search.chains))
        for k, shift in enumerate(shifts):
            frames = history.frames(peaks[0] + shift, length) * back
            fitted[k] = energy_of(times(frames, basis.conj().T))
            left[k] = np.maximum(energy_of(frames) - fitted[k], 0)
        best = (fitted - left).sum(axis=2).argmax(axis=0), np.arange(len(back))
        noise = (left[best] + 1e-9 * fitted[best].max(axis=1, keepdims=True)) / length + 1e-150
        nats = (fitted[best] / noise).sum(axis=1)
        unshared = nats * self._step / length
        doubt = 6 * np.sqrt(unshared) + nats * len(basis) / len(search.rows) / length / 2
        tie = np.maximum(np.minimum(unshared / 2, doubt), LEAST_TIE)
        gains = ((fitted - left) / noise).sum(axis=2) + tie * (shifts / self._step / 4)[:, None]
        contends = (gains > gains.max(axis=0) - tie) & (shifts != 0)[:, None]
        place, k = contends.nonzero()
        if not len(k):
            return []
        starts = peaks[0][k] + shifts[place]
        found = search.place(
            history, (starts, search.glrt.test_windows(history, starts, seen.cfo[k]))
        )
        return [Rivals(k, *found, gains[place, k] - gains[count, k], tie[k])]

    def may_be_a_prefix(self, seen: GlrtResults) -> BoolArray:
        return (seen.score < _LONGEST_PREFIX) & (seen.margin >= 1) & bool(self.prefix_reach)

    def _prefixed(self, history: History, peaks: Peaks, seen: GlrtResults) -> list[Rivals]:
        """A cyclic prefix matches the training's end, a whole training before its burst. A postfix
        does likewise after it, and so do the ends of a chirp's late echoes. The window's other half
        then holds nothing."""
        before = tuple(np.concatenate([a, b[:-1]]) for a, b in zip(self._last, peaks, strict=True))
        self._last = peaks[0][-1:], peaks[1][-1:]
        if not len(k := places_of(self.may_be_a_prefix(seen))):
            return []
        search, length, windows = self._search, self._search.length, peaks[0] + seen.centre
        halves = np.vstack(search.rows * (np.arange(length) * 2 // length == [[[0]], [[1]]]))
        halves = halves * phasors(seen.cfo[k], length)[:, None]
        gains = inner(halves, history.frames(windows[k].astype(int), length).astype(complex))
        first, second = np.split(gains, 2, axis=1)
        early, late = real_inner(first, first), real_inner(second, second)
        lopsided = real_inner(first, second) < _EMPTY_HALF * np.maximum(early, late)
        if not len(k := k[lopsided]):
            return []
        starts = (windows[k] + np.where(late > early, length, -length)[lopsided]).astype(int)
        rows = search.glrt.test_windows(history, starts, seen.cfo[k])
        likeness = seen.score[k] / (GlrtResults(*rows.T).score + 1e-9)
        kept = likeness < _LONGEST_PREFIX
        found = search.place(history, (starts[kept], rows[kept]))
        prefixes = self._against(history, peaks, k[kept], found, likeness[kept])
        lead = GlrtResults(*before[1][k].T).evidence - _FAR_STRONGER * seen.evidence[k]
        is_tail = (
            (early > late)[lopsided] & (peaks[0][k] - before[0][k] < 1.5 * length) & (lead > 0)
        )
        k, tie = k[is_tail], np.full(np.count_nonzero(is_tail), LEAST_TIE)
        return [prefixes, Rivals(k, before[0][k], before[1][k], lead[is_tail] + 2 * tie, tie)]

    def _beyond_the_range(self, history: History, peaks: Peaks, seen: GlrtResults) -> list[Rivals]:
        """A strong burst's skirt reaches into the range."""
        k = places_of((seen.whole_range_score > _SKIRT_RATIO * seen.tap_score) & (seen.margin >= 1))
        if not len(k):
            return []
        cfo, t = seen.whole_range_cfo[k], self._search.training
        likeness = np.array([resemblance(t, 0, shift) for shift in seen.tap_cfo[k] - cfo])
        kept = seen.whole_range_score[k] * likeness > _EXPLAINS * seen.tap_score[k]
        if not len(k := k[(kept := kept & ~self.in_range(cfo))]):
            return []
        starts = peaks[0][k] + seen.centre[k].astype(int)
        rows = self._everywhere(False).test_windows(history, starts, cfo[kept])
        return [self._against(history, peaks, k, (starts, rows), likeness[kept])]

    def _aliases(self, history: History, peaks: Peaks, seen: GlrtResults) -> list[Rivals]:
        """The training, or its conjugate, at another start and any CFO."""
        if not self._likeness:
            return []
        best = np.maximum.accumulate(np.maximum(seen.score, self._best_score))
        self._best_score, found = best[-1], []
        lift = _NOISE_LIFT + 2 * self._search.chains / self._search.length
        # The score of a band-limited training counts only its own band, and so may be the higher.
        could_be = {
            conjugate: (seen.tap_score < likeness + (1 - likeness) * lift)
            & (seen.score < _ECHO_LIFT * likeness + lift)
            for conjugate, likeness in self._likeness.items()
        }
        for k in places_of(np.any(list(could_be.values()), axis=0) & (seen.margin >= 1)):
            own, lead = GlrtResults(*peaks[1][k]), np.inf
            if self._is_like_the_cleared(own):
                continue
            for conjugate in (each for each in could_be if could_be[each][k]):
                if alias := self._best_alias(history, int(peaks[0][k]), own, conjugate):
                    rival = self._against(history, peaks, np.array([k]), *alias)
                    lead = min(lead, -rival.gain[0])
                    # A swap would not help where other frames fit better without it.
                    if not conjugate or GlrtResults(*rival.rows[0]).score * ALIKE > best[k]:
                        found.append(rival._replace(kind=Kind(conjugate)))
            if lead > _CLEARED * LEAST_TIE + 2 * _misfit(own):
                self._cleared = own
        return found

    def _search_everywhere(self, conjugate: bool) -> Search:
        t, span = self._search.training, 2 * self._delays + 1
        sent = t.conj() if conjugate else t
        return Search(sent, self._search.chains, CfoRange(), LOOSEST_PFA, span, sparse=True)

    def _same_lobe(self, cfo: FloatArray, other: float) -> BoolArray:
        return np.abs(wrap_cfo(cfo - other)) * self._search.length < _SAME_LOBE

    def _is_like_the_cleared(self, seen: GlrtResults) -> bool:
        """A steady link repeats itself, and the search around a long training is slow."""
        last = self._cleared
        if last is None or not self._same_lobe(seen.cfo, last.cfo):
            return False
        return bool(last.score / ALIKE < seen.score < last.score * ALIKE)

    def _best_alias(
        self, history: History, start: int, seen: GlrtResults, conjugate: bool
    ) -> tuple[Peaks, float] | None:
        """And the score that it would give the frame's window, if it were alone and noiseless."""
        search = self._everywhere(conjugate)

        def itself(starts: FloatArray, cfos: FloatArray) -> FloatArray:
            near = np.abs(starts - start) <= self._search.reach
            return near & self._same_lobe(cfos, seen.cfo) & (not conjugate)

        floor = _WORTH_A_LOOK * seen.tap_score * search.coarse.grid_share
        found = search.coarse.above(history, [start - self._delays], 2 * self._delays + 1, floor)
        found = found.take(~itself(found.start, found.cfo))
        found = found.take(np.argsort(-found.score, kind="stable")[:_MOST_ALIASES])
        if doubt := search.coarse.doubt:
            found = found._replace(start=search.glrt.climb(history, found.start, found.cfo, doubt))
        rows = search.test_windows(history, found.start, found.cfo)
        aliases = GlrtResults(*rows.T)
        # Along a chirp's ridge, several taps lead back to the frame from wherever they start.
        elsewhere = ~itself(found.start, aliases.tap_cfo) & self.in_range(aliases.tap_cfo)
        others = places_of(~itself(found.start, aliases.cfo) | elsewhere)
        for k in others[np.argsort(-aliases.evidence[others], kind="stable")]:
            delay, score = start + int(seen.centre) - int(found.start[k]), aliases.score[k]
            shift, likeness = seen.tap_cfo - aliases.tap_cfo[k], self._likeness[conjugate]
            if not conjugate:
                likeness = resemblance(search.training, delay, shift)
            # A stronger neighbour's side lobe also fits better, but would not put a frame here.
            if conjugate or score * likeness > _EXPLAINS * min(seen.tap_score, score):
                return search.place(history, (found.start[k : k + 1], rows[k : k + 1])), likeness
        return None

# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a frame is only the look-alike of a burst at another start and CFO, or of a conjugate.

The search around the frame covers every CFO, whatever range was asked for.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..algebra import wrap_cfo
from ..checks import BoolArray, ComplexArray, FloatArray
from ..flags import Flag
from ..history import History
from ..settings import CfoRange
from ..training.ambiguity import resemblance, strongest_lookalike
from .coarse_search import SPARE_CELLS
from .glrt import LONGEST_WITH_ECHOES, GlrtResults
from .layout import VECTOR
from .repeats import loss_of_a_lookalike
from .search import LOOSEST_PFA, Search

# In nats of log-likelihood. Within the range, the better of two wins, and is flagged if the other
# is this close. Outside it, or conjugated, an alias must be decisive, as the user said otherwise.
_TIE, _DECISIVE = 4.0, 8.0
# Of the evidence. Off the grid, what a test leaves over is more its own misfit than noise, and
# differs between equally good aliases by this much.
_MISFIT = 0.25
_HARMLESS = 0.7  # of the threshold: a weaker look-alike cannot become a frame
_INDISTINGUISHABLE = 0.98  # a real-valued training is its own conjugate
_NOISE_LIFT = 0.2  # of the rest of the way to 1: how far noise and payload lift an alias's score
_ECHO_LIFT = 1.5  # and how far gathering several taps does
_SAME_LOBE = 0.75  # cycles over the training
_WORTH_A_LOOK = 0.6  # of the frame's score; the grid and a fractional delay can cost the rest
_EXPLAINS = 0.5  # of the frame's score, that an alias's look-alike must account for
_MOST_ALIASES = 8
_SKIRT_RATIO = 2.0  # by which a burst beyond the range must outscore its skirt within it
_ALIKE = 1.15  # ratio of scores within which a frame is like the last one cleared


class Verdict(NamedTuple):
    start: int
    row: FloatArray
    flags: int = 0
    true_cfo: float = np.nan  # of a burst outside the range, which is then no frame


def _misfit(seen: GlrtResults) -> float:
    return _MISFIT * max(seen.evidence, 0) * (seen.test > 0)


class Aliases:
    def __init__(self, search: Search, cfos: CfoRange) -> None:
        self._search, self._cfos = search, cfos
        t, chains = search.training, search.chains
        affordable = SPARE_CELLS // (8 * search.coarse.grid * chains)
        self._delays = max(min(3 * len(t) // 4, max(affordable, VECTOR)), 1)
        # By whether the training is conjugated: the score of its strongest look-alike.
        self._likeness: dict[bool, float] = {}
        for conjugate in (False, True) if len(t) <= LONGEST_WITH_ECHOES else ():
            likeness = strongest_lookalike(t, self._delays, conjugate)
            hopeless = conjugate and likeness > _INDISTINGUISHABLE
            if likeness > _HARMLESS * search.threshold and not hopeless:
                self._likeness[conjugate] = likeness
        self.reach = self._delays + search.reach if self._likeness else 0
        self._everywhere = cache(self._search_everywhere)
        self.restart()

    def restart(self) -> None:
        self._cleared: GlrtResults | None = None

    def _search_everywhere(self, conjugate: bool) -> Search:
        t = self._search.training
        span = 2 * self._delays + 1
        sent = t.conj() if conjugate else t
        return Search(sent, self._search.chains, CfoRange(), LOOSEST_PFA, span, sparse=True)

    def suspects(self, seen: GlrtResults) -> FloatArray:
        """Which frames `judge` could have anything to say of."""
        suspect = seen.whole_range_score > _SKIRT_RATIO * seen.tap_score
        for likeness in self._likeness.values():
            suspect |= self._could_be(seen, likeness)
        return suspect & (seen.margin >= 1)

    def _could_be(self, seen: GlrtResults, likeness: float) -> FloatArray:
        lift = _NOISE_LIFT + 2 * self._search.chains / self._search.length
        # The score of a band-limited training counts only its own band, and so may be the higher.
        return (seen.tap_score < likeness + (1 - likeness) * lift) & (
            seen.score < _ECHO_LIFT * likeness + lift
        )

    def judge(self, history: History, start: int, row: FloatArray, best_score: float) -> Verdict:
        """`best_score` is that of the stream's frames so far."""
        seen, t = GlrtResults(*row), self._search.training
        if seen.whole_range_score > _SKIRT_RATIO * seen.tap_score and not self._in_range(
            seen.whole_range_cfo
        ):
            skirt = seen.whole_range_score * resemblance(t, 0, seen.tap_cfo - seen.whole_range_cfo)
            if skirt > _EXPLAINS * seen.tap_score:
                whole = self._everywhere(False)
                there = whole.test_windows(
                    history, np.array([start + int(seen.centre)]), np.array([seen.whole_range_cfo])
                )
                if GlrtResults(*there[0]).evidence > seen.evidence:
                    return Verdict(start, row, true_cfo=GlrtResults(*there[0]).cfo)
        if self._is_like_the_cleared(seen):
            return Verdict(start, row)

        aliases = {
            conjugate: self._best_alias(history, start, seen, conjugate)
            for conjugate, likeness in self._likeness.items()
            if self._could_be(seen, likeness)
        }
        evidence = {key: GlrtResults(*alias[1]).evidence for key, alias in aliases.items() if alias}
        unswapped = max(seen.evidence, evidence.get(False, -np.inf))
        # A swap would not help where other frames fit better without it; this is payload then.
        if (
            (swapped := aliases.get(True))
            and evidence[True] > unswapped + _DECISIVE
            and GlrtResults(*swapped[1]).score * _ALIKE > best_score
        ):
            return Verdict(start, row, Flag.SWAPPED_IQ)
        if max(evidence.values(), default=-np.inf) < seen.evidence - 2 * (
            _DECISIVE + _misfit(seen)
        ):
            self._cleared = seen
        if not (alias := aliases.get(False)):
            return Verdict(start, row)

        other = GlrtResults(*alias[1])
        gain = other.evidence - seen.evidence
        misfit = _misfit(other if gain > 0 else seen)
        if self._in_range(other.cfo):
            flags = Flag.ALIAS * (abs(gain) < _TIE + misfit)
            return Verdict(*(alias if gain > 0 else (start, row)), flags)
        chance = self._lead_by_chance(start, seen, *alias) if gain > misfit else 0.0
        weakness = 1 - other.score  # in a weak frame, many aliases have a chance to lead
        margin = min(chance * (1 + 3 * weakness), _DECISIVE * (1 + weakness))
        if gain - misfit > max(_DECISIVE, chance + margin):
            return Verdict(*alias, true_cfo=other.cfo)
        return Verdict(start, row, Flag.ALIAS * (gain - misfit > max(chance - _TIE, 0)))

    def _lead_by_chance(self, start: int, seen: GlrtResults, there: int, row: FloatArray) -> float:
        """Behind a cyclic prefix an alias ties with the frame, but for the noise of the samples
        that the two do not share. So it must lead by three deviations of that, or by half of what
        it would without a prefix."""
        other = GlrtResults(*row)
        delay = start + int(seen.centre) - there - int(other.centre)
        alike = resemblance(self._search.training, delay, seen.tap_cfo - other.tap_cfo)
        loss = loss_of_a_lookalike(other.score, alike) / loss_of_a_lookalike(other.score, 0)
        variance = 2 * abs(delay) * self._search.glrt.band_share * (1 - (1 - other.score) ** 2)
        return float(min(max(other.evidence, 0) * loss / 2, 3 * np.sqrt(variance)))

    def _in_range(self, cfo: FloatArray) -> BoolArray:
        return np.abs(self._cfos.offset(cfo)) <= self._cfos.max_cfo

    def _same_lobe(self, cfo: FloatArray, other: float) -> FloatArray:
        return np.abs(wrap_cfo(cfo - other)) * self._search.length < _SAME_LOBE

    def _is_like_the_cleared(self, seen: GlrtResults) -> bool:
        """A steady link repeats itself, and the search around a long training is slow."""
        last = self._cleared
        if last is None or not self._same_lobe(seen.cfo, last.cfo):
            return False
        return bool(last.score / _ALIKE < seen.score < last.score * _ALIKE)

    def _best_alias(
        self, history: History, start: int, seen: GlrtResults, conjugate: bool
    ) -> tuple[int, FloatArray] | None:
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
        elsewhere = ~itself(found.start, aliases.tap_cfo) & self._in_range(aliases.tap_cfo)
        others = np.flatnonzero(~itself(found.start, aliases.cfo) | elsewhere)
        for k in others[np.argsort(-aliases.evidence[others], kind="stable")]:
            # A stronger neighbour's side lobe also fits better, but would not put a frame here.
            delay = start + int(seen.centre) - int(found.start[k])
            shift = seen.tap_cfo - aliases.tap_cfo[k]
            if conjugate or self._explains(seen, aliases.score[k], delay, shift):
                starts, placed = search.place(history, (found.start[k : k + 1], rows[k : k + 1]))
                return int(starts[0]), placed[0]
        return None

    def _explains(self, seen: GlrtResults, score: float, delay: int, shift: float) -> bool:
        t: ComplexArray = self._search.training
        return bool(score * resemblance(t, delay, shift) > _EXPLAINS * min(seen.tap_score, score))

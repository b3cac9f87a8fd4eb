# SPDX-License-Identifier: GPL-3.0-or-later
"""While no frame has been found: whether the conjugate of the training would be."""

from ..history import History
from ..settings import CfoRange, SearchSettings
from .coarse_search import SPARE_CELLS
from .search import Search
from .timing import Everywhere

_MOST_WINDOWS = 2**20
_STEP = 2**15
_FALSE_ADVICE = 1e-5  # the chance, for a whole stream of noise, however loose its own `pfa`


class ConjugateSearch:
    """A second search, which doubles the cost and so covers only the start of a long stream."""

    def __init__(self, search: Search, settings: SearchSettings) -> None:
        self._like, self._settings = search, settings
        self._limit = min(SPARE_CELLS // (2 * search.coarse.bins * search.chains), _MOST_WINDOWS)
        self._policy: Everywhere | None = None
        self.found = self.covered = 0

    def advance(self, history: History) -> None:
        if self.found or self.covered >= self._limit or self._limit < self._like.length:
            return
        if self._policy is None:
            like, settings = self._like, self._settings
            mirrored = CfoRange(settings.max_cfo, -settings.center_cfo)
            pfa = min(settings.pfa, _FALSE_ADVICE / self._limit)
            try:
                self._policy = Everywhere(Search(like.training.conj(), like.chains, mirrored, pfa))
            except ValueError:  # the training is too short for so strict a test
                self._limit = 0
                return
        while self.covered < self._limit and (
            peaks := self._policy.step(history, min(_STEP, self._limit))
        ):
            self.found += len(peaks[0])
            self.covered = min(max(self._policy.settled, 0), history.end)

    def needs_from(self) -> int | None:
        done = self.found or self.covered >= self._limit
        return None if done or self._policy is None else self._policy.settled

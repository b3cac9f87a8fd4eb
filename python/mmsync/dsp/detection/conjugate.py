# SPDX-License-Identifier: GPL-3.0-or-later
"""Until a few frames have been found: whether the conjugate of the training would find more."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..history import History
from ..settings import CfoRange, SearchSettings
from .coarse_search import SPARE_CELLS
from .glrt import GlrtResults
from .rivals import ALIKE
from .search import Peaks, Search
from .timing import Everywhere

_MOST_WINDOWS = 2**20
_STEP = 2**15
_ENOUGH_FRAMES = 3  # fewer could be chance likenesses in the payload
_FAR_MORE = 2  # times their count
_FALSE_ADVICE = 1e-5  # the chance, for a whole stream of noise, however loose its own `pfa`


class ConjugateSearch:
    """A second search, which doubles the cost and so covers only the start of a long stream."""

    def __init__(
        self,
        search: Search,
        settings: SearchSettings,
        policy_of: Callable[[Search], Callable[[], Everywhere]],
    ) -> None:
        self._like, self._settings, self._policy_of = search, settings, policy_of
        self._most = min(
            SPARE_CELLS // (2 * search.coarse.bins * search.chains * len(search.rows)),
            _MOST_WINDOWS,
        )
        self.restart()

    @cached_property
    def search(self) -> Search | None:
        """None if the training is too long for it, or too short for so strict a test."""
        like, settings = self._like, self._settings
        if self._most < like.length:
            return None
        mirrored = CfoRange(settings.max_cfo, -settings.center_cfo)
        pfa = min(settings.pfa, _FALSE_ADVICE / self._most)
        try:
            return Search(like.sent.conj(), like.chains, mirrored, pfa, sparse=True)
        except ValueError:
            return None

    def restart(self) -> None:
        self._limit = self._most
        self._policy: Everywhere | None = None
        self.covered = 0
        self._scores: list[float] = []
        self._frame_scores: list[float] = []

    @property
    def found(self) -> int:
        """How many bursts speak for a swap; 0 if the frames speak against it."""
        least = max(self._frame_scores, default=0) / ALIKE
        count = sum(score >= least for score in self._scores)
        return count if count > _FAR_MORE * len(self._frame_scores) else 0

    @property
    def _is_done(self) -> bool:
        enough = len(self._scores) > _FAR_MORE * _ENOUGH_FRAMES
        return enough or self.covered >= self._limit or self._limit < self._like.length

    def advance(self, history: History, frames: Peaks) -> None:
        """`frames` are the latest that the search for the training itself has found."""
        wanted = _ENOUGH_FRAMES - len(self._frame_scores)
        starts, rows = (part[:wanted] for part in frames)
        self._frame_scores += GlrtResults(*rows.T).score.tolist()
        if len(starts) == wanted > 0:
            self._limit = min(self._limit, int(starts[-1]))
        if len(starts) and self._is_own_conjugate():
            self._limit = 0
        if self._is_done:
            return
        if self.search is None:
            self._limit = 0
            return
        self._policy = self._policy or self._policy_of(self.search)()
        while not self._is_done and (
            peaks := self._policy.step(history, min(_STEP, self._limit - self.covered))
        ):
            self._scores += GlrtResults(*peaks[1][peaks[0] < self._limit].T).score.tolist()
            self.covered = min(max(self._policy.settled, 0), history.end)

    def _is_own_conjugate(self) -> bool:
        rows = self._like.rows
        return bool(np.linalg.norm(rows @ rows.T) / rows.shape[1] * ALIKE > np.sqrt(len(rows)))

    def needs_from(self) -> int | None:
        return None if self._is_done or self._policy is None else self._policy.settled

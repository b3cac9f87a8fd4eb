# SPDX-License-Identifier: GPL-3.0-or-later
"""Chains so far out of step that the detector takes one burst for two."""

from collections import Counter

import numpy as np

from ...algebra import wrap_cfo
from ...checks import BoolArray, FloatArray, IntArray

_HEARD_NATS = 12.0  # of a chain's fitted energy over its noise, for each tap
_REPEATS_TO_SAY = 2


class ChainSkew:
    """Notices chains so far out of step that each burst makes two frames: with the same CFO, on
    separate chains, and always equally far apart."""

    def __init__(self, length: int) -> None:
        self._length = length
        self.frames = 0
        self._last: tuple[int, float, frozenset[int]] | None = None
        self._pairs: Counter[tuple[frozenset[int], frozenset[int], int]] = Counter()

    def check(self, starts: IntArray, cfos: FloatArray, nats: FloatArray) -> BoolArray:
        """`nats` is each chain's fitted energy over its noise, (frames, chains)."""
        self.frames += len(starts)
        heard = nats > _HEARD_NATS
        skewed = np.zeros(len(starts), bool)
        for k in np.flatnonzero(heard.any(axis=1) & ~heard.all(axis=1)).tolist():
            last, chains = self._last, frozenset(np.flatnonzero(heard[k]).tolist())
            self._last = int(starts[k]), float(cfos[k]), chains
            if (
                last
                and last[2].isdisjoint(chains)
                and abs(wrap_cfo(cfos[k] - last[1])) * self._length < 0.5
            ):
                apart = int(starts[k]) - last[0]
                known = (last[2], chains, apart)
                near = ((*known[:2], apart + step) for step in (0, -1, 1))
                pair = next((each for each in near if each in self._pairs), known)
                self._pairs[pair] += 1
                skewed[k] = self._pairs[pair] >= _REPEATS_TO_SAY
                if len(self._pairs) > 64:  # as an endless stream's chance pairs would pile up
                    self._pairs = Counter(dict(self._pairs.most_common(32)))
        return skewed

    def notices(self) -> list[str]:
        repeated = [(pair, n) for pair, n in self._pairs.most_common(1) if n >= _REPEATS_TO_SAY]
        return [
            f"chain(s) {', '.join(map(str, sorted(late)))} seem to be {apart} samples late, so "
            f"that {count} burst(s) were reported twice, each time on some of the chains; start "
            "the chains together, or trim the late ones"
            for (_, late, apart), count in repeated
        ]

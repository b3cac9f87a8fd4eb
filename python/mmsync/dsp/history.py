# SPDX-License-Identifier: GPL-3.0-or-later
"""The recent part of a stream, addressed by absolute sample number."""

from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .checks import BoolArray, ComplexArray, IntArray


class History:
    """Holds samples [origin, end). A non-finite sample becomes zero on every chain."""

    def __init__(self, chains: int) -> None:
        self._store = np.empty((chains, 0), np.complex64)
        self._store_origin = 0
        self._bad = np.empty(0, np.int64)
        self._breaks = np.empty(0, np.int64)
        self.origin = 0
        self.end = 0
        self.ended = False
        self.bad_samples = 0

    @classmethod
    def of(cls, samples: ComplexArray) -> "History":
        """A whole stream, (chains, samples), which is copied only if it must be."""
        history = cls(len(samples))
        usable = samples.dtype == np.complex64 and samples.flags.c_contiguous
        if usable and np.isfinite(samples.view(np.float32)).all():
            history._store, history.end = samples, samples.shape[1]
        else:
            history.append(list(samples))
        history.ended = True
        return history

    @property
    def samples(self) -> ComplexArray:
        return self.span(self.origin, self.end)

    def span(self, first: int, stop: int) -> ComplexArray:
        return self._store[:, first - self._store_origin : stop - self._store_origin]

    def append(self, chains: Sequence[ComplexArray]) -> None:
        count = len(chains[0])
        if self.end + count - self._store_origin > self._store.shape[1]:
            self._make_room(count)
        finite = _kernels.append(chains, self._store, self.end - self._store_origin)
        if not finite:
            added = self.span(self.end, self.end + count)
            bad = np.flatnonzero(~np.isfinite(added).all(axis=0))
            added[:, bad] = 0
            self._bad = np.concatenate([self._bad, self.end + bad])
            self.bad_samples += len(bad)
        self.end += count

    def _make_room(self, count: int) -> None:
        kept = self.samples
        needed = 3 * kept.shape[1] + count  # the slack makes moving cost O(1) a sample
        if needed > self._store.shape[1]:
            self._store = np.empty((len(kept), needed + needed // 4), np.complex64)
        for row, chain in zip(self._store, kept, strict=True):  # at once, NumPy would copy twice
            row[: len(chain)] = chain
        self._store_origin = self.origin

    def forget_before(self, sample: int) -> None:
        self.origin = min(max(sample, self.origin), self.end)
        if len(self._bad) or len(self._breaks):
            self._bad = self._bad[self._bad >= self.origin]
            self._breaks = self._breaks[self._breaks >= self.origin]

    def mark_break(self, sample: int) -> None:
        """Notes that samples were lost, or the radio retuned, just before this one."""
        self._breaks = np.union1d(self._breaks, [sample])

    def intact(self, starts: IntArray, length: int | IntArray) -> BoolArray:
        """Whether each window is free of non-finite samples and of breaks."""
        stops = starts + length
        clean = self._bad.searchsorted(starts) == self._bad.searchsorted(stops)
        return clean & (self._breaks.searchsorted(starts + 1) == self._breaks.searchsorted(stops))

    def frames(self, starts: IntArray, length: int) -> ComplexArray:
        """(frames, chains, length), with zeros beyond the stream's ends."""
        return _kernels.windows((self.samples, 0, 0, 1.0), starts - self.origin, length)

# SPDX-License-Identifier: GPL-3.0-or-later
"""The recent part of a stream, addressed by absolute sample number."""

import copy
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from .. import _kernels
from .checks import BoolArray, ComplexArray, IntArray


class History:
    """Holds samples [origin, end) in one piece. A non-finite sample becomes zero on every chain.

    After `set_aside_before`, it may hold earlier ones in older pieces, which are never moved.
    """

    def __init__(self, chains: int) -> None:
        self._store = np.empty((chains, 0), np.complex64)
        self._store_origin = 0
        self._bad = np.empty(0, np.int64)
        self._breaks = np.empty(0, np.int64)
        self._older: deque[History] = deque()
        self._spare: list[ComplexArray] = []  # stores; a new one would cost a page fault a page
        self._aside_before = 0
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
        first = min(max(self.origin, self._aside_before), self.end)
        kept, store = self.span(first, self.end), self._store
        if first > self.origin:
            self._older.append(copy.copy(self))
            store = self._spare.pop() if self._spare else store[:, :0]
        needed = 3 * kept.shape[1] + count  # the slack makes moving cost O(1) a sample
        if needed > store.shape[1]:
            store = np.empty((len(kept), needed + needed // 4), np.complex64)
        for row, chain in zip(store, kept, strict=True):  # at once, NumPy would copy twice
            row[: len(chain)] = chain
        self._store, self._store_origin, self.origin = store, first, first

    def set_aside_before(self, sample: int) -> None:
        """Earlier samples will be read only through `frames` and `pieces`."""
        self._aside_before = sample

    @property
    def oldest(self) -> int:
        return (self._older[0] if self._older else self).origin

    def pieces(self, first: int, stop: int, margin: int) -> Iterator[tuple["History", int, int]]:
        """Shares those samples out among pieces that also hold a margin around their part. Twice
        that margin must have been kept whenever samples were set aside."""
        for piece, later in zip(self._older, [*self._older, self][1:], strict=True):
            if first < (end := min(later.origin + margin, stop)):
                yield piece, first, end
                first = end
        if first < stop:
            yield self, first, stop

    def forget_before(self, sample: int) -> None:
        while self._older and [*self._older, self][1].origin <= sample:
            self._spare.append(self._older.popleft()._store)
        self.origin = min(max(sample, self.origin), self.end)
        if len(self._bad) or len(self._breaks):
            self._bad = self._bad[self._bad >= self.oldest]
            self._breaks = self._breaks[self._breaks >= self.oldest]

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
        found = _kernels.windows((self.samples, 0, 0, 1.0), starts - self.origin, length)
        if self._older and starts.min(initial=self.origin) < self.origin:
            for piece, first, stop in self.pieces(self.oldest, self.origin, 0):
                for k in np.flatnonzero((starts < stop) & (starts + length > first)):
                    own = piece.span(max(first, starts[k]), min(stop, starts[k] + length))
                    found[k, :, max(first - starts[k], 0) :][:, : own.shape[1]] = own
        return found

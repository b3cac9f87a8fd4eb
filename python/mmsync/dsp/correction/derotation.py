# SPDX-License-Identifier: GPL-3.0-or-later
"""Removing the estimated CFO and phase from samples, and combining the chains."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ... import _kernels
from ..checks import ComplexArray
from ..estimation.result import Estimate, trimmed
from ..history import History
from .cleanup import cleaned, is_needed
from .combining import filter_length
from .whitening import whiten


def phase_weights(phase: ComplexArray) -> ComplexArray:
    """(..., chains, 1): turns each chain back by its phase, and keeps its amplitude."""
    return np.exp(-1j * phase)[..., None]


def frame_weights(estimate: Estimate) -> list[ComplexArray]:
    """Each frame's combining filter, (chains, its own length)."""
    counts = estimate._near_taps.tolist()
    lengths = {taps: filter_length(taps) for taps in set(counts)}
    return trimmed(estimate.weights, np.array([lengths[taps] for taps in counts]))


def frame_cleanups(estimate: Estimate) -> Sequence[ComplexArray]:
    return estimate._cleanup if is_needed(estimate._cleanup) else ()


def context_of(taps: int) -> int:
    """Samples that are read on each side, to correct a channel of at most so many taps."""
    return _kernels.correction_reach(filter_length(taps))


class Corrections:
    """Applies each frame's correction from its first sample up to the next frame.

    Before any frame, chains pass unchanged; combined, the first chain does.
    """

    def __init__(self, chains: int, combined: bool) -> None:
        self._combined = combined
        self._starts, self._cfos = [0], [0.0]
        self._cleanups: dict[int, ComplexArray] = {}  # by start, for the frames that have one
        self._weights = [np.eye(chains, 1, dtype=complex) if combined else np.ones((chains, 1))]

    def add(
        self,
        starts: list[int],
        cfos: list[float],
        weights: list[ComplexArray],
        cleanups: Sequence[ComplexArray],
    ) -> None:
        self._starts += starts
        self._cfos += cfos
        self._weights += weights
        self._cleanups.update(
            (s, c) for s, c in zip(starts, cleanups, strict=False) if is_needed(c)
        )

    def apply(self, history: History, first: int, outputs: list[ComplexArray]) -> None:
        """Fills the outputs from sample `first` on, and forgets the frames before it."""
        past = bisect_right(self._starts, first) - 1
        for start in self._starts[:past] if self._cleanups else ():
            self._cleanups.pop(start, None)
        del self._starts[:past], self._cfos[:past], self._weights[:past]
        if not outputs:
            return
        stop = first + len(outputs[0])
        runs = bisect_right(self._starts, stop - 1)
        edges = [first, *self._starts[1:runs], stop]
        if not self._cleanups:
            self._render(history.samples, history.origin, edges, slice(runs), outputs)
            return
        for k, (begin, end) in enumerate(pairwise(edges)):
            reach, start = _kernels.correction_reach(self._weights[k].shape[-1]), self._starts[k]
            origin = max(begin - reach, history.origin)
            samples = history.span(origin, min(end + reach, history.end))
            if start in self._cleanups:
                samples = cleaned(samples, self._cleanups[start], origin - start)
            parts = [out[begin - first : end - first] for out in outputs]
            self._render(samples, origin, [begin, end], slice(k, k + 1), parts)

    def _render(
        self,
        samples: ComplexArray,
        origin: int,
        edges: list[int],
        runs: slice,
        outputs: list[ComplexArray],
    ) -> None:
        edges = [edge - origin for edge in edges]
        starts = [start - origin for start in self._starts[runs]]
        cfos, weights = self._cfos[runs], self._weights[runs]
        if self._combined:
            _kernels.correct(samples, edges, starts, cfos, weights, outputs[0])
            return
        for i, out in enumerate(outputs):
            own = [frame_weights[i : i + 1] for frame_weights in weights]
            _kernels.correct(samples[i : i + 1], edges, starts, cfos, own, out)


def _derotated(r: ArrayLike, estimate: Estimate, combiner: ArrayLike | None) -> ComplexArray:
    y = whiten(r, combiner)
    if y.shape[:-1] != estimate.phase.shape:
        raise ValueError(
            f"the estimate is for {estimate.phase.shape} chains, but r has shape {y.shape}"
        )
    cycles = np.asarray(estimate.cfo)[..., None, None] * np.arange(y.shape[-1])
    return (y if estimate._cleanup is None else cleaned(y, estimate._cleanup)) * np.exp(
        -2j * np.pi * cycles
    )


def filter_and_sum(y: ComplexArray, weights: ComplexArray) -> ComplexArray:
    """Sum over chains i and taps m of weights[i, m] y[i, n + m - (taps - 1) // 2]."""
    taps = weights.shape[-1]
    padded = np.pad(y, [(0, 0)] * (y.ndim - 1) + [((taps - 1) // 2, taps // 2)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, taps, axis=-1)
    return np.einsum("...inm,...im->...n", windows, weights)


def correct(r: ArrayLike, estimate: Estimate, *, combiner: ArrayLike | None = None) -> ComplexArray:
    """The whitened chains without their CFO, phase, DC, tones and image, (..., chains, samples).

    r starts at the first training sample, and may run on into the payload.
    """
    return _derotated(r, estimate, combiner) * phase_weights(estimate.phase)


def combine(r: ArrayLike, estimate: Estimate, *, combiner: ArrayLike | None = None) -> ComplexArray:
    """The sent signal at unit gain, (..., samples), from r as `correct` takes it.

    With one tap this is maximum-ratio combining; with more it also aligns and equalises.
    """
    return filter_and_sum(_derotated(r, estimate, combiner), estimate.weights)

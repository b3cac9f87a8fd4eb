# SPDX-License-Identifier: GPL-3.0-or-later
"""From the windows that passed the coarse search to one peak for each burst."""

import numpy as np

from ..checks import IntArray
from ..history import History
from .coarse_search import Candidates
from .glrt import GlrtResults
from .search import Peaks, Search

NO_CANDIDATES = Candidates(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0, np.uint8))
NO_PEAKS: Peaks = np.empty(0, np.int64), np.empty((0, len(GlrtResults._fields)))


def least_spacing(length: int) -> int:
    """Frames closer than this are one burst. The slack lets multipath shift back-to-back ones."""
    return length - min(length // 8, 8)


def join_peaks(parts: list[Peaks]) -> Peaks:
    """All the peaks, in order of start."""
    starts = np.concatenate([starts for starts, _ in parts])
    order = starts.argsort()
    return starts[order], np.concatenate([rows for _, rows in parts])[order]


def group_peaks(
    search: Search, history: History, candidates: Candidates, edges: IntArray, spacing: int
) -> Peaks:
    """The peaks of each group of candidates; group k is [edges[k], edges[k + 1]).

    See `choose_peaks` in lib/detection/peaks.cc.
    """
    rules = spacing, search.coarse.refined_share, search.min_score, search.coarse.doubt
    starts, rows, is_peak = search.glrt.peaks(history, candidates, edges, rules)
    search.note(starts, rows)
    return join_peaks([(starts[is_peak], rows[is_peak])])

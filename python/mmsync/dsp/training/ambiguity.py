# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a training resembles a delayed, frequency-shifted copy of itself."""

import math

import numpy as np

from ..checks import ComplexArray
from ..detection.search import LOOSEST_PFA, SPARE_CELLS, Inspections, Search, grid_size
from ..history import History

_AMBIGUOUS_SCORE = 0.8  # against 1 at the true delay and CFO
_MOST_INSPECTED = 64


def _nearest_rival(
    training: ComplexArray, reach: float, delays: int
) -> tuple[int, float, float] | None:
    """(delay, CFO shift, score) of the look-alike with the smallest shift, up to `reach`."""
    length = len(training)
    search = Search(training, 1, reach, LOOSEST_PFA, span=delays)
    history = History.of(training[None])
    found = search.scan(history, [1], delays, floor=_AMBIGUOUS_SCORE * search.screen_share)
    # The true peak's own lobe: the delays next to it that need no shift in frequency.
    unshifted = np.abs(found.cfo) * length < 0.5
    own_lobe = np.cumprod(unshifted & (found.start == np.arange(1, len(found.start) + 1)))
    rivals = np.flatnonzero(own_lobe == 0)
    rivals = rivals[np.argsort(np.abs(found.cfo[rivals]), kind="stable")]
    for first in range(0, len(rivals), _MOST_INSPECTED):
        batch = rivals[first : first + _MOST_INSPECTED]
        seen = Inspections(*search.inspect(history, found.start[batch], found.cfo[batch]).T)
        for delay, cfo, score in zip(found.start[batch], seen.cfo, seen.score, strict=True):
            if score >= _AMBIGUOUS_SCORE:
                return int(delay), abs(cfo), score
    return None


def ambiguity_warning(training: ComplexArray, max_cfo: float) -> str | None:
    """What to tell a user about to search for this training, if anything."""
    length = len(training)
    if length < 8:
        return None
    reach, delays = min(2 * max_cfo, 0.5), length // 4  # two CFOs differ by up to twice the edge
    # A very long training gets every delay at small shifts, then every shift at small delays.
    affordable = SPARE_CELLS / (16 * grid_size(length))
    cleared = min(reach, affordable / delays)
    rival = _nearest_rival(training, cleared, delays)
    if rival is None and cleared < reach:
        rival = _nearest_rival(training, reach, math.ceil(affordable / reach))
    if rival is None:
        return None

    delay, shift, score = rival
    if shift * length < 0.5:
        return (
            f"the training is ambiguous in time: {delay} sample(s) off, it still scores "
            f"{score:.2f}, so a weak burst may be placed that far off"
        )
    safe = min(max(shift - 0.5 / length, shift / 2), cleared) / 2
    unit = 10.0 ** (math.floor(math.log10(safe)) - 1)
    return (
        f"the training is ambiguous within this CFO range: {delay} sample(s) and {shift:.3g} "
        f"cycles per sample off, it still scores {score:.2f}, so start and CFO may both be "
        f"wrong; max_cfo (--max-cfo) {math.floor(safe / unit) * unit:.2g} or less is safe"
    )

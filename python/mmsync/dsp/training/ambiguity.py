# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a training resembles a delayed, frequency-shifted copy of itself."""

import math

import numpy as np

from ..checks import ComplexArray
from ..detection.coarse_search import SPARE_CELLS, CoarseSearch
from ..detection.glrt import Glrt, GlrtResults
from ..detection.search import LOOSEST_PFA
from ..detection.tones import ToneRemoval
from ..history import History
from ..settings import CfoRange
from .spectrum import grid_size

_AMBIGUOUS_SCORE = 0.8  # against 1 at the true delay and CFO
_MOST_TESTED = 64
_QUIET, _LEAST_QUIET = 0.03, 8  # of the mean power; samples


def resemblance(training: ComplexArray, delay: int, shift: float) -> float:
    """The score of a lone burst, in a window that starts so much later and at a CFO so much
    higher; the best within a sample and half a bin."""
    length, best = len(training), 0.0
    for lag in range(max(delay - 1, 1 - length), min(delay + 2, length)):
        heard = np.roll(training, -lag) * ((np.arange(length) + lag) // length == 0)
        turned = heard * training.conj() * np.exp(-2j * np.pi * shift * np.arange(length))
        bins = np.abs(np.fft.fft(turned, 4 * length)[[-1, 0, 1]]) ** 2
        best = max(best, bins.max() / (length * np.vdot(heard, heard).real + 1e-30))
    return best


def strongest_lookalike(training: ComplexArray, delays: int, conjugate: bool) -> float:
    """The best score of a lone burst at a wrong delay, or of its conjugate at any."""
    coarse = CoarseSearch(training, 1, CfoRange(), ToneRemoval(), span=delays)
    if conjugate:
        found = coarse.above(History.of(training.conj()[None]), [-delays], 2 * delays + 1, 0.0)
        return float(found.score.max())
    found = coarse.above(History.of(training[None]), [1], delays, 0.0)
    own_lobe = np.cumprod(np.abs(found.cfo) * len(training) < 0.5)
    return float(found.score[own_lobe == 0].max(initial=0))


def _nearest_side_lobe(
    training: ComplexArray, reach: float, delays: int
) -> tuple[int, float, float] | None:
    """(delay, CFO shift, score) of the look-alike with the smallest shift, up to `reach`."""
    length, cfos, history = len(training), CfoRange(max_cfo=reach), History.of(training[None])
    coarse = CoarseSearch(training, 1, cfos, ToneRemoval(), span=delays)
    found = coarse.above(history, [1], delays, _AMBIGUOUS_SCORE * coarse.refined_share)
    # The true peak's own lobe: the delays next to it that need no shift in frequency.
    unshifted = np.abs(found.cfo) * length < 0.5
    own_lobe = np.cumprod(unshifted & (found.start == np.arange(1, len(found.start) + 1)))
    side_lobes = np.flatnonzero(own_lobe == 0)
    side_lobes = side_lobes[np.argsort(np.abs(found.cfo[side_lobes]), kind="stable")]
    if len(side_lobes) == 0:
        return None
    glrt = Glrt(training, 1, cfos, LOOSEST_PFA, ToneRemoval())
    for first in range(0, len(side_lobes), _MOST_TESTED):
        batch = side_lobes[first : first + _MOST_TESTED]
        seen = GlrtResults(*glrt.test_windows(history, found.start[batch], found.cfo[batch]).T)
        for delay, cfo, score in zip(found.start[batch], seen.tap_cfo, seen.tap_score, strict=True):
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
    side_lobe = _nearest_side_lobe(training, cleared, delays)
    if side_lobe is None and cleared < reach:
        side_lobe = _nearest_side_lobe(training, reach, math.ceil(affordable / reach))
    if side_lobe is None:
        return None

    delay, shift, score = side_lobe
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
        f"wrong (flagged `alias`); if the radios are known to be that close, "
        f"max_cfo (--max-cfo) {math.floor(safe / unit) * unit:.2g} or less is safe"
    )


def quiet_ends_warning(training: ComplexArray) -> str | None:
    """A filter's ramp is silence in the training, but in a stream the symbols around it fill it."""
    length, power = len(training), np.abs(training) ** 2
    for side, ordered in (("first", power), ("last", power[::-1])):
        quiet = int(np.argmax(ordered > _QUIET))
        if quiet >= max(_LEAST_QUIET, length // 16) and ordered[:quiet].any():
            return (
                f"the {side} {quiet} of the training's {length} samples are nearly silent, as a "
                "filter's delay leaves them (modulate_vector_bc keeps it, and cuts as much off "
                "the end). Whatever is sent there counts as noise, so frames may be missed or read "
                "far too low: give the symbols with sps= or shape_training, or make the modulator "
                "with truncate=True"
            )
    return None

# SPDX-License-Identifier: GPL-3.0-or-later
"""Which frame of a train is a sweep's first: the silence around it tells, or the codebook."""

from typing import NamedTuple

import numpy as np

from ...algebra import energy_of
from ...checks import ComplexArray, FloatArray, IntArray
from ...history import History
from ..paths.pursuit import MOST_STARTS, Pursuit
from .silence import silence_around
from .timing import advanced
from .training import Heard, Listener

_MARGIN = 32  # samples on each side of a frame that is moved by a fraction
_BY_SHAPE, _BY_ENERGY = 4, 2  # candidates that get a whole fit
_QUICK_STARTS = 3
_PLAIN_ENDS = 0.8  # of the energy from the best first frame, that another gives
_PROOF = 10.0  # nats beyond a path's own threshold, as many starts are tried
_USUAL, _CLEAR_LEAD = 2.0, 6.0  # nats
_TIE = 4.0  # standard deviations of the difference between two fits to different noise


def frames_at(history: History, starts: FloatArray, length: int, cfo: float) -> ComplexArray:
    """(frames, chains, length), also between samples, for a band around that CFO."""
    whole = np.rint(starts).astype(np.int64)
    if (whole == starts).all():
        return history.frames(whole, length).astype(complex)
    wide = history.frames(whole - _MARGIN, length + 2 * _MARGIN)
    return advanced(wide, starts - whole, cfo)[..., _MARGIN:-_MARGIN]


class Aligned(NamedTuple):
    first: int  # among the train's frames
    heard: Heard
    evidence: float = 0.0
    pursuit: Pursuit | None = None  # that gave the evidence, and can go on
    alias: int | None = None  # another first frame that fits about as well


class Aligner:
    def __init__(self, listener: Listener) -> None:
        self._sweep, self._training, self._hear = listener.sweep, listener.training, listener.hear

    def at(self, train: ComplexArray, first: int, cfo: float | None) -> Aligned:
        white = self._sweep.whitened(train[first : first + self._sweep.periods])
        return Aligned(first, self._hear(white, cfo))

    def sweeps(
        self, train: ComplexArray, firsts: IntArray, cfo: float, due: int | None, sure: bool
    ) -> list[Aligned]:
        """In order. `train` is (frames, chains, N), and `due` the first frame that a known
        schedule suggests. That wins a tie, and if it is `sure` there is no alias."""
        if len(firsts) == 0:
            return []
        template = self._training * np.exp(2j * np.pi * cfo * np.arange(train.shape[2]))
        steady = train - train.mean(axis=2, keepdims=True)
        silence, alone = silence_around(steady, template, firsts, self._sweep.periods)
        # Most recordings begin with a sweep, and most sweeps follow the last.
        odds = dict(zip(firsts.tolist(), silence + _USUAL * np.isin(firsts, (0, due)), strict=True))
        odds = {first: odds[first] for first in alone.tolist()} or odds
        if len(alone) == 1:
            best: Aligned | None = self.at(train, alone[0], cfo)
        else:
            gains = steady @ template.conj().T
            best = self._by_codebook(train, gains, odds, cfo, due if sure else None, len(alone) > 0)
        if best is None:
            return []
        return [
            *self.sweeps(train, firsts[firsts <= best.first - self._sweep.periods], cfo, due, sure),
            best,
        ]

    def _by_codebook(
        self,
        train: ComplexArray,
        gains: ComplexArray,
        odds: dict[int, float],
        cfo: float,
        due: int | None,
        is_there: bool,
    ) -> Aligned | None:
        """`odds` are the first frames that are possible, with the nats that settle a tie. If the
        silence shows that a sweep `is_there`, its codebook need only fit better than elsewhere."""
        firsts, likeliest = np.array(list(odds)), max(odds, key=odds.__getitem__)
        shares, energies = self._first_look(gains, firsts)
        places = [*np.argsort(-shares)[:_BY_SHAPE], *np.argsort(-energies)[:_BY_ENERGY], 0]
        shortlist = sorted({likeliest, *firsts[places].tolist(), *firsts[firsts == due].tolist()})
        tried = [self._judged(train, first, cfo, _QUICK_STARTS) for first in shortlist]
        # Many equal paths need many starts, which only a train with plain ends is worth.
        stands_out = len(firsts) == 1 or energies.min() < _PLAIN_ENDS * energies.max()
        if stands_out and not is_there and max(each.evidence for each in tried) < _PROOF:
            tried = [self._judged(train, firsts[energies.argmax()], cfo, MOST_STARTS)]
        best = max(tried, key=lambda each: each.evidence)
        if best.evidence < _PROOF and not is_there:
            return None
        near = [each for each in tried if abs(each.first - best.first) < self._sweep.periods]
        tie = _TIE * np.sqrt(2 * best.heard.model.y.size)
        least = min(max(best.evidence - tie, 0), best.evidence - _CLEAR_LEAD)
        ties = [each for each in near if each.evidence > least]
        if scheduled := [each for each in ties if each.first == due]:
            return scheduled[0]
        best = max(ties, key=lambda each: odds[each.first])
        return best._replace(alias=next((each.first for each in ties if each is not best), None))

    def _judged(self, train: ComplexArray, first: int, cfo: float, starts: int) -> Aligned:
        aligned = self.at(train, first, cfo)
        pursuit = Pursuit(aligned.heard.model, None)
        return aligned._replace(evidence=pursuit.evidence(pursuit.best(starts)), pursuit=pursuit)

    def _first_look(self, gains: ComplexArray, firsts: IntArray) -> tuple[FloatArray, FloatArray]:
        """For each first frame: the share of the gains that one path explains, and their energy."""
        sweep = self._sweep
        shares, energies = np.empty((2, len(firsts)))
        for k, first in enumerate(firsts):
            y = sweep.whitened(gains[first : first + sweep.periods])
            y = y.swapaxes(1, 2).reshape(sweep.frames, -1)
            energies[k] = energy_of(y.ravel()) + 1e-300
            shares[k] = (sweep.match(y, False) ** 2 / sweep.atom_energy).max() / energies[k]
        return shares, energies

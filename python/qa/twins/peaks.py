# SPDX-License-Identifier: GPL-3.0-or-later
"""One peak for each burst, with every window that could win inspected in full."""

import numpy as np
from gnuradio.mmsync.dsp.algebra import wrap_cfo
from gnuradio.mmsync.dsp.checks import FloatArray
from gnuradio.mmsync.dsp.detection.inspection import Inspections
from gnuradio.mmsync.dsp.detection.peaks import NO_PEAKS
from gnuradio.mmsync.dsp.detection.screen import Candidates, Passed
from gnuradio.mmsync.dsp.detection.search import Peaks, Search
from gnuradio.mmsync.dsp.history import History
from gnuradio.mmsync.dsp.training.ambiguity import resemblance

_CLEAR_MISS, _TWIN = 0.85, 0.7


def _first_of_twins(
    search: Search,
    history: History,
    group: Candidates,
    standing: FloatArray,
    rows: dict[int, FloatArray],
    k: int,
) -> int:
    """The earliest window that has the same burst about as strongly, as a late chain gives it.

    `Search.place` does this among echoes; these lie too far apart for it.
    """
    ahead, best = group.start[k] - group.start, Inspections(*rows[k])
    same_cfo = np.abs(wrap_cfo(group.cfo - best.tap_cfo)) * search.length < 0.5
    far = (ahead > search.inspector.reach // 2) & (ahead <= search.length // 2)
    for j in np.flatnonzero(far & same_cfo & (standing > _TWIN * best.tap_score)).tolist():
        if resemblance(search.training, int(ahead[j]), 0) < _TWIN / 2:  # or it is a side peak
            row = search.inspect(history, group.start[j : j + 1], group.cfo[j : j + 1])[0]
            seen = Inspections(*row)
            if search.is_significant(seen) and seen.tap_score > _TWIN * best.tap_score:
                rows[j], standing[k] = row, -1
                return int(j)
    return k


def strongest_first(search: Search, history: History, group: Candidates, spacing: int) -> Peaks:
    """Accepts the best window, drops those that overlap it, and repeats.

    Only accepted windows drop others, so a strong burst's side peaks cannot hide a weak
    neighbour. Windows compete on their refined one-tap scores, since the grid's scalloping exceeds
    the differences along a Zadoff-Chu ridge; each is refined only if it could still win.
    """
    standing = (
        group.score / search.screen.refined_share
    )  # a ceiling until refined, and -1 once dropped
    rows: dict[int, FloatArray] = {}
    accepted = []

    def around(k: int, reach: int) -> slice:
        return slice(
            *group.start.searchsorted([group.start[k] - reach + 1, group.start[k] + reach])
        )

    while standing[k := int(standing.argmax())] >= 0:
        if k in rows:
            k = _first_of_twins(search, history, group, standing, rows, k)
            accepted.append(k)
            standing[around(k, spacing)] = -1
            continue
        row = search.inspect(history, group.start[k : k + 1], group.cfo[k : k + 1])[0]
        seen = Inspections(*row)
        if search.is_significant(seen):
            rows[k], standing[k] = row, seen.tap_score
        else:
            # Weaker windows with nearly the same samples have the same colour, and would fail too.
            coloured = seen.colour > 1 or seen.margin < _CLEAR_MISS
            nearby = around(k, search.length // 8 + 1 if coloured else 1)
            untried = group.passed[nearby] == Passed.SINGLE
            standing[nearby][untried & (group.score[nearby] <= group.score[k])] = -1
            standing[k] = -1
    accepted.sort()
    return (group.start[accepted], np.array([rows[k] for k in accepted])) if accepted else NO_PEAKS

# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a payload is lost, and why."""

import numpy as np

from ...checks import BoolArray, FloatArray
from ..demodulation import Fault
from ..slicer import Slicer
from .locks import DOUBTFUL_TURN
from .measures import CHANCE_NATS, COUNT, ERROR, JUMPED, NOISE, PILOT_EXCESS, POWER, PROMISED, TURN

# A block does not fit if its error is so many times the noise, and so much of the spacing's square.
_RISEN_NOISE, _BLURRED = 3.5, 0.05
_WIDEST_SPACING = 1.5  # BPSK's is wider, but other points are no farther from it than from QPSK
_SPARED = 0.01  # of the blocks, that a right payload may miss
_MOST_JUMPS = 2, 0.15  # that the pilots may show: so many, or in that share of the blocks
_NO_PILOTS = 0.3  # their error, if the training's noise does not explain it
_FIRST_JUMP = 1.0  # radians; pilots that are so far from the training have other values
_MOST_SLIPS, _JUMP_DEVIATIONS = 0.2, 5.0  # that are expected in a payload; of the usual turn
_WITHOUT_PILOTS = 0.35  # noise over the spacing's square, beyond which the phase slips
_SILENT = 0.25, 0.02  # of the first block's power, and of the training's


def _may_have_slipped(turns: FloatArray, usual: FloatArray, half_turn: float) -> BoolArray:
    """Without pilots. From the sizes of the blocks' turns, and their median."""
    deviation = 1.5 * usual[..., None] + 1e-3
    nats = 2 * half_turn * np.maximum(half_turn - turns, 0) / deviation**2
    is_a_jump = turns > np.maximum(DOUBTFUL_TURN * half_turn, _JUMP_DEVIATIONS * deviation)
    return is_a_jump.any(axis=-1) | (np.exp(-nats).sum(axis=-1) > _MOST_SLIPS)


def faults(
    measures: FloatArray, slicer: Slicer, has_pilots: bool, is_misplaced: BoolArray
) -> tuple[list[Fault | None], BoolArray]:
    """Of each payload; and which of (frames, streams, blocks) do not fit."""
    m = np.moveaxis(measures, -1, 0)
    is_there, turns = m[COUNT] > 0, np.abs(m[TURN])
    blocks = is_there.sum(axis=-1)
    ordered = np.sort(np.where(is_there, [m[PILOT_EXCESS], m[PROMISED], m[NOISE], turns], np.inf))
    medians = np.take_along_axis(ordered, (blocks // 2)[None, ..., None], axis=-1)[..., 0]
    excess, promised, noise, usual_turn = np.where(blocks, medians, 0)

    # The pilots show the distortion that a training of repeats hides.
    excess = np.maximum(excess, 1)
    bar = (_RISEN_NOISE + CHANCE_NATS / np.maximum(m[COUNT], 1)) * m[PROMISED] * excess[..., None]
    blurred = _BLURRED * min(slicer.spacing, _WIDEST_SPACING) ** 2
    misfits = is_there & (m[ERROR] > np.maximum(bar, blurred))
    missed = misfits.sum(axis=-1)

    most = min(slicer.most_noise, np.inf if has_pilots else _WITHOUT_PILOTS * slicer.spacing**2)
    is_astray = m[JUMPED].sum(axis=-1) > np.maximum(_MOST_JUMPS[0], _MOST_JUMPS[1] * blocks)
    is_astray |= ((m[JUMPED] * turns)[..., 0] > _FIRST_JUMP) | (promised * excess > most)
    is_astray |= (excess > _RISEN_NOISE) & (promised * excess > _NO_PILOTS)
    is_nowhere_right = is_misplaced | ((noise > most) | (2 * missed > blocks)).any(axis=1)
    is_lost = (missed > _SPARED * blocks) | is_astray
    if not has_pilots:
        is_lost |= _may_have_slipped(turns, usual_turn, slicer.half_turn)

    found: list[Fault | None] = [None] * len(measures)
    for k in np.flatnonzero(is_lost.any(axis=1) | is_nowhere_right):
        power = m[POWER, k, :, : max(blocks[k, 0], 1)]
        if (power[:, -1] < _SILENT[0] * power[:, 0]).all() or power.mean() < _SILENT[1]:
            found[k] = Fault.ENDS_EARLY
        elif promised[k].max() > most / 2:
            found[k] = Fault.TOO_NOISY
        elif is_astray[k].any():
            found[k] = Fault.OTHER_LAYOUT
        elif is_nowhere_right[k]:
            found[k] = Fault.OTHER_OFDM_POINTS if has_pilots else Fault.OTHER_LAYOUT
        else:
            found[k] = Fault.INTERRUPTED
    return found, misfits

# SPDX-License-Identifier: GPL-3.0-or-later
"""A Wiener phase that the chains share: its level, and what it does to a frame."""

import numpy as np
from gnuradio.mmsync.dsp.algebra import parabola_peak
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray, FloatArray
from gnuradio.mmsync.dsp.estimation.walk import added_variances, fit_walks

LEVELS = 2.0 ** np.r_[-np.inf, np.arange(-17, 0, 2 / 3)]  # radians RMS a sample, to try
_MOST_BLOCKS = 256
_MEMORY = 512  # frames, after which the pool has forgotten most of what it heard
# In nats. One frame may count for this much against any level, so that a collision cannot set it.
_MOST_SAY = 25.0
_POOLED_PROOF = 4.0  # that there is any phase noise; 1 clean frame in 400 reaches it
OWN_PROOF = 12.0  # that one frame has more than the pool


def block_size(length: int, band_share: float) -> int:
    """Samples that are averaged into one phase. Within a band, noise is correlated over several."""
    return max(round(2 / band_share) if band_share < 1 else 1, length // _MOST_BLOCKS)


def observe(
    signal: ComplexArray, values: ComplexArray, precision: ComplexArray, block: int
) -> tuple[FloatArray, FloatArray]:
    """The phase error in each block and its inverse variance, (frames, blocks).

    The scale comes from the error along the signal, which phase noise does not reach.
    """
    weighted = (precision @ signal).conj()
    count = signal.shape[-1] // block

    def summed(rows: ComplexArray) -> ComplexArray:
        each = np.einsum("fin,fin->fn", weighted, rows)[:, : count * block]
        return each.reshape(len(each), count, block).sum(axis=-1)

    energy = summed(signal).real
    energy += 1e-9 * energy.mean(axis=1, keepdims=True) + 1e-150
    error = summed(values) / energy
    along = (energy * error.real**2).sum(axis=1, keepdims=True) / (count - 1)
    return error.imag, energy / (along + 1e-13 * energy.mean(axis=1, keepdims=True))


def likelihoods(phase: FloatArray, weight: FloatArray, block: int) -> FloatArray:
    """(frames, LEVELS) in nats, restricted, with the noise's own level fitted anew for each."""
    count = phase.shape[1]
    walks, _ = fit_walks(
        phase, weight, np.broadcast_to(block * LEVELS**2, (len(phase), len(LEVELS)))
    )
    nats = -(walks.log_det + (2 * count - 3) * np.log(count - 1 + np.abs(walks.misfit))) / 2
    return nats - nats.max(axis=1, keepdims=True)


def likeliest(nats: FloatArray, proof: float) -> FloatArray:
    """The level between the tried ones; 0 unless it beats none at all by `proof`."""
    best = np.clip(nats.argmax(axis=1), 2, len(LEVELS) - 2)
    low, top, high = (nats[np.arange(len(nats)), best + step] for step in (-1, 0, 1))
    between = np.clip(parabola_peak(low, top, high, 1e-12), -1, 1)
    level = LEVELS[best] * (LEVELS[2] / LEVELS[1]) ** between
    return np.where(nats.max(axis=1) - nats[:, 0] > proof, level, 0.0)


class Pool:
    """The level belongs to the oscillators, and one frame says little of it."""

    def __init__(self) -> None:
        self._nats = np.zeros(len(LEVELS))
        self.frames = 0
        self.frozen = False

    def levels(self, nats: FloatArray) -> tuple[FloatArray, BoolArray, FloatArray]:
        """For each frame in turn: its level; whether that is its own, as it has far more than the
        pool; and how many frames the pool has heard by then."""
        so_far, heard = np.empty_like(nats), np.empty(len(nats))
        for k, frame in enumerate(np.maximum(nats, -_MOST_SAY)):
            if not self.frozen:
                self._nats = self._nats * (1 - 1 / _MEMORY) + frame
                self.frames += 1
            so_far[k], heard[k] = self._nats, self.frames
        pooled, own = likeliest(so_far, _POOLED_PROOF), likeliest(nats, OWN_PROOF)
        at_pooled = nats[
            np.arange(len(nats)), np.minimum(LEVELS.searchsorted(pooled), len(LEVELS) - 1)
        ]
        overrules = (own > pooled) & (at_pooled < -OWN_PROOF)
        return np.where(overrules, own, pooled), overrules, heard


def follow(
    phase: FloatArray, weight: FloatArray, level: FloatArray, block: int, rows: slice, length: int
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """The CFO's correction; a track (frames, N) of the phase beyond that CFO; and what the walk
    adds to the variances of the CFO and of the first phase.

    A frame without its track looks like one that never had phase noise: it has the first sample's
    phase, and white noise of the thermal level, so every other estimate can be made as usual.
    """
    walks, white = fit_walks(phase, weight, block * level[:, None] ** 2)
    white -= np.average(white, weights=weight, axis=1)[:, None]
    blocks = np.arange(phase.shape[1])
    track = phase - walks.first - walks.slope * blocks - white
    # Between the blocks' middles it is interpolated, and beyond them held.
    place = np.clip((np.arange(length) - rows.start - (block - 1) / 2) / block, 0, blocks[-1])
    before = np.minimum(place.astype(int), blocks[-1] - 1)
    track = track[:, before] + (place - before) * (track[:, before + 1] - track[:, before])
    cfo_var, phase_var = added_variances(weight, block * level**2)
    phase_var += level**2 * (rows.start + (block - 1) / 2)
    return walks.slope[:, 0] / (2 * np.pi * block), track, cfo_var / block**2, phase_var

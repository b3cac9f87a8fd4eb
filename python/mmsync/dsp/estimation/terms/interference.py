# SPDX-License-Identifier: GPL-3.0-or-later
"""What a radio adds to the samples: DC and tones, outliers, and the I/Q image.

Each is looked for in what the fit has left, and kept for as long as it gains more than noise would.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from .... import _kernels
from ...algebra import chain_mean, energy_of, inner, phasors, places_of, power_of, real_inner, times
from ...batches import PerFrame
from ...checks import BoolArray, ComplexArray, FloatArray
from .noise import TERM_CHANCE, Noise, by_chance

MOST_TONES = 4
_BESIDE = np.r_[-8:-1, 2:9]  # resolution cells from a peak, which show the noise around it
_RAREST = 8  # at most one sample in so many is an outlier; more are a fault of the whole frame
# A chain with little signal cannot tell its image, which then shrinks as if 15 dB down were usual.
_USUAL_IMAGE = 0.03
_STRONGEST_IMAGE = 0.5  # more is a chain with I and Q swapped
# A real-valued training without CFO is its own conjugate; then the taps have the image already.
_LEAST_DISTINCT = 0.1


@dataclass
class Interference(PerFrame):
    """As received, and so with the frame's CFO still in it."""

    tones: FloatArray  # (frames, MOST_TONES): frequencies that the chains share, or NaN
    tone_gains: ComplexArray  # (frames, chains, MOST_TONES), at the training's first sample
    outliers: BoolArray  # (frames, rows): each gets a free value, and so no weight
    clicks: ComplexArray  # (frames, chains, rows): those values
    image: ComplexArray  # (frames, chains): the gain of each chain's own conjugate

    @classmethod
    def none(cls, frames: int, chains: int, rows: int) -> "Interference":
        return cls(
            np.full((frames, MOST_TONES), np.nan),
            np.zeros((frames, chains, MOST_TONES), complex),
            np.zeros((frames, rows), bool),
            np.zeros((frames, chains, rows), complex),
            np.zeros((frames, chains), complex),
        )

    @property
    def has_columns(self) -> BoolArray:
        """Whether a frame has tones or outliers, which are fitted together with its taps."""
        return ~np.isnan(self.tones).all(axis=1) | self.outliers.any(axis=1)

    @property
    def spent(self) -> FloatArray:
        """Each chain's degrees of freedom that it takes."""
        tones = (~np.isnan(self.tones)).sum(axis=1) * (1 + 0.5 / self.image.shape[1])
        return tones + self.outliers.sum(axis=1) + self.image.any(axis=1)

    def removed_from(self, y: ComplexArray, first: int) -> ComplexArray:
        """y is (frames, chains, rows), from that sample of the training on."""
        if self.outliers.any():
            y = y - self.clicks
        if self.tone_gains.any():
            y = y - self.tone_gains @ waves(self.tones, y.shape[-1], first)
        return y - self.image[..., None] * y.conj() if self.image.any() else y


def waves(tones: FloatArray, count: int, first: int = 0) -> ComplexArray:
    """(..., count), and zeros for NaN."""
    known = ~np.isnan(tones)
    found = np.zeros((*tones.shape, count), complex)
    found[known] = phasors(tones[known], count, first)
    return found


def _strongest_tone(
    white: ComplexArray,
    near: FloatArray | None,
    noise: Noise,
    freedom: FloatArray,
    least: float,
    dc_visible: FloatArray | int,
) -> FloatArray:
    """Its frequency; or NaN, unless it gains more than chance and has that share of the energy."""
    chains, count = white.shape[1:]
    constant = np.ones(count, complex)
    tone, gains, energy = _kernels.fit(white, constant, 0.5, 2, near is not None, near)
    whole = chains * chain_mean(energy) + 1e-300
    share = count * energy_of(gains) / whole
    if share.max() <= least:
        return tone * np.nan
    dc = energy_of(times(white, constant[:, None])[..., 0]) / (count * whole)
    at_dc, anywhere = (by_chance(chains, TERM_CHANCE / places) for places in (1, 2 * count))
    margin, dc_margin = (
        noise.nats(share, freedom) / anywhere,
        noise.nats(dc, freedom) / at_dc / dc_visible,
    )
    is_dc = (dc_margin > margin) & (margin < 1)  # too weak to tell its own frequency
    if near is not None:
        is_dc &= np.abs(near) * count < 1
    tone[is_dc], share[is_dc], margin[is_dc] = 0, dc[is_dc], dc_margin[is_dc]
    # Coloured noise has high peaks too, but among high neighbours.
    if len(strong := places_of((margin > 1) & (share > least))):
        if near is None:
            free = strong[~is_dc[strong]]
            tone[free] = _kernels.fit(white[free], constant, 0.5, 2, True, tone[free])[0]
        centred = white[strong] * phasors(-tone[strong], count)[:, None]
        spectrum = power_of(fft.fft(centred)).sum(axis=1)
        beside = np.median(spectrum.take(_BESIDE, axis=1, mode="wrap"), axis=1) / (chains - 1 / 3)
        margin[strong] /= np.maximum(beside * chains / (spectrum[:, 1:].mean(axis=1) + 1e-300), 1)
    return np.where((margin > 1) & (share > least), tone, np.nan)


def revise_tones(
    found: Interference,
    left: ComplexArray,
    first: int,
    noise: Noise,
    freedom: FloatArray,
    least_share: float = 0.0,
    dc_visible: FloatArray | None = None,
) -> ComplexArray:
    """Refines or drops each tone, and looks for more. `left` is the residual as received, from that
    sample on. Returns what is then left.

    `dc_visible` is the share of an unfitted DC that the taps would have left there.
    """
    count, searching = left.shape[-1], np.ones(len(left), bool)
    for k in range(MOST_TONES):
        if not searching.any() and np.isnan(found.tones[:, k:]).all():
            break
        had = ~np.isnan(found.tones[:, k])
        for which, is_known in ((had, True), (searching & ~had, False)):
            if not which.any():
                continue
            frames, near = places_of(which), None
            rows, own = (left, noise) if which.all() else (left[frames], noise[frames])
            if is_known:
                near = found.tones[frames, k]
                rows = (
                    rows + found.tone_gains[frames, :, k, None] * waves(near, count, first)[:, None]
                )
            seen = 1 if dc_visible is None or is_known else dc_visible[frames]
            tone = _strongest_tone(
                own.whitened(rows), near, own, freedom[frames], least_share, seen
            )
            if not is_known:
                kept = searching[frames] = ~np.isnan(tone)
                frames, rows, tone = frames[kept], rows[kept], tone[kept]
            if len(frames):
                found.tones[frames, k], wave = tone, waves(tone, count, first)
                gains = found.tone_gains[frames, :, k, None] = inner(rows, wave[:, None]) / count
                left[frames] = rows - gains * wave[:, None]
    return left


def revise_outliers(
    found: Interference, left: ComplexArray, freedom: FloatArray, floor: FloatArray, limit: int
) -> ComplexArray:
    """Likewise for the samples that lie far from the fit, on any chain. `floor` is added to the
    usual error's power."""
    chains, count = left.shape[1:]
    had = found.outliers.any(axis=1)
    values = left + found.clicks if had.any() else left
    energy, highest = energy_of(values) + floor * count, _kernels.extremes(values, 0)[..., 3]
    frames = places_of(had | (highest * count > (_RAREST - 1) * energy).any(axis=1))
    if not len(frames):
        return left
    # Once a frame has one certain outlier, the others need only be beyond a single sample's chance.
    powers, freedom, floor = power_of(values[frames]), freedom[frames], floor[frames]
    typical = np.partition(powers, count // 2, axis=-1)[..., count // 2] / np.log(2) + floor
    prominence = (powers / typical[..., None]).max(axis=1)
    aside = prominence > np.log(chains / TERM_CHANCE)
    most = np.minimum(np.minimum(count, 2 * freedom) // _RAREST, limit)
    if (crowded := aside.sum(axis=1) > most).any():
        aside[crowded] &= np.argsort(np.argsort(-prominence[crowded])) < most[crowded, None]
    rest = np.einsum("fcn,fn->fc", powers, ~aside) + floor * count
    nats = (freedom - aside.sum(axis=1)) * np.log1p(highest[frames] / rest).max(axis=1)
    aside &= (nats > np.log(chains * count / TERM_CHANCE))[:, None]
    found.outliers[frames], found.clicks[frames] = aside, values[frames] * aside[:, None]
    left[frames] = values[frames] - found.clicks[frames]
    return left


def image_share(white: ComplexArray, mirrored: ComplexArray) -> FloatArray:
    """Of the whitened residual's energy, in the conjugate (frames, rows) of the main signal."""
    caught = energy_of(inner(mirrored[:, None], white))[:, 0]
    return caught / (real_inner(mirrored, mirrored) * real_inner(white, white) + 1e-300)


def image_gains(
    gains: ComplexArray,
    left: ComplexArray,
    mirrored: ComplexArray,
    distinct: ComplexArray,
    freedom: FloatArray,
) -> ComplexArray:
    """(frames, chains), after those that `left` is without. `mirrored` is each chain's conjugate
    signal, and `distinct` what the taps leave of that."""
    own = np.einsum("fcn,fcn->fc", distinct, mirrored.conj()).real
    own = np.maximum(own, _LEAST_DISTINCT * energy_of(mirrored)) + 1e-150
    matched = np.einsum("fcn,fcn->fc", left, mirrored.conj())
    noise = np.maximum(energy_of(left) - power_of(matched) / own, 0) / freedom[:, None]
    gains = (matched + gains * own) / (own + noise / _USUAL_IMAGE)
    nats = (power_of(gains) * own / (noise + 1e-150)).sum(axis=1)
    kept = nats > by_chance(gains.shape[1], TERM_CHANCE)
    return gains * (kept[:, None] & (power_of(gains) < _STRONGEST_IMAGE))

# SPDX-License-Identifier: GPL-3.0-or-later
"""What the decided symbols add to the channel that is known so far.

Least squares on each subcarrier gives a noisy correction. A true one is confined to a few delays,
or to a few subcarriers. So it is kept only where it stands out of its noise, as a Wiener filter
would keep it.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...algebra import diagonal, hermitian, power_of
from ...checks import ComplexArray, FloatArray, IntArray
from ..equaliser import inverse, mmse, times
from ..slicer import Slicer
from .grid import Grid
from .noise import banded
from .state import LEAST_NOISE, State

_GUARD = 1.25  # the transform's size over the band's, so that the band's edges do not meet
_POOLED = 5  # links times delays, whose mean power is weighed against the noise
_MARGIN = 1.15  # over the noise, which that mean often reaches by chance
_FILLINGS, _MOMENTUM = 5, 0.6  # Nesterov's, with which these do the work of about twelve
_LONE_NATS = 7.0  # that a single subcarrier's correction must gain
_EARLIER_BLOCKS = 1.0  # that the noise known so far counts for
_ROUNDING = 1e-6  # of a sum in single precision


class Sums(NamedTuple):
    """Over a segment's blocks, (frames, subcarriers, ...). x is what was sent, and r = y - H x."""

    cross: ComplexArray  # r x^H
    gram: ComplexArray  # x x^H
    left: ComplexArray  # r r^H
    counts: FloatArray


def _by_delay(
    steps: ComplexArray, shares: FloatArray, noise: FloatArray, places: IntArray
) -> tuple[ComplexArray, FloatArray]:
    """The corrections, of which the (frames, links, subcarriers) `steps` show those shares.

    `noise` is each link's mean variance. Also gives the share of that which passes."""
    size, count = fft.next_fast_len(round(_GUARD * (places.max() + 1)) + 2), len(places)
    seen = np.zeros((*steps.shape[:2], size), np.complex64)
    unseen = np.ones(seen.shape, np.float32)
    seen[..., places], unseen[..., places] = steps, 1 - shares
    delays = fft.ifft(seen, norm="ortho")
    power = (power_of(delays) / noise[..., None]).mean(axis=1, keepdims=True) * (size / count)
    width = max(round(_POOLED * size / count / steps.shape[1]), 2) | 1
    kept = 1 - _MARGIN / np.maximum(ndimage.uniform_filter1d(power, width, mode="wrap"), _MARGIN)
    kept = kept.astype(np.float32)
    smooth = fft.fft(delays * kept, norm="ortho")
    # In the fades and beyond the band's edges, the last result stands in for what is not seen.
    last = np.zeros_like(smooth)
    for _ in range(_FILLINGS):
        ahead, last = smooth + _MOMENTUM * (smooth - last), smooth
        smooth = fft.fft(fft.ifft(seen + unseen * ahead) * kept)
    return smooth[..., places], kept.mean(axis=(1, 2))


def _correction(
    sums: Sums, covariance: ComplexArray, shares: FloatArray, places: IntArray
) -> tuple[ComplexArray, FloatArray]:
    """The change of H, and the degrees of freedom that it takes from each subcarrier's residual.

    Where decisions are unsure, least squares shows only `shares` of the true correction."""
    frames, width, chains, streams = sums.cross.shape
    # Few blocks leave `gram` singular, so it is met halfway by its expectation.
    usual = sums.counts.mean(axis=1, keepdims=True)
    step = times(sums.cross, inverse((sums.gram + usual[..., None, None] * np.eye(streams)) / 2))
    # Whitened as on the quiet subcarriers, a jammer does not hide the other directions.
    precision = inverse(covariance).mean(axis=1, keepdims=True)
    whitener = hermitian(np.linalg.cholesky(precision))
    trust = 1 / np.maximum(diagonal(times(precision, covariance)).mean(axis=-1), 1)[:, None]
    noise = diagonal(times(times(whitener, sums.left), hermitian(whitener)))
    noise = (noise / (sums.counts * usual + 1e-30)[..., None] + 1e-20).repeat(streams, axis=-1)

    # From here on, (frames, links, subcarriers).
    steps, noise = (
        times(whitener, step).reshape(frames, width, -1).swapaxes(1, 2),
        noise.swapaxes(1, 2),
    )
    shares = np.tile(shares, (1, chains, 1))
    smooth, passed = _by_delay(
        steps * trust, shares * trust, (noise * trust**2).mean(axis=2), places
    )
    rest, links = steps - smooth * shares, chains * streams
    is_lone = (power_of(rest) / noise).sum(axis=1) > links + _LONE_NATS * np.sqrt(links)
    white = (smooth + is_lone[:, None] * rest).swapaxes(1, 2).reshape(step.shape)
    return times(inverse(whitener), white), streams * np.maximum(passed[:, None], is_lone)


def _excess(grid: Grid, state: State, sums: Sums, freedom: FloatArray) -> FloatArray:
    """The equalised symbols' error over what the covariance makes of it. A band's covariance cannot
    hold the transmitter's own noise, which turns with H."""
    streams = state.response.shape[-1]
    parts = (
        (state.weights, sums.left),
        (state.weights @ state.response - np.eye(streams), sums.gram),
    )
    error = sum(np.einsum("fksi,fksi->fsk", a @ b, a.conj()).real for a, b in parts)
    excess = (error / state.variance + _EARLIER_BLOCKS).reshape(-1, len(grid.order), 1, 1)
    return banded(excess, freedom.repeat(streams, axis=0), grid.order).reshape(state.variance.shape)


def learn(grid: Grid, slicer: Slicer, state: State, sums: Sums) -> None:
    """One step of expectation and maximisation: the response, the noise, and their equaliser."""
    shares, chains = slicer.share_at(state.variance), state.response.shape[2]
    shares[..., grid.data :] = 1
    change, spent = _correction(sums, state.covariance, shares, grid.places)
    gained = times(change, hermitian(sums.cross - times(change, sums.gram) / 2))
    left = sums.left - gained - hermitian(gained)
    least = LEAST_NOISE + _ROUNDING * diagonal(sums.left).mean(axis=-1)
    left += least[..., None, None] * np.eye(chains)
    freedom = np.maximum(sums.counts - spent, sums.counts / 4) + _EARLIER_BLOCKS
    state.response = state.response + change
    state.covariance = banded(left + _EARLIER_BLOCKS * state.covariance, freedom, grid.order)
    state.weights, state.variance = mmse(state.response, state.covariance)
    if chains > 1:
        state.variance *= _excess(grid, state, sums._replace(left=left), freedom)

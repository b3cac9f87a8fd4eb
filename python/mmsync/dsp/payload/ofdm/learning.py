# SPDX-License-Identifier: GPL-3.0-or-later
"""What the decided symbols add to the channel that is known so far.

Least squares on each subcarrier gives a noisy correction. A true one is confined to a few delays,
or to a few subcarriers. So it is kept only where it stands out of its noise, as a Wiener filter
would keep it.
"""

import numpy as np
from scipy import fft, ndimage

from ...algebra import diagonal, hermitian, power_of
from ...checks import ComplexArray, FloatArray, IntArray
from ..equaliser import inverse

_GUARD = 1.25  # the transform's size over the band's, so that the band's edges do not meet
_POOLED = 5  # links times delays, whose mean power is weighed against the noise
_MARGIN = 1.15  # over the noise, which that mean often reaches by chance
_FILLINGS, _MOMENTUM = 5, 0.6  # Nesterov's, with which these do the work of about twelve
_LONE_NATS = 7.0  # that a single subcarrier's correction must gain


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


def correction(
    cross: ComplexArray,
    gram: ComplexArray,
    left: ComplexArray,
    counts: FloatArray,
    covariance: ComplexArray,
    shares: FloatArray,
    places: IntArray,
) -> tuple[ComplexArray, FloatArray]:
    """The change of H, and the degrees of freedom that it takes from each subcarrier's residual.

    With r the residual and x the symbols, `cross`, `gram` and `left` are the sums of r x^H, x x^H
    and r r^H over `counts` blocks. They and the noise's covariance are (frames, subcarriers, ...).
    Where decisions are unsure, least squares shows only `shares` of the true correction.
    """
    frames, width, chains, streams = cross.shape
    # Few blocks leave `gram` singular, so it is met halfway by its expectation.
    usual = counts.mean(axis=1)[:, None, None, None] * np.eye(streams)
    step = cross @ inverse((gram + usual) / 2) if streams > 1 else cross / ((gram + usual) / 2)
    # Whitened as on the quiet subcarriers, a jammer does not hide the other directions.
    precision = inverse(covariance).mean(axis=1, keepdims=True)
    if chains > 1:
        whitener = hermitian(np.linalg.cholesky(precision))
        white, power = whitener @ step, diagonal(whitener @ left @ hermitian(whitener))
    else:
        whitener = np.sqrt(precision.real)
        white, power = whitener * step, diagonal(precision * left)
    trust = 1 / np.maximum(np.einsum("fij,fkji->fk", precision[:, 0], covariance).real / chains, 1)
    noise = power / (counts * usual[:, :, 0, 0] + 1e-30)[..., None] + 1e-20
    mean_noise = np.repeat((noise * trust[..., None] ** 2).mean(axis=1), streams, axis=-1)
    links = white.reshape(frames, width, -1)
    shares = np.tile(shares, (1, chains, 1))
    trusted = links.swapaxes(1, 2) * trust[:, None], shares * trust[:, None]
    smooth, passed = _by_delay(*trusted, mean_noise, places)
    smooth, rest = smooth.swapaxes(1, 2), links - (smooth * shares).swapaxes(1, 2)
    nats = (power_of(rest) / np.repeat(noise, streams, axis=-1)).sum(axis=-1)
    by_chance = chains * streams + _LONE_NATS * np.sqrt(chains * streams)
    lone = 1.0 * (nats > by_chance)
    white = (smooth + lone[..., None] * rest).reshape(white.shape)
    change = np.linalg.inv(whitener) @ white if chains > 1 else white / whitener
    return change, streams * np.maximum(passed[:, None], lone)

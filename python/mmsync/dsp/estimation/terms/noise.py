# SPDX-License-Identifier: GPL-3.0-or-later
"""How the noise differs between the chains: not at all, in level, or by a whole covariance."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from ...algebra import chain_mean, diagonal, hermitian
from ...batches import PerFrame
from ...checks import BoolArray, ComplexArray, FloatArray, IntArray

COMMON, PER_CHAIN, CORRELATED = range(3)
FAULT_CHANCE = 1e-3  # that noise alone passes a test of the chains' noise, or of a fault
TERM_CHANCE = 1e-6  # likewise for DC, a tone, the image, colour and outliers
_LEAST_RESIDUAL = 1e-13  # of the mean chain's energy: what a double can resolve
_LOADING = 1e-9  # so that identical chains leave a covariance invertible


@cache
def by_chance(parameters: float, chance: float) -> float:
    """The nats that so many needless complex parameters gain, with that chance."""
    return float(special.gammainccinv(parameters, chance))


def residual_floor(energy: FloatArray) -> FloatArray:
    """(frames, 1). It keeps noiseless and dead chains finite; the SNR then reads 130 dB."""
    return _LEAST_RESIDUAL * chain_mean(energy)[:, None] + 1e-150


def can_correlate(freedom: FloatArray, chains: int) -> BoolArray:
    """Whether so many residual samples pin down a whole covariance matrix."""
    return (freedom >= 2 * chains + 2) & (chains > 1)


def correlation_of(scatter: ComplexArray) -> ComplexArray:
    scale = 1 / np.sqrt(diagonal(scatter) * (1 + _LOADING))
    correlation = scatter * (scale[:, :, None] * scale[:, None])
    np.einsum("fii->fi", correlation)[:] = 1
    return correlation


@dataclass
class Noise(PerFrame):
    kind: IntArray
    scale: FloatArray  # (frames, chains): evens out the chains, and keeps their mean level
    decorrelator: ComplexArray  # (frames, chains, chains), or of no chains if none is needed

    @classmethod
    def common(cls, frames: int, chains: int, may_correlate: bool) -> "Noise":
        size = chains * may_correlate
        decorrelator = np.zeros((frames, size, size), complex)
        return cls(np.zeros(frames, int), np.ones((frames, chains)), decorrelator)

    @classmethod
    def of_kind(cls, kind: IntArray, left: FloatArray, scatter: ComplexArray) -> "Noise":
        """From each chain's residual energy, and from their scatter where that is needed."""
        scale = np.where(kind[:, None] == COMMON, 1, np.sqrt(chain_mean(left)[:, None] / left))
        decorrelator = np.zeros_like(scatter)
        if (mixed := kind == CORRELATED).any():
            decorrelator[mixed] = np.linalg.inv(np.linalg.cholesky(correlation_of(scatter[mixed])))
        return cls(kind, scale, decorrelator)

    def whitened(self, rows: ComplexArray) -> ComplexArray:
        """Of (frames, chains, any)."""
        if not self.kind.any():
            return rows
        white = rows * self.scale[..., None]
        if (mixed := self.kind == CORRELATED).any():
            white[mixed] = self.decorrelator[mixed] @ white[mixed]
        return white

    def weighted(self, rows: ComplexArray) -> ComplexArray:
        """The rows times the inverse covariance, at the chains' mean level."""
        if not self.kind.any():
            return rows
        white = self.whitened(rows)
        if (mixed := self.kind == CORRELATED).any():
            white[mixed] = hermitian(self.decorrelator[mixed]) @ white[mixed]
        return white * self.scale[..., None]

    def effective(self, freedom: FloatArray) -> FloatArray:
        """What turns an inverse scatter into an inverse covariance. An estimated covariance
        flatters its own inverse, and costs accuracy besides."""
        chains = self.scale.shape[1]
        freedom = freedom - 0.5 / chains
        mixed = (freedom - chains) * (freedom - chains + 1) / freedom
        return np.where(self.kind == CORRELATED, mixed, freedom)

    def nats(self, share: FloatArray, freedom: FloatArray) -> FloatArray:
        """What a column gains that takes this share of the whitened residual's energy."""
        chains, mixed = self.scale.shape[1], self.kind == CORRELATED
        samples = np.where(mixed, freedom - (chains + 1) / 2, chains * (freedom - 0.5))
        return -samples * np.log1p(-np.minimum(np.where(mixed, chains, 1) * share, 1 - 1e-15))


def likeliest_kind(
    left: FloatArray, scatter: ComplexArray, freedom: FloatArray, redundancy: FloatArray
) -> IntArray:
    """The simplest that its likelihood ratio does not reject. Each ratio is scaled to the mean that
    it has in a short frame."""
    chains = left.shape[1]
    if chains == 1:
        return np.zeros(len(left), int)
    inequality = chains * (np.log(chain_mean(left)) - chain_mean(np.log(left)))
    nats = inequality * freedom / (1 + (chains + 1) / (6 * chains * freedom))
    kind = PER_CHAIN * (nats > redundancy * by_chance((chains - 1) / 2, FAULT_CHANCE))
    if scatter.size:
        pairs, k = chains * (chains - 1) / 2, np.arange(1, chains)
        expected = (1 / np.maximum(freedom[:, None] - k, 1)) @ (chains - k)
        nats = -np.linalg.slogdet(correlation_of(scatter))[1] * pairs / expected
        dependent = nats > redundancy * by_chance(pairs, FAULT_CHANCE)
        kind[dependent & can_correlate(freedom, chains)] = CORRELATED
    return kind

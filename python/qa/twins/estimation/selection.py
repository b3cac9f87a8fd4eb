# SPDX-License-Identifier: GPL-3.0-or-later
"""Choosing taps and noise model: the simplest that no likelihood-ratio test rejects.

Each statistic carries Bartlett's small-sample correction, and is Gamma distributed when the
simpler model holds.
"""

import numpy as np
from gnuradio.mmsync.dsp.algebra import diagonal, energy_of, hermitian
from gnuradio.mmsync.dsp.checks import BoolArray, ComplexArray, FloatArray, IntArray
from gnuradio.mmsync.dsp.estimation.bases import delayed_copies, nested_basis
from scipy import special

from .colour import filtered, filtered_basis
from .taps import (
    Noise,
    TapBasis,
    can_correlate,
    residual_floor,
    residual_scatter,
)

LADDER = (1, 3, 5, 7, 9, 13, 17, 25, 33, 49, 65, 97, 129)
_LARGEST_BASIS = 2**23  # entries
_TAPS_LEVEL = 2e-3  # chance of wrongly rejecting a tap count, shared by its tests
_NOISE_LEVEL = 1e-3  # of each of the two noise tests


class TapChooser:
    """Compares nested tap counts on the rows that the widest of them leaves."""

    def __init__(self, training: ComplexArray, chains: int) -> None:
        length = len(training)
        widest = min(length // 4 + 1, max(_LARGEST_BASIS // length, 3))
        self.ladder = np.array([taps for taps in LADDER if taps <= widest])
        self._rows, copies = delayed_copies(training, int(self.ladder[-1]))
        self._basis, ranks = nested_basis(copies)
        self._ranks = ranks[self.ladder - 1]
        self._chains = chains
        # Entry [simple, rich] of each table concerns the test of one against the other.
        self._extra = np.maximum(self._ranks - self._ranks[:, None], 0)
        rivals = np.maximum(np.count_nonzero(self._extra, axis=1, keepdims=True), 1)
        critical = special.gammainccinv(np.maximum(self._extra, 1) * chains, _TAPS_LEVEL / rivals)
        self._critical = np.where(self._extra > 0, critical, np.inf)

    def choose(
        self,
        still: ComplexArray,
        correlated: BoolArray,
        predictor: ComplexArray | None,
        redundancy: FloatArray,
    ) -> IntArray:
        """For derotated (frames, chains, N). The last two allow for noise coloured in time."""
        still, basis = still[..., self._rows], self._basis
        if predictor is not None:
            still, basis = filtered(still, predictor), filtered_basis(basis, predictor)[0]
        fitted = still @ basis.conj()
        energy = energy_of(still)
        explained = np.cumsum(np.insert(np.abs(fitted) ** 2, 0, 0, axis=-1), axis=-1)
        residual = np.maximum(energy[..., None] - explained[..., self._ranks], 0)
        misfit = np.log(residual + residual_floor(energy)[..., None]).sum(axis=1)

        freedom = still.shape[-1] - self._ranks
        jointly = correlated & can_correlate(freedom[-1], self._chains)
        if jointly.any():
            scatter = still[jointly] @ hermitian(still[jointly])
            for step, rank in enumerate(self._ranks):
                left_over = residual_scatter(scatter, fitted[jointly, :, :rank])
                misfit[jointly, step] = np.linalg.slogdet(left_over)[1]

        dimensions = np.where(jointly, self._chains, 1)[:, None, None]
        scale = (freedom + (self._extra - dimensions) / 2) / redundancy[:, None, None]
        rejected = scale * (misfit[:, :, None] - misfit[:, None, :]) > self._critical
        return self.ladder[rejected.any(axis=2).argmin(axis=1)]


def choose_noise(still: ComplexArray, basis: TapBasis, redundancy: FloatArray) -> IntArray:
    """A `Noise` value for each frame, from what these taps leave of its derotated rows."""
    chains = still.shape[1]
    choice = np.full(len(still), int(Noise.COMMON))
    if chains == 1:
        return choice
    residual = residual_scatter(still @ hermitian(still), basis.project(still))
    freedom = basis.freedom
    log_product = np.log(diagonal(residual)).sum(axis=1)

    inequality = chains * np.log(diagonal(residual).mean(axis=1)) - log_product
    scale = freedom / (1 + (chains + 1) / (6 * chains * freedom))
    critical = special.gammainccinv((chains - 1) / 2, _NOISE_LEVEL)
    choice[scale * inequality / redundancy > critical] = Noise.PER_CHAIN

    if can_correlate(freedom, chains):
        dependence = log_product - np.linalg.slogdet(residual)[1]
        # The statistic's exact mean sets its scale, which stays right with many chains.
        mean = np.sum(special.digamma(freedom) - special.digamma(freedom - np.arange(chains)))
        shape = chains * (chains - 1) / 2
        critical = special.gammainccinv(shape, _NOISE_LEVEL)
        choice[shape / mean * dependence / redundancy > critical] = Noise.CORRELATED
    return choice

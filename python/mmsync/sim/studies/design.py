# SPDX-License-Identifier: GPL-3.0-or-later
"""Predicted accuracy and detection for a constant-modulus training and equal chains."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...dsp.checks import MAX_TRAINING
from ...dsp.detection.laws import HIGHEST_SCORE, edge_bin, independent_cells, score_threshold
from ...dsp.estimation.terms.phase_noise import added_variances
from ...dsp.training.spectrum import grid_size


@dataclass(frozen=True)
class Design:
    length: int
    chains: int
    snr: float  # linear, of each chain
    max_cfo: float = 0.5
    pfa: float = 1e-8
    phase_noise: float = 0.0  # radians RMS a sample

    @cached_property
    def _phase_noise_vars(self) -> tuple[float, float]:
        """What phase noise adds to the variances of the CFO and of the phase."""
        if not self.phase_noise:
            return 0.0, 0.0
        weight = np.full((1, self.length), 2 * self.chains * self.snr)
        cfo, phase = added_variances(weight, np.array([self.phase_noise**2]))
        return float(cfo[0]), float(phase[0])

    @property
    def useful_length(self) -> int | None:
        """Where phase noise adds as much to the CFO's variance as thermal noise does. Beyond it the
        CFO's error falls only as the root of the length, and the phase's hardly at all."""
        if not self.phase_noise:
            return None
        return round(np.sqrt(6 / (self.chains * self.snr)) / self.phase_noise)

    @property
    def _spread(self) -> float:
        return self.length * (self.length**2 - 1) / 12

    @property
    def cfo_bound(self) -> float:
        return 1 / (8 * np.pi**2 * self.chains * self.snr * self._spread)

    @property
    def outliers(self) -> float:
        """The chance that noise somewhere in the range tops the periodogram's true peak."""
        from scipy import stats  # slow to import

        energy = self.length * self.chains * self.snr
        if energy > 1500:  # the chance is then below the smallest float
            return 0.0
        level = np.linspace(
            1e-3, energy + self.chains + 10 * np.sqrt(2 * energy + self.chains), 4000
        )
        peak = 2 * stats.ncx2.pdf(2 * level, 2 * self.chains, 2 * energy)
        # Rice's rate of upcrossings, which falls again below the noise's mean where it is no guide.
        high = np.maximum(level, self.chains)
        rate = (
            stats.gamma.pdf(high, self.chains)
            * 2
            * np.sqrt(np.pi * high * self._spread / self.length)
        )
        beaten = -np.expm1(-max(2 * self.max_cfo - 1 / self.length, 0) * rate)
        return float(np.sum(peak * beaten) * (level[1] - level[0]))

    @property
    def _inlier_cfo_var(self) -> float:
        return self.cfo_bound * (1 + 1 / (self.length * self.snr))  # noise times noise adds this

    @property
    def _outlier_cfo_var(self) -> float:
        return self.outliers * min(2 * self.max_cfo**2 / 3, 1 / 12)

    @property
    def cfo_std(self) -> float:
        """RMS error in cycles per sample, outliers included."""
        return float(
            np.sqrt(self._inlier_cfo_var + self._outlier_cfo_var + self._phase_noise_vars[0])
        )

    @property
    def phase_std(self) -> float:
        """RMS error in radians, at the first sample."""
        own = 1 / (2 * self.length * self.snr)
        from_cfo = (np.pi * (self.length - 1)) ** 2 * self._inlier_cfo_var
        return float(
            np.sqrt(
                own * (1 + own)
                + from_cfo
                + self._phase_noise_vars[1]
                + self.outliers * np.pi**2 / 3
            )
        )

    @property
    def detection(self) -> float:
        """From the nearest grid cell alone, which errs on the safe side."""
        from scipy import stats

        length, chains = self.length, self.chains
        cells = independent_cells(length, self._spread, chains, self.max_cfo)
        threshold = score_threshold(length, chains, self.pfa / cells)
        if threshold > HIGHEST_SCORE:
            return 0.0
        widest = 0.5 / grid_size(length) if edge_bin(length, self.max_cfo) else self.max_cfo
        kept = np.sinc(length * widest * (np.arange(16) + 0.5) / 16) ** 2
        if drift := self.phase_noise**2 * length / 2:
            kept *= 2 * (drift + np.expm1(-drift)) / drift**2  # what stays coherent
        total = chains * self.snr
        # What the grid misses of the signal counts as noise in the score.
        energy = np.minimum(length * kept * total / (1 + (1 - kept) * total), 1e7)
        ratio = threshold / (1 - threshold) * (length - chains) / chains
        return float(stats.ncf.sf(ratio, 2 * chains, 2 * (length - chains), 2 * energy).mean())

    @property
    def threshold_snr_db(self) -> float | None:
        """Below this SNR, outliers add more to the CFO's squared error than the bound is."""
        for snr_db in np.arange(10 * np.log10(600 / (self.length * self.chains)), -90, -0.05):
            at = replace(self, snr=10 ** (snr_db / 10))
            if at._outlier_cfo_var > at.cfo_bound:
                return float(snr_db)
            if at.length * at.chains * at.snr < 1:
                break
        return None


def shortest(design: Design, meets: Callable[[Design], bool]) -> Design:
    """The design with the shortest training that meets the goal."""
    low = high = design.chains + 8
    while not meets(replace(design, length=high)):
        if high == MAX_TRAINING:
            useful = design.useful_length
            why = f"; with this phase noise, more than {useful} help little" if useful else ""
            raise ValueError(f"no training of up to {MAX_TRAINING} samples meets that goal{why}")
        low, high = high + 1, min(2 * high, MAX_TRAINING)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if meets(replace(design, length=middle)) else (middle + 1, high)
    return replace(design, length=high)

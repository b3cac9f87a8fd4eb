# SPDX-License-Identifier: GPL-3.0-or-later
"""The part of some taps that a training can tell. An oversampled one says next to nothing of the
channel outside its band."""

from typing import NamedTuple

import numpy as np

from ...algebra import hermitian, power_of, times
from ...checks import ComplexArray, FloatArray

# A direction of the taps is determined if its signal is this many times its noise for each tap, ...
_DETERMINED_SNR = 10.0
# ... unless its singular value is below the first share of the largest. Above the second it always
# is, as noise is then amplified by 10 dB at the most.
_STOP_BAND, _PASS_BAND = 0.03, 0.3


class Band(NamedTuple):
    """The singular value decomposition of the training's delayed copies."""

    singular: FloatArray  # falling
    directions: ComplexArray  # (singular, taps)

    @classmethod
    def of(cls, products: ComplexArray) -> "Band":
        """From the copies' inner products."""
        values, vectors = np.linalg.eigh(products)
        return cls(np.sqrt(np.maximum(values[::-1], 1e-30)), hermitian(vectors[:, ::-1]))

    def projector(self) -> ComplexArray:
        """Onto the pass band."""
        passed = self.directions[self.singular > _PASS_BAND * self.singular[0]]
        return hermitian(passed) @ passed

    def determined(self, snr: FloatArray) -> FloatArray:
        """(..., directions), 1 or 0, for chains of that SNR."""
        share = self.singular / self.singular[0]
        strong = snr[..., None] > _DETERMINED_SNR * self.directions.shape[1] / self.singular**2
        return 1.0 * ((share > _PASS_BAND) | ((share > _STOP_BAND) & strong))

    def filled_in(self, taps: ComplexArray, snr: FloatArray) -> ComplexArray:
        """With the strongest tap standing in for what is not determined. An equaliser would else
        spend its own taps on a stop band that is not the channel's."""
        determined = self.determined(snr)

        def seen(rows: ComplexArray) -> ComplexArray:
            return times(times(rows, hermitian(self.directions)) * determined, self.directions)

        taps = seen(taps)
        strongest = np.eye(taps.shape[-1])[power_of(taps).argmax(axis=-1)]
        its_part = seen(strongest)
        scale = np.sum(taps * strongest, -1) / (np.sum(its_part * strongest, -1) + 1e-150)
        return taps + scale[..., None] * (strongest - its_part)

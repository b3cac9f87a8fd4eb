# SPDX-License-Identifier: GPL-3.0-or-later
"""So many taps, of which nothing is known beforehand: least squares."""

import numpy as np

from ...algebra import times
from ...checks import ComplexArray, FloatArray, IntArray
from .band import Band
from .prior import Prior, Response

LARGEST_TABLE = 2**26  # entries of an FFT or of the delayed copies: a gigabyte
_RANK_TOLERANCE = 1e-5  # relative singular value; float32 trainings carry nothing much weaker


class FixedTaps(Prior):
    """Tap k is a delay of k - (taps - 1) // 2 samples. The samples at each end are left out, where
    some tap would need the unknown symbols around the training."""

    is_flat = True

    def __init__(self, trainings: ComplexArray, taps: int) -> None:
        super().__init__(trainings)
        self.most_taps, self.papers = taps, 0 if taps == 1 else None
        self.farthest_tap = self.reach = (taps - 1) // 2
        self.filters, self.first_lag = taps, -self.farthest_tap
        self.rows = slice(taps // 2, self.length - (taps - 1) // 2)
        windows = np.lib.stride_tricks.sliding_window_view(trainings, taps, axis=1)[..., ::-1]
        left, singular, right = np.linalg.svd(np.hstack(windows), full_matrices=False)
        self.size = np.count_nonzero(singular > _RANK_TOLERANCE * singular[0])
        self._band = band = Band(singular[: self.size], right[: self.size].conj())
        self._make_room(1)
        self._add_profile(0, left.T[: self.size], band.directions / band.singular[:, None])
        self._pass_band = band.projector()
        self.gram = self.lags[np.subtract.outer(np.arange(taps), np.arange(taps))].T

    def shares(self, profile: IntArray, levels: IntArray) -> FloatArray:
        return np.ones((len(profile), 2, self.size))

    def in_rays(self, profile: IntArray) -> FloatArray:
        return np.ones((len(profile), self.size))

    @property
    def basis(self) -> ComplexArray:
        """(size, rows), orthonormal."""
        rows = self.rows.stop - self.rows.start
        return self._synthesis.products(np.eye(self.size)[None], np.zeros(1, int), rows)[0]

    def determined(self, snr: FloatArray) -> FloatArray:
        return self._band.determined(snr)

    def response(
        self, gains: ComplexArray, profile: IntArray, snr: FloatArray, noise: FloatArray
    ) -> Response:
        every = gains.reshape(*gains.shape[:2], -1)
        others = times(every, self._pass_band), self._band.filled_in(every, snr)
        count = np.full(len(gains), self.most_taps)
        return Response(count, gains, *(each.reshape(gains.shape) for each in others))

    def reading(self, tap: IntArray) -> ComplexArray:
        return self._pass_band[tap]

# SPDX-License-Identifier: GPL-3.0-or-later
"""The delays at which long echoes are looked for, and how noise spreads over them."""

from functools import cached_property

import numpy as np

from ...algebra import power_of
from ...checks import FloatArray
from ...training.rows import confusable_delay
from ..priors.copies import Copies
from ..priors.prior import Prior

_FEWEST_SYMBOLS = 24  # a shorter word leaves too little to tell an echo from distortion
_LONGEST = 2**18  # samples; looking takes some 400 bytes for each
_EARLY_SHARE = 8  # where delays wrap around, one in so many is before the start
LEAST_OVERLAP = 16  # one in so many of the frame's samples; a later echo cannot be seen
_WIDER = 3  # from one scale of clusters to the next


def nats_over_noise(mean: FloatArray, count: FloatArray) -> FloatArray:
    """Against noise, for a mean of so many powers that would each be 1. It bounds the chance."""
    mean = np.maximum(mean, 1)
    return count * (mean - 1 - np.log(mean))


class Reach:
    """Beyond the reach of `near`, and up to `max_delay` or as far as the training allows."""

    def __init__(self, near: Prior, max_delay: float | None, looped: bool) -> None:
        self.near, self._max_delay, self._looped = near, max_delay, looped

    @cached_property
    def is_of_use(self) -> bool:
        near = self.near
        return not near.is_flat and _FEWEST_SYMBOLS * near.stretch <= near.length <= _LONGEST

    @cached_property
    def ends(self) -> tuple[int, int]:
        """The first delay and the last."""
        length, asked = self.near.length, int(self._max_delay or 0)
        first, last = -(length // 2), length - 1 if self._looped else length // 2
        if wrap := confusable_delay(self.near.trainings, self._looped):
            last = min(max(wrap - 1 - wrap // _EARLY_SHARE, asked), wrap - 1, last)
            first = max(last + 1 - wrap, first)
        if self._max_delay is not None:  # with the tails of the pulse
            most = int(self._max_delay + 2 * self.near.stretch)
            first, last = max(first, -most), min(last, most)
        return first, last

    @cached_property
    def copies(self) -> Copies:
        return Copies(self.near.trainings, *self.ends, self._looped)

    @cached_property
    def near_copies(self) -> Copies:
        (first, last), most = self.ends, self.near.farthest_tap
        return Copies(self.near.trainings, max(first, -most), min(last, most), self._looped)

    @cached_property
    def everywhere(self) -> Copies:
        length, first = self.near.length, self.ends[0]
        if self._looped:
            return Copies(self.near.trainings, first, first + length - 1, True)
        last = length - length // LEAST_OVERLAP
        return Copies(self.near.trainings, -last, last, False)

    def independent(self, width: int) -> float:
        """The share of so many neighbouring delays whose noise is their own."""
        alike = power_of(self.near.lags[1:width])
        return 1 / (1 + 2 * alike @ (1 - np.arange(1, width) / width))

    def widths(self, count: int) -> list[int]:
        """Of clusters among so many delays, at every scale."""
        narrowest = 1 if self.near.stretch < 1.5 else round(self.near.stretch) | 1
        scales = max(int(np.log(max(count / narrowest, 1)) / np.log(_WIDER)), 0) + 1
        return [narrowest * _WIDER**k for k in range(scales)]

# SPDX-License-Identifier: GPL-3.0-or-later
"""The stream as the search reads it: without DC and steady tones."""

from dataclasses import dataclass

from ..checks import ComplexArray
from ..history import History
from ..training.spectrum import grid_size, strongest_tone

_LEAST_BLOCK = 512  # samples; also how long a frame's report may wait for the block's end
# A tone is removed if it holds this share of the power, where it costs 1.2 dB. It must also be
# clearly more than trainings that are sent back to back put into one tone, but need not be all.
_LEAST_SHARE, _OVER_THE_TRAININGS, _MOST_SHARE = 0.25, 2.5, 0.8


@dataclass(frozen=True)
class ToneRemoval:
    """See `Stream` in include/gnuradio/mmsync/tones.h. The default leaves the tones in."""

    block: int = 0
    share: float = 1.0

    @classmethod
    def beside(cls, training: ComplexArray) -> "ToneRemoval":
        share = min(max(_OVER_THE_TRAININGS * strongest_tone(training), _LEAST_SHARE), _MOST_SHARE)
        return cls(max(grid_size(len(training)), _LEAST_BLOCK), share)

    def stream(self, history: History) -> tuple[ComplexArray, int, int, float]:
        return history.samples, history.origin, self.block, self.share

    def readable_end(self, history: History) -> int:
        """Samples before this one will read the same whatever follows."""
        return history.end if history.ended else history.end - history.end % max(self.block, 1)

    @property
    def look_back(self) -> int:
        return 3 * self.block  # two blocks, or three where the stream's end cuts the last short

# SPDX-License-Identifier: GPL-3.0-or-later
"""The delay profiles that a channel may have. Add or change them here; the fit needs no more.

They form a tree. A frame takes the likeliest of the widths, then the likeliest shape of about that
width, and then learns whether anything was sent around its training.
"""

from typing import NamedTuple

import numpy as np

from ...checks import FloatArray

_NARROWEST = 1 / 8  # symbols; a narrower decay is a single ray
_RAY_WIDTH = 1 / 16
_EARLY = 2.0  # times faster decay before the start, which is the first strong path


class Profile(NamedTuple):
    """Rays of equal mean power from `first` to `last`, which decay by 1/e in each `width` after
    that. All are in symbols."""

    first: float = 0.0
    last: float = 0.0
    width: float = 0.0
    on_the_grid: bool = False  # they arrive only at whole samples
    before: bool = True  # unknown symbols precede the training
    after: bool = True

    def later(self, delay: float) -> "Profile":
        return self._replace(first=self.first + delay, last=self.last + delay)

    def powers(self, delays: FloatArray) -> FloatArray:
        outside = np.maximum(np.maximum(_EARLY * (self.first - delays), delays - self.last), 0)
        return np.exp(-outside / max(self.width, 1e-9))


PAPERS = Profile(before=False, after=False)


def widths(reach: float, symbol: float) -> list[Profile]:
    """Decays that double until they fill `reach`. That and `symbol` are in samples.

    An oversampled training's neighbours reach into it even without echoes.
    """
    count = max(int(np.log2(max(reach / symbol, _NARROWEST) / _NARROWEST)), 1)
    decays = [Profile(-0.25, 0.25, _NARROWEST * 2**k) for k in range(count)]
    return [PAPERS if symbol == 1 else Profile(), Profile(0, 0, _RAY_WIDTH), *decays]


def shapes(like: Profile, symbol: float) -> list[Profile]:
    """The rivals of one of the widths."""
    width = like.width
    if width == 0:
        return []
    if width <= _NARROWEST:
        return [Profile(at, at, _RAY_WIDTH) for at in np.array([-2, -1, 1, 2]) / 4 / symbol]
    is_critical = bool(symbol == 1)  # NumPy's own truth values cannot repeat a list
    spans = [Profile(0, share * width, width / 4) for share in (2, 3, 4.5)]
    whole = [Profile(0, share * width, on_the_grid=True) for share in (3, 4.5)] * is_critical
    both = [Profile(-2 * width, 2 * width, width / 4)]
    whole += [Profile(-2 * width, 2 * width, on_the_grid=True)] * is_critical
    return [Profile(0, 0, width * 0.7), *spans, *whole, *both]


def surroundings(like: Profile, symbol: float) -> list[Profile]:
    """The same rays behind silence, and with silence on both sides."""
    quiet = like._replace(before=False)
    return [quiet, quiet._replace(after=False)] * bool(like.before)

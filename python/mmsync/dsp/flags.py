# SPDX-License-Identifier: GPL-3.0-or-later
"""What can be wrong with a frame's numbers. Inside, a frame's flags are the bits of an integer."""

from enum import IntFlag
from functools import cache

import numpy as np
from numpy.typing import NDArray

from .checks import IntArray


class Flag(IntFlag):
    ALIAS = 1
    SWAPPED_IQ = 2


# What each means, and what to do.
ADVICE = {
    "alias": "another start and CFO fit about as well; narrow --max-cfo to what the radios allow",
    "swapped-iq": "the conjugate training fits better, so the numbers are wrong; give --swap-iq",
}


@cache
def words(bits: int) -> tuple[str, ...]:
    return tuple(str(flag.name).lower().replace("_", "-") for flag in Flag if flag & bits)


def word_lists(bits: IntArray) -> NDArray[np.object_]:
    """An array of the same shape, with a list of words in each place."""
    lists = np.empty(bits.size, object)
    for place, value in enumerate(bits.ravel().tolist()):
        lists[place] = list(words(value))
    return lists.reshape(bits.shape)

# SPDX-License-Identifier: GPL-3.0-or-later
"""What can be wrong with a frame's numbers. Inside, a frame's flags are the bits of an integer."""

from enum import IntFlag
from functools import cache

import numpy as np
from numpy.typing import NDArray

from .checks import IntArray

# Each flag's word, with what it means and what to do.
ADVICE: dict[str, str] = {}


def _flag(word: str, advice: str) -> int:
    ADVICE[word] = advice
    return 1 << (len(ADVICE) - 1)


class Flag(IntFlag):
    """New ones go last: the bits travel in tags, and a record lists its flags in this order."""

    ALIAS = _flag(
        "alias",
        "another start and CFO fit about as well; narrow --max-cfo to what the radios allow",
    )
    SWAPPED_IQ = _flag(
        "swapped-iq",
        "I and Q are swapped on some or all of the chains; the warning says which",
    )
    SATURATED = _flag(
        "saturated",
        "a chain clips, so its own values are wrong, and the frame's are those of the other "
        "chains if there are any; lower the gain",
    )
    CHAIN_DELAY = _flag(
        "chain-delay",
        "the chains are out of step (see chain_delay); start them together, or equalise their "
        "cables",
    )
    CHAIN_CFO = _flag(
        "chain-cfo",
        "the chains differ in CFO, so their relative phases drift and no one CFO is right; give "
        "them one oscillator",
    )
    UNSTEADY = _flag(
        "unsteady",
        "the gain, frequency or noise changes within the training, so the SNR or the CFO is off; "
        "a settling transmitter, an AGC or a collision would do that",
    )
    DISTORTED = _flag(
        "distorted",
        "the fit's error is less than 20 dB under the signal (see distortion_db), and that sets "
        "the SNR; check the training, and the radios' linearity",
    )
    AMBIGUOUS_ANGLE = _flag(
        "ambiguous-angle",
        "another direction fits about as well; space the antennas under half a wavelength apart, "
        "and keep sources off the line's ends",
    )
    IQ_SKEW = _flag(
        "iq-skew",
        "I and Q have different delays or filters, which leaves an image that counts as noise; "
        "check how the samples are interleaved, and the two rails' cables",
    )
    PARTIAL = _flag(
        "partial",
        "it fits far worse than the stream's other frames, so it is most likely payload, and is "
        "left out above; --min-score drops such matches",
    )
    PAYLOAD_LOST = _flag(
        "payload-lost",
        "some or all of the payload's symbols are wrong, and its EVM reads 0 dB; check --payload, "
        "--constellation, --layout and --sps, and that the SNR is enough",
    )
    PAYLOAD_CUT = _flag(
        "payload-cut",
        "the stream ends or has lost samples within the payload, or that is longer than "
        "--max-payload, so its EVM reads 0 dB",
    )
    FAR_ECHO = _flag(
        "far-echo",
        "an echo is too late to be fitted, so it counts as noise and the channel lacks it; use a "
        "longer training, loop it and give --period, or raise --max-delay",
    )
    PAYLOAD_HEADER = _flag("payload-header", "the header was refused, so there is no payload")


PAYLOAD_FLAGS = {
    word for word in ADVICE if word.startswith("payload-")
}  # the training's numbers hold


@cache
def words(bits: int) -> tuple[str, ...]:
    return tuple(word for place, word in enumerate(ADVICE) if bits >> place & 1)


def word_lists(bits: IntArray) -> NDArray[np.object_]:
    """An array of the same shape, with a list of words in each place."""
    lists = np.empty(bits.size, object)
    for place, value in enumerate(bits.ravel().tolist()):
        lists[place] = list(words(value))
    return lists.reshape(bits.shape)

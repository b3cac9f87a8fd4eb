# SPDX-License-Identifier: GPL-3.0-or-later
"""The radio's tags, as they hold after the blocks that they came through.

Stock filters and resamplers pass `rx_rate` on as it is, although they change the rate.
"""

import math
import re
from dataclasses import replace

import pmt

from .._scheduler import BlockHandle
from ..dsp.notices import warn
from ..dsp.units import si_text
from ..io.clock import Clock, Mark
from .base import Block, connected
from .tags import LOST, Tag, marks_of

# Blocks whose ratio of items out to items in is also that of the sample rates.
_RESAMPLES = re.compile("fir_filter|fft_filter|resampler|interpolator|^repeat$")
# Blocks that pack the same samples into other items.
_REPACKS = re.compile("^(stream_to_vector|vector_to_stream|interleaved_.*|.*_to_interleaved_.*)$")
# Polyphase banks change the rate across their ports, and keep_one_in_n states a ratio of 1.
_HIDES_ITS_RATIO = re.compile("pfb_(decimator|channelizer|synthesizer)|keep_one_in_n")

# Radios, sound cards, network sources, and the Throttle. gr-soapy's block is just "source".
_IN_REAL_TIME = re.compile(
    "usrp|soapy|^source$|audio|iio|fmcomms|osmo|rtl|hackrf|bladerf|airspy|lime|sdrplay"
    "|^(sub|pull|req|udp|tcp)_source|throttle"
)


def is_live(reader: BlockHandle) -> bool:
    """Whether its first input comes at a pace of its own, and not as fast as it is taken."""
    visited, unvisited = set(), [reader.writers()[0][0]]
    while unvisited:
        block = unvisited.pop()
        ours = connected.get(block.symbol_name())
        if ours._is_paced if ours else _IN_REAL_TIME.search(block.name().lower()):
            return True
        visited.add(block.symbol_name())
        unvisited += (each for each, _ in block.writers() if each.symbol_name() not in visited)
    return False


def _rate_change(block: BlockHandle) -> float:
    """NaN if there is no telling."""
    name = block.name()
    if block.symbol_name() in connected or _REPACKS.search(name):
        return 1.0
    if _RESAMPLES.search(name):
        return block.relative_rate()
    return 1.0 if block.relative_rate() == 1 and not _HIDES_ITS_RATIO.search(name) else math.nan


def rate_change_since(reader: BlockHandle, maker: str) -> float:
    """The sample rate at the reader's first input over that where a tag was made, or NaN.

    `maker` is the tag's source. If it names no block upstream, every block that could have made
    the tag must give the same answer.
    """
    named, possible, visited = set(), set(), set()
    unvisited = [(reader.writers()[0][0], 1.0)]
    while unvisited:
        block, change = unvisited.pop()
        shown = f"{change:.9g}"  # so that NaN equals NaN, and 3 * (1 / 3) equals 1
        if (block.symbol_name(), shown) in visited:
            continue
        visited.add((block.symbol_name(), shown))
        writers = block.writers()
        if maker in (block.symbol_name(), block.alias()):
            named.add(shown)
        elif not writers or (block.handles_tags() and block.symbol_name() not in connected):
            possible.add(shown)
        unvisited += ((writer, change * _rate_change(block)) for writer, _ in writers)
    answers = named or possible
    return float(answers.pop()) if len(answers) == 1 else math.nan


def radio_marks(block: Block, tags: list[Tag], clock: Clock) -> list[Mark]:
    """The marks among a block's input tags, with rates and counts in its own samples."""
    makers = {
        tag.offset: pmt.write_string(tag.srcid)
        for tag in tags
        if tag.port == 0 and tag.key in ("rx_rate", LOST)
    }
    marks = []
    for mark in marks_of(tags):
        if mark.sample in makers:
            mark = _resampled(mark, rate_change_since(block._handle, makers[mark.sample]), clock)
        marks.append(mark)
    return marks


def _resampled(mark: Mark, change: float, clock: Clock) -> Mark:
    if not math.isnan(change):
        lost = math.ceil(mark.lost * change) if mark.lost > 0 else mark.lost
        return replace(mark, rate=mark.rate and mark.rate * change, lost=lost)
    if mark.rate and clock.takes_the_streams_rate:
        warn(
            f"the rx_rate tag says {si_text(mark.rate, 'S/s')}, but a block upstream may "
            "have changed the rate since, so Hz and time are left out; set the block's "
            "sample_rate"
        )
    return replace(mark, rate=None, lost=-1 if mark.lost else 0)

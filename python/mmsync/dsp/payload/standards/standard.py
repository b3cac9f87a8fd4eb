# SPDX-License-Identifier: GPL-3.0-or-later
"""What a named layout knows beyond its fields."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...checks import ComplexArray, FloatArray
from ..constellations import Constellation
from ..layout import Layout


class Told(NamedTuple):
    """What a header says of its payload. It gives either `blocks` or `bits`."""

    blocks: int = 0
    points: Constellation | None = None
    bits: int = 0
    fields: Mapping[str, float] = {}  # for the record

    def symbols(self, points: Constellation, in_a_block: int) -> int:
        """Of a stream's data."""
        return -(-self.bits // points.bits) if self.bits else self.blocks * in_a_block


class StandardLayout(Layout):
    """It needs no `payload`, and by default its constellation is found among its own."""

    name: str
    constellations: tuple[str, ...]
    preamble: ComplexArray  # its symbols, or an OFDM one's samples
    trailer = np.empty(0, complex)  # known symbols after the last block

    def _check_streams(self, streams: int) -> None:
        if streams > 1:
            raise ValueError(
                f"the layout {self.name} has one stream, but the training has {streams} rows"
            )


class ReadableLayout(StandardLayout):
    """Its header gives the payload's length."""

    most_blocks: int
    unread: Mapping[str, float]  # the record's fields where no header was read

    def _read(self, headers: ComplexArray, variances: FloatArray) -> list[Told | None]:
        """Of (frames, symbols). It gives None for a header that fails its check."""
        raise NotImplementedError

    def _header(self, blocks: int, points: Constellation) -> ComplexArray:
        """The symbols that announce such a payload."""
        raise NotImplementedError

    def _check_sent(self, blocks: int, points: Constellation, most: int) -> None:
        if points.name not in self.constellations:
            raise ValueError(
                f"{self.name} sends {', '.join(self.constellations)}, not {points.name}"
            )
        if not 1 <= blocks <= most:
            raise ValueError(
                f"a payload of {self.name} has 1 to {most} blocks of {points.name}, not {blocks}"
            )

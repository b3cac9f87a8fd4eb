# SPDX-License-Identifier: GPL-3.0-or-later
"""Where a payload's symbols lie, and which of them are known."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import ComplexArray, IntArray, numeric_array, real_number, whole_number
from .constellations import Constellation

MOST_SYMBOLS = 2**24  # in a payload
_LONGEST_BLOCK = 2**16


def _places(name: str, given: Iterable[int], allowed: range) -> IntArray:
    some = list(islice(given, len(allowed) + 1)) if isinstance(given, Iterable) else [given]
    places = [
        whole_number(f"each of {name}", each, allowed[0], allowed[-1])
        for each in numeric_array(name, some).ravel().tolist()
    ]
    if len(set(places)) < len(places):
        raise ValueError(f"{name} names a place twice")
    return np.array(places, np.int64)


class Layout:
    """A payload is a run of blocks, of which the first `header` are its header.

    With `fft`, a block is an OFDM symbol of so many samples, after a cyclic prefix of `cp`; `data`
    and `pilots` are then signed subcarrier numbers. With `block`, it is so many single-carrier
    symbols, and they are places in it, from 0. With neither, it is one symbol. By default, all that
    are no pilots are data; a place that is neither is silent.

    `pilot_values` is one value, one for each pilot, or rows of those that the blocks take in turn.
    A third axis in front gives each stream its own rows. Each single-carrier symbol is turned by
    `rotation` radians more than the last, from none at the first.
    """

    def __init__(
        self,
        *,
        fft: int | None = None,
        cp: int = 0,
        block: int | None = None,
        data: Iterable[int] | None = None,
        pilots: Iterable[int] = (),
        pilot_values: ArrayLike = 1,
        header: int = 0,
        header_constellation: Any = "bpsk",
        rotation: float = 0,
    ) -> None:
        self.fft = None if fft is None else whole_number("fft", fft, 2, _LONGEST_BLOCK)
        self.block = None if block is None else whole_number("block", block, 1, _LONGEST_BLOCK)
        self.cp = whole_number("cp", cp, 0, self.fft or _LONGEST_BLOCK)
        self.rotation = real_number("rotation", rotation, -2 * np.pi, 2 * np.pi)
        if self.fft and (self.block or self.rotation):
            other = "block" if self.block else "rotation"
            raise ValueError(f"fft is for OFDM and {other} for a single carrier, so leave one out")
        if self.cp and not self.fft:
            raise ValueError("cp is an OFDM symbol's prefix, so give fft too")
        if not self._has_places and (data is not None or np.size(pilots)):
            raise ValueError("data and pilots are places in a block, so give block too, or fft")
        first = -((self.fft or 0) // 2)
        allowed = range(first, first + self._length)
        self.pilots = _places("pilots", pilots, allowed)
        others = np.setdiff1d(allowed, self.pilots)
        self.data = others if data is None else _places("data", data, allowed)
        if len(shared := np.intersect1d(self.data, self.pilots)):
            place = "subcarrier" if self.fft else "place"
            raise ValueError(f"{place} {shared[0]} is in both data and pilots")
        if not len(self.data):
            raise ValueError("data is empty, so a block would carry nothing")
        self.pilot_values = self._checked_values(pilot_values)
        self.header = whole_number("header", header, 0, MOST_SYMBOLS // self._length)
        self.header_constellation = header_constellation
        self._header_points = Constellation.of(header_constellation, "header_constellation")

    def _checked_values(self, given: ArrayLike) -> ComplexArray:
        values, count = numeric_array("pilot_values", given).astype(complex), len(self.pilots)
        if values.ndim == 1 and count == 1:  # one for each block
            values = values[:, None]
        values = np.atleast_2d(values)
        if values.ndim > 3 or values.shape[-1] not in (1, count) or 0 in values.shape[:-1]:
            raise ValueError(
                f"pilot_values must be one value, one for each of the {count} pilots, rows of "
                f"those, or such rows for each stream; its shape is {np.shape(given)}"
            )
        if not np.isfinite(values).all():
            raise ValueError("pilot_values must be finite")
        return np.broadcast_to(values, (*values.shape[:-1], count))

    def __repr__(self) -> str:
        blocks = (
            f"OFDM symbols of {self.fft} + {self.cp}" if self.fft else f"blocks of {self._length}"
        )
        return (
            f"<Layout: {blocks}, with {len(self.data)} data and {len(self.pilots)} pilots; a "
            f"header of {self.header}>"
        )

    @property
    def _has_places(self) -> bool:
        return bool(self.fft or self.block)

    @property
    def _length(self) -> int:
        """A block's places."""
        return self.fft or self.block or 1

    def _own(self, points: Constellation) -> Constellation:
        """As it is sent in this layout."""
        return points

    def _check_streams(self, streams: int) -> None:
        if self.pilot_values.ndim == 3 and (given := len(self.pilot_values)) not in (1, streams):
            raise ValueError(
                f"pilot_values is for {given} streams, but the training has {streams} row(s)"
            )

    def _shape(self, blocks: int, streams: int = 1) -> tuple[int, ...]:
        """Of so many blocks' data."""
        return (*[streams] * (streams > 1), blocks, *[len(self.data)] * self._has_places)

    def _pilots(self, blocks: IntArray) -> ComplexArray:
        """(streams or 1, ..., pilots) in those blocks."""
        rows = self.pilot_values[None] if self.pilot_values.ndim < 3 else self.pilot_values
        return rows[:, blocks % rows.shape[1]]

    def _known(self, blocks: int, stream: int = 0) -> ComplexArray:
        """(blocks, places), with zeros for the data. Subcarriers are in the FFT's order."""
        known, pilots = np.zeros((blocks, self._length), complex), self._pilots(np.arange(blocks))
        known[:, self.pilots] = pilots[stream % len(pilots)]
        return known

    def _turns(self, symbols: int) -> ComplexArray:
        return np.exp(1j * self.rotation * np.arange(symbols))

    def _sent(self, data: ComplexArray, stream: int = 0) -> ComplexArray:
        """The run of symbols that carries the header's data and then the payload's."""
        symbols = data = data.reshape(-1, len(self.data))
        if self._has_places:
            symbols = self._known(len(data), stream)
            symbols[:, self.data] = data
        return symbols.ravel() * self._turns(symbols.size) if self.rotation else symbols.ravel()

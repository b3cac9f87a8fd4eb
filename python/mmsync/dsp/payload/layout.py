# SPDX-License-Identifier: GPL-3.0-or-later
"""Where a payload's symbols lie, and which of them are known."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import ComplexArray, IntArray, numeric_array, real_number, whole_number
from .constellations import Constellation

MOST_SYMBOLS = 2**24  # in a payload
_LONGEST_BLOCK = 2**16


def _places(name: str, given: Iterable[int], block: int) -> IntArray:
    listed = numeric_array(name, list(given) if isinstance(given, Iterable) else [given])
    places = [
        whole_number(f"each of {name}", each, 0, block - 1) for each in listed.ravel().tolist()
    ]
    if len(set(places)) < len(places):
        raise ValueError(f"{name} names a place twice")
    return np.array(places, np.int64)


class Layout:
    """A payload is a run of blocks, of which the first `header` are its header.

    A block has `block` symbols, or else one. `data` and `pilots` are places in it, from 0. By
    default, all that are no pilots are data; a place that is neither is silent. `pilot_values` is
    one value, one for each pilot, or rows of those that the blocks take in turn. Each symbol is
    turned by `rotation` radians more than the last, from none at the first.
    """

    def __init__(
        self,
        *,
        block: int | None = None,
        data: Iterable[int] | None = None,
        pilots: Iterable[int] = (),
        pilot_values: ArrayLike = 1,
        header: int = 0,
        header_constellation: Any = "bpsk",
        rotation: float = 0,
    ) -> None:
        self.block = None if block is None else whole_number("block", block, 1, _LONGEST_BLOCK)
        if block is None and (data is not None or np.size(pilots)):
            raise ValueError("data and pilots are places in a block, so give block too")
        self.pilots = _places("pilots", pilots, self._length)
        others = np.setdiff1d(np.arange(self._length), self.pilots)
        self.data = others if data is None else _places("data", data, self._length)
        if len(shared := np.intersect1d(self.data, self.pilots)):
            raise ValueError(f"place {shared[0]} is in both data and pilots")
        if not len(self.data):
            raise ValueError("data is empty, so a block would carry nothing")
        self.pilot_values = self._checked_values(pilot_values)
        self.header = whole_number("header", header, 0, MOST_SYMBOLS // self._length)
        self.header_constellation = header_constellation
        self._header_points = Constellation.of(header_constellation, "header_constellation")
        self.rotation = real_number("rotation", rotation, -2 * np.pi, 2 * np.pi)

    def _checked_values(self, given: ArrayLike) -> ComplexArray:
        values, count = numeric_array("pilot_values", given).astype(complex), len(self.pilots)
        if values.ndim == 1 and count == 1:  # one for each block
            values = values[:, None]
        values = np.atleast_2d(values)
        if values.ndim > 2 or values.shape[1] not in (1, count) or not len(values):
            raise ValueError(
                f"pilot_values must be one value, one for each of the {count} pilots, or rows of "
                f"those; its shape is {np.shape(given)}"
            )
        if not np.isfinite(values).all():
            raise ValueError("pilot_values must be finite")
        return np.broadcast_to(values, (len(values), count))

    def __repr__(self) -> str:
        return (
            f"<Layout: blocks of {self._length}, with {len(self.data)} data and "
            f"{len(self.pilots)} pilots; a header of {self.header}>"
        )

    @property
    def _length(self) -> int:
        return self.block or 1

    def _own(self, points: Constellation) -> Constellation:
        """As it is sent in this layout."""
        return points

    def _shape(self, blocks: int) -> tuple[int, ...]:
        """Of so many blocks' data."""
        return (blocks,) if self.block is None else (blocks, len(self.data))

    def _known(self, blocks: int) -> ComplexArray:
        """(blocks, places), with zeros for the data."""
        known = np.zeros((blocks, self._length), complex)
        known[:, self.pilots] = self.pilot_values[np.arange(blocks) % len(self.pilot_values)]
        return known

    def _turns(self, symbols: int) -> ComplexArray:
        return np.exp(1j * self.rotation * np.arange(symbols))

    def _sent(self, data: ComplexArray) -> ComplexArray:
        """The run of symbols that carries the header's data and then the payload's."""
        data = data.reshape(-1, len(self.data))
        symbols = self._known(len(data))
        symbols[:, self.data] = data
        return symbols.ravel() * self._turns(symbols.size)

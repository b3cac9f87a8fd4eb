# SPDX-License-Identifier: GPL-3.0-or-later
"""Files of payloads, one in each row: a NumPy array, or raw complex floats."""

import io
import math
from pathlib import Path
from typing import IO

import numpy as np

from ..dsp.checks import ComplexArray
from .recordings.raw import FORMATS
from .reports.lines import Writer
from .reports.records import Record

_HEADER_BYTES = 128  # NumPy pads to a multiple of 64, so any count of rows fits
_ITEM = np.dtype("<c8")


def _header(rows: int, shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    layout = {"descr": _ITEM.str, "fortran_order": False, "shape": (rows, *shape)}
    np.lib.format.write_array_header_1_0(header, layout)
    return header.getvalue()


class SymbolWriter(Writer):
    """The file is whole after each row, so that a killed command loses nothing."""

    takes_symbols = True

    def __init__(self, path: Path, shape: tuple[int, ...]) -> None:
        ending = path.suffix.lower()[1:]
        if ending not in ("npy", *FORMATS["cf32"]) and not (
            path.is_fifo() or path.is_char_device()
        ):
            raise ValueError(f"{path}: a file of symbols must end in .npy or .cf32")
        self._path, self._shape, self._is_array = path, shape, ending == "npy"
        self._file: IO[bytes] | None = None
        self._rows = 0
        if path.is_file() and not self._holds_payloads():
            raise FileExistsError(
                f"{path} exists and does not hold payloads of {math.prod(shape)} symbols; remove "
                "it, or name another file"
            )

    def _holds_payloads(self) -> bool:
        size = self._path.stat().st_size
        rows, spare = divmod(
            size - _HEADER_BYTES * self._is_array, math.prod(self._shape) * _ITEM.itemsize
        )
        with self._path.open("rb") as file:
            is_ours = not self._is_array or file.read(_HEADER_BYTES) == _header(rows, self._shape)
        return size == 0 or (is_ours and not spare)

    def _add(self, rows: ComplexArray) -> None:
        if self._file is None:
            self._file = self._path.open("wb")
            self._file.write(_header(0, self._shape) * self._is_array)
        self._file.write(np.ascontiguousarray(rows, _ITEM).data)
        self._rows += len(rows)
        if self._is_array and self._file.seekable():
            self._file.seek(0)
            self._file.write(_header(self._rows, self._shape))
            self._file.seek(0, io.SEEK_END)
        self._file.flush()

    def write(self, record: Record) -> None:
        row = np.zeros((1, *self._shape), _ITEM)  # a shorter payload is followed by zeros
        symbols = record["symbols"]  # among several trainings, one may have fewer streams
        symbols = symbols.reshape((1,) * (row.ndim - symbols.ndim) + symbols.shape)
        row[tuple(map(slice, symbols.shape))] = symbols
        self._add(row)

    def close(self) -> None:
        self._add(np.empty(0))
        assert self._file
        self._file.close()

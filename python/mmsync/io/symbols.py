# SPDX-License-Identifier: GPL-3.0-or-later
"""Files of payloads, one in each row: a NumPy array, or raw complex floats."""

import io
import math
import os
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..dsp.checks import ComplexArray
from .files import refuse_replacing
from .recordings.raw import FORMATS
from .reports.lines import Lines, Writer
from .reports.records import Record

_HEADER_BYTES = 128  # NumPy pads to a multiple of 64, so any count of rows fits
_ITEM = np.dtype("<c8")
_MARK, _LOOKED_AT = "user.mmsync.symbols", 2**20  # an extended attribute; bytes
_POWERS, _MOST_KURTOSIS = (0.5, 2.5), 1.8  # of equalised symbols; noise has 2, and bursts more


def _header(rows: int, shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    layout = {"descr": _ITEM.str, "fortran_order": False, "shape": (rows, *shape)}
    np.lib.format.write_array_header_1_0(header, layout)
    return header.getvalue()


def _checksum(row: bytes) -> bytes:
    return b"%d" % zlib.crc32(row)


def _look_like_symbols(values: ComplexArray) -> bool:
    if not np.isfinite(values).all():
        return False
    power = np.abs(values[values != 0].astype(complex)) ** 2
    return not power.size or bool(
        _POWERS[0] < power.mean() < _POWERS[1]
        and np.mean(power**2) < _MOST_KURTOSIS * power.mean() ** 2
    )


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
        self._file, self._rows = Lines(path), -1  # it has not even a header yet
        self._row_bytes = math.prod(shape) * _ITEM.itemsize
        kind = f"a file of payloads of {math.prod(shape)} symbols"
        refuse_replacing(path, kind, lambda _: self._holds_payloads())
        self._counts_rows = self._is_array and (path.is_file() or not path.exists())

    def _holds_payloads(self) -> bool:
        """A raw file has no header, so its size alone could be any capture's."""
        rows, spare = divmod(
            self._path.stat().st_size - _HEADER_BYTES * self._is_array, self._row_bytes
        )
        with self._path.open("rb") as file:
            if spare or (self._is_array and file.read(_HEADER_BYTES) != _header(rows, self._shape)):
                return False
            head = file.read(max(_LOOKED_AT, self._row_bytes))
        with suppress(OSError, AttributeError):
            if os.getxattr(self._path, _MARK) == _checksum(head[: self._row_bytes]):
                return True
        return _look_like_symbols(np.frombuffer(head, _ITEM))

    def _begin(self) -> None:
        if self._rows < 0:
            self._file.write(_header(0, self._shape) * self._is_array)
            self._rows = 0

    def _count(self, rows: int) -> None:
        self._rows = rows
        if self._counts_rows:
            self._file.overwrite_start(_header(rows, self._shape))

    def take_back(self) -> None:
        self._file.take_back(self._row_bytes)
        self._count(self._rows - 1)

    def write(self, record: Record) -> None:
        row = np.zeros((1, *self._shape), _ITEM)  # a shorter payload is followed by zeros
        symbols = record["symbols"]  # among several trainings, one may have fewer streams
        symbols = symbols.reshape((1,) * (row.ndim - symbols.ndim) + symbols.shape)
        row[tuple(map(slice, symbols.shape))] = symbols
        self._begin()
        self._file.write(data := row.tobytes())
        self._count(self._rows + 1)
        if self._rows == 1:
            with suppress(OSError, AttributeError):  # not every file system keeps such marks
                os.setxattr(self._path, _MARK, _checksum(data))

    def close(self) -> None:
        self._begin()
        self._file.close()

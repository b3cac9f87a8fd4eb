# SPDX-License-Identifier: GPL-3.0-or-later
"""Arrays in .npy and .npz files. Nothing here ever unpickles."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.notices import warn
from ..files import reading
from .raw import Opener, interleaved
from .recording import Recording
from .stacking import stack
from .variables import Index, Tree, Variable, of_records, part_names


def _npy_variable(path: Path, opener: Opener, stored_bytes: int, plain: bool) -> Variable | None:
    with opener() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
        offset = file.tell()
    if dtype.kind not in "iufcb" and not part_names(dtype):
        return None
    declared, present = math.prod(shape) * dtype.itemsize, stored_bytes - offset

    @cache
    def whole() -> NDArray[Any]:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def part(index: Index) -> NDArray[Any]:
        with reading(path, "a NumPy array"):
            if not plain or not declared or not shape:
                return whole()[index]
            return np.array(
                np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")[index]
            )

    def stream(chains: int, chains_first: bool) -> Recording:
        component = np.dtype(f"{dtype.byteorder}f{dtype.itemsize // 2}")
        if chains == 1 or chains_first == fortran:
            if present < declared:
                warn(f"{path} is cut off: it holds {present} of its {declared} bytes of samples")
            return interleaved(path, opener, [(offset, min(declared, present))], component, chains)
        if present < declared:
            raise ValueError(
                f"{path} is cut off: it holds {present} of {declared} bytes, chain by chain"
            )
        each = declared // chains
        runs = [(offset + i * each, each) for i in range(chains)]
        return stack([interleaved(path, opener, [run], component, 1) for run in runs])

    if part_names(dtype):
        return of_records(Variable(shape, False, part), dtype)
    return Variable(shape, dtype.kind == "c", part, stream=stream if dtype.kind == "c" else None)


@contextmanager
def _zip_member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield file


def read_npy(path: Path) -> dict[str, Tree]:
    return {path.stem: _npy_variable(path, lambda: path.open("rb"), path.stat().st_size, True)}


def read_npz(path: Path) -> dict[str, Tree]:
    with zipfile.ZipFile(path) as archive:
        members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
    return {
        item.filename[:-4]: _npy_variable(
            path, partial(_zip_member, path, item.filename), item.file_size, False
        )
        for item in members
    }

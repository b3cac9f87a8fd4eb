# SPDX-License-Identifier: GPL-3.0-or-later
"""Arrays in HDF5 files: plain ones, MATLAB's version 7.3, and Octave's."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files import reading
from .variables import Index, Tree, Variable, of_records, part_names

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")
_MATLAB_HEADER = 512  # bytes
_DEEPEST = 32  # groups within groups; links can make a circle


def _text(value: Any) -> str:
    return np.bytes_(value).decode(errors="replace").rstrip("\0")


def _variable(path: Path, dataset: Any, column_major: bool) -> Variable | None:
    import h5py

    name, dtype, order = dataset.name, dataset.dtype, -1 if column_major else 1

    def part(index: Index) -> NDArray[Any]:
        with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
            stored = np.asarray(file[name][index[::order]])
        return stored.T if column_major else stored  # HDF5 lists MATLAB's axes backwards

    if dataset.shape is None or not (dtype.kind in "iufc" or part_names(dtype)):
        return None
    variable = Variable(dataset.shape[::order], dtype.kind == "c", part, column_major)
    return of_records(variable, dtype) if dtype.names else variable


def _attributes(item: Any) -> dict[str, Tree]:
    """Those that are single numbers, as the rate and carrier are."""
    found: dict[str, Tree] = {}
    for name in item.attrs:
        with suppress(OSError, TypeError):  # a type that h5py cannot read
            value = np.asarray(item.attrs[name])
            if (
                value.size == 1
                and value.dtype.kind in "iuf"
                and not name.startswith(("MATLAB_", "OCTAVE_"))
            ):
                found[name] = Variable.of(value)
    return found


def read_hdf5(path: Path) -> dict[str, Tree]:
    import h5py

    def members(group: Any, depth: int) -> dict[str, Tree]:
        found = _attributes(group)
        for name in group if depth < _DEEPEST else ():
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            found[name] = tree(group[name], depth + 1)
            if isinstance(group[name], h5py.Dataset):
                found |= {f"{name}.{key}": value for key, value in _attributes(group[name]).items()}
        return found

    def octave(group: Any, depth: int) -> Tree:
        kind, value = _text(group["type"][()]), group["value"]
        if "string" in kind or "range" in kind or "OCTAVE_EMPTY_MATRIX" in group.attrs:
            return None
        if isinstance(value, h5py.Dataset):
            return _variable(path, value, True)
        inner = members(value, depth)
        if kind == "cell":
            return [inner[name] for name in sorted(inner) if name != "dims"]
        return inner if kind == "scalar struct" else None

    def tree(item: Any, depth: int) -> Tree:
        if isinstance(item, h5py.Group):
            return (octave if "OCTAVE_NEW_FORMAT" in item.attrs else members)(item, depth)
        kind = _text(item.attrs.get("MATLAB_class", b""))
        if not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs or depth > _DEEPEST:
            return None
        if kind == "cell":
            return [tree(item.file[each], depth + 1) for each in item[()].ravel()]
        if kind and not kind.startswith(_MATLAB_NUMBERS):
            return None
        return _variable(path, item, bool(kind) or item.file.userblock_size == _MATLAB_HEADER)

    with h5py.File(path, "r") as file:
        return members(file, 0)

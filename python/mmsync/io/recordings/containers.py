# SPDX-License-Identifier: GPL-3.0-or-later
"""Arrays in NumPy and MATLAB files. Nothing here ever unpickles."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.checks import MAX_CHAINS, ComplexArray, positive_number
from ...dsp.notices import warn
from ..clock import Mark
from ..files import reading
from .raw import Opener, interleaved
from .recording import Recording, in_memory
from .stacking import stack

EXTENSIONS = (".npy", ".npz", ".mat")
_RATE_NAMES = ("sample_rate", "samp_rate", "samplerate", "sampling_rate", "fs", "rate")
_CARRIER_NAMES = ("center_freq", "center_frequency", "centre_frequency", "carrier", "fc")
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], NDArray[Any]]
    # Given the chain count, and whether chains come first in `shape`; None if it cannot stream.
    stream: Callable[[int, bool], Recording] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _npy_variable(path: Path, opener: Opener, stored_bytes: int) -> Variable | None:
    with opener() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
        offset = file.tell()
    if dtype.kind not in "iufcb":
        return None
    declared, present = math.prod(shape) * dtype.itemsize, stored_bytes - offset

    def load() -> NDArray[Any]:
        with reading(path, "a NumPy array"), opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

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

    return Variable(shape, dtype.kind == "c", load, stream)


@contextmanager
def _zip_member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield file


def _numpy_variables(path: Path) -> dict[str, Variable | None]:
    if path.suffix.lower() == ".npy":
        return {path.stem: _npy_variable(path, lambda: path.open("rb"), path.stat().st_size)}
    with zipfile.ZipFile(path) as archive:
        members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
    return {
        item.filename[:-4]: _npy_variable(
            path, partial(_zip_member, path, item.filename), item.file_size
        )
        for item in members
    }


def _hdf5_variable(path: Path, dataset: Any) -> Variable:
    import h5py

    name, shape = dataset.name, dataset.shape[::-1]  # HDF5 lists MATLAB's axes backwards

    def convert(stored: NDArray[Any]) -> NDArray[Any]:
        return (stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored).T

    def load() -> NDArray[Any]:
        with reading(path, "a MATLAB file"), h5py.File(path, "r") as file:
            return convert(np.asarray(file[name][()]))

    def stream(chains: int, chains_first: bool) -> Recording:
        length = math.prod(shape) // chains
        axis = shape[::-1].index(length)

        def chunks(size: int) -> Iterator[ComplexArray]:
            with reading(path, "a MATLAB file"), h5py.File(path, "r") as file:
                for first in range(0, length, size):
                    part = convert(
                        file[name][(slice(None),) * axis + (slice(first, first + size),)]
                    )
                    yield _by_chain(part, chains, chains_first)

        return Recording(chains, length, chunks, [path])

    return Variable(shape, bool(dataset.dtype.names) or dataset.dtype.kind == "c", load, stream)


def _hdf5_variables(path: Path) -> dict[str, Variable | None]:
    import h5py

    found: dict[str, Variable | None] = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            numeric = item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag")
            kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
            if numeric and kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs:
                found[name.replace("/", ".")] = _hdf5_variable(path, item)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def _matlab_variables(path: Path) -> dict[str, Variable | None]:
    with path.open("rb") as file:
        head = file.read(520)
    if b"\x89HDF" in (head[:4], head[512:516]):
        return _hdf5_variables(path)
    from scipy.io import loadmat

    found: dict[str, Variable | None] = {}

    def visit(name: str, value: Any) -> None:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.names and value.size == 1:
            for member in value.dtype.names:
                visit(f"{name}.{member}", value[member].item())
        elif value.dtype.kind in "iufc":
            found[name] = Variable(value.shape, value.dtype.kind == "c", lambda: value)

    for name, value in loadmat(path).items():
        if not name.startswith("__"):
            visit(name, value)
    return found


def variables(path: Path) -> dict[str, Variable]:
    """The file's numeric arrays, by name."""
    matlab = path.suffix.lower() == ".mat"
    with reading(path, "a MATLAB file" if matlab else "a NumPy file"):
        found = _matlab_variables(path) if matlab else _numpy_variables(path)
    numeric = {name: variable for name, variable in found.items() if variable}
    if not numeric:
        raise ValueError(f"{path} holds no numeric array (objects are never unpickled)")
    return numeric


def choose(
    path: Path, found: dict[str, Variable], name: str | None, flag: str, only_complex: bool = False
) -> Variable:
    """The named array, or the only one that is not a scalar (and is complex, if it must be)."""
    if name is None:
        arrays = [variable for variable in found.values() if variable.size > 1]
        usable = [variable for variable in arrays if variable.is_complex or not only_complex]
        for candidates in (list(found.values()), arrays, usable):
            if len(candidates) == 1:
                return candidates[0]
    elif name in found:
        return found[name]
    listing = ", ".join(f"{key} {variable.shape}" for key, variable in found.items())
    raise ValueError(f"{path} holds {listing}; pick one with {flag}")


def _by_chain(array: NDArray[Any], chains: int, chains_first: bool) -> ComplexArray:
    oriented = array.reshape(chains, -1) if chains_first else array.reshape(-1, chains).T
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(oriented, np.complex64)


def _orientation(path: Path, shape: tuple[int, ...], chains: int | None) -> tuple[int, bool]:
    """The chain count, and whether chains come first."""
    sides = [side for side in shape if side != 1]
    if 0 in sides:
        raise ValueError(f"{path} holds an empty array")
    if len(sides) > 2:
        raise ValueError(
            f"{path} has shape {shape}; a recording is chains by samples, or the reverse"
        )
    rows, columns = [1, 1, *sides][-2:]
    count = chains or min(rows, columns)
    if count not in (rows, columns):
        raise ValueError(f"{path} has shape {shape}, which does not fit --chains {chains}")
    if count > MAX_CHAINS:
        raise ValueError(f"{path} has shape {shape}, and the limit is {MAX_CHAINS} chains")
    if rows == columns > 1:
        raise ValueError(f"{path} is square, {shape}, so chains cannot be told from samples")
    return count, count == rows


def _scalar(found: dict[str, Variable], names: tuple[str, ...]) -> float | None:
    scalars = {
        key.lower().rpartition(".")[2]: variable
        for key, variable in found.items()
        if variable.size == 1 and not variable.is_complex
    }
    name = next((name for name in names if name in scalars), None)
    value = scalars[name].load().item() if name else 0
    return positive_number(f"the variable {name}", value) if value else None


def open_container(path: Path, chains: int | None, name: str | None) -> Recording:
    found = variables(path)
    variable = choose(path, found, name, "--variable", only_complex=True)
    if not variable.is_complex:
        raise ValueError(f"{path} is real-valued; complex I and Q samples are needed")
    count, chains_first = _orientation(path, variable.shape, chains)
    if variable.stream:
        recording = variable.stream(count, chains_first)
    else:
        recording = in_memory(_by_chain(variable.load(), count, chains_first))
        recording.files.append(path)
    recording.marks = [Mark(0, _scalar(found, _RATE_NAMES), _scalar(found, _CARRIER_NAMES))]
    return recording

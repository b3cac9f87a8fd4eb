# SPDX-License-Identifier: GPL-3.0-or-later
"""Choosing one array of a file, and reading it as a recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...dsp.checks import MAX_CHAINS, ComplexArray
from ..clock import Mark
from ..columns import numbers_in
from ..files import reading
from ..text import read_table
from .hdf5 import read_hdf5
from .instruments import as_exported
from .numpy_files import read_npy, read_npz
from .parameters import digital_rf_marks, stated_mark
from .raw import IF_REAL, assume_interleaved, check_kind, full_scale
from .recording import Reading, Recording, in_chunks_of, made_analytic
from .signatures import Kind
from .variables import Origin, Variable, are_parts, as_complex, deinterleaved, flattened, joined
from .workspaces import read_matlab, read_octave_text

_READERS = {
    Kind.NPY: read_npy,
    Kind.ZIP: read_npz,
    Kind.MATLAB: read_matlab,
    Kind.HDF5: read_hdf5,
    Kind.OCTAVE: read_octave_text,
}
_LEAST_SAMPLES = 32  # a stack's shorter sides are chains or captures
_MOST_LISTED = 20


def variables(path: Path, kind: Kind) -> dict[str, Variable]:
    """The file's numeric arrays, by name."""
    with reading(path, kind.value):
        found = flattened(_READERS[kind](path))
    if not found:
        raise ValueError(f"{path} holds no numeric array (objects are never unpickled)")
    return found


def choose(
    path: Path, found: dict[str, Variable], name: str | None, flag: str, samples: bool = False
) -> Variable:
    """The named array, or the only one of the likeliest sort. `samples` must be complex."""
    arrays = [each for each in found.values() if each.size > 1 and each.origin != Origin.MEMBER]
    stored = [each for each in arrays if each.origin == Origin.STORED]
    composed = [each for each in arrays if each.origin == Origin.COMPOSED]
    if name is None:
        sorts = [stored if len(stored) == 1 else [], composed if len(stored) <= 2 else [], stored]
        if samples:
            pairs = [each for each in stored if as_complex(each)]
            sorts = [[each for each in stored if each.is_complex], composed, pairs, stored]
        likeliest = next(filter(None, sorts), list(found.values()))
        if len(likeliest) == 1:
            return likeliest[0]
    else:
        names = [each.strip("/ ").replace("/", ".") for each in name.split(",")]
        if named := found.get(name) or found.get(",".join(names)):
            return named
        parts = [found[each] for each in names if each in found]
        if len(parts) == len(names) == 2 and are_parts(*parts):
            return joined(*parts)
    listing = [f"{key} {each.shape}" for key, each in found.items()]
    shown = ", ".join(listing[:_MOST_LISTED]) + " and more" * (len(listing) > _MOST_LISTED)
    raise ValueError(f"{path} holds {shown}; pick one with {flag}, or two real ones as I,Q")


def _orientation(path: Path, variable: Variable, chains: int | None) -> tuple[int, bool]:
    """The chain count, and whether chains come first."""
    shape = variable.shape
    rows, columns = [1, *shape][-2:]
    count = rows if variable.chains_first else chains or min(rows, columns)
    if count not in (rows, columns) or chains not in (None, count):
        raise ValueError(f"{path} has shape {shape}, which does not fit --chains {chains}")
    if count > MAX_CHAINS:
        raise ValueError(f"{path} has shape {shape}, and the limit is {MAX_CHAINS} chains")
    if rows == columns > 1 and not variable.chains_first:
        raise ValueError(f"{path} is square, {shape}, so chains cannot be told from samples")
    return count, count == rows


def _capture(path: Path, variable: Variable, chains: int | None) -> Recording:
    count, chains_first = _orientation(path, variable, chains)
    if variable.stream:
        return variable.stream(count, chains_first)
    length = variable.size // count

    def chunks(size: int) -> Iterator[ComplexArray]:
        for first in range(0, length, size):
            index = (slice(None), slice(first, first + size))[:: 1 if chains_first else -1]
            part = full_scale(variable.part(index[-len(variable.shape) :]))
            with np.errstate(over="ignore"):
                chunk = np.ascontiguousarray(
                    np.atleast_2d(part if chains_first else part.T), np.complex64
                )
            yield chunk

    recording = Recording(count, length, chunks, [path])
    return recording if variable.is_complex else made_analytic(recording)


def _captures_axis(variable: Variable, chains: int | None) -> int:
    """The first in NumPy and the last in MATLAB, unless that must be the samples or the chains."""

    def leaves_a_capture(axis: int) -> bool:
        rest = variable.shape[:axis] + variable.shape[axis + 1 :]
        return max(rest) >= _LEAST_SAMPLES and (chains is None or chains in rest)

    if len(variable.shape) == 2:  # of one chain each
        return int(np.argmin(variable.shape))
    habit = (2, 0, 1) if variable.column_major else (0, 2, 1)
    return next(filter(leaves_a_capture, habit), habit[0])


class _Captures(Sequence[Recording]):
    def __init__(self, path: Path, variable: Variable, chains: int | None, mark: Mark) -> None:
        self._path, self._variable, self._chains, self._mark = path, variable, chains, mark
        self._axis = _captures_axis(variable, chains)

    def __len__(self) -> int:
        return self._variable.shape[self._axis]

    def __getitem__(self, k: Any) -> Any:
        variable = self._variable.at(self._axis, range(len(self))[k])
        return replace(_capture(self._path, variable, self._chains), marks=[self._mark])


def open_stack(path: Path, variable: Variable, chains: int | None, mark: Mark) -> Recording:
    """Its chunks are one capture after the other, with a break between them."""
    captures = _Captures(path, variable, chains, mark)
    count, each = len(captures), captures[0].length

    def chunks(size: int) -> Iterator[ComplexArray]:
        return in_chunks_of(size, (chunk for one in captures for chunk in one.chunks(size)))

    marks = [mark, *(Mark(k * each, lost=-1) for k in range(1, count))]
    return Recording(captures[0].chains, count * each, chunks, [path], marks, captures=captures)


def open_variable(path: Path, stored: Variable, how: Reading, mark: Mark) -> Recording:
    if stored.size == 0:
        raise ValueError(f"{path} holds an empty array")
    variable, whole = as_complex(stored), stored.squeezed()
    if how.real:
        check_kind(path, stored.is_complex, how.real)
        variable = whole
    elif not variable and len(whole.shape) == 1 and whole.size % (2 * (how.chains or 1)) == 0:
        assume_interleaved(path, how)
        variable = deinterleaved(whole, how.chains or 1)
    if not variable:
        raise ValueError(
            f"{path} is real-valued, with shape {stored.shape}; {IF_REAL}. I and Q need an axis of "
            "two, two arrays (--variable I,Q), or columns headed I1,Q1,I2,Q2 ..."
        )
    if len(variable.shape) > 3 or variable.size < 2:
        raise ValueError(
            f"{path} has shape {stored.shape}; a recording is chains by samples, "
            "or a stack of those"
        )
    if len(variable.shape) == 3:
        return open_stack(path, variable, how.chains, mark)
    says_one_chain = len(stored.shape) > 2 and 1 in (
        stored.shape[:2] if stored.column_major else stored.shape[1:3]
    )
    if len(variable.shape) == 2 and (how.chains or says_one_chain) == 1:
        return open_stack(path, variable, 1, mark)
    return replace(_capture(path, variable, how.chains), marks=[mark])


def open_container(path: Path, kind: Kind, how: Reading) -> Recording:
    found = variables(path, kind)
    if marks := digital_rf_marks(path, found):
        return replace(open_variable(path, found["rf_data"], how, marks[0]), marks=marks)
    stored = choose(path, found, how.variable, "--variable", samples=not how.real)
    return open_variable(path, stored, how, stated_mark(path, found, stored))


def open_text(path: Path, how: Reading) -> Recording:
    table = read_table(path, skip_bytes=how.skip_bytes, keeps_nan=True)
    with reading(path, "samples"):
        (values, is_complex, _), mark = as_exported(table.title, numbers_in(table))
    return open_variable(path, Variable.of(values if is_complex else values.real), how, mark)

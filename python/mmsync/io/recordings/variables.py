# SPDX-License-Identifier: GPL-3.0-or-later
"""An array in a file, read when it is needed; and those that are put together from others."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...dsp.notices import warn
from .raw import full_scale
from .recording import Recording

Index: TypeAlias = tuple[slice, ...]  # one for each axis
# A file's content: structs and groups are dicts, and cell arrays lists. None is anything else.
Tree: TypeAlias = "Variable | dict[str, Tree] | list[Tree] | None"

_PART_NAMES = (("i", "q"), ("re", "im"), ("real", "imag"), ("r", "i"))


class Origin(IntEnum):
    STORED = 0
    COMPOSED = 1  # of a cell array's members, or of an I and a Q
    MEMBER = 2  # of a cell array; taken only by its name


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    is_complex: bool
    part: Callable[[Index], NDArray[Any]]
    column_major: bool = False  # MATLAB and Octave, whose habit is to stack along the last axis
    origin: Origin = Origin.STORED
    chains_first: bool = False  # known to be so
    # Given the chain count, and whether chains come first in `shape`; where it beats `part`.
    stream: Callable[[int, bool], Recording] | None = None

    name: str = ""  # in its file, as `flattened` gives it

    @classmethod
    def of(cls, array: NDArray[Any], column_major: bool = False) -> "Variable":
        return cls(array.shape, array.dtype.kind == "c", array.__getitem__, column_major)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def load(self) -> NDArray[Any]:
        return np.asarray(self.part((slice(None),) * len(self.shape)))

    def at(self, axis: int, place: int) -> "Variable":
        """Without that axis."""

        def part(index: Index) -> NDArray[Any]:
            return self.part((*index[:axis], slice(place, place + 1), *index[axis:])).squeeze(axis)

        shape = self.shape[:axis] + self.shape[axis + 1 :]
        return replace(self, shape=shape, part=part, stream=None)

    def squeezed(self) -> "Variable":
        if 1 not in self.shape or self.size < 2:
            return self
        return replace(self.at(self.shape.index(1), 0), stream=self.stream).squeezed()


def joined(real: Variable, imaginary: Variable) -> Variable:
    def part(index: Index) -> NDArray[Any]:
        return full_scale(real.part(index)) + 1j * full_scale(imaginary.part(index))

    return replace(real, is_complex=True, part=part, origin=Origin.COMPOSED, stream=None)


def part_names(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields of a record that are its I and Q, if it has just those."""
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pair = next((pair for pair in _PART_NAMES if set(pair) == set(fields)), None)
    return (fields[pair[0]], fields[pair[1]]) if pair and len(dtype) == 2 else None


def of_records(records: Variable, dtype: np.dtype) -> Variable:
    real, imaginary = part_names(dtype) or ("", "")
    # MATLAB's complex integers keep their values, in its every format.
    scaled = np.asarray if records.column_major else full_scale

    def part(index: Index) -> NDArray[Any]:
        stored = records.part(index)
        return scaled(stored[real]) + 1j * scaled(stored[imaginary])

    return replace(records, is_complex=True, part=part)


def as_complex(variable: Variable) -> Variable | None:
    """A real array's I and Q lie along its axis of two; the last, if there are several."""
    whole = variable.squeezed()
    if whole.is_complex:
        return whole
    axes = [axis for axis, side in enumerate(whole.shape) if side == 2]
    if not axes or len(whole.shape) < 2 or (len(axes) > 1 and whole.shape[-1] != 2):
        return None
    return joined(whole.at(axes[-1], 0), whole.at(axes[-1], 1))


def deinterleaved(row: Variable, chains: int) -> Variable:
    """(samples, chains), from one row that holds them as a raw file does."""

    def part(index: Index) -> NDArray[Any]:
        first, stop, _ = index[0].indices(row.size // (2 * chains))
        values = full_scale(row.part((slice(2 * chains * first, 2 * chains * stop),)))
        return (values[::2] + 1j * values[1::2]).reshape(-1, chains)[:, index[1]]

    return Variable((row.size // (2 * chains), chains), True, part)


def _of_cells(name: str, cells: list[Tree]) -> Variable | None:
    """Vectors are the chains of one capture, and matrices the captures of a stack."""
    members = [
        as_complex(cell) if isinstance(cell, Variable) and cell.size > 2 else None for cell in cells
    ]
    usable = [member for member in members if member]
    if not usable or len(usable) < len(cells):
        return None
    vectors, shapes = len(usable[0].shape) == 1, {member.shape for member in usable}
    if len(shapes) > 1 and any(len(shape) > 1 for shape in shapes):
        return None
    shape = min(shapes)

    def part(index: Index) -> NDArray[Any]:
        inner = tuple(
            slice(*each.indices(side)) for each, side in zip(index[1:], shape, strict=True)
        )
        if len(shapes) > 1 and not inner[0].start:
            warn(f"the cells of {name} differ in length; reading the first {shape[0]} of each")
        return np.array([member.part(inner) for member in usable[index[0]]])

    return Variable((len(usable), *shape), True, part, False, Origin.COMPOSED, vectors)


def _partners(name: str) -> Iterator[str]:
    """What the Q of an I by this name could be called."""
    for real, imaginary in _PART_NAMES[:-1]:
        for match in re.finditer(real, name, re.I):
            for spelt in (imaginary, imaginary.upper(), imaginary.capitalize()):
                yield name[: match.start()] + spelt + name[match.end() :]


def are_parts(real: Variable, imaginary: Variable) -> bool:
    return real.shape == imaginary.shape and not (real.is_complex or imaginary.is_complex)


def flattened(tree: dict[str, Tree]) -> dict[str, Variable]:
    """By name: `struct.field`, `cell`, `cell{1}`, and `I,Q`."""
    found: dict[str, Variable] = {}

    def visit(name: str, item: Tree, origin: Origin) -> None:
        if isinstance(item, dict):
            for key, member in item.items():
                visit(f"{name}.{key}" if name else key, member, origin)
        elif isinstance(item, list):
            if whole := _of_cells(name, item):
                visit(name, whole, origin)
            for number, member in enumerate(item, 1):
                visit(f"{name}{{{number}}}", member, Origin.MEMBER)
        elif item:
            found[name] = replace(item, name=name, origin=max(origin, item.origin))

    visit("", tree, Origin.STORED)
    for name, real in list(found.items()):
        for other in _partners(name) if real.size > 2 and real.origin == Origin.STORED else ():
            if other in found and are_parts(real, found[other]):
                found[f"{name},{other}"] = joined(real, found[other])
    return found

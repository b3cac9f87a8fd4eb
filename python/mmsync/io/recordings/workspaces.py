# SPDX-License-Identifier: GPL-3.0-or-later
"""Workspaces that are loaded whole: MATLAB's before version 7.3, and Octave's text."""

import math
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..files import decode_text
from .variables import Tree, Variable

_NAME = re.compile(r"^[ \t]*[#%] *name: *(\S.*?)[ \t]*$", re.M)
_KEYWORD = re.compile(r"^[ \t]*[#%] *(\w+): *(.*?)[ \t]*$", re.M)
_COMMENT = re.compile(r"[#%].*")
_NUMERIC = re.compile(r"(?:float |(u?int\d+) )?(complex )?(scalar|bool|(?:bool |diagonal )?matrix)")


def _holds_integers(value: Any) -> bool:
    if not isinstance(value, np.ndarray):
        return False
    if value.dtype.names:
        return any(_holds_integers(value[name]) for name in value.dtype.names)
    if value.dtype == object:
        return any(map(_holds_integers, value.flat))
    return value.dtype.kind in "iu"


def read_matlab(path: Path) -> dict[str, Tree]:
    from scipy.io import loadmat

    def tree(value: Any, typed: Any) -> Tree:
        if not isinstance(value, np.ndarray):
            return None
        if value.dtype.names:
            names = value.dtype.names if value.size == 1 else ()
            return {name: tree(value[name].item(), typed[name].item()) for name in names}
        if value.dtype == object:
            return list(map(tree, value.ravel("F"), typed.ravel("F")))
        if value.dtype.kind not in "iufc":
            return None
        return Variable.of(typed if value.dtype.kind in "iu" else value, column_major=True)

    with path.open("rb") as file:
        stored = loadmat(file)
        # Doubles that are whole numbers are stored as narrow integers, which would be scaled as
        # such. SciPy can restore their class, but then drops every imaginary part.
        narrowed = [name for name, value in stored.items() if _holds_integers(value)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            typed = stored | loadmat(file, mat_dtype=True, variable_names=narrowed)
    return {
        name: tree(value, typed[name])
        for name, value in stored.items()
        if not name.startswith("__")
    }


def _octave_array(name: str, body: str, keywords: dict[str, str], kind: re.Match[str]) -> Variable:
    words = re.sub("[(,)]", " ", _COMMENT.sub("", body)).replace("NA", "NaN").split()
    dimensions = int(keywords.get("ndims", 0))
    shape = [int(side) for side in words[:dimensions]] or [
        int(keywords.get(x, 1)) for x in ("rows", "columns")
    ]
    try:
        values = np.array(words[dimensions:], float)
    except ValueError as error:
        raise ValueError(f"in {name}: {error}") from None
    diagonal = "diagonal" in kind[3]
    expected = (min(shape) if diagonal else math.prod(shape)) * (2 if kind[2] else 1)
    if len(values) != expected:
        raise ValueError(f"{name} has {len(values)} numbers, where its header says {expected}")
    values = values.view(complex) if kind[2] else values.astype(kind[1] or float)
    if diagonal:
        values = np.pad(np.diag(values), [(0, side - len(values)) for side in shape])
    return Variable.of(values.reshape(shape, order="F" if dimensions else "C"), column_major=True)


def read_octave_text(path: Path) -> dict[str, Tree]:
    text = re.sub("\r\n?", "\n", decode_text(path.read_bytes()))
    _, *pieces = _NAME.split(text)
    entries: Iterator[tuple[str, str]] = zip(pieces[::2], pieces[1::2], strict=True)

    def members(name: str, count: int) -> list[tuple[str, Tree]]:
        found = [(inner, tree(inner, body)) for inner, body in islice(entries, count)]
        if len(found) < count:
            raise ValueError(f"it ends within {name}")
        return found

    def tree(name: str, body: str) -> Tree:
        keywords = dict(_KEYWORD.findall(body))
        kind = keywords.get("type", "").removeprefix("global ")
        if numeric := _NUMERIC.fullmatch(kind):
            return _octave_array(name, body, keywords, numeric)
        if kind == "cell":
            sides = _COMMENT.sub("", body).split() or [keywords["rows"], keywords["columns"]]
            return [cell for _, cell in members(name, math.prod(map(int, sides)))]
        if "length" in keywords and "string" not in kind:  # also what a function has captured
            fields = dict(members(name, int(keywords["length"])))
            return fields if kind == "scalar struct" else None
        return None

    return {name: tree(name, body) for name, body in entries}

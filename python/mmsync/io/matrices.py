# SPDX-License-Identifier: GPL-3.0-or-later
"""Trainings and combiners, from files as people save them."""

import os
import re
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..dsp.checks import MAX_TRAINING, ComplexArray, whole_number
from ..dsp.correction.whitening import colouring_matrix
from ..dsp.training.names import GENERATORS, is_training_name, unit_training
from .files import PathLike, decode_text, existing_file, reading
from .recordings import containers, raw
from .recordings.formats import is_self_describing, open_recording
from .text import Table, parse_table

MatrixSource: TypeAlias = PathLike | ArrayLike  # a file, a training's name, or the values

_MAX_TEXT_BYTES = 2**28
_INDEX_NAMES = ("index", "idx", "n", "k", "sample", "antenna", "#")


def _part(name: str) -> str:
    """ "i", "q", "polar" or "", from a column's header."""
    words = set(
        re.findall(r"[a-z]+", name.lower().replace("-phase", "phase").replace(" phase", "phase"))
    )
    if words & {"i", "re", "real", "inphase"}:
        return "i"
    if words & {"q", "im", "imag", "imaginary", "quadrature"}:
        return "q"
    return "polar" if words & {"mag", "magnitude", "abs", "phase", "angle", "arg"} else ""


def _join_parts(table: Table) -> tuple[ComplexArray, bool]:
    """Drops a column of row numbers and pairs named I and Q columns; also tells if complex."""
    values, names = table.values, table.names
    parts = [_part(name) for name in names]
    if "polar" in parts and "i" not in parts:
        raise ValueError("its columns are magnitude and phase; save I and Q instead")
    by_chain = sorted(range(len(names)), key=lambda k: [*map(int, re.findall(r"\d+", names[k]))])
    real, imaginary = ([k for k in by_chain if parts[k] == part] for part in "iq")
    if real and len(real) == len(imaginary) and not table.written_complex:
        return values[:, real] + 1j * values[:, imaginary], True
    counts = values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1)
    if (
        values.shape[1] > 1
        and counts
        and (len(values) > 2 or (names or [""])[0].lower() in _INDEX_NAMES)
    ):
        values = values[:, 1:]
    return values, table.written_complex


def load_matrix(
    path: PathLike, variable: str | None, flag: str, columns: int | None
) -> tuple[ComplexArray, bool]:
    """The file's array, and whether it was stored as complex. A training has one column."""
    extension = Path(path).suffix.lower()
    if extension in containers.EXTENSIONS:
        file = existing_file(path)
        found = containers.choose(file, containers.variables(file), variable, flag)
        whole_number(f"the number of values in {file}", found.size, 0, MAX_TRAINING * 2)
        return found.load() * 1.0, found.is_complex
    if is_self_describing(path) or extension[1:] in raw.ALIASES:
        if columns is None and not is_self_describing(path):
            raise ValueError(f"{path} is raw, so its number of chains must be given (--chains)")
        recording = open_recording(path, chains=None if is_self_describing(path) else columns)
        whole_number(f"the number of samples in {path}", recording.length, 0, MAX_TRAINING)
        return recording.read().T, True
    table = read_table(path, sequence=columns == 1)
    with reading(Path(path), "numbers"):
        return _join_parts(table)


def read_table(path: PathLike, sequence: bool = False) -> Table:
    file = existing_file(path)
    with reading(file, "text (a raw file needs an extension such as .cf32)"):
        whole_number("its size in bytes", file.stat().st_size, 0, _MAX_TEXT_BYTES)
        text = decode_text(file.read_bytes())
        if "\0" in text:
            raise ValueError("it is binary")
    with reading(file, "numbers"):
        return parse_table(text, sequence=sequence)


def training_file(source: object) -> Path | None:
    """The file that a training is read from, unless it is an array or a name."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).expanduser()
    if isinstance(source, str) and not path.is_file():
        if is_training_name(source):
            return None
        if not path.exists() and not is_self_describing(path):
            raise FileNotFoundError(
                f"{source}: no such file, nor a training's name ({', '.join(GENERATORS)})"
            )
    return path


def read_training(source: MatrixSource, *, variable: str | None = None) -> ComplexArray:
    """A training at unit mean power, from a file, a name such as "zc:63", or an array."""
    path = training_file(source)
    if path is None:
        return unit_training(source)  # type: ignore[arg-type]
    values, is_complex = load_matrix(path, variable, "--training-variable", 1)
    if not is_complex and values.ndim == 2 and 2 in values.shape and min(values.shape) > 1:
        in_phase, quadrature = values.T if values.shape[1] == 2 else values
        values = in_phase + 1j * quadrature
    with reading(path, "a training"):
        return unit_training(values)


def read_combiner(
    source: MatrixSource, *, chains: int | None = None, variable: str | None = None
) -> ComplexArray:
    """W, (antennas, chains), from a file or an array."""
    if not isinstance(source, str | os.PathLike):
        colouring_matrix(source, chains)
        return np.asarray(source).reshape(len(np.asarray(source)), -1)
    path = Path(source).expanduser()
    values, is_complex = load_matrix(path, variable, "--combiner-variable", chains)
    with reading(path, "a combiner"):
        if chains and not is_complex and values.ndim == 2 and values.shape[1] == 2 * chains:
            if chains > 1:
                raise ValueError(
                    f"it has {2 * chains} real columns for {chains} chains, in an unknown order: "
                    "head them I1,Q1,I2,Q2 ..., or save complex numbers"
                )
            values = values[:, 0] + 1j * values[:, 1]
        return read_combiner(values, chains=chains)

# SPDX-License-Identifier: GPL-3.0-or-later
"""Matrices, such as combiners, from files as people save them."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..dsp.checks import MAX_TRAINING, ComplexArray, whole_number
from ..dsp.correction.whitening import colouring_matrix
from ..dsp.notices import collecting
from .columns import Numbers, numbers_in
from .files import PathLike, existing_file, reading, user_path
from .recordings import containers
from .recordings.formats import is_self_describing, open_recording, raw_format
from .recordings.parameters import stated_mark
from .recordings.pipes import Pipe, is_pipe
from .recordings.sigmf_input import sigmf_path
from .recordings.signatures import kind_of
from .recordings.variables import Variable
from .text import read_table

MatrixSource: TypeAlias = PathLike | ArrayLike  # a file, a training's name, or the values


def as_file(name: PathLike) -> Path:
    path = user_path(name)
    return Pipe.at(path).as_file() if is_pipe(path) else path


def arrays_in(path: Path) -> dict[str, Variable]:
    """Empty for a file that holds a recording or a table."""
    kind = kind_of(existing_file(path)) if path.is_file() and not sigmf_path(path) else None
    return containers.variables(path, kind) if kind and kind.holds_arrays else {}


def load_matrix(
    name: PathLike, variable: str | None, flag: str, columns: int | None, format: str | None = None
) -> Numbers:
    """A training has one column."""
    path = as_file(name)
    if found := arrays_in(path):
        chosen = containers.choose(path, found, variable, flag)
        whole_number(f"the number of values in {path}", chosen.size, 0, MAX_TRAINING * 2)
        rate = None
        with collecting(), suppress(ValueError):  # what else it holds is no fault of the matrix
            rate = stated_mark(path, found, chosen).rate
        return Numbers(chosen.load() * 1.0, chosen.is_complex, rate)
    described = is_self_describing(path)
    if described or format or raw_format(path):
        if columns is None and not described:
            raise ValueError(
                f"{path} is raw, so its number of columns must be given (--chains, --tx-array)"
            )
        recording = open_recording(path, chains=None if described else columns, format=format)
        whole_number(f"the number of samples in {path}", recording.length, 0, MAX_TRAINING)
        return Numbers(recording.read().T, True, recording.sample_rate)
    table = read_table(path, sequence=columns == 1)
    with reading(path, "numbers"):
        return numbers_in(table)


def read_combiner(
    source: MatrixSource, *, chains: int | None = None, variable: str | None = None
) -> ComplexArray:
    """W, (antennas, chains), from a file or an array."""
    if not isinstance(source, str | os.PathLike):
        colouring_matrix(source, chains)
        return np.asarray(source).reshape(len(np.asarray(source)), -1)
    path = user_path(source)
    values, is_complex, _ = load_matrix(path, variable, "--combiner-variable", chains)
    with reading(path, "a combiner"):
        if chains and not is_complex and values.ndim == 2 and values.shape[1] == 2 * chains:
            if chains > 1:
                raise ValueError(
                    f"it has {2 * chains} real columns for {chains} chains, in an unknown order: "
                    "head them I1,Q1,I2,Q2 ..., or save complex numbers"
                )
            values = values[:, 0] + 1j * values[:, 1]
        return read_combiner(values, chains=chains)

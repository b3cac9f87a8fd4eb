# SPDX-License-Identifier: GPL-3.0-or-later
"""Arrays and codebooks, from files."""

import os
import re
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..dsp.beams.array import Array, as_array
from ..dsp.checks import ComplexArray, numeric_array
from ..dsp.notices import warn
from .columns import positions_in
from .files import reading
from .matrices import MatrixSource, arrays_in, load_matrix
from .text import read_table

ArraySource: TypeAlias = Array | MatrixSource  # also a name such as "ula:8"


def array_file(source: Any) -> Path | None:
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).expanduser()
    is_name = isinstance(source, str) and re.fullmatch(r"\w+(:[^/]*)?", source)
    return None if is_name and not path.is_file() else path


def read_array(source: ArraySource, *, carrier: float | None = None) -> Array:
    """From a name, positions, or a file: of positions, or an .npz or .mat of measured `responses`
    with their `azimuth` or `azimuth_deg`. A table in metres needs the carrier, in Hz."""
    if (path := array_file(source)) is None:
        return as_array(source)
    if held := arrays_in(path):
        if "responses" in held:
            with reading(path, "measured responses"):
                if not {"azimuth", "azimuth_deg"} & set(held):
                    raise ValueError("it needs azimuth or azimuth_deg beside them")
                azimuth = (
                    held["azimuth"].load()
                    if "azimuth" in held
                    else np.radians(held["azimuth_deg"].load())
                )
                return Array.measured(azimuth, held["responses"].load())
        values = load_matrix(path, None, "a file with one array", None)[0]
    else:
        table = read_table(path)
    with reading(path, "an array's positions"):
        return Array(np.real_if_close(values if held else positions_in(table, carrier)))


def read_codebook(
    source: MatrixSource, antennas: int, chains: int | None = None, *, variable: str | None = None
) -> ComplexArray:
    """Combiners (frames, antennas, chains), or without `chains` precoders (frames, antennas).

    A table has one beam in each row, frame after frame.
    """
    name = "precoders" if chains is None else "combiners"
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if variable is None and name in arrays_in(path):
            variable = name
        values, is_complex, _ = load_matrix(path, variable, f"--{name}-variable", antennas)
        levels = np.unique(np.abs(values[values != 0]))
        if not is_complex and len(levels) > 1 and 45 <= levels[-1] <= 360:
            warn(f"{path} is read as real weights; if they are phases, put (deg) in its header")
        with reading(path, f"the {name}"):
            return read_codebook(values, antennas, chains)
    beams = numeric_array(f"the {name}", source)
    if beams.ndim == 3 and chains:
        return beams
    if beams.ndim != 2 or beams.shape[1] != antennas or len(beams) % (chains or 1):
        rows = f", and {chains} rows for each frame" if (chains or 1) > 1 else ""
        raise ValueError(
            f"the {name} need a column for each of {antennas} antennas{rows}, but their shape is "
            f"{beams.shape}" + ("; are they transposed?" if beams.shape[:1] == (antennas,) else "")
        )
    return beams.reshape(-1, chains, antennas).swapaxes(1, 2) if chains else beams

# SPDX-License-Identifier: GPL-3.0-or-later
"""Arrays and codebooks, from files."""

import io
import os
import re
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..dsp.beams.arrays.array import Array, as_array
from ..dsp.checks import ComplexArray, numeric_array, whole_number
from ..dsp.notices import warn
from .columns import positions_in
from .files import PathLike, reading, replacing, user_path
from .matrices import MatrixSource, arrays_in, load_matrix
from .recordings.variables import Variable
from .text import read_table

ArraySource: TypeAlias = Array | MatrixSource  # also a name such as "ula:8"

_VERSION_KEY, _VERSION = "array_format", 1
_SAME_CARRIER = 0.01  # relative


def array_file(source: Any) -> Path | None:
    if not isinstance(source, str | os.PathLike):
        return None
    path = user_path(source)
    is_name = isinstance(source, str) and re.fullmatch(r"\w+(:[^/]*)?", source)
    return None if is_name and not path.is_file() else path


def _measured(held: dict[str, Variable]) -> Array:
    def angles(name: str) -> ComplexArray | None:
        if name in held:
            return held[name].load()
        return np.radians(held[f"{name}_deg"].load()) if f"{name}_deg" in held else None

    if (azimuth := angles("azimuth")) is None:
        raise ValueError("it needs azimuth or azimuth_deg beside them")
    return Array.measured(azimuth, held["responses"].load(), angles("elevation"))


def _saved(path: Path, held: dict[str, Variable], carrier: float | None) -> Array:
    if (version := whole_number(_VERSION_KEY, held[_VERSION_KEY].load().item(), 1)) > _VERSION:
        raise ValueError(f"its format, {version}, needs a newer gr-mmsync")
    array = _measured(held) if "responses" in held else Array(held["positions"].load())
    then = held["carrier"].load().item() if "carrier" in held else None
    if then and carrier and abs(carrier / then - 1) > _SAME_CARRIER:
        warn(f"{path} holds at {then / 1e6:.9g} MHz, but the carrier is {carrier / 1e6:.9g} MHz")
    if "element_gains" not in held:
        return array
    gains = held["element_gains"].load().astype(complex).ravel()
    if len(gains) != array.size or not np.isfinite(gains).all() or not gains.any():
        raise ValueError(f"element_gains must be {array.size} finite numbers, not all zero")
    return array._with_gains(gains)


def is_saved_array(path: Path) -> bool:
    return _VERSION_KEY in arrays_in(path)


def write_array(array: Array, path: PathLike, *, carrier: float | None = None) -> None:
    """As an .npz file for `read_array`, which warns if it is then used at another carrier."""
    file = user_path(path)
    if file.suffix.lower() != ".npz":
        raise ValueError(f"{file}: a saved array's name must end in .npz")
    fields: dict[str, Any] = {
        "positions": array.positions,
        "element_gains": array.element_gains,
        "carrier": carrier,
    }
    if array.positions is None:
        fields |= zip(("azimuth", "responses", "elevation"), array._measurements, strict=True)
    packed = io.BytesIO()
    np.savez(
        packed,
        **{_VERSION_KEY: _VERSION},
        **{name: value for name, value in fields.items() if value is not None},
    )
    with replacing(file) as stream:
        stream.write(packed.getvalue())


def read_array(source: ArraySource, *, carrier: float | None = None) -> Array:
    """From a name, positions, or a file: a saved array, positions, or an .npz or .mat of measured
    `responses` with their `azimuth` or `azimuth_deg`, and perhaps their elevation likewise.
    A table in metres needs the carrier, in Hz."""
    if (path := array_file(source)) is None:
        return as_array(source)
    if held := arrays_in(path):
        if _VERSION_KEY in held:
            with reading(path, "a saved array"):
                return _saved(path, held, carrier)
        if "responses" in held:
            with reading(path, "measured responses"):
                return _measured(held)
        values = load_matrix(path, None, "a file with one array", None)[0]
    else:
        table = read_table(path)
    with reading(path, "an array's positions"):
        return Array(np.real_if_close(values if held else positions_in(table, carrier)))


def read_codebook(
    source: MatrixSource,
    antennas: int | None,
    chains: int | None = None,
    *,
    variable: str | None = None,
) -> ComplexArray:
    """Combiners (frames, antennas, chains), or without `chains` precoders (frames, antennas) or
    (frames, antennas, tx).

    A table has one beam in each row, frame after frame. Without `antennas`, its columns count.
    """
    name = "precoders" if chains is None else "combiners"
    if isinstance(source, str | os.PathLike):
        path = user_path(source)
        if variable is None and name in arrays_in(path):
            variable = name
        values, is_complex, _ = load_matrix(path, variable, f"--{name}-variable", antennas)
        levels = np.unique(np.abs(values[values != 0]))
        if not is_complex and len(levels) > 1 and 45 <= levels[-1] <= 360:
            warn(f"{path} is read as real weights; if they are phases, put (deg) in its header")
        with reading(path, f"the {name}"):
            return read_codebook(values, antennas, chains)
    beams = numeric_array(f"the {name}", source)
    if beams.ndim == 3:
        return beams
    antennas = antennas or np.atleast_1d(beams).shape[-1]
    if beams.ndim != 2 or beams.shape[1] != antennas or len(beams) % (chains or 1):
        rows = f", and {chains} rows for each frame" if (chains or 1) > 1 else ""
        raise ValueError(
            f"the {name} need a column for each of {antennas} antennas{rows}, but their shape is "
            f"{beams.shape}" + ("; are they transposed?" if beams.shape[:1] == (antennas,) else "")
        )
    return beams.reshape(-1, chains, antennas).swapaxes(1, 2) if chains else beams


def read_choices(source: MatrixSource | None, antennas: int, name: str) -> ComplexArray | None:
    """The "combiners" or "precoders" that a radio offers, (beams, antennas)."""
    if source is None:
        return None
    beams = read_codebook(source, antennas, 1 if name == "combiners" else None)
    if beams.shape[1] != antennas:
        raise ValueError(
            f"the {name} to choose from must be (beams, {antennas} antennas), not {beams.shape}"
        )
    return beams

# SPDX-License-Identifier: GPL-3.0-or-later
"""What a table's headers say of its columns: indices, parts of a complex number, and units."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..dsp.checks import ComplexArray, FloatArray
from .text import Table


def _spelt(spellings: dict[str, float]) -> dict[str, float]:
    return {word: value for words, value in spellings.items() for word in words.split()}


_RADIANS = _spelt({"° deg degs degree degrees": np.pi / 180, "rad rads radian radians": 1})
_SECONDS = _spelt({"s sec second seconds": 1, "ms": 1e-3, "us μs": 1e-6, "ns": 1e-9, "ps": 1e-12})
_METRES = _spelt({"m metre metres meter meters": 1, "cm centimetres centimeters": 1e-2})
_METRES |= _spelt({"mm millimetres millimeters": 1e-3, "um μm": 1e-6, "inch inches": 0.0254})
_WAVELENGTHS = ("λ", "lambda", "lambdas", "wl", "wavelength", "wavelengths")
_LIGHT_SPEED = 299_792_458  # metres a second

# Columns that say where a row belongs, from the one that changes slowest.
_PLACES = ("frame", "beam", "chain", "rf", "element", "antenna", "ant", "port", "sample", "symbol")
_COUNTERS = ("index", "idx", "id", "n", "k", "no", "nr", "num", "number", "row", "unnamed")
_TIME_AXES = {"x", "axis", "source"}  # over a unit of time, as oscilloscopes head that column
_READINGS = {"rssi", "rss", "rsrp", "power", "level", "snr", "db", "dbm", "reading"}
_BEAMS, _SWEEPS = {"beam", "sector", "frame", "codeword"}, {"sweep", "scan", "run"}
_DIRECTIONS = ("azimuth", "az", "elevation", "steering")  # of a beam, and no weight of it


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|°", re.sub("in[- ]phase", "inphase", name.lower())))


def _is_numbered(name: str) -> bool:
    """Like "ant0" or "chain 2", which hold values. pandas calls its index "Unnamed: 0"."""
    return bool(re.search(r"[a-z][ _#]*\d", name, re.I))


def _unit(name: str, title: str, units: Collection[str]) -> str | None:
    """From a column's header, or else from a title such as "Positions in mm"."""
    said = re.findall(r"(?:\bin |units? ?[:=] ?|[(\[])([^\W\d_]+|°)", title.lower())
    return next((word for word in (*_words(name), *said) if word in units), None)


def _without(table: Table, columns: Collection[int]) -> Table:
    kept = [k for k in range(table.values.shape[1]) if k not in columns]
    names = [table.names[k] for k in kept] if table.names else []
    return replace(table, values=table.values[:, kept], names=names)


def _without_indices(table: Table) -> Table:
    """Without the columns that number the rows, and with the rows in the order that they give."""
    values, indices = table.values, {}  # by column, how fast it changes
    for k, name in enumerate(table.names):
        words = _words(name.replace("#", " no"))
        is_whole = np.array_equal(values[:, k], values[:, k].real.round())
        if is_whole and words and words <= {*_PLACES, *_COUNTERS} and not _is_numbered(name):
            indices[k] = min(map(_PLACES.index, words & {*_PLACES}), default=len(_PLACES))
    if not indices or len(indices) == len(table.names):
        return table
    # A bare counter cannot tell whether the rows were shuffled, or sorted on purpose.
    keys = sorted((k for k in indices if indices[k] < len(_PLACES)), key=indices.__getitem__)
    rows = values[:, keys or list(indices)].real
    order, names = np.lexsort(rows.T[::-1]), [table.names[k] for k in keys or indices]
    if not keys and (np.diff(order) != 1).any():
        raise ValueError(f"the column {names[0]!r} is out of order; sort the rows, or delete it")
    if "sample" in _words(names[0]) and len(np.unique(np.diff(rows[order, 0]))) > 1 == len(keys):
        raise ValueError(f"the column {names[0]!r} skips or repeats; split the file there")
    return _without(replace(table, values=values[order]), indices)


class Numbers(NamedTuple):
    values: ComplexArray  # (rows, columns)
    is_complex: bool  # whether the file says so; if not, columns may yet be I and Q
    rate: float | None = None  # that the file states


def _rate(name: str, times: FloatArray) -> float | None:
    steps, unit = np.diff(times), _unit(name, "", _SECONDS)
    if len(steps) == 0 or not (usual := np.median(steps)) > 0:
        return None  # rounded beyond use
    if (uneven := np.flatnonzero((steps > 2.5 * usual) | (steps < 0))).size:
        raise ValueError(f"the column {name!r} jumps after row {uneven[0] + 1}; split the file")
    rate = len(steps) / (times[-1] - times[0]) / _SECONDS[unit] if unit else None
    return rate and float(f"{rate:.9g}")


def _part(name: str, title: str) -> str:
    words = _words(name)
    if words & {"i", "re", "real", "inphase"}:
        return "i"
    if words & {"q", "im", "imag", "imaginary", "quadrature"}:
        return "q"
    if words & {"mag", "magnitude", "abs", "amp", "amplitude", "gain"}:
        return "magnitude"
    return "phase" if words & {"phase", "angle", "arg"} or _unit(name, title, _RADIANS) else ""


def _from_polar(table: Table, magnitudes: list[int], phases: list[int]) -> ComplexArray:
    values, names = table.values.real, table.names or [""] * len(phases)
    if table.written_complex or len(magnitudes) not in (0, len(phases)):
        raise ValueError(f"the column {names[phases[0]]!r} is a phase, but not of every weight")
    if other := [name for k, name in enumerate(names) if k not in (*magnitudes, *phases)]:
        raise ValueError(f"the column {other[0]!r} is neither a phase nor a magnitude")
    given = "magnitude and phase" if magnitudes else "a phase"
    result = np.ones((len(values), len(phases)), complex)
    for column, k in enumerate(phases):
        if not (unit := _unit(names[k], table.title, _RADIANS)):
            raise ValueError(f"the column {names[k]!r} needs (deg) or (rad) to give {given}")
        result[:, column] = np.exp(1j * _RADIANS[unit] * values[:, k])
    for column, k in enumerate(magnitudes):
        result[:, column] *= 10 ** (values[:, k] / 20) if "db" in _words(names[k]) else values[:, k]
    return result


def numbers_in(table: Table) -> Numbers:
    """A column for each chain or antenna, of a recording, a training, a combiner or a codebook."""
    width, table, rate = table.values.shape[1], _without_indices(table), None
    for k, name in reversed(list(enumerate(table.names))):
        words = _words(name) - {"in", *_SECONDS, *_RADIANS}
        is_time = words in ({"t"}, {"time"}, {"timestamp"}) and not _is_numbered(name)
        is_time |= k == 0 and words <= _TIME_AXES and bool(_unit(name, "", _SECONDS))
        if (is_time or words & set(_DIRECTIONS)) and len(table.names) > 1:
            rate = _rate(name, table.values[:, k].real) if is_time else rate
            table = _without(table, [k])
    values, first = table.values, next(iter(table.names), "")
    counts = len(values) > 2 and values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1)
    is_data = _is_numbered(first) or _part(first, "")
    if counts and values.shape[1] == width > 1 and (not is_data or (first == "i" and width % 2)):
        table = _without(table, [0])
    values, names = table.values, table.names or [""] * table.values.shape[1]
    title = "" if table.written_complex else table.title
    by_chain = sorted(range(len(names)), key=lambda k: [*map(int, re.findall(r"\d+", names[k]))])
    real, imaginary, magnitudes, phases = (
        [k for k in by_chain if _part(names[k], title) == part]
        for part in ("i", "q", "magnitude", "phase")
    )
    if real and len(real) == len(imaginary) and not table.written_complex:
        return Numbers(values[:, real] + 1j * values[:, imaginary], True, rate)
    if imaginary and not table.written_complex:
        raise ValueError(f"the columns {[names[k] for k in real + imaginary]} are not I, Q pairs")
    if phases:
        return Numbers(_from_polar(replace(table, title=title), magnitudes, phases), True, rate)
    if in_db := [name for name in names if _words(name) & {"db", "dbm"}]:
        raise ValueError(f"the column {in_db[0]!r} is in dB, and has no phase beside it")
    return Numbers(values, table.written_complex, rate)


def check_points(table: Table) -> None:
    """Refuses a constellation whose header could mean something else than I and Q."""
    names = _without_indices(table).names
    if table.written_complex and [name.lower().lstrip("+-") for name in names] in (["i"], ["j"]):
        raise ValueError(f"{names[0]!r} could be a header or a point; write 1j, or delete it")
    unknown = [n for n in names if not _part(n, table.title) and _words(n) - {"x", "y"}]
    if len(names) > 1 and unknown:
        raise ValueError(
            f"the column {unknown[0]!r} is no part of a point; give I,Q or magnitude,phase (deg), "
            "with the rows in the order of their bits"
        )


def _wavelengths(name: str, title: str, carrier: float | None) -> float:
    """In one of a column's units."""
    unit = _unit(name, title, (*_METRES, *_WAVELENGTHS))
    if unit is None and re.search(r"[(\[]", name):
        raise ValueError(f"the column {name!r} has an unknown unit; use wavelengths, m, cm or mm")
    if unit not in _METRES:
        return 1.0
    if not carrier:
        raise ValueError(f"the column {name!r} is in {unit}, so it needs the carrier (--carrier)")
    return _METRES[unit] * carrier / _LIGHT_SPEED


def positions_in(table: Table, carrier: float | None) -> ComplexArray:
    """(antennas, 3) in wavelengths. Columns headed x, y and z may stand among others."""
    table = _without_indices(table)
    names = table.names or [""] * table.values.shape[1]
    words = [_words(re.sub("(?i)pos(ition)?|coord", " ", name)) for name in names]
    axes = {x: [k for k, each in enumerate(words) if x in each] for x in "xyz"}
    if not any(axes.values()):
        if len(names) > 1 and (named := [name for name in names if _words(name)]):
            raise ValueError(f"the column {named[0]!r} names no axis; head the columns x, y and z")
        scales = [_wavelengths(name or "1", table.title, carrier) for name in names]
        return table.values * scales
    used = [names[k] for each in axes.values() for k in each if table.values[:, k].any()]
    bare = [name for name in used if not _unit(name, table.title, (*_METRES, *_WAVELENGTHS))]
    if bare and len(bare) < len(used):
        raise ValueError(f"the column {bare[0]!r} has no unit, although another axis has")
    positions = np.zeros((len(table.values), 3), complex)
    for axis, columns in enumerate(axes.values()):
        if len(columns) > 1:
            raise ValueError(f"the columns {[names[k] for k in columns]} are the same axis")
        for k in columns:
            positions[:, axis] = table.values[:, k] * _wavelengths(names[k], table.title, carrier)
    return positions


def _angle_columns(names: list[str]) -> list[int]:
    kinds = {"angle", "azimuth", "az", *_RADIANS}
    return [
        k for k, name in enumerate(names) if _words(name) & kinds and not re.search(r"\d", name)
    ]


def angles_in(table: Table) -> FloatArray | None:
    """The beams' radians in rising order, if a log has one reading in each row beside its angle."""
    if len(columns := _angle_columns(table.names)) != 1:
        return None
    unit = _unit(table.names[columns[0]], table.title, _RADIANS) or "deg"
    return np.unique(table.values[:, columns[0]].real) * _RADIANS[unit]


def _one_in_each_row(names: list[str], values: ComplexArray, beams: int) -> ComplexArray | None:
    """(sweeps, beams), if the header names a column of readings and one of beams' numbers."""
    columns = (
        [k for k, name in enumerate(names) if _words(name) & kind and not _is_numbered(name)]
        for kind in (_READINGS, _BEAMS, _SWEEPS)
    )
    of_readings, of_beams, of_sweeps = columns
    of_angles = _angle_columns(names)
    of_beams = [k for k in of_beams if k not in of_readings + of_angles] or of_angles
    if not of_readings or not of_beams or len(of_readings) == beams:
        return None
    if len(named := [names[k] for k in of_readings + of_beams]) > 2:
        raise ValueError(f"keep one column of readings and one of beams, of {named}")
    values = values[~np.isnan(values[:, of_beams + of_readings]).all(axis=1)]
    numbers, beam = np.unique(values[:, of_beams[0]].real, return_inverse=True)
    if len(numbers) != beams:  # some were never heard
        first = [k for k in (0, 1) if np.isin(numbers, k + np.arange(beams)).all()]
        if len(first) != 1:
            raise ValueError(
                f"the column {names[of_beams[0]]!r} names {len(numbers)} of {beams} beams; which?"
            )
        beam = numbers[beam].astype(int) - first[0]
    if of_sweeps:
        sweep = np.unique(values[:, of_sweeps[0]].real, return_inverse=True)[1]
    elif (np.diff(beam) > 0).sum() >= len(beam) - np.bincount(beam).max() - 1:  # in order
        sweep = np.r_[0, np.cumsum(np.diff(beam) <= 0)]
    else:
        sweep = np.arange(len(beam)) // beams
    if len(np.unique(sweep * beams + beam)) < len(beam):
        raise ValueError("a beam appears twice in one sweep; number the sweeps in a column 'sweep'")
    readings = np.full((sweep.max() + 1, beams), np.nan, complex)
    readings[sweep, beam] = values[:, of_readings[0]]
    return readings


def readings_in(table: Table, beams: int, missed: float) -> ComplexArray:
    """(sweeps, beams), without the columns that number or date them, and with NaN for `missed`."""
    if linear := _unit(" ".join(table.names), table.title, ("mw", "uw", "watt", "watts", "linear")):
        raise ValueError(f"its readings are marked {linear!r}, but must be in dB")
    values, names = np.where(table.values == missed, np.nan, table.values), table.names
    if (pivoted := _one_in_each_row(names, values, beams)) is not None:
        return pivoted
    numbered = [k for k, name in enumerate(names) if _is_numbered(name) and "Unnamed" not in name]
    if len(numbered) == beams:
        numbers = [int(re.findall(r"\d+", names[k])[-1]) for k in numbered]
        if sorted(numbers) == list(range(min(numbers), min(numbers) + beams)):  # and no angles
            numbered = [numbered[k] for k in np.argsort(numbers)]
        return values[:, numbered]
    while values.shape[1] > beams and np.isnan(values[:, -1]).all():  # a delimiter ends each line
        values = values[:, :-1]
    dating = [name for name in names if _words(name) & {*_SWEEPS, "time", "timestamp"}]
    if dating and values.shape[1] - len(dating) < beams and values.shape != (beams, 2):
        raise ValueError(
            f"beside the column {dating[0]!r}, a row needs a reading for each of {beams} beams"
        )
    if values.shape == (beams, 2):  # one sweep, beside its beams' numbers or angles
        is_first = bool(names and _words(names[0]) & _READINGS)
        return values[:, :1] if is_first else values[:, 1:]
    for name in [*names, *[""] * values.shape[1]][: max(values.shape[1] - beams, 0)]:
        rises = len(values) > 1 and (np.diff(values[:, 0].real) > 0).all()
        is_no_reading = np.nanmin(np.r_[values[:, 0].real, np.inf]) > np.nanmax(values[:, 1:].real)
        counts = rises and (is_no_reading or np.all(np.diff(values[:, 0]) == 1))
        if not (counts or _words(name) & {"sweep", "time", "timestamp", "t", *_COUNTERS}):
            break
        values = values[:, 1:]
    return values

# SPDX-License-Identifier: GPL-3.0-or-later
"""Reports that are one array for each field: .npz and .mat."""

import itertools
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.estimation.result import centre_slice
from ..files import replacing
from .lines import JsonLinesWriter, Writer, read_json_lines
from .records import (
    ARRAY_FIELDS,
    BEAM_FIELDS,
    CHAIN_FIELDS,
    FLAG_FIELDS,
    FORMAT_VERSION,
    MATRIX_FIELDS,
    PATH_FIELDS,
    TEXT_FIELDS,
    WHOLE_FIELDS,
    Record,
)

_TEXTS = (*TEXT_FIELDS, "flags")
_OF_THE_FILE = "frequency", "frequency_hz"  # of `channel`, and the same for every frame


class SpooledWriter(Writer):
    """For formats that are written whole. Until then the records stand in a JSON Lines file
    beside the report, which costs no memory and outlives a crash or a full disk."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # An earlier crash may have left its records under the plain name.
        names = (f"{path.name}.partial{k if k > 1 else ''}.jsonl" for k in itertools.count(1))
        self._spool_path = next(p for p in map(path.with_name, names) if not p.exists())
        self._spool: JsonLinesWriter | None = JsonLinesWriter(self._spool_path)
        self._is_whole = True

    def write(self, record: Record) -> None:
        try:
            if self._spool is None:
                spool = JsonLinesWriter(self._spool_path)
                for earlier in self.reopen():
                    spool.write(earlier)
                self._spool = spool  # only now, or a flush would replace the report with a part
            self._spool.write(record)
        except OSError as error:
            self._is_whole = False
            raise self._explained(error) from None

    def flush(self) -> None:
        if self._spool is None or not self._is_whole:
            return
        try:
            self._spool.flush()
            self.save(self._spool_path)
        except OSError as error:
            raise self._explained(error) from None
        self._spool.close()
        self._spool = None
        self._spool_path.unlink()

    def _explained(self, error: OSError) -> OSError:
        """Says what has outlived the failure."""
        spool = self._spool_path
        if self._spool and spool.exists() and spool.stat().st_size:
            kept = f"the records {'' if self._is_whole else 'up to then '}are in {spool}"
        else:
            kept = "no new record was saved"
            spool.unlink(missing_ok=True)
        return OSError(error.errno, f"{error.strerror}; {kept}", str(self.path))

    def save(self, spool: Path) -> None:
        raise NotImplementedError

    def reopen(self) -> Iterable[Record]:
        """The records that the next `save` would otherwise lose."""
        return ()


def _as_array(name: str, value: Any) -> NDArray[Any]:
    if name in ("response", "channel", *BEAM_FIELDS, *MATRIX_FIELDS):
        return np.array(value, float).view(complex)[..., 0]
    plain = name in _TEXTS + WHOLE_FIELDS + FLAG_FIELDS
    return np.array(value) if plain else np.array(value, float)


def _with_tx(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Of a response."""
    return shape if len(shape) == 3 else (shape[0], 1, shape[1])


def _flattened(spool: Path) -> Iterator[Record]:
    for record in read_json_lines(spool):
        yield record | ({"flags": " ".join(record["flags"])} if "flags" in record else {})


def _to_arrays(spool: Path) -> dict[str, Any]:
    """Frames come first. Absent values are NaN, and `response` is centred among zeros."""
    layout: dict[str, tuple[tuple[int, ...], np.dtype]] = {"start": ((), np.dtype(np.int64))}
    count = 0
    for record in _flattened(spool):
        count += 1
        for name, value in record.items():
            if name not in layout or isinstance(value, list | str):
                array = _as_array(name, value)
                shape, dtype = layout.get(name, (array.shape, array.dtype))
                if name == "response" and len(shape) != array.ndim:  # one row, and several
                    shape, array = _with_tx(shape), array.reshape(_with_tx(array.shape))
                layout[name] = (
                    tuple(map(max, shape, array.shape)),
                    np.result_type(dtype, array.dtype),
                )
    arrays: dict[str, Any] = {
        name: np.full((count, *shape), np.nan)
        if dtype.kind == "f"
        else np.zeros((count, *shape), dtype)
        for name, (shape, dtype) in layout.items()
    }
    for frame, record in enumerate(_flattened(spool)):
        for name, value in record.items():
            if name == "response":
                taps = _as_array(name, value)
                taps = taps.reshape(_with_tx(taps.shape) if arrays[name].ndim > 3 else taps.shape)
                middle = centre_slice(arrays[name].shape[-1], taps.shape[-1])
                arrays[name][(frame, *map(slice, taps.shape[:-1]), middle)] = taps
            elif isinstance(value, list):
                array = _as_array(name, value)
                arrays[name][(frame, *map(slice, array.shape))] = array
            elif value is not None:
                arrays[name][frame] = value
    if "channel" in arrays:
        arrays["frequency"] = np.fft.fftfreq(count := arrays["channel"].shape[-1])
        if len(spacings := np.unique(arrays.get("spacing_hz", []))) == 1:
            arrays["frequency_hz"] = arrays["frequency"] * count * spacings[0]
    return arrays | {"format_version": FORMAT_VERSION}


class ArrayWriter(SpooledWriter):
    def save(self, spool: Path) -> None:
        arrays = _to_arrays(spool)
        with replacing(self.path) as file:
            if self.path.suffix.lower() == ".npz":
                # np.savez would leave the archive open on a full disk.
                with zipfile.ZipFile(file, "w") as archive:
                    for name, array in arrays.items():
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.save(member, array)
                return
            from scipy.io import savemat

            # Cell arrays, since MATLAB pads the rows of a character matrix with spaces.
            texts = {name: arrays[name] for name in _TEXTS if name in arrays}
            escaped = (np.char.encode(each, "utf-8", "backslashreplace") for each in texts.values())
            cells = {
                name: np.char.decode(each, "utf-8").astype(object)
                for name, each in zip(texts, escaped, strict=True)
            }
            savemat(file, arrays | cells, oned_as="column")

    def reopen(self) -> Iterable[Record]:
        return read_arrays(self.path)


def _load_matlab(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    arrays = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    for name in _TEXTS:
        if name in arrays:
            arrays[name] = np.array(["".join(cell) for cell in arrays[name].ravel()])
    return arrays


def read_arrays(path: Path) -> Iterator[Record]:
    if path.suffix.lower() == ".npz":
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
    else:
        arrays = _load_matlab(path)
    tx = max(int(np.max(arrays.get("tx", 1))), 1)
    version = int(arrays.pop("format_version").item())
    arrays = {name: each for name, each in arrays.items() if name not in _OF_THE_FILE}
    for frame in range(arrays["start"].size):
        row = {name: np.ravel(column[frame]) for name, column in arrays.items()}
        chains = np.count_nonzero(~np.isnan(row["amplitude"])) if "amplitude" in row else None
        record: Record = {"format_version": version}
        used = int(row["tx"][0]) or 1 if "tx" in row else 1
        for name, values in row.items():
            if name == "response":
                padded = values.reshape(len(row["amplitude"]), tx, -1)
                taps = padded[:chains, :used, centre_slice(padded.shape[2], int(row["taps"][0]))]
                taps = taps[:, 0] if used == 1 else taps
                record[name] = np.stack([taps.real, taps.imag], axis=-1).tolist()
            elif name in ARRAY_FIELDS:
                own = values.reshape(len(row["amplitude"]), tx, -1)[:chains, :used]
                record[name] = np.stack([own.real, own.imag], -1) if name == "channel" else own
            elif name == "tx" and not values[0]:
                continue
            elif name in CHAIN_FIELDS:
                record[name] = values[:chains].tolist()
            elif name in PATH_FIELDS and "paths" in row:
                if not np.isnan(values).all():
                    record[name] = values[: int(row["paths"][0])].tolist()
            elif name in BEAM_FIELDS + MATRIX_FIELDS:
                values = arrays[name][frame] if name in MATRIX_FIELDS else values
                record[name] = np.stack([values.real, values.imag], axis=-1).tolist()
            elif name == "flags":
                record[name] = values.item().split()
            elif name in FLAG_FIELDS:
                record[name] = bool(values[0])
            elif values[0] == values[0] and values.item() != "":
                record[name] = values.item()
        yield record

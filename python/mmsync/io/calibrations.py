# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration files: one JSON object."""

import json
import os
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..dsp.checks import chain_count, positive_number, real_number, whole_number
from ..dsp.correction.calibration import MOST_DELAY, Calibration
from .files import PathLike, decode_text, existing_file, reading, replacing
from .reports.records import to_json

CalibrationSource: TypeAlias = PathLike | Calibration

_VERSION_KEY, _VERSION = "calibration_format", 1
_LARGEST = 2**22  # bytes
_LIMITS = {"gain": (1e-9, 1e9), "phase": (-7, 7), "delay": (-MOST_DELAY, MOST_DELAY)}


def write_calibration(calibration: Calibration, path: Path) -> None:
    fields = {name: np.asarray(value).tolist() for name, value in vars(calibration).items()}
    lines = (
        to_json({name: value})[1:-1] for name, value in ({_VERSION_KEY: _VERSION} | fields).items()
    )
    with replacing(path) as file:
        file.write(("{\n  " + ",\n  ".join(lines) + "\n}\n").encode())


def read_calibration(source: CalibrationSource) -> Calibration:
    """What `mmsync calibrate` saved."""
    if isinstance(source, Calibration):
        return source
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"a calibration is a file from mmsync calibrate, not a {type(source).__name__}"
        )
    path = existing_file(source)
    with reading(path, "a calibration"):
        whole_number("its size in bytes", path.stat().st_size, 1, _LARGEST)
        stored = json.loads(decode_text(path.read_bytes(), path))
        if not isinstance(stored, dict) or _VERSION_KEY not in stored:
            raise ValueError(f"it has no {_VERSION_KEY}")
        if whole_number(_VERSION_KEY, stored[_VERSION_KEY], 1) > _VERSION:
            raise ValueError(f"its format, {stored[_VERSION_KEY]}, needs a newer gr-mmsync")
        chains, columns = chain_count(len(stored.get("gain", ()))), {}
        for name, limits in _LIMITS.items():
            values, errors = stored.get(name, ()), stored.get(f"{name}_std", [None] * chains)
            if not len(values) == len(errors) == chains:
                raise ValueError(f"{name} and {name}_std need a value for each of {chains} chains")
            columns[name] = np.array([real_number(name, value, *limits) for value in values])
            columns[f"{name}_std"] = np.array(errors, float)
        carrier, rate = (
            None if stored.get(name) is None else positive_number(name, stored[name])
            for name in ("carrier", "sample_rate")
        )
        return Calibration(**columns, carrier=carrier, sample_rate=rate)

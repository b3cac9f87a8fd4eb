# SPDX-License-Identifier: GPL-3.0-or-later
"""What recorders put into their files' names."""

import re
from pathlib import Path
from typing import NamedTuple

_GQRX = re.compile(r"_\d{8}_\d{6}_(\d+)_(\d+)_fc\.raw$")
# SDR#, SDR++, HDSDR and SDRuno.
_CARRIER = re.compile(r"(?:SDRSharp|baseband|HDSDR|SDRuno)(?:_[\dZ-]+)*_(\d+)(k?)Hz", re.I)
_AUDIO = re.compile(r"(SDRSharp_.*Hz_AF|HDSDR_.*Hz_AF|gqrx_\d{8}_\d{6}_\d+)\.wav$", re.I)


class Named(NamedTuple):
    format: str | None = None
    rate: float | None = None
    carrier: float | None = None


def from_the_name(path: Path, real: bool) -> Named:
    if _AUDIO.search(path.name):
        if real:
            return Named()
        raise ValueError(
            f"{path} is demodulated audio by its name; give --real, or record the baseband"
        )
    if gqrx := _GQRX.search(path.name):
        return Named("cf32", float(gqrx[2]) or None, float(gqrx[1]) or None)
    if tuned := _CARRIER.search(path.name):
        return Named(carrier=float(tuned[1]) * (1e3 if tuned[2] else 1) or None)
    return Named()

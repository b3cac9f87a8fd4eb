# SPDX-License-Identifier: GPL-3.0-or-later
"""The best beams as a table of what each antenna's signal is multiplied by."""

from pathlib import Path

import numpy as np

from .files import refuse_replacing_other_text, replacing
from .reports.lines import Writer
from .reports.records import Record

_HEADER = "end,antenna,amplitude,phase_deg"


class WeightsWriter(Writer):
    """Keeps the last sweep's."""

    def __init__(self, path: Path, phase_bits: int | None, has_tx: bool) -> None:
        refuse_replacing_other_text(
            path, "a table of weights", lambda head: head.startswith(_HEADER)
        )
        self._path, self._bits, self._has_tx = path, phase_bits, has_tx
        self._last: Record = {}

    def write(self, record: Record) -> None:
        self._last = record

    def flush(self) -> None:
        if not self._last:
            return
        lines = [_HEADER + ",state" * bool(self._bits)]
        # A chain's output is w^H x, so the receiver multiplies by the conjugate.
        ends = [("rx", "combiner", -1j), ("tx", "precoder", 1j)][: 1 + self._has_tx]
        for end, field, imaginary in ends:
            weights = np.array(self._last[field]) @ [1, imaginary]
            phases = np.degrees(np.angle(weights * weights[0].conj())).round(3) % 360
            for k, (amplitude, phase) in enumerate(
                zip(np.abs(weights) / np.abs(weights).max(), phases, strict=True)
            ):
                state = (
                    f",{round(phase / 360 * 2**self._bits) % 2**self._bits}" if self._bits else ""
                )
                lines.append(f"{end},{k},{amplitude:.4f},{phase:.3f}{state}")
        with replacing(self._path) as file:
            file.write(("\n".join(lines) + "\n").encode())

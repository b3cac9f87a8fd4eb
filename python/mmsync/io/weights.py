# SPDX-License-Identifier: GPL-3.0-or-later
"""The best beams as a table of what each antenna's signal is multiplied by."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..dsp.checks import ComplexArray
from .files import first_text, refuse_replacing, replacing
from .reports.lines import Writer
from .reports.records import Record

_HEADER = "end,antenna,amplitude,phase_deg"


class WeightsWriter(Writer):
    """Keeps the last sweep's. Without one, an earlier run's table is emptied."""

    def __init__(self, path: Path, phase_bits: int | None, has_tx: bool) -> None:
        refuse_replacing(
            path, "a table of weights", lambda old: first_text(old)[: len(_HEADER)] in ("", _HEADER)
        )
        self._path, self._bits, self._has_tx = path, phase_bits, has_tx
        self._last: Record = {}

    def write(self, record: Record) -> None:
        self._last = record

    def _cells(self, weight: complex, is_analog: bool = True) -> str:
        phase = round(np.degrees(np.angle(weight)), 3) % 360
        cells = f"{abs(weight):{'.4f' if is_analog else '.6g'}},{phase:.3f}"
        if not self._bits:
            return cells
        return f"{cells},{round(phase / 360 * 2**self._bits) % 2**self._bits if is_analog else ''}"

    def _beam(self, end: str, weights: ComplexArray) -> Iterator[str]:
        for k, weight in enumerate(
            weights * np.exp(-1j * np.angle(weights[0])) / abs(weights).max()
        ):
            yield f"{end},{k},{self._cells(weight)}"

    def _matrices(self, end: str, analog: ComplexArray, baseband: ComplexArray) -> Iterator[str]:
        """The shifters have unit gain, and the baseband makes up for that."""
        scale = abs(analog).max()
        for (chain, antenna), weight in np.ndenumerate(analog.T / scale):
            yield f"{end},{antenna},{self._cells(weight)},{chain},"
        for (stream, chain), weight in np.ndenumerate(baseband.T * scale):
            yield f"{end},,{self._cells(weight, False)},{chain},{stream}"

    def flush(self) -> None:
        if not self._last and not self._path.is_file():
            return
        is_hybrid = "streams" in self._last
        lines = [_HEADER + ",state" * bool(self._bits) + ",chain,stream" * is_hybrid]
        # A chain's output is w^H x, so the receiver multiplies by the conjugate.
        ends = [("rx", "combiner", -1j), ("tx", "precoder", 1j)][: 1 + self._has_tx]
        for end, field, imaginary in ends if self._last else ():
            stages = ("analog_", "baseband_") if is_hybrid else ("",)
            weights = [np.array(self._last[stage + field]) @ [1, imaginary] for stage in stages]
            lines += self._matrices(end, *weights) if is_hybrid else self._beam(end, *weights)
        with replacing(self._path) as file:
            file.write(("\n".join(lines) + "\n").encode())

# SPDX-License-Identifier: GPL-3.0-or-later
"""The readable report: a row for each frame, and then a summary."""

import math

from ..io.reports.lines import Lines, Writer
from ..io.reports.records import Record
from .console import clear_progress
from .summary import Summary

_CHAINS_IN_A_ROW = 4
_ROW = "{:>11} {:>6} {:>25}{:>14} {:>5}  {:<10}{}\n".format


def with_error(value: float, error: float) -> str:
    """The value to as many places as its error bar deserves."""
    places = min(max(1 - math.floor(math.log10(error)), 0), 9) if error > 0 else 6
    return f"{value:+.{places}f} ± {error:.{places}f}"


def snr_text(snr: float, error: float) -> str:
    """An unbiased SNR can fall below zero, where decibels have no meaning."""
    if snr <= error:
        return "in the noise"
    return f"{10 * math.log10(snr):.2f} ± {10 / math.log(10) * error / snr:.2f}"


class TableWriter(Writer):
    def __init__(self, target: int) -> None:
        self._lines = Lines(target)
        self._section: tuple[str, bool] | None = None
        self._summary = Summary()

    def write(self, record: Record) -> None:
        clear_progress()
        section = record.get("recording", ""), "cfo_hz" in record
        if section != self._section:
            self.flush()
            self._lines.write(self._heading(record, first=self._section is None))
            self._section = section
        cfo, cfo_std = (
            (record["cfo_hz"], record["cfo_std_hz"])
            if section[1]
            else (record["cfo"], record["cfo_std"])
        )
        phases = record["phase"]
        self._summary.add(record, cfo)
        noise = "correlated" if record["noise_correlated"] else record["noise"]
        shown = "".join(f"{phase:+7.2f}" for phase in phases[:_CHAINS_IN_A_ROW])
        if "arrival_deg" in record:
            shown += f"  from {with_error(record['arrival_deg'], record['arrival_std_deg'])}°"
        marks = "".join(f"  ! {flag}" for flag in record["flags"])
        self._lines.write(
            _ROW(
                record["start"],
                f"{record['score']:.3f}",
                with_error(cfo, cfo_std) + ("!" if record["cfo_clipped"] else " "),
                snr_text(record["snr_unbiased"], record["snr_std"]),
                record["taps"],
                noise,
                shown + (" ..." if len(phases) > _CHAINS_IN_A_ROW else "") + marks,
            )
        )

    def _heading(self, record: Record, first: bool) -> str:
        title = "" if first else "\n"
        if name := record.get("recording"):
            printable = "".join(c if c.isprintable() else "?" for c in name)
            rate = f", {record['cfo_hz'] / record['cfo']:.9g} S/s" if record.get("cfo_hz") else ""
            title += f"{printable}: {len(record['phase'])} chain(s){rate}\n"
        cfo = "CFO (Hz) " if "cfo_hz" in record else "CFO (cycles/sample) "
        return title + _ROW("start", "score", cfo, "SNR (dB)", "taps", "noise", "  phase (rad)")

    def flush(self) -> None:
        """Sums up the rows since the last heading."""
        if self._summary.frames and self._section:
            self._lines.write(self._summary.text("Hz" if self._section[1] else "cycles/sample"))
            self._summary = Summary()

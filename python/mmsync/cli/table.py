# SPDX-License-Identifier: GPL-3.0-or-later
"""The readable report: a row for each frame, and then a summary."""

from collections import defaultdict
from functools import partial

from ..dsp.units import si_text, snr_text, with_error
from ..io.reports.lines import Lines, Writer
from ..io.reports.records import Record, cfo_text, payload_holds
from ..io.reports.summaries import PeriodAt
from .console import clear_progress
from .summary import FOOTNOTE, Summary

_CHAINS_IN_A_ROW = 4
_ROW = "{:>13} {:>6} {:>27}{:>14}{} {:>5}  {:<10}{}\n".format


def _printable(name: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in name)


def _evm_text(record: Record) -> str:
    if "evm_db" not in record:
        return ""
    return f"{record['evm_db']:10.1f}" if payload_holds(record) else f"{'-':>10}"


class TableWriter(Writer):
    def __init__(self, target: int, period_at: PeriodAt) -> None:
        self._lines = Lines(target)
        self._section: tuple[str, bool] | None = None
        self._summaries: dict[str, Summary] = defaultdict(partial(Summary, period_at))

    def write(self, record: Record) -> None:
        clear_progress()
        section = record.get("recording", ""), "cfo_hz" in record
        if section != self._section:
            self.flush()
            self._lines.write(self._heading(record, first=self._section is None))
            self._section = section
        phases = record["phase"]
        self._summaries[name := record.get("training", "")].add(record)
        noise = "correlated" if record["noise_correlated"] else record["noise"]
        shown = "".join(f"{phase:+7.2f}" for phase in phases[:_CHAINS_IN_A_ROW])
        if "arrival_deg" in record:
            shown += f"  from {with_error(record['arrival_deg'], record['arrival_std_deg'])}°"
        marks = f"  {_printable(name)}" * bool(name) + "".join(
            f"  ! {flag}" for flag in record["flags"]
        )
        self._lines.write(
            _ROW(
                f"{record['capture']}:{record['start']}"
                if "capture" in record
                else record["start"],
                f"{record['score']:.3f}",
                cfo_text(record, plain_unit="") + ("!" if record["cfo_clipped"] else " "),
                snr_text(record["snr_unbiased"], record["snr_std"]),
                _evm_text(record),
                record["taps"],
                noise,
                shown + (" ..." if len(phases) > _CHAINS_IN_A_ROW else "") + marks,
            )
        )

    def _heading(self, record: Record, first: bool) -> str:
        title = "" if first else "\n"
        if name := record.get("recording"):
            rate = (
                ", " + si_text(record["cfo_hz"] / record["cfo"], "S/s", ".9g")
                if record.get("cfo_hz")
                else ""
            )
            title += f"{_printable(name)}: {len(record['phase'])} chain(s){rate}\n"
        cfo = "CFO " if "cfo_hz" in record else "CFO (cycles/sample) "
        return title + _ROW(
            "capture:start" if "capture" in record else "start",
            "score",
            cfo,
            "SNR (dB)",
            f"{'EVM (dB)':>10}" * ("evm_db" in record),
            "taps",
            "noise",
            "  phase (rad)",
        )

    def flush(self) -> None:
        """Sums up the rows since the last heading."""
        texts = [
            summary.text(f"{_printable(name)}: " * bool(name))
            for name, summary in sorted(self._summaries.items())
            if summary.frames
        ]
        self._lines.write("".join(texts) + FOOTNOTE * bool(texts))
        self._summaries.clear()

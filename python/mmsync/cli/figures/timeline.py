# SPDX-License-Identifier: GPL-3.0-or-later
"""--plot: CFO, SNR and inter-chain phase over time, with error bars."""

import math
from array import array
from pathlib import Path

import numpy as np

from ..._kernels import EvenSample
from ...dsp.checks import FloatArray
from ...dsp.summary.summariser import Summariser
from ...dsp.units import prefixed
from ...io.reports.lines import Writer
from ...io.reports.records import Record
from .canvas import new_figure, save_figure

_MOST_CHAINS = 10  # as many as there are colours
_MOST_FRAMES = 4096


class TimelineWriter(Writer):
    """Keeps every frame of a short run, and evenly spaced ones of a long run."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows = EvenSample(_MOST_FRAMES)
        self._title, self._along, self._trend = "", "sample", Summariser()

    def write(self, record: Record) -> None:
        self._title = record.get("recording", "")
        scalars = ("start", "time", "cfo", "cfo_std", "cfo_hz", "cfo_std_hz")
        row = array("d", [record.get(name, math.nan) for name in scalars])
        if "capture" in record:  # the starts and times of a stack begin anew in each
            row[0], row[1], self._along = record["capture"], math.nan, "capture"
        row.append(bool(record["flags"]))
        for name in ("chain_snr_unbiased", "chain_snr_std", "relative_phase", "relative_phase_std"):
            row.extend(record[name][:_MOST_CHAINS])
        self._rows.add(row)
        self._trend.add(record)

    def flush(self) -> None:
        if not self._rows.count:
            return
        table = np.array(self._rows.items).T
        start, time, cfo, cfo_std, cfo_hz, cfo_std_hz, flagged = table[:7]
        snr, snr_std, phase, phase_std = np.split(table[7:], 4)
        figure = new_figure(9, 8 if len(snr) > 1 else 5.5)
        axes = figure.subplots(3 if len(snr) > 1 else 2, sharex=True)
        timed = np.isfinite(time).all()
        x = 1e3 * (time - time[0]) if timed else start

        def draw(panel: int, y: FloatArray, error: FloatArray, chain: int | None = None) -> None:
            style = {"color": "k" if chain is None else f"C{chain}"}
            style |= {} if chain is None else {"label": f"chain {chain}"}
            size = 4 if len(x) < 200 else 1.5
            axes[panel].errorbar(
                x, y, error, fmt="o", markersize=size, elinewidth=size / 4, **style
            )

        in_hz = np.isfinite(cfo_hz).all()
        scale, unit = prefixed(np.abs(cfo_hz).max()) if in_hz else (1, "cycles/sample")
        shown_cfo, shown_std = (cfo_hz / scale, cfo_std_hz / scale) if in_hz else (cfo, cfo_std)
        draw(0, shown_cfo, shown_std)
        trend = self._trend.result(None)[0]
        if sloped := trend.get("drift") is not None:
            line = trend["cfo"] + trend["drift"] * (start - trend["sample"])
            to_unit = (self._trend.rate or 0) / scale if in_hz else 1
            axes[0].plot(x, line * to_unit, "C1", label="fitted", zorder=4)
        if flagged.any():
            axes[0].plot(x[flagged > 0], shown_cfo[flagged > 0], "rx", label="flagged", zorder=3)
        if sloped or flagged.any():
            axes[0].legend(loc="center left", bbox_to_anchor=(1, 0.5))
        snr = np.where(snr > snr_std, snr, np.nan)  # decibels mean nothing for a chain in the noise
        for chain in range(len(snr)):
            draw(1, 10 * np.log10(snr[chain]), 10 / np.log(10) * snr_std[chain] / snr[chain], chain)
            if chain:
                draw(2, phase[chain], phase_std[chain], chain)

        labels = (f"CFO ({unit})", "SNR (dB)", "phase from chain 0 (rad)")
        for panel, label in zip(axes, labels, strict=False):
            panel.set_ylabel(label)
            panel.grid(alpha=0.3)
        if len(snr) > 1:
            axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
        axes[-1].set_xlabel("time from the first frame (ms)" if timed else self._along)
        shown = f", 1 in {self._rows.stride} shown" if self._rows.stride > 1 else ""
        title = f"{Path(self._title).name} ({self._rows.count} frames{shown}; bars are ±1σ)"
        figure.suptitle(title.strip().replace("$", r"\$"))  # a file's name is no formula
        save_figure(figure, self._path)

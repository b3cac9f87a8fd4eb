# SPDX-License-Identifier: GPL-3.0-or-later
"""--plot: CFO, SNR and inter-chain phase over time; the payloads' symbols; and the channel."""

import math
from array import array
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..._kernels import EvenSample
from ...dsp.checks import FloatArray
from ...dsp.summary.summariser import Summariser
from ...dsp.units import prefixed
from ...io.reports.lines import Writer
from ...io.reports.records import Record, payload_holds
from .canvas import new_figure, save_figure
from .channel import ChannelPanels
from .payload import PayloadPanels

_MOST_CHAINS = 10  # as many as there are colours
_MOST_FRAMES, _MOST_TRAININGS = 4096, 8
_LEGEND = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}


def _plain(text: str) -> str:
    """A user's name is no formula."""
    return text.replace("$", r"\$")


class _Series:
    """One training's frames: all of a short run, and evenly spaced ones of a long run."""

    def __init__(self) -> None:
        self.rows, self._trend = EvenSample(_MOST_FRAMES), Summariser()
        self._along, self.channel, self.payload = "sample", ChannelPanels(), PayloadPanels()

    def add(self, record: Record) -> None:
        scalars = ("start", "time", "cfo", "cfo_std", "cfo_hz", "cfo_std_hz")
        row = array("d", [record.get(name, math.nan) for name in scalars])
        if "capture" in record:  # the starts and times of a stack begin anew in each
            row[0], row[1], self._along = record["capture"], math.nan, "capture"
        row.append(bool(record["flags"]))
        row.append(record["evm_db"] if payload_holds(record) else math.nan)
        for name in ("chain_snr_unbiased", "chain_snr_std", "relative_phase", "relative_phase_std"):
            row.extend(record[name][:_MOST_CHAINS])
        self.rows.add(row)
        self._trend.add(record)
        self.channel.add(record)
        self.payload.add(record)

    def draw(self, axes: list[Any], since: float, legend: bool) -> None:
        """The panels are those of CFO, SNR, phase if there are several chains, and EVM if any."""
        table = np.array(self.rows.items).T
        start, time, cfo, cfo_std, cfo_hz, cfo_std_hz, flagged, evm = table[:8]
        snr, snr_std, phase, phase_std = np.split(table[8:], 4)
        timed = np.isfinite(time).all()
        x, size = 1e3 * (time - since) if timed else start, 4 if len(start) < 200 else 1.5

        def draw(panel: int, y: FloatArray, error: Any, chain: int | None = None) -> None:
            style = {"color": "k"} if chain is None else {"color": f"C{chain}"}
            style |= {} if chain is None else {"label": f"chain {chain}"}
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
            axes[0].legend(**_LEGEND if legend else {"fontsize": "small"})
        snr = np.where(snr > snr_std, snr, np.nan)  # decibels mean nothing for a chain in the noise
        for chain in range(len(snr)):
            draw(1, 10 * np.log10(snr[chain]), 10 / np.log(10) * snr_std[chain] / snr[chain], chain)
            if chain:
                draw(2, phase[chain], phase_std[chain], chain)
        if len(snr) > 1 and legend:
            axes[1].legend(**_LEGEND)
        labels = [f"CFO ({unit})", "SNR (dB)", *["phase from chain 0 (rad)"] * (len(snr) > 1)]
        if len(axes) > len(labels):
            draw(-1, evm, None)
        for panel, label in zip(axes, [*labels, "EVM (dB)"], strict=False):
            panel.set_ylabel(label)
            panel.grid(alpha=0.3)
        axes[-1].set_xlabel("time from the first frame (ms)" if timed else self._along)


class TimelineWriter(Writer):
    """Gives each training a column of panels."""

    takes_symbols = True

    def __init__(self, path: Path, wants_channel: bool = False) -> None:
        self._path, self._first, self._wants_channel = path, Record(), wants_channel
        self._series: dict[str, _Series] = defaultdict(_Series)

    def write(self, record: Record) -> None:
        self._first = self._first or record
        self._series[record.get("training", "")].add(record)

    def flush(self) -> None:
        if not self._series:
            return
        shown = dict(sorted(self._series.items())[:_MOST_TRAININGS])
        has_symbols, several = "symbols" in self._first, len(shown) > 1
        over_time = 2 + (len(self._first["phase"]) > 1) + has_symbols
        has_a_row = any(series.payload.needs_a_row for series in shown.values())
        beside, below = (has_symbols and not has_a_row and x for x in (not several, several))
        width = 4.5 * len(shown) + 1 if several else 9 + 4 * has_symbols
        heights = [min(2.5 * over_time, 8.5) + 3.5 * below]
        rows: list[list[ChannelPanels | PayloadPanels]] = []
        if has_a_row:
            rows.append([series.payload for series in shown.values()])
        if self._wants_channel or any(each.channel.is_worth_showing for each in shown.values()):
            rows.append([series.channel for series in shown.values()])
        if rows:
            width, heights = (
                width if several else 13,
                heights + [7.5 if several else 3.5] * len(rows),
            )
        figure = new_figure(width, 0.5 + sum(heights))
        upper, *lower = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
        for part, row in zip(lower, rows, strict=True):
            for panels, place in zip(row, part.add_gridspec(1, len(shown)), strict=True):
                panels.draw(part, place, side_by_side=not several)
        grid = upper.add_gridspec(
            over_time + below,
            len(shown) + beside,
            height_ratios=[1] * over_time + [1.7] * below,
            width_ratios=[2] * len(shown) + [1.2] * beside,
        )
        for column, (name, series) in enumerate(shown.items()):
            axes = [upper.add_subplot(grid[row, column]) for row in range(over_time)]
            for panel in axes[:-1]:
                panel.sharex(axes[-1])
                panel.tick_params(labelbottom=False)
            series.draw(axes, self._first.get("time", math.nan), column == len(shown) - 1)
            axes[0].set_title(_plain(Path(name).name), fontsize="medium", pad=14 * bool(name))
            if beside or below:
                place = grid[:, 1] if beside else grid[-1, column]
                series.payload.draw_symbols(upper.add_subplot(place))
        count = sum(series.rows.count for series in self._series.values())
        stride = max(series.rows.stride for series in shown.values())
        parts = [f"{count} frames", *[f"1 in {stride} shown"] * (stride > 1)]
        parts += [f"{len(shown)} of {len(self._series)} trainings"] * (shown != self._series)
        title = f"{Path(self._first.get('recording', '')).name} ({', '.join(parts)}; bars are ±1σ)"
        figure.suptitle(_plain(title.strip()))
        save_figure(figure, self._path)

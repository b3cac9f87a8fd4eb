# SPDX-License-Identifier: GPL-3.0-or-later
"""A sweep's arrival-departure map, and the patterns of its best beams."""

from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...dsp.beams.arrays.array import Array
from ...dsp.checks import ComplexArray, FloatArray
from ...io.reports.lines import Writer
from ...io.reports.records import Record
from .canvas import new_figure, save_figure

_RANGE_DB, _POINTS = 35, 721
_TRACKED = (
    "time",
    "sweep",
    "start",
    "track",
    "arrival_deg",
    "departure_deg",
    "gain_db",
    "beam_snr_db",
)


def _azimuths(array: Array) -> FloatArray:
    manifold = array._manifold
    ends = manifold.angles(
        np.array([manifold.low, manifold.high]) * (np.arange(manifold.dims) == 0)
    )[:, 0]
    return np.linspace(ends[0], max(ends[1], ends[0] + 0.01), _POINTS)


def _decibels(amplitude: ComplexArray) -> FloatArray:
    return 20 * np.log10(np.abs(amplitude) + 1e-30)


class _Side:
    """One end of the link, cut at the strongest path's elevation."""

    def __init__(self, record: Record, name: str, array: Array, beam: str) -> None:
        self.name, self.beam_name, self.azimuths = name, beam, np.degrees(_azimuths(array))
        self.found = np.array(record[f"{name}_deg"])
        elevation = np.radians(record.get(f"{name}_elevation_deg", 0 * self.found))
        scan = array.steering(np.radians(self.azimuths), elevation[0]).conj().T
        self.of_paths = scan @ array.steering(np.radians(self.found), elevation)
        stages = ("analog_", "baseband_") if "streams" in record else ("",)
        beams = reduce(np.matmul, (np.array(record[stage + beam]) @ [1, 1j] for stage in stages))
        beams = beams / (np.linalg.norm(beams, axis=0) + 1e-30)  # one for each stream
        self.pattern = _decibels(scan @ beams * np.sqrt(array.size))

    def draw(self, axes: Any) -> None:
        axes.plot(self.azimuths, self.pattern)
        top = self.pattern.max() + 3
        axes.plot(self.found, np.full(len(self.found), top - 1), "rv", label="paths")
        axes.set(
            title=("Each stream's " if self.pattern.ndim > 1 else "The best ") + self.beam_name,
            xlabel=f"{self.name} (°)",
            ylabel="gain (dB)",
        )
        axes.set(ylim=(top - _RANGE_DB, top), xlim=self.azimuths[[0, -1]])
        axes.grid(alpha=0.3)


def draw_beams(
    figure: Any, record: Record, rx: Array, tx: Array | None, truth: Record | None = None
) -> None:
    sides = [_Side(record, "arrival", rx, "combiner")]
    sides += [_Side(record, "departure", tx, "precoder")] if tx else []
    gains = 10 ** ((np.array(record["gain_db"]) - record["gain_db"][0]) / 20 + 0j)
    rx_response = sides[0].of_paths * gains * np.exp(1j * np.array(record.get("gain_phase", 0)))
    grid = figure.add_gridspec(len(sides), 2, width_ratios=(1, 1))
    for row, side in enumerate(sides):
        side.draw(figure.add_subplot(grid[row, 1]))
    axes = figure.add_subplot(grid[:, 0])
    if tx:
        level = _decibels(rx_response @ sides[1].of_paths.conj().T)
        edges = (*sides[1].azimuths[[0, -1]], *sides[0].azimuths[[0, -1]])
        image = axes.imshow(
            level - level.max(), origin="lower", extent=edges, aspect="auto", vmin=-_RANGE_DB
        )
        figure.colorbar(image, ax=axes, label="dB")
        axes.plot(sides[1].found, sides[0].found, "r+", markersize=9, label="found")
        if truth:
            axes.plot(
                truth["departure_deg"],
                truth["arrival_deg"],
                "wo",
                ms=13,
                fillstyle="none",
                label="true",
            )
        axes.set(xlabel="departure (°)", ylabel="arrival (°)")
        axes.legend(facecolor="0.7", loc="best")
    else:
        axes.errorbar(sides[0].found, _decibels(gains), xerr=record["arrival_std_deg"], fmt="ro")
        axes.set(
            xlabel="arrival (°)", ylabel="dB", xlim=sides[0].azimuths[[0, -1]], ylim=(-_RANGE_DB, 3)
        )
        axes.grid(alpha=0.3)
    name = f"sweep {record['sweep']}" if "sweep" in record else f"the sweep at {record['start']}"
    axes.set_title(f"The channel of {name}: {record['paths']} path(s)")


def _draw_tracks(figure: Any, records: list[Record]) -> None:
    """The larger a dot, the nearer its path is to the sweep's strongest."""
    clock = next(name for name in ("time", "sweep", "start") if name in records[0])
    x = np.array([record[clock] for record in records], float)
    x -= x[0] * (clock == "time")
    ends = [name for name in ("arrival", "departure") if f"{name}_deg" in records[0]]
    *of_angles, of_level = figure.subplots(1, len(ends) + 1, sharex=True)
    when = x.repeat([len(record["track"]) for record in records])
    tracks = np.concatenate([record["track"] for record in records])
    below = np.concatenate([np.subtract(r["gain_db"][0], r["gain_db"]) for r in records])
    colours = [f"C{k % 10}" for k in tracks]
    for axes, name in zip(of_angles, ends, strict=True):
        angles = np.concatenate([record[f"{name}_deg"] for record in records])
        axes.scatter(when, angles, 1 + 20 * 10 ** (-below / 15), colours, linewidths=0)
        axes.set(title=f"Each track's {name}", ylabel="°")
    has_snr = "beam_snr_db" in records[0]
    levels = [r["beam_snr_db"] if has_snr else r["gain_db"][0] for r in records]
    of_level.plot(x, levels, "0.7", zorder=0)
    of_level.scatter(x, levels, 12, [f"C{record['track'][0] % 10}" for record in records])
    of_level.set(title="SNR on the best beams" if has_snr else "The strongest path", ylabel="dB")
    for axes in (*of_angles, of_level):
        axes.set_xlabel({"time": "time (s)", "sweep": "sweep", "start": "sample"}[clock])
        axes.locator_params("x", nbins=5)
        axes.grid(alpha=0.3)


class BeamsPicture(Writer):
    def __init__(self, path: Path, rx: Array, tx: Array | None) -> None:
        self._path, self._arrays = path, (rx, tx)
        self._last: Record = {}
        self._tracked: list[Record] = []

    def write(self, record: Record) -> None:
        self._last = record
        if "track" in record:
            self._tracked.append({name: record[name] for name in _TRACKED if name in record})

    def flush(self) -> None:
        if not self._last:
            return
        heights = [5.2 if self._arrays[1] else 3.6] + [3.2] * bool(self._tracked)
        figure = new_figure(11.5, sum(heights))
        parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        draw_beams(parts[0], self._last, *self._arrays)
        if self._tracked:
            _draw_tracks(parts[1], self._tracked)
        save_figure(figure, self._path)

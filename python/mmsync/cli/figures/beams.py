# SPDX-License-Identifier: GPL-3.0-or-later
"""A sweep's arrival-departure map, and the patterns of its best beams."""

from pathlib import Path
from typing import Any

import numpy as np

from ...dsp.beams.arrays.array import Array
from ...dsp.checks import ComplexArray, FloatArray
from ...io.reports.lines import Writer
from ...io.reports.records import Record
from .canvas import new_figure, save_figure

_RANGE_DB, _POINTS = 35, 721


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
        self.pattern = _decibels(
            scan @ np.array(record[beam]).view(complex)[:, 0] * np.sqrt(array.size)
        )

    def draw(self, axes: Any) -> None:
        axes.plot(self.azimuths, self.pattern, label="pattern")
        top = self.pattern.max() + 3
        axes.plot(self.found, np.full(len(self.found), top - 1), "rv", label="paths")
        axes.set(title=f"The best {self.beam_name}", xlabel=f"{self.name} (°)", ylabel="gain (dB)")
        axes.set(ylim=(top - _RANGE_DB, top), xlim=self.azimuths[[0, -1]])
        axes.grid(alpha=0.3)


def draw_beams(
    path: Path, record: Record, rx: Array, tx: Array | None, truth: Record | None = None
) -> None:
    sides = [_Side(record, "arrival", rx, "combiner")]
    sides += [_Side(record, "departure", tx, "precoder")] if tx else []
    gains = 10 ** ((np.array(record["gain_db"]) - record["gain_db"][0]) / 20 + 0j)
    rx_response = sides[0].of_paths * gains * np.exp(1j * np.array(record["gain_phase"]))
    figure = new_figure(11.5, 5.2 if tx else 3.6)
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
    save_figure(figure, path)


class BeamsPicture(Writer):
    def __init__(self, path: Path, rx: Array, tx: Array | None) -> None:
        self._path, self._arrays = path, (rx, tx)
        self._last: Record = {}

    def write(self, record: Record) -> None:
        self._last = record

    def flush(self) -> None:
        if self._last:
            draw_beams(self._path, self._last, *self._arrays)

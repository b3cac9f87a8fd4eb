# SPDX-License-Identifier: GPL-3.0-or-later
"""A recording's power, spectrogram and spectrum, with its bursts marked."""

from pathlib import Path

import numpy as np

from ...dsp.algebra import power_of
from ...dsp.checks import FloatArray
from ...dsp.inspection.findings import Findings
from ...dsp.units import prefixed
from .canvas import new_figure, save_figure

_COLUMNS, _MOST_CHAINS, _MOST_MARKED, _RANGE_DB = 1200, 8, 300, 70


def _in_columns(rows: FloatArray, least: int = 1) -> FloatArray:
    """The means along the first axis, in dB."""
    each = max(len(rows) // _COLUMNS, least)
    means = rows[: len(rows) // each * each].reshape(-1, each, rows.shape[1]).mean(axis=1)
    return 10 * np.log10(np.maximum(means, 10 ** (-_RANGE_DB / 10) * means.max() + 1e-30))


def draw_findings(path: Path, found: Findings, rate: float | None, title: str) -> None:
    figure, count = new_figure(11, 6.5), found.samples.shape[1]
    grid = figure.add_gridspec(2, 2, width_ratios=(3.5, 1), height_ratios=(1, 1.4))
    of_power = figure.add_subplot(grid[0, 0])
    of_both = figure.add_subplot(grid[1, 0], sharex=of_power)
    of_spectrum = figure.add_subplot(grid[1, 1], sharey=of_both)
    levels = _in_columns(power_of(found.samples[:_MOST_CHAINS]).T * found.power.max(), 16)
    of_power.plot(np.linspace(0, count, len(levels)), levels, lw=0.7)
    for start, stop in found.bursts[:_MOST_MARKED]:
        of_power.axvspan(start, stop, color="gold", alpha=0.25, lw=0)
    of_power.set(title=f"{title}: {len(found.bursts)} burst(s), shaded", ylabel="power (dBFS)")

    scale, unit = prefixed(rate / 2) if rate else (1, "cycles/sample")
    edge = (rate or 1) / scale / 2
    image = _in_columns(found.spectrogram).T
    of_both.imshow(image, origin="lower", aspect="auto", extent=(0, count, -edge, edge))
    of_both.set(xlabel="sample", ylabel=f"frequency ({unit})")
    spectrum = 10 * np.log10(found.spectrogram.mean(axis=0) + 1e-30)
    of_spectrum.plot(spectrum, np.linspace(-edge, edge, len(spectrum), endpoint=False), lw=0.8)
    for each in found.band or ():
        of_spectrum.axhline(2 * edge * each, color="C3", ls="--", lw=0.8)
    of_spectrum.set(title="Spectrum and band", xlabel="dBFS")
    for axes in (of_power, of_spectrum):
        axes.grid(alpha=0.3)
    save_figure(figure, path)

# SPDX-License-Identifier: GPL-3.0-or-later
"""The study's figures: the paper's six, and detection."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...dsp.checks import FloatArray
from .canvas import new_figure, save_figure

Row = dict[str, Any]

_ENDINGS = (".png", ".pdf")
_AXIS_LABELS = {
    "snr_db": "mean SNR (dB)",
    "cfo": "CFO (cycles/sample)",
    "length": "training length",
}
_NORMALISED = {
    "amplitude": "amplitude error / mean amplitude",
    "snr": "SNR error / true SNR",
    "phase": "phase error / π, power-weighted",
    "cfo": "CFO error / 0.5",
}
# A quantity's second, dashed curve.
_COMPANIONS = {"snr": ("snr_unbiased", "bias-corrected"), "cfo": ("cfo_inlier", "without outliers")}


class _Curves:
    """The rows along one swept setting, with a curve for each combination of the others."""

    def __init__(self, rows: list[Row], swept: list[str]) -> None:
        numeric = [
            name for name in swept if all(isinstance(row[name], int | float) for row in rows)
        ]
        # The setting with the most values; SNR, which comes last, wins a tie.
        self.x = max(
            numeric[::-1], key=lambda name: len({row[name] for row in rows}), default="snr_db"
        )
        self._groups: dict[str, list[Row]] = {}
        for row in rows:
            label = ", ".join(_setting_text(name, row[name]) for name in swept if name != self.x)
            self._groups.setdefault(label, []).append(row)

    def each(self, name: str) -> Iterator[tuple[str, str, FloatArray, Any]]:
        """Label, colour, x, and a function that gives a column, for the curves that have `name`."""
        for index, (label, rows) in enumerate(self._groups.items()):
            if name in rows[0]:
                ordered = sorted(rows, key=lambda row: row[self.x])

                def column(key: str, ordered: list[Row] = ordered) -> FloatArray:
                    return np.array([row[key] for row in ordered], float)

                yield label, f"C{index % 10}", column(self.x), column

    def finish(self, axes: Any, title: str, ylabel: str) -> None:
        axes.set(
            title=title, ylabel=ylabel, xlabel=_AXIS_LABELS.get(self.x, self.x.replace("_", " "))
        )
        axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")


def _setting_text(name: str, value: Any) -> str:
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return {"method": text, "channel": text, "snr_db": f"{text} dB"}.get(
        name, f"{name.replace('_', ' ')} {text}"
    )


def _band(
    axes: Any, x: FloatArray, y: FloatArray, low: FloatArray, high: FloatArray, **style: Any
) -> None:
    axes.plot(x, y, marker="o", markersize=3, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)


def _statistic(axes: Any, curves: _Curves, quantity: str, statistic: str) -> None:
    variants = [(quantity, "", "-")]
    if quantity in _COMPANIONS and (quantity, statistic) != ("cfo", "bias"):
        variants.append((*_COMPANIONS[quantity], "--"))
    for label, colour, x, column in curves.each(f"{quantity}_{statistic}"):
        for name, note, dashes in variants:
            y, half = column(f"{name}_{statistic}"), column(f"{name}_{statistic}_ci")
            low = np.maximum(y - half, y / 10) if statistic == "var" else y - half
            text = ", ".join(filter(None, (label or "ML", note)))
            shade = "C1" if note and not label else colour
            _band(axes, x, y, low, y + half, color=shade, linestyle=dashes, label=text)


def _share(axes: Any, curves: _Curves, name: str, title: str) -> None:
    for label, colour, x, column in curves.each(name):
        share, low, high = (100 * column(name + end) for end in ("", "_low", "_high"))
        _band(axes, x, share, low, high, color=colour, label=label or None)
    curves.finish(axes, title, "% of trials")


def _bias_figure(curves: _Curves, *quantities: str) -> Any:
    figure = new_figure(10, 4.2)
    for axes, quantity in zip(figure.subplots(1, 2), quantities, strict=True):
        axes.axhline(0, color="k", linewidth=0.8)
        _statistic(axes, curves, quantity, "bias")
        curves.finish(
            axes, f"Normalised bias of {_name(quantity)}", f"mean of {_NORMALISED[quantity]}"
        )
    return figure


def _variance_figure(curves: _Curves, quantity: str) -> Any:
    figure = new_figure(*((10, 4.6) if quantity == "cfo" else (6.4, 4.6)))
    axes, *more = np.atleast_1d(
        figure.subplots(1, 2, gridspec_kw={"width_ratios": (3, 2)})
        if quantity == "cfo"
        else figure.subplots()
    )
    _statistic(axes, curves, quantity, "var")
    for index, (_, _, x, column) in enumerate(curves.each(f"{quantity}_bound")):
        label = None if index else "Cramér-Rao bound"
        axes.plot(x, column(f"{quantity}_bound"), "k:", linewidth=1.6, label=label, zorder=5)
    if axes.lines:
        axes.set_yscale("log")
    curves.finish(
        axes, f"Normalised variance of {_name(quantity)}", f"variance of {_NORMALISED[quantity]}"
    )
    if more:
        _share(more[0], curves, "cfo_outliers", "Outliers: CFO error over 1/N")
    return figure


def _name(quantity: str) -> str:
    return quantity.upper() if len(quantity) == 3 else quantity


def figure_files(folder: Path) -> list[Path]:
    """All that a study may draw."""
    names = ["bias-amplitude-snr", "bias-phase-cfo", *(f"variance-{q}" for q in _NORMALISED)]
    return [folder / (name + end) for name in (*names, "detection") for end in _ENDINGS]


def draw_figures(folder: Path, rows: list[Row], swept: list[str]) -> list[str]:
    """Saves each figure as PNG and PDF, and returns their names."""
    curves = _Curves(rows, swept)
    figures = {
        "bias-amplitude-snr": _bias_figure(curves, "amplitude", "snr"),
        "bias-phase-cfo": _bias_figure(curves, "phase", "cfo"),
        **{f"variance-{quantity}": _variance_figure(curves, quantity) for quantity in _NORMALISED},
    }
    if "detected" in rows[0]:
        figures["detection"] = new_figure(6.4, 4.6)
        title = f"Detection at {rows[0]['pfa']:g} false alarms per sample"
        axes = figures["detection"].subplots()
        _share(axes, curves, "detected", title)
        axes.set_ylim(-2, 102)
    for name, figure in figures.items():
        note = f"{rows[0]['trials']} trials a point; bands are 95% confidence intervals"
        figure.supxlabel(note, fontsize="small", color="0.35")
        for extension in _ENDINGS:
            save_figure(figure, folder / (name + extension))
    return list(figures)

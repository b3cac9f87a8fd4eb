# SPDX-License-Identifier: GPL-3.0-or-later
"""The figure of `sweep beams`."""

from pathlib import Path
from typing import Any

from .canvas import new_figure, save_figure

_AXES = {"snr_db": "SNR before beam gain (dB)", "frames": "frames in a sweep"}
# Each panel's title, whether its scale is logarithmic, and its columns with their line styles.
_PANELS = (
    ("median beam loss (dB)", True, {"loss_db": "o-", "omp_loss_db": "--", "dft_loss_db": ":"}),
    ("median channel error (dB)", False, {"error_db": "o-", "omp_error_db": "--"}),
    (
        "RMS error of the strongest path's sin(arrival)",
        True,
        {"sine_error": "o-", "sine_bound": "-."},
    ),
)
_STYLES = {
    "o-": "gr-mmsync",
    "--": "on-grid OMP, told the phases",
    ":": "exhaustive DFT sweep",
    "-.": "Cramér-Rao bound",
}


def draw_beam_study(files: list[Path], rows: list[dict[str, Any]], varied: list[str]) -> None:
    across = "frames" if "frames" in varied and "snr_db" not in varied else "snr_db"
    curves: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        label = ", ".join(f"{name} {row[name]}" for name in varied if name != across)
        curves.setdefault(label, []).append(row)
    panels = [p for p in _PANELS if any(name in row for row in rows for name in p[2])]
    figure = new_figure(4.2 * len(panels) + 2.4, 4)
    for axes, (title, logarithmic, columns) in zip(
        figure.subplots(1, len(panels)), panels, strict=True
    ):
        for k, curve in enumerate(curves.values()):
            for name, style in columns.items():
                points = [(row[across], row[name]) for row in curve if name in row]
                axes.plot(*zip(*points, strict=True), style, color=f"C{k}", markersize=4)
        axes.set(xlabel=_AXES[across], ylabel=title, yscale="log" if logarithmic else "linear")
        axes.grid(alpha=0.3)
    for k, label in enumerate(curves):
        axes.plot([], [], "s", color=f"C{k}", label=label)
    for style in dict.fromkeys(style for panel in panels for style in panel[2].values()):
        axes.plot([], [], style, color="k", markersize=4, label=_STYLES[style])
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    for file in files:
        save_figure(figure, file)

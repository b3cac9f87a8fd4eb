# SPDX-License-Identifier: GPL-3.0-or-later
"""The demo's picture: the search around one frame, and the payload before and after."""

from pathlib import Path

import numpy as np

from ...dsp.checks import ComplexArray
from ...dsp.detection.search import score_frames
from ...dsp.history import History
from ...io.reports.records import Record
from .canvas import new_figure, save_figure


def draw_demo(
    path: Path,
    training: ComplexArray,
    truths: list[Record],
    white: ComplexArray,
    corrected: ComplexArray,
) -> None:
    length, first = len(training), min(truths, key=lambda truth: abs(truth["cfo"]))
    delays, cfos = np.arange(-16, 17), np.arange(-64, 64) / 128
    starts, tried = np.meshgrid(first["start"] + delays, cfos, indexing="ij")
    seen = score_frames(History.of(white), training, starts.ravel(), tried.ravel())
    scores = seen.grid_score.reshape(starts.shape)
    figure = new_figure(12, 3.9)
    surface, before, after = figure.subplots(1, 3, gridspec_kw={"width_ratios": (1.35, 1, 1)})
    mesh = surface.pcolormesh(first["start"] + delays, cfos, scores.T, vmin=0, vmax=1, cmap="magma")
    figure.colorbar(mesh, label="score")
    surface.plot(
        first["start"], first["cfo"], "o", ms=20, mfc="none", mec="cyan", label="true values"
    )
    surface.legend(loc="lower left", markerscale=0.5, facecolor="0.15", labelcolor="w")
    surface.set(
        title="The search around one frame", xlabel="start (sample)", ylabel="CFO (cycles/sample)"
    )

    payload = np.add.outer(
        [truth["start"] for truth in truths], length + np.arange(len(first["payload"]))
    ).ravel()
    best = int(np.argmax(first["amplitude"]))
    clouds = white[best, payload] / first["amplitude"][best], corrected[payload]
    titles = "Payload before: the best chain", "After: corrected and combined"
    reach = max(1.6, 1.05 * np.abs(clouds).max())
    for axes, cloud, title in zip((before, after), clouds, titles, strict=True):
        axes.plot(cloud.real, cloud.imag, ".", ms=3)
        axes.set(
            title=title,
            xlabel="I",
            ylabel="Q",
            xlim=(-reach, reach),
            ylim=(-reach, reach),
            aspect=1,
        )
        axes.grid(alpha=0.3)
    save_figure(figure, path)

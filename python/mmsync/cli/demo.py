# SPDX-License-Identifier: GPL-3.0-or-later
"""Simulate the paper's link, synchronise it, and show true against estimated values."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ..dsp.checks import ComplexArray
from ..dsp.correction.whitening import whiten
from ..dsp.twins import score_surface
from ..io.files import refuse_overwriting
from ..io.reports.lines import Lines
from ..io.reports.records import Record
from . import units
from .figures.canvas import new_figure, picture_path, save_figure
from .flowgraph import connect_chains, run_to_end
from .table import snr_text, with_error

_FRAMES, _PAYLOAD, _CHAINS = 8, 64, 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--snr", type=float, default=10.0, metavar="DB", help="mean over the chains (10)")
    add("--seed", type=units.count, default=0, metavar="S", help="(0)")
    add("--plot", default="mmsync-demo.png", metavar="FILE", help="the picture (mmsync-demo.png)")


def _run_link(
    args: argparse.Namespace,
) -> tuple[Any, list[Record], list[Record], ComplexArray, ComplexArray]:
    """The source, true values, estimates, received chains and corrected stream."""
    from ..blocks.sinks import RecordSink
    from ..blocks.sources import mimo_source
    from ..blocks.synchronizer import synchronizer

    from gnuradio import blocks, gr  # isort: skip  (the imports above explain a missing GNU Radio)

    source = mimo_source(
        frames=_FRAMES,
        payload=_PAYLOAD,
        gap_jitter=100,
        snr_db=args.snr,
        seed=args.seed,
        beam_overlap=0.7,
    )
    receiver = synchronizer(
        source.training, _CHAINS, combiner=source.combiner, taps=1, noise="common"
    )
    truths: list[Record] = []
    records: list[Record] = []
    truth_sink, record_sink = RecordSink(truths.append), RecordSink(records.append)
    taps = [blocks.vector_sink_c() for _ in range(_CHAINS + 1)]
    top = gr.top_block()
    connect_chains(top, _CHAINS, source, receiver)
    for port, tap in zip(
        [*((source, chain) for chain in range(_CHAINS)), receiver], taps, strict=True
    ):
        top.connect(port, tap)
    top.msg_connect(source, "truth", truth_sink, "estimates")
    top.msg_connect(receiver, "estimates", record_sink, "estimates")
    run_to_end(top, [source, receiver, truth_sink, record_sink])
    streams = np.array([tap.data() for tap in taps])
    return source, truths, records, streams[:-1], streams[-1]


def _tables(truths: list[Record], found: dict[int, Record]) -> str:
    row = "{:>7} {:>7}  {:>9} {:>21}  {:>6} {:>13}\n".format
    text = f"{'start':^15}  {'CFO (cycles/sample)':^31}  {'SNR (dB)':^20}\n"
    text += row("true", "found", "true", "estimated", "true", "estimated")
    for truth in truths:
        record = found.get(truth["start"])
        text += row(
            truth["start"],
            record["start"] if record else "missed",
            f"{truth['cfo']:+.5f}",
            with_error(record["cfo"], record["cfo_std"]) if record else "",
            f"{truth['snr_db']:.2f}",
            snr_text(record["snr_unbiased"], record["snr_std"]) if record else "",
        )
    for truth in [truth for truth in truths if truth["start"] in found][:1]:
        record = found[truth["start"]]
        row = "{:>7}  {:>7} {:>16}  {:>7} {:>16}\n".format
        text += (
            f"\nThe frame at {truth['start']}:\n{'':7}  {'amplitude':^24}  {'phase (rad)':^24}\n"
        )
        text += row("chain", "true", "estimated", "true", "estimated")
        for i in range(_CHAINS):
            amplitude = with_error(record["amplitude"][i], record["amplitude_std"][i]).lstrip("+")
            phase = with_error(record["phase"][i], record["phase_std"][i])
            text += row(
                i, f"{truth['amplitude'][i]:.3f}", amplitude, f"{truth['phase'][i]:+.3f}", phase
            )
    return text


def _draw(
    path: Path,
    training: ComplexArray,
    truths: list[Record],
    white: ComplexArray,
    corrected: ComplexArray,
) -> None:
    length, first = len(training), min(truths, key=lambda truth: abs(truth["cfo"]))
    delays, cfos = np.arange(-16, 17), np.arange(-64, 64) / 128
    around = white[:, first["start"] + delays[0] : first["start"] + delays[-1] + length]
    figure = new_figure(12, 3.9)
    surface, before, after = figure.subplots(1, 3, width_ratios=(1.35, 1, 1))
    mesh = surface.pcolormesh(
        first["start"] + delays,
        cfos,
        score_surface(around, training, cfos).T,
        vmin=0,
        vmax=1,
        cmap="magma",
    )
    figure.colorbar(mesh, label="score")
    surface.plot(
        first["start"], first["cfo"], "o", ms=20, mfc="none", mec="cyan", label="true values"
    )
    surface.legend(loc="lower left", markerscale=0.5, facecolor="0.15", labelcolor="w")
    surface.set(
        title="The search around one frame",
        xlabel="start (sample)",
        ylabel="CFO (cycles/sample)",
    )

    payload = np.add.outer(
        [truth["start"] for truth in truths], length + np.arange(_PAYLOAD)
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


def run(args: argparse.Namespace) -> int:
    path = picture_path(args.plot)
    refuse_overwriting([path], [])
    if not abs(args.snr) <= 100:
        raise ValueError("--snr must be from -100 to 100 dB")
    source, truths, records, received, corrected = _run_link(args)
    out = Lines(args.stdout)
    out.write(
        f"32 x 32 antennas, 4 x 4 chains, 64 QPSK training symbols, {args.snr:g} dB.\n"
        f"Timing and CFO are unknown. {len(records)} frames found, of {len(truths)} sent.\n\n"
        + _tables(truths, {record["start"]: record for record in records})
    )
    _draw(path, source.training, truths, whiten(received, source.combiner), corrected)
    out.write(f"\n± is one standard deviation, from the Cramér-Rao bound. Picture: {path}\n")
    return 0

# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM and streams: beside a linear receiver that knows the truth, `ofdm_rx` and liquid-dsp.

Writes ofdm.png.
"""

import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import baselines
import numpy as np
import pmt
from bursts import Link
from gnuradio import blocks, digital, gr, mmsync, pdu
from gnuradio.mmsync.cli.figures.canvas import new_figure, save_figure
from measure import enlarged, heading, in_turn, row
from ofdm_bursts import OfdmLink, error_db, losses, over_the_air
from stock_ofdm import packet_of, stock_packets, transmitted

_LEVELS = ("qpsk", 10), ("qam16", 18), ("qam64", 27)
_ARRAYS = (1, 1), (4, 1), (4, 2)  # chains and streams
_PACKETS, _BYTES = 300, 96
_STOCK = {"training": "gnuradio-ofdm", "layout": "gnuradio-ofdm"}
_OURS, _THEIRS, _LIQUID = "gr-mmsync", "ofdm_rx", "ofdmflexframesync"


def _cell(lost: list[float], count: int) -> str:
    flagged = f", {count - len(lost)} flagged" * (len(lost) < count)
    return f"{np.mean(lost):+.2f} ({np.quantile(lost, 0.9):+.2f}){flagged}"


def _ofdm_cell(link: OfdmLink, each: int) -> str:
    """Over four trainings, two with pilots and two without."""
    rng = np.random.default_rng(0)
    links = [replace(link, seed=seed, has_pilots=bool(seed % 2)) for seed in range(4)]
    return _cell([x for link in links for x in losses(link, rng, each)[0]], 4 * each)


def _single_carrier_cell(sps: int, constellation: str, snr_db: float) -> str:
    rng, lost = np.random.default_rng(0), []
    for seed in range(4):
        training = mmsync.make_training("qpsk", 256, seed, tx=2)
        link = Link(training, 1000, sps, constellation, snr_db, chains=4)
        samples, sent, least = link.bursts(rng, 10)
        held = {k: each for k, each in link.receive(samples).items() if each["evm_db"]}
        lost += [error_db(r["symbols"], sent[k]) - 10 * np.log10(least[k]) for k, r in held.items()]
    return _cell(lost, 40)


def _accuracy() -> None:
    levels = [f"{name} at {snr_db} dB" for name, snr_db in _LEVELS]
    heading("Loss in dB: mean (90th percentile)", "payload", "chains", "streams", *levels)
    for size, count, each in (64, 30, 25), (1024, 14, 8):
        for chains, streams in _ARRAYS:
            links = (OfdmLink(size, count, *level, chains, streams) for level in _LEVELS)
            row(
                f"{count} symbols of {size}", chains, streams, *(_ofdm_cell(x, each) for x in links)
            )
    for sps in (1, 2):
        cells = (_single_carrier_cell(sps, *level) for level in _LEVELS)
        row(f"single carrier, sps={sps}", 4, 2, *cells)


def _delivered(bursts: dict[str, Any], snr_db: float, spread: float) -> dict[str, float]:
    """Per cent. The two waveforms meet the same SNR, CFO and kind of rays."""
    stock, own = (
        over_the_air(bursts[name], np.random.default_rng(1), snr_db, spread)
        for name in (_THEIRS, _LIQUID)
    )
    records = mmsync.process(stock, **_STOCK, max_cfo=0.1)
    counts = {
        _OURS: len(set(filter(None, map(packet_of, records)))),
        _THEIRS: len(stock_packets(blocks.vector_source_c(stock[0]))),
        _LIQUID: baselines.flexframes_received(own[0]),
    }
    return {name: 100 * count / _PACKETS for name, count in counts.items()}


def _delivery() -> None:
    rng, figure = np.random.default_rng(0), new_figure(11, 4)
    packets = [rng.bytes(_BYTES) for _ in range(_PACKETS)]
    bursts = {_THEIRS: transmitted(packets), _LIQUID: list(map(baselines.flexframe, packets))}
    studies: dict[str, tuple[str, dict[Any, Any]]] = {
        "one ray": (
            "SNR (dB)",
            {snr: (snr, 0) for snr in (2, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 30)},
        ),
        "a spread of 2 samples": ("SNR (dB)", {snr: (snr, 2) for snr in range(8, 41, 4)}),
        "20 dB": ("RMS delay spread (samples)", {x: (20, x) for x in (0, 0.5, 1, 2, 3, 4, 6, 8)}),
    }
    for panel, (title, (along, points)) in zip(figure.subplots(1, 3), studies.items(), strict=True):
        shares = [_delivered(bursts, *point) for point in points.values()]
        heading(f"Packets delivered in %, with {title}", along, *points)
        for name in (_OURS, _THEIRS, _LIQUID):
            row(name, *(round(each[name]) for each in shares))
            panel.plot(list(points), [each[name] for each in shares], "o-", ms=3, label=name)
        panel.set(title=title, xlabel=along, ylabel="packets delivered (%)", ylim=(-2, 102))
        panel.grid(alpha=0.3)
    figure.legend(*panel.get_legend_handles_labels(), ncol=3, loc="lower center")
    figure.get_layout_engine().set(rect=(0, 0.08, 1, 0.92))
    save_figure(figure, Path("ofdm.png"))


def _run(path: Path, port: str | None = None, **options: Any) -> None:
    """Without a port, the stock receiver."""
    top, source = gr.top_block(), enlarged(blocks.file_source(8, str(path)), 1)
    if port:
        block = mmsync.synchronizer(chains=1, **_STOCK, **options)
        top.connect(source, block)
        top.msg_connect(block, port, pdu.pdu_filter(pmt.PMT_T, pmt.PMT_T), "pdus")
    else:
        top.connect(source, digital.ofdm_rx(), blocks.null_sink(1))
    top.run()


def _speed() -> None:
    rng = np.random.default_rng(0)
    bursts = transmitted([rng.bytes(_BYTES) for _ in range(500)])
    samples = np.tile(over_the_air(bursts, rng, 20, gap=len(bursts[0]) // 3), 12)
    heading(
        "Three quarters packets, at 20 dB", "max_cfo", "port", "threads", "MS/s", "ofdm_rx", "ratio"
    )
    with tempfile.TemporaryDirectory() as folder:
        samples.tofile(path := Path(folder) / "packets.cf32")
        for max_cfo, port, threads in (
            (0.012, "bits", 2),
            (0.012, "bits", 1),
            (0.1, "bits", 2),
            (0.5, "bits", 2),
        ):
            ours = partial(_run, path, port, max_cfo=max_cfo, threads=threads)
            rates = [
                samples.size / t / 1e6 for t, _ in in_turn(ours, partial(_run, path), rounds=3)
            ]
            row(max_cfo, port, threads, *rates, rates[0] / rates[1])


def main() -> None:
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    gr.logging().set_default_level(gr.log_levels.warn)  # `ofdm_rx` logs each bad header
    _accuracy()
    _delivery()
    _speed()
